"""Opens a container with FFmpeg, describes its tracks, and demuxes it while counting damage."""

import logging
import math
import mmap
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path

import av
from av.container import InputContainer
from av.stream import Discard, Disposition

from fishstream.errors import FishstreamError, reason
from fishstream.geometry.space import Size
from fishstream.media.pyav import Packet, fraction, open_input
from fishstream.media.read.source import DEFAULT_RATE
from fishstream.media.stills.jpeg import JPEG_START, is_motion_jpeg
from fishstream.media.stills.png_webp import PNG_END, PNG_START
from fishstream.media.tags.mp4 import MAX_BOXES, boxes, whole_file
from fishstream.options.values import MAX_PIXELS, is_within_limits, too_large

log = logging.getLogger(__name__)

DECODER_OPTIONS = {"max_pixels": str(MAX_PIXELS)}
ONLY_THIS_FILE = {"protocol_whitelist": "file", "pattern_type": "none"}
# FFmpeg would draw text files as pictures, and follow playlists to other files.
NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}
MAX_READ_ERRORS = 100  # in a row; a demuxer often resynchronises

# These demuxers skip damage without an error. It shows as more bytes between two packets than
# the format's own framing needs.
MAX_FRAMING_BYTES = {"matroska,webm": 512, "mpegts": 16384, "flv": 4096}
MAX_PADDING = 0.05  # the fraction of a file, at its end, that may hold no packets
GAP_FRAMES = Fraction(3, 2)  # a longer step from one frame to the next is a gap


class DamageCounter:
    """Counts what is lost in one pass over a video, for one warning at its end.

    A gap in time is also what a variable frame rate looks like. So gaps count as lost frames only
    if there is another sign of damage.
    """

    def __init__(self) -> None:
        self.has_demuxer_errors = False
        self.discontinuities = 0  # of the timestamps
        self.packets = 0  # of the video track
        self.failed_packets = 0
        self.decoded_frames = 0
        self.corrupt_frames = 0  # decoded, but with errors
        self._unread_fraction = 0.0  # of the file, after its last packet
        self._gap_seconds = Fraction(0)

    def watch(self, packets: Iterable[Packet], container: InputContainer) -> Iterator[Packet]:
        """Pass the packets on, and note corrupt ones and the bytes that the demuxer skipped."""
        framing = MAX_FRAMING_BYTES.get(container.format.name)
        position = None
        for packet in packets:
            if framing and packet.pos is not None:
                position = position or packet.pos
                self.has_demuxer_errors |= packet.pos - position > framing
                position = max(position, packet.pos) + packet.size
            self.has_demuxer_errors |= packet.is_corrupt
            yield packet
        size = container.size or 0
        if framing and position and size > position + framing:
            self._unread_fraction = 1 - position / size

    def add_frame_interval(self, interval: Fraction, usual: Fraction) -> None:
        if interval > GAP_FRAMES * usual:
            self._gap_seconds += interval - usual

    def report(self, name: str, rate: Fraction, undecoded: int) -> None:
        """Log what was lost. `undecoded` is the number of packets that gave no frame."""
        is_damaged = self.has_demuxer_errors or self.corrupt_frames or self.failed_packets
        missing = round(self._gap_seconds * rate) if is_damaged else 0
        if lost := self.corrupt_frames + max(self.failed_packets, missing, undecoded):
            message = "%s is damaged: about %d frames (%.2f s) are missing or corrupt"
            log.warning(message, name, lost, lost / rate)
        if self._unread_fraction > MAX_PADDING:
            message = "the last %.0f%% of %s is left out: it is damaged, or is another video"
            log.warning(message, 100 * self._unread_fraction, name)
        if self.discontinuities:
            log.info("the clock of %s restarts or jumps; its parts follow without a pause", name)


def open_container(path: Path, hwaccel: str | None = None) -> InputContainer:
    """Open a file by its literal name; FFmpeg does not interpret a colon or a percent sign.

    `hwaccel` names a device that is known to work, on which the video is then decoded.
    """
    options = dict(DECODER_OPTIONS)
    try:
        with path.open("rb") as file:
            if file.read(8).endswith(b"ftyp"):
                options["skip_frame"] = "all"  # an MP4's index says all that probing would decode
        url = f"file:{path.absolute()}"
        return open_input(url, ONLY_THIS_FILE, options, None, picture_stream_format(path), hwaccel)
    except av.InvalidDataError:
        raise FishstreamError(f"{path} is not a video or a picture, or its index is lost") from None
    except (av.FFmpegError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None


def picture_stream_format(path: Path) -> str | None:
    """Return FFmpeg's demuxer for a video of concatenated JPEGs or PNGs, if the file is one."""
    with path.open("rb") as file:
        head = file.read(len(PNG_START))
        if not head.startswith((JPEG_START, PNG_START)):
            return None
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if head == PNG_START:
                return "png_pipe" if content.find(PNG_END + PNG_START) > 0 else None
            return "mjpeg" if is_motion_jpeg(content) else None


def has_appended_movie(path: Path) -> bool:
    """Return whether one MP4 file was put after another, as by `cat`. FFmpeg reads the first."""
    with path.open("rb") as file:
        kinds = [box.kind for box in islice(boxes(file, 0, whole_file(file).end), MAX_BOXES)]
    return kinds.count(b"ftyp") > 1 and b"moof" not in kinds


def video_tracks(container: InputContainer) -> list[av.VideoStream]:
    """Return the video tracks, largest first, without cover art and thumbnails."""
    extras = Disposition.attached_pic | Disposition.timed_thumbnails
    tracks = [stream for stream in container.streams.video if not stream.disposition & extras]
    if any(stream.frames > 1 for stream in tracks):
        tracks = [stream for stream in tracks if stream.frames != 1]
    return sorted(tracks, key=lambda stream: -math.prod(size_of(stream)))


def video_track(container: InputContainer, name: str, number: int = 0) -> av.VideoStream:
    """Return one of `video_tracks`, or explain why it cannot be decoded. `name` is for messages."""
    if container.format.name in NOT_VIDEO:
        raise FishstreamError(f"{name} is text or a playlist, not a video or a picture")
    tracks = video_tracks(container)
    if not tracks:
        contents = "only sound" if container.streams.audio else "no video"
        raise FishstreamError(f"{name} holds {contents}")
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
    """Return a track's frame rate. A stated rate above `highest` is not believed."""
    rates = fraction(stream.guessed_rate), fraction(stream.average_rate)
    return next((rate for rate in rates if 0 < rate <= highest), DEFAULT_RATE)


def is_elementary_stream(container: InputContainer) -> bool:
    """Return whether the format is only a series of pictures, whose timestamps FFmpeg invents."""
    name = container.format.name
    has_no_timestamps = container.format.flags & av.format.Flags.no_timestamps.value
    return bool(has_no_timestamps) or name == "mpjpeg" or name.endswith("_pipe")


def has_unreliable_timestamps(container: InputContainer) -> bool:
    """Return whether timestamps may jump, as in MPEG-TS, or are missing.

    The duration that FFmpeg states for such a container is only an estimate.
    """
    may_jump = container.format.flags & av.format.Flags.ts_discont.value
    return is_elementary_stream(container) or bool(may_jump)


def origin_of(container: InputContainer, first_frame: Fraction | None = None) -> Fraction:
    """Return the timestamp that counts as time 0.

    `first_frame` is the timestamp of the first decoded frame, which overrules FFmpeg's estimate.
    """
    starts = [
        stream.start_time * fraction(stream.time_base)
        for stream in [*video_tracks(container), *container.streams.audio]
        if stream.start_time is not None
    ]
    if first_frame is None:
        return max(min(starts, default=Fraction(0)), Fraction(0))
    earliest = min([first_frame, *starts])
    # Sound that starts before 0 only primes its decoder, unless the picture starts there too.
    return earliest if first_frame < 0 else max(earliest, Fraction(0))


def stated_end(container: InputContainer, stream: av.VideoStream) -> Fraction | None:
    """Return the timestamp at which a track ends, according to the container."""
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
    """Tell the demuxer to skip every stream whose index is not in `wanted`."""
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all


def demux(container: InputContainer) -> Iterator[Packet]:
    """Yield the packets of a container, without the empty ones that PyAV adds at the end."""
    with suppress(IndexError):  # PyAV raises it at the end if damage has made a new stream appear
        yield from (packet for packet in container.demux() if packet.size)


def read_packets(
    container: InputContainer, damage: DamageCounter | None = None
) -> Iterator[Packet]:
    """Yield the packets of a file, and continue after read errors."""
    errors = 0
    while errors < MAX_READ_ERRORS:
        try:
            for packet in demux(container):
                errors = 0
                yield packet
            return
        except av.FFmpegError:
            errors += 1
            if damage:
                damage.has_demuxer_errors = True


def timestamp_of(packet: Packet) -> Fraction | None:
    """Return a packet's presentation time in seconds, or else its decoding time."""
    ticks = packet.dts if packet.pts is None else packet.pts
    return None if ticks is None else ticks * fraction(packet.time_base)
