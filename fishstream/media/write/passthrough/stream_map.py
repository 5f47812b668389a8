"""Builds the stream map: a list of each track and tag of the source, with what is done to it.

The same list does the work and makes the report of `info`. To pass something new through, write a
function that yields a `StreamMapEntry` for it, and add that function to `_build_stream_map`.
"""

from collections.abc import Iterator
from contextlib import closing
from fractions import Fraction

from av.container import OutputContainer
from av.stream import Disposition

from fishstream.media.read.container import open_container, size_of
from fishstream.media.read.inputs import SideTrackReader
from fishstream.media.tags import matroska
from fishstream.media.tags.hdr10 import Hdr10Metadata
from fishstream.media.tags.video import MATROSKA_MUXERS
from fishstream.media.write.encoders import EncoderConfig
from fishstream.media.write.passthrough import audio, metadata, subtitles
from fishstream.media.write.passthrough.writer import (
    Mux,
    PassthroughWriter,
    StreamMapContext,
    StreamMapEntry,
    already_in_video,
    track_name,
)
from fishstream.media.write.sink import Job

# Kinds of frame side data that no encoder is given, by FFmpeg's names.
DROPPED_SIDE_DATA = {
    "A53_CC": "closed captions",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "DYNAMIC_HDR_VIVID": "HDR Vivid data",
    "DOVI_METADATA": "Dolby Vision data",
    "ICC_PROFILE": "the ICC profile",
}


def stream_map_of(job: Job) -> list[StreamMapEntry]:
    """Return the stream map for an MP4 output. It is empty for a still or a live source."""
    if job.source.input is None or not job.source.has_timeline:
        return []
    with closing(SideTrackReader(job.source.input, Fraction(0), None)) as reader:
        encoder = EncoderConfig.choose(job.encoding, "mp4")
        context = StreamMapContext(job, reader.container, "mp4", encoder, can_be_tagged=True)
        return _build_stream_map(context)


def open_passthrough(
    output: OutputContainer,
    mux: Mux,
    job: Job,
    encoder: EncoderConfig,
    origin: Fraction,
    can_be_tagged: bool,
) -> PassthroughWriter | None:
    """Apply the stream map to an output. Return None for a still or a live source.

    Args:
        output: A container that has its video stream, and no packet yet.
        mux: Writes one packet into it.
        job: The conversion.
        encoder: The encoder of the video stream.
        origin: The source's time at the start of the output.
        can_be_tagged: Whether the caller passes the extra metadata to `tag_video` at the end.
    """
    if job.source.input is None or not job.source.has_timeline:
        return None
    muxer = output.format.name
    reader = SideTrackReader(job.source.input, origin, job.end)
    try:
        writer = PassthroughWriter(reader, output, mux, job, origin)
        context = StreamMapContext(job, reader.container, muxer, encoder, can_be_tagged)
        for entry in _build_stream_map(context):
            if entry.add_to:
                entry.add_to(writer)
            elif entry.needs_warning:
                writer.dropped[entry.note].append(entry.item)
        writer.start()
        needs_tags = job.settings.is_spherical or writer.extras.hdr10
        if can_be_tagged and needs_tags and muxer in MATROSKA_MUXERS:
            output.streams.video[0].metadata["title"] = matroska.PLACEHOLDER_NAME
    except BaseException:
        reader.close()
        raise
    return writer


def _build_stream_map(context: StreamMapContext) -> list[StreamMapEntry]:
    """Return all entries, in the order of the output's tracks."""
    return [
        *_video_entries(context),
        *audio.audio_entries(context),
        *subtitles.subtitle_entries(context),
        *subtitles.attachment_entries(context),
        *_second_file_entries(context),
        *metadata.telemetry_entries(context),
        *metadata.chapter_entries(context),
        *metadata.timecode_entries(context),
        *metadata.tag_entries(context),
    ]


def _video_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield the entries for the video tracks and their side data."""
    source = context.job.source
    output_size = context.job.settings.output_size(source.size)
    is_tone_mapped = context.encoder.tone_maps(source.format, output_size)
    note = "reprojected and tone-mapped" if is_tone_mapped else "reprojected"
    for stream in context.source.streams.video:
        width, height = size_of(stream)
        name = track_name(stream, "video", f"{width}x{height}")
        if stream.index in source.tracks:
            yield StreamMapEntry(name, already_in_video, note)
        elif stream.disposition & Disposition.attached_pic:
            yield StreamMapEntry("the cover picture")
        else:
            yield StreamMapEntry(name, needs_warning=False)  # opening the source has warned of it
    if source.has_alpha:
        yield StreamMapEntry("transparency")
    for kind, name in DROPPED_SIDE_DATA.items():
        if kind in source.side_data:
            yield StreamMapEntry(name)
    if hdr10 := Hdr10Metadata.from_side_data(source.side_data):
        yield _hdr10_entry(context, hdr10, is_tone_mapped)


def _hdr10_entry(
    context: StreamMapContext, hdr10: Hdr10Metadata, is_tone_mapped: bool
) -> StreamMapEntry:
    def add_to(writer: PassthroughWriter) -> None:
        writer.extras.hdr10 = hdr10

    name = "HDR10 data"
    if is_tone_mapped:
        return StreamMapEntry(name, note="8 bits are not HDR")
    if context.can_be_tagged:
        return StreamMapEntry(name, add_to)
    if hdr10.encoder_parameters(context.encoder.name):
        return StreamMapEntry(name, already_in_video)
    return context.unsupported(name)


def _second_file_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield the entries for the second lens's file, of which only the video is read."""
    source = context.job.source
    recordings = [part.info for part in source.parts] or [source]
    for path in (path for recording in recordings for path in recording.files[1:]):
        yield StreamMapEntry(f"the video of {path.name}", already_in_video, "reprojected")
        with open_container(path) as container:
            for stream in container.streams:
                if stream.type in ("audio", "subtitle"):
                    kind = "sound" if stream.type == "audio" else stream.type
                    yield StreamMapEntry(f"{track_name(stream, kind)} of {path.name}")
