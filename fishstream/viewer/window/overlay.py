"""What the window draws over the picture: the status, notices, the timeline and the help."""

import math
from functools import lru_cache

import cv2
import numpy as np

from fishstream.geometry.space import Array, Size
from fishstream.settings import Pane
from fishstream.viewer import labels
from fishstream.viewer.labels import ACCENT, ALARM, SELECTED, TEXT, draw_label, make_label
from fishstream.viewer.playback import PlayerTimeline
from fishstream.viewer.viewport import KEY_HELP, KeyHelp
from fishstream.viewer.window.saving import ClipRange

# Lengths are in pixels.
MARGIN = 10
GAP = 3  # between two labels
TIMELINE_HEIGHT = 28  # of the strip along the bottom, in which a click seeks
TIMELINE_BRIGHTNESS = 0.45  # of the picture behind that strip
TIMELINE_COLOUR = (130, 130, 130)

HELP_COLUMN_COUNTS = (2, 3, 1, 4)  # in order of preference
HELP_LINE_SPACING = 1.4
WINDOW_KEY_HELP: KeyHelp = KEY_HELP | {
    "Reframe": (
        *KEY_HELP["Reframe"],
        ("<  >", "set the clip's start / end"),
        ("C", "convert the clip"),
    ),
    "Window": (("H", "help"), ("Q  Esc", "quit")),
}

_HelpLine = tuple[str, str]  # keys and their action, or a heading and an empty string


def draw_status(picture: Array, phrases: tuple[str, ...]) -> None:
    """Draw the phrases from the top-left corner, in as many lines as they need."""
    left = top = MARGIN
    for phrase in phrases:
        label = make_label(phrase)
        if left > MARGIN and left + label.shape[1] > picture.shape[1] - MARGIN:
            left = MARGIN
            top += len(label) + GAP
        draw_label(picture, label, left, top)
        left += label.shape[1] + GAP


def draw_notices(picture: Array, notices: tuple[str, ...], is_recording: bool) -> None:
    """Stack the notices upwards from the timeline."""
    lines = [("recording", ALARM)] if is_recording else []
    lines += [(notice, TEXT) for notice in notices if notice]
    top = len(picture) - TIMELINE_HEIGHT
    for text, colour in lines:
        label = make_label(text, colour, max_width=picture.shape[1] - 2 * MARGIN)
        top -= len(label) + GAP
        draw_label(picture, label, MARGIN, top)


def draw_timeline(picture: Array, timeline: PlayerTimeline, clip: ClipRange) -> None:
    """Draw the seek bar, with the position, the clip's range, the keyframes and the time."""
    height, width = picture.shape[:2]
    strip = picture[-TIMELINE_HEIGHT:]
    cv2.convertScaleAbs(strip, strip, TIMELINE_BRIGHTNESS)
    y = height - TIMELINE_HEIGHT // 2

    def point_at(seconds: float) -> tuple[int, int]:
        return MARGIN + round(min(seconds / timeline.duration, 1) * (width - 2 * MARGIN)), y

    cv2.line(picture, point_at(0), point_at(timeline.duration), TIMELINE_COLOUR, 2)
    cv2.line(picture, point_at(0), point_at(timeline.position), TEXT, 2)
    if clip != ClipRange():
        left, _ = point_at(float(clip.start))
        right, _ = point_at(float(clip.end or timeline.duration))
        cv2.rectangle(picture, (left, y - 8), (right, y + 8), SELECTED, 1)
    cv2.circle(picture, point_at(timeline.position), 6, TEXT, cv2.FILLED, cv2.LINE_AA)
    for center in {point_at(time) for time in timeline.keyframes}:
        diamond = np.add(center, [(0, -6), (6, 0), (0, 6), (-6, 0)])
        cv2.fillConvexPoly(picture, diamond, ACCENT, cv2.LINE_AA)
    clock = make_label(f"{_format_time(timeline.position)} / {_format_time(timeline.duration)}")
    top = height - TIMELINE_HEIGHT - GAP - len(clock)
    draw_label(picture, clock, width - MARGIN - clock.shape[1], top)


def time_at(timeline: PlayerTimeline, fraction: float, width: int) -> float:
    """Return the time that the seek bar has at this fraction of the picture's width."""
    return (fraction * width - MARGIN) / max(width - 2 * MARGIN, 1) * timeline.duration


def draw_pane_border(picture: Array, pane: Pane) -> None:
    bottom_right = pane.left + pane.size[0] - 2, pane.top + pane.size[1] - 2
    cv2.rectangle(picture, (pane.left + 1, pane.top + 1), bottom_right, ACCENT, 2)


def draw_help(picture: Array) -> None:
    """Draw the list of keys in the middle of the picture."""
    height, width = picture.shape[:2]
    panel = help_panel((width, height))
    draw_label(picture, panel, (width - panel.shape[1]) // 2, (height - len(panel)) // 2)


@lru_cache(maxsize=1)
def help_panel(max_size: Size) -> Array:
    """Render the list of keys, in the largest text size at which all of it fits."""
    for text_size in range(labels.TEXT_SIZE, labels.MIN_TEXT_SIZE - 1, -1):
        for count in HELP_COLUMN_COUNTS:
            columns = _help_columns(count)
            width, height = _help_size(columns, text_size)
            if width <= max_size[0] and height <= max_size[1]:
                return _render_help(columns, text_size)
    return make_label("The help needs a larger window", max_width=max_size[0])


def _help_columns(count: int) -> list[list[_HelpLine]]:
    """Divide the help into columns of about equal length, without splitting a group."""
    groups = [[(title.upper(), ""), *rows, ("", "")] for title, rows in WINDOW_KEY_HELP.items()]
    lines_per_column = sum(map(len, groups)) / count
    columns: list[list[_HelpLine]] = [[] for _ in range(count)]
    line_count = 0
    for group in groups:
        middle_line = line_count + len(group) / 2
        columns[int(middle_line / lines_per_column)] += group
        line_count += len(group)
    return [column[:-1] for column in columns if column]  # without the last blank line


def _column_widths(column: list[_HelpLine], text_size: int) -> tuple[int, int]:
    """Return the widths of the keys and of the actions, each with the gap that follows it."""
    keys_width = max(labels.text_width(keys, text_size) for keys, _ in column if keys)
    actions_width = max(labels.text_width(action, text_size) for _, action in column if action)
    return keys_width + text_size, actions_width + 2 * text_size


def _help_size(columns: list[list[_HelpLine]], text_size: int) -> Size:
    width = sum(sum(_column_widths(column, text_size)) for column in columns)
    line_count = max(map(len, columns))
    return width, math.ceil(line_count * text_size * HELP_LINE_SPACING) + 2 * text_size


def _render_help(columns: list[list[_HelpLine]], text_size: int) -> Array:
    width, height = _help_size(columns, text_size)
    panel = np.zeros((height, width, 3), np.uint8)
    left = text_size
    for column in columns:
        keys_width, actions_width = _column_widths(column, text_size)
        for index, (keys, action) in enumerate(column):
            baseline = round((2 + index * HELP_LINE_SPACING) * text_size)
            colour = ACCENT if action else labels.HEADING
            labels.draw_text(panel, keys, left, baseline, text_size, colour)
            labels.draw_text(panel, action, left + keys_width, baseline, text_size, TEXT)
        left += keys_width + actions_width
    return panel


def _format_time(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes}:{tenths / 10:04.1f}"
