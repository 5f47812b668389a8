"""Opens an attached camera as a live source, through `cv2.VideoCapture`."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import cv2

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.process_settings import set_v4l2_timeout
from fishstream.media.read.live import LiveSource
from fishstream.media.read.source import DEFAULT_RATE, Frames, Source, SourceInfo
from fishstream.media.read.webcam import devices, v4l2
from fishstream.media.read.webcam.backends import Webcam
from fishstream.media.read.webcam.devices import open_capture
from fishstream.media.read.webcam.modes import (
    CaptureMode,
    best_mode,
    request_mode,
    requested_format,
)
from fishstream.media.read.webcam.v4l2 import V4l2Device
from fishstream.system.interrupts import call_interruptibly

log = logging.getLogger(__name__)

RATE_TOLERANCE = 0.01  # 29.97 fps counts as 30
MAX_BAD_FRAMES = 30  # in a row; a few damaged JPEGs are usual as a camera starts
LIKELY_CAUSES = "busy, or blocked by the privacy settings"

Connect = Callable[[], cv2.VideoCapture]  # opens the same camera each time


def open_camera(text: str, options: InputOptions) -> Source:
    """Open a camera, given its index, its device path or part of its name."""
    requested_format(options)  # refuses a wrong format before any camera is touched
    find_camera = _v4l2_camera if devices.HAS_V4L2 else _listed_camera
    name, connect = find_camera(text, options)
    set_v4l2_timeout(options.timeout)
    capture = connect()
    feed = _read_frames(capture, name)
    first = call_interruptibly(lambda: next(feed))
    granted = devices.BACKEND.current_mode(capture)._replace(size=first.size)
    _report_mode(name, granted, options)
    rate = Fraction(granted.rate).limit_denominator(1001) or DEFAULT_RATE
    info = SourceInfo(name, "live", first.size, first.format, rate=rate)

    def reconnect() -> Frames:
        yield from _read_frames(connect(), name)

    return LiveSource(info, first, feed, reconnect).start()


def _v4l2_camera(text: str, options: InputOptions) -> tuple[str, Connect]:
    """Find a camera on Linux, and return its name and the function that connects to it."""
    first = devices.find_v4l2_camera(text)
    other_buses = {each.bus for each in devices.v4l2_cameras()} - {first.bus}

    def connect() -> cv2.VideoCapture:
        # A camera that is plugged in again may get another number. A second camera of the same
        # model must not be taken for it.
        for path in (first.path, *v4l2.device_paths()):
            try:
                device = devices.v4l2_camera_at(path)
            except FishstreamError:
                continue
            if device.name == first.name and device.bus not in other_buses:
                return _open_device(device, options)
        raise FishstreamError(f"{first.name} is unplugged")

    return f"camera {first.name}", connect


def _open_device(device: V4l2Device, options: InputOptions) -> cv2.VideoCapture:
    """Open a V4L2 device in its best mode."""
    if v4l2.is_busy(device.path):
        raise devices.busy(device.path)
    try:
        modes = v4l2.modes(device.path)
    except OSError as error:
        raise devices.cannot_open(device.path, error) from None
    best = best_mode(modes, options)
    if modes and best is None:
        raise _unusable(device.name, modes)
    capture = open_capture(str(device.path), cv2.CAP_V4L2)
    if not capture.isOpened():
        raise FishstreamError(f"cannot start {device.path}; is another program using it?")
    request_mode(capture, best, options)
    return capture


def _unusable(name: str, modes: list[CaptureMode]) -> FishstreamError:
    offered = ", ".join(dict.fromkeys(mode.format for mode in modes))
    return FishstreamError(f"{name} offers only {offered}; pipe it in through ffmpeg")


def _listed_camera(text: str, options: InputOptions) -> tuple[str, Connect]:
    """Find a camera on Windows or macOS, and return its name and how to connect to it."""
    backend = devices.BACKEND
    number = devices.number_of(text)
    listed = backend.cameras()
    camera = next((each for each in listed if each.number == number), None)
    if camera is None:
        return _unlisted_camera(number, options)
    modes = backend.modes(camera, options)
    if modes and best_mode(modes, options) is None:
        if not text.isdecimal():
            raise _unusable(camera.name, modes)
        return _unlisted_camera(number, options)  # Media Foundation decodes more than DirectShow

    def with_same_name(cameras: list[Webcam]) -> list[Webcam]:
        return [each for each in cameras if each.name == camera.name]

    same_model = with_same_name(listed)

    def connect() -> cv2.VideoCapture:
        # Numbers change as cameras come and go. Those of one model differ only in their order.
        present = with_same_name(backend.cameras())
        if len(present) < len(same_model):
            raise FishstreamError(f"{camera.name} is unplugged")
        capture = open_capture(present[same_model.index(camera)].position, backend.api)
        if not capture.isOpened():
            raise FishstreamError(f"cannot start {camera.name}: it is {LIKELY_CAUSES}")
        backend.request_mode(capture, modes, options)
        return capture

    return f"camera {camera.name}", connect


def _unlisted_camera(number: int, options: InputOptions) -> tuple[str, Connect]:
    """Return the name of a camera whose modes are unknown, and how to connect to it.

    It is asked for MJPG, since uncompressed modes often give only a few frames a second.
    """
    default_mode = CaptureMode(requested_format(options) or "MJPG", (0, 0), 0)

    def connect() -> cv2.VideoCapture:
        capture = open_capture(number, devices.BACKEND.fallback_api)
        if not capture.isOpened():
            cause = f"it is missing, {LIKELY_CAUSES}"
            raise FishstreamError(
                f"cannot open camera {number}: {cause}; {devices.NO_CAMERA_ADVICE}"
            )
        request_mode(capture, default_mode, options)
        return capture

    return f"camera {number}", connect


def _report_mode(name: str, granted: CaptureMode, options: InputOptions) -> None:
    """Log the granted mode, as a warning if it is not what the options asked for."""
    size = options.capture_size
    rate = options.capture_rate
    code = requested_format(options)
    refused = []
    if size and size != granted.size:
        refused.append(f"{size[0]}x{size[1]}")
    if code and code != granted.format:
        refused.append(code)
    if rate and not math.isclose(rate, granted.rate, rel_tol=RATE_TOLERANCE):
        refused.append(f"{rate:g} fps")
    mode = f"{granted.size[0]}x{granted.size[1]} {granted.format}".strip()
    mode += f" at {granted.rate:g} fps" if granted.rate else ""
    if refused:
        log.warning("%s gives %s, not the %s asked for", name, mode, " and ".join(refused))
    else:
        log.info("%s gives %s", name, mode)


def _read_frames(capture: cv2.VideoCapture, name: str) -> Frames:
    """Yield a camera's frames until it fails, then release it and raise an error."""
    bad_frames = 0
    try:
        while bad_frames < MAX_BAD_FRAMES and capture.grab():
            is_read = False
            with suppress(cv2.error):
                is_read, picture = capture.retrieve()
            bad_frames = 0 if is_read else bad_frames + 1
            if is_read:
                yield Frame.of(picture, Fraction(_timestamp(capture)))
    finally:
        capture.release()
    raise FishstreamError(f"{name} gives no pictures")


def _timestamp(capture: cv2.VideoCapture) -> float:
    """Return a frame's time in seconds.

    V4L2 stamps a frame as it is captured. DirectShow does not wait for one until `retrieve`.
    """
    return capture.get(cv2.CAP_PROP_POS_MSEC) / 1000 if devices.HAS_V4L2 else time.monotonic()
