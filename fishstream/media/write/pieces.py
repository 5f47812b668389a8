"""Pieces of a video: encoded apart, then joined by copying their packets."""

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
from fishstream.media.tags.video import ExtraMetadata, tag_video
from fishstream.media.write.carry.account import open_side_writer
from fishstream.media.write.encoders import MUXERS, Encoder
from fishstream.media.write.encoding_sink import EncodingSink
from fishstream.media.write.sink import Job
from fishstream.media.write.tracks import VideoTrack
from fishstream.system.outputs import cannot_write, replacing

LIBRARY_VERSION = av.__version__  # another one's encoders may write other headers


class Stamp(NamedTuple):
    pts: int
    dts: int
    duration: int


@dataclass(frozen=True)
class Timing:
    """A piece's packets as the muxer got them. Containers do not give all of that back."""

    clock: Fraction = Fraction(1)
    stamps: tuple[Stamp, ...] = ()  # in the order of decoding


class PieceSink(EncodingSink):
    """Silent video, timed as it will be in the whole: from `origin` seconds into the source."""

    def __init__(self, path: Path, job: Job, origin: Fraction) -> None:
        muxer = MUXERS[path.suffix.lower()]
        encoder = Encoder.choose(job.encoding, muxer)
        if encoder.name == "libx265":  # it would name this machine's CPU in the shared header
            encoder = encoder.with_parameters({"info": "0"})
        super().__init__(path, av.open(f"file:{path}", "w", format=muxer), encoder, job)
        self._path = path
        self.origin = origin
        self._clock = Fraction(1)
        self._stamps: list[Stamp] = []

    @property
    def timing(self) -> Timing:
        return Timing(self._clock, tuple(self._stamps))

    def _begin(self, first: Frame, origin: Fraction) -> VideoTrack:
        return VideoTrack(self._container, self._mux, self._encoder, self._job, first)

    def _mux(self, packet: Packet) -> None:
        super()._mux(packet)
        assert packet.pts is not None and packet.dts is not None and packet.time_base
        self._clock = fraction(packet.time_base)
        self._stamps.append(Stamp(packet.pts, packet.dts, packet.duration or 0))

    def _complete(self) -> None:
        self._close()
        with self._path.open("r+b") as file:
            os.fsync(file)  # a piece that counts as done must outlast a power cut

    def discard(self) -> None:
        super().discard()
        self._path.unlink(missing_ok=True)


def join(pieces: Sequence[tuple[Path, Timing]], path: Path, job: Job, origin: Fraction) -> None:
    """Write the pieces, none of them empty, and what comes with them to one tagged file."""
    muxer = MUXERS[path.suffix.lower()]
    with replacing(path) as temporary:
        try:
            with av.open(f"file:{temporary}", "w", format=muxer) as container:
                extras = _copy(pieces, container, job, origin)
        except av.FFmpegError as error:
            raise cannot_write(path, error) from None
        tag_video(temporary, muxer, job.settings, extras)


def _copy(
    pieces: Sequence[tuple[Path, Timing]], container: OutputContainer, job: Job, origin: Fraction
) -> ExtraMetadata:
    first, first_timing = pieces[0]
    with _open_piece(first) as template:
        header = _header(template)
        stream = _add_stream(container, template.streams.video[0], job.source.rate)
    stream.time_base = first_timing.clock
    decode_times = iter(_decode_times([timing for _, timing in pieces]))
    encoder = Encoder.choose(job.encoding, container.format.name)
    encoder.advise(job.source.format, job.settings.output_size(job.source.size))
    writer = open_side_writer(container, container.mux, job, encoder, origin, is_file=True)
    assert writer is not None  # only files are cut into pieces
    writer.warn()
    with closing(writer):
        for path, timing in pieces:
            for packet in _packets(path, timing, header):
                packet.stream = stream
                packet.dts = decode_time = next(decode_times)
                container.mux(packet)
                writer.advance(decode_time * timing.clock)
        writer.advance(None)
        writer.flush()
    last = pieces[-1][1]
    return writer.extras_for(max(stamp.pts + stamp.duration for stamp in last.stamps) * last.clock)


def _open_piece(path: Path) -> InputContainer:
    return open_input(f"file:{path}", {"ignore_editlist": "1"}, {})


def _header(piece: InputContainer) -> tuple[object, ...]:
    """What a decoder is told once, for all pieces."""
    codec = piece.streams.video[0].codec_context
    return codec.name, codec.width, codec.height, codec.pix_fmt, codec.extradata


def _add_stream(
    container: OutputContainer, template: av.VideoStream, rate: Fraction
) -> av.VideoStream:
    stream = container.add_stream_from_template(template, opaque=True)
    stream.codec_context.framerate = rate
    if container.format.name in ("mp4", "mov"):
        stream.codec_context.codec_tag = template.codec_context.codec_tag
    return stream


def _packets(path: Path, timing: Timing, header: tuple[object, ...]) -> Iterator[Packet]:
    with _open_piece(path) as piece:
        if _header(piece) != header:
            raise FishstreamError(
                f"{path} is encoded unlike the first piece, so they cannot be joined; if the"
                " input changes its pixel format midway, give --pixel-format"
            )
        packets = (packet for packet in piece.demux(video=0) if packet.size)
        try:
            for packet, stamp in zip(packets, timing.stamps, strict=True):
                packet.time_base = timing.clock
                packet.pts, packet.duration = stamp.pts, stamp.duration
                yield packet
        except ValueError:
            raise FishstreamError(f"{path} is damaged; delete it and run this again") from None


def _decode_times(timings: Sequence[Timing]) -> list[int]:
    """When to decode each packet: as one encoder would say, a few frames before it is shown.

    The pieces' own times will not do: each encoder guesses those of its first B-frames' anchors,
    and where the frame rate varies the guess reaches back into the piece before.
    """
    shown = sorted(stamp.pts for timing in timings for stamp in timing.stamps)
    delay = max(_delay(timing.stamps) for timing in timings)
    head_start = shown[min(delay, len(shown) - 1)] - shown[0] or delay
    return ([time - head_start for time in shown[:delay]] + shown)[: len(shown)]


def _delay(stamps: Sequence[Stamp]) -> int:
    """How many packets are decoded before the first frame is shown."""
    first_shown = min(stamp.pts for stamp in stamps)
    return sum(stamp.dts < first_shown for stamp in stamps)
