"""The boxes of an MP4 or MOV file, as far as tagging needs them."""

import struct
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO, NamedTuple

from fishstream.errors import FishstreamError

HEADER = struct.Struct(">I4s")
LARGE_SIZE = struct.Struct(">Q")
TO_SAMPLE_LIST = (b"mdia", b"minf", b"stbl", b"stsd")
SAMPLE_LIST_HEADER = 8  # bytes in `stsd` before its first entry
MOST_BOXES = 1000  # that are looked at, in any one box
LONGEST_BODY = 4096  # that is read


class Box(NamedTuple):
    """Positions are bytes from the start of the file."""

    kind: bytes
    start: int
    body: int
    end: int


def boxes(file: BinaryIO, start: int, end: int) -> Iterator[Box]:
    """The boxes that follow each other from `start`, up to the first that does not fit."""
    while start + HEADER.size <= end:
        file.seek(start)
        header = file.read(HEADER.size + LARGE_SIZE.size).ljust(HEADER.size + LARGE_SIZE.size)
        size, kind = HEADER.unpack_from(header)
        body = start + HEADER.size
        if size == 1:
            (size,) = LARGE_SIZE.unpack_from(header, HEADER.size)
            body += LARGE_SIZE.size
        stop = start + size if size else end
        if not body <= stop <= end:
            return
        yield Box(kind, start, body, stop)
        start = stop


def child(file: BinaryIO, parent: Box, kind: bytes) -> Box:
    for box in boxes(file, parent.body, parent.end):
        if box.kind == kind:
            return box
    raise FishstreamError(f"the MP4 file has no {kind.decode()} box")


def whole_file(file: BinaryIO) -> Box:
    return Box(b"", 0, 0, file.seek(0, 2))


def movie_of(file: BinaryIO) -> Box:
    return child(file, whole_file(file), b"moov")


def sample_entries(file: BinaryIO) -> list[list[Box]]:
    """For each track, the boxes from the movie down to the one that describes its samples."""
    paths = [[movie] for movie in _inside(file, whole_file(file), b"moov")[:1]]
    paths = [[*path, track] for path in paths for track in _inside(file, path[0], b"trak")]
    for kind in TO_SAMPLE_LIST:
        paths = [[*path, box] for path in paths for box in _inside(file, path[-1], kind)[:1]]
    return [
        [*path, entry]
        for path in paths
        for entry in islice(boxes(file, path[-1].body + SAMPLE_LIST_HEADER, path[-1].end), 1)
    ]


def track_number(file: BinaryIO, track: Box) -> int:
    """Which FFmpeg gives as a stream's `id`."""
    header = b"".join(read_body(file, box) for box in _inside(file, track, b"tkhd")[:1])
    return int.from_bytes(header[20:24] if header.startswith(b"\1") else header[12:16])


def _inside(file: BinaryIO, parent: Box, kind: bytes) -> list[Box]:
    found = islice(boxes(file, parent.body, parent.end), MOST_BOXES)
    return [box for box in found if box.kind == kind]


def read_body(file: BinaryIO, box: Box, most: int = LONGEST_BODY) -> bytes:
    file.seek(box.body)
    return file.read(min(box.end - box.body, most))


def make_box(kind: bytes, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return HEADER.pack(HEADER.size + len(body), kind) + body


def insert(file: BinaryIO, position: int, content: bytes, parents: list[Box]) -> None:
    """Insert bytes and enlarge the boxes around them. Only what follows them is read."""
    file.seek(position)
    rest = file.read()
    file.seek(position)
    file.write(content + rest)
    for parent in parents:
        file.seek(parent.start)
        size, kind = HEADER.unpack(file.read(HEADER.size))
        file.seek(parent.start)
        file.write(HEADER.pack(size + len(content), kind))


def append(file: BinaryIO, parents: list[Box], content: bytes) -> None:
    """Add boxes to the last of `parents`, each of which holds the next."""
    insert(file, parents[-1].end, content, parents)
