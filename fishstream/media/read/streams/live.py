"""What all live sources share: only the newest frame is kept, and a lost signal is sought again."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.read.source import CLOCK, Frames, Source, SourceInfo

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.25
LONGEST_RETRY_SECONDS = 1.0
STALL_SECONDS = 2.0  # without a frame, after which the signal counts as lost
STALL_FRAMES = 3  # the same, for a camera so slow that this is longer
LONGEST_DELAY_SECONDS = 1.0  # a timestamp that implies more is not believed
MOST_SAMPLES = 3
CLOSE_SECONDS = 0.5  # how long a reader that is stuck in a read is waited for


class CaptureClock:
    """Puts a sender's timestamps on `time.monotonic`, so that uneven delivery does not show."""

    def __init__(self) -> None:
        self._offset = math.inf
        self._last_stamp = -math.inf

    def captured(self, stamp: float, arrival: float) -> float:
        delay = arrival - (stamp + self._offset)
        if stamp <= self._last_stamp or not 0 <= delay <= LONGEST_DELAY_SECONDS:
            self._offset = arrival - stamp
        self._last_stamp = stamp
        return stamp + self._offset


def retry_delays() -> Iterator[float]:
    delay = FIRST_RETRY_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, LONGEST_RETRY_SECONDS)


class LiveSource(Source):
    """A thread reads `signal` all the time, so that nothing queues up in a driver or a socket.

    A signal's frames are timed on any clock, and it raises `FishstreamError` or just ends when it
    is lost. `reconnect` then gives the next one; without it, that is the end of the source.
    """

    def __init__(
        self, info: SourceInfo, first: Frame, signal: Frames, reconnect: Callable[[], Frames] | None
    ) -> None:
        self.info = replace(info, input=None)  # a connection is the signal's to close
        self._changed = threading.Condition()
        self._newest = first
        self._captured = self.began = time.monotonic()
        self._arrivals = 1
        self._has_ended = self._fills_gaps = False
        self._error: Exception | None = None
        self._closed = threading.Event()
        self._reader = threading.Thread(target=self._run, args=(signal, reconnect), daemon=True)

    def start(self) -> "LiveSource":
        self._reader.start()
        return self

    def fill_gaps(self) -> None:
        self._fills_gaps = True

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        self._begin_at(max(self._captured, time.monotonic() - LONGEST_DELAY_SECONDS))
        self.dropped = 0
        seen = self._arrivals - 1
        previous = -CLOCK
        while newest := self._after(seen, math.inf if end is None else self.began + end):
            frame, captured, number = newest
            self.dropped += max(number - seen - 1, 0)
            seen = number
            is_first = previous < 0
            at = Fraction(0) if is_first else round((captured - self.began) / CLOCK) * CLOCK
            previous = at = max(at, previous + CLOCK)
            if end is not None and at >= end:
                return
            if at >= start:
                yield replace(frame, time=at, duration=Fraction(0))
            if is_first:
                # The first frame is when maps are built. That is no part of a recording.
                self._begin_at(max(self.began, self._captured - 1 / self.info.rate))
                seen = max(seen, self._arrivals - 1)

    def _begin_at(self, captured: float) -> None:
        self.began = captured
        if self.info.sound:
            self.info.sound.began = captured

    def samples(self, count: int) -> list[Frame]:
        """The next few frames, or fewer if they are slow to come."""
        deadline = time.monotonic() + STALL_SECONDS / 2
        with self._changed:
            found, seen = [self._newest], self._arrivals
        while len(found) < min(count, MOST_SAMPLES) and (newest := self._after(seen, deadline)):
            frame, _, seen = newest
            found.append(frame)
        return [frame for frame in found if frame.size == found[-1].size]

    def close(self) -> None:
        if self.dropped and not self._closed.is_set():
            log.info("frames dropped to keep up with %s: %d", self.info.name, self.dropped)
        self._closed.set()
        self._end()
        if self._reader.is_alive():
            self._reader.join(CLOSE_SECONDS)

    def _after(self, seen: int, deadline: float) -> tuple[Frame, float, int] | None:
        """Wait for a frame later than number `seen`. Gives it, its capture time and its number."""
        patience = max(STALL_SECONDS, float(STALL_FRAMES / self.info.rate))
        with self._changed:
            while not self._closed.is_set():
                if self._arrivals > seen:
                    return self._newest, self._captured, self._arrivals
                if self._error:
                    raise self._error
                left = deadline - time.monotonic()
                if self._has_ended or left <= 0:
                    break
                if self.is_lost and self._fills_gaps:
                    if not self._changed.wait(min(float(1 / self.info.rate), left)):
                        return self._newest, time.monotonic(), self._arrivals
                elif not self._changed.wait(min(patience, left)) and patience < left:
                    self._lose(f"{self.info.name} has stalled")
        return None

    def _run(self, signal: Frames, reconnect: Callable[[], Frames] | None) -> None:
        try:
            if reconnect:
                self._read_for_ever(signal, reconnect)
            else:
                self._read(signal)
        except Exception as error:
            self._error = error
        self._end()

    def _read_for_ever(self, signal: Frames, reconnect: Callable[[], Frames]) -> None:
        delays = retry_delays()
        while True:
            before = self._arrivals
            try:
                self._read(signal)
                self._lose(f"{self.info.name} has ended")
            except FishstreamError as error:
                self._lose(str(error))
            if self._arrivals - before > self.info.rate:  # it held for a second
                delays = retry_delays()
            if self._closed.wait(next(delays)):
                return
            signal = reconnect()

    def _read(self, signal: Frames) -> None:
        clock, sound = CaptureClock(), self.info.sound
        if sound:
            sound.offset = None
        with closing(signal):
            for frame in signal:
                if self._closed.is_set():
                    return
                captured = clock.captured(float(frame.time), time.monotonic())
                if sound:
                    sound.offset = captured - frame.time
                self._offer(frame, captured)

    def _offer(self, frame: Frame, captured: float) -> None:
        with self._changed:
            self.info = replace(self.info, size=frame.size, format=frame.format)
            self._newest, self._captured = frame, captured
            self._arrivals += 1
            was_lost, self.is_lost = self.is_lost, False
            self._changed.notify_all()
        if was_lost:
            log.info("%s is back, at %dx%d", self.info.name, *frame.size)

    def _lose(self, cause: str) -> None:
        if not self.is_lost and not self._closed.is_set():
            with self._changed:
                self.is_lost = True
                self._changed.notify_all()
            log.warning("signal lost: %s; waiting for it to return", cause)

    def _end(self) -> None:
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()
