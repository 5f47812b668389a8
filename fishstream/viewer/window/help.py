"""The window's help, set in the largest letters at which all of it fits."""

import math
from functools import lru_cache

import numpy as np

from fishstream.geometry.space import Array, Size
from fishstream.viewer import labels
from fishstream.viewer.keys import WINDOW_KEYS

COLUMN_COUNTS = (2, 3, 1, 4)  # in order of preference
LINE_SPACING = 1.4

Line = tuple[str, str]  # keys and what they do, or a heading and nothing


def draw_help(picture: Array) -> None:
    height, width = picture.shape[:2]
    panel = help_panel((width, height))
    labels.paste(picture, panel, (width - panel.shape[1]) // 2, (height - len(panel)) // 2)


@lru_cache(maxsize=1)
def help_panel(room: Size) -> Array:
    for size in range(labels.TEXT_SIZE, labels.SMALLEST_TEXT - 1, -1):
        for count in COLUMN_COUNTS:
            columns = _in_columns(count)
            width, height = _extent(columns, size)
            if width <= room[0] and height <= room[1]:
                return _panel(columns, size)
    return labels.label("The help needs a larger window", room=room[0])


def _in_columns(count: int) -> list[list[Line]]:
    """Of about equal length. No group is split."""
    groups = [[(title.upper(), ""), *rows, ("", "")] for title, rows in WINDOW_KEYS.items()]
    share = sum(map(len, groups)) / count
    columns: list[list[Line]] = [[] for _ in range(count)]
    done = 0
    for group in groups:
        columns[int((done + len(group) / 2) / share)] += group
        done += len(group)
    return [column[:-1] for column in columns if column]


def _widths(column: list[Line], size: int) -> tuple[int, int]:
    """Of the keys and of what they do, each with the gap that follows."""
    keys = max(labels.width_of(keys, size) for keys, _ in column if keys)
    actions = max(labels.width_of(action, size) for _, action in column if action)
    return keys + size, actions + 2 * size


def _extent(columns: list[list[Line]], size: int) -> Size:
    width = sum(sum(_widths(column, size)) for column in columns)
    return width, math.ceil(max(map(len, columns)) * size * LINE_SPACING) + 2 * size


def _panel(columns: list[list[Line]], size: int) -> Array:
    width, height = _extent(columns, size)
    panel = np.zeros((height, width, 3), np.uint8)
    left = size
    for column in columns:
        keys_width, actions_width = _widths(column, size)
        for index, (keys, action) in enumerate(column):
            baseline = round((2 + index * LINE_SPACING) * size)
            colour = labels.ACCENT if action else labels.QUIET
            labels.write(panel, keys, left, baseline, size, colour)
            labels.write(panel, action, left + keys_width, baseline, size, labels.TEXT)
        left += keys_width + actions_width
    return panel
