"""Streams frames to another program: through a pipe, a network server or a virtual webcam."""

import errno
import logging
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import av
from av.video.reformatter import ColorRange, Colorspace

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.geometry.space import Size
from fishstream.media.pixels import reformat, to_av, tone_map
from fishstream.media.read.live import retry_delays
from fishstream.media.read.stream import describe_stream_error
from fishstream.media.read.webcam import devices, v4l2
from fishstream.media.urls import ffmpeg_url, scheme_of, tls_options
from fishstream.media.write.encoders import EncoderConfig
from fishstream.media.write.muxing import EncodingSink
from fishstream.media.write.sink import FramePacer, Job, OutputClosedError, VideoSink
from fishstream.system.messages import without_password
from fishstream.system.outputs import cannot_write

log = logging.getLogger(__name__)

STANDARD_OUTPUT = 1
MUXER_BY_SCHEME = {"rtsp": "rtsp", "rtsps": "rtsp", "rtmp": "flv", "rtmps": "flv", "udp": "mpegts"}
STREAM_CODECS = ("h264", "hevc")  # MPEG-TS, RTSP and RTMP can all hold these
LOW_LATENCY_MUXING = {
    "flush_packets": "1",
    "omit_video_pes_length": "0",  # so that a reader of MPEG-TS knows where a frame ends
    "cluster_time_limit": "0",
    "flvflags": "no_duration_filesize",
}
# The muxer holds a video packet back this long while it waits for audio.
LIVE_INTERLEAVE_MICROSECONDS = 1000
FILE_INTERLEAVE_MICROSECONDS = 100_000
UDP_PAYLOAD_BYTES = 7 * 188  # whole MPEG-TS packets that fit one Ethernet frame
# A connection counts as accepted, and then as stable, once it has lasted this long.
ACCEPTED_SECONDS = 1  # a server may take a connection and drop it at once
STABLE_SECONDS = 10  # an RTMP server refuses a login by disconnecting some seconds later
LOOPBACK_ADVICE = "sudo modprobe v4l2loopback video_nr=10 exclusive_caps=1 makes /dev/video10"


class PipeSink(EncodingSink):
    """Writes MPEG-TS to standard output, or Matroska or NUT for a codec that it cannot hold."""

    def __init__(self, job: Job) -> None:
        encoder = EncoderConfig.choose(job.encoding, "mpegts")
        codec = av.Codec(encoder.name, "w").canonical_name
        muxer = "mpegts"
        if codec not in STREAM_CODECS:
            muxer = "nut" if codec == "rawvideo" else "matroska"
        self.is_live = job.source.is_real_time
        if self.is_live:
            encoder = EncoderConfig.low_latency(job, muxer)
        # Python writes to the pipe, since Ctrl-C cannot interrupt FFmpeg while a pipe is full.
        self._unsent = bytearray()
        buffer = SimpleNamespace(write=self._unsent.extend)
        container = av.open(buffer, "w", format=muxer, container_options=_muxer_options(job))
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
            while self._unsent:
                sent = os.write(STANDARD_OUTPUT, self._unsent)
                del self._unsent[:sent]
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:  # its code for EPIPE
                raise OutputClosedError from None
            raise self._handle_error(error) from None

    def _handle_error(self, error: Exception) -> Exception:
        if isinstance(error, BrokenPipeError | ConnectionResetError):
            return OutputClosedError()
        return super()._handle_error(error)


def _muxer_options(job: Job) -> dict[str, str]:
    is_live = job.source.is_real_time
    delay = LIVE_INTERLEAVE_MICROSECONDS if is_live else FILE_INTERLEAVE_MICROSECONDS
    return LOW_LATENCY_MUXING | {"max_interleave_delta": str(delay)}


class PublishError(FishstreamError):
    """A connection to the server has failed. A new one may succeed."""

    is_login_refused = False


class PublishingSink(VideoSink):
    """Publishes to an RTSP or RTMP server or a UDP port, and reconnects when that fails.

    Frames that arrive while there is no connection are dropped.
    """

    is_real_time = True

    def __init__(self, url: str, job: Job) -> None:
        self._url = url
        self._job = job
        self._muxer = MUXER_BY_SCHEME[scheme_of(url) or ""]
        self._encoder = EncoderConfig.low_latency(job, self._muxer)
        if av.Codec(self._encoder.name, "w").canonical_name not in STREAM_CODECS:
            raise UsageError(f"--codec {job.encoding.codec} cannot be published; use h264 or hevc")
        microseconds = str(round(job.input_options.timeout * 10**6))
        self._options = {
            "rtsp": {"rtsp_transport": "tcp", "timeout": microseconds},
            # For RTMP, the option "timeout" would make FFmpeg listen for a connection.
            "flv": {"rw_timeout": microseconds, "tcp_nodelay": "1"},
            "mpegts": {"pkt_size": str(UDP_PAYLOAD_BYTES)},
        }[self._muxer]
        self._options |= _muxer_options(job) | tls_options(url, job.input_options)
        self.is_live = job.source.is_real_time
        self._pacer = FramePacer()
        self._connection: _PublishingConnection | None = None
        self._outage: PublishError | None = None  # the last error, until a connection is stable
        self._was_accepted = False
        self._retry_delays = retry_delays()
        self._retry_time = 0.0

    def write(self, frame: Frame) -> None:
        if not self.is_live:
            self._pacer.wait(frame.time)
        if time.monotonic() < self._retry_time:
            return
        connection = self._connection = self._connection or self._connect()
        try:
            connection.write(frame)
        except PublishError as error:
            self._schedule_retry(error)
            return
        age = frame.time - (connection.origin or 0)
        self._was_accepted |= age >= ACCEPTED_SECONDS
        if self._outage and age >= STABLE_SECONDS:
            log.info("publishing to %s again", without_password(self._url))
            self._outage = None
            self._retry_delays = retry_delays()

    def _connect(self) -> "_PublishingConnection":
        options = dict(self._options)
        container = av.open(ffmpeg_url(self._url), "w", self._muxer, container_options=options)
        name = without_password(self._url)
        connection = _PublishingConnection(name, container, self._encoder, self._job)
        connection.is_continuation = self._outage is not None
        return connection

    def _schedule_retry(self, error: PublishError) -> None:
        """Set the time of the next attempt, or raise the error if waiting is of no use."""
        self._connection = None
        # A server may start later than a camera, but a file would have ended by then.
        if not self._was_accepted and (error.is_login_refused or not self.is_live):
            raise error
        if self._outage is None:
            log.warning("%s; trying again for as long as the run lasts", error)
        self._outage = error
        self._retry_time = time.monotonic() + next(self._retry_delays)

    def finish(self) -> None:
        try:
            if self._connection:
                self._connection.finish()
            elif self._outage:
                raise self._outage
        except PublishError as error:
            if not self._was_accepted:
                raise
            log.warning("the run ended with no connection: %s", error)

    def discard(self) -> None:
        if self._connection:
            self._connection.discard()


class _PublishingConnection(EncodingSink):
    """Encodes into one connection to a server, and raises PublishError when that fails."""

    _write_started = 0.0

    def write(self, frame: Frame) -> None:
        self._write_started = time.monotonic()
        super().write(frame)

    def _handle_error(self, error: Exception) -> Exception:
        cause = describe_stream_error(error, self._write_started, self._job.input_options.timeout)
        self.discard()
        failure = PublishError(f"cannot publish to {self._name}: {cause}")
        refusals = av.HTTPUnauthorizedError, av.HTTPForbiddenError
        failure.is_login_refused = isinstance(error, refusals)
        return failure


def check_virtual_webcam(path: Path) -> None:
    """Refuse a path that is not a v4l2loopback device which is free to be written to."""
    if sys.platform != "linux":
        raise FishstreamError(f"cannot write {path}: a virtual webcam needs Linux")
    try:
        device = v4l2.describe(path)
    except FileNotFoundError:
        raise FishstreamError(f"there is no virtual webcam {path}; {LOOPBACK_ADVICE}") from None
    except OSError as error:
        raise devices.cannot_open(path, error) from None
    if not device.capabilities & v4l2.OUTPUT:
        cause = "it is a real camera, or another program is writing to it"
        raise FishstreamError(f"cannot write {path}: {cause}; {LOOPBACK_ADVICE}")


class VirtualWebcamSink(VideoSink):
    """Writes raw YUV 4:2:0 frames to a v4l2loopback device, which programs see as a webcam."""

    is_real_time = True

    def __init__(self, path: Path, job: Job) -> None:
        size = job.settings.output_size(job.source.size)
        if size[0] % 2 or size[1] % 2:
            raise UsageError(f"a virtual webcam needs an even --size, not {size[0]}x{size[1]}")
        self.is_live = job.source.is_real_time
        self._path = path
        self._pacer = FramePacer()
        try:
            self._device = path.open("r+b", buffering=0)
        except OSError as error:
            raise devices.cannot_open(path, error) from None
        try:
            self._set_format(size)
        except FishstreamError:
            self.discard()
            raise

    def _set_format(self, size: Size) -> None:
        try:
            (width, height), fourcc = v4l2.set_output_format(self._device.fileno(), size)
        except OSError as error:
            raise self._translate_error(error) from None
        if ((width, height), fourcc) != (size, "YU12"):
            advice = "close the programs that show it, or give that --size"
            raise FishstreamError(f"{self._path} is held at {width}x{height} {fourcc}; {advice}")

    def write(self, frame: Frame) -> None:
        # Programs assume that a webcam is BT.601 of limited range, whatever it declares.
        picture = reformat(
            to_av(tone_map(frame) if frame.format.is_hdr else frame),
            "yuv420p",
            dst_colorspace=Colorspace.ITU601,
            dst_color_range=ColorRange.MPEG,
        )
        if not self.is_live:
            self._pacer.wait(frame.time)
        try:
            self._device.write(picture.to_ndarray().tobytes())
        except OSError as error:
            raise self._translate_error(error) from None

    def _translate_error(self, error: OSError) -> FishstreamError:
        is_busy = error.errno == errno.EBUSY
        return devices.busy(self._path) if is_busy else cannot_write(self._path, error)

    def finish(self) -> None:
        self._device.close()

    def discard(self) -> None:
        self.finish()
