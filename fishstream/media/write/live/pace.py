"""Playing a file to an output that someone watches."""

import time
from fractions import Fraction

CATCH_UP_SECONDS = 0.5  # a file that falls further behind carries on from where it is


class Pace:
    """Holds the frames of a file back to their own rate."""

    def __init__(self) -> None:
        self._origin: float | None = None

    def wait(self, at: Fraction) -> None:
        on_time = time.monotonic() - at
        self._origin = max(self._origin or on_time, on_time - CATCH_UP_SECONDS)
        time.sleep(max(self._origin - on_time, 0))
