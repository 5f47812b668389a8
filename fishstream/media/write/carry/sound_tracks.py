"""Sound on its way into an output: copied, or decoded, passed through a matrix and encoded."""

import logging
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.container import OutputContainer

from fishstream.geometry.space import Array
from fishstream.media.pyav import Packet, codec_delay, fraction
from fishstream.media.write.carry.entry import MATROSKA_MUXERS, MP4_MUXERS
from fishstream.media.write.carry.side_writer import Track

log = logging.getLogger(__name__)

OPUS_RATE = 48000
BITS_PER_CHANNEL = 96_000
# These would pass one channel off as a louder or softer copy of its neighbour, or as noise.
AAC_CHANNELS_APART = {"aac_is": "0", "aac_pns": "0"}

# From the source's channels to the output's, at a time in the output.
Mixing = Callable[[float], Array]


class SoundFormat(NamedTuple):
    encoder: str
    layout: str  # only a label: channels go in by their number
    mapping_family: int | None = None  # of Opus


class Block(NamedTuple):
    first: int  # the number of its first sample in the output
    samples: Array  # a column for each channel


class CopiedSound(Track):
    def __init__(self, source: av.AudioStream, output: OutputContainer) -> None:
        self.stream = output.add_stream_from_template(source)
        # How much sound before 0 the container can hide. More would delay the picture.
        self._hidden: Fraction | float = 0
        if output.format.name in MP4_MUXERS:
            self._hidden = math.inf  # by an edit list
        elif output.format.name in MATROSKA_MUXERS:
            self._hidden = codec_delay(source)
        self._last_pts = -math.inf

    def convert(self, packet: Packet) -> list[Packet]:
        assert packet.pts is not None
        is_too_early = packet.pts * fraction(packet.time_base) < -self._hidden
        if is_too_early or packet.pts <= self._last_pts:  # that is damage, which a muxer refuses
            return []
        self._last_pts = packet.pts
        packet.stream = self.stream
        return [packet]


class Decoder:
    """Decodes a packet once, however many tracks are made from it."""

    def __init__(self, source: av.AudioStream) -> None:
        self._source = source
        self._layout = source.codec_context.layout
        self.rate = source.codec_context.sample_rate
        self._resamplers: dict[tuple[str, str, int], av.AudioResampler] = {}
        self._packet: Packet | None = None
        self._blocks: list[Block] = []
        self._next = 0

    def blocks(self, packet: Packet) -> list[Block]:
        """The samples from time 0 on."""
        if packet is not self._packet:
            self._packet = packet
            try:
                frames = self._source.decode(packet)
            except av.FFmpegError:
                frames = []
            blocks = [self._block(each) for frame in frames for each in self._as_floats(frame)]
            self._blocks = [block for block in blocks if len(block.samples)]
        return self._blocks

    def _as_floats(self, frame: av.AudioFrame) -> list[av.AudioFrame]:
        key = frame.format.name, frame.layout.name, frame.sample_rate
        if key not in self._resamplers:
            is_same = frame.layout.nb_channels == self._layout.nb_channels
            if not is_same:
                message = "sound track %d changes to %s midway, and is mixed to stay %s"
                log.warning(message, self._source.index, frame.layout.name, self._layout.name)
            layout = None if is_same else self._layout
            self._resamplers[key] = av.AudioResampler("flt", layout, self.rate)
        return self._resamplers[key].resample(frame)

    def _block(self, frame: av.AudioFrame) -> Block:
        samples = frame.to_ndarray().reshape(frame.samples, -1)
        first = self._next
        if frame.pts is not None:
            first = round(frame.pts * fraction(frame.time_base) * self.rate)
        if first < 0:
            return Block(0, samples[-first:])
        first = max(first, self._next)
        self._next = first + len(samples)
        return Block(first, samples)


class SoundEncoder:
    def __init__(self, output: OutputContainer, form: SoundFormat, rate: int) -> None:
        """`rate` is that of the blocks."""
        self._layout, self._rate = form.layout, rate
        rates = av.Codec(form.encoder, "w").audio_rates or (rate,)
        rate = rate if rate in rates and form.encoder != "libopus" else OPUS_RATE
        stream = output.add_stream(form.encoder, rate=rate, time_base=Fraction(1, rate))
        assert isinstance(stream, av.AudioStream)
        self.stream = stream
        codec = stream.codec_context
        codec.layout = form.layout
        codec.bit_rate = BITS_PER_CHANNEL * codec.layout.nb_channels
        if form.mapping_family:
            codec.options = {"mapping_family": str(form.mapping_family)}
        elif form.encoder == "aac" and codec.layout.nb_channels > 2:
            codec.options = dict(AAC_CHANNELS_APART)

    def encode(self, block: Block) -> list[Packet]:
        packed = np.ascontiguousarray(block.samples, np.float32).reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(packed, format="flt", layout=self._layout)
        frame.sample_rate = self._rate
        frame.time_base = Fraction(1, self._rate)
        frame.pts = block.first
        return self.stream.encode(frame)

    def flush(self) -> list[Packet]:
        return self.stream.encode(None)


class EncodedSound(SoundEncoder, Track):
    def __init__(
        self, decoder: Decoder, output: OutputContainer, form: SoundFormat, mixing: Mixing | None
    ) -> None:
        super().__init__(output, form, decoder.rate)
        self._decoder = decoder
        self._mixing = mixing

    def convert(self, packet: Packet) -> list[Packet]:
        blocks = map(self._mixed, self._decoder.blocks(packet))
        return [encoded for block in blocks for encoded in self.encode(block)]

    def _mixed(self, block: Block) -> Block:
        """It glides from one matrix to the next, since a step would click."""
        if self._mixing is None:
            return block
        first, samples = block
        times = first / self._rate, (first + len(samples)) / self._rate
        before, after = (samples @ self._mixing(time).T for time in times)
        share = np.linspace(0, 1, len(samples), endpoint=False)[:, None]
        return Block(first, before + share * (after - before))
