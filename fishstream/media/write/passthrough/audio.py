"""Decides whether each audio track is copied or transcoded, and rotates ambisonic audio.

Channels are mixed only for ambisonics: to rotate the sound field with the view, and to add a stereo
track to an output that is not spherical.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial

import av
import numpy as np
from av.stream import Disposition
from numpy.polynomial.legendre import Legendre

from fishstream.geometry.space import Array
from fishstream.media.tags.spatial_audio import AmbisonicLayout
from fishstream.media.tags.video import MATROSKA_MUXERS
from fishstream.media.write.passthrough.audio_tracks import (
    AudioEncoding,
    CopiedAudioTrack,
    MixingMatrix,
    SharedAudioDecoder,
    TranscodedAudioTrack,
)
from fishstream.media.write.passthrough.writer import (
    PassthroughWriter,
    StreamMapContext,
    StreamMapEntry,
    can_copy,
    copy_track_tags,
    track_name,
)
from fishstream.media.write.sink import Job

# The codecs that players of each format reliably play. Matroska and MOV take all they can hold.
COPYABLE_CODECS: dict[str, set[str]] = {
    "mp4": {"aac", "mp3", "opus", "flac"},
    "mpegts": {"aac", "mp3", "ac3", "eac3"},
    "flv": {"aac"},
    "rtsp": set(),
}
# The layouts whose channels each encoder keeps in their order.
OPUS_LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "7.1")
AAC_LAYOUTS = (*OPUS_LAYOUTS, "4.0")
# For channels that are not loudspeakers: layouts without an LFE channel, which would be filtered.
FULL_RANGE_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0"}
OPUS_MUXERS = ("mp4", "mpegts", "nut", *MATROSKA_MUXERS)
OPUS_AMBISONIC_FAMILY, OPUS_DISCRETE_FAMILY = 2, 255
ENCODER_NAMES = {"aac": "AAC", "libopus": "Opus", "pcm_s24le": "24-bit PCM"}

MIRROR = np.diag([-1, 1, 1])
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
MICROPHONE_ANGLE = math.radians(60)  # of the two cardioids, to each side of the view
W, Y, Z, X = range(4)  # the first ambisonic components: omnidirectional, left, up and forward


def audio_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield the entries for all audio tracks."""
    streams = context.source.streams.audio
    known = [each for each in streams if each.codec_context and each.codec_context.sample_rate]
    layouts = [_ambisonic_layout(context, stream) for stream in known]
    adds_stereo = all(layouts) and not context.job.settings.is_spherical
    for stream, layout in zip(known, layouts, strict=True):
        mapper = _AudioMapper(context, stream, layout)
        if adds_stereo and stream is known[0]:
            yield mapper.stereo_entry()
        yield from mapper.entries(may_be_default=not adds_stereo)
    for stream in streams:
        if stream not in known:
            yield StreamMapEntry(track_name(stream, "sound"), note="it is in an unknown codec")


def _ambisonic_layout(context: StreamMapContext, stream: av.AudioStream) -> AmbisonicLayout | None:
    """Return the layout from the `SA3D` box if that fits the stream, or else from the codec."""
    channels = stream.codec_context.layout
    tagged = context.sa3d_layout_of(stream)
    if tagged and len(tagged.channel_map) == channels.nb_channels:
        return tagged
    return AmbisonicLayout.from_layout_name(channels.name, channels.nb_channels)


class _AudioMapper:
    """Makes the entries, and then the output tracks, for one audio track of the source."""

    def __init__(
        self, context: StreamMapContext, source: av.AudioStream, ambisonic: AmbisonicLayout | None
    ) -> None:
        self._context = context
        self._source = source
        self._ambisonic = ambisonic
        self._codec = source.codec_context.codec
        self._layout = source.codec_context.layout
        self._decoder = SharedAudioDecoder(source)
        layout_name = ambisonic.name if ambisonic else self._layout.name
        self._name = track_name(source, "sound", self._codec.canonical_name, layout_name)

    def entries(self, may_be_default: bool) -> Iterator[StreamMapEntry]:
        """Yield the track's entries. With `may_be_default` it keeps its default disposition."""
        context = self._context
        is_rotated = self._ambisonic is not None and _is_view_rotated(context.job)
        is_pcm = self._codec.name.startswith("pcm_")
        if not is_rotated and self._can_copy():
            yield StreamMapEntry(self._name, partial(self._add_track, None, may_be_default))
        else:
            encoding = choose_audio_encoding(context.muxer, self._layout, self._ambisonic, is_pcm)
            if encoding is None:
                yield context.unsupported(self._name)
                return
            how = "turned with the picture, as" if is_rotated else "encoded again as"
            add_to = partial(self._add_track, encoding, may_be_default)
            yield StreamMapEntry(self._name, add_to, f"{how} {ENCODER_NAMES[encoding.encoder]}")
        if self._ambisonic and not context.is_file_format:
            yield context.unsupported(f"the ambisonic mark of track {self._source.index}")

    def stereo_entry(self) -> StreamMapEntry:
        """Return the entry for a stereo downmix of an ambisonic track, which is the default."""

        def add_to(writer: PassthroughWriter) -> None:
            encoder = "libopus" if self._context.muxer == "webm" else "aac"
            encoding = AudioEncoding(encoder, "stereo")
            mixing = self._mixing_matrix(writer, _stereo_downmix_matrix)
            track = TranscodedAudioTrack(self._decoder, writer.output, encoding, mixing)
            copy_track_tags(self._source, track.stream)
            track.stream.disposition = Disposition.default
            writer.add(self._source, track)

        return StreamMapEntry(self._name, add_to, "also as stereo that faces the view")

    def _can_copy(self) -> bool:
        muxer, codec = self._context.muxer, self._codec.canonical_name
        if muxer in COPYABLE_CODECS and codec not in COPYABLE_CODECS[muxer]:
            return False
        source = self._context.job.source.input
        if source and source.has_padded_joins:
            return False
        codec_says_ambisonic = codec == "opus" and self._layout.name.startswith("ambisonic")
        if self._ambisonic and muxer in MATROSKA_MUXERS and not codec_says_ambisonic:
            return False  # Matroska has no tag for ambisonics, so the codec must have one
        return can_copy(self._source, muxer)

    def _add_track(
        self, encoding: AudioEncoding | None, may_be_default: bool, writer: PassthroughWriter
    ) -> None:
        """Add the track to the output, transcoded if there is an `encoding` and else copied."""
        track: CopiedAudioTrack | TranscodedAudioTrack
        if encoding:
            mixing = self._mixing_matrix(writer, _rotation_matrix) if self._ambisonic else None
            track = TranscodedAudioTrack(self._decoder, writer.output, encoding, mixing)
        else:
            track = CopiedAudioTrack(self._source, writer.output)
        copy_track_tags(self._source, track.stream)
        if not may_be_default:
            track.stream.disposition &= ~Disposition.default
        if self._ambisonic:
            layout = self._ambisonic.in_acn_order() if encoding else self._ambisonic
            writer.extras.ambisonics[track.stream.index] = layout
        writer.add(self._source, track)

    def _mixing_matrix(
        self, writer: PassthroughWriter, matrix_for: Callable[[AmbisonicLayout, Array], Array]
    ) -> MixingMatrix:
        """Return the function of time that applies `matrix_for` to the view's rotation."""

        @lru_cache(maxsize=1)  # each block of samples begins when the previous one ends
        def at(seconds: float) -> Array:
            assert self._ambisonic is not None
            settings = writer.job.settings_at(float(writer.origin) + seconds)
            view_to_camera = settings.view.rotation_to(settings.camera)
            if writer.job.input_options.mirror:
                view_to_camera = MIRROR @ view_to_camera
            return matrix_for(self._ambisonic, view_to_camera)

        return at


def choose_audio_encoding(
    muxer: str,
    source: av.AudioLayout,
    ambisonic: AmbisonicLayout | None = None,
    is_pcm: bool = False,
) -> AudioEncoding | None:
    """Return an encoding that keeps these channels separate and in order, if the muxer has one."""
    channels = source.nb_channels
    layout = source.name.removesuffix("(side)")
    if ambisonic or layout.endswith("channels") or channels <= 2:
        layout = FULL_RANGE_LAYOUTS.get(channels, "")
    needs_opus = muxer == "webm" or (ambisonic and muxer == "matroska")
    if muxer == "mov" and (is_pcm or layout not in AAC_LAYOUTS):
        return AudioEncoding("pcm_s24le", f"{channels} channels")
    if layout in AAC_LAYOUTS and not needs_opus:
        return AudioEncoding("aac", layout)
    if muxer not in OPUS_MUXERS:
        return None
    if ambisonic and muxer in ("mp4", *MATROSKA_MUXERS):
        return AudioEncoding("libopus", ambisonic.name, OPUS_AMBISONIC_FAMILY)
    if layout in OPUS_LAYOUTS:
        return AudioEncoding("libopus", layout)
    return AudioEncoding("libopus", f"{channels} channels", OPUS_DISCRETE_FAMILY)


def _is_view_rotated(job: Job) -> bool:
    """Return whether the view is rotated or mirrored relative to the camera at any time."""
    settings = job.settings
    is_identity = np.allclose(settings.view.rotation_to(settings.camera), np.eye(3))
    varies = bool(settings.keyframes or settings.stabilization)
    return varies or job.input_options.mirror or not is_identity


def _rotation_matrix(layout: AmbisonicLayout, view_to_camera: Array) -> Array:
    """Return the matrix from a track's channels to the sound field of the view, in ACN order.

    It decodes the field to virtual loudspeakers, rotates those, and encodes them again.
    Head-locked stereo passes unchanged.
    """
    directions, decoder = _virtual_loudspeakers(layout.order)
    encoder = _spherical_harmonics(view_to_camera.T @ directions, layout.order)
    matrix = np.eye(len(layout.channel_map))
    matrix[: layout.components, : layout.components] = encoder @ decoder
    to_acn_order = np.eye(len(matrix))[list(layout.channel_map)]
    return np.asarray(matrix @ to_acn_order)


def _stereo_downmix_matrix(layout: AmbisonicLayout, view_to_camera: Array) -> Array:
    """Return the matrix from a track's channels to two virtual cardioids that face the view."""
    microphones = np.zeros((2, len(layout.channel_map)))
    microphones[:, W] = 0.5
    microphones[:, X] = 0.5 * math.cos(MICROPHONE_ANGLE)
    microphones[:, Y] = 0.5 * math.sin(MICROPHONE_ANGLE) * np.array([1, -1])
    if layout.has_head_locked_stereo:
        microphones[:, layout.components :] = np.eye(2)
    return np.asarray(microphones @ _rotation_matrix(layout, view_to_camera))


@cache
def _virtual_loudspeakers(order: int) -> tuple[Array, Array]:
    """Return directions on a Fibonacci sphere, and the matrix that decodes a field to them."""
    count = 4 * (order + 1) ** 2
    down = (2 * np.arange(count) + 1) / count - 1
    horizontal = np.sqrt(1 - down**2) * np.exp(1j * GOLDEN_ANGLE * np.arange(count))
    directions = np.array([horizontal.real, down, horizontal.imag])
    return directions, np.linalg.pinv(_spherical_harmonics(directions, order))


def _spherical_harmonics(rays: Array, order: int) -> Array:
    """Return the real SN3D harmonics, with a row for each in ACN order and a column per ray."""
    right, down, forward = rays
    horizontal = forward - 1j * right  # its argument is the azimuth, which grows to the left
    rows = []
    for degree in range(order + 1):
        for index in range(-degree, degree + 1):
            m = abs(index)
            ratio = math.factorial(degree - m) / math.factorial(degree + m)
            weight = math.sqrt(ratio * (2 if m else 1))
            azimuthal = (horizontal**m).imag if index < 0 else (horizontal**m).real
            rows.append(weight * _legendre_derivative(degree, m)(-down) * azimuthal)
    return np.array(rows)


@cache
def _legendre_derivative(degree: int, derivative: int) -> Legendre:
    return Legendre.basis(degree).deriv(derivative)
