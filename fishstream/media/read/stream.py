"""An input that FFmpeg reads only once, from a URL or a pipe."""

import errno
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from fractions import Fraction

import av
from av.container import Flags, InputContainer

from fishstream.errors import FishstreamError, reason
from fishstream.media.pyav import Packet, open_input
from fishstream.media.read.container import (
    DECODER_OPTIONS,
    DamageCounter,
    demux,
    is_elementary_stream,
)
from fishstream.media.read.inputs import Input
from fishstream.media.read.source import DEFAULT_TIME_BASE
from fishstream.media.read.timeline import make_continuous
from fishstream.system.messages import hide_passwords
from fishstream.system.queues import BoundedQueue

Arrival = tuple[Packet, float]  # a packet, and the `time.monotonic` at which it came

QUICK_START = {"analyzeduration": "500000", "fpsprobesize": "3"}
MAX_UNREAD_SIDE_PACKETS = 10_000  # of sound and data, kept until an output asks for them
MAX_READ_AHEAD_PACKETS = 1000
MAX_READ_AHEAD_BYTES = 2**28
BACKLOG_SECONDS = 0.2  # for reading what has piled up in a pipe during start-up
RATE_MEASURING_SECONDS = 0.5
MAX_LIVE_SPEED = 2.5  # times real time; a faster sender is playing a file
# On Windows, FFmpeg has only numbers for these errors, and it takes a refusal for a timeout.
WINDOWS_ERRORS = {
    107: "connection refused",
    138: "connection refused or timed out",
    10051: "network is unreachable",
    10054: "connection reset by peer",
    10065: "no route to host",
}


class StreamInput(Input):
    """An open connection or pipe. Every failure is a `FishstreamError` without the password.

    The video's reader drives the demuxer. The packets of the other tracks wait in a buffer for
    `side_packets`, or go to a listener.

    Args:
        name: The name for messages.
        options: FFmpeg's options for the protocol and the demuxer.
        timeout: The seconds that opening and each read may take.
    """

    def __init__(
        self,
        url: str,
        name: str,
        options: dict[str, str],
        timeout: float | None,
        hwaccel: str | None = None,
    ) -> None:
        self.name = name
        self.hwaccel = hwaccel
        self._timeout = timeout
        with self._translating_errors("open"):
            self.container = open_input(
                url, QUICK_START | options, DECODER_OPTIONS, timeout, hwaccel=hwaccel
            )
        self._arrivals: Iterator[Arrival] = self._demux()
        self._unread: Iterator[Packet] = iter(())
        self._side_buffer: deque[Packet] = deque()
        self._side_listener: Callable[[Packet], None] | None = None
        self._has_side_reader = False
        self._is_video_finished = False

    def read_ahead(self, timeout: float) -> "ReadAhead":
        """Demux on a thread from now on. This is for senders that can be made to wait."""
        self._arrivals = ReadAhead(self._arrivals, timeout)
        return self._arrivals

    def mark_as_live(self) -> None:
        self.is_live = True
        # To work out missing timestamps, FFmpeg would wait for later packets.
        self.container.flags &= ~Flags.gen_pts.value

    def open(self) -> nullcontext[InputContainer]:
        return nullcontext(self.container)

    def packets(
        self,
        container: InputContainer,
        wanted: Collection[int],
        start: Fraction,
        damage: DamageCounter,
    ) -> Iterator[Packet]:
        self._unread = make_continuous(container, self._receive(damage), damage, self.is_live)
        video_indexes = {stream.index for stream in container.streams.video}
        for packet in self._unread:
            if packet.stream_index not in video_indexes:
                self._route_side_packet(packet)
            yield packet

    def _route_side_packet(self, packet: Packet) -> None:
        if self._side_listener:
            self._side_listener(packet)
            return
        self._side_buffer.append(packet)
        if len(self._side_buffer) > MAX_UNREAD_SIDE_PACKETS and not self._has_side_reader:
            self._side_buffer.popleft()

    def side_packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction
    ) -> Iterator[Packet | None]:
        self._has_side_reader = True
        while self._side_buffer or not self._is_video_finished:
            yield self._side_buffer.popleft() if self._side_buffer else None
        yield from self._unread

    def send_side_packets_to(self, listener: Callable[[Packet], None]) -> None:
        """Call `listener` with each packet beside the video, on the thread that reads the video."""
        self._side_listener = listener
        while self._side_buffer:
            listener(self._side_buffer.popleft())

    def finish_video(self) -> None:
        self._is_video_finished = True

    def _receive(self, damage: DamageCounter) -> Iterator[Packet]:
        """Yield the packets, until none comes in time or a live stream gives no picture in time."""
        has_no_timestamps = is_elementary_stream(self.container)
        decoded_frames = 0
        last_picture = time.monotonic()
        try:
            for packet, arrived in self._arrivals:
                if damage.decoded_frames > decoded_frames:
                    decoded_frames = damage.decoded_frames
                    last_picture = arrived
                if self.is_live and self._timeout and arrived - last_picture > self._timeout:
                    cause = f"no picture could be decoded for {self._timeout:g} s (see --timeout)"
                    raise FishstreamError(f"cannot read {self.name}: {cause}")
                if self.is_live and has_no_timestamps:
                    self.arrival_time = round(arrived / DEFAULT_TIME_BASE) * DEFAULT_TIME_BASE
                yield packet
        except TimeoutError as error:
            cause = describe_timeout(*error.args)
            raise FishstreamError(f"cannot read {self.name}: {cause}") from None

    def _demux(self) -> Iterator[Arrival]:
        with self._translating_errors("read"):
            for packet in demux(self.container):
                yield packet, time.monotonic()
                self._waiting_since = time.monotonic()

    def close(self) -> None:
        if isinstance(self._arrivals, ReadAhead):
            self._arrivals.stop()  # its thread may be inside a read, so the container stays open
            return
        self.container.close()
        # These refer back to this object, and the cycle would keep the decoder's threads alive.
        self._arrivals = iter(())
        self._unread = iter(())
        self._side_listener = None

    @contextmanager
    def _translating_errors(self, verb: str) -> Iterator[None]:
        """Replace FFmpeg's errors. They hold the whole URL, so none is kept, even as a cause."""
        self._waiting_since = time.monotonic()
        try:
            yield
        except (av.FFmpegError, OSError) as error:
            cause = describe_stream_error(error, self._waiting_since, self._timeout)
            raise FishstreamError(f"cannot {verb} {self.name}: {cause}") from None


class ReadAhead(Iterator[Arrival]):
    """Reads packets into a queue on a thread. This also gives the read of a pipe a timeout."""

    def __init__(self, arrivals: Iterator[Arrival], timeout: float) -> None:
        self.timeout: float | None = timeout
        # With a least weight for each packet, one capacity limits both their bytes and number.
        min_weight = math.ceil(MAX_READ_AHEAD_BYTES / MAX_READ_AHEAD_PACKETS)
        self._queue: BoundedQueue[Arrival] = BoundedQueue(
            MAX_READ_AHEAD_BYTES, weight=lambda arrival: max(arrival[0].size, min_weight)
        )
        threading.Thread(target=self._fill, args=(arrivals,), daemon=True).start()

    def __next__(self) -> Arrival:
        return self._queue.get(self.timeout)

    def stop(self) -> None:
        self._queue.close()

    def is_sent_in_real_time(self, stream_index: int, rate: Fraction) -> bool:
        """Measure whether the sender, when nothing blocks it, is no faster than a camera."""
        start = time.monotonic() + BACKLOG_SECONDS
        if self._queue.wait_until_full(BACKLOG_SECONDS + RATE_MEASURING_SECONDS):
            return False
        frames = sum(
            packet.stream_index == stream_index and arrived > start
            for packet, arrived in self._queue.snapshot()
        )
        return frames / rate < MAX_LIVE_SPEED * (time.monotonic() - start)

    def _fill(self, arrivals: Iterator[Arrival]) -> None:
        try:
            while self._queue.wait_for_room():
                self._queue.put(next(arrivals))
        except Exception as error:  # StopIteration too, which the consumer gets in its turn
            self._queue.close(error)


def describe_timeout(timeout: float) -> str:
    return f"nothing came for {timeout:g} s (see --timeout)"


def describe_stream_error(error: Exception, waiting_since: float, timeout: float | None) -> str:
    """Return why a stream failed, in words that hold no password.

    `waiting_since` is the `time.monotonic` at which the failed operation began.
    """
    # Each protocol has its own error code for a timeout, and RTSP's is "invalid data".
    if timeout and time.monotonic() - waiting_since >= timeout:
        return describe_timeout(timeout)
    if isinstance(error, av.HTTPUnauthorizedError):
        return "the user name or password is missing or wrong (401 Unauthorized)"
    if isinstance(error, av.PatchWelcomeError):
        return "its format, which may be HEIC, cannot be streamed; save it as a file first"
    if isinstance(error, av.InvalidDataError | EOFError):
        return "there is no video stream there"
    if isinstance(error, OSError) and error.errno == errno.EIO:
        return "the host is unknown, or it closed the connection"
    if sys.platform == "win32" and (cause := WINDOWS_ERRORS.get(getattr(error, "errno", 0))):
        return cause
    return hide_passwords(reason(error))
