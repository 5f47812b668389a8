"""What FFmpeg says of a container and its tracks before any is read."""

import math
from collections.abc import Collection
from fractions import Fraction

import av
from av.container import InputContainer
from av.stream import Discard, Disposition

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Size
from fishstream.media.pyav import fraction
from fishstream.media.read.source import DEFAULT_RATE
from fishstream.options.values import is_within_limits, too_large

# FFmpeg would draw text files as pictures, and follow playlists to other files.
NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}


def video_tracks(container: InputContainer) -> list[av.VideoStream]:
    """The moving pictures, largest first, without cover art and thumbnails."""
    extras = Disposition.attached_pic | Disposition.timed_thumbnails
    tracks = [stream for stream in container.streams.video if not stream.disposition & extras]
    if any(stream.frames > 1 for stream in tracks):
        tracks = [stream for stream in tracks if stream.frames != 1]
    return sorted(tracks, key=lambda stream: -math.prod(size_of(stream)))


def video_track(container: InputContainer, name: str, number: int = 0) -> av.VideoStream:
    """One of `video_tracks`, if it can be decoded. `name` is for messages."""
    if container.format.name in NOT_VIDEO:
        raise FishstreamError(f"{name} is text or a playlist, not a video or a picture")
    tracks = video_tracks(container)
    if not tracks:
        holds = "only sound" if container.streams.audio else "no video"
        raise FishstreamError(f"{name} holds {holds}")
    stream = tracks[number]
    if stream.codec_context is None:
        raise FishstreamError(f"{name} is in a video codec that cannot be decoded")
    if not is_within_limits(size_of(stream)):
        raise FishstreamError(f"{name} is {too_large(size_of(stream))}")
    return stream


def size_of(stream: av.VideoStream) -> Size:
    codec = stream.codec_context
    return (codec.width, codec.height) if codec else (0, 0)


def rate_of(stream: av.VideoStream, highest: float = math.inf) -> Fraction:
    rates = fraction(stream.guessed_rate), fraction(stream.average_rate)
    return next((rate for rate in rates if 0 < rate <= highest), DEFAULT_RATE)


def is_bare(container: InputContainer) -> bool:
    """Whether it is only pictures, one after another, whose times FFmpeg makes up."""
    name = container.format.name
    has_no_times = container.format.flags & av.format.Flags.no_timestamps.value
    return bool(has_no_times) or name == "mpjpeg" or name.endswith("_pipe")


def has_loose_clock(container: InputContainer) -> bool:
    """Whether the clock may jump, as in MPEG-TS, or is missing. A stated length is then a guess."""
    return is_bare(container) or bool(container.format.flags & av.format.Flags.ts_discont.value)


def origin_of(container: InputContainer, first_frame: Fraction | None = None) -> Fraction:
    """The timestamp that counts as 0. That of the first frame overrules FFmpeg's guess."""
    starts = [
        stream.start_time * fraction(stream.time_base)
        for stream in [*video_tracks(container), *container.streams.audio]
        if stream.start_time is not None
    ]
    if first_frame is None:
        return max(min(starts, default=Fraction(0)), Fraction(0))
    earliest = min([first_frame, *starts])
    # Sound that starts before 0 is there to prime its decoder, unless the picture does so too.
    return earliest if first_frame < 0 else max(earliest, Fraction(0))


def end_of(container: InputContainer, stream: av.VideoStream) -> Fraction | None:
    """The timestamp at which a track is said to end."""
    if stream.duration and stream.time_base:
        return ((stream.start_time or 0) + stream.duration) * fraction(stream.time_base)
    try:  # Matroska states each track's end in a tag
        hours, minutes, seconds = map(Fraction, stream.metadata["DURATION"].split(":"))
    except (KeyError, ValueError):
        if not container.duration:
            return None
        return Fraction(max(container.start_time or 0, 0) + container.duration, av.time_base)
    return 3600 * hours + 60 * minutes + seconds


def select_only(container: InputContainer, wanted: Collection[int]) -> None:
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all
