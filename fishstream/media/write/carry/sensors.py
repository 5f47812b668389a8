"""What a camera logs beside the picture. Positions come through; its turns are no longer true."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial

from av.stream import Stream

from fishstream.geometry.space import wrap_degrees
from fishstream.media.pyav import text_tags
from fishstream.media.read.cameras import trailer
from fishstream.media.telemetry import insta360
from fishstream.media.telemetry.reading import CAMM_TRACK, GPMF_TRACK, read_source_telemetry
from fishstream.media.telemetry.samples import GpsFix
from fishstream.media.write.carry.entry import Conversion, Entry, name_of, stripped, with_the_video
from fishstream.media.write.carry.side_writer import SideWriter

CHAPTER_TRACK = b"text"
LONGEST_GAP = 10  # seconds between two fixes that a position is worked out across
READ_RECORDS = (trailer.INDEX, trailer.METADATA, insta360.GYRO, insta360.GPS)
RECORD_NAMES = {2: "thumbnail", 4: "exposure", 5: "thumbnail", 6: "time lapse"}


def sensor_entries(conversion: Conversion) -> Iterator[Entry]:
    job = conversion.job
    telemetry = read_source_telemetry(
        job.source, math.inf if job.end is None else float(job.end) + LONGEST_GAP
    )
    gps = f"{telemetry.format} GPS track"
    if telemetry.fixes and not job.encoding.location:
        yield stripped(gps)
    elif telemetry.fixes and conversion.is_mp4:
        yield Entry(gps, partial(_carry, telemetry.fixes), "as a CAMM track")
    elif telemetry.fixes:
        yield conversion.unsupported(gps, ".mp4")
    motion = [kind for kind in telemetry.kinds if kind not in ("gps", "pose")]
    if motion:
        name = f"{telemetry.format} motion data ({', '.join(motion)})"
        yield Entry(name, note="it no longer fits the picture")
    for stream in conversion.source.streams:
        is_read = conversion.format_of(stream) in (CAMM_TRACK, GPMF_TRACK) and (
            motion or telemetry.fixes
        )
        if (
            stream.type in ("data", "unknown")
            and not is_read
            and not _has_own_entry(conversion, stream)
        ):
            yield Entry(name_of(stream, "data", _label(conversion, stream)))
    yield from dict.fromkeys(_trailer_entries(conversion))  # each file of a take has its own


def _has_own_entry(conversion: Conversion, stream: Stream) -> bool:
    """Timecode and chapters have entries of their own."""
    is_chapters = conversion.format_of(stream) == CHAPTER_TRACK and conversion.source.chapters()
    return bool(is_chapters) or "timecode" in stream.metadata


def _label(conversion: Conversion, stream: Stream) -> str:
    handler = text_tags(stream.metadata).get("handler_name", "").strip()
    return conversion.format_of(stream).decode("latin-1") or handler


def _trailer_entries(conversion: Conversion) -> Iterator[Entry]:
    for path in conversion.job.source.files:
        with path.open("rb") as file:
            kinds = trailer.record_kinds(file)
        if trailer.METADATA in kinds:
            yield Entry("Insta360 calibration", with_the_video, "applied in stitching")
        names = [
            RECORD_NAMES.get(kind, f"type {kind}") for kind in kinds if kind not in READ_RECORDS
        ]
        if names:
            yield Entry(f"Insta360 records ({', '.join(dict.fromkeys(names))})")


def _carry(fixes: Sequence[GpsFix], writer: SideWriter) -> None:
    origin = float(writer.origin)
    first = bisect_left(fixes, origin, key=lambda fix: fix.time)
    kept = list(fixes[first:])
    if first and kept and kept[0].time - fixes[first - 1].time <= LONGEST_GAP:
        kept.insert(0, _between(fixes[first - 1], kept[0], origin))  # for the first frames
    writer.extras.fixes = [fix._replace(time=fix.time - origin) for fix in kept]
    if kept and kept[0].utc:  # readers tell a fix's epoch by it; the source's own tag replaces it
        began = datetime.fromtimestamp(kept[0].utc - (kept[0].time - origin), UTC)
        writer.output.metadata["creation_time"] = f"{began:%Y-%m-%dT%H:%M:%SZ}"


def _between(before: GpsFix, after: GpsFix, time: float) -> GpsFix:
    share = (time - before.time) / (after.time - before.time)

    def mixed(first: float | None, second: float | None) -> float | None:
        return None if first is None or second is None else first + share * (second - first)

    latitude = before.latitude + share * (after.latitude - before.latitude)
    eastward = wrap_degrees(after.longitude - before.longitude)
    longitude = wrap_degrees(before.longitude + share * eastward)
    altitude, utc = mixed(before.altitude, after.altitude), mixed(before.utc, after.utc)
    return GpsFix(time, latitude, longitude, altitude, utc)
