"""Finds the attached cameras by index, name or device path, and lists them for the user."""

import errno
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

import cv2

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.process_settings import silence_opencv
from fishstream.media.read.webcam import v4l2
from fishstream.media.read.webcam.backends import AVFoundation, CameraBackend, DirectShow, Webcam
from fishstream.media.read.webcam.modes import USABLE_FORMATS, CaptureMode, best_mode
from fishstream.media.read.webcam.v4l2 import V4l2Device

HAS_V4L2 = sys.platform == "linux"
BACKEND = {"win32": DirectShow, "darwin": AVFoundation}.get(sys.platform, CameraBackend)()
NO_CAMERA_ADVICE = "plug one in, name a video file instead, or try: fishstream demo"


def open_capture(device: int | str, api: int) -> cv2.VideoCapture:
    silence_opencv()
    return cv2.VideoCapture(device, api)


def v4l2_cameras() -> list[V4l2Device]:
    """Return the usable V4L2 cameras. A USB camera's second node, for metadata, is not one."""
    found = []
    for path in v4l2.device_paths():
        with suppress(OSError):
            found.append(v4l2.describe(path))
    return [device for device in found if device.capabilities & v4l2.CAPTURE]


def _cameras() -> list[Webcam]:
    if HAS_V4L2:
        names = {v4l2.index_of(device.path): device.name for device in v4l2_cameras()}
        return [Webcam(number, name, number) for number, name in names.items()]
    return BACKEND.cameras()


def cameras_named(part: str) -> list[Webcam]:
    """Return the cameras with exactly this name, or else those whose name contains it."""
    part = part.strip().casefold()
    found = [camera for camera in _cameras() if part and part in camera.name.casefold()]
    return [camera for camera in found if camera.name.casefold() == part] or found


def number_of(text: str) -> int:
    """Return a camera's index, given that index or part of its name."""
    if text.isdecimal():
        return int(text)
    matches = cameras_named(text)
    if len(matches) > 1:
        choices = ", ".join(f"{each.number} ({each.name})" for each in matches)
        raise UsageError(f"{text!r} matches several cameras; give the index of one: {choices}")
    if not matches:
        raise FishstreamError(f"there is no camera called {text!r}; see: fishstream cameras")
    return matches[0].number


def find_v4l2_camera(text: str) -> V4l2Device:
    """Return a V4L2 camera, given its index, its path or part of its name."""
    if not text.isdecimal() and (text.startswith("/") or Path(text).is_symlink()):
        return v4l2_camera_at(Path(text))
    return v4l2_camera_at(v4l2.DEVICE_FOLDER / f"video{number_of(text)}")


def v4l2_camera_at(path: Path) -> V4l2Device:
    try:
        device = v4l2.describe(path)
    except OSError as error:
        raise cannot_open(path, error) from None
    if not device.capabilities & v4l2.CAPTURE:
        raise FishstreamError(f"{path} is not a node that gives pictures; see: fishstream cameras")
    return device


def cannot_open(path: Path, error: OSError) -> FishstreamError:
    """Return the error, with advice, for a V4L2 device that could not be opened."""
    if error.errno in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        advice = "see: fishstream cameras" if v4l2_cameras() else NO_CAMERA_ADVICE
        return FishstreamError(f"there is no camera at {path}; {advice}")
    if isinstance(error, PermissionError):
        advice = "join the group video and log in again, or give a container the device"
        return FishstreamError(f"no permission to use {path}; {advice}")
    if error.errno == errno.EBUSY:
        return busy(path)
    return FishstreamError(f"cannot use {path} as a camera: {reason(error)}")


def busy(path: Path) -> FishstreamError:
    return FishstreamError(f"{path} is busy; close the other program that is using it")


def camera_lines() -> list[str]:
    """Return the lines that `fishstream cameras` prints: each camera, then its modes."""
    if HAS_V4L2:
        return list(_v4l2_lines())
    return list(_backend_lines()) or list(_probed_lines())


def _v4l2_lines() -> Iterator[str]:
    for path in v4l2.device_paths():
        index = v4l2.index_of(path)
        try:
            device = v4l2.describe(path)
            modes = v4l2.modes(path)
        except OSError as error:
            yield f"{index}  {cannot_open(path, error)}"
            continue
        if device.capabilities & v4l2.CAPTURE:
            state = ", busy" if v4l2.is_busy(path) else ""
            yield f"{index}  {device.name}  ({path}{state})"
            yield from _mode_lines(modes, best_mode(modes, InputOptions()))


def _backend_lines() -> Iterator[str]:
    for camera in BACKEND.cameras():
        modes = BACKEND.modes(camera, InputOptions())
        yield f"{camera.number}  {camera.name}"
        yield from _mode_lines(modes, best_mode(modes, InputOptions()))
        if not modes:
            yield "     no modes are listed: it may be off, or blocked by the privacy settings"


def _probed_lines() -> Iterator[str]:
    """Try each index until one fails. This is for systems that list no camera."""
    for index in count():
        capture = open_capture(index, BACKEND.fallback_api)
        if not capture.isOpened():
            return
        mode = BACKEND.current_mode(capture)
        capture.release()
        yield f"{index}  camera {index}"
        yield from _mode_lines([mode], None)


def _mode_lines(modes: list[CaptureMode], default: CaptureMode | None) -> Iterator[str]:
    """Yield a line for each format and size. The unusable formats share one line."""
    unusable = dict.fromkeys(mode.format for mode in modes if mode.format not in USABLE_FORMATS)
    for code, size in dict.fromkeys(mode[:2] for mode in modes if mode.format not in unusable):
        rates = sorted({mode.rate for mode in modes if mode[:2] == (code, size)}, reverse=True)
        speeds = ", ".join(f"{rate:g}" for rate in rates) + " fps" if any(rates) else ""
        mark = ""
        if default and default[:2] == (code, size):
            mark = f"  (default, at {default.rate:g})"
        yield f"     {code:4}  {size[0]:>5}x{size[1]:<5} {speeds}{mark}".rstrip()
    if unusable:
        yield f"     not usable: {' '.join(unusable)}"
