"""Network cameras: RTSP, HTTP MJPEG and their kin."""

import logging
from dataclasses import replace

from fishstream.config import InputOptions
from fishstream.media.read.source import Frames, Source
from fishstream.media.read.streams.live import LiveSource
from fishstream.media.read.streams.live_sound import LiveSound
from fishstream.media.read.streams.stream import Stream
from fishstream.media.urls import check_scheme, ffmpeg_url, scheme_of, tls_options
from fishstream.system.interrupts import call_interruptibly
from fishstream.system.messages import without_password

log = logging.getLogger(__name__)

SCHEMES = ("rtsp", "rtsps", "http", "https", "rtmp", "rtmps", "udp")
# What those are built on. Nothing that a server sends can lead to a local file.
PROTOCOLS = ",".join((*SCHEMES, "rtp", "tcp", "tls", "httpproxy"))
UDP_BUFFER_BYTES = 2**23  # a large keyframe comes all at once
REORDER_MICROSECONDS = 100_000  # how long a missing UDP packet is waited for


def open_url(url: str, access: InputOptions) -> Source:
    check_scheme(url, SCHEMES, "read")
    return call_interruptibly(lambda: _open(url, access))


def _open(url: str, access: InputOptions) -> Source:
    options = _options(url, access)

    def connect() -> Stream:
        return Stream(ffmpeg_url(url), without_password(url), options, access.timeout)

    stream = connect()
    if scheme_of(url) in ("http", "https") and _has_an_end(stream):
        stream.read_ahead(access.timeout)
        return stream.play(is_live=False)

    def reconnect() -> Frames:
        again = connect()
        source = again.play(is_live=True)
        if sound:
            sound.listen_to(again)
        elif again.container.streams.audio:
            log.warning("%s began without sound, so its sound is left out", again.name)
        yield from _signal(source)

    source = stream.play(is_live=True)
    sound = LiveSound.of(stream)
    info = replace(source.info, sound=sound)
    return LiveSource(info, source.samples(1)[0], _signal(source), reconnect).start()


def _signal(source: Source) -> Frames:
    with source:
        yield from source.frames()


def _has_an_end(stream: Stream) -> bool:
    container = stream.container
    return container.format.name != "mpjpeg" and bool(container.duration or container.size)


def _options(url: str, access: InputOptions) -> dict[str, str]:
    options = {"protocol_whitelist": PROTOCOLS} | tls_options(url, access)
    if scheme_of(url) in ("rtsp", "rtsps"):
        options |= {
            "rtsp_transport": access.transport,
            "allowed_media_types": "video+audio",
            "buffer_size": str(UDP_BUFFER_BYTES),
            "max_delay": str(REORDER_MICROSECONDS),
        }
    elif scheme_of(url) == "udp":
        options |= {"buffer_size": str(UDP_BUFFER_BYTES), "overrun_nonfatal": "1"}
    return options
