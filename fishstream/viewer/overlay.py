"""What is written over the picture: the status, notices, the timeline and the help."""

import threading
from functools import cache, lru_cache
from itertools import zip_longest

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.settings import Pane
from fishstream.viewer.keys import WINDOW_KEYS
from fishstream.viewer.session import Timeline

Colour = tuple[int, int, int]
Rows = tuple[tuple[str, ...], ...]

TEXT_SIZE = 14
LINE_HEIGHT = 21
PADDING = 7
MARGIN = 10
GAP = 3  # between the phrases of the status
TIMELINE_HEIGHT = 28  # the strip along the bottom in which a click seeks
PANEL_SHADE = 0.18
STALE_SHADE = 0.35
TEXT = (245, 245, 245)
ACCENT = (92, 200, 255)
ALARM = (90, 90, 255)
TRACK = (110, 110, 110)

_font_lock = threading.Lock()  # a font caches its glyphs, and several pictures are drawn at once


def draw_status(picture: Array, phrases: tuple[str, ...]) -> None:
    """In as many lines as the picture's width needs."""
    left = top = MARGIN
    for phrase in phrases:
        panel = _label(phrase)
        if left > MARGIN and left + panel.shape[1] > picture.shape[1] - MARGIN:
            left, top = MARGIN, top + len(panel) + GAP
        _paste(picture, panel, left, top)
        left += panel.shape[1] + GAP


def draw_notice(picture: Array, notice: str, is_recording: bool) -> None:
    panels = [_label("recording", ALARM)] if is_recording else []
    panels += [_label(notice)] if notice else []
    left = MARGIN
    for panel in panels:
        panel = _shrunk(panel, picture.shape[1] - MARGIN - left, len(picture))
        _paste(picture, panel, left, len(picture) - len(panel) - TIMELINE_HEIGHT)
        left += panel.shape[1] + GAP


def draw_timeline(picture: Array, timeline: Timeline) -> None:
    height, width = picture.shape[:2]
    y = height - TIMELINE_HEIGHT // 2

    def place(seconds: float) -> tuple[int, int]:
        return MARGIN + round(min(seconds / timeline.duration, 1) * (width - 2 * MARGIN)), y

    cv2.line(picture, place(0), place(timeline.duration), TRACK, 2)
    cv2.line(picture, place(0), place(timeline.position), TEXT, 2)
    cv2.circle(picture, place(timeline.position), 6, TEXT, cv2.FILLED, cv2.LINE_AA)
    for keyframe in {place(time) for time in timeline.keyframes}:
        diamond = np.add(keyframe, [(0, -6), (6, 0), (0, 6), (-6, 0)])
        cv2.fillConvexPoly(picture, diamond, ACCENT, cv2.LINE_AA)
    clock = _label(f"{_clock(timeline.position)} / {_clock(timeline.duration)}")
    _paste(picture, clock, width - MARGIN - clock.shape[1], height - len(clock) - TIMELINE_HEIGHT)


def time_at(timeline: Timeline, fraction: float, width: int) -> float:
    """The time that is drawn at this fraction of the picture's width."""
    return (fraction * width - MARGIN) / max(width - 2 * MARGIN, 1) * timeline.duration


def draw_frame_around(picture: Array, pane: Pane) -> None:
    far_corner = pane.left + pane.size[0] - 2, pane.top + pane.size[1] - 2
    cv2.rectangle(picture, (pane.left + 1, pane.top + 1), far_corner, ACCENT, 2)


def draw_help(picture: Array) -> None:
    half = (len(WINDOW_KEYS) + 1) // 2
    pairs = zip_longest(WINDOW_KEYS[:half], WINDOW_KEYS[half:], fillvalue=("", ""))
    _paste_in_middle(picture, _panel(tuple(left + right for left, right in pairs)))


def draw_problem(picture: Array, problem: str) -> None:
    """Dims the last picture, so that nobody takes it for the present."""
    cv2.convertScaleAbs(picture, picture, STALE_SHADE)
    _paste_in_middle(picture, _panel(((problem,),), ACCENT, scale=2))


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes}:{tenths / 10:04.1f}"


@cache
def _font() -> cv2.FontFace:
    return cv2.FontFace("sans")


def _label(text: str, colour: Colour = TEXT) -> Array:
    return _panel(((text,),), colour)


@lru_cache(maxsize=32)
def _panel(rows: Rows, colour: Colour = TEXT, scale: int = 1) -> Array:
    """A table of text on black. In a table of several columns, every other one holds keys."""
    size, line_height, padding = TEXT_SIZE * scale, LINE_HEIGHT * scale, PADDING * scale
    with _font_lock:
        widths = [
            max(cv2.getTextSize((0, 0), text, (0, 0), _font(), size)[2] for text in column)
            for column in zip(*rows, strict=True)
        ]
        lefts = np.cumsum([0, *widths]) + np.arange(len(widths) + 1) * 2 * padding
        panel = np.zeros((len(rows) * line_height + padding, lefts[-1], 3), np.uint8)
        for line, row in enumerate(rows):
            for column, text in enumerate(row):
                is_key = len(row) > 1 and column % 2 == 0
                place = int(lefts[column]) + padding, (line + 1) * line_height - 2 * scale
                cv2.putText(panel, text, place, ACCENT if is_key else colour, _font(), size)
    return panel


def _shrunk(panel: Array, width: int, height: int) -> Array:
    scale = min(width / panel.shape[1], height / len(panel))
    if scale >= 1:
        return panel
    size = max(int(panel.shape[1] * scale), 1), max(int(len(panel) * scale), 1)
    return cv2.resize(panel, size, interpolation=cv2.INTER_AREA)


def _paste_in_middle(picture: Array, panel: Array) -> None:
    height, width = picture.shape[:2]
    panel = _shrunk(panel, width, height)
    _paste(picture, panel, (width - panel.shape[1]) // 2, (height - len(panel)) // 2)


def _paste(picture: Array, panel: Array, left: int, top: int) -> None:
    left, top = max(left, 0), max(top, 0)
    area = picture[top : top + panel.shape[0], left : left + panel.shape[1]]
    if area.size:
        cv2.addWeighted(area, PANEL_SHADE, panel[: area.shape[0], : area.shape[1]], 1, 0, area)
