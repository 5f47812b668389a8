"""Parse the gyro and GPS records in the trailer of an Insta360 file."""

import struct
from contextlib import suppress

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.media.read.insta360_trailer import read_protobuf
from fishstream.media.telemetry.samples import GpsFix, Telemetry, valid_fixes, valid_readout
from fishstream.motion.sensors import Sensors, Series

_ProtobufFields = dict[int, int | bytes]

METADATA, GYRO, GPS = 1, 3, 7  # the types of the records
# The numbers of protobuf fields in the metadata record.
FIRST_FRAME, READOUT, GYRO_DELAY, HAS_GYRO_DELAY, IS_RAW, RANGES = 24, 25, 28, 29, 62, 65
ACCELERATION_RANGE, GYRO_RANGE = 1, 2  # fields of the message in RANGES
DEFAULT_RANGES = {ACCELERATION_RANGE: 16, GYRO_RANGE: 2000}  # g, and degrees a second
RAW_ZERO = 32768

RAW_SAMPLE = np.dtype([("timestamp", "<u8"), ("values", "<u2", 6)])  # microseconds; counts
FLOAT_SAMPLE = np.dtype([("timestamp", "<u8"), ("values", "<f8", 6)])  # milliseconds; g and rad/s
# Unix time, milliseconds, lock, latitude, N or S, longitude, E or W, speed, course, altitude
GPS_SAMPLE = struct.Struct("<QHcdcdc16xd")
DOUBLE = struct.Struct("<d")
LOCKED = b"A"


def parse(records: dict[int, bytes]) -> Telemetry:
    """Parse a trailer's records, which are given by their type."""
    fields = _read_message(records.get(METADATA))
    imu = _read_imu(records.get(GYRO, b""), fields)
    sensors = Sensors(
        gyro=Series(imu.times, imu.values[:, 3:]),
        acceleration=Series(imu.times, imu.values[:, :3]),
        readout=valid_readout(_read_double(fields.get(READOUT)) / 1000),
    )
    return Telemetry("Insta360", sensors, _read_fixes(records.get(GPS, b"")))


def _read_message(message: int | bytes | None) -> _ProtobufFields:
    """Return the fields of a protobuf message, or no fields if it is missing or damaged."""
    with suppress(FishstreamError):
        return read_protobuf(message) if isinstance(message, bytes) else {}
    return {}


def _read_double(value: int | bytes | None) -> float:
    """Return a protobuf field as a double, or 0 if it is not one."""
    if isinstance(value, bytes) and len(value) == DOUBLE.size:
        return float(DOUBLE.unpack(value)[0])
    return 0.0


def _read_imu(record: bytes, fields: _ProtobufFields) -> Series:
    """Return rows of three accelerations in g and three angular velocities in radians a second."""
    is_raw = bool(fields.get(IS_RAW))
    sample = RAW_SAMPLE if is_raw else FLOAT_SAMPLE
    table = np.frombuffer(record, sample, len(record) // sample.itemsize)
    if not len(table):
        return Series()
    first_frame = fields.get(FIRST_FRAME)
    origin = first_frame if isinstance(first_frame, int) and first_frame else table["timestamp"][0]
    times = (table["timestamp"].astype(np.float64) - float(origin)) / (1e6 if is_raw else 1e3)
    if fields.get(HAS_GYRO_DELAY):
        times -= _read_double(fields.get(GYRO_DELAY)) / 1000
    if not is_raw:
        return Series.of(times, table["values"])
    declared = _read_message(fields.get(RANGES)).items()
    ranges = DEFAULT_RANGES | {key: value for key, value in declared if isinstance(value, int)}
    full_scale = [float(ranges[ACCELERATION_RANGE]), np.radians(float(ranges[GYRO_RANGE]))]
    return Series.of(times, (table["values"] / RAW_ZERO - 1) * np.repeat(full_scale, 3))


def _read_fixes(record: bytes) -> tuple[GpsFix, ...]:
    """Read the GPS record. It has only UTC, so its first entry, locked or not, is video time 0."""
    fixes = []
    start = None
    for row in GPS_SAMPLE.iter_unpack(record[: len(record) // GPS_SAMPLE.size * GPS_SAMPLE.size]):
        seconds, milliseconds, lock, latitude, north, longitude, east, altitude = row
        utc = seconds + milliseconds / 1000
        start = start or utc
        if lock == LOCKED:
            latitude = abs(latitude) if north == b"N" else -abs(latitude)
            longitude = abs(longitude) if east == b"E" else -abs(longitude)
            fixes.append(GpsFix(utc - start, latitude, longitude, altitude, utc))
    return valid_fixes(fixes)
