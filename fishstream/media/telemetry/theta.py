"""The sensor tables that Ricoh Theta cameras put in an MP4 file's user data."""

import struct

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.telemetry.samples import (
    STANDARD_GRAVITY,
    Fix,
    Telemetry,
    sound_fixes,
    utc_of_gps_time,
)
from fishstream.motion.sensors import Sensors, Series

TILT, ACCELERATION, GYRO, FRAMES, PLACES = b"RDT5", b"RDTA", b"RDTB", b"RDTG", b"RDTL"
BOXES = (TILT, ACCELERATION, GYRO, FRAMES, PLACES)

HEADER_BYTES = 16  # count, rate, bytes in an entry, the mark of the byte order, padding
BYTE_ORDERS = {b"\x23\x01": "<", b"\x01\x23": ">", b"\x32\x10": ">"}
READING = np.dtype([("values", "f4", 3), ("spare", "f4"), ("stamp", "u8")])  # nanoseconds
FRAME = np.dtype([("stamp", "u8")])
PLACE = np.dtype([("stamp", "f8"), ("values", "f8", 3)])  # GPS time; latitude, longitude, altitude

# The Theta S and m15 have one table, with no times in it.
TILT_HEADER = struct.Struct(">I44x")
TILT_ENTRY = np.dtype([("values", ">i2", 3), ("rest", ">i2", 3)])
TILT_UNIT = 16384  # counts in a g
TILT_RATE = 2 * 30000 / 1001  # two entries a frame


def parse(boxes: dict[bytes, bytes], recorded: float | None = None) -> Telemetry:
    """From the boxes in `udta`, by their name. `recorded` is the file's date, as Unix time."""
    frames = _table(boxes.get(FRAMES, b""), FRAME)
    tables = [_table(boxes.get(name, b""), READING) for name in (GYRO, ACCELERATION)]
    origin = next((float(table["stamp"][0]) for table in (frames, *tables) if len(table)), 0.0)
    gyro, acceleration = (Series.of((it["stamp"] - origin) / 1e9, it["values"]) for it in tables)
    acceleration = Series(acceleration.times, acceleration.values / STANDARD_GRAVITY)
    sensors = Sensors(gyro, acceleration or _tilt(boxes.get(TILT, b"")))
    return Telemetry("Theta", sensors, _fixes(_table(boxes.get(PLACES, b""), PLACE), recorded))


def _table(box: bytes, entry: np.dtype[np.void]) -> Array:
    order = BYTE_ORDERS.get(box[8:10])
    if order is None or len(box) < HEADER_BYTES:
        return np.empty(0, entry)
    count, _, size = struct.unpack_from(f"{order}IHH", box)
    count = min(count, (len(box) - HEADER_BYTES) // size) if size == entry.itemsize else 0
    return np.frombuffer(box, entry.newbyteorder("<" if order == "<" else ">"), count, HEADER_BYTES)


def _tilt(box: bytes) -> Series:
    if len(box) < TILT_HEADER.size:
        return Series()
    (count,) = TILT_HEADER.unpack_from(box)
    count = min(count, (len(box) - TILT_HEADER.size) // TILT_ENTRY.itemsize)
    table = np.frombuffer(box, TILT_ENTRY, count, TILT_HEADER.size)
    return Series.of(np.arange(count) / TILT_RATE, table["values"] / TILT_UNIT)


def _fixes(table: Array, recorded: float | None) -> tuple[Fix, ...]:
    """Fixes carry only GPS time. The first one is taken as the video's start."""
    stamps = table["stamp"].tolist()
    return sound_fixes(
        Fix(stamp - stamps[0], latitude, longitude, altitude, utc_of_gps_time(stamp, recorded))
        for stamp, (latitude, longitude, altitude) in zip(
            stamps, table["values"].tolist(), strict=True
        )
    )
