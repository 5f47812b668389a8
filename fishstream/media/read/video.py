"""Decodes one video track with PyAV: of a file, a URL or standard input.

An `Input` gives packets, `_TrackDecoder` makes progressive PyAV frames with timestamps from them,
and `VideoSource` trims those to a time span and converts them to upright `Frame`s.
"""

import logging
import math
from abc import abstractmethod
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
from fishstream.media.hardware import warn_of_software_fallback
from fishstream.media.pixels import chroma_siting, from_av, working_format
from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.camera_profiles import read_track_tags
from fishstream.media.read.container import (
    DECODER_OPTIONS,
    DamageCounter,
    has_unreliable_timestamps,
    origin_of,
    rate_of,
    size_of,
    stated_end,
    timestamp_of,
    video_track,
)
from fishstream.media.read.deinterlace import TimedFrame, deinterlace
from fishstream.media.read.inputs import Input
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.probing import count_frames
from fishstream.media.read.source import DEFAULT_TIME_BASE, Frames, Source, SourceInfo
from fishstream.media.read.timeline import BestEffortClock
from fishstream.system.threads import thread_count

log = logging.getLogger(__name__)

DURATION_TOLERANCE = 2.5  # frames by which a stated duration may be wrong without damage
MAX_STREAM_SAMPLES = 3
# These codecs have packets that give no frame. So has interlaced H.264: one for each field.
CODECS_WITH_EXTRA_PACKETS = {"vp8", "mpeg4", "theora", "vc1", "wmv3"}
FORMATS_WITH_EXACT_TIMES = {"mov", "matroska", "mpegts", "flv"}  # they store each frame's PTS
# Each frame thread delays a frame, and a smaller live picture is decoded in time without them.
MIN_PIXELS_FOR_LIVE_FRAME_THREADS = 5_000_000
MAX_LIVE_THREADS = 4
MAX_LIVE_RATE = 240  # a higher stated rate is really the frequency of the timestamps' clock


class VideoSource(Source):
    """What files and streams share. `track` counts the video tracks from the largest."""

    def __init__(self, input: Input, track: int = 0) -> None:
        with input.open() as container:
            self._decoder = decoder = _TrackDecoder(input, track, container)
            stream = decoder.configure(container)
            self._first = self._read_first(container, stream)
            timestamp, decoded = self._first
            input.origin = timestamp if input.is_live else origin_of(container, timestamp)
            side_data = {kind.name: bytes(each) for kind, each in decoded.side_data.items()}
            self.tags = read_track_tags(container, stream, side_data)
            self._orientation = Orientation.from_display_matrix(side_data.get("DISPLAYMATRIX"))
            self._chroma_siting = chroma_siting(decoded)
            stated = None if has_unreliable_timestamps(container) else stated_end(container, stream)
            end = input.scan.end or stated
            self._duration = None if end is None else end - input.origin
            self.info = self._describe(stream, side_data)
            if input.hwaccel and not decoder.is_interlaced:  # the filter hides where it was decoded
                warn_of_software_fallback(decoded, input.hwaccel, input.name)

    @abstractmethod
    def _read_first(self, container: InputContainer, stream: av.VideoStream) -> TimedFrame:
        """Decode the first frame, which describes the source."""

    @abstractmethod
    def _start_pass(self, start: Fraction) -> tuple[Generator[TimedFrame], DamageCounter]:
        """Return the frames from `start` or earlier, and the counter of their damage."""

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        decoder = self._decoder
        interval = 1 / decoder.rate
        previous = None
        reached = start  # the time up to which the video is known to exist
        is_whole = not start
        delivered = 0
        timed_frames, damage = self._start_pass(start)
        with closing(timed_frames):
            for timestamp, decoded in timed_frames:
                time = decoder.time_of(timestamp)
                if previous is not None and time > start:
                    damage.add_frame_interval(time - previous, interval)
                previous = time
                if end is not None and time >= end:
                    reached = max(self._duration or end, end)
                    is_whole = False
                    break
                reached = time + max(decoder.duration_of(decoded), interval)
                if time >= start:
                    delivered += 1
                    yield self._convert(timestamp, decoded)
        if not decoder.input.is_live:
            expected = self._expected_frames(start, end, damage.packets if is_whole else None)
            damage.report(self.info.name, decoder.rate, undecoded=expected - delivered)
            self._warn_if_truncated(reached, end)

    def _convert(self, timestamp: Fraction, decoded: av.VideoFrame) -> Frame:
        frame = from_av(decoded, working_format(decoded, self._chroma_siting))
        time = self._decoder.time_of(timestamp)
        duration = self._decoder.duration_of(decoded)
        return self._orientation.apply(replace(frame, time=time, duration=duration))

    def _convert_samples(self, found: dict[Fraction, av.VideoFrame]) -> list[Frame]:
        """Convert those frames that have the source's size, or else the first frame."""
        frames = [self._convert(*timed) for timed in found.items()]
        usable = [frame for frame in frames if frame.size == self.info.size]
        return usable or [self._convert(*self._first)]

    def _describe(self, stream: av.VideoStream, side_data: dict[str, bytes]) -> SourceInfo:
        input = self._decoder.input
        frame = self._convert(*self._first)
        aspect = float(stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio or 1)
        return SourceInfo(
            name=input.name,
            kind="live" if input.is_live else "video",
            size=frame.size,
            format=frame.format,
            files=input.files,
            rate=self._decoder.rate,
            time_base=DEFAULT_TIME_BASE if input.is_live else self._decoder.time_base,
            duration=self._duration if input.files else None,
            pixel_aspect=1 / aspect if self._orientation.transpose else aspect,
            input=input,
            tracks=(stream.index,),
            side_data=side_data,
            has_alpha=any(component.is_alpha for component in self._first[1].format.components),
        )

    def _expected_frames(self, start: Fraction, end: Fraction | None, packets: int | None) -> int:
        """Return how many frames a span should give, or 0 if its packets cannot tell.

        `packets` is the number that was read, if that was the whole track.
        """
        if self._decoder.has_extra_packets or self._decoder.is_interlaced:
            return 0
        if packets is not None:
            return packets
        return (self.count(start, end) or 0) if self._decoder.has_exact_times else 0

    def _warn_if_truncated(self, reached: Fraction, end: Fraction | None) -> None:
        if not self._duration:
            return
        missing = min(self._duration, end or self._duration) - reached
        if missing > DURATION_TOLERANCE * (1 / self._decoder.rate):
            message = "%s is cut short: the last %.2f s of %.2f s are lost"
            log.warning(message, self.info.name, self._duration - reached, self._duration)


class VideoFileSource(VideoSource):
    """A video file. Each pass opens it anew, and seeks."""

    def _read_first(self, container: InputContainer, stream: av.VideoStream) -> TimedFrame:
        input = self._decoder.input
        packets = input.packets(container, [stream.index], Fraction(0), DamageCounter())
        return _first_of(self._decoder.decode_keyframe(packets, stream), input.name)

    def _start_pass(self, start: Fraction) -> tuple[Generator[TimedFrame], DamageCounter]:
        damage = DamageCounter()
        return self._decoder.seek_and_decode(start, damage), damage

    def samples(self, count: int) -> list[Frame]:
        if self.info.duration and count > 1:
            return self._convert_samples(self._decoder.spread_keyframes(count, self.info.duration))
        return [self._convert(*self._first)]

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        return count_frames(self._decoder.input, self._decoder.track, start, end)


class VideoStreamSource(VideoSource):
    """A stream, which can be played only once. Its first frames are kept, and are its samples."""

    def _read_first(self, container: InputContainer, stream: av.VideoStream) -> TimedFrame:
        name = self._decoder.input.name
        self._damage = DamageCounter()
        self._unread = self._decoder.decode(container, stream, Fraction(0), self._damage)
        try:
            self._head = [_first_of(self._unread, name)]
        except FishstreamError:
            if "mp4" not in container.format.name:
                raise
            advice = "an MP4 with its index at the end cannot be streamed; give the file itself"
            raise FishstreamError(f"cannot read {name}: {advice}") from None
        return self._head[0]

    def _start_pass(self, start: Fraction) -> tuple[Generator[TimedFrame], DamageCounter]:
        unread, self._unread = self._unread, iter(())
        return (timed for timed in chain(self._head, unread)), self._damage

    def samples(self, count: int) -> list[Frame]:
        lacking = min(count, MAX_STREAM_SAMPLES) - len(self._head)
        self._head += islice(self._unread, max(lacking, 0))
        return self._convert_samples(dict(self._head[:count]))


def _first_of(frames: Iterator[TimedFrame], name: str) -> TimedFrame:
    first = next(frames, None)
    if first is None:
        raise FishstreamError(f"no frame of {name} can be decoded")
    return first


class _TrackDecoder:
    """Decodes the packets of one video track to progressive frames with timestamps."""

    def __init__(self, input: Input, track: int, container: InputContainer) -> None:
        stream = video_track(container, input.name, track)
        codec = stream.codec_context.codec.canonical_name
        self.input = input
        self.track = track
        self.rate = rate_of(stream, MAX_LIVE_RATE if input.is_live else math.inf)
        self.time_base = fraction(stream.time_base) or DEFAULT_TIME_BASE
        self.has_extra_packets = codec in CODECS_WITH_EXTRA_PACKETS
        self.has_exact_times = container.format.name.partition(",")[0] in FORMATS_WITH_EXACT_TIMES
        self.is_interlaced = False  # until an interlaced frame has been seen

    def time_of(self, timestamp: Fraction) -> Fraction:
        return max(timestamp - self.input.origin, Fraction(0))

    def duration_of(self, decoded: av.VideoFrame) -> Fraction:
        return (decoded.duration or 0) * self.time_base

    def configure(self, container: InputContainer) -> av.VideoStream:
        """Return the track in a newly opened container, with its decoder's options set."""
        stream = video_track(container, self.input.name, self.track)
        codec = stream.codec_context
        codec.options = dict(DECODER_OPTIONS)
        codec.thread_type = "AUTO"
        codec.thread_count = thread_count()
        if self.input.is_live:
            codec.thread_count = min(thread_count(), MAX_LIVE_THREADS)
            if math.prod(size_of(stream)) < MIN_PIXELS_FOR_LIVE_FRAME_THREADS:
                codec.thread_type = "SLICE"
        return stream

    def decode(
        self,
        container: InputContainer,
        stream: av.VideoStream,
        start: Fraction,
        damage: DamageCounter,
    ) -> Iterator[TimedFrame]:
        """Yield every frame that can be decoded, from about the keyframe before `start`."""
        clock = BestEffortClock(self.time_base, self.rate)
        packets = self.input.packets(container, [stream.index], start, damage)
        return self._progressive(
            (self.input.arrival_time or clock.time_of(decoded.pts, decoded.dts), decoded)
            for decoded in _decode_packets(damage.watch(packets, container), stream, damage)
        )

    def seek_and_decode(self, start: Fraction, damage: DamageCounter) -> Generator[TimedFrame]:
        """Yield all frames of a file, from a keyframe that is certainly at or before `start`."""
        if self.is_interlaced:
            start -= 2 / self.rate  # the deinterlacer also uses the frame before
        preroll = Fraction(0)
        while True:
            with self.input.open() as container:
                frames = self.decode(container, self.configure(container), start - preroll, damage)
                first = list(islice(frames, 1))
                if start > preroll:
                    damage.failed_packets = 0  # a seek may land on frames without their keyframe
                if start <= preroll or (first and self._is_at_or_before(*first[0], start)):
                    yield from chain(first, frames)
                    return
            # The seek overshot, as it does in an open GOP or in a file without an index.
            preroll = 4 * preroll or Fraction(1)

    def _is_at_or_before(self, timestamp: Fraction, decoded: av.VideoFrame, time: Fraction) -> bool:
        is_known = decoded.pts is not None or bool(self.input.scan.seek_problem)
        return is_known and self.time_of(timestamp) <= time

    def decode_keyframe(
        self, packets: Iterator[Packet], stream: av.VideoStream
    ) -> Iterator[TimedFrame]:
        """Yield the next frame that decodes by itself, if there is one."""
        if not stream.codec_context.is_open:
            stream.codec_context.thread_type = "SLICE"  # frame threads would delay the frame
        frame = _decode_one_frame(packets, stream)
        return self._progressive([((frame.pts or 0) * self.time_base, frame)] if frame else [])

    def spread_keyframes(self, count: int, duration: Fraction) -> dict[Fraction, av.VideoFrame]:
        """Decode the keyframes at `count` evenly spaced times of a file, by their timestamps."""
        found: dict[Fraction, av.VideoFrame] = {}
        with self.input.open() as container:
            stream = self.configure(container)
            packets: Iterator[Packet] = iter(())
            for index in range(count):
                time = duration * index / (count - 1)
                if index and self.input.scan.seek_problem:
                    packets = dropwhile(partial(self._precedes_keyframe, stream, time), packets)
                else:
                    packets = self.input.packets(container, [stream.index], time, DamageCounter())
                if stream.codec_context.is_open:
                    stream.codec_context.flush_buffers()
                found.update(self.decode_keyframe(packets, stream))
        return found

    def _precedes_keyframe(self, stream: av.VideoStream, time: Fraction, packet: Packet) -> bool:
        """Return False for a keyframe of the track at or after `time`, and otherwise True."""
        is_keyframe = packet.is_keyframe and packet.stream_index == stream.index
        return not is_keyframe or self.time_of(timestamp_of(packet) or Fraction(0)) < time

    def _progressive(self, frames: Iterable[TimedFrame]) -> Iterator[TimedFrame]:
        return deinterlace(map(self._note_interlacing, frames))

    def _note_interlacing(self, timed: TimedFrame) -> TimedFrame:
        if timed[1].interlaced_frame and not self.is_interlaced:
            self.is_interlaced = True
            log.info("%s is interlaced, so it is deinterlaced first", self.input.name)
        return timed


def _decode_packets(
    packets: Iterable[Packet], stream: av.VideoStream, damage: DamageCounter
) -> Iterator[av.VideoFrame]:
    for packet in packets:
        if packet.stream_index == stream.index:
            damage.packets += not packet.is_discard
            yield from _decode_packet(stream, packet, damage)
    yield from _decode_packet(stream, None, damage)


def _decode_one_frame(packets: Iterable[Packet], stream: av.VideoStream) -> av.VideoFrame | None:
    """Return the next frame. The decoder is drained, so that it does not wait for later packets."""
    ignored = DamageCounter()
    for packet in packets:
        if packet.stream_index != stream.index:
            continue
        frames = _decode_packet(stream, packet, ignored)
        if not frames and packet.is_keyframe and not packet.is_discard:
            frames = _decode_packet(stream, None, ignored)
            stream.codec_context.flush_buffers()
        if frames:
            return frames[0]
    return next(iter(_decode_packet(stream, None, ignored)), None)


def _decode_packet(
    stream: av.VideoStream, packet: "Packet | None", damage: DamageCounter
) -> list[av.VideoFrame]:
    """Decode one packet, or drain the decoder for None. An error is counted, and not raised."""
    try:
        frames = stream.decode(packet)
    except av.FFmpegError:
        damage.failed_packets += 1
        return []
    damage.decoded_frames += len(frames)
    damage.corrupt_frames += sum(frame.is_corrupt for frame in frames)
    return frames
