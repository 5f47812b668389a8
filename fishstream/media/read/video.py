"""One video track, decoded by PyAV: of a file, a URL or standard input."""

import logging
import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from itertools import chain, islice

import av
from av.container import InputContainer

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.pixels import chroma_siting, from_av, working_format
from fishstream.media.pyav import fraction, text_tags
from fishstream.media.read.clock import FrameClock
from fishstream.media.read.container import (
    end_of,
    origin_of,
    rate_of,
    select_only,
    size_of,
    video_track,
    video_tracks,
)
from fishstream.media.read.decoding import DECODING, Losses, decode, next_keyframe, skips_silently
from fishstream.media.read.inputs import Input
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import CLOCK, Frames, Source, SourceInfo
from fishstream.media.tags.sphere import SphereTag
from fishstream.system.threads import thread_count

log = logging.getLogger(__name__)

Timed = tuple[Fraction, av.VideoFrame]  # with its timestamp, in seconds

KEPT_TAGS = ("creation_time", "location", "title")
CAMERA_TAGS = ("make", "model", "firmware")  # as the ends of keys, which makers prefix
FRAME_SLACK = 2.5  # a stated duration may be off by this many frames without damage
STREAM_SAMPLES = 3
# Each frame thread holds a frame back, and a smaller live picture is decoded in time without.
LIVE_FRAME_THREADS_FROM_PIXELS = 5_000_000
MOST_LIVE_THREADS = 4
HIGHEST_LIVE_RATE = 240  # above this, a stated rate is really the clock of the timestamps


class VideoSource(Source):
    """A stream can be played only once, and its first frames are all the samples that it has."""

    def __init__(self, input: Input, track: int = 0) -> None:
        self._input, self._track = input, track
        self._losses = Losses()
        with input.open() as container:
            stream = self._stream(container)
            self._rate = rate_of(stream, HIGHEST_LIVE_RATE if input.is_live else math.inf)
            self._time_base = fraction(stream.time_base) or CLOCK
            if input.files:
                self._unread = self._keyframe(container, stream)
            else:
                self._unread = self._decode(container, stream, self._losses)
            self._head = [self._first_frame(is_mp4="mp4" in container.format.name)]
            input.origin = self._head[0][0] if input.is_live else origin_of(container)
            self._describe(container, stream, self._head[0][1])

    def _first_frame(self, is_mp4: bool) -> Timed:
        try:
            return next(self._unread)
        except (StopIteration, FishstreamError) as error:
            problem = str(error) or f"no frame of {self._input.name} can be decoded"
        if is_mp4 and not self._input.files:
            advice = "an MP4 with its index at the end cannot be streamed; give the file itself"
            problem = f"cannot read {self._input.name}: {advice}"
        raise FishstreamError(problem)

    def _describe(
        self, container: InputContainer, stream: av.VideoStream, first: av.VideoFrame
    ) -> None:
        """Gather what tells the camera and the layout."""
        tags, track_tags = text_tags(container.metadata), text_tags(stream.metadata)
        sizes = [size_of(track) for track in video_tracks(container)]
        self.track_count = len(sizes)
        self.twin_count = sizes.count(size_of(stream))
        self.track_name = f"{track_tags.get('title', '')} {track_tags.get('handler_name', '')}"
        self.camera_label = " ".join(v for key, v in tags.items() if key.endswith(CAMERA_TAGS))
        mapping, stereo, matrix = (
            bytes(first.side_data.get(key) or b"")
            for key in ("SPHERICAL", "STEREO3D", "DISPLAYMATRIX")
        )
        self.sphere = SphereTag.from_side_data(mapping, stereo)
        if not mapping and "spherical-video" in track_tags:  # V1 in Matroska, left as text
            self.sphere = SphereTag.from_xml(track_tags["spherical-video"])
        self._upright = Orientation.from_display_matrix(matrix) if matrix else Orientation()
        self._siting = chroma_siting(first)
        self._first = self._convert(*self._head[0])
        end = end_of(container, stream)
        self._stated_duration = end and end - self._input.origin
        aspect = float(stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1)
        self.info = SourceInfo(
            name=self._input.name,
            kind="live" if self._input.is_live else "video",
            size=self._first.size,
            format=self._first.format,
            files=self._input.files,
            rate=self._rate,
            time_base=CLOCK if self._input.is_live else self._time_base,
            duration=self._stated_duration if self._input.files else None,
            pixel_aspect=1 / aspect if self._upright.transpose else aspect,
            tags={key: value for key, value in tags.items() if key in KEPT_TAGS},
            input=self._input,
        )

    def _stream(self, container: InputContainer) -> av.VideoStream:
        stream = video_track(container, self._input.name, self._track)
        if self._input.files and not skips_silently(container):
            select_only(container, [stream.index])
        decoder = stream.codec_context
        decoder.options = dict(DECODING)
        decoder.thread_type, decoder.thread_count = "AUTO", thread_count()
        if self._input.is_live:
            decoder.thread_count = min(thread_count(), MOST_LIVE_THREADS)
            if math.prod(size_of(stream)) < LIVE_FRAME_THREADS_FROM_PIXELS:
                decoder.thread_type = "SLICE"
        return stream

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        losses = Losses() if self._input.files else self._losses
        usual = 1 / self._rate
        reached = start
        previous = None
        with closing(self._from_keyframe(start, losses)) as timed:
            for stamp, decoded in timed:
                time = stamp - self._input.origin
                if previous is not None and time > start:
                    losses.note_step(time - previous, usual)
                previous = time
                if end is not None and time >= end:
                    reached = max(self._stated_duration or end, end)
                    break
                reached = time + max(self._duration_of(decoded), usual)
                if time >= start:
                    yield self._convert(stamp, decoded)
        if not self._input.is_live:
            self._report_losses(losses.frames(self._rate), reached, end)

    def _from_keyframe(self, start: Fraction, losses: Losses) -> Generator[Timed]:
        """All frames from a keyframe at or before `start`."""
        if not self._input.files:
            unread, self._unread = self._unread, iter(())
            yield from chain(self._head, unread)
            return
        lead = Fraction(0)
        while True:
            with self._input.open() as container:
                stream = self._stream(container)
                timed = self._decode(container, stream, losses)
                if start <= lead or not self._seek(container, stream, start - lead):
                    yield from timed
                    return
                first = next(timed, None)
                losses.failed = 0  # a seek may land among frames that lack their keyframe
                if first and first[1].pts is not None and first[0] - self._input.origin <= start:
                    yield from chain([first], timed)
                    return
            # The seek overshot, as it does in an open GOP or a file with no index.
            lead = 4 * lead or Fraction(1)

    def _decode(
        self, container: InputContainer, stream: av.VideoStream, losses: Losses
    ) -> Iterator[Timed]:
        clock = FrameClock(self._time_base, self._rate)
        for decoded in decode(self._input.packets(container, losses), stream, losses):
            yield self._input.arrival or clock.time_of(decoded.pts, decoded.dts), decoded

    def _keyframe(self, container: InputContainer, stream: av.VideoStream) -> Iterator[Timed]:
        """The next frame that decodes by itself, if there is one."""
        if not stream.codec_context.is_open:
            stream.codec_context.thread_type = "SLICE"  # frame threads would hold it back
        decoded = next_keyframe(self._input.packets(container, Losses()), stream)
        return iter([((decoded.pts or 0) * self._time_base, decoded)] if decoded else [])

    def _seek(self, container: InputContainer, stream: av.VideoStream, time: Fraction) -> bool:
        try:
            container.seek(int((time + self._input.origin) / self._time_base), stream=stream)
        except av.FFmpegError:
            return False
        return True

    def _duration_of(self, decoded: av.VideoFrame) -> Fraction:
        return (decoded.duration or 0) * self._time_base

    def _convert(self, stamp: Fraction, decoded: av.VideoFrame) -> Frame:
        frame = from_av(decoded, working_format(decoded, self._siting))
        time, duration = stamp - self._input.origin, self._duration_of(decoded)
        return self._upright.apply(replace(frame, time=time, duration=duration))

    def _report_losses(self, lost: int, reached: Fraction, end: Fraction | None) -> None:
        if lost:
            message = "%s is damaged: about %d frames (%.2f s) were lost or spoilt"
            log.warning(message, self.info.name, lost, lost / self._rate)
        stated = self._stated_duration
        if stated and min(stated, end or stated) - reached > FRAME_SLACK / self._rate:
            message = "%s is cut short: the last %.2f s of %.2f s are lost"
            log.warning(message, self.info.name, stated - reached, stated)

    def samples(self, count: int) -> list[Frame]:
        if self.info.duration and count > 1:
            found = self._spread_keyframes(count, self.info.duration)
        else:
            self._head += islice(self._unread, max(min(count, STREAM_SAMPLES) - len(self._head), 0))
            found = dict(self._head[:count])
        frames = [self._convert(*timed) for timed in found.items()]
        return [frame for frame in frames if frame.size == self.info.size] or [self._first]

    def _spread_keyframes(self, count: int, duration: Fraction) -> dict[Fraction, av.VideoFrame]:
        found: dict[Fraction, av.VideoFrame] = {}
        with self._input.open() as container:
            stream = self._stream(container)
            for index in range(count):
                if self._seek(container, stream, duration * index / (count - 1)):
                    found.update(self._keyframe(container, stream))
        return found
