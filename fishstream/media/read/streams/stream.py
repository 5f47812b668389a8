"""A stream that FFmpeg reads once, from a URL or a pipe."""

import errno
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import av
from av.container import Flags, InputContainer

from fishstream.errors import FishstreamError, reason
from fishstream.media.pyav import Packet, open_input
from fishstream.media.read.cameras.recording import open_stream
from fishstream.media.read.decoding import DECODING, Losses
from fishstream.media.read.inputs import Input, demux
from fishstream.media.read.source import CLOCK, Source
from fishstream.media.read.streams.read_ahead import Arrival, ReadAhead
from fishstream.system.passwords import hide_passwords

log = logging.getLogger(__name__)

# Bare pictures, to which FFmpeg gives 25 fps whatever their true rate. So do all named *_pipe.
UNTIMED_FORMATS = {"mpjpeg", "mjpeg", "h264", "hevc"}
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
            self.container = open_input(url, QUICK_START | options, DECODING, timeout)
        self._arrivals: Iterator[Arrival] = self._demux()

    def read_ahead(self, timeout: float) -> ReadAhead:
        self._arrivals = ReadAhead(self._arrivals, timeout)
        return self._arrivals

    def play(self, is_live: bool) -> Source:
        self.is_live = is_live
        if is_live:  # working out missing timestamps would mean waiting for later packets
            self.container.flags &= ~Flags.gen_pts.value
        try:
            source = open_stream(self)
        except FishstreamError:
            self.close()
            raise
        if self.container.streams.audio and isinstance(self._arrivals, ReadAhead):
            log.warning("the sound of %s is left out", self.name)
        return source

    def open(self) -> nullcontext[InputContainer]:
        return nullcontext(self.container)

    def packets(self, container: InputContainer, losses: Losses) -> Iterator[Packet]:
        demuxer = container.format.name
        is_untimed = demuxer in UNTIMED_FORMATS or demuxer.endswith("_pipe")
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
    if isinstance(error, av.InvalidDataError | EOFError):
        return "there is no video stream there"
    if isinstance(error, OSError) and error.errno == errno.EIO:
        return "the host is unknown, or it broke off"
    if sys.platform == "win32" and (cause := WINDOWS_CAUSES.get(getattr(error, "errno", 0))):
        return cause
    return hide_passwords(reason(error))
