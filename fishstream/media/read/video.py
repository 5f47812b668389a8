"""One video track, decoded by PyAV: of a file, a URL or standard input."""

import logging
import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import chain, dropwhile, islice

import av
from av.container import InputContainer

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.hardware import note_refusal
from fishstream.media.pixels import chroma_siting, from_av, working_format
from fishstream.media.pyav import Packet, fraction, text_tags
from fishstream.media.read.clock import FrameClock
from fishstream.media.read.container import (
    end_of,
    has_loose_clock,
    origin_of,
    rate_of,
    size_of,
    video_track,
    video_tracks,
)
from fishstream.media.read.counting import count_frames
from fishstream.media.read.decoding import DECODING, Losses, decode, next_keyframe
from fishstream.media.read.deinterlace import Timed, deinterlaced
from fishstream.media.read.inputs import Input, time_of
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import CLOCK, Frames, Source, SourceInfo
from fishstream.media.tags.spherical import SphericalMetadata
from fishstream.system.threads import thread_count

log = logging.getLogger(__name__)

CAMERA_TAGS = ("make", "model", "firmware")  # as the ends of keys, which makers prefix
FRAME_SLACK = 2.5  # a stated duration may be off by this many frames without damage
STREAM_SAMPLES = 3
# These have packets that give no frame. So has interlaced H.264, with a packet for each field.
SPARE_PACKETS = {"vp8", "mpeg4", "theora", "vc1", "wmv3"}
EXACTLY_TIMED = {"mov", "matroska", "mpegts", "flv"}  # they store when each frame is shown
# Each frame thread holds a frame back, and a smaller live picture is decoded in time without.
LIVE_FRAME_THREADS_FROM_PIXELS = 5_000_000
MOST_LIVE_THREADS = 4
HIGHEST_LIVE_RATE = 240  # above this, a stated rate is really the clock of the timestamps


class VideoSource(Source):
    """A stream can be played only once, and its first frames are all the samples that it has."""

    def __init__(self, input: Input, track: int = 0) -> None:
        self._input, self._track = input, track
        self._losses = Losses()
        self._is_interlaced = False
        with input.open() as container:
            stream = self._stream(container)
            self._rate = rate_of(stream, HIGHEST_LIVE_RATE if input.is_live else math.inf)
            self._time_base = fraction(stream.time_base) or CLOCK
            if input.files:
                packets = input.packets(container, [stream.index], Fraction(0), Losses())
                self._unread = self._keyframe(packets, stream)
            else:
                self._unread = self._decode(container, stream, Fraction(0), self._losses)
            self._head = [self._first_frame(is_mp4="mp4" in container.format.name)]
            stamp, first = self._head[0]
            input.origin = stamp if input.is_live else origin_of(container, stamp)
            self._describe(container, stream, first)
            if not self._is_interlaced:  # the filter hides where a frame was decoded
                note_refusal(first, input.name)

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
        side_data = {kind.name: bytes(each) for kind, each in first.side_data.items()}
        mapping, stereo = side_data.get("SPHERICAL", b""), side_data.get("STEREO3D", b"")
        matrix = side_data.get("DISPLAYMATRIX")
        self.sphere = SphericalMetadata.from_side_data(mapping, stereo)
        if not mapping and "spherical-video" in track_tags:  # V1 in Matroska, left as text
            self.sphere = SphericalMetadata.from_xml(track_tags["spherical-video"])
        self._upright = Orientation.from_display_matrix(matrix) if matrix else Orientation()
        self._siting = chroma_siting(first)
        self._first = self._convert(*self._head[0])
        stated = None if has_loose_clock(container) else end_of(container, stream)
        end = self._input.survey.end or stated
        self._duration = None if end is None else end - self._input.origin
        self._is_countable = stream.codec_context.codec.canonical_name not in SPARE_PACKETS
        self._has_exact_times = container.format.name.partition(",")[0] in EXACTLY_TIMED
        aspect = float(stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1)
        self.info = SourceInfo(
            name=self._input.name,
            kind="live" if self._input.is_live else "video",
            size=self._first.size,
            format=self._first.format,
            files=self._input.files,
            rate=self._rate,
            time_base=CLOCK if self._input.is_live else self._time_base,
            duration=self._duration if self._input.files else None,
            pixel_aspect=1 / aspect if self._upright.transpose else aspect,
            input=self._input,
            tracks=(stream.index,),
            side_data=side_data,
            has_alpha=any(component.is_alpha for component in first.format.components),
        )

    def _stream(self, container: InputContainer) -> av.VideoStream:
        stream = video_track(container, self._input.name, self._track)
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
        is_whole, given = not start, 0
        with closing(self._from_keyframe(start, losses)) as timed:
            for stamp, decoded in timed:
                time = self._time_of(stamp)
                if previous is not None and time > start:
                    losses.note_step(time - previous, usual)
                previous = time
                if end is not None and time >= end:
                    reached, is_whole = max(self._duration or end, end), False
                    break
                reached = time + max(self._duration_of(decoded), usual)
                if time >= start:
                    given += 1
                    yield self._convert(stamp, decoded)
        if self._input.is_live:
            return
        undecoded = 0
        if self._is_countable and not self._is_interlaced:
            held = losses.packets if is_whole else self._held_in_span(start, end)
            undecoded = held - given
        losses.report(self.info.name, self._rate, undecoded)
        missing = min(self._duration, end or self._duration) - reached if self._duration else 0
        if self._duration and missing > FRAME_SLACK * usual:
            message = "%s is cut short: the last %.2f s of %.2f s are lost"
            log.warning(message, self.info.name, self._duration - reached, self._duration)

    def _held_in_span(self, start: Fraction, end: Fraction | None) -> int:
        """0 where the times of the packets are only guesses at those of their frames."""
        return (self._has_exact_times and self.count(start, end)) or 0

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        return count_frames(self._input, self._track, start, end) if self._input.files else None

    def _from_keyframe(self, start: Fraction, losses: Losses) -> Generator[Timed]:
        """All frames from a keyframe at or before `start`."""
        if not self._input.files:
            unread, self._unread = self._unread, iter(())
            yield from chain(self._head, unread)
            return
        start -= self._is_interlaced * 2 / self._rate  # the frame before has a say in the picture
        lead = Fraction(0)
        while True:
            with self._input.open() as container:
                timed = self._decode(container, self._stream(container), start - lead, losses)
                first = list(islice(timed, 1))
                if start > lead:
                    losses.failed = 0  # a seek may land among frames that lack their keyframe
                if start <= lead or (first and self._has_landed(*first[0], start)):
                    yield from chain(first, timed)
                    return
            # The seek overshot, as it does in an open GOP or a file with no index.
            lead = 4 * lead or Fraction(1)

    def _has_landed(self, stamp: Fraction, decoded: av.VideoFrame, start: Fraction) -> bool:
        is_timed = decoded.pts is not None or bool(self._input.survey.obstacle)
        return is_timed and self._time_of(stamp) <= start

    def _decode(
        self, container: InputContainer, stream: av.VideoStream, start: Fraction, losses: Losses
    ) -> Iterator[Timed]:
        clock = FrameClock(self._time_base, self._rate)
        packets = self._input.packets(container, [stream.index], start, losses)
        return self._progressive(
            (self._input.arrival or clock.time_of(decoded.pts, decoded.dts), decoded)
            for decoded in decode(packets, stream, losses)
        )

    def _keyframe(self, packets: Iterator[Packet], stream: av.VideoStream) -> Iterator[Timed]:
        """The next frame that decodes by itself, if there is one."""
        if not stream.codec_context.is_open:
            stream.codec_context.thread_type = "SLICE"  # frame threads would hold it back
        frame = next_keyframe(packets, stream)
        return self._progressive([((frame.pts or 0) * self._time_base, frame)] if frame else [])

    def _progressive(self, timed: Iterable[Timed]) -> Iterator[Timed]:
        def noted() -> Iterator[Timed]:
            for stamp, decoded in timed:
                if decoded.interlaced_frame and not self._is_interlaced:
                    self._is_interlaced = True
                    log.info("%s is interlaced, so it is deinterlaced first", self._input.name)
                yield stamp, decoded

        return deinterlaced(noted())

    def _time_of(self, stamp: Fraction) -> Fraction:
        return max(stamp - self._input.origin, Fraction(0))

    def _duration_of(self, decoded: av.VideoFrame) -> Fraction:
        return (decoded.duration or 0) * self._time_base

    def _convert(self, stamp: Fraction, decoded: av.VideoFrame) -> Frame:
        frame = from_av(decoded, working_format(decoded, self._siting))
        time, duration = self._time_of(stamp), self._duration_of(decoded)
        return self._upright.apply(replace(frame, time=time, duration=duration))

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
            packets: Iterator[Packet] = iter(())
            for index in range(count):
                time = duration * index / (count - 1)
                if index and self._input.survey.obstacle:
                    packets = dropwhile(partial(self._is_before, time), packets)
                else:
                    packets = self._input.packets(container, [stream.index], time, Losses())
                if stream.codec_context.is_open:
                    stream.codec_context.flush_buffers()
                found.update(self._keyframe(packets, stream))
        return found

    def _is_before(self, time: Fraction, packet: Packet) -> bool:
        is_keyframe = packet.is_keyframe and packet.stream_index in self.info.tracks
        return not is_keyframe or self._time_of(time_of(packet) or Fraction(0)) < time
