"""The rate of a run of frames."""

import math
import time
from collections import deque

KEPT_FRAMES = 60  # the rate is the mean over this many
LONGEST_FRAME_SECONDS = 3.0  # a longer wait is a gap in the signal


class Meter:
    def __init__(self) -> None:
        self.skipped = 0  # frames whose number never came
        self._times: deque[float] = deque(maxlen=KEPT_FRAMES)
        self._number: int | None = None

    def count(self, number: int) -> None:
        """Note a frame by its place in the run. The same one again changes nothing."""
        if number == self._number:
            return
        now = time.monotonic()
        if self._times and now - self._times[-1] > LONGEST_FRAME_SECONDS:
            self.restart()
        if self._times and self._number is not None:
            self.skipped += number - self._number - 1
        self._times.append(now)
        self._number = number

    def restart(self) -> None:
        self._times.clear()

    @property
    def rate(self) -> float | None:
        times = tuple(self._times)
        span = times[-1] - times[0] if times else 0
        return (len(times) - 1) / span if span else None

    @property
    def seconds_to_next(self) -> float:
        """Negative if it is a little late. Infinite if none is expected, or one was missed."""
        times, rate = tuple(self._times), self.rate
        if not (times and rate):
            return math.inf
        left = times[-1] + 1 / rate - time.monotonic()
        return left if left > -1 / rate else math.inf
