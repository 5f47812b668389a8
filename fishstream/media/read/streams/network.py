"""Network cameras: RTSP, HTTP MJPEG and their kin."""

import time
from collections.abc import Generator, Iterator
from contextlib import closing

from fishstream.errors import FishstreamError
from fishstream.media.read.source import Frames, Source
from fishstream.media.read.streams.incoming import Arrival, Incoming
from fishstream.media.read.streams.live import LiveSource
from fishstream.media.read.streams.pipe import OnePass, ReadAhead
from fishstream.media.tls import tls_options
from fishstream.media.urls import check_scheme, ffmpeg_url, scheme_of
from fishstream.profiles.access import Access
from fishstream.system.background import in_background
from fishstream.system.passwords import without_password

SCHEMES = ("rtsp", "rtsps", "http", "https", "rtmp", "rtmps", "udp")
# What those are built on. Nothing that a server sends can lead to a local file.
PROTOCOLS = ",".join((*SCHEMES, "rtp", "tcp", "tls", "httpproxy"))
UDP_BUFFER_BYTES = 2**23  # a large keyframe comes all at once
REORDER_MICROSECONDS = 100_000  # how long a missing UDP packet is waited for


def open_stream(url: str, access: Access) -> Source:
    check_scheme(url, SCHEMES, "read")
    return in_background(lambda: _open(url, access))


def _open(url: str, access: Access) -> Source:
    options = _options(url, access)

    def connect() -> Incoming:
        return Incoming(ffmpeg_url(url), without_password(url), options, access.timeout)

    incoming = connect()
    is_download = scheme_of(url) in ("http", "https") and _has_an_end(incoming)
    if is_download:
        return OnePass(incoming, ReadAhead(incoming, access.timeout))

    def reconnect() -> Frames:
        yield from _signal(connect(), access.timeout)

    signal = _signal(incoming, access.timeout)
    first = next(signal, None)
    if first is None:
        raise FishstreamError(f"{incoming.name} ended before its first picture")
    return LiveSource(incoming.describe(first, "live"), first, signal, reconnect).start()


def _has_an_end(incoming: Incoming) -> bool:
    container = incoming.container
    return container.format.name != "mpjpeg" and bool(container.duration or container.size)


def _options(url: str, access: Access) -> dict[str, str]:
    options = {"protocol_whitelist": PROTOCOLS} | tls_options(url, access)
    if scheme_of(url) in ("rtsp", "rtsps"):
        options |= {
            "rtsp_transport": access.transport,
            "allowed_media_types": "video",
            "buffer_size": str(UDP_BUFFER_BYTES),
            "max_delay": str(REORDER_MICROSECONDS),
        }
    elif scheme_of(url) == "udp":
        options |= {"buffer_size": str(UDP_BUFFER_BYTES), "overrun_nonfatal": "1"}
    return options


def _signal(incoming: Incoming, timeout: float) -> Frames:
    """The frames of one connection. Data that never makes a picture times out as silence does."""
    deadline = time.monotonic() + timeout

    def in_time(arrivals: Generator[Arrival]) -> Iterator[Arrival]:
        for arrival in arrivals:
            if arrival.time > deadline:
                cause = f"no picture could be decoded for {timeout:g} s (see --timeout)"
                raise FishstreamError(f"cannot read {incoming.name}: {cause}")
            yield arrival

    with closing(incoming), closing(incoming.arrivals()) as arrivals:
        for frame in incoming.decode(in_time(arrivals), by_arrival=not incoming.is_timed):
            yield frame
            deadline = time.monotonic() + timeout
