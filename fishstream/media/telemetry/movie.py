"""Where an MP4 file keeps motion data: data tracks and user data."""

from itertools import islice
from typing import BinaryIO, NamedTuple

from fishstream.media.tags.mp4 import Box, boxes, whole_file

MOST_BOXES = 1000
LARGEST_BOX = 2**28  # an hour of a Theta's gyro takes 17 MB
SAMPLE_LIST_HEADER = 8  # bytes in `stsd` before its first entry
MP4_EPOCH = -2082844800  # 1904, as Unix time


class Movie(NamedTuple):
    tracks: list[bytes]  # the format of each, in order, as in `avc1` or `camm`
    user_data: dict[bytes, bytes]
    recorded: float | None  # Unix time


def read_movie(file: BinaryIO, wanted: tuple[bytes, ...]) -> Movie:
    """Only the `wanted` boxes of the user data are read. Any other file is an empty movie."""
    movies = _find(file, [whole_file(file)], b"moov")[:1]
    tracks = []
    for track in _find(file, movies, b"trak"):
        lists = _find(file, [track], b"mdia", b"minf", b"stbl", b"stsd")
        entries = _children(file, _past(lists, SAMPLE_LIST_HEADER))[:1]
        tracks.append(entries[0].kind if entries else b"")
    notes = {box.kind: box for box in _children(file, _find(file, movies, b"udta")[:1])}
    user_data = {kind: _read(file, notes[kind]) for kind in wanted if kind in notes}
    headers = _find(file, movies, b"mvhd")
    return Movie(tracks, user_data, _date(_read(file, headers[0])) if headers else None)


def _date(header: bytes) -> float | None:
    seconds = int.from_bytes(header[4:12] if header[:1] == b"\1" else header[4:8])
    return seconds + MP4_EPOCH if seconds else None


def _find(file: BinaryIO, parents: list[Box], *path: bytes) -> list[Box]:
    for kind in path:
        parents = [box for box in _children(file, parents[:1]) if box.kind == kind]
    return parents


def _children(file: BinaryIO, parents: list[Box]) -> list[Box]:
    return [box for each in parents for box in islice(boxes(file, each.body, each.end), MOST_BOXES)]


def _past(parents: list[Box], header: int) -> list[Box]:
    return [box._replace(body=box.body + header) for box in parents]


def _read(file: BinaryIO, box: Box) -> bytes:
    file.seek(box.body)
    return file.read(min(box.end - box.body, LARGEST_BOX))
