"""Text on a picture. It is drawn at the size at which it is shown, and never scaled."""

import threading
from functools import cache, lru_cache

import cv2
import numpy as np

from fishstream.geometry.space import Array

Colour = tuple[int, int, int]

TEXT_SIZE = 14
SMALLEST_TEXT = 7
WEIGHT = 400  # without one, OpenCV takes whichever was used last
BANNER_LINES = 24  # a banner's letters are as high as one of this many lines of the picture
PANEL_SHADE = 0.18
TEXT = (245, 245, 245)
QUIET = (177, 162, 152)
ACCENT = (92, 200, 255)
ALARM = (90, 90, 255)

_font_lock = threading.Lock()  # a font caches its glyphs, and several pictures are drawn at once


@cache
def _font() -> cv2.FontFace:
    return cv2.FontFace("sans")


def width_of(text: str, size: int) -> int:
    with _font_lock:
        return int(cv2.getTextSize((0, 0), text, (0, 0), _font(), size, WEIGHT)[2])


def write(panel: Array, text: str, left: int, baseline: int, size: int, colour: Colour) -> None:
    with _font_lock:
        cv2.putText(panel, text, (left, baseline), colour, _font(), size, WEIGHT)


@lru_cache(maxsize=32)
def label(text: str, colour: Colour = TEXT, size: int = TEXT_SIZE, room: int = 2**16) -> Array:
    """One line on black, in smaller letters if it needs more than `room` pixels."""
    while size > SMALLEST_TEXT and width_of(text, size) + size > room:
        size -= 1
    panel = np.zeros((2 * size, width_of(text, size) + size, 3), np.uint8)
    write(panel, text, size // 2, round(1.35 * size), size, colour)
    return panel


def draw_banner(picture: Array, text: str, down: float) -> None:
    """In the middle from left to right, and this fraction of the way down."""
    height, width = picture.shape[:2]
    panel = label(text, ACCENT, max(height // BANNER_LINES, TEXT_SIZE), width)
    paste(picture, panel, (width - panel.shape[1]) // 2, round(height * down - len(panel) / 2))


def paste(picture: Array, panel: Array, left: int, top: int) -> None:
    """The picture shows dimly through the panel's black."""
    left, top = max(left, 0), max(top, 0)
    area = picture[top : top + panel.shape[0], left : left + panel.shape[1]]
    if area.size:
        cv2.addWeighted(area, PANEL_SHADE, panel[: area.shape[0], : area.shape[1]], 1, 0, area)
