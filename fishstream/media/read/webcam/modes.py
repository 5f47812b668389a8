"""Chooses among a camera's capture modes, and sets the chosen one through OpenCV."""

import math
from typing import NamedTuple

import cv2

from fishstream.config import InputOptions
from fishstream.errors import UsageError
from fishstream.geometry.space import Size

# The formats that OpenCV converts to BGR, in order of preference among equally fast modes.
FORMATS = (
    *("YUYV", "UYVY", "NV12", "NV21", "YU12", "YV12", "BGR3", "RGB3", "XR24", "AR24"),
    *("MJPG", "JPEG"),
    *("BA81", "GBRG", "GREY", "Y16", "Y12", "Y10"),
)
UNKNOWN_FORMAT = ""  # where the system decodes the frames and does not name their format
USABLE_FORMATS = (*FORMATS, UNKNOWN_FORMAT)
FORMAT_ALIASES = {"MJPEG": "MJPG", "YUY2": "YUYV", "YUYV422": "YUYV", "I420": "YU12"}
SMOOTH_RATE = 24  # a slower mode is chosen only if there is no other, or on request
PREFERRED_RATE = 30


class CaptureMode(NamedTuple):
    """A combination of format, size and frame rate that a camera offers."""

    format: str  # a FOURCC
    size: Size
    rate: float  # 0 where the driver does not say


def requested_format(options: InputOptions) -> str | None:
    """Return the FOURCC that --capture-format names, if any, and refuse an unusable one."""
    if options.capture_format is None:
        return None
    code = options.capture_format.strip().upper()
    code = FORMAT_ALIASES.get(code, code)
    if code not in FORMATS:
        choices = ", ".join(FORMATS)
        raise UsageError(f"--capture-format cannot be {code!r}; choose from {choices}")
    return code


def best_mode(modes: list[CaptureMode], options: InputOptions) -> CaptureMode | None:
    """Return the usable mode that is nearest to the request.

    Among equally near modes, this is the largest one with a smooth frame rate.
    """
    code = requested_format(options)

    def penalties(mode: CaptureMode) -> tuple[float, ...]:
        size_error = math.dist(mode.size, options.capture_size or mode.size)
        if options.capture_rate:
            rate_error = round(abs(mode.rate - options.capture_rate) * 2)  # 29.97 is 30
        else:
            rate_error = round(max(SMOOTH_RATE - mode.rate, 0))
        return (
            code is not None and mode.format != code,
            size_error,
            rate_error,
            -math.prod(mode.size),
            round(max(PREFERRED_RATE - mode.rate, 0)),
            round(mode.rate),
            USABLE_FORMATS.index(mode.format),
        )

    return min(
        (mode for mode in modes if mode.format in USABLE_FORMATS), key=penalties, default=None
    )


def current_mode(capture: cv2.VideoCapture) -> CaptureMode:
    """Return the mode that the driver has granted."""
    code = (int(capture.get(cv2.CAP_PROP_FOURCC)) % 2**32).to_bytes(4, "little")
    size = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)), int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
    rate = round(max(capture.get(cv2.CAP_PROP_FPS), 0), 2)
    return CaptureMode(
        code.decode().strip() if code.strip().isalnum() else UNKNOWN_FORMAT, size, rate
    )


def request_mode(
    capture: cv2.VideoCapture, best: CaptureMode | None, options: InputOptions
) -> None:
    """Ask the driver for a mode: first the format, then size and rate, as each limits the next."""
    code, size, rate = best or CaptureMode(requested_format(options) or UNKNOWN_FORMAT, (0, 0), 0)
    if code:
        capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*code.ljust(4)))
    # A driver with a range of sizes or rates may grant one that it does not list.
    for width, height in dict.fromkeys([size, options.capture_size or size]):
        if width:
            capture.set(cv2.CAP_PROP_FRAME_WIDTH, width)
            capture.set(cv2.CAP_PROP_FRAME_HEIGHT, height)
    if rate := options.capture_rate or rate:
        capture.set(cv2.CAP_PROP_FPS, math.ceil(rate))  # OpenCV would cut 29.97 to 29
