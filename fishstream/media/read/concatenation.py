"""Concatenates the video files of one take, as `--join` asks.

Each file begins where the last frame of the one before it ends. `ConcatenatedSource` gives the
frames, and `_ConcatenatedInput` gives the sound and subtitles as tracks of the first file.
"""

import logging
import struct
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import av
from av.container import InputContainer
from av.packet import PacketSideData, packet_sidedata_type_from_literal
from av.stream import Stream

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.pixels import format_name
from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.container import timestamp_of, video_track
from fishstream.media.read.filenames import skips_a_chapter
from fishstream.media.read.inputs import FileInput, Input
from fishstream.media.read.probing import end_of_last_frame
from fishstream.media.read.source import Frames, Source, SourceInfo, SourcePart

log = logging.getLogger(__name__)

RATE_TOLERANCE = 0.02  # a phone's frame rate varies a little from file to file
# A camera cuts sound between two packets, and so up to one packet away from the picture's cut.
MAX_SOUND_ADJUSTMENT = Fraction(1, 25)  # seconds
SKIP_SAMPLES = struct.Struct("<II2x")  # FFmpeg's side data: at a packet's start, and at its end


class ConcatenatedSource(Source):
    """Several videos as one. A file is open only while it is read, since each holds a frame."""

    def __init__(self, paths: Sequence[Path], open_file: Callable[[Path], Source]) -> None:
        self._paths = paths
        self._open_file = open_file
        parts: list[SourcePart] = []
        for path in paths:
            with open_file(path) as source:
                parts.append(_next_part(source, parts))
        for before, after in pairwise(paths):
            if skips_a_chapter(before, after):
                log.warning("by their names, %s is not the chapter after %s", after, before)
        first = parts[0].info
        profiles = [part.info.declared for part in parts]
        self.info = replace(
            first,
            name=f"{first.name} with {len(parts) - 1} more",
            files=tuple(path for part in parts for path in part.info.files),
            duration=parts[-1].end,
            declared=next((each for each in profiles if each.lenses), first.declared),
            input=_ConcatenatedInput(parts),
            parts=tuple(parts),
        )

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        for source, shift, own_start, own_end in self._open_span(start, end):
            with closing(source.frames(own_start, own_end)) as frames:
                yield from (replace(frame, time=frame.time + shift) for frame in frames)

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        spans = self._open_span(start, end)
        return sum(source.count(own_start, own_end) or 0 for source, _, own_start, own_end in spans)

    def samples(self, count: int) -> list[Frame]:
        """Return the very first frame, or several of the longest part. The last may be tiny."""
        lengths = [part.length for part in self.info.parts]
        index = lengths.index(max(lengths)) if count > 1 else 0
        shift = self.info.parts[index].shift
        with self._open_file(self._paths[index]) as source:
            return [replace(frame, time=frame.time + shift) for frame in source.samples(count)]

    def _open_span(
        self, start: Fraction, end: Fraction | None
    ) -> Iterator[tuple[Source, Fraction, Fraction, Fraction | None]]:
        """Open each part that overlaps a span. Yield it, its shift, and the span in its times."""
        for path, part in zip(self._paths, self.info.parts, strict=True):
            if start < part.end and (end is None or part.start < end):
                own_start = start - part.shift if start > part.start else Fraction(0)
                own_end = end - part.shift if end is not None and end < part.end else None
                with self._open_file(path) as source:
                    yield source, part.shift, own_start, own_end


def _next_part(source: Source, earlier: Sequence[SourcePart]) -> SourcePart:
    """Check that a video can follow the earlier parts, and place it after them."""
    info = source.info
    if info.input is None:
        raise UsageError(f"{info.name} is a still, and cannot be joined with videos")
    for part in earlier:
        if info.files[0].samefile(part.info.files[0]):
            raise UsageError(f"{info.name} is given twice")
    own_start = source.samples(1)[0].time
    own_end = end_of_last_frame(info)
    if not earlier:
        return SourcePart(info, Fraction(0), Fraction(0), own_end)
    _check_match(earlier[0].info, info)
    with info.input.open() as container:
        if container.chapters():
            log.warning("the chapter marks of %s are left out", info.name)
    shift = earlier[-1].end - own_start
    return SourcePart(info, shift, earlier[-1].end, shift + own_end)


def _check_match(first: SourceInfo, other: SourceInfo) -> None:
    expected, found = _properties(first), _properties(other)
    if abs(other.rate / first.rate - 1) < RATE_TOLERANCE:
        found["frame rate"] = expected["frame rate"]
    for name, value in found.items():
        if value != expected[name]:
            cause = f"its {name} is {value}, not {expected[name]}"
            raise FishstreamError(f"{other.name} cannot be joined to {first.name}: {cause}")
    lenses = {repr(each.declared.lenses) for each in (first, other) if each.declared.lenses}
    if len(lenses) > 1:
        raise FishstreamError(f"{other.name} is from another camera than {first.name}")


def _properties(info: SourceInfo) -> dict[str, str]:
    """Return, in words, the properties that must be the same in all the files."""
    assert info.input is not None
    with info.input.open() as container:
        codec = video_track(container, info.name).codec_context.codec.canonical_name
        tracks = [description for _, description in _side_streams(container)]
    pixels = info.format
    return {
        "size": "{}x{}".format(*info.size),
        "frame rate": f"{float(info.rate):.5g}",
        "codec": codec,
        "pixel format": format_name(pixels) + (" in full range" if pixels.full_range else ""),
        "colour code": f"{pixels.primaries}/{pixels.transfer}/{pixels.matrix}",
        "pixel aspect": f"{info.pixel_aspect:.3g}",
        "sound or text": " and ".join(tracks) or "none",
    }


def _side_streams(container: InputContainer) -> list[tuple[Stream, str]]:
    """Return the sound and subtitle tracks, each with its format in words."""
    described: list[tuple[Stream, str]] = []
    for sound in container.streams.audio:
        if codec := sound.codec_context:
            channels = codec.layout.nb_channels
            described.append((sound, f"{codec.name} ({channels} x {codec.sample_rate} Hz)"))
    return described + [(text, "subtitles") for text in container.streams.subtitles]


class _ConcatenatedInput(FileInput):
    """The first file, whose sound and subtitle tracks continue with those of the others."""

    def __init__(self, parts: Sequence[SourcePart]) -> None:
        first = _input_of(parts[0])
        super().__init__(first.files[0])
        self.origin = first.origin
        self.has_padded_joins = any(map(_has_priming, parts[1:]))
        self._parts = parts

    def side_packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction
    ) -> Iterator[Packet | None]:
        tracks = {index: _JoinedTrack(container.streams[index]) for index in wanted}
        for part in self._parts:
            if start < part.end or part is self._parts[-1]:
                yield from self._packets_of(part, container, tracks, start)

    def _packets_of(
        self,
        part: SourcePart,
        first_container: InputContainer,
        tracks: dict[int, "_JoinedTrack"],
        start: Fraction,
    ) -> Iterator[Packet]:
        """Yield one part's packets, moved to the first file's streams and timestamps."""
        input = _input_of(part)
        shift = self.origin + part.shift - input.origin
        end = None if part is self._parts[-1] else self.origin + part.end
        with input.open() as container:
            pairs = zip(_side_streams(container), _side_streams(first_container), strict=True)
            targets = {
                own.index: tracks[first.index]
                for (own, _), (first, _) in pairs
                if first.index in tracks
            }
            for track in targets.values():
                track.adjustment = None
            for packet in input.side_packets(container, targets, start - part.shift):
                if packet is None or packet.stream_index not in targets or packet.pts is None:
                    continue
                track = targets[packet.stream_index]
                time_base = fraction(packet.time_base)
                time = packet.pts * time_base + shift
                duration = (packet.duration or 0) * time_base
                if track.stream.type != "audio":
                    yield track.retime(packet, time, duration)
                elif self.has_padded_joins:  # a decoder drops the priming samples by itself
                    if end is None or time < end:
                        track.trim_end(packet, duration, None if end is None else end - time)
                        yield track.retime(packet, time, duration)
                elif track.accept(time, duration):
                    yield track.retime(packet, time + (track.adjustment or 0), duration)


class _JoinedTrack:
    """A track of the first file, to which the packets of all parts are moved."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.adjustment: Fraction | None = None  # makes this part's sound gapless, once known
        self._end: Fraction | None = None
        self._previous_duration = Fraction(0)

    def accept(self, time: Fraction, duration: Fraction) -> bool:
        """Advance by a sound packet. Return False if it overlaps the part before."""
        if self.adjustment is None:
            overlap = Fraction(0) if self._end is None else self._end - time
            tolerance = max(MAX_SOUND_ADJUSTMENT, duration)
            if overlap > tolerance:
                return False
            self.adjustment = overlap if -overlap <= tolerance else Fraction(0)
        self._end = time + self.adjustment + duration
        return True

    def trim_end(self, packet: Packet, duration: Fraction, limit: Fraction | None) -> None:
        """Tell the decoder to drop the packet's samples beyond `limit` seconds."""
        codec = self.stream.codec_context
        assert isinstance(codec, av.AudioCodecContext)
        # A lossy codec pads the last packet to the usual length, whatever duration it states.
        padded = max(duration, self._previous_duration) if codec.codec.lossy else duration
        decoded = Fraction(codec.frame_size, codec.sample_rate) or padded
        self._previous_duration = duration
        if limit is not None and decoded > limit:
            kind = packet_sidedata_type_from_literal("skip_samples")
            side_data = PacketSideData(kind, SKIP_SAMPLES.size)  # type: ignore[call-arg]
            side_data.update(SKIP_SAMPLES.pack(0, round((decoded - limit) * codec.sample_rate)))
            packet.set_sidedata(side_data)

    def retime(self, packet: Packet, time: Fraction, duration: Fraction) -> Packet:
        """Move a packet to this track, at a new timestamp."""
        time_base = fraction(self.stream.time_base)
        packet.stream = self.stream
        packet.time_base = time_base
        packet.pts = packet.dts = round(time / time_base)
        packet.duration = round(duration / time_base)
        return packet


def _input_of(part: SourcePart) -> Input:
    assert part.info.input is not None
    return part.info.input


def _has_priming(part: SourcePart) -> bool:
    """Return whether a part's sound begins before time 0, as when it was encoded or cut alone."""
    input = _input_of(part)
    with input.open() as container:
        indexes = [stream.index for stream in container.streams.audio]
        if not indexes:
            return False
        for packet in input.side_packets(container, indexes, Fraction(0)):
            if packet is not None and packet.stream_index in indexes:
                return (timestamp_of(packet) or 0) < input.origin
    return False
