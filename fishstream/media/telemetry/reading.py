"""From a source's files to their telemetry."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fishstream.errors import FishstreamError, reason
from fishstream.media.read.cameras import trailer
from fishstream.media.read.container import origin_of, select_only
from fishstream.media.read.inputs import open_container, read_packets
from fishstream.media.read.source import SourceInfo
from fishstream.media.telemetry import camm, gpmf, insta360, theta
from fishstream.media.telemetry.joining import joined
from fishstream.media.telemetry.movie import Movie, read_movie
from fishstream.media.telemetry.samples import Payload, Telemetry

CAMM_TRACK, GPMF_TRACK, GPMF_SETTINGS = b"camm", b"gpmd", b"GPMF"
INSTA360_RECORDS = (insta360.METADATA, insta360.GYRO, insta360.GPS)


def telemetry_of(source: SourceInfo, until: float = math.inf) -> Telemetry:
    """Of the first file that has any; of two lenses' files, only one may. It can be empty."""
    if source.parts:
        parts = [part for part in source.parts if part.start <= until]
        return joined([(part, telemetry_of(part.info, until - part.shift)) for part in parts])
    if source.is_real_time or (source.has_timeline and source.input is None):
        return Telemetry()  # what stills in a sequence hold is of their own moments
    found = (read_telemetry(path, until) for path in source.files)
    return next((each for each in found if each.holds), Telemetry())


def read_telemetry(path: Path, until: float = math.inf) -> Telemetry:
    """What can be read of damaged data is returned. Tracks are read up to `until` seconds."""
    try:
        with path.open("rb") as file:
            records = trailer.read_records(file, INSTA360_RECORDS)
            movie = read_movie(file, (GPMF_SETTINGS, *theta.BOXES))
    except (FishstreamError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    found = [each for each in _parsed(path, movie, records, until) if each.holds]
    if not found:
        return Telemetry()
    fixes = next((each.fixes for each in found if each.fixes), ())
    fullest = max(found, key=lambda each: len(set(each.holds) - {"gps"}))
    return replace(fullest, fixes=fixes)


def _parsed(
    path: Path, movie: Movie, records: dict[int, bytes], until: float
) -> Iterator[Telemetry]:
    if CAMM_TRACK in movie.tracks:
        yield camm.parse(_payloads(path, movie.tracks.index(CAMM_TRACK), until), movie.recorded)
    if GPMF_TRACK in movie.tracks:
        payloads = _payloads(path, movie.tracks.index(GPMF_TRACK), until)
        yield gpmf.parse(payloads, movie.user_data.get(GPMF_SETTINGS, b""))
    yield insta360.parse(records)
    yield theta.parse(movie.user_data, movie.recorded)


def _payloads(path: Path, track: int, until: float) -> Iterator[Payload]:
    with open_container(path) as container:
        origin = float(origin_of(container))
        select_only(container, [track])
        for packet in read_packets(container):
            if packet.stream_index != track or packet.pts is None:
                continue
            unit = float(packet.time_base)
            time = packet.pts * unit - origin
            if time > until:
                return
            yield Payload(time, (packet.duration or 0) * unit, bytes(packet))
