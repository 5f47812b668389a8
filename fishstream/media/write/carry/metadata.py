"""A source's tags, timecode and chapters."""

import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

from fishstream.media.pyav import as_text, fraction, text_tags
from fishstream.media.read.cameras import models
from fishstream.media.write.carry.entry import Conversion, Entry, stripped
from fishstream.media.write.carry.side_writer import SideWriter

if TYPE_CHECKING:
    from av.container.core import Chapter

# These describe the file and not the recording, and the output has its own.
OF_THE_FILE = {"major_brand", "minor_version", "compatible_brands", "encoder", "duration"}
OF_THE_FILE |= {"software", "handler_name", "vendor_id", "timecode"}
# FFmpeg has a box for each of these in both MP4 and MOV.
BOXED = {"title", "artist", "album", "comment", "copyright", "date", "genre", "creation_time"}
POSITION_KEY = re.compile(r"location|gps|xyz|latitude|longitude|altitude|coordinates", re.I)
ISO_6709 = re.compile(r"[+-]\d{1,6}(\.\d+)?[+-]\d{1,7}(\.\d+)?[-+.\w]{0,40}/?")
GEOMETRY_KEY = re.compile(r"spherical|stereo|spatial|projection|orientation|rotat|focal", re.I)
CAMERA_KEYS = ("make", "model", "firmware")  # as the ends of keys, which makers prefix
TIMECODE = re.compile(r"(\d\d):(\d\d):(\d\d)([:;.])(\d{2,3})")
MILLISECOND = Fraction(1, 1000)


def tag_entries(conversion: Conversion) -> Iterator[Entry]:
    tags = {as_text(key): as_text(text) for key, text in conversion.source.metadata.items()}
    for key, text in tags.items():
        is_repeat = "-" in key and tags.get(key.rpartition("-")[0]) == text  # as in title-eng
        if key.lower() not in OF_THE_FILE and text.strip() and not is_repeat:
            yield _tag_entry(conversion, key, text)


def _tag_entry(conversion: Conversion, key: str, text: str) -> Entry:
    name = f"tag {key.lower()}"
    is_position = ISO_6709.fullmatch(text)
    if not conversion.job.encoding.location and (is_position or POSITION_KEY.search(key)):
        return stripped(name)
    if GEOMETRY_KEY.search(key) or _would_mislead(conversion, key, text):
        return Entry(name, note="it no longer fits the picture")
    if not conversion.is_file_format:
        return conversion.unsupported(name)

    def carry(writer: SideWriter) -> None:
        is_location = is_position and "location" in key.lower()
        if is_location and conversion.is_mp4:
            writer.extras.location = text
        elif is_location:
            writer.output.metadata["location"] = text
        if key.lower() in BOXED:
            writer.output.metadata[key.lower()] = text
        elif not (is_location and key.lower() == "location"):
            (writer.extras.keys if conversion.is_mp4 else writer.output.metadata)[key] = text

    return Entry(name, carry)


def _would_mislead(conversion: Conversion, key: str, text: str) -> bool:
    """Whether the output would be taken for the raw picture of the camera that a tag names."""
    width, height = conversion.job.settings.output_size(conversion.job.source.size)
    return key.lower().endswith(CAMERA_KEYS) and bool(models.profile_for(text, width / height))


def timecode_entries(conversion: Conversion) -> Iterator[Entry]:
    holders = [
        conversion.source.metadata,
        *(stream.metadata for stream in conversion.source.streams),
    ]
    found = (TIMECODE.fullmatch(text_tags(tags).get("timecode", "")) for tags in holders)
    timecode = next(filter(None, found), None)
    if timecode is None:
        return

    def carry(writer: SideWriter) -> None:
        writer.output.metadata["timecode"] = _later(timecode, writer.origin, writer.job.source.rate)

    yield (
        Entry("timecode", carry)
        if conversion.is_file_format
        else conversion.unsupported("timecode")
    )


def _later(timecode: re.Match[str], by: Fraction, rate: Fraction) -> str:
    """Drop-frame timecode skips the first numbers of each minute but every tenth."""
    hours, minutes, seconds, frames = map(int, timecode.group(1, 2, 3, 5))
    separator, per_second = timecode[4], max(round(rate), 1)
    skipped = 0 if separator == ":" else per_second // 15
    minutes += 60 * hours
    frames += seconds * per_second + round(by * rate)
    while frames >= 60 * per_second:
        minutes += 1
        frames -= 60 * per_second - (skipped if minutes % 10 else 0)
    seconds, frames = divmod(frames, per_second)
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}:{seconds:02}{separator}{frames:02}"


def chapter_entries(conversion: Conversion) -> Iterator[Entry]:
    if chapters := conversion.source.chapters():
        name = f"{len(chapters)} chapter" + "s" * (len(chapters) > 1)
        yield (
            Entry(name, partial(_carry, chapters))
            if conversion.is_file_format
            else conversion.unsupported(name)
        )


def _carry(chapters: "list[Chapter]", writer: SideWriter) -> None:
    """Chapters are cut to the part of the video that is written."""
    job = writer.job
    assert job.source.input is not None
    kept: list[Chapter] = []
    for chapter in chapters:
        clock = fraction(chapter["time_base"])
        start = max(chapter["start"] * clock - job.source.input.origin, writer.origin)
        end = chapter["end"] * clock - job.source.input.origin
        end = end if job.end is None else min(end, job.end)
        if start < end:
            first, last = (round((time - writer.origin) / MILLISECOND) for time in (start, end))
            kept.append(
                {
                    "id": len(kept) + 1,
                    "start": first,
                    "end": last,
                    "time_base": MILLISECOND,
                    "metadata": text_tags(chapter["metadata"]),
                }
            )
    writer.output.set_chapters(kept)
