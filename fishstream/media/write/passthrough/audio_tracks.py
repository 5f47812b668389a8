"""Writes audio tracks: copied, transcoded through a mixing matrix, or from a live source."""

import logging
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
from av.container import OutputContainer

from fishstream.geometry.space import Array
from fishstream.media.pyav import Packet, codec_delay, fraction, free_old_resamplers
from fishstream.media.read.live import SAMPLE_RATE, LiveSound
from fishstream.media.tags.video import MATROSKA_MUXERS, MP4_MUXERS
from fishstream.media.write.passthrough.writer import Mux, PassthroughTrack

log = logging.getLogger(__name__)

OPUS_RATE = 48000
BITRATE_PER_CHANNEL = 96_000
# Intensity stereo would code a channel as a scaled copy of its neighbour, and perceptual noise
# substitution would code it as noise.
AAC_INDEPENDENT_CHANNELS = {"aac_is": "0", "aac_pns": "0"}
MAX_LIVE_LAG_SECONDS = 2  # by which live audio may arrive after its video
LIVE_LEAD_SECONDS = 0.1  # of audio ahead of the video, so that the muxer need not delay the video

# Gives the matrix from the source's channels to the output's, at a time in the output.
MixingMatrix = Callable[[float], Array]


class AudioEncoding(NamedTuple):
    """Says how an audio track is encoded."""

    encoder: str
    layout: str  # only a label, since channels are passed by their index and never remixed
    mapping_family: int | None = None  # of Opus


class SampleBlock(NamedTuple):
    """Consecutive samples of decoded audio."""

    start: int  # the index of the first sample in the output
    samples: Array  # with a column for each channel


class CopiedAudioTrack(PassthroughTrack):
    """Copies an audio track's packets without decoding them."""

    def __init__(self, source: av.AudioStream, output: OutputContainer) -> None:
        self.stream = output.add_stream_from_template(source)
        # The seconds of audio before time 0 that players skip. More would delay the video.
        self._max_preroll: Fraction | float = 0
        if output.format.name in MP4_MUXERS:
            self._max_preroll = math.inf  # an edit list skips any amount
        elif output.format.name in MATROSKA_MUXERS:
            self._max_preroll = codec_delay(source)
        self._last_pts = -math.inf

    def convert(self, packet: Packet) -> list[Packet]:
        assert packet.pts is not None
        is_too_early = packet.pts * fraction(packet.time_base) < -self._max_preroll
        is_out_of_order = packet.pts <= self._last_pts  # this is damage, which a muxer refuses
        if is_too_early or is_out_of_order:
            return []
        self._last_pts = packet.pts
        packet.stream = self.stream
        return [packet]


class SharedAudioDecoder:
    """Decodes each packet to floats once, however many output tracks are made from it."""

    def __init__(self, source: av.AudioStream) -> None:
        self._source = source
        self._layout = source.codec_context.layout
        self.rate = source.codec_context.sample_rate
        self._resamplers: dict[tuple[str, str, int], av.AudioResampler] = {}
        self._last_packet: Packet | None = None
        self._last_blocks: list[SampleBlock] = []
        self._next_sample = 0

    def decode(self, packet: Packet) -> list[SampleBlock]:
        """Return the packet's samples from time 0 on. A damaged packet gives none."""
        if packet is not self._last_packet:
            self._last_packet = packet
            try:
                frames = self._source.decode(packet)
            except av.FFmpegError:
                frames = []
            blocks = [self._to_block(each) for frame in frames for each in self._resample(frame)]
            self._last_blocks = [block for block in blocks if len(block.samples)]
        return self._last_blocks

    def _resample(self, frame: av.AudioFrame) -> list[av.AudioFrame]:
        """Convert to floats, at the rate and with the number of channels that the track began."""
        key = frame.format.name, frame.layout.name, frame.sample_rate
        if key not in self._resamplers:
            layout = None
            if frame.layout.nb_channels != self._layout.nb_channels:
                message = "sound track %d changes to %s midway, and is mixed to stay %s"
                log.warning(message, self._source.index, frame.layout.name, self._layout.name)
                layout = self._layout
            self._resamplers[key] = av.AudioResampler("flt", layout, self.rate)
        return self._resamplers[key].resample(frame)

    def _to_block(self, frame: av.AudioFrame) -> SampleBlock:
        """Place a frame by its timestamp, but never before 0 or over the previous frame."""
        samples = frame.to_ndarray().reshape(frame.samples, -1)
        start = self._next_sample
        if frame.pts is not None:
            start = round(frame.pts * fraction(frame.time_base) * self.rate)
        if start < 0:
            return SampleBlock(0, samples[-start:])
        start = max(start, self._next_sample)
        self._next_sample = start + len(samples)
        return SampleBlock(start, samples)


class _AudioStreamEncoder:
    """Adds an audio stream to an output, and encodes blocks of samples that have `rate`."""

    def __init__(self, output: OutputContainer, encoding: AudioEncoding, rate: int) -> None:
        self._layout = encoding.layout
        self._input_rate = rate
        supported_rates = av.Codec(encoding.encoder, "w").audio_rates or (rate,)
        if rate not in supported_rates or encoding.encoder == "libopus":
            rate = OPUS_RATE
        stream = output.add_stream(encoding.encoder, rate=rate, time_base=Fraction(1, rate))
        assert isinstance(stream, av.AudioStream)
        self.stream = stream
        codec = stream.codec_context
        codec.layout = encoding.layout
        codec.bit_rate = BITRATE_PER_CHANNEL * codec.layout.nb_channels
        if encoding.mapping_family:
            codec.options = {"mapping_family": str(encoding.mapping_family)}
        elif encoding.encoder == "aac" and codec.layout.nb_channels > 2:
            codec.options = dict(AAC_INDEPENDENT_CHANNELS)

    def encode(self, block: SampleBlock) -> list[Packet]:
        interleaved = np.ascontiguousarray(block.samples, np.float32).reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(interleaved, format="flt", layout=self._layout)
        frame.sample_rate = self._input_rate
        frame.time_base = Fraction(1, self._input_rate)
        frame.pts = block.start
        return self.stream.encode(frame)

    def flush(self) -> list[Packet]:
        return self.stream.encode(None)


class TranscodedAudioTrack(PassthroughTrack):
    """Decodes an audio track, applies a mixing matrix if there is one, and encodes it."""

    def __init__(
        self,
        decoder: SharedAudioDecoder,
        output: OutputContainer,
        encoding: AudioEncoding,
        mixing: MixingMatrix | None,
    ) -> None:
        self._decoder = decoder
        self._encoder = _AudioStreamEncoder(output, encoding, decoder.rate)
        self._mixing = mixing
        self.stream = self._encoder.stream

    def convert(self, packet: Packet) -> list[Packet]:
        blocks = map(self._mix, self._decoder.decode(packet))
        return [encoded for block in blocks for encoded in self._encoder.encode(block)]

    def flush(self) -> list[Packet]:
        return self._encoder.flush()

    def _mix(self, block: SampleBlock) -> SampleBlock:
        """Crossfade from the matrix at the block's start to that at its end. A step would click."""
        if self._mixing is None:
            return block
        start, samples = block
        rate = self._decoder.rate
        at_start = samples @ self._mixing(start / rate).T
        at_end = samples @ self._mixing((start + len(samples)) / rate).T
        ramp = np.linspace(0, 1, len(samples), endpoint=False)[:, None]
        return SampleBlock(start, at_start + ramp * (at_end - at_start))


class LiveAudioTrack:
    """Encodes a live source's audio as one continuous track, with silence wherever none arrived.

    `origin` is the source's time at the start of the output.
    """

    def __init__(
        self,
        audio: LiveSound,
        output: OutputContainer,
        encoding: AudioEncoding,
        mux: Mux,
        origin: Fraction,
    ) -> None:
        self._audio = audio
        self._mux = mux
        self._origin = float(origin)
        self._encoder = _AudioStreamEncoder(output, encoding, SAMPLE_RATE)
        self._samples_written = 0
        self._has_started = False
        # An RTSP server aligns the tracks by when their first packets arrive, so those never wait.
        self._min_seconds = LIVE_LEAD_SECONDS if output.format.name == "rtsp" else 0

    def advance(self, time: Fraction) -> None:
        """Write the audio up to about a time in the output. Audio that is a little late waits."""
        if not self._has_started:
            self._has_started = True
            free_old_resamplers()  # those of the previous file or connection
        received_end = self._audio.end
        until = float(time) + LIVE_LEAD_SECONDS
        if received_end is not None and received_end - self._origin > time - MAX_LIVE_LAG_SECONDS:
            until = min(until, max(received_end - self._origin, self._min_seconds))
        self._write_until(until)

    def flush(self, time: Fraction) -> None:
        """End the track at a time in the output."""
        self._write_until(float(time))
        self._write(self._encoder.flush())

    def _write_until(self, time: float) -> None:
        while (count := min(round(time * SAMPLE_RATE) - self._samples_written, SAMPLE_RATE)) > 0:
            samples = self._audio.read(self._origin, self._samples_written, count)
            self._write(self._encoder.encode(SampleBlock(self._samples_written, samples)))
            self._samples_written += count

    def _write(self, packets: list[Packet]) -> None:
        for packet in packets:
            if (packet.pts or 0) >= 0:  # a stream cannot skip an encoder's priming samples
                self._mux(packet)
