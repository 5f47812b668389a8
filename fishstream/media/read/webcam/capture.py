"""A camera, through `cv2.VideoCapture`."""

import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import cv2

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.read.source import DEFAULT_RATE, Frames, Source, SourceInfo
from fishstream.media.read.streams.live import LiveSource
from fishstream.media.read.webcam import devices, v4l2
from fishstream.media.read.webcam.modes import Mode, ask_for, asked_format, best_mode
from fishstream.media.read.webcam.system import Camera
from fishstream.media.read.webcam.v4l2 import Device
from fishstream.system.interrupts import call_interruptibly

log = logging.getLogger(__name__)

RATE_SLACK = 0.01  # 29.97 fps is granted for 30
MOST_BAD_FRAMES = 30  # in a row; a few damaged JPEGs are usual as a camera starts
HINDRANCES = "busy, or barred by the privacy settings"

Opener = Callable[[], cv2.VideoCapture]


def open_camera(text: str, access: InputOptions) -> Source:
    """By its index, its path or part of its name."""
    asked_format(access)
    name, connect = _v4l2_camera(text, access) if devices.HAS_V4L2 else _system_camera(text, access)
    # OpenCV's only setting for how long a V4L2 read may take.
    os.environ["OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT"] = str(math.ceil(access.timeout))
    capture = connect()
    signal = _signal(capture, name)
    first = call_interruptibly(lambda: next(signal))
    granted = devices.SYSTEM.mode_of(capture)._replace(size=first.size)
    _report(name, granted, access)
    rate = Fraction(granted.rate).limit_denominator(1001) or DEFAULT_RATE
    info = SourceInfo(name, "live", first.size, first.format, rate=rate)

    def reconnect() -> Frames:
        yield from _signal(connect(), name)

    return LiveSource(info, first, signal, reconnect).start()


def open_capture(device: int | str, api: int) -> cv2.VideoCapture:
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    return cv2.VideoCapture(device, api)


def _v4l2_camera(text: str, access: InputOptions) -> tuple[str, Opener]:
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


def _open_device(device: Device, access: InputOptions) -> cv2.VideoCapture:
    if v4l2.is_busy(device.path):
        raise devices.busy(device.path)
    try:
        modes = v4l2.modes(device.path)
    except OSError as error:
        raise devices.cannot_open(device.path, error) from None
    best = best_mode(modes, access)
    if modes and best is None:
        raise _unusable(device.name, modes)
    capture = open_capture(str(device.path), cv2.CAP_V4L2)
    if not capture.isOpened():
        raise FishstreamError(f"cannot start {device.path}; is another program using it?")
    ask_for(capture, best, access)
    return capture


def _unusable(name: str, modes: list[Mode]) -> FishstreamError:
    offered = ", ".join(dict.fromkeys(mode.format for mode in modes))
    return FishstreamError(f"{name} offers only {offered}; pipe it in through ffmpeg")


def _system_camera(text: str, access: InputOptions) -> tuple[str, Opener]:
    system = devices.SYSTEM
    number = devices.number_of(text)
    listed = system.cameras()
    camera = next((each for each in listed if each.number == number), None)
    if camera is None:
        return _unlisted_camera(number, access)
    modes = system.modes(camera, access)
    if modes and best_mode(modes, access) is None:
        if not text.isdecimal():
            raise _unusable(camera.name, modes)
        return _unlisted_camera(number, access)  # Media Foundation decodes more than DirectShow

    def namesakes(cameras: list[Camera]) -> list[Camera]:
        return [each for each in cameras if each.name == camera.name]

    twins = namesakes(listed)

    def connect() -> cv2.VideoCapture:
        # Numbers shift as cameras come and go. Twins are told apart only by their order.
        present = namesakes(system.cameras())
        if len(present) < len(twins):
            raise FishstreamError(f"{camera.name} is unplugged")
        capture = open_capture(present[twins.index(camera)].position, system.api)
        if not capture.isOpened():
            raise FishstreamError(f"cannot start {camera.name}: it is {HINDRANCES}")
        system.ask_for(capture, modes, access)
        return capture

    return f"camera {camera.name}", connect


def _unlisted_camera(number: int, access: InputOptions) -> tuple[str, Opener]:
    """Its modes are unknown. Uncompressed ones often manage only a few frames a second."""
    wish = Mode(asked_format(access) or "MJPG", (0, 0), 0)

    def connect() -> cv2.VideoCapture:
        capture = open_capture(number, devices.SYSTEM.spare_api)
        if not capture.isOpened():
            cause = f"it is missing, {HINDRANCES}"
            raise FishstreamError(f"cannot open camera {number}: {cause}; {devices.ADVICE}")
        ask_for(capture, wish, access)
        return capture

    return f"camera {number}", connect


def _report(name: str, granted: Mode, access: InputOptions) -> None:
    size, rate, code = access.capture_size, access.capture_rate, asked_format(access)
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
            is_read = False
            with suppress(cv2.error):
                is_read, picture = capture.retrieve()
            bad_frames = 0 if is_read else bad_frames + 1
            if is_read:
                yield Frame.of(picture, Fraction(_stamp(capture)))
    finally:
        capture.release()
    raise FishstreamError(f"{name} gives no pictures")


def _stamp(capture: cv2.VideoCapture) -> float:
    """V4L2 stamps a frame as it is captured. DirectShow waits for it only in `retrieve`."""
    return capture.get(cv2.CAP_PROP_POS_MSEC) / 1000 if devices.HAS_V4L2 else time.monotonic()
