"""Measurements of the recent past. Nothing older than a fixed window has any effect."""

import math
from collections import deque
from fractions import Fraction
from typing import Generic, TypeVar

Measurement = TypeVar("Measurement")

TICKS_PER_SECOND = 10  # only the first frame of each tick is measured
WINDOW_TICKS = 8


class History(Generic[Measurement]):
    def __init__(self) -> None:
        self._entries: deque[tuple[int, Measurement]] = deque()
        self._time: Fraction | None = None

    def advance(self, time: Fraction) -> bool:
        """Move on to the next frame, and say whether it should be measured."""
        if self._time is not None and time <= self._time:  # a loop, a seek, or a run of stills
            self._entries.clear()
        self._time = time
        while self._entries and self._tick - self._entries[0][0] >= WINDOW_TICKS:
            self._entries.popleft()
        return not self._entries or self._entries[-1][0] != self._tick

    def add(self, measurement: Measurement) -> None:
        self._entries.append((self._tick, measurement))

    def weighted(self) -> list[tuple[float, Measurement]]:
        """Oldest first, with weights that rise to 1 for the newest."""
        return [(1 - (self._tick - tick) / WINDOW_TICKS, each) for tick, each in self._entries]

    @property
    def _tick(self) -> int:
        return math.floor((self._time or 0) * TICKS_PER_SECOND)
