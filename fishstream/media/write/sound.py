"""A file's sound, carried over in step with the video: copied, or re-encoded if it must be."""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av
from av.container import OutputContainer

from fishstream.media.pyav import Packet, codec_delay, fraction, text_tags
from fishstream.media.read.clock import Timeline
from fishstream.media.read.container import origin_of, select_only
from fishstream.media.read.inputs import open_container, read_packets

log = logging.getLogger(__name__)

# Sound that players of these can be trusted with. Matroska and MOV take whatever they can hold.
COPIED_INTO: dict[str, set[str]] = {
    "mp4": {"aac", "mp3", "opus", "flac"},
    "mpegts": {"aac", "mp3", "ac3", "eac3"},
    "flv": {"aac"},
    "rtsp": set(),
}
OPUS_RATE = 48000
BITS_PER_CHANNEL = 96_000
PRIMING = Fraction(1, 10)  # seconds before the start that a decoder needs, and a player hides
SEEK_LEAD = 2  # seconds; tracks are interleaved only roughly
KEPT_TAGS = ("language", "title")


class Track:
    """One audio track on its way into the output."""

    def __init__(self, source: av.AudioStream, output: OutputContainer) -> None:
        self._source = source
        self._hidden = _hidden_seconds(source, output.format.name)
        self._timeline = Timeline()
        self._last_pts: int | None = None
        self.is_copied = _can_copy(source, output.format.name)
        if self.is_copied:
            self.stream = output.add_stream_from_template(source)
        else:
            self.stream = _add_encoder(source, output)
        self.stream.metadata.update(
            {k: v for k, v in text_tags(source.metadata).items() if k in KEPT_TAGS}
        )
        self.stream.disposition = source.disposition

    def convert(self, packet: Packet, origin: Fraction) -> list[Packet]:
        """The output's packets for one of the source's, timed from `origin`."""
        assert packet.pts is not None
        clock = fraction(packet.time_base)
        self._timeline.place(packet.pts * clock, (packet.duration or 0) * clock)
        shift = round((origin - self._timeline.shift) / clock)
        packet.dts = None if packet.dts is None else packet.dts - shift
        packet.pts -= shift
        if self._last_pts is not None and packet.pts <= self._last_pts:
            return []  # damage; a muxer would refuse it
        self._last_pts = packet.pts
        if self.is_copied:
            packet.stream = self.stream
            return [packet] if packet.pts * clock >= -self._hidden else []
        try:
            frames = self._source.decode(packet)
        except av.FFmpegError:
            return []
        heard = [frame for frame in frames if (frame.pts or 0) >= 0]
        return [encoded for frame in heard for encoded in self.stream.encode(frame)]

    def flush(self) -> list[Packet]:
        return [] if self.is_copied else self.stream.encode(None)


def _hidden_seconds(source: av.AudioStream, muxer: str) -> Fraction | float:
    """How much sound before 0 a container can hide. More would delay the picture."""
    if muxer in ("mp4", "mov"):
        return math.inf  # by an edit list
    return codec_delay(source) if muxer in ("matroska", "webm") else Fraction(0)


def _can_copy(source: av.AudioStream, muxer: str) -> bool:
    if muxer in COPIED_INTO and source.codec_context.codec.canonical_name not in COPIED_INTO[muxer]:
        return False
    try:  # only writing a header tells whether a muxer really takes a track
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            trial.add_stream_from_template(source)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True


def _add_encoder(source: av.AudioStream, output: OutputContainer) -> av.AudioStream:
    name = "libopus" if output.format.name == "webm" else "aac"
    rates = av.Codec(name, "w").audio_rates or ()
    rate = source.codec_context.sample_rate
    if name != "aac" or rate not in rates:
        rate = OPUS_RATE
    stream = output.add_stream(name, rate=rate, time_base=Fraction(1, rate))
    assert isinstance(stream, av.AudioStream)
    channels = source.codec_context.layout.nb_channels
    layouts = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 8: "7.1"}
    encoder = stream.codec_context
    encoder.layout = layouts.get(channels, "stereo")
    encoder.bit_rate = BITS_PER_CHANNEL * encoder.layout.nb_channels
    return stream


class Sound:
    """Every audio track of a file between two times. Create it before anything is muxed."""

    def __init__(
        self, path: Path, output: OutputContainer, start: Fraction, end: Fraction | None
    ) -> None:
        self._input = open_container(path)
        self._output = output
        origin = origin_of(self._input)
        self._start = origin + start
        self._end = None if end is None else origin + end
        streams = [stream for stream in self._input.streams.audio if stream.codec_context]
        if len(streams) < len(self._input.streams.audio):
            log.warning("%s has an audio track in an unknown codec, which is left out", path)
        self._tracks = {stream.index: Track(stream, output) for stream in streams}
        if streams and start > SEEK_LEAD:
            self._seek(self._start - SEEK_LEAD)
        select_only(self._input, list(self._tracks))
        self._packets = self._read()
        self._reached = -PRIMING

    def _seek(self, time: Fraction) -> None:
        try:
            self._input.seek(int(time * av.time_base))
        except av.FFmpegError:
            log.debug("cannot seek, so the sound is read from its start")

    def _read(self) -> Iterator[tuple[Fraction, Packet]]:
        """The packets in range, each with its time from the start."""
        running = set(self._tracks)
        for packet in read_packets(self._input) if running else ():
            clock = fraction(packet.time_base)
            is_timed = packet.pts is not None and clock
            if not is_timed or packet.is_corrupt or packet.stream_index not in self._tracks:
                continue  # the video's reader tells of damage
            time = (packet.pts or 0) * clock
            if self._end is not None and time >= self._end:
                running.discard(packet.stream_index)
                if not running:
                    return
            elif time + (packet.duration or 0) * clock > self._start - PRIMING:
                yield time - self._start, packet

    def advance(self, time: Fraction | None) -> None:
        """Mux the sound up to a time in the output, or all that is left."""
        while time is None or self._reached <= time:
            entry = next(self._packets, None)
            if entry is None:
                return
            self._reached, packet = entry
            track = self._tracks[packet.stream_index]
            with suppress(av.InvalidDataError):  # a muxer may look into a damaged packet
                self._output.mux(track.convert(packet, self._start))

    def flush(self) -> None:
        for track in self._tracks.values():
            self._output.mux(track.flush())

    def close(self) -> None:
        self._input.close()
