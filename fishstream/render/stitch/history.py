"""Measurements of the recent past. Nothing older than a fixed window has any effect."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Generic, TypeVar

from fishstream.frames import Frame

Measurement = TypeVar("Measurement")
Result = TypeVar("Result")
# It gets the oldest measurement first, with weights that rise to 1.
Settle = Callable[[list[tuple[float, Measurement]]], Result]

TICKS_PER_SECOND = 5  # only the first frame of each tick is measured
AVERAGED_TICKS = 4
WINDOW_TICKS = AVERAGED_TICKS + 1  # a frame lies between the results of two ticks


class History(Generic[Measurement, Result]):
    def __init__(self) -> None:
        self._measurements: dict[int, Measurement] = {}
        self._results: dict[int, Result] = {}
        self._ticks: Fraction | None = None

    def forget(self) -> None:
        self._measurements, self._results = {}, {}

    def observe(self, frame: Frame, measure: Callable[[Frame], Measurement]) -> None:
        ticks = frame.time * TICKS_PER_SECOND
        if self._ticks is not None and ticks <= self._ticks:  # a loop, a seek, or a run of stills
            self.forget()
        self._ticks = ticks
        tick = math.floor(ticks)
        if tick not in self._measurements:
            self._measurements = _since(self._measurements, tick - AVERAGED_TICKS)
            self._results = _since(self._results, tick - 1)
            self._measurements[tick] = measure(frame)

    def latest(self, settle: Settle[Measurement, Result]) -> tuple[Result, Result, float]:
        """The results of the tick before and of this one, and how far the last frame is between."""
        tick, progress = divmod(self._ticks or Fraction(0), 1)
        before = tick - 1 if tick - 1 in self._measurements else tick
        return self._result(before, settle), self._result(tick, settle), float(progress)

    def _result(self, tick: int, settle: Settle[Measurement, Result]) -> Result:
        if tick not in self._results:
            ages = ((tick - then, each) for then, each in self._measurements.items())
            recent = [
                (1 - age / AVERAGED_TICKS, each) for age, each in ages if 0 <= age < AVERAGED_TICKS
            ]
            self._results[tick] = settle(recent)
        return self._results[tick]


def _since(entries: dict[int, Result], first: int) -> dict[int, Result]:
    return {tick: entry for tick, entry in entries.items() if tick >= first}
