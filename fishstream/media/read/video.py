"""Video files, decoded by PyAV."""

import logging
import math
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer
from av.stream import Discard, Disposition

from fishstream.errors import FishstreamError, reason
from fishstream.frames import Frame
from fishstream.geometry.space import Size
from fishstream.media.pixels import chroma_siting, from_av, working_format
from fishstream.media.pyav import fraction, open_input, text_tags
from fishstream.media.read.clock import FrameClock
from fishstream.media.read.decoding import Losses, decode, next_keyframe, skips_silently
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import CLOCK, DEFAULT_RATE, Frames, Source, SourceInfo
from fishstream.media.tags.sphere import SphereTag
from fishstream.settings import MAX_PIXELS, is_within_limits, too_large
from fishstream.system.threads import thread_count

log = logging.getLogger(__name__)

# FFmpeg would draw text files as pictures, and follow playlists to other files.
NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}
ONLY_THIS_FILE = {"protocol_whitelist": "file", "pattern_type": "none"}
KEPT_TAGS = ("creation_time", "location", "title")
CAMERA_TAGS = ("make", "model", "firmware")  # as the ends of keys, which makers prefix
FRAME_SLACK = 2.5  # a stated duration may be off by this many frames without damage


def open_container(path: Path) -> InputContainer:
    """Open a file by its plain name, whatever FFmpeg would read into a colon or a percent sign."""
    options = {"max_pixels": str(MAX_PIXELS)}
    try:
        with path.open("rb") as file:
            if file.read(8).endswith(b"ftyp"):
                options["skip_frame"] = "all"  # an MP4's index says all that probing would decode
        container = open_input(f"file:{path.absolute()}", ONLY_THIS_FILE, options)
    except av.InvalidDataError:
        raise FishstreamError(f"{path} is not a video or a picture, or its index is lost") from None
    except (av.FFmpegError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    if container.format.name in NOT_VIDEO:
        container.close()
        raise FishstreamError(f"{path} is text, not a video or a picture")
    return container


def video_tracks(container: InputContainer) -> list[av.VideoStream]:
    """The moving pictures, largest first, without cover art and thumbnails."""
    extras = Disposition.attached_pic | Disposition.timed_thumbnails
    tracks = [stream for stream in container.streams.video if not stream.disposition & extras]
    if any(stream.frames > 1 for stream in tracks):
        tracks = [stream for stream in tracks if stream.frames != 1]
    return sorted(tracks, key=lambda stream: -math.prod(size_of(stream)))


def size_of(stream: av.VideoStream) -> Size:
    codec = stream.codec_context
    return (codec.width, codec.height) if codec else (0, 0)


def origin_of(container: InputContainer) -> Fraction:
    """The timestamp that counts as 0. Sound may start before it, to prime its decoder."""
    streams = [*video_tracks(container), *container.streams.audio]
    starts = [
        s.start_time * fraction(s.time_base)
        for s in streams
        if s.start_time is not None and s.time_base
    ]
    return max(min(starts, default=Fraction(0)), Fraction(0))


def select_only(container: InputContainer, wanted: list[int]) -> None:
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all


def _duration_of(decoded: av.VideoFrame) -> Fraction:
    return (decoded.duration or 0) * (fraction(decoded.time_base) or CLOCK)


class VideoSource(Source):
    """One video track of a file."""

    def __init__(self, path: Path, track: int = 0) -> None:
        self._path = path
        self._track = track
        with open_container(path) as container:
            stream = self._stream(container)
            self._origin = origin_of(container)
            stream.codec_context.thread_type = "SLICE"  # frame threads would hold the frame back
            first = next_keyframe(container, stream)
            if first is None:
                raise FishstreamError(f"no frame of {path} can be decoded")
            self._siting = chroma_siting(first)
            matrix = first.side_data.get("DISPLAYMATRIX")
            self._upright = (
                Orientation.from_display_matrix(bytes(matrix)) if matrix else Orientation()
            )
            self._first = self._convert(first, self._time_of(first, stream))
            self._describe(container, stream, first)
            aspect = float(
                stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1
            )
            self.info = SourceInfo(
                name=str(path),
                kind="video",
                size=self._first.size,
                format=self._first.format,
                files=(path,),
                rate=fraction(stream.guessed_rate or stream.average_rate) or DEFAULT_RATE,
                time_base=fraction(stream.time_base) or CLOCK,
                duration=self._end_of(container, stream),
                pixel_aspect=1 / aspect if self._upright.transpose else aspect,
                tags={k: v for k, v in text_tags(container.metadata).items() if k in KEPT_TAGS},
            )

    def _describe(
        self, container: InputContainer, stream: av.VideoStream, first: av.VideoFrame
    ) -> None:
        """Gather what tells the camera and the layout."""
        sizes = [size_of(track) for track in video_tracks(container)]
        self.track_count = len(sizes)
        self.twin_count = sizes.count(size_of(stream))
        tags = text_tags(stream.metadata)
        self.track_name = f"{tags.get('title', '')} {tags.get('handler_name', '')}"
        self.camera_label = " ".join(
            value
            for key, value in text_tags(container.metadata).items()
            if key.endswith(CAMERA_TAGS)
        )
        mapping, stereo = (
            bytes(first.side_data.get(key) or b"") for key in ("SPHERICAL", "STEREO3D")
        )
        self.sphere = SphereTag.from_side_data(mapping, stereo)
        if not mapping and "spherical-video" in tags:  # V1 in Matroska, which FFmpeg leaves as text
            self.sphere = SphereTag.from_xml(tags["spherical-video"])

    def _time_of(self, decoded: av.VideoFrame, stream: av.VideoStream) -> Fraction:
        if decoded.pts is None:
            return Fraction(0)
        return decoded.pts * (fraction(stream.time_base) or CLOCK) - self._origin

    def _stream(self, container: InputContainer) -> av.VideoStream:
        tracks = video_tracks(container)
        if not tracks:
            holds = "only sound" if container.streams.audio else "no video"
            raise FishstreamError(f"{self._path} holds {holds}")
        stream = tracks[self._track]
        if stream.codec_context is None:
            raise FishstreamError(f"{self._path} is in a video codec that cannot be decoded")
        if not is_within_limits(size_of(stream)):
            raise FishstreamError(f"{self._path} is {too_large(size_of(stream))}")
        if not skips_silently(container):
            select_only(container, [stream.index])
        stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
        stream.codec_context.thread_type = "AUTO"
        stream.codec_context.thread_count = thread_count()
        return stream

    def _end_of(self, container: InputContainer, stream: av.VideoStream) -> Fraction | None:
        if stream.duration and stream.time_base:
            end = (stream.start_time or 0) + stream.duration
            return end * fraction(stream.time_base) - self._origin
        try:  # Matroska states each track's end in a tag
            hours, minutes, seconds = map(Fraction, stream.metadata["DURATION"].split(":"))
        except (KeyError, ValueError):
            return Fraction(container.duration, av.time_base) if container.duration else None
        return 3600 * hours + 60 * minutes + seconds - self._origin

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        losses = Losses()
        usual = 1 / self.info.rate
        reached = start
        previous = None
        with closing(self._timed_frames(start, losses)) as timed:
            for time, decoded in timed:
                if previous is not None and time > start:
                    losses.note_step(time - previous, usual)
                previous = time
                if end is not None and time >= end:
                    reached = max(self.info.duration or end, end)
                    break
                reached = time + max(_duration_of(decoded), usual)
                if time >= start:
                    yield self._convert(decoded, time)
        self._report_losses(losses.frames(self.info.rate), reached, end)

    def _timed_frames(
        self, start: Fraction, losses: Losses
    ) -> Generator[tuple[Fraction, av.VideoFrame]]:
        """All frames from a keyframe at or before `start`."""
        lead = Fraction(0)
        while True:
            with open_container(self._path) as container:
                stream = self._stream(container)
                has_sought = start > lead and self._seek(container, stream, start - lead)
                clock = FrameClock(self.info.time_base, self._origin, self.info.rate)
                time = None
                for decoded in decode(container, stream, losses):
                    is_first = time is None
                    if is_first and has_sought:
                        losses.failed = 0  # a seek may land among frames that lack their keyframe
                    time = clock.time_of(decoded.pts, decoded.dts)
                    if is_first and has_sought and (decoded.pts is None or time > start):
                        time = None
                        break
                    yield time, decoded
                if time is not None or not has_sought:
                    return
            # The seek overshot, as it does in an open GOP or a file with no index.
            lead = 4 * lead or Fraction(1)

    def _seek(self, container: InputContainer, stream: av.VideoStream, time: Fraction) -> bool:
        try:
            container.seek(int((time + self._origin) / self.info.time_base), stream=stream)
        except av.FFmpegError:
            return False
        return True

    def _convert(self, decoded: av.VideoFrame, time: Fraction) -> Frame:
        frame = from_av(decoded, working_format(decoded, self._siting))
        return self._upright.apply(replace(frame, time=time, duration=_duration_of(decoded)))

    def _report_losses(self, lost: int, reached: Fraction, end: Fraction | None) -> None:
        if lost:
            message = "%s is damaged: about %d frames (%.2f s) were lost or spoilt"
            log.warning(message, self._path, lost, lost / self.info.rate)
        stated = self.info.duration
        if stated and min(stated, end or stated) - reached > FRAME_SLACK / self.info.rate:
            message = "%s is cut short: the last %.2f s of %.2f s are lost"
            log.warning(message, self._path, stated - reached, stated)

    def samples(self, count: int) -> list[Frame]:
        """Keyframes spread over the file, since those decode without the frames before them."""
        if not self.info.duration or count == 1:
            return [self._first]
        found: dict[int | None, Frame] = {}
        with open_container(self._path) as container:
            stream = self._stream(container)
            stream.codec_context.thread_type = "SLICE"
            for index in range(count):
                if not self._seek(container, stream, self.info.duration * index / (count - 1)):
                    break
                decoded = next_keyframe(container, stream)
                if decoded and decoded.pts not in found:
                    found[decoded.pts] = self._convert(decoded, self._time_of(decoded, stream))
        same = [frame for frame in found.values() if frame.size == self.info.size]
        return same or [self._first]
