"""A source as a player has it: the frame on show, pausing and seeking."""

import time
from collections.abc import Callable
from typing import NamedTuple

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.read.source import Source
from fishstream.viewer.capture_loop import CaptureLoop
from fishstream.viewer.frame_rate import Meter


class Timeline(NamedTuple):
    """In seconds."""

    position: float
    duration: float
    keyframes: tuple[float, ...]


class Playback:
    def __init__(self, source: Source, on_frame: Callable[[Frame, int], None]) -> None:
        """`on_frame` gets each frame and its number, on the capture loop's thread."""
        self._source = source
        self._on_frame = on_frame
        self._arrivals = Meter()
        self._number = 0
        self._paused_at = ""
        self.capture = CaptureLoop(source, self._count)

    def first_frame(self) -> Frame:
        first = self.capture.latest()
        if first is None:
            raise FishstreamError(f"{self._source.info.name} ended before its first frame")
        return first

    def pause(self, is_paused: bool = True) -> None:
        if is_paused != self.capture.is_paused:
            self._paused_at = pause_mark()
            self.capture.toggle_pause()
            self._arrivals.restart()

    def step(self) -> None:
        self._paused_at = pause_mark()
        self.capture.step()

    @property
    def is_paused(self) -> bool:
        return self.capture.is_paused and not self._source.info.is_single_frame

    @property
    def is_playing(self) -> bool:
        return not (self._source.info.is_single_frame or self.is_paused or self.problem)

    @property
    def seconds_to_next_frame(self) -> float:
        return self._arrivals.seconds_to_next

    @property
    def problem(self) -> str:
        if self.capture.has_ended:
            return "The stream has ended"
        return "Signal lost, reconnecting" if self._source.is_lost else ""

    @property
    def mark(self) -> str:
        """What the picture must say so that it does not pass for live."""
        return self._paused_at if self.is_paused and self._source.info.is_real_time else ""

    def status(self, meter: Meter | None = None) -> list[str]:
        """Of the frames as they arrive, or as they pass another meter further on."""
        meter = meter or self._arrivals
        parts = []
        if self.is_paused:
            parts.append("paused")
        elif self.is_playing and (rate := meter.rate):
            parts.append(f"{rate:.0f} fps")
        if self._source.info.is_real_time and (dropped := self._source.dropped + meter.skipped):
            parts.append(f"{dropped} dropped")
        return parts

    def _count(self, frame: Frame) -> None:
        self._number += 1
        self._arrivals.count(self._number)
        self._on_frame(frame, self._number)


def pause_mark() -> str:
    return time.strftime("Paused at %H:%M:%S")
