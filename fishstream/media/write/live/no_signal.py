"""The picture that a live output shows while its source is away."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.space import Size
from fishstream.media.read.source import Source

Render = Callable[[Frame], Frame]

TEXT = "No signal"
BACKGROUND, INK = 32, 160  # greys, which need no colour matrix and are not blinding in HDR
LINES_HIGH, LETTERS_WIDE = 8, 10  # that would fill the picture


def showing_lost_signal(render: Render, source: Source, size: Size) -> Render:
    """So that a stale picture never passes for a live one."""

    def render_or_tell(frame: Frame) -> Frame:
        if source.is_lost:
            return replace(_no_signal(size), time=frame.time, duration=frame.duration)
        return render(frame)

    return render_or_tell


@lru_cache(maxsize=1)
def _no_signal(size: Size) -> Frame:
    width, height = size
    picture = np.full((height, width, 3), BACKGROUND, np.uint8)
    font, points = cv2.FontFace("sans"), max(min(height // LINES_HIGH, width // LETTERS_WIDE), 1)
    left, top, text_width, text_height = cv2.getTextSize(size, TEXT, (0, 0), font, points)
    place = (width - text_width) // 2 - left, (height - text_height) // 2 - top
    cv2.putText(picture, TEXT, place, (INK,) * 3, font, points)
    return Frame.of(picture)
