"""Video files, decoded by PyAV."""

import logging
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeAlias

import av
from av.container import InputContainer
from av.stream import Discard, Disposition

from fishstream.errors import FishstreamError, reason
from fishstream.geometry.threads import thread_count
from fishstream.media.orientation import Orientation
from fishstream.media.pixels import chroma_siting, from_av, working_format
from fishstream.media.source import CLOCK, DEFAULT_RATE, Frames, Source, SourceInfo
from fishstream.render.frame import Frame
from fishstream.settings import MAX_PIXELS, is_within_limits, too_large

log = logging.getLogger(__name__)

Packet: TypeAlias = "av.Packet[Any]"

# FFmpeg would draw text files as pictures, and follow playlists to other files.
NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf", "concat", "hls", "dash"}
KEPT_TAGS = ("creation_time", "location", "title")
FRAME_SLACK = 2.5  # a stated duration may be off by this many frames without damage


def open_container(path: Path) -> InputContainer:
    """Open a file by its plain name, whatever FFmpeg would read into a colon or a percent sign."""
    try:
        container = av.open(
            f"file:{path.absolute()}",
            metadata_errors="replace",
            container_options={"protocol_whitelist": "file", "pattern_type": "none"},
            options={"max_pixels": str(MAX_PIXELS)},
        )
    except av.InvalidDataError:
        raise FishstreamError(f"{path} is not a video or a picture, or its index is lost") from None
    except (av.FFmpegError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    if container.format.name in NOT_VIDEO:
        container.close()
        raise FishstreamError(f"{path} is text, not a video or a picture")
    return container


def video_tracks(container: InputContainer) -> list[av.VideoStream]:
    """The moving pictures, without cover art and thumbnails."""
    extras = Disposition.attached_pic | Disposition.timed_thumbnails
    return [stream for stream in container.streams.video if not stream.disposition & extras]


def origin_of(container: InputContainer) -> Fraction:
    """The timestamp that counts as 0. Sound may start before it, to prime its decoder."""
    streams = [*video_tracks(container), *container.streams.audio]
    starts = [
        s.start_time * s.time_base for s in streams if s.start_time is not None and s.time_base
    ]
    return max(min(starts, default=Fraction(0)), Fraction(0))


def select_only(container: InputContainer, wanted: list[int]) -> None:
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all


class VideoSource(Source):
    def __init__(self, path: Path, track: int = 0) -> None:
        self._path = path
        self._track = track
        self._damaged = 0
        with open_container(path) as container:
            stream = self._stream(container)
            self._origin = origin_of(container)
            stream.thread_type = "SLICE"  # frame threads would hold the first frame back
            first = next(self._decode(container, stream), None)
            if first is None:
                raise FishstreamError(f"no frame of {path} can be decoded")
            self._siting = chroma_siting(first)
            matrix = first.side_data.get("DISPLAYMATRIX")
            self._upright = (
                Orientation.from_display_matrix(bytes(matrix)) if matrix else Orientation()
            )
            self._first = self._convert(first, Fraction(0))
            aspect = float(stream.sample_aspect_ratio or 1)
            self.info = SourceInfo(
                name=str(path),
                kind="video",
                size=self._first.size,
                format=self._first.format,
                files=(path,),
                rate=stream.guessed_rate or stream.average_rate or DEFAULT_RATE,
                time_base=stream.time_base or CLOCK,
                duration=self._end_of(container, stream),
                pixel_aspect=1 / aspect if self._upright.transpose else aspect,
                tags={
                    k.lower(): v for k, v in container.metadata.items() if k.lower() in KEPT_TAGS
                },
            )

    def _stream(self, container: InputContainer) -> av.VideoStream:
        tracks = video_tracks(container)
        if not tracks:
            holds = "only sound" if container.streams.audio else "no video"
            raise FishstreamError(f"{self._path} holds {holds}")
        stream = tracks[self._track]
        if stream.codec_context is None:
            raise FishstreamError(f"{self._path} is in a video codec that cannot be decoded")
        if not is_within_limits((stream.width, stream.height)):
            raise FishstreamError(f"{self._path} is {too_large((stream.width, stream.height))}")
        select_only(container, [stream.index])
        stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
        stream.thread_type = "AUTO"
        stream.thread_count = thread_count()
        return stream

    def _end_of(self, container: InputContainer, stream: av.VideoStream) -> Fraction | None:
        if stream.duration and stream.time_base:
            return ((stream.start_time or 0) + stream.duration) * stream.time_base - self._origin
        try:  # Matroska states each track's end in a tag
            hours, minutes, seconds = map(Fraction, stream.metadata["DURATION"].split(":"))
        except (KeyError, ValueError):
            return Fraction(container.duration, av.time_base) if container.duration else None
        return 3600 * hours + 60 * minutes + seconds - self._origin

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        self._damaged = 0
        reached = start
        with closing(self._timed_frames(start)) as timed:
            for time, decoded in timed:
                if end is not None and time >= end:
                    reached = max(self.info.duration or end, end)
                    break
                frame = self._convert(decoded, time)
                reached = time + max(frame.duration, 1 / self.info.rate)
                if time >= start:
                    yield frame
        self._report_losses(reached, end)

    def _timed_frames(self, start: Fraction) -> Generator[tuple[Fraction, av.VideoFrame]]:
        """All frames from a keyframe at or before `start`."""
        lead = Fraction(0)
        while True:
            with open_container(self._path) as container:
                stream = self._stream(container)
                has_sought = start > lead and self._seek(container, stream, start - lead)
                time = None
                for decoded in self._decode(container, stream):
                    is_first = time is None
                    if decoded.pts is not None:
                        time = decoded.pts * self.info.time_base - self._origin
                    else:
                        time = Fraction(0) if time is None else time + 1 / self.info.rate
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

    def _decode(
        self, container: InputContainer, stream: av.VideoStream
    ) -> Generator[av.VideoFrame]:
        """Whatever decodes. Damage is counted and passed over."""
        packets = container.demux(stream)
        is_last = False
        while not is_last:
            try:
                packet = next(packets, None)
            except av.FFmpegError:
                packet = None
            is_last = packet is None or packet.size == 0
            try:
                frames = stream.decode(None if is_last else packet)
            except av.FFmpegError:
                self._damaged += 1
                continue
            self._damaged += sum(frame.is_corrupt for frame in frames)
            yield from frames

    def _convert(self, decoded: av.VideoFrame, time: Fraction) -> Frame:
        frame = from_av(decoded, working_format(decoded, self._siting))
        duration = (decoded.duration or 0) * (decoded.time_base or CLOCK)
        return self._upright.apply(replace(frame, time=time, duration=duration))

    def _report_losses(self, reached: Fraction, end: Fraction | None) -> None:
        if self._damaged:
            seconds = self._damaged / self.info.rate
            message = "%s is damaged: %d frames (%.2f s) were lost or spoilt"
            log.warning(message, self._path, self._damaged, seconds)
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
            stream.thread_type = "SLICE"
            for index in range(count):
                if not self._seek(container, stream, self.info.duration * index / (count - 1)):
                    break
                for decoded in self._decode(container, stream):
                    time = (decoded.pts or 0) * self.info.time_base - self._origin
                    found.setdefault(decoded.pts, self._convert(decoded, time))
                    break
        same = [frame for frame in found.values() if frame.size == self.info.size]
        return same or [self._first]
