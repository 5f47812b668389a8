"""Draw text on a picture. It is drawn at the size at which it is shown, and never scaled."""

import threading
from functools import cache, lru_cache

import cv2
import numpy as np

from fishstream.geometry.space import Array

Colour = tuple[int, int, int]  # blue, green, red

TEXT = (245, 245, 245)
HEADING = (177, 162, 152)
ACCENT = (92, 200, 255)
SELECTED = (140, 235, 110)
ALARM = (90, 90, 255)

TEXT_SIZE = 14  # pixels
MIN_TEXT_SIZE = 7
FONT_WEIGHT = 400  # without one, OpenCV uses the weight of the previous call
BANNER_LINES = 24  # a banner's text size is the picture's height divided by this
BACKGROUND_BRIGHTNESS = 0.18  # of the picture behind a label

_font_lock = threading.Lock()  # a font caches its glyphs, and several pictures are drawn at once


@lru_cache(maxsize=32)
def make_label(
    text: str, colour: Colour = TEXT, size: int = TEXT_SIZE, max_width: int = 2**16
) -> Array:
    """Render one line on black. The letters shrink if it would be wider than `max_width`."""
    while size > MIN_TEXT_SIZE and text_width(text, size) + size > max_width:
        size -= 1
    label = np.zeros((2 * size, text_width(text, size) + size, 3), np.uint8)
    draw_text(label, text, size // 2, round(1.35 * size), size, colour)
    return label


def draw_label(picture: Array, label: Array, left: int, top: int) -> None:
    """Blend a label onto the picture, which stays dimly visible through the label's black."""
    left, top = max(left, 0), max(top, 0)
    area = picture[top : top + label.shape[0], left : left + label.shape[1]]
    if area.size:
        visible = label[: area.shape[0], : area.shape[1]]
        cv2.addWeighted(area, BACKGROUND_BRIGHTNESS, visible, 1, 0, area)


def draw_banner(picture: Array, text: str, y: float) -> None:
    """Draw large text, centred horizontally, at the fraction `y` of the picture's height."""
    height, width = picture.shape[:2]
    label = make_label(text, ACCENT, max(height // BANNER_LINES, TEXT_SIZE), width)
    draw_label(picture, label, (width - label.shape[1]) // 2, round(height * y - len(label) / 2))


def draw_text(image: Array, text: str, left: int, baseline: int, size: int, colour: Colour) -> None:
    with _font_lock:
        cv2.putText(image, text, (left, baseline), colour, _font(), size, FONT_WEIGHT)


def text_width(text: str, size: int) -> int:
    with _font_lock:
        return int(cv2.getTextSize((0, 0), text, (0, 0), _font(), size, FONT_WEIGHT)[2])


@cache
def _font() -> cv2.FontFace:
    return cv2.FontFace("sans")
