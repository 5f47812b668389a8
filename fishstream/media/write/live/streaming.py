"""Video for other programs: down a pipe, or published to a server."""

import errno
import os
import sys
import time
from contextlib import suppress
from fractions import Fraction
from types import SimpleNamespace

import av

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.read.streams.stream import explain
from fishstream.media.tls import tls_options
from fishstream.media.urls import ffmpeg_url, scheme_of
from fishstream.media.write.encoders import Encoder
from fishstream.media.write.encoding_sink import EncodingSink
from fishstream.media.write.live.low_latency import prompt_encoder
from fishstream.media.write.sink import Job, OutputClosedError
from fishstream.system.passwords import without_password

STANDARD_OUTPUT = 1
MUXER_BY_SCHEME = {"rtsp": "rtsp", "rtsps": "rtsp", "rtmp": "flv", "rtmps": "flv", "udp": "mpegts"}
STREAM_CODECS = ("h264", "hevc")  # what MPEG-TS, RTSP and RTMP can all carry
PROMPT_MUXING = {
    "flush_packets": "1",
    "max_interleave_delta": "100000",  # microseconds that a picture waits for its sound
    "omit_video_pes_length": "0",  # so that a reader of MPEG-TS knows where a frame ends
    "cluster_time_limit": "0",
    "flvflags": "no_duration_filesize",
}
UDP_PAYLOAD_BYTES = 7 * 188  # whole MPEG-TS packets that fit one Ethernet frame
CATCH_UP_SECONDS = 0.5  # a file that falls further behind carries on from where it is


class Pace:
    """Holds the frames of a file back to their own rate."""

    def __init__(self) -> None:
        self._origin: float | None = None

    def wait(self, at: Fraction) -> None:
        on_time = time.monotonic() - at
        self._origin = max(self._origin or on_time, on_time - CATCH_UP_SECONDS)
        time.sleep(max(self._origin - on_time, 0))


class PipeSink(EncodingSink):
    """Standard output: MPEG-TS, or for a codec that it cannot hold, Matroska or NUT."""

    def __init__(self, job: Job) -> None:
        encoder = Encoder.choose(job.encoding, "mpegts")
        codec = av.Codec(encoder.name, "w").canonical_name
        muxer = "mpegts" if codec in STREAM_CODECS else "nut" if codec == "rawvideo" else "matroska"
        self.is_live = job.source.kind == "live"
        if self.is_live:
            encoder = prompt_encoder(job, muxer)
        # The pipe is written from Python: inside FFmpeg, a full one would be deaf to Ctrl-C.
        self._muxed = bytearray()
        collector = SimpleNamespace(write=self._muxed.extend)
        container = av.open(collector, "w", format=muxer, container_options=PROMPT_MUXING)
        super().__init__("standard output", container, encoder, job)

    def write(self, frame: Frame) -> None:
        super().write(frame)
        self._send()

    def finish(self) -> None:
        super().finish()
        with suppress(OutputClosedError):
            self._send()

    def _send(self) -> None:
        try:
            while self._muxed:
                del self._muxed[: os.write(STANDARD_OUTPUT, self._muxed)]
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:  # its word for EPIPE
                raise OutputClosedError from None
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> Exception:
        if isinstance(error, BrokenPipeError | ConnectionResetError):
            return OutputClosedError()
        return super()._failure(error)


class Publisher(EncodingSink):
    """An RTSP or RTMP server, or a UDP port."""

    is_real_time = True

    def __init__(self, url: str, job: Job) -> None:
        muxer = MUXER_BY_SCHEME[scheme_of(url) or ""]
        encoder = prompt_encoder(job, muxer)
        if av.Codec(encoder.name, "w").canonical_name not in STREAM_CODECS:
            raise UsageError(f"--codec {job.encoding.codec} cannot be published; use h264 or hevc")
        microseconds = str(round(job.access.timeout * 10**6))
        options = {
            "rtsp": {"rtsp_transport": "tcp", "timeout": microseconds},
            "flv": {"rw_timeout": microseconds, "tcp_nodelay": "1"},  # its "timeout" would listen
            "mpegts": {"pkt_size": str(UDP_PAYLOAD_BYTES)},
        }[muxer]
        options |= PROMPT_MUXING | tls_options(url, job.access)
        container = av.open(ffmpeg_url(url), "w", format=muxer, container_options=options)
        super().__init__(without_password(url), container, encoder, job)
        self.is_live = job.source.kind == "live"
        self._pace = Pace()
        self._waiting_since = time.monotonic()

    def write(self, frame: Frame) -> None:
        if not self.is_live:
            self._pace.wait(frame.time)
        self._waiting_since = time.monotonic()
        super().write(frame)

    def _failure(self, error: Exception) -> Exception:
        cause = explain(error, self._waiting_since, self._job.access.timeout)
        self.discard()
        return FishstreamError(f"cannot publish to {self._name}: {cause}")
