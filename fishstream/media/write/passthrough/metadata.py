"""Passes a source's tags, timecode, chapters and GPS track through to the output.

Whatever describes the source's geometry or the camera's rotation is left out, since it is false for
a reprojected picture.
"""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

from av.stream import Stream

from fishstream.geometry.space import wrap_degrees
from fishstream.media.pyav import as_text, fraction, text_tags
from fishstream.media.read import camera_profiles, insta360_trailer
from fishstream.media.telemetry import insta360
from fishstream.media.telemetry.reading import CAMM_TRACK, GPMF_TRACK, read_source_telemetry
from fishstream.media.telemetry.samples import GpsFix
from fishstream.media.write.passthrough.writer import (
    MILLISECOND,
    PassthroughWriter,
    StreamMapContext,
    StreamMapEntry,
    already_in_video,
    track_name,
    withheld_location,
)

if TYPE_CHECKING:
    from av.container.core import Chapter

OUTDATED = "it no longer fits the picture"
# These tags describe the file and not the recording, and the output has its own.
CONTAINER_KEYS = {
    *("major_brand", "minor_version", "compatible_brands", "encoder", "duration"),
    *("software", "handler_name", "vendor_id", "timecode"),
}
# FFmpeg writes each of these in both MP4 and MOV. We write the others as QuickTime keys.
NATIVE_KEYS = {"title", "artist", "album", "comment", "copyright", "date", "genre", "creation_time"}
POSITION_KEY = re.compile(r"location|gps|xyz|latitude|longitude|altitude|coordinates", re.I)
ISO_6709 = re.compile(r"[+-]\d{1,6}(\.\d+)?[+-]\d{1,7}(\.\d+)?[-+.\w]{0,40}/?")
GEOMETRY_KEY = re.compile(r"spherical|stereo|spatial|projection|orientation|rotat|focal", re.I)
CAMERA_KEY_SUFFIXES = ("make", "model", "firmware")  # makers put their own prefixes before them
TIMECODE = re.compile(r"(\d\d):(\d\d):(\d\d)([:;.])(\d{2,3})")
CHAPTER_FOURCC = b"text"
MAX_GPS_GAP_SECONDS = 10  # between two fixes across which a position is interpolated
# The records of an Insta360 trailer that we use, and names for some of the others.
USED_RECORDS = (insta360_trailer.INDEX, insta360_trailer.METADATA, insta360.GYRO, insta360.GPS)
RECORD_NAMES = {2: "thumbnail", 4: "exposure", 5: "thumbnail", 6: "time lapse"}


def tag_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield the entry for each of the container's tags that describes the recording."""
    tags = {as_text(key): as_text(text) for key, text in context.source.metadata.items()}
    for key, text in tags.items():
        is_duplicate = "-" in key and tags.get(key.rpartition("-")[0]) == text  # as title-eng is
        if key.lower() not in CONTAINER_KEYS and text.strip() and not is_duplicate:
            yield _tag_entry(context, key, text)


def _tag_entry(context: StreamMapContext, key: str, text: str) -> StreamMapEntry:
    name = f"tag {key.lower()}"
    is_position = ISO_6709.fullmatch(text)
    if not context.job.encoding.location and (is_position or POSITION_KEY.search(key)):
        return withheld_location(name)
    if GEOMETRY_KEY.search(key) or _suggests_raw_footage(context, key, text):
        return StreamMapEntry(name, note=OUTDATED)
    if not context.is_file_format:
        return context.unsupported(name)

    def add_to(writer: PassthroughWriter) -> None:
        is_location = is_position and "location" in key.lower()
        if is_location and context.is_mp4:
            writer.extras.location = text
        elif is_location:
            writer.output.metadata["location"] = text
        if key.lower() in NATIVE_KEYS:
            writer.output.metadata[key.lower()] = text
        elif not (is_location and key.lower() == "location"):
            tags = writer.extras.keys if context.is_mp4 else writer.output.metadata
            tags[key] = text

    return StreamMapEntry(name, add_to)


def _suggests_raw_footage(context: StreamMapContext, key: str, text: str) -> bool:
    """Return whether this tag would get the output recognised as a camera's unstitched video."""
    width, height = context.job.settings.output_size(context.job.source.size)
    names_camera = key.lower().endswith(CAMERA_KEY_SUFFIXES)
    return names_camera and bool(camera_profiles.profile_for(text, width / height))


def timecode_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield an entry for the first timecode of the container or of any stream."""
    all_tags = [context.source.metadata, *(stream.metadata for stream in context.source.streams)]
    matches = (TIMECODE.fullmatch(text_tags(tags).get("timecode", "")) for tags in all_tags)
    timecode = next(filter(None, matches), None)
    if timecode is None:
        return

    def add_to(writer: PassthroughWriter) -> None:
        rate = writer.job.source.rate
        writer.output.metadata["timecode"] = _advance_timecode(timecode, writer.origin, rate)

    if context.is_file_format:
        yield StreamMapEntry("timecode", add_to)
    else:
        yield context.unsupported("timecode")


def _advance_timecode(timecode: re.Match[str], offset: Fraction, rate: Fraction) -> str:
    """Return the timecode that is `offset` seconds later."""
    hours, minutes, seconds, frames = map(int, timecode.group(1, 2, 3, 5))
    separator = timecode[4]
    nominal_rate = max(round(rate), 1)
    # Drop-frame timecode skips the first frame numbers of each minute, except every tenth.
    skipped = 0 if separator == ":" else nominal_rate // 15
    minutes += 60 * hours
    frames += seconds * nominal_rate + round(offset * rate)
    while frames >= 60 * nominal_rate:
        minutes += 1
        frames -= 60 * nominal_rate - (skipped if minutes % 10 else 0)
    seconds, frames = divmod(frames, nominal_rate)
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}:{seconds:02}{separator}{frames:02}"


def chapter_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield one entry for all chapters, if there are any."""
    chapters = context.source.chapters()
    if not chapters:
        return
    name = "1 chapter" if len(chapters) == 1 else f"{len(chapters)} chapters"
    if context.is_file_format:
        yield StreamMapEntry(name, partial(_add_chapters, chapters))
    else:
        yield context.unsupported(name)


def _add_chapters(chapters: "list[Chapter]", writer: PassthroughWriter) -> None:
    """Add the chapters, trimmed to the output's span."""
    job = writer.job
    assert job.source.input is not None
    kept: list[Chapter] = []
    for chapter in chapters:
        time_base = fraction(chapter["time_base"])
        start = max(chapter["start"] * time_base - job.source.input.origin, writer.origin)
        end = chapter["end"] * time_base - job.source.input.origin
        if job.end is not None:
            end = min(end, job.end)
        if start < end:
            kept.append(
                {
                    "id": len(kept) + 1,
                    "start": round((start - writer.origin) / MILLISECOND),
                    "end": round((end - writer.origin) / MILLISECOND),
                    "time_base": MILLISECOND,
                    "metadata": text_tags(chapter["metadata"]),
                }
            )
    writer.output.set_chapters(kept)


def telemetry_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield the entries for GPS, motion sensors, other data tracks and an Insta360 trailer."""
    job = context.job
    until = math.inf if job.end is None else float(job.end) + MAX_GPS_GAP_SECONDS
    telemetry = read_source_telemetry(job.source, until)
    gps = f"{telemetry.format} GPS track"
    if telemetry.fixes and not job.encoding.location:
        yield withheld_location(gps)
    elif telemetry.fixes and context.is_mp4:
        yield StreamMapEntry(gps, partial(_add_gps_track, telemetry.fixes), "as a CAMM track")
    elif telemetry.fixes:
        yield context.unsupported(gps, ".mp4")
    sensors = [kind for kind in telemetry.kinds if kind not in ("gps", "pose")]
    if sensors:
        name = f"{telemetry.format} motion data ({', '.join(sensors)})"
        yield StreamMapEntry(name, note=OUTDATED)
    yield from _data_track_entries(context, has_telemetry=bool(sensors or telemetry.fixes))
    # Each file of a take has a trailer, and equal entries are listed once.
    yield from dict.fromkeys(_trailer_entries(context))


def _data_track_entries(context: StreamMapContext, has_telemetry: bool) -> Iterator[StreamMapEntry]:
    """Leave out the data tracks that no other entry covers."""
    for stream in context.source.streams:
        fourcc = context.fourcc_of(stream)
        is_telemetry = has_telemetry and fourcc in (CAMM_TRACK, GPMF_TRACK)
        is_data = stream.type in ("data", "unknown")
        if is_data and not is_telemetry and not _is_chapters_or_timecode(context, stream):
            handler = text_tags(stream.metadata).get("handler_name", "").strip()
            yield StreamMapEntry(track_name(stream, "data", fourcc.decode("latin-1") or handler))


def _is_chapters_or_timecode(context: StreamMapContext, stream: Stream) -> bool:
    is_chapters = context.fourcc_of(stream) == CHAPTER_FOURCC and context.source.chapters()
    return bool(is_chapters) or "timecode" in stream.metadata


def _trailer_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    for path in context.job.source.files:
        with path.open("rb") as file:
            kinds = insta360_trailer.record_kinds(file)
        if insta360_trailer.METADATA in kinds:
            yield StreamMapEntry("Insta360 calibration", already_in_video, "applied in stitching")
        unused = [kind for kind in kinds if kind not in USED_RECORDS]
        if names := dict.fromkeys(RECORD_NAMES.get(kind, f"type {kind}") for kind in unused):
            yield StreamMapEntry(f"Insta360 records ({', '.join(names)})")


def _add_gps_track(fixes: Sequence[GpsFix], writer: PassthroughWriter) -> None:
    """Add the fixes from the output's start on, with an interpolated one for its first frames."""
    origin = float(writer.origin)
    first = bisect_left(fixes, origin, key=lambda fix: fix.time)
    kept = list(fixes[first:])
    if first and kept and kept[0].time - fixes[first - 1].time <= MAX_GPS_GAP_SECONDS:
        kept.insert(0, _interpolate_fix(fixes[first - 1], kept[0], origin))
    writer.extras.fixes = [fix._replace(time=fix.time - origin) for fix in kept]
    if kept and kept[0].utc:
        # Readers infer a fix's epoch from this tag. The source's own tag replaces it later.
        start_date = datetime.fromtimestamp(kept[0].utc - (kept[0].time - origin), UTC)
        writer.output.metadata["creation_time"] = f"{start_date:%Y-%m-%dT%H:%M:%SZ}"


def _interpolate_fix(before: GpsFix, after: GpsFix, time: float) -> GpsFix:
    weight = (time - before.time) / (after.time - before.time)

    def interpolate(first: float | None, second: float | None) -> float | None:
        return None if first is None or second is None else first + weight * (second - first)

    latitude = before.latitude + weight * (after.latitude - before.latitude)
    eastward = wrap_degrees(after.longitude - before.longitude)
    longitude = wrap_degrees(before.longitude + weight * eastward)
    altitude = interpolate(before.altitude, after.altitude)
    return GpsFix(time, latitude, longitude, altitude, interpolate(before.utc, after.utc))
