"""A camera, through `cv2.VideoCapture`."""

import logging
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import cv2

from fishstream.errors import FishstreamError
from fishstream.media.live.newest import LiveSource
from fishstream.media.live.waiting import in_background
from fishstream.media.read.webcam import devices, v4l2
from fishstream.media.read.webcam.v4l2 import Device, Mode
from fishstream.media.source import DEFAULT_RATE, Frames, Source, SourceInfo
from fishstream.profiles.access import Access
from fishstream.render.frame import Frame

log = logging.getLogger(__name__)

HAS_V4L2 = sys.platform == "linux"
RATE_SLACK = 0.01  # 29.97 fps is granted for 30
MOST_BAD_FRAMES = 30  # in a row; a few damaged JPEGs are usual as a camera starts

Opener = Callable[[], cv2.VideoCapture]


def open_camera(text: str, access: Access) -> Source:
    """By its index, its path or part of its name."""
    name, connect = _v4l2_camera(text, access) if HAS_V4L2 else _numbered_camera(text, access)
    # OpenCV's only setting for how long a V4L2 read may take.
    os.environ["OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT"] = str(math.ceil(access.timeout))
    capture = connect()
    signal = _signal(capture, name)
    first = in_background(lambda: next(signal))
    granted = mode_of(capture)._replace(size=first.size)
    _report(name, granted, access)
    rate = Fraction(granted.rate).limit_denominator(1001) or DEFAULT_RATE
    info = SourceInfo(name, "live", first.size, first.format, rate=rate)

    def reconnect() -> Frames:
        yield from _signal(connect(), name)

    return LiveSource(info, first, signal, reconnect).start()


def open_capture(device: int | str) -> cv2.VideoCapture:
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    return cv2.VideoCapture(device, cv2.CAP_V4L2 if HAS_V4L2 else cv2.CAP_ANY)


def mode_of(capture: cv2.VideoCapture) -> Mode:
    code = (int(capture.get(cv2.CAP_PROP_FOURCC)) % 2**32).to_bytes(4, "little")
    size = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)), int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
    rate = round(max(capture.get(cv2.CAP_PROP_FPS), 0), 2)
    return Mode(code.decode().strip() if code.strip().isalnum() else "", size, rate)


def _v4l2_camera(text: str, access: Access) -> tuple[str, Opener]:
    devices.asked_format(access)
    first = devices.find(text)
    others = {each.bus for each in devices.attached()} - {first.bus}

    def connect() -> cv2.VideoCapture:
        # A camera that is plugged in again may get another number. Its twin must not stand in.
        for path in (first.path, *v4l2.device_paths()):
            try:
                device = devices.at(path)
            except FishstreamError:
                continue
            if device.name == first.name and device.bus not in others:
                return _open_device(device, access)
        raise FishstreamError(f"{first.name} is unplugged")

    return f"camera {first.name}", connect


def _open_device(device: Device, access: Access) -> cv2.VideoCapture:
    if v4l2.is_busy(device.path):
        raise devices.busy(device.path)
    try:
        modes = v4l2.modes(device.path)
    except OSError as error:
        raise devices.cannot_open(device.path, error) from None
    best = devices.best_mode(modes, access)
    if modes and best is None:
        offered = ", ".join(dict.fromkeys(mode.format for mode in modes))
        raise FishstreamError(f"{device.name} offers only {offered}; pipe it in through ffmpeg")
    capture = open_capture(str(device.path))
    if not capture.isOpened():
        raise FishstreamError(f"cannot start {device.path}; is another program using it?")
    _ask(capture, best, access)
    return capture


def _numbered_camera(text: str, access: Access) -> tuple[str, Opener]:
    """Where modes cannot be listed. Uncompressed ones often manage only a few frames a second."""
    wish = Mode(devices.asked_format(access) or "MJPG", (0, 0), 0)

    def connect() -> cv2.VideoCapture:
        capture = open_capture(int(text) if text.isdecimal() else text)
        if not capture.isOpened():
            causes = "it is missing, busy, or barred by the privacy settings"
            raise FishstreamError(f"cannot open camera {text}: {causes}; {devices.ADVICE}")
        _ask(capture, wish, access)
        return capture

    return f"camera {text}", connect


def _ask(capture: cv2.VideoCapture, best: Mode | None, access: Access) -> None:
    """The format goes first and the rate last, since each limits the next."""
    code, size, rate = best or Mode(devices.asked_format(access) or "", (0, 0), 0)
    if code:
        capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*code.ljust(4)))
    # A driver with a range of sizes or rates may grant one that it does not list.
    for width, height in dict.fromkeys([size, access.capture_size or size]):
        if width:
            capture.set(cv2.CAP_PROP_FRAME_WIDTH, width)
            capture.set(cv2.CAP_PROP_FRAME_HEIGHT, height)
    if rate := access.capture_rate or rate:
        capture.set(cv2.CAP_PROP_FPS, math.ceil(rate))  # OpenCV would cut 29.97 to 29


def _report(name: str, granted: Mode, access: Access) -> None:
    size, rate, code = access.capture_size, access.capture_rate, devices.asked_format(access)
    refused = []
    if size and size != granted.size:
        refused.append(f"{size[0]}x{size[1]}")
    if code and code != granted.format:
        refused.append(code)
    if rate and not math.isclose(rate, granted.rate, rel_tol=RATE_SLACK):
        refused.append(f"{rate:g} fps")
    mode = f"{granted.size[0]}x{granted.size[1]} {granted.format}".strip()
    mode += f" at {granted.rate:g} fps" if granted.rate else ""
    if refused:
        log.warning("%s gives %s, not the %s asked for", name, mode, " and ".join(refused))
    else:
        log.info("%s gives %s", name, mode)


def _signal(capture: cv2.VideoCapture, name: str) -> Frames:
    bad_frames = 0
    try:
        while bad_frames < MOST_BAD_FRAMES and capture.grab():
            # V4L2 stamps a frame as it is captured.
            stamp = capture.get(cv2.CAP_PROP_POS_MSEC) / 1000 if HAS_V4L2 else time.monotonic()
            is_read = False
            with suppress(cv2.error):
                is_read, picture = capture.retrieve()
            bad_frames = 0 if is_read else bad_frames + 1
            if is_read:
                yield Frame.of(picture, Fraction(stamp))
    finally:
        capture.release()
    raise FishstreamError(f"{name} gives no pictures")
