"""A source's video tracks, and the data that rides in them."""

from collections.abc import Iterator

from av.stream import Disposition

from fishstream.media.read.container import size_of
from fishstream.media.read.inputs import open_container
from fishstream.media.tags.hdr10 import Hdr10Metadata
from fishstream.media.write.carry.entry import Conversion, Entry, name_of, with_the_video
from fishstream.media.write.carry.side_writer import SideWriter

# By FFmpeg's names for a frame's side data. No encoder is given these.
UNCARRIED = {
    "A53_CC": "closed captions",
    "DYNAMIC_HDR_PLUS": "HDR10+ data",
    "DYNAMIC_HDR_VIVID": "HDR Vivid data",
    "DOVI_METADATA": "Dolby Vision data",
    "ICC_PROFILE": "the ICC profile",
}


def video_entries(conversion: Conversion) -> Iterator[Entry]:
    source = conversion.job.source
    size = conversion.job.settings.output_size(source.size)
    is_tone_mapped = conversion.encoder.tone_maps(source.format, size)
    note = "reprojected and tone-mapped" if is_tone_mapped else "reprojected"
    for stream in conversion.source.streams.video:
        name = name_of(stream, "video", "{}x{}".format(*size_of(stream)))
        if stream.index in source.tracks:
            yield Entry(name, with_the_video, note)
        elif stream.disposition & Disposition.attached_pic:
            yield Entry("the cover picture")
        else:
            yield Entry(name, needs_warning=False)  # opening the source has said so
    if source.has_alpha:
        yield Entry("transparency")
    yield from (Entry(name) for kind, name in UNCARRIED.items() if kind in source.side_data)
    if hdr10 := Hdr10Metadata.from_side_data(source.side_data):
        yield _hdr10_entry(conversion, hdr10, is_tone_mapped)


def _hdr10_entry(conversion: Conversion, hdr10: Hdr10Metadata, is_tone_mapped: bool) -> Entry:
    def carry(writer: SideWriter) -> None:
        writer.extras.hdr10 = hdr10

    name = "HDR10 data"
    if is_tone_mapped:
        return Entry(name, note="8 bits are not HDR")
    if conversion.is_file:
        return Entry(name, carry)
    return (
        Entry(name, with_the_video)
        if hdr10.encoder_parameters(conversion.encoder.name)
        else conversion.unsupported(name)
    )


def other_file_entries(conversion: Conversion) -> Iterator[Entry]:
    """Of the second lens's file only the picture is read."""
    source = conversion.job.source
    recordings = [part.info for part in source.parts] or [source]
    for path in (path for each in recordings for path in each.files[1:]):
        yield Entry(f"the video of {path.name}", with_the_video, "reprojected")
        with open_container(path) as container:
            others = [each for each in container.streams if each.type in ("audio", "subtitle")]
            for stream in others:
                kind = "sound" if stream.type == "audio" else stream.type
                yield Entry(f"{name_of(stream, kind)} of {path.name}")
