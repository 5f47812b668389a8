"""A camera's modes, and choosing among them."""

import math
from typing import NamedTuple

import cv2

from fishstream.config import InputOptions
from fishstream.errors import UsageError
from fishstream.geometry.space import Size

JPEG_FORMATS = ("MJPG", "JPEG")
# What OpenCV turns into BGR, in the order of preference where they are equally fast.
FORMATS = (
    *("YUYV", "UYVY", "NV12", "NV21", "YU12", "YV12", "BGR3", "RGB3", "XR24", "AR24"),
    *JPEG_FORMATS,
    *("BA81", "GBRG", "GREY", "Y16", "Y12", "Y10"),
)
UNNAMED = ""  # the format, where the system decodes it and does not tell
USABLE = (*FORMATS, UNNAMED)
FORMAT_ALIASES = {"MJPEG": "MJPG", "YUY2": "YUYV", "YUYV422": "YUYV", "I420": "YU12"}
SMOOTH_RATE = 24
USUAL_RATE = 30


class Mode(NamedTuple):
    format: str  # a FOURCC
    size: Size
    rate: float  # 0 where the driver does not say


def asked_format(access: InputOptions) -> str | None:
    if access.capture_format is None:
        return None
    code = access.capture_format.strip().upper()
    code = FORMAT_ALIASES.get(code, code)
    if code not in FORMATS:
        choices = ", ".join(FORMATS)
        raise UsageError(f"--capture-format cannot be {code!r}; choose from {choices}")
    return code


def best_mode(modes: list[Mode], access: InputOptions) -> Mode | None:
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
            USABLE.index(mode.format),
        )

    return min((mode for mode in modes if mode.format in USABLE), key=shortcomings, default=None)


def mode_of(capture: cv2.VideoCapture) -> Mode:
    code = (int(capture.get(cv2.CAP_PROP_FOURCC)) % 2**32).to_bytes(4, "little")
    size = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH)), int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
    rate = round(max(capture.get(cv2.CAP_PROP_FPS), 0), 2)
    return Mode(code.decode().strip() if code.strip().isalnum() else UNNAMED, size, rate)


def ask_for(capture: cv2.VideoCapture, best: Mode | None, access: InputOptions) -> None:
    """The format goes first and the rate last, since each limits the next."""
    code, size, rate = best or Mode(asked_format(access) or UNNAMED, (0, 0), 0)
    if code:
        capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*code.ljust(4)))
    # A driver with a range of sizes or rates may grant one that it does not list.
    for width, height in dict.fromkeys([size, access.capture_size or size]):
        if width:
            capture.set(cv2.CAP_PROP_FRAME_WIDTH, width)
            capture.set(cv2.CAP_PROP_FRAME_HEIGHT, height)
    if rate := access.capture_rate or rate:
        capture.set(cv2.CAP_PROP_FPS, math.ceil(rate))  # OpenCV would cut 29.97 to 29
