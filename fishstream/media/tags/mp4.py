"""The boxes of an MP4 or MOV file, as far as tagging needs them."""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from fishstream.errors import FishstreamError

HEADER = struct.Struct(">I4s")
LARGE_SIZE = struct.Struct(">Q")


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
