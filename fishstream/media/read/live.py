"""What all live sources share.

`LiveSource` keeps only the newest frame, and reconnects when the signal is lost. `LiveSound` keeps
the last few seconds of sound. Both use the capture clock, which is `time.monotonic`.
"""

import copy
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.geometry.space import Array
from fishstream.media.pyav import Packet, fraction, free_old_resamplers
from fishstream.media.read.source import DEFAULT_TIME_BASE, Frames, Source, SourceInfo
from fishstream.media.read.stream import StreamInput

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.25
MAX_RETRY_SECONDS = 1.0
STALL_SECONDS = 2.0  # after this long without a frame, the signal counts as lost
STALL_FRAMES = 3  # the same limit, for a camera so slow that this is longer
MAX_DELAY_SECONDS = 1.0  # a timestamp that implies a longer delay is not believed
MAX_SAMPLES = 3
CLOSE_SECONDS = 0.5  # how long `close` waits for a thread that is blocked in a read

SAMPLE_RATE = 48000
SIDE_TRACK_TYPES = ("audio", "subtitle", "data")
SOUND_BUFFER_SECONDS = 10
SOUND_JITTER_SECONDS = 0.03  # only a larger error in a timestamp makes a gap or a cut


class _CapturedFrame(NamedTuple):
    frame: Frame
    captured: float  # on the capture clock
    number: int  # counts the frames that have arrived


class LiveSource(Source):
    """A source whose thread reads all the time, so that nothing queues up in a driver or socket.

    Args:
        first: A frame that has been read already.
        feed: The frames of the present connection, timed on any clock. When the signal is lost,
            it ends or raises `FishstreamError`.
        reconnect: Returns the feed of a new connection. Without it, the source ends with its feed.
    """

    def __init__(
        self, info: SourceInfo, first: Frame, feed: Frames, reconnect: Callable[[], Frames] | None
    ) -> None:
        self.info = replace(info, input=None)  # each feed closes its own connection
        self.time_origin = time.monotonic()
        self._newest = _CapturedFrame(first, self.time_origin, number=1)
        self._changed = threading.Condition()
        self._has_ended = False
        self._fills_gaps = False
        self._error: Exception | None = None
        self._closed = threading.Event()
        self._reader = threading.Thread(target=self._run, args=(feed, reconnect), daemon=True)

    def start(self) -> "LiveSource":
        self._reader.start()
        return self

    def fill_gaps(self) -> None:
        self._fills_gaps = True

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        """Yield the newest frame each time that one is wanted. Time 0 is the first of them."""
        self._set_origin(max(self._newest.captured, time.monotonic() - MAX_DELAY_SECONDS))
        self.dropped = 0
        seen = self._newest.number - 1
        tick = DEFAULT_TIME_BASE
        frame_time = -tick
        while newest := self._wait_after(seen, math.inf if end is None else self.time_origin + end):
            self.dropped += max(newest.number - seen - 1, 0)
            seen = newest.number
            is_first = frame_time < 0
            ticks = 0 if is_first else round((newest.captured - self.time_origin) / tick)
            frame_time = max(ticks * tick, frame_time + tick)
            if end is not None and frame_time >= end:
                return
            if frame_time >= start:
                yield replace(newest.frame, time=frame_time, duration=Fraction(0))
            if is_first:
                # The caller has built its maps for the first frame. That pause is not recorded.
                self._set_origin(max(self.time_origin, self._newest.captured - 1 / self.info.rate))
                seen = max(seen, self._newest.number - 1)

    def _set_origin(self, captured: float) -> None:
        self.time_origin = captured
        if self.info.sound:
            self.info.sound.time_origin = captured

    def samples(self, count: int) -> list[Frame]:
        """Return the next few frames, or fewer if they are slow to come."""
        deadline = time.monotonic() + STALL_SECONDS / 2
        found = [self._newest]
        while len(found) < min(count, MAX_SAMPLES):
            newest = self._wait_after(found[-1].number, deadline)
            if newest is None:
                break
            found.append(newest)
        return [each.frame for each in found if each.frame.size == found[-1].frame.size]

    def close(self) -> None:
        if self.dropped and not self._closed.is_set():
            log.info("frames dropped to keep up with %s: %d", self.info.name, self.dropped)
        self._closed.set()
        self._mark_ended()
        if self._reader.is_alive():
            self._reader.join(CLOSE_SECONDS)

    def _wait_after(self, seen: int, deadline: float) -> _CapturedFrame | None:
        """Wait for a frame after number `seen`. Return None at the deadline, or at the end."""
        stall_seconds = max(STALL_SECONDS, float(STALL_FRAMES / self.info.rate))
        with self._changed:
            while not self._closed.is_set():
                if self._newest.number > seen:
                    return self._newest
                if self._error:
                    raise self._error
                left = deadline - time.monotonic()
                if self._has_ended or left <= 0:
                    break
                if self.is_lost and self._fills_gaps:
                    if not self._changed.wait(min(float(1 / self.info.rate), left)):
                        return self._newest._replace(captured=time.monotonic())
                elif not self._changed.wait(min(stall_seconds, left)) and stall_seconds < left:
                    self._mark_lost(f"{self.info.name} has stalled")
        return None

    def _run(self, feed: Frames, reconnect: Callable[[], Frames] | None) -> None:
        try:
            if reconnect:
                self._read_and_reconnect(feed, reconnect)
            else:
                self._read(feed)
        except Exception as error:
            self._error = error
        self._mark_ended()

    def _read_and_reconnect(self, feed: Frames, reconnect: Callable[[], Frames]) -> None:
        """Read one connection after another, with exponential back-off, until `close`."""
        delays = retry_delays()
        while True:
            before = self._newest.number
            try:
                self._read(feed)
                self._mark_lost(f"{self.info.name} has ended")
            except FishstreamError as error:
                self._mark_lost(str(error))
            if self._newest.number - before > self.info.rate:  # it worked for a second
                delays = retry_delays()
            if self._closed.wait(next(delays)):
                return
            feed = reconnect()

    def _read(self, feed: Frames) -> None:
        """Read one connection to its end, and keep its sound on the clock of its frames."""
        clock = CaptureClock()
        sound = self.info.sound
        if sound:
            sound.offset = None
        with closing(feed):
            for frame in feed:
                if self._closed.is_set():
                    return
                captured = clock.captured(float(frame.time), time.monotonic())
                if sound:
                    sound.offset = captured - frame.time
                self._publish(frame, captured)

    def _publish(self, frame: Frame, captured: float) -> None:
        with self._changed:
            self.info = replace(self.info, size=frame.size, format=frame.format)
            self._newest = _CapturedFrame(frame, captured, self._newest.number + 1)
            was_lost, self.is_lost = self.is_lost, False
            self._changed.notify_all()
        if was_lost:
            log.info("%s is back, at %dx%d", self.info.name, *frame.size)

    def _mark_lost(self, cause: str) -> None:
        if not self.is_lost and not self._closed.is_set():
            with self._changed:
                self.is_lost = True
                self._changed.notify_all()
            log.warning("signal lost: %s; waiting for it to return", cause)

    def _mark_ended(self) -> None:
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()


def retry_delays() -> Iterator[float]:
    """Yield the seconds to wait before each attempt to reconnect. They double, up to a limit."""
    delay = FIRST_RETRY_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, MAX_RETRY_SECONDS)


class CaptureClock:
    """Maps a sender's timestamps to `time.monotonic`, so that jitter in delivery does not show."""

    def __init__(self) -> None:
        self._offset = math.inf
        self._last_timestamp = -math.inf

    def captured(self, timestamp: float, arrival: float) -> float:
        """Return a frame's capture time. The offset is set anew when it becomes implausible."""
        delay = arrival - (timestamp + self._offset)
        if timestamp <= self._last_timestamp or not 0 <= delay <= MAX_DELAY_SECONDS:
            self._offset = arrival - timestamp
        self._last_timestamp = timestamp
        return timestamp + self._offset


class LiveSound:
    """A buffer with the last few seconds of a live source's sound, as float32 samples.

    Each output reads the span that it needs, so none depends on another or on one connection.
    """

    offset: float | None = None  # from this connection's clock to the capture clock, once known
    time_origin = 0.0  # the frames' time 0, on the capture clock

    def __init__(self, layout: av.AudioLayout) -> None:
        self.layout = layout
        # Each block has the number of its first sample, counted on the capture clock.
        self._blocks: deque[tuple[int, Array]] = deque()
        self._lock = threading.Lock()

    @classmethod
    def of(cls, stream: StreamInput, offset: float | None = None) -> "LiveSound | None":
        """Start to buffer a stream's first decodable sound track, and warn of all other tracks."""
        track = _first_sound_track(stream)
        lost = [
            f"{each.type} track {each.index}"
            for each in stream.container.streams
            if each is not track and each.type in SIDE_TRACK_TYPES
        ]
        if track and track.codec_context.layout.name.startswith("ambisonic"):
            lost.append("the ambisonic mark, so its sound does not turn with the picture")
        if lost:
            log.warning("left out of %s, which is live: %s", stream.name, ", ".join(lost))
        if track is None:
            return None
        sound = cls(av.AudioLayout(track.codec_context.layout.name))
        sound.offset = offset
        sound.listen_to(stream)
        return sound

    def listen_to(self, stream: StreamInput) -> None:
        """Decode the sound of a new connection, which may have another format than the last."""
        free_old_resamplers()
        track = _first_sound_track(stream)
        resamplers: dict[tuple[str, str, int], av.AudioResampler] = {}

        def resample(frame: av.AudioFrame) -> list[av.AudioFrame]:
            key = frame.format.name, frame.layout.name, frame.sample_rate
            if key not in resamplers:
                has_same_channels = frame.layout.nb_channels == self.layout.nb_channels
                layout = None if has_same_channels else self.layout
                resamplers[key] = av.AudioResampler("flt", layout, SAMPLE_RATE)
            return resamplers[key].resample(frame)

        def decode(packet: Packet) -> None:
            if track is None or packet.stream_index != track.index or packet.pts is None:
                return
            seconds = float(packet.pts * fraction(packet.time_base) - stream.origin)
            with suppress(av.FFmpegError):  # a damaged packet leaves a gap
                for decoded in track.decode(packet):
                    for frame in resample(decoded):
                        self.add(seconds, frame.to_ndarray().reshape(frame.samples, -1))
                        seconds += frame.samples / SAMPLE_RATE

        stream.send_side_packets_to(decode)

    def add(self, seconds: float, samples: Array) -> None:
        """Store samples, with a column for each channel, at a time on the connection's clock."""
        if self.offset is None:
            return
        first = round((seconds + self.offset) * SAMPLE_RATE)
        with self._lock:
            end = self._end_sample()
            if end is not None and abs(first - end) <= SOUND_JITTER_SECONDS * SAMPLE_RATE:
                first = end
            while self._blocks and self._blocks[-1][0] >= first:  # the clock was set back
                self._blocks.pop()
            self._blocks.append((first, samples))
            while self._blocks[0][0] < first - SOUND_BUFFER_SECONDS * SAMPLE_RATE:
                self._blocks.popleft()

    def on_capture_clock(self) -> "LiveSound":
        """Return a view of the same buffer, for frames that are timed by `time.monotonic`."""
        view = copy.copy(self)
        view.time_origin = 0.0
        return view

    @property
    def end(self) -> float | None:
        """The frame time up to which sound has arrived, or None before any has."""
        with self._lock:
            end = self._end_sample()
        return None if end is None else end / SAMPLE_RATE - self.time_origin

    def read(self, origin: float, first: int, count: int) -> Array:
        """Return `count` samples, with silence for those that have not arrived.

        `first` is the number of the first sample, counted from the frame time `origin`.
        """
        first += round((self.time_origin + origin) * SAMPLE_RATE)
        result = np.zeros((count, self.layout.nb_channels), np.float32)
        with self._lock:
            blocks = [(at - first, block) for at, block in self._blocks if at + len(block) > first]
        for position, block in blocks:
            overlap = block[max(-position, 0) : max(count - position, 0)]
            result[max(position, 0) :][: len(overlap)] = overlap
        return result

    def _end_sample(self) -> int | None:
        if not self._blocks:
            return None
        first, block = self._blocks[-1]
        return first + len(block)


def _first_sound_track(stream: StreamInput) -> av.AudioStream | None:
    tracks = (each for each in stream.container.streams.audio if each.codec_context)
    return next((each for each in tracks if each.codec_context.layout.nb_channels), None)
