"""What becomes of each sound track. No channel is mixed into another unless the picture turns."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import av
import numpy as np
from av.stream import Disposition

from fishstream.geometry.space import Array
from fishstream.media.tags.spatial_audio import AmbisonicLayout
from fishstream.media.write.carry import sound_field
from fishstream.media.write.carry.entry import (
    MATROSKA_MUXERS,
    Conversion,
    Entry,
    copy_labels,
    name_of,
)
from fishstream.media.write.carry.side_writer import SideWriter, can_copy
from fishstream.media.write.carry.sound_tracks import (
    CopiedSound,
    Decoder,
    EncodedSound,
    Mixing,
    SoundFormat,
)
from fishstream.media.write.sink import Job

# Sound that players of these can be trusted with. Matroska and MOV take whatever they can hold.
COPIED_INTO: dict[str, set[str]] = {
    "mp4": {"aac", "mp3", "opus", "flac"},
    "mpegts": {"aac", "mp3", "ac3", "eac3"},
    "flv": {"aac"},
    "rtsp": set(),
}
# The layouts that come out of each encoder in the order that they went in.
OPUS_LAYOUTS = ("mono", "stereo", "3.0", "quad", "5.0", "5.1", "7.1")
AAC_LAYOUTS = (*OPUS_LAYOUTS, "4.0")
# For channels that are no loudspeakers: layouts with no bass channel, which would be filtered.
FULL_RANGE_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0"}
OPUS_MUXERS = ("mp4", "mpegts", "nut", *MATROSKA_MUXERS)
AMBISONIC_FAMILY, UNLABELLED_FAMILY = 2, 255
MIRROR = np.diag([-1, 1, 1])
ENCODER_NAMES = {"aac": "AAC", "libopus": "Opus", "pcm_s24le": "24-bit PCM"}


def sound_entries(conversion: Conversion) -> Iterator[Entry]:
    streams = conversion.source.streams.audio
    known = [each for each in streams if each.codec_context and each.codec_context.sample_rate]
    marks = [_ambisonics(conversion, stream) for stream in known]
    wants_stereo = all(marks) and not conversion.job.settings.is_spherical
    for stream, mark in zip(known, marks, strict=True):
        sound = Sound(conversion, stream, mark)
        if wants_stereo and stream is known[0]:
            yield sound.stereo_entry()
        yield from sound.entries(is_spare=wants_stereo)
    for stream in streams:
        if stream not in known:
            yield Entry(name_of(stream, "sound"), note="it is in an unknown codec")


def _ambisonics(conversion: Conversion, stream: av.AudioStream) -> AmbisonicLayout | None:
    layout = stream.codec_context.layout
    mark = conversion.mark_of(stream)
    if mark and len(mark.channel_map) == layout.nb_channels:
        return mark
    return AmbisonicLayout.from_layout_name(layout.name, layout.nb_channels)


class Sound:
    """One sound track of the source."""

    def __init__(
        self, conversion: Conversion, source: av.AudioStream, mark: AmbisonicLayout | None
    ) -> None:
        self._conversion = conversion
        self._source = source
        self._mark = mark
        self._codec = source.codec_context.codec
        self._layout = source.codec_context.layout
        self._decoder = Decoder(source)
        layout = mark.name if mark else self._layout.name
        self._name = name_of(source, "sound", self._codec.canonical_name, layout)

    def entries(self, is_spare: bool) -> Iterator[Entry]:
        """A spare track is not the one that players start with."""
        is_turned = self._mark is not None and _is_turned(self._conversion.job)
        is_pcm = self._codec.name.startswith("pcm_")
        if not is_turned and self._can_be_copied():
            yield Entry(self._name, partial(self._carry, None, is_spare))
        elif form := format_for(self._conversion.muxer, self._layout, self._mark, is_pcm):
            how = "turned with the picture, as" if is_turned else "encoded again as"
            note = f"{how} {ENCODER_NAMES[form.encoder]}"
            yield Entry(self._name, partial(self._carry, form, is_spare), note)
        else:
            yield self._conversion.unsupported(self._name)
            return
        if self._mark and not self._conversion.is_file_format:
            yield self._conversion.unsupported(f"the ambisonic mark of track {self._source.index}")

    def stereo_entry(self) -> Entry:
        def carry(writer: SideWriter) -> None:
            form = SoundFormat("libopus" if self._conversion.muxer == "webm" else "aac", "stereo")
            mixing = self._mixing(writer, sound_field.stereo)
            track = EncodedSound(self._decoder, writer.output, form, mixing)
            copy_labels(self._source, track.stream)
            track.stream.disposition = Disposition.default
            writer.add(self._source, track)

        return Entry(self._name, carry, "also as stereo that faces the view")

    def _can_be_copied(self) -> bool:
        muxer, codec = self._conversion.muxer, self._codec.canonical_name
        if muxer in COPIED_INTO and codec not in COPIED_INTO[muxer]:
            return False
        source = self._conversion.job.source.input
        if source and source.has_padded_joins:
            return False
        is_marked_inside = codec == "opus" and self._layout.name.startswith("ambisonic")
        if self._mark and muxer in MATROSKA_MUXERS and not is_marked_inside:
            return False  # Matroska has no mark of its own
        return can_copy(self._source, muxer)

    def _carry(self, form: SoundFormat | None, is_spare: bool, writer: SideWriter) -> None:
        track: CopiedSound | EncodedSound
        if form:
            mixing = self._mixing(writer, sound_field.turning) if self._mark else None
            track = EncodedSound(self._decoder, writer.output, form, mixing)
        else:
            track = CopiedSound(self._source, writer.output)
        copy_labels(self._source, track.stream)
        if is_spare:
            track.stream.disposition &= ~Disposition.default
        if self._mark:
            mark = self._mark.in_acn_order() if form else self._mark
            writer.extras.ambisonics[track.stream.index] = mark
        writer.add(self._source, track)

    def _mixing(
        self, writer: SideWriter, matrix: Callable[[AmbisonicLayout, Array], Array]
    ) -> Mixing:
        @lru_cache(maxsize=1)  # a block begins when the one before it ends
        def at(seconds: float) -> Array:
            assert self._mark is not None
            settings = writer.job.settings_at(float(writer.origin) + seconds)
            turn = settings.view.turn(settings.camera)
            return matrix(self._mark, MIRROR @ turn if writer.job.access.mirror else turn)

        return at


def format_for(
    muxer: str, source: av.AudioLayout, mark: AmbisonicLayout | None = None, is_pcm: bool = False
) -> SoundFormat | None:
    """A way to encode these channels that keeps them apart and in order."""
    channels, layout = source.nb_channels, source.name.removesuffix("(side)")
    if mark or layout.endswith("channels") or channels <= 2:
        layout = FULL_RANGE_LAYOUTS.get(channels, "")
    needs_opus = muxer == "webm" or (mark and muxer == "matroska")
    if muxer == "mov" and (is_pcm or layout not in AAC_LAYOUTS):
        return SoundFormat("pcm_s24le", f"{channels} channels")
    if layout in AAC_LAYOUTS and not needs_opus:
        return SoundFormat("aac", layout)
    if muxer not in OPUS_MUXERS:
        return None
    if mark and muxer in ("mp4", *MATROSKA_MUXERS):
        return SoundFormat("libopus", mark.name, AMBISONIC_FAMILY)
    if layout in OPUS_LAYOUTS:
        return SoundFormat("libopus", layout)
    return SoundFormat("libopus", f"{channels} channels", UNLABELLED_FAMILY)


def _is_turned(job: Job) -> bool:
    settings = job.settings
    is_straight = np.allclose(settings.view.turn(settings.camera), np.eye(3))
    return bool(
        settings.keyframes or settings.stabilization or job.access.mirror or not is_straight
    )
