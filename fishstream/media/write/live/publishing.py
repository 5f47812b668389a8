"""Publishing to an RTSP or RTMP server, or to a UDP port, for as long as the run lasts."""

import logging
import time

import av

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.read.streams.live import retry_delays
from fishstream.media.read.streams.stream import explain
from fishstream.media.urls import ffmpeg_url, scheme_of, tls_options
from fishstream.media.write.encoding_sink import EncodingSink
from fishstream.media.write.live.low_latency import STREAM_CODECS, prompt_encoder, prompt_muxing
from fishstream.media.write.live.pace import Pace
from fishstream.media.write.sink import Job, VideoSink
from fishstream.system.messages import without_password

log = logging.getLogger(__name__)

MUXER_BY_SCHEME = {"rtsp": "rtsp", "rtsps": "rtsp", "rtmp": "flv", "rtmps": "flv", "udp": "mpegts"}
UDP_PAYLOAD_BYTES = 7 * 188  # whole MPEG-TS packets that fit one Ethernet frame
ACCEPTED_SECONDS = 1  # a server may take a connection, and drop it at once
SETTLED_SECONDS = 10  # an RTMP server refuses a login by hanging up, some seconds later


class PublishError(FishstreamError):
    """The connection has failed, and another may not."""

    is_refusal = False  # of the login


class Publisher(VideoSink):
    """One connection after another. Frames that come between two are not sent."""

    is_real_time = True

    def __init__(self, url: str, job: Job) -> None:
        self._url, self._job = url, job
        self._muxer = MUXER_BY_SCHEME[scheme_of(url) or ""]
        self._encoder = prompt_encoder(job, self._muxer)
        if av.Codec(self._encoder.name, "w").canonical_name not in STREAM_CODECS:
            raise UsageError(f"--codec {job.encoding.codec} cannot be published; use h264 or hevc")
        microseconds = str(round(job.access.timeout * 10**6))
        self._options = {
            "rtsp": {"rtsp_transport": "tcp", "timeout": microseconds},
            "flv": {"rw_timeout": microseconds, "tcp_nodelay": "1"},  # its "timeout" would listen
            "mpegts": {"pkt_size": str(UDP_PAYLOAD_BYTES)},
        }[self._muxer]
        self._options |= prompt_muxing(job) | tls_options(url, job.access)
        self.is_live = job.source.is_real_time
        self._pace = Pace()
        self._connection: Connection | None = None
        self._error: PublishError | None = None  # of the outage that goes on
        self._has_published = False
        self._delays = retry_delays()
        self._next_try = 0.0

    def write(self, frame: Frame) -> None:
        if not self.is_live:
            self._pace.wait(frame.time)
        if time.monotonic() < self._next_try:
            return
        connection = self._connection = self._connection or self._connect()
        try:
            connection.write(frame)
        except PublishError as error:
            self._lose(error)
            return
        age = frame.time - (connection.origin or 0)
        self._has_published |= age >= ACCEPTED_SECONDS
        if self._error and age >= SETTLED_SECONDS:
            log.info("publishing to %s again", without_password(self._url))
            self._error, self._delays = None, retry_delays()

    def _connect(self) -> "Connection":
        options = dict(self._options)
        container = av.open(ffmpeg_url(self._url), "w", self._muxer, container_options=options)
        connection = Connection(without_password(self._url), container, self._encoder, self._job)
        connection.is_sequel = self._error is not None
        return connection

    def _lose(self, error: PublishError) -> None:
        """A camera's server may start after it, but a file would be over by then."""
        self._connection = None
        if not self._has_published and (error.is_refusal or not self.is_live):
            raise error
        if self._error is None:
            log.warning("%s; trying again for as long as the run lasts", error)
        self._error = error
        self._next_try = time.monotonic() + next(self._delays)

    def finish(self) -> None:
        try:
            if self._connection:
                self._connection.finish()
            elif self._error:
                raise self._error
        except PublishError as error:
            if not self._has_published:
                raise
            log.warning("the run ended with no connection: %s", error)

    def discard(self) -> None:
        if self._connection:
            self._connection.discard()


class Connection(EncodingSink):
    _waiting_since = 0.0

    def write(self, frame: Frame) -> None:
        self._waiting_since = time.monotonic()
        super().write(frame)

    def _failure(self, error: Exception) -> Exception:
        cause = explain(error, self._waiting_since, self._job.access.timeout)
        self.discard()
        failure = PublishError(f"cannot publish to {self._name}: {cause}")
        failure.is_refusal = isinstance(error, av.HTTPUnauthorizedError | av.HTTPForbiddenError)
        return failure
