"""The account of a conversion: each thing that the source holds, and what becomes of it.

One list of entries both does the work and makes the report. To carry something new, add a
function to LISTERS that yields an `Entry` for it.
"""

from contextlib import closing
from fractions import Fraction

from av.container import OutputContainer

from fishstream.media.read.side_tracks import SideTracks
from fishstream.media.tags import matroska
from fishstream.media.write.carry import metadata, picture, sensors, sound, subtitles
from fishstream.media.write.carry.entry import (
    MATROSKA_MUXERS,
    Conversion,
    Entry,
)
from fishstream.media.write.carry.side_writer import Mux, SideWriter
from fishstream.media.write.encoders import Encoder
from fishstream.media.write.sink import Job

# In the order of the output's tracks.
LISTERS = (
    picture.video_entries,
    sound.sound_entries,
    subtitles.subtitle_entries,
    subtitles.attachment_entries,
    picture.other_file_entries,
    sensors.sensor_entries,
    metadata.chapter_entries,
    metadata.timecode_entries,
    metadata.tag_entries,
)


def account_of(job: Job) -> list[Entry]:
    """What a conversion to an MP4 file would do. It is empty for a still or a live source."""
    if job.source.input is None or not job.source.has_timeline:
        return []
    with closing(SideTracks(job.source.input, Fraction(0), None)) as side:
        encoder = Encoder.choose(job.encoding, "mp4")
        return _entries(Conversion(job, side.container, "mp4", encoder, is_file=True))


def open_side_writer(
    output: OutputContainer, mux: Mux, job: Job, encoder: Encoder, origin: Fraction, is_file: bool
) -> SideWriter | None:
    """Add all that comes through to an output that has its video track."""
    if job.source.input is None or not job.source.has_timeline:
        return None
    side = SideTracks(job.source.input, origin, job.end)
    try:
        writer = SideWriter(side, output, mux, job, origin)
        entries = _entries(Conversion(job, side.container, output.format.name, encoder, is_file))
        for entry in entries:
            if entry.carry:
                entry.carry(writer)
            elif entry.needs_warning:
                writer.left_out[entry.note].append(entry.item)
        writer.start()
        if (
            is_file
            and output.format.name in MATROSKA_MUXERS
            and (job.settings.is_spherical or writer.extras.hdr10)
        ):
            output.streams.video[0].metadata["title"] = matroska.PLACEHOLDER_NAME
    except BaseException:
        side.close()
        raise
    return writer


def _entries(conversion: Conversion) -> list[Entry]:
    return [entry for lister in LISTERS for entry in lister(conversion)]
