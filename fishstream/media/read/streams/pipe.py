"""Standard input and downloads: streams that are read once, and whose sender can be held up."""

import logging
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import chain, islice

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.read.source import CLOCK, Frames, Source
from fishstream.media.read.streams.incoming import Arrival, Incoming, silence
from fishstream.media.read.streams.live import MOST_SAMPLES, LiveSource
from fishstream.system.background import in_background
from fishstream.system.interrupts import wait_until

log = logging.getLogger(__name__)

STANDARD_INPUT = "standard input"
MOST_PACKETS = 1000  # that are read ahead
MOST_BYTES = 2**28
BACKLOG_SECONDS = 0.2  # for reading what piled up in the pipe during start-up
WATCH_SECONDS = 0.5
FASTEST_LIVE = 2.5  # times real time; a sender that is faster is playing a file


class ReadAhead:
    """Packets, read on a thread up to a limit. A read of a pipe has no time limit of its own."""

    def __init__(self, incoming: Incoming, timeout: float) -> None:
        self.timeout: float | None = timeout
        self._incoming = incoming
        self._waiting: deque[Arrival] = deque()
        self._bytes = 0
        self._count = 0
        self._has_ended = False
        self._is_closed = False
        self._error: Exception | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._run, daemon=True).start()

    def is_real_time(self) -> bool:
        """Whether the sender, when nothing holds it up, goes no faster than a camera would."""
        with self._changed:
            self._changed.wait_for(self._is_far_ahead, BACKLOG_SECONDS)
            count, began = self._count, time.monotonic()
            if self._changed.wait_for(self._is_far_ahead, WATCH_SECONDS):
                return False
            played = (self._count - count) / self._incoming.rate
        return played < FASTEST_LIVE * (time.monotonic() - began)

    def __iter__(self) -> Iterator[Arrival]:
        while arrival := self._take():
            yield arrival

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def _take(self) -> Arrival | None:
        with self._changed:
            if not wait_until(partial(self._changed.wait_for, self._has_news), self.timeout):
                raise _silent(self._incoming.name, self.timeout or 0)
            if self._error and not self._waiting:
                raise self._error
            if self._is_closed or not self._waiting:
                return None
            self._bytes -= self._waiting[0].packet.size
            self._changed.notify_all()
            return self._waiting.popleft()

    def _has_news(self) -> bool:
        return bool(self._waiting) or self._has_ended or self._is_closed

    def _is_far_ahead(self) -> bool:
        return self._has_ended or len(self._waiting) >= MOST_PACKETS or self._bytes >= MOST_BYTES

    def _run(self) -> None:
        try:
            for arrival in self._incoming.arrivals():
                with self._changed:
                    self._waiting.append(arrival)
                    self._bytes += arrival.packet.size
                    self._count += 1
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._is_closed or not self._is_far_ahead())
                    if self._is_closed:
                        return
        except Exception as error:
            self._error = error
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()


class OnePass(Source):
    """Every frame of a stream, with its own timestamps. It can be played only once."""

    def __init__(self, incoming: Incoming, packets: ReadAhead, is_live: bool = False) -> None:
        self._packets = packets
        decoded = incoming.decode(packets, by_arrival=is_live and not incoming.is_timed)
        try:
            self._head = _first_frames(decoded, incoming)
        except FishstreamError:
            packets.close()
            raise
        if incoming.container.streams.audio:
            log.warning("the sound of %s is left out", incoming.name)
        self.timed = chain(self._head, decoded)
        self.info = incoming.describe(self._head[0], "live" if is_live else "video")

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        origin = self._head[0].time
        previous = -CLOCK
        for frame in self.timed:
            if frame.time - origin < previous:  # as where two files were joined
                origin = frame.time - previous - 1 / self.info.rate
            previous = at = frame.time - origin
            if end is not None and at >= end:
                return
            if at >= start:
                yield replace(frame, time=at)

    def samples(self, count: int) -> list[Frame]:
        return [frame for frame in self._head[:count] if frame.size == self.info.size]

    def close(self) -> None:
        self._packets.close()


class LivePipe(LiveSource):
    """A pipe that is written in real time: the newest frame only, unless every one is asked for."""

    def __init__(self, incoming: Incoming, packets: ReadAhead) -> None:
        self._packets = packets
        self._whole = OnePass(incoming, packets, is_live=True)
        self._keeps_all = False
        signal = (frame for frame in self._whole.timed)
        super().__init__(self._whole.info, self.samples(1)[0], signal, reconnect=None)

    def keep_every_frame(self) -> None:
        self._keeps_all = True

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        if self._keeps_all:
            return self._whole.frames(start, end)
        if self._reader.ident is None:
            self._packets.timeout = None  # a stall is a lost signal, which may come back
            self.start()
        return super().frames(start, end)

    def samples(self, count: int) -> list[Frame]:
        return self._whole.samples(count)

    def close(self) -> None:
        self._packets.close()
        super().close()


def _first_frames(decoded: Frames, incoming: Incoming) -> list[Frame]:
    try:
        if head := list(islice(decoded, MOST_SAMPLES)):
            return head
        problem = FishstreamError(f"no frame of {incoming.name} can be decoded")
    except FishstreamError as error:
        problem = error
    if "mp4" in incoming.container.format.name:
        advice = "an MP4 with its index at the end cannot be streamed; give the file itself"
        raise FishstreamError(f"cannot read {incoming.name}: {advice}")
    raise problem


def _silent(name: str, timeout: float) -> FishstreamError:
    return FishstreamError(f"cannot read {name}: {silence(timeout)}")


def open_standard_input(timeout: float) -> Source:
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("- reads a video stream from standard input, but nothing is piped in")
    options = {"protocol_whitelist": "fd"}  # unlike "pipe", it can seek in a redirected file
    try:
        incoming = in_background(lambda: Incoming("fd:", STANDARD_INPUT, options, None), timeout)
    except TimeoutError:
        raise _silent(STANDARD_INPUT, timeout) from None
    packets = ReadAhead(incoming, timeout)
    return LivePipe(incoming, packets) if packets.is_real_time() else OnePass(incoming, packets)
