"""Parse the sensor tables that Ricoh Theta cameras put in an MP4 file's user data."""

import struct

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.telemetry.samples import (
    STANDARD_GRAVITY,
    GpsFix,
    Telemetry,
    gps_time_to_utc,
    valid_fixes,
)
from fishstream.motion.sensors import Sensors, Series

TILT, ACCELERATION, GYRO, FRAMES, GPS = b"RDT5", b"RDTA", b"RDTB", b"RDTG", b"RDTL"
BOXES = (TILT, ACCELERATION, GYRO, FRAMES, GPS)

HEADER_BYTES = 16  # count, rate, bytes in an entry, byte order mark, padding
BYTE_ORDERS = {b"\x23\x01": "<", b"\x01\x23": ">", b"\x32\x10": ">"}
# In the next two, the timestamps are nanoseconds.
IMU_ENTRY = np.dtype([("values", "f4", 3), ("spare", "f4"), ("timestamp", "u8")])
FRAME_ENTRY = np.dtype([("timestamp", "u8")])
# GPS time, then latitude, longitude and altitude
GPS_ENTRY = np.dtype([("timestamp", "f8"), ("values", "f8", 3)])

# The Theta S and m15 have one table, with no times in it.
TILT_HEADER = struct.Struct(">I44x")
TILT_ENTRY = np.dtype([("values", ">i2", 3), ("rest", ">i2", 3)])
TILT_UNIT = 16384  # counts in a g
TILT_RATE = 2 * 30000 / 1001  # two entries a frame


def parse(boxes: dict[bytes, bytes], creation_time: float | None = None) -> Telemetry:
    """Parse the boxes in `udta`, by name. `creation_time` is the file's date, as Unix time."""
    frames = _read_table(boxes.get(FRAMES, b""), FRAME_ENTRY)
    tables = [_read_table(boxes.get(name, b""), IMU_ENTRY) for name in (GYRO, ACCELERATION)]
    origin = next((float(table["timestamp"][0]) for table in (frames, *tables) if len(table)), 0.0)
    gyro, acceleration = (
        Series.of((table["timestamp"] - origin) / 1e9, table["values"]) for table in tables
    )
    acceleration = Series(acceleration.times, acceleration.values / STANDARD_GRAVITY)
    sensors = Sensors(gyro, acceleration or _read_tilt(boxes.get(TILT, b"")))
    return Telemetry(
        "Theta", sensors, _to_fixes(_read_table(boxes.get(GPS, b""), GPS_ENTRY), creation_time)
    )


def _read_table(box: bytes, entry: np.dtype[np.void]) -> Array:
    """Return the complete entries of a table, or none if its header does not match `entry`."""
    order = BYTE_ORDERS.get(box[8:10])
    if order is None or len(box) < HEADER_BYTES:
        return np.empty(0, entry)
    count, _, size = struct.unpack_from(f"{order}IHH", box)
    count = min(count, (len(box) - HEADER_BYTES) // size) if size == entry.itemsize else 0
    return np.frombuffer(box, entry.newbyteorder("<" if order == "<" else ">"), count, HEADER_BYTES)


def _read_tilt(box: bytes) -> Series:
    """Read the accelerometer table of the Theta S and m15."""
    if len(box) < TILT_HEADER.size:
        return Series()
    (count,) = TILT_HEADER.unpack_from(box)
    count = min(count, (len(box) - TILT_HEADER.size) // TILT_ENTRY.itemsize)
    table = np.frombuffer(box, TILT_ENTRY, count, TILT_HEADER.size)
    return Series.of(np.arange(count) / TILT_RATE, table["values"] / TILT_UNIT)


def _to_fixes(table: Array, creation_time: float | None) -> tuple[GpsFix, ...]:
    """Convert the GPS table. It has only GPS time, so its first entry is video time 0."""
    timestamps = table["timestamp"].tolist()
    return valid_fixes(
        GpsFix(
            timestamp - timestamps[0],
            latitude,
            longitude,
            altitude,
            gps_time_to_utc(timestamp, creation_time),
        )
        for timestamp, (latitude, longitude, altitude) in zip(
            timestamps, table["values"].tolist(), strict=True
        )
    )
