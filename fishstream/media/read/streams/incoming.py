"""A stream that FFmpeg reads once, from a URL or a pipe."""

import errno
import math
import sys
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from typing import Literal, NamedTuple

import av
from av.container import Flags

from fishstream.errors import FishstreamError, reason
from fishstream.frames import Frame
from fishstream.media.pixels import chroma_siting, from_av, working_format
from fishstream.media.pyav import Packet, fraction, open_input
from fishstream.media.read.source import CLOCK, DEFAULT_RATE, Frames, SourceInfo
from fishstream.media.read.video import NOT_VIDEO, select_only, size_of, video_tracks
from fishstream.settings import MAX_PIXELS, is_within_limits, too_large
from fishstream.system.passwords import hide_passwords
from fishstream.system.threads import thread_count

# Bare pictures, to which FFmpeg gives 25 fps whatever their true rate. So do all named *_pipe.
UNTIMED_FORMATS = {"mpjpeg", "mjpeg", "h264", "hevc"}
# A smaller picture is decoded in time without frame threads, each of which holds a frame back.
FRAME_THREADS_FROM_PIXELS = 5_000_000
MOST_FRAME_THREADS = 4
HIGHEST_RATE = 240  # above this, a stated rate is really the clock of the timestamps
QUICK_START = {"analyzeduration": "500000", "fpsprobesize": "3"}
DECODING = {"max_pixels": str(MAX_PIXELS)}
# On Windows, FFmpeg has only numbers for these, and it takes a refusal for silence.
WINDOWS_CAUSES = {
    107: "connection refused",
    138: "connection refused or timed out",
    10051: "network is unreachable",
    10054: "connection reset by peer",
    10065: "no route to host",
}


class Arrival(NamedTuple):
    packet: Packet
    time: float  # of `time.monotonic`


class Incoming:
    """`name` is for messages. Every failure is a `FishstreamError` without the URL's password."""

    def __init__(self, url: str, name: str, options: dict[str, str], timeout: float | None) -> None:
        self.name = name
        self._timeout = timeout
        with self._reporting("open"):
            self.container = open_input(url, QUICK_START | options, DECODING, timeout)
        try:
            self._stream = self._video_stream()
        except FishstreamError:
            self.close()
            raise
        # Working out missing timestamps would mean waiting for later packets.
        self.container.flags &= ~Flags.gen_pts.value
        demuxer = self.container.format.name
        self.is_timed = demuxer not in UNTIMED_FORMATS and not demuxer.endswith("_pipe")
        rates = (fraction(self._stream.guessed_rate), fraction(self._stream.average_rate))
        self.rate = next((each for each in rates if each and each <= HIGHEST_RATE), DEFAULT_RATE)
        self._aspect = float(self._stream.sample_aspect_ratio or 1)
        self._siting: str | None = None

    def _video_stream(self) -> av.VideoStream:
        if self.container.format.name in NOT_VIDEO:
            raise FishstreamError(f"{self.name} is text or a playlist, not a video stream")
        tracks = [track for track in video_tracks(self.container) if track.codec_context]
        if not tracks:
            raise FishstreamError(f"{self.name} holds no video that can be decoded")
        stream = tracks[0]
        if not is_within_limits(size_of(stream)):
            raise FishstreamError(f"{self.name} is {too_large(size_of(stream))}")
        select_only(self.container, [stream.index])
        stream.codec_context.options = dict(DECODING)
        is_large = math.prod(size_of(stream)) >= FRAME_THREADS_FROM_PIXELS
        stream.codec_context.thread_type = "AUTO" if is_large else "SLICE"
        stream.codec_context.thread_count = min(thread_count(), MOST_FRAME_THREADS)
        return stream

    def describe(self, first: Frame, kind: Literal["video", "live"]) -> SourceInfo:
        return SourceInfo(
            self.name, kind, first.size, first.format, rate=self.rate, pixel_aspect=self._aspect
        )

    def arrivals(self) -> Generator[Arrival]:
        with self._reporting("read"):
            for packet in self.container.demux(self._stream):
                if packet.size:
                    yield Arrival(packet, time.monotonic())
                    self._waiting_since = time.monotonic()

    def decode(self, arrivals: Iterable[Arrival], by_arrival: bool) -> Frames:
        """Frames timed by their own timestamps, or by when they came."""
        at = -1 / self.rate
        for decoded, arrived in self._pictures(arrivals):
            if by_arrival:
                at = round(arrived / CLOCK) * CLOCK
            elif decoded.pts is None or not decoded.time_base:
                at += 1 / self.rate
            else:
                at = decoded.pts * fraction(decoded.time_base)
            self._siting = self._siting or chroma_siting(decoded)
            frame = from_av(decoded, working_format(decoded, self._siting))
            yield replace(frame, time=Fraction(at))

    def _pictures(self, arrivals: Iterable[Arrival]) -> Iterator[tuple[av.VideoFrame, float]]:
        decoder = self._stream.codec_context
        for packet, arrived in arrivals:
            try:
                pictures = decoder.decode(packet)
            except av.FFmpegError:
                continue  # a stream is joined midway, and UDP loses packets
            yield from ((picture, arrived) for picture in pictures)
        with self._reporting("decode"):
            for picture in decoder.decode(None):
                picture.time_base = self._stream.time_base
                yield picture, time.monotonic()

    def close(self) -> None:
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
