"""Encodes the segments of a video separately, and concatenates them by copying their packets."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
from av.container import InputContainer, OutputContainer

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.pyav import Packet, fraction, open_input
from fishstream.media.tags.video import MP4_MUXERS, ExtraMetadata, tag_video
from fishstream.media.write.encoders import MUXERS, EncoderConfig
from fishstream.media.write.muxing import EncodingSink, VideoTrack
from fishstream.media.write.passthrough.stream_map import open_passthrough
from fishstream.media.write.sink import Job
from fishstream.system.outputs import cannot_write, replacing

# Segments from two versions of PyAV may have different codec headers, and cannot be joined.
LIBRARY_VERSION = av.__version__


class PacketTimes(NamedTuple):
    """The timestamps of one video packet."""

    pts: int
    dts: int
    duration: int


@dataclass(frozen=True)
class SegmentTiming:
    """A segment's timestamps as the muxer got them, since containers do not keep them exactly."""

    time_base: Fraction = Fraction(1)
    packets: tuple[PacketTimes, ...] = ()  # in decoding order


class SegmentSink(EncodingSink):
    """Writes only the video of one segment, with the timestamps that it has in the whole output.

    `origin` is the source's time at the start of the whole output.
    """

    def __init__(self, path: Path, job: Job, origin: Fraction) -> None:
        muxer = MUXERS[path.suffix.lower()]
        encoder = EncoderConfig.choose(job.encoding, muxer)
        if encoder.name == "libx265":  # it would name this machine's CPU in the shared header
            encoder = encoder.with_parameters({"info": "0"})
        super().__init__(path, av.open(f"file:{path}", "w", format=muxer), encoder, job)
        self._path = path
        self.origin = origin
        self._time_base = Fraction(1)
        self._packets: list[PacketTimes] = []

    @property
    def timing(self) -> SegmentTiming:
        return SegmentTiming(self._time_base, tuple(self._packets))

    def _add_tracks(self, first: Frame, origin: Fraction) -> VideoTrack:
        return VideoTrack(self._container, self._mux, self._encoder, self._job, first)

    def _mux(self, packet: Packet) -> None:
        super()._mux(packet)
        assert packet.pts is not None and packet.dts is not None and packet.time_base
        self._time_base = fraction(packet.time_base)
        self._packets.append(PacketTimes(packet.pts, packet.dts, packet.duration or 0))

    def _finalize(self) -> None:
        self._close()
        with self._path.open("r+b") as file:
            os.fsync(file)  # a segment that counts as finished must survive a power cut

    def discard(self) -> None:
        super().discard()
        self._path.unlink(missing_ok=True)


def concatenate_segments(
    segments: Sequence[tuple[Path, SegmentTiming]], path: Path, job: Job, origin: Fraction
) -> None:
    """Write the segments and the source's other tracks to one tagged file.

    Args:
        segments: The file and timing of each segment, in order. None may be empty.
        path: The file to write.
        job: The job of the whole output.
        origin: The source's time at the start of the output.
    """
    muxer = MUXERS[path.suffix.lower()]
    with replacing(path) as temporary:
        try:
            with av.open(f"file:{temporary}", "w", format=muxer) as container:
                extras = _remux(segments, container, job, origin)
        except av.FFmpegError as error:
            raise cannot_write(path, error) from None
        tag_video(temporary, muxer, job.settings, extras)


def _remux(
    segments: Sequence[tuple[Path, SegmentTiming]],
    container: OutputContainer,
    job: Job,
    origin: Fraction,
) -> ExtraMetadata:
    """Copy all packets into the container, and return the metadata that is left to add."""
    first_path, first_timing = segments[0]
    with _open_segment(first_path) as first:
        parameters = _codec_parameters(first)
        stream = _add_stream_like(first.streams.video[0], container, job.source.rate)
    stream.time_base = first_timing.time_base
    decode_times = iter(_decode_times([timing for _, timing in segments]))
    encoder = EncoderConfig.choose(job.encoding, container.format.name)
    encoder.warn_about_format(job.source.format, job.settings.output_size(job.source.size))
    writer = open_passthrough(container, container.mux, job, encoder, origin, can_be_tagged=True)
    assert writer is not None  # only video files are cut into segments
    writer.warn_about_dropped()
    with closing(writer):
        for path, timing in segments:
            for packet in _read_packets(path, timing, parameters):
                dts = next(decode_times)
                packet.stream = stream
                packet.dts = dts
                container.mux(packet)
                writer.advance(dts * timing.time_base)
        writer.advance(None)
        writer.flush()
    _, last = segments[-1]
    end = max(times.pts + times.duration for times in last.packets)
    return writer.final_extras(end * last.time_base)


def _open_segment(path: Path) -> InputContainer:
    return open_input(f"file:{path}", {"ignore_editlist": "1"}, {})


def _codec_parameters(segment: InputContainer) -> tuple[object, ...]:
    """Return what a decoder is told only once, and so must be equal in all segments."""
    codec = segment.streams.video[0].codec_context
    return codec.name, codec.width, codec.height, codec.pix_fmt, codec.extradata


def _add_stream_like(
    template: av.VideoStream, container: OutputContainer, rate: Fraction
) -> av.VideoStream:
    stream = container.add_stream_from_template(template, opaque=True)
    stream.codec_context.framerate = rate
    if container.format.name in MP4_MUXERS:
        stream.codec_context.codec_tag = template.codec_context.codec_tag
    return stream


def _read_packets(
    path: Path, timing: SegmentTiming, parameters: tuple[object, ...]
) -> Iterator[Packet]:
    """Yield a segment's packets with their original PTS and duration restored."""
    with _open_segment(path) as segment:
        if _codec_parameters(segment) != parameters:
            raise FishstreamError(
                f"{path} is encoded differently from the first segment, so they cannot be joined;"
                " if the input changes its pixel format midway, give --pixel-format"
            )
        packets = (packet for packet in segment.demux(video=0) if packet.size)
        try:
            for packet, times in zip(packets, timing.packets, strict=True):
                packet.time_base = timing.time_base
                packet.pts = times.pts
                packet.duration = times.duration
                yield packet
        except ValueError:
            raise FishstreamError(f"{path} is damaged; delete it and run this again") from None


def _decode_times(timings: Sequence[SegmentTiming]) -> list[int]:
    """Return each packet's DTS as a single encoder would: the sorted PTS, a few frames late.

    The segments' own DTS cannot be used. Each encoder extrapolates its first ones, and at a
    variable frame rate they may reach back into the previous segment.
    """
    pts = sorted(times.pts for timing in timings for times in timing.packets)
    delay = max(_reorder_delay(timing.packets) for timing in timings)
    head_start = pts[min(delay, len(pts) - 1)] - pts[0] or delay
    extrapolated = [time - head_start for time in pts[:delay]]
    return (extrapolated + pts)[: len(pts)]


def _reorder_delay(packets: Sequence[PacketTimes]) -> int:
    """Return how many packets are decoded before the first frame is shown."""
    first_pts = min(times.pts for times in packets)
    return sum(times.dts < first_pts for times in packets)
