"""The records that Insta360 cameras append to a video or a still. They are read from the end."""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from fishstream.errors import FishstreamError

MAGIC = b"8db42d694ccc418790edff439fe026bf"
FOOTER = struct.Struct("<32xII32s")  # padding, the trailer's length, its version, the magic
DESCRIPTOR = struct.Struct("<BBI")  # format, type, size; it follows its record
INDEX_ENTRY = struct.Struct("<BBII")  # type, format, size, offset into the trailer
INDEX, METADATA = 0, 1

MAX_TRAILER_BYTES = 2**31  # half an hour of gyro and exposure data takes about 50 MB
MAX_METADATA_BYTES = 2**20  # real ones have a few thousand
MOST_RECORDS = 1000


class Record(NamedTuple):
    kind: int
    start: int
    size: int


def read_metadata(file: BinaryIO) -> bytes | None:
    """The metadata record: None without a trailer, and empty if a trailer has lost it."""
    extent = _extent(file)
    if extent is None:
        return None
    for record in _records(file, *extent):
        if record.kind == METADATA and record.size > MAX_METADATA_BYTES:
            limit = f"{MAX_METADATA_BYTES // 2**20} MiB"
            raise FishstreamError(f"its Insta360 metadata is over the limit of {limit}")
        if record.kind == METADATA:
            return _read(file, record.start, record.size)
    return b""


def read_records(file: BinaryIO, kinds: tuple[int, ...]) -> dict[int, bytes]:
    """Those of these kinds that the file has."""
    extent = _extent(file)
    found: dict[int, bytes] = {}
    for record in _records(file, *extent) if extent else ():
        if record.kind in kinds and record.kind not in found:
            found[record.kind] = _read(file, record.start, record.size)
    return found


def record_kinds(file: BinaryIO) -> list[int]:
    """Of the records that hold anything."""
    extent = _extent(file)
    return sorted({each.kind for each in _records(file, *extent) if each.size}) if extent else []


def _extent(file: BinaryIO) -> tuple[int, int] | None:
    """Where the records start and end."""
    end = file.seek(0, os.SEEK_END)
    if end < FOOTER.size:
        return None
    length, _, magic = FOOTER.unpack(_read(file, end - FOOTER.size, FOOTER.size))
    if magic != MAGIC:
        return None
    if length > min(end, MAX_TRAILER_BYTES):
        limit = f"the file's own size or {MAX_TRAILER_BYTES // 2**30} GiB"
        raise FishstreamError(f"its Insta360 trailer claims {length} bytes; the limit is {limit}")
    return end - length, end - FOOTER.size


def _records(file: BinaryIO, start: int, end: int) -> Iterator[Record]:
    """From the last to the first, up to one that does not fit."""
    position = end
    for count in range(MOST_RECORDS):
        position -= DESCRIPTOR.size
        if position < start:
            return
        _, kind, size = DESCRIPTOR.unpack(_read(file, position, DESCRIPTOR.size))
        position -= size
        if position < start:
            return
        if kind == INDEX and count == 0:
            yield from _indexed(file, Record(kind, position, size), start, end)
        yield Record(kind, position, size)


def _indexed(file: BinaryIO, index: Record, start: int, end: int) -> Iterator[Record]:
    """Newer cameras leave gaps between records, and list them in the last one."""
    count = min(index.size // INDEX_ENTRY.size, MOST_RECORDS)
    entries = _read(file, index.start, count * INDEX_ENTRY.size)
    for kind, _, size, offset in INDEX_ENTRY.iter_unpack(entries):
        if start + offset + size <= end:
            yield Record(kind, start + offset, size)


def _read(file: BinaryIO, position: int, size: int) -> bytes:
    file.seek(position)
    return file.read(size)
