"""Find the telemetry in a source's files, parse it, and join that of a recording's parts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from fishstream.errors import FishstreamError, reason
from fishstream.geometry.space import Array
from fishstream.media.read import insta360_trailer
from fishstream.media.read.container import open_container, origin_of, read_packets, select_only
from fishstream.media.read.source import SourceInfo, SourcePart
from fishstream.media.tags.mp4 import Box, boxes, whole_file
from fishstream.media.telemetry import camm, gpmf, insta360, theta
from fishstream.media.telemetry.samples import DataPacket, GpsFix, Telemetry
from fishstream.motion.rotations import from_quaternions, inverse, rotation_angle, to_quaternions
from fishstream.motion.sensors import Series

CAMM_TRACK, GPMF_TRACK, GPMF_SETTINGS = b"camm", b"gpmd", b"GPMF"
INSTA360_RECORDS = (insta360.METADATA, insta360.GYRO, insta360.GPS)

MAX_BOXES = 1000  # that are examined in any one box
MAX_BOX_BYTES = 2**28  # an hour of a Theta's gyro takes 17 MB
STSD_HEADER_BYTES = 8  # before the first sample entry
MP4_EPOCH = -2082844800  # 1904, as Unix time
# A larger rotation between two files of a recording means that each has its own world axes.
MAX_ROTATION_AT_JOIN = math.radians(10)


class MovieMetadata(NamedTuple):
    """The parts of an MP4 file's `moov` box that locate or hold sensor data."""

    tracks: list[bytes]  # the format of each track in order, such as `avc1` or `camm`
    user_data: dict[bytes, bytes]
    creation_time: float | None  # Unix time


def read_source_telemetry(source: SourceInfo, until: float = math.inf) -> Telemetry:
    """Return a source's telemetry up to `until` seconds. It may be empty.

    Where each lens has its own file, only one may hold telemetry, so the first with any is used.
    """
    if source.parts:
        parts = [part for part in source.parts if part.start <= until]
        return _join_parts(
            [(part, read_source_telemetry(part.info, until - part.shift)) for part in parts]
        )
    if source.is_real_time or (source.has_timeline and source.input is None):
        return Telemetry()  # in a sequence, each still's data is about that still alone
    found = (read_telemetry(path, until) for path in source.files)
    return next((each for each in found if each.kinds), Telemetry())


def read_telemetry(path: Path, until: float = math.inf) -> Telemetry:
    """Read one file's telemetry up to `until` seconds. Of damaged data, the readable part is used.

    If the file has several formats, the sensors come from the one with most kinds of data.
    """
    try:
        with path.open("rb") as file:
            records = insta360_trailer.read_records(file, INSTA360_RECORDS)
            movie = read_movie_metadata(file, (GPMF_SETTINGS, *theta.BOXES))
    except (FishstreamError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    found = [each for each in _parse_formats(path, movie, records, until) if each.kinds]
    if not found:
        return Telemetry()
    fixes = next((each.fixes for each in found if each.fixes), ())
    richest = max(found, key=lambda each: len(set(each.kinds) - {"gps"}))
    return replace(richest, fixes=fixes)


def _parse_formats(
    path: Path, movie: MovieMetadata, records: dict[int, bytes], until: float
) -> Iterator[Telemetry]:
    """Yield the result of each parser that may apply to the file."""
    if CAMM_TRACK in movie.tracks:
        packets = _read_track(path, movie.tracks.index(CAMM_TRACK), until)
        yield camm.parse(packets, movie.creation_time)
    if GPMF_TRACK in movie.tracks:
        packets = _read_track(path, movie.tracks.index(GPMF_TRACK), until)
        yield gpmf.parse(packets, movie.user_data.get(GPMF_SETTINGS, b""))
    yield insta360.parse(records)
    yield theta.parse(movie.user_data, movie.creation_time)


def _read_track(path: Path, track: int, until: float) -> Iterator[DataPacket]:
    """Yield the packets of one data track, with times on the video's clock."""
    with open_container(path) as container:
        origin = float(origin_of(container))
        select_only(container, [track])
        for packet in read_packets(container):
            if packet.stream_index != track or packet.pts is None:
                continue
            time_base = float(packet.time_base)
            time = packet.pts * time_base - origin
            if time > until:
                return
            yield DataPacket(time, (packet.duration or 0) * time_base, bytes(packet))


def read_movie_metadata(file: BinaryIO, wanted: tuple[bytes, ...]) -> MovieMetadata:
    """Read the `moov` box, with only the `wanted` boxes of its user data.

    A file that is not an MP4 gives an empty result.
    """
    movies = _find_boxes(file, [whole_file(file)], b"moov")[:1]
    tracks = []
    for track in _find_boxes(file, movies, b"trak"):
        descriptions = _find_boxes(file, [track], b"mdia", b"minf", b"stbl", b"stsd")
        bodies = [box._replace(body=box.body + STSD_HEADER_BYTES) for box in descriptions]
        entries = _children(file, bodies)
        tracks.append(entries[0].kind if entries else b"")
    user_boxes = {box.kind: box for box in _children(file, _find_boxes(file, movies, b"udta")[:1])}
    user_data = {kind: _read_body(file, user_boxes[kind]) for kind in wanted if kind in user_boxes}
    headers = _find_boxes(file, movies, b"mvhd")
    creation_time = _read_creation_time(_read_body(file, headers[0])) if headers else None
    return MovieMetadata(tracks, user_data, creation_time)


def _read_creation_time(header: bytes) -> float | None:
    """Return the date in an `mvhd` box as Unix time. Version 1 of the box has 64-bit times."""
    seconds = int.from_bytes(header[4:12] if header[:1] == b"\1" else header[4:8])
    return seconds + MP4_EPOCH if seconds else None


def _find_boxes(file: BinaryIO, parents: list[Box], *path: bytes) -> list[Box]:
    """Follow a path of box types down from the first parent, and return the boxes at its end."""
    for kind in path:
        parents = [box for box in _children(file, parents[:1]) if box.kind == kind]
    return parents


def _children(file: BinaryIO, parents: list[Box]) -> list[Box]:
    return [box for each in parents for box in islice(boxes(file, each.body, each.end), MAX_BOXES)]


def _read_body(file: BinaryIO, box: Box) -> bytes:
    file.seek(box.body)
    return file.read(min(box.end - box.body, MAX_BOX_BYTES))


def _join_parts(parts: Sequence[tuple[SourcePart, Telemetry]]) -> Telemetry:
    """Join the telemetry of a recording's files on the recording's clock."""

    def segments(name: str) -> list[Series]:
        logs = [(part, getattr(telemetry.sensors, name)) for part, telemetry in parts]
        return _shift_and_trim([(part, series) for part, series in logs if series])

    first = next((telemetry for _, telemetry in parts if telemetry.kinds), Telemetry())
    sensors = replace(
        first.sensors,
        gyro=_concatenate(segments("gyro")),
        acceleration=_concatenate(segments("acceleration")),
        gravity=_concatenate(segments("gravity")),
        orientation=_concatenate(_align_world_axes(segments("orientation"))),
    )
    return replace(first, sensors=sensors, fixes=_join_fixes(parts))


def _join_fixes(parts: Sequence[tuple[SourcePart, Telemetry]]) -> tuple[GpsFix, ...]:
    """Join the GPS fixes. A series of their indices is trimmed in the same way as the sensors."""
    fixes: list[GpsFix] = []
    logs = []
    for part, telemetry in parts:
        if telemetry.fixes:
            indices = len(fixes) + np.arange(len(telemetry.fixes))[:, None]
            logs.append((part, Series.of([fix.time for fix in telemetry.fixes], indices)))
            fixes += telemetry.fixes
    kept = _concatenate(_shift_and_trim(logs))
    pairs = zip(kept.times.tolist(), kept.values, strict=True)
    return tuple(fixes[int(index)]._replace(time=time) for time, (index,) in pairs)


def _shift_and_trim(logs: Sequence[tuple[SourcePart, Series]]) -> list[Series]:
    """Move each series to the recording's clock, and cut overlaps at the start of the later file.

    Overlaps occur because a camera logs beyond the ends of a file.
    """
    segments: list[Series] = []
    for part, series in logs:
        segment = Series(series.times + float(part.shift), series.values)
        if segments:
            before = segments.pop()
            cut = max(segment.times[0], min(float(part.start), before.times[-1]))
            if before := _select(before, before.times < cut):
                segments.append(before)
            segment = _select(segment, segment.times >= cut)
        if segment:
            segments.append(segment)
    return segments


def _select(series: Series, is_kept: Array) -> Series:
    return Series(series.times[is_kept], series.values[is_kept])


def _concatenate(segments: Sequence[Series]) -> Series:
    if not segments:
        return Series()
    times = np.concatenate([each.times for each in segments])
    return Series(times, np.vstack([each.values for each in segments]))


def _align_world_axes(segments: Sequence[Series]) -> list[Series]:
    """Rotate each file's orientations to continue from the previous file's, if they jump."""
    result = list(segments[:1])
    for segment in segments[1:]:
        rotations = from_quaternions(segment.values)
        step = from_quaternions(result[-1].values[-1]) @ inverse(rotations[0])
        if rotation_angle(step) > MAX_ROTATION_AT_JOIN:
            segment = Series(segment.times, to_quaternions(step @ rotations))
        result.append(segment)
    return result
