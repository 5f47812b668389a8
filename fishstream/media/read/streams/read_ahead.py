"""Reading ahead of the decoder, from a sender that can be held up: a pipe or a download."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from functools import partial

from fishstream.media.pyav import Packet
from fishstream.system.interrupts import wait_until

Arrival = tuple[Packet, float]  # with the time of `time.monotonic`

MOST_PACKETS = 1000
MOST_BYTES = 2**28
BACKLOG_SECONDS = 0.2  # for reading what piled up in the pipe during start-up
WATCH_SECONDS = 0.5
FASTEST_LIVE = 2.5  # times real time; a sender that is faster is playing a file


class ReadAhead(Iterator[Arrival]):
    """Packets, read on a thread up to a limit. A read of a pipe has no time limit of its own."""

    def __init__(self, arrivals: Iterator[Arrival], timeout: float) -> None:
        self.timeout: float | None = timeout
        self._waiting: deque[Arrival] = deque()
        self._bytes = 0
        self._end: Exception | None = None  # raised once nothing is waiting
        self._changed = threading.Condition()
        threading.Thread(target=self._run, args=(arrivals,), daemon=True).start()

    def is_real_time(self, track: int, rate: Fraction) -> bool:
        """Whether the sender, when nothing holds it up, goes no faster than a camera would."""
        began = time.monotonic() + BACKLOG_SECONDS
        with self._changed:
            if self._changed.wait_for(self._is_far_ahead, BACKLOG_SECONDS + WATCH_SECONDS):
                return False
            frames = sum(at > began for each, at in self._waiting if each.stream_index == track)
        return frames / rate < FASTEST_LIVE * (time.monotonic() - began)

    def __next__(self) -> Arrival:
        with self._changed:
            has_news = partial(self._changed.wait_for, lambda: bool(self._waiting or self._end))
            if not wait_until(has_news, self.timeout):
                raise TimeoutError(self.timeout)
            if self._end and not self._waiting:
                raise self._end
            self._bytes -= self._waiting[0][0].size
            self._changed.notify_all()
            return self._waiting.popleft()

    def stop(self, cause: Exception) -> None:
        with self._changed:
            self._end = self._end or cause
            self._changed.notify_all()

    def _is_far_ahead(self) -> bool:
        return bool(self._end) or len(self._waiting) >= MOST_PACKETS or self._bytes >= MOST_BYTES

    def _run(self, arrivals: Iterator[Arrival]) -> None:
        try:
            while not self._end:
                arrival = next(arrivals)
                with self._changed:
                    self._waiting.append(arrival)
                    self._bytes += arrival[0].size
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._end or not self._is_far_ahead())
        except Exception as error:
            self.stop(error)
