"""What the window writes over the picture: the status, notices and the timeline."""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.settings import Pane
from fishstream.viewer.labels import ACCENT, ALARM, TEXT, label, paste
from fishstream.viewer.playback import Timeline
from fishstream.viewer.window.clip import Span

MARGIN = 10
GAP = 3  # between the phrases of the status
TIMELINE_HEIGHT = 28  # the strip along the bottom in which a click seeks
TIMELINE_SHADE = 0.45
TRACK = (130, 130, 130)
SPAN = (140, 235, 110)


def draw_status(picture: Array, phrases: tuple[str, ...]) -> None:
    """In as many lines as the picture's width needs."""
    left = top = MARGIN
    for phrase in phrases:
        panel = label(phrase)
        if left > MARGIN and left + panel.shape[1] > picture.shape[1] - MARGIN:
            left, top = MARGIN, top + len(panel) + GAP
        paste(picture, panel, left, top)
        left += panel.shape[1] + GAP


def draw_notices(picture: Array, notices: tuple[str, ...], is_recording: bool) -> None:
    """From the timeline upwards."""
    lines = [("recording", ALARM)] if is_recording else []
    lines += [(notice, TEXT) for notice in notices if notice]
    top = len(picture) - TIMELINE_HEIGHT
    for text, colour in lines:
        panel = label(text, colour, room=picture.shape[1] - 2 * MARGIN)
        top -= len(panel) + GAP
        paste(picture, panel, MARGIN, top)


def draw_timeline(picture: Array, timeline: Timeline, span: Span) -> None:
    height, width = picture.shape[:2]
    strip = picture[-TIMELINE_HEIGHT:]
    cv2.convertScaleAbs(strip, strip, TIMELINE_SHADE)
    y = height - TIMELINE_HEIGHT // 2

    def place(seconds: float) -> tuple[int, int]:
        return MARGIN + round(min(seconds / timeline.duration, 1) * (width - 2 * MARGIN)), y

    cv2.line(picture, place(0), place(timeline.duration), TRACK, 2)
    cv2.line(picture, place(0), place(timeline.position), TEXT, 2)
    if span != Span():
        start, end = place(float(span.start)), place(float(span.end or timeline.duration))
        cv2.rectangle(picture, (start[0], y - 8), (end[0], y + 8), SPAN, 1)
    cv2.circle(picture, place(timeline.position), 6, TEXT, cv2.FILLED, cv2.LINE_AA)
    for keyframe in {place(time) for time in timeline.keyframes}:
        diamond = np.add(keyframe, [(0, -6), (6, 0), (0, 6), (-6, 0)])
        cv2.fillConvexPoly(picture, diamond, ACCENT, cv2.LINE_AA)
    clock = label(f"{_clock(timeline.position)} / {_clock(timeline.duration)}")
    top = height - TIMELINE_HEIGHT - GAP - len(clock)
    paste(picture, clock, width - MARGIN - clock.shape[1], top)


def time_at(timeline: Timeline, fraction: float, width: int) -> float:
    """The time that is drawn at this fraction of the picture's width."""
    return (fraction * width - MARGIN) / max(width - 2 * MARGIN, 1) * timeline.duration


def draw_frame_around(picture: Array, pane: Pane) -> None:
    far_corner = pane.left + pane.size[0] - 2, pane.top + pane.size[1] - 2
    cv2.rectangle(picture, (pane.left + 1, pane.top + 1), far_corner, ACCENT, 2)


def _clock(seconds: float) -> str:
    minutes, tenths = divmod(round(seconds * 10), 600)
    return f"{minutes}:{tenths / 10:04.1f}"
