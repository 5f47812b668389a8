"""Finding a camera by its name, and on Linux by its device."""

import errno
import sys
from contextlib import suppress
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.read.webcam import v4l2
from fishstream.media.read.webcam.avfoundation import AVFoundation
from fishstream.media.read.webcam.directshow import DirectShow
from fishstream.media.read.webcam.system import Camera, System
from fishstream.media.read.webcam.v4l2 import Device

HAS_V4L2 = sys.platform == "linux"
SYSTEM = {"win32": DirectShow, "darwin": AVFoundation}.get(sys.platform, System)()
ADVICE = "plug one in, name a video file instead, or try: fishstream demo"


def attached() -> list[Device]:
    """The cameras that may be used. A USB camera's second node, for metadata, is not one."""
    found = []
    for path in v4l2.device_paths():
        with suppress(OSError):
            found.append(v4l2.describe(path))
    return [device for device in found if device.abilities & v4l2.CAPTURE]


def cameras() -> list[Camera]:
    if HAS_V4L2:
        names = {v4l2.index_of(device.path): device.name for device in attached()}
        return [Camera(number, name, number) for number, name in names.items()]
    return SYSTEM.cameras()


def named(part: str) -> list[Camera]:
    """The cameras with this in their name; only those with just this name, if there are any."""
    part = part.strip().casefold()
    found = [camera for camera in cameras() if part and part in camera.name.casefold()]
    return [camera for camera in found if camera.name.casefold() == part] or found


def number_of(text: str) -> int:
    """A camera's index, from that index or from part of its name."""
    if text.isdecimal():
        return int(text)
    matches = named(text)
    if len(matches) > 1:
        choices = ", ".join(f"{each.number} ({each.name})" for each in matches)
        raise UsageError(f"{text!r} fits several cameras; give the index of one: {choices}")
    if not matches:
        raise FishstreamError(f"there is no camera called {text!r}; see: fishstream cameras")
    return matches[0].number


def find(text: str) -> Device:
    """A V4L2 camera by its index, its path or part of its name."""
    if not text.isdecimal() and (text.startswith("/") or Path(text).is_symlink()):
        return at(Path(text))
    return at(v4l2.DEVICE_FOLDER / f"video{number_of(text)}")


def at(path: Path) -> Device:
    try:
        device = v4l2.describe(path)
    except OSError as error:
        raise cannot_open(path, error) from None
    if not device.abilities & v4l2.CAPTURE:
        raise FishstreamError(f"{path} is not a node that gives pictures; see: fishstream cameras")
    return device


def cannot_open(path: Path, error: OSError) -> FishstreamError:
    if error.errno in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        advice = "see: fishstream cameras" if attached() else ADVICE
        return FishstreamError(f"there is no camera at {path}; {advice}")
    if isinstance(error, PermissionError):
        advice = "join the group video and log in again, or give a container the device"
        return FishstreamError(f"no permission to use {path}; {advice}")
    if error.errno == errno.EBUSY:
        return busy(path)
    return FishstreamError(f"cannot use {path} as a camera: {reason(error)}")


def busy(path: Path) -> FishstreamError:
    return FishstreamError(f"{path} is busy; close the other program that is using it")
