"""Finds, builds and inserts the boxes of an MP4 or MOV file (ISO base media file format)."""

import io
import struct
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO, NamedTuple

from fishstream.errors import FishstreamError

HEADER = struct.Struct(">I4s")  # a box's size and type
LARGE_SIZE = struct.Struct(">Q")  # follows the header if the size there is 1
TRAK_TO_STSD = (b"mdia", b"minf", b"stbl", b"stsd")
STSD_HEADER_BYTES = 8  # before the first sample entry
# These bound the work on a damaged file.
MAX_BOXES = 1000  # children that are examined in one box
MAX_BODY_BYTES = 4096


class Box(NamedTuple):
    """A box's type, and the file offsets of its header, its body and its end."""

    kind: bytes
    start: int
    body: int
    end: int


def boxes(file: BinaryIO, start: int, end: int) -> Iterator[Box]:
    """Yield the consecutive boxes from offset `start`, and stop at the first that passes `end`."""
    longest_header = HEADER.size + LARGE_SIZE.size
    while start + HEADER.size <= end:
        file.seek(start)
        header = file.read(longest_header).ljust(longest_header)
        size, kind = HEADER.unpack_from(header)
        body = start + HEADER.size
        if size == 1:
            (size,) = LARGE_SIZE.unpack_from(header, HEADER.size)
            body += LARGE_SIZE.size
        box_end = start + size if size else end  # a size of 0 means "up to the end"
        if not body <= box_end <= end:
            return
        yield Box(kind, start, body, box_end)
        start = box_end


def whole_file(file: BinaryIO) -> Box:
    """Return a pseudo-box whose children are the file's top-level boxes."""
    return Box(b"", 0, 0, file.seek(0, io.SEEK_END))


def child(file: BinaryIO, parent: Box, kind: bytes) -> Box:
    """Return the first child of this type, or raise FishstreamError if there is none."""
    for box in boxes(file, parent.body, parent.end):
        if box.kind == kind:
            return box
    raise FishstreamError(f"the MP4 file has no {kind.decode()} box")


def find_moov(file: BinaryIO) -> Box:
    """Return the movie box, which holds the index of all tracks."""
    return child(file, whole_file(file), b"moov")


def sample_entries(file: BinaryIO) -> list[list[Box]]:
    """Return, for each track, the chain of boxes from `moov` down to its first sample entry."""
    chains = [
        [moov, trak]
        for moov in _children(file, whole_file(file), b"moov")[:1]
        for trak in _children(file, moov, b"trak")
    ]
    for kind in TRAK_TO_STSD:
        chains = [[*chain, box] for chain in chains for box in _children(file, chain[-1], kind)[:1]]
    return [
        [*chain, entry]
        for chain in chains
        for entry in islice(boxes(file, chain[-1].body + STSD_HEADER_BYTES, chain[-1].end), 1)
    ]


def track_id(file: BinaryIO, trak: Box) -> int:
    """Return the track's ID, which FFmpeg reports as the stream's `id`."""
    header = b"".join(read_body(file, box) for box in _children(file, trak, b"tkhd")[:1])
    has_64_bit_times = header.startswith(b"\1")
    return int.from_bytes(header[20:24] if has_64_bit_times else header[12:16])


def _children(file: BinaryIO, parent: Box, kind: bytes) -> list[Box]:
    examined = islice(boxes(file, parent.body, parent.end), MAX_BOXES)
    return [box for box in examined if box.kind == kind]


def read_body(file: BinaryIO, box: Box, limit: int = MAX_BODY_BYTES) -> bytes:
    """Return at most `limit` bytes of a box's body."""
    file.seek(box.body)
    return file.read(min(box.end - box.body, limit))


def make_box(kind: bytes, *parts: bytes) -> bytes:
    """Return a box of this type whose body is the parts joined."""
    body = b"".join(parts)
    return HEADER.pack(HEADER.size + len(body), kind) + body


def insert(file: BinaryIO, position: int, content: bytes, parents: list[Box]) -> None:
    """Insert bytes and enlarge the boxes around them. Only the bytes after them are read."""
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
    """Add boxes at the end of the last of `parents`, each of which contains the next."""
    insert(file, parents[-1].end, content, parents)
