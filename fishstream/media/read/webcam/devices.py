"""Finding a camera on Linux, and choosing among its modes."""

import errno
import math
from contextlib import suppress
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.read.webcam import v4l2
from fishstream.media.read.webcam.v4l2 import Device, Mode
from fishstream.profiles.access import Access

ADVICE = "plug one in, name a video file instead, or try: fishstream demo"
JPEG_FORMATS = ("MJPG", "JPEG")
# What OpenCV turns into BGR, in the order of preference where they are equally fast.
FORMATS = (
    *("YUYV", "UYVY", "NV12", "NV21", "YU12", "YV12", "BGR3", "RGB3", "XR24", "AR24"),
    *JPEG_FORMATS,
    *("BA81", "GBRG", "GREY", "Y16", "Y12", "Y10"),
)
FORMAT_ALIASES = {"MJPEG": "MJPG", "YUY2": "YUYV", "YUYV422": "YUYV", "I420": "YU12"}
SMOOTH_RATE = 24
USUAL_RATE = 30


def attached() -> list[Device]:
    """The cameras that may be used. A USB camera's second node, for metadata, is not one."""
    found = []
    for path in v4l2.device_paths():
        with suppress(OSError):
            found.append(v4l2.describe(path))
    return [device for device in found if device.abilities & v4l2.CAPTURE]


def named(part: str) -> list[Device]:
    """The cameras with this in their name; only those with just this name, if there are any."""
    part = part.strip().casefold()
    found = [device for device in attached() if part and part in device.name.casefold()]
    return [device for device in found if device.name.casefold() == part] or found


def find(text: str) -> Device:
    """A camera by its index, its path or part of its name."""
    if text.isdecimal():
        return at(v4l2.DEVICE_FOLDER / f"video{int(text)}")
    if text.startswith("/") or Path(text).is_symlink():
        return at(Path(text))
    matches = named(text)
    if len(matches) > 1:
        choices = ", ".join(f"{v4l2.index_of(each.path)} ({each.name})" for each in matches)
        raise UsageError(f"{text!r} fits several cameras; give the index of one: {choices}")
    if not matches:
        raise FishstreamError(f"there is no camera called {text!r}; see: fishstream cameras")
    return matches[0]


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


def asked_format(access: Access) -> str | None:
    if access.capture_format is None:
        return None
    code = access.capture_format.strip().upper()
    code = FORMAT_ALIASES.get(code, code)
    if code not in FORMATS:
        choices = ", ".join(FORMATS)
        raise UsageError(f"--capture-format cannot be {code!r}; choose from {choices}")
    return code


def best_mode(modes: list[Mode], access: Access) -> Mode | None:
    """The nearest to what was asked. Beyond that, the largest picture that moves smoothly."""
    code = asked_format(access)

    def shortcomings(mode: Mode) -> tuple[float, ...]:
        size_error = math.dist(mode.size, access.capture_size or mode.size)
        if access.capture_rate:
            rate_error = round(abs(mode.rate - access.capture_rate) * 2)  # 29.97 is 30
        else:
            rate_error = round(max(SMOOTH_RATE - mode.rate, 0))
        return (
            code is not None and mode.format != code,
            size_error,
            rate_error,
            -math.prod(mode.size),
            round(max(USUAL_RATE - mode.rate, 0)),
            round(mode.rate),
            FORMATS.index(mode.format),
        )

    return min((mode for mode in modes if mode.format in FORMATS), key=shortcomings, default=None)
