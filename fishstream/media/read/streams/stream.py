"""A stream that FFmpeg reads once, from a URL or a pipe."""

import errno
import sys
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from fractions import Fraction

import av
from av.container import Flags, InputContainer

from fishstream.errors import FishstreamError, reason
from fishstream.media.hardware import acceleration
from fishstream.media.pyav import Packet, open_input
from fishstream.media.read.cameras.recording import open_stream
from fishstream.media.read.container import is_bare
from fishstream.media.read.decoding import DECODING, Losses
from fishstream.media.read.inputs import Input, demux
from fishstream.media.read.source import CLOCK, Source
from fishstream.media.read.streams.read_ahead import Arrival, ReadAhead
from fishstream.media.read.timeline import on_timeline
from fishstream.system.messages import hide_passwords

MOST_UNCLAIMED = 10_000  # packets of sound and data, kept until an output asks for them
STILL_FORMATS = {
    **dict.fromkeys(("heic", "heix", "heim", "heis", "mif1", "mif2", "mif3"), "a HEIF"),
    "avif": "an AVIF",
    "tiff_pipe": "a TIFF or RAW",
    "hdr_pipe": "a Radiance",
    "exr_pipe": "an OpenEXR",
}
QUICK_START = {"analyzeduration": "500000", "fpsprobesize": "3"}
# On Windows, FFmpeg has only numbers for these, and it takes a refusal for silence.
WINDOWS_CAUSES = {
    107: "connection refused",
    138: "connection refused or timed out",
    10051: "network is unreachable",
    10054: "connection reset by peer",
    10065: "no route to host",
}


class Stream(Input):
    """Every failure is a `FishstreamError` without the URL's password."""

    def __init__(self, url: str, name: str, options: dict[str, str], timeout: float | None) -> None:
        self.name = name
        self._timeout = timeout
        with self._reporting("open"):
            self.container = open_input(
                url, QUICK_START | options, DECODING, timeout, hwaccel=acceleration()
            )
        self._arrivals: Iterator[Arrival] = self._demux()
        self._unread: Iterator[Packet] = iter(())
        self._passed: deque[Packet] = deque()  # beside the video, which has been read beyond them
        self._is_claimed = self._reads_on = False
        self._listener: Callable[[Packet], None] | None = None

    def read_ahead(self, timeout: float) -> ReadAhead:
        self._arrivals = ReadAhead(self._arrivals, timeout)
        return self._arrivals

    def play(self, is_live: bool) -> Source:
        self.is_live = is_live
        if is_live:  # working out missing timestamps would mean waiting for later packets
            self.container.flags &= ~Flags.gen_pts.value
        try:
            self._refuse_stills()
            source = open_stream(self)
        except FishstreamError:
            self.close()
            raise
        return source

    def _refuse_stills(self) -> None:
        """FFmpeg would give one tile of these, or a thumbnail, or clip their light."""
        brand = self.container.metadata.get("major_brand", "")
        if kind := STILL_FORMATS.get(brand) or STILL_FORMATS.get(self.container.format.name):
            raise FishstreamError(f"{self.name} is {kind} picture; save it as a file first")

    def open(self) -> nullcontext[InputContainer]:
        return nullcontext(self.container)

    def packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction, losses: Losses
    ) -> Iterator[Packet]:
        self._unread = on_timeline(container, self._in_time(losses), losses, self.is_live)
        videos = {stream.index for stream in container.streams.video}
        for packet in self._unread:
            if packet.stream_index not in videos and self._listener:
                self._listener(packet)
            elif packet.stream_index not in videos:
                self._passed.append(packet)
                if len(self._passed) > MOST_UNCLAIMED and not self._is_claimed:
                    self._passed.popleft()
            yield packet

    def side_packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction
    ) -> Iterator[Packet | None]:
        self._is_claimed = True
        while self._passed or not self._reads_on:
            yield self._passed.popleft() if self._passed else None
        yield from self._unread

    def pass_side_packets_to(self, listener: Callable[[Packet], None]) -> None:
        """In place of `side_packets`: each as it comes, on the thread that reads the video."""
        self._listener = listener
        while self._passed:
            listener(self._passed.popleft())

    def read_on(self) -> None:
        self._reads_on = True

    def _in_time(self, losses: Losses) -> Iterator[Packet]:
        is_untimed = is_bare(self.container)
        decoded, last_picture = 0, time.monotonic()
        try:
            for packet, arrived in self._arrivals:
                if losses.decoded > decoded:
                    decoded, last_picture = losses.decoded, arrived
                if self.is_live and self._timeout and arrived - last_picture > self._timeout:
                    cause = f"no picture could be decoded for {self._timeout:g} s (see --timeout)"
                    raise FishstreamError(f"cannot read {self.name}: {cause}")
                if self.is_live and is_untimed:
                    self.arrival = round(arrived / CLOCK) * CLOCK
                yield packet
        except TimeoutError as error:
            raise FishstreamError(f"cannot read {self.name}: {silence(*error.args)}") from None

    def _demux(self) -> Iterator[Arrival]:
        with self._reporting("read"):
            for packet in demux(self.container):
                yield packet, time.monotonic()
                self._waiting_since = time.monotonic()

    def close(self) -> None:
        if isinstance(self._arrivals, ReadAhead):
            self._arrivals.stop(StopIteration())  # it may be in a read, so the container stays
        else:
            self.container.close()
            # These refer back to the stream, which would keep its decoder's threads alive.
            self._arrivals, self._unread, self._listener = iter(()), iter(()), None

    @contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        """FFmpeg's errors hold the whole URL, so none is kept, even as a cause."""
        self._waiting_since = time.monotonic()
        try:
            yield
        except (av.FFmpegError, OSError) as error:
            cause = explain(error, self._waiting_since, self._timeout)
            raise FishstreamError(f"cannot {verb} {self.name}: {cause}") from None


def silence(timeout: float) -> str:
    return f"nothing came for {timeout:g} s (see --timeout)"


def explain(error: Exception, waiting_since: float, timeout: float | None) -> str:
    """Why a stream failed, in words that hold no password."""
    # Each protocol has its own code for a timeout, and RTSP's is "invalid data".
    if timeout and time.monotonic() - waiting_since >= timeout:
        return silence(timeout)
    if isinstance(error, av.HTTPUnauthorizedError):
        return "the user name or password is missing or wrong (401 Unauthorized)"
    if isinstance(error, av.PatchWelcomeError):
        return "its format cannot be streamed, as a HEIC picture cannot; save it as a file first"
    if isinstance(error, av.InvalidDataError | EOFError):
        return "there is no video stream there"
    if isinstance(error, OSError) and error.errno == errno.EIO:
        return "the host is unknown, or it broke off"
    if sys.platform == "win32" and (cause := WINDOWS_CAUSES.get(getattr(error, "errno", 0))):
        return cause
    return hide_passwords(reason(error))
