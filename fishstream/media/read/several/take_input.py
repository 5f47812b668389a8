"""The sound and subtitles of a take's files, as the tracks of its first."""

import struct
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction

import av
from av.container import InputContainer
from av.packet import PacketSideData, packet_sidedata_type_from_literal
from av.stream import Stream

from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.inputs import Input, time_of
from fishstream.media.read.source import Part

# A camera cuts sound between two packets, and so up to one packet away from the picture's cut.
LONGEST_NUDGE = Fraction(1, 25)
SKIPPED_SAMPLES = struct.Struct("<II2x")  # at the start and at the end of a packet


class TakeInput(Input):
    def __init__(self, parts: Sequence[Part]) -> None:
        first = _input_of(parts[0])
        super().__init__(first.files[0])
        self.origin = first.origin
        self._parts = parts
        self.has_padded_joins = any(map(_has_priming, parts[1:]))

    def side_packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction
    ) -> Iterator[Packet | None]:
        tracks = {index: _Track(container.streams[index]) for index in wanted}
        for part in self._parts:
            if start < part.end or part is self._parts[-1]:
                yield from self._packets_of(part, container, tracks, start)

    def _packets_of(
        self, part: Part, first: InputContainer, tracks: dict[int, "_Track"], start: Fraction
    ) -> Iterator[Packet]:
        source = _input_of(part)
        shift = self.origin + part.shift - source.origin
        end = None if part is self._parts[-1] else self.origin + part.end
        with source.open() as container:
            pairs = zip(side_streams(container), side_streams(first), strict=True)
            own = {a.index: tracks[b.index] for (a, _), (b, _) in pairs if b.index in tracks}
            for track in own.values():
                track.nudge = None
            for packet in source.side_packets(container, own, start - part.shift):
                if packet is None or packet.stream_index not in own or packet.pts is None:
                    continue
                track, clock = own[packet.stream_index], fraction(packet.time_base)
                time, length = packet.pts * clock + shift, (packet.duration or 0) * clock
                if track.stream.type != "audio":
                    yield track.placed(packet, time, length)
                elif self.has_padded_joins:  # a decoder drops the priming by itself
                    if end is None or time < end:
                        track.cut_off(packet, length, None if end is None else end - time)
                        yield track.placed(packet, time, length)
                elif track.take(time, length):
                    yield track.placed(packet, time + (track.nudge or 0), length)


class _Track:
    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.nudge: Fraction | None = None  # of the current part; None until it is known
        self._end: Fraction | None = None
        self._length = Fraction(0)  # of the packet before

    def take(self, time: Fraction, length: Fraction) -> bool:
        """Whether a packet is kept. It is not where the part before has filled its time."""
        if self.nudge is None:
            overlap = Fraction(0) if self._end is None else self._end - time
            if overlap > max(LONGEST_NUDGE, length):
                return False
            self.nudge = overlap if -overlap <= max(LONGEST_NUDGE, length) else Fraction(0)
        self._end = time + self.nudge + length
        return True

    def cut_off(self, packet: Packet, length: Fraction, room: Fraction | None) -> None:
        """Tell the decoder to drop what the packet holds beyond `room` seconds."""
        codec = self.stream.codec_context
        assert isinstance(codec, av.AudioCodecContext)
        # The last packet is padded to the usual length, whatever it states.
        held = max(length, self._length) if codec.codec.lossy else length
        held, self._length = Fraction(codec.frame_size, codec.sample_rate) or held, length
        if room is not None and held > room:
            kind = packet_sidedata_type_from_literal("skip_samples")
            skipped = PacketSideData(kind, SKIPPED_SAMPLES.size)  # type: ignore[call-arg]
            skipped.update(SKIPPED_SAMPLES.pack(0, round((held - room) * codec.sample_rate)))
            packet.set_sidedata(skipped)

    def placed(self, packet: Packet, time: Fraction, length: Fraction) -> Packet:
        clock = fraction(self.stream.time_base)
        packet.stream, packet.time_base = self.stream, clock
        packet.pts = packet.dts = round(time / clock)
        packet.duration = round(length / clock)
        return packet


def side_streams(container: InputContainer) -> list[tuple[Stream, str]]:
    """Each with what must be the same in all the files."""
    described: list[tuple[Stream, str]] = []
    for sound in container.streams.audio:
        if codec := sound.codec_context:
            channels = codec.layout.nb_channels
            described.append((sound, f"{codec.name} ({channels} x {codec.sample_rate} Hz)"))
    return described + [(text, "subtitles") for text in container.streams.subtitles]


def _input_of(part: Part) -> Input:
    assert part.info.input is not None
    return part.info.input


def _has_priming(part: Part) -> bool:
    """Whether its sound begins before its time does, as when a file is encoded or cut alone."""
    source = _input_of(part)
    with source.open() as container:
        sounds = [stream.index for stream in container.streams.audio]
        for packet in source.side_packets(container, sounds, Fraction(0)) if sounds else ():
            if packet is not None and packet.stream_index in sounds:
                return (time_of(packet) or 0) < source.origin
    return False
