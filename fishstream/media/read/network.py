"""Opens URLs and standard input, and decides whether each is live or is a file that is sent."""

import logging
import os
import stat
import sys
from dataclasses import replace
from fractions import Fraction

import av

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.read.camera_profiles import profile_of_stream
from fishstream.media.read.container import rate_of, video_track
from fishstream.media.read.live import LiveSound, LiveSource
from fishstream.media.read.source import Frames, Source
from fishstream.media.read.stream import ReadAhead, StreamInput, describe_timeout
from fishstream.media.read.video import MAX_LIVE_RATE, VideoStreamSource
from fishstream.media.urls import check_scheme, ffmpeg_url, scheme_of, tls_options
from fishstream.system.interrupts import call_interruptibly
from fishstream.system.messages import without_password
from fishstream.system.outputs import STANDARD_INPUT

log = logging.getLogger(__name__)

SCHEMES = ("rtsp", "rtsps", "http", "https", "rtmp", "rtmps", "udp")
# Those, and the protocols under them. Nothing that a server sends can lead to a local file.
PROTOCOLS = ",".join((*SCHEMES, "rtp", "tcp", "tls", "httpproxy"))
UDP_BUFFER_BYTES = 2**23  # a large keyframe comes all at once
REORDER_MICROSECONDS = 100_000  # how long a missing UDP packet is waited for

PIPE_NAME = "standard input"
# Every track must appear within this time, which delays a live pipe. MPEG-PS sound may lag 0.7 s.
PIPE_PROBING_SECONDS = 1
REDIRECTED_FILE_PROBING_SECONDS = 5

# By MP4 brand or demuxer. FFmpeg would give one tile of these, or a thumbnail, or clip their HDR.
UNSTREAMABLE_STILLS = {
    **dict.fromkeys(("heic", "heix", "heim", "heis", "mif1", "mif2", "mif3"), "a HEIF"),
    "avif": "an AVIF",
    "tiff_pipe": "a TIFF or RAW",
    "hdr_pipe": "a Radiance",
    "exr_pipe": "an OpenEXR",
}


def open_url(url: str, options: InputOptions) -> Source:
    """Open a network camera, which reconnects by itself, or a file on a web server."""
    check_scheme(url, SCHEMES, "read")
    return call_interruptibly(lambda: _open_url(url, options))


def _open_url(url: str, options: InputOptions) -> Source:
    protocol_options = _protocol_options(url, options)
    name = without_password(url)

    def connect() -> StreamInput:
        return StreamInput(
            ffmpeg_url(url), name, protocol_options, options.timeout, options.hwaccel
        )

    def reconnect() -> Frames:
        new_stream = connect()
        new_source = _open_video(new_stream, is_live=True)
        if sound:
            sound.listen_to(new_stream)
        elif new_stream.container.streams.audio:
            log.warning("%s began without sound, so its sound is left out", name)
        yield from _frames_then_close(new_source)

    stream = connect()
    if scheme_of(url) in ("http", "https") and _is_finite(stream):
        stream.read_ahead(options.timeout)
        return _open_video(stream, is_live=False)
    source = _open_video(stream, is_live=True)
    sound = LiveSound.of(stream)
    info = replace(source.info, sound=sound)
    return LiveSource(info, source.samples(1)[0], _frames_then_close(source), reconnect).start()


def _protocol_options(url: str, options: InputOptions) -> dict[str, str]:
    ffmpeg_options = {"protocol_whitelist": PROTOCOLS} | tls_options(url, options)
    if scheme_of(url) in ("rtsp", "rtsps"):
        ffmpeg_options |= {
            "rtsp_transport": options.transport,
            "allowed_media_types": "video+audio",
            "buffer_size": str(UDP_BUFFER_BYTES),
            "max_delay": str(REORDER_MICROSECONDS),
        }
    elif scheme_of(url) == "udp":
        ffmpeg_options |= {"buffer_size": str(UDP_BUFFER_BYTES), "overrun_nonfatal": "1"}
    return ffmpeg_options


def _is_finite(stream: StreamInput) -> bool:
    container = stream.container
    return container.format.name != "mpjpeg" and bool(container.duration or container.size)


def _frames_then_close(source: Source) -> Frames:
    with source:
        yield from source.frames()


def _open_video(stream: StreamInput, is_live: bool) -> Source:
    """Start to decode a stream's largest video track. On failure the stream is closed."""
    if is_live:
        stream.mark_as_live()
    try:
        brand = stream.container.metadata.get("major_brand", "")
        demuxer = stream.container.format.name
        if still := UNSTREAMABLE_STILLS.get(brand) or UNSTREAMABLE_STILLS.get(demuxer):
            raise FishstreamError(f"{stream.name} is {still} picture; save it as a file first")
        source = VideoStreamSource(stream)
        source.tags.warn_of_unread_tracks(stream.name, read_count=1)
        source.info = replace(source.info, declared=profile_of_stream(source.info, source.tags))
    except FishstreamError:
        stream.close()
        raise
    return source


def open_standard_input(options: InputOptions) -> Source:
    """Open standard input, which counts as live if it is written in real time."""
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("- reads a video stream from standard input, but nothing is piped in")
    is_redirected = stat.S_ISREG(os.fstat(STANDARD_INPUT).st_mode)
    probing_seconds = REDIRECTED_FILE_PROBING_SECONDS if is_redirected else PIPE_PROBING_SECONDS
    ffmpeg_options = {
        "protocol_whitelist": "fd",  # unlike "pipe", it can seek in a redirected file
        "analyzeduration": str(av.time_base * probing_seconds),
    }

    def connect() -> StreamInput:
        return StreamInput("fd:", PIPE_NAME, ffmpeg_options, None, options.hwaccel)

    try:
        stream = call_interruptibly(connect, options.timeout)
    except TimeoutError:
        cause = describe_timeout(options.timeout)
        raise FishstreamError(f"cannot read {PIPE_NAME}: {cause}") from None
    video = video_track(stream.container, PIPE_NAME)
    read_ahead = stream.read_ahead(options.timeout)
    is_live = read_ahead.is_sent_in_real_time(video.index, rate_of(video, MAX_LIVE_RATE))
    source = _open_video(stream, is_live)
    if not is_live:
        return source
    # The offset is 0 because frames keep their own times for as long as every one is read.
    return LivePipeSource(source, read_ahead, LiveSound.of(stream, offset=0))


class LivePipeSource(LiveSource):
    """A live pipe. It gives only the newest frame, unless `keep_every_frame` has been called."""

    def __init__(self, video: Source, read_ahead: ReadAhead, sound: LiveSound | None) -> None:
        self._video = video
        self._read_ahead = read_ahead
        self._keeps_every_frame = False
        info = replace(video.info, sound=sound)
        super().__init__(info, video.samples(1)[0], video.frames(), reconnect=None)

    def keep_every_frame(self) -> None:
        self._keeps_every_frame = True

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        if self._keeps_every_frame:
            return self._video.frames(start, end)
        if self._reader.ident is None:  # the thread has not been started
            self._read_ahead.timeout = None  # a stall is a lost signal, which may come back
            self.start()
        return super().frames(start, end)

    def samples(self, count: int) -> list[Frame]:
        return self._video.samples(count)

    def close(self) -> None:
        self._video.close()
        super().close()
