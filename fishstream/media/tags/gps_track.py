"""Adding a GPS track to a finished MP4, as Google's Camera Motion Metadata (CAMM).

FFmpeg cannot write one. Its samples go into a box of their own, just before the index.
"""

import struct
from collections.abc import Sequence
from itertools import pairwise
from typing import BinaryIO

from fishstream.media.tags.mp4 import HEADER, append, child, insert, make_box, movie_of, read_body
from fishstream.media.telemetry.samples import Fix

TICKS = 1000  # in a second
# A sample is its type and then its values.
PLACE = struct.Struct("<2xH3d")  # latitude, longitude, altitude
FULL_FIX = struct.Struct("<2xHdi2df24x")  # time, lock, and the same three
EXPOSURE = struct.Struct("<2xH8x")
EXPOSURE_TYPE, PLACE_TYPE, FULL_FIX_TYPE = 1, 5, 6
FLAT_LOCK, SOLID_LOCK = 2, 3
BYTES_PER_FIX = FULL_FIX.size + 12  # with its size and duration in the index
PLAIN, LONG = bytes(4), b"\1\0\0\0"  # a box's version and flags; version 1 has times of 64 bits
LONG_AND_ENABLED = b"\1\0\0\3"
IDENTITY = struct.pack(">9I", 1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)
UNKNOWN_LANGUAGE = 0x55C4


def add_gps_track(file: BinaryIO, fixes: Sequence[Fix], duration: float) -> None:
    """The fixes are in order, with times from 0 up to the video's `duration`."""
    is_dated = all(fix.utc is not None for fix in fixes)
    samples = {round(fix.time * TICKS): _sample(fix, is_dated) for fix in fixes}
    if 0 not in samples:  # an edit list would delay the first fix too, but ExifTool reads none
        samples = {0: EXPOSURE.pack(EXPOSURE_TYPE), **samples}
    end = max(round(duration * TICKS), max(samples) + 1)
    durations = [after - before for before, after in pairwise([*samples, end])]
    start = movie_of(file).start
    insert(file, start, make_box(b"mdat", *samples.values()), [])
    table = _sample_table(list(samples.values()), durations, start + HEADER.size)
    movie = movie_of(file)
    number, movie_ticks = _claim_track(file)
    append(file, [movie], _track(number, end * movie_ticks // TICKS, end, table))


def _sample(fix: Fix, is_dated: bool) -> bytes:
    place = fix.latitude, fix.longitude, fix.altitude or 0.0
    if fix.utc is None or not is_dated:
        return PLACE.pack(PLACE_TYPE, *place)
    lock = FLAT_LOCK if fix.altitude is None else SOLID_LOCK
    # CAMM asks for GPS time, but mapillary_tools takes only Unix time, and ExifTool ignores leap
    # seconds. Both are right with Unix time, which many cameras write too.
    return FULL_FIX.pack(FULL_FIX_TYPE, fix.utc, lock, *place)


def _claim_track(file: BinaryIO) -> tuple[int, int]:
    """The next track number, which ends the movie's header, and the movie's ticks in a second."""
    header = child(file, movie_of(file), b"mvhd")
    body = read_body(file, header)
    (ticks,) = struct.unpack_from(">I", body, 20 if body.startswith(LONG) else 12)
    number = int.from_bytes(body[-4:])
    file.seek(header.end - 4)
    file.write((number + 1).to_bytes(4))
    return number, ticks


def _sample_table(samples: list[bytes], durations: list[int], offset: int) -> bytes:
    def numbers(*values: int) -> bytes:
        return struct.pack(f">{len(values)}I", *values)

    count = len(samples)
    entry = make_box(b"camm", struct.pack(">6xH", 1))
    return make_box(
        b"stbl",
        make_box(b"stsd", PLAIN, numbers(1), entry),
        make_box(b"stts", PLAIN, numbers(count), *(numbers(1, each) for each in durations)),
        make_box(b"stsc", PLAIN, numbers(1, 1, count, 1)),  # all in one chunk
        make_box(b"stsz", PLAIN, numbers(0, count, *map(len, samples))),
        make_box(b"co64", PLAIN, numbers(1), offset.to_bytes(8)),
    )


def _track(number: int, movie_duration: int, duration: int, table: bytes) -> bytes:
    in_this_file = make_box(b"dref", PLAIN, (1).to_bytes(4), make_box(b"url ", (1).to_bytes(4)))
    media = make_box(
        b"mdia",
        make_box(b"mdhd", LONG, struct.pack(">16xIQH2x", TICKS, duration, UNKNOWN_LANGUAGE)),
        make_box(b"hdlr", PLAIN, struct.pack(">4x4s12x", b"meta"), b"GPS\0"),
        make_box(b"minf", make_box(b"nmhd", PLAIN), make_box(b"dinf", in_this_file), table),
    )
    header = struct.pack(">16xI4xQ16x36s8x", number, movie_duration, IDENTITY)
    return make_box(b"trak", make_box(b"tkhd", LONG_AND_ENABLED, header), media)
