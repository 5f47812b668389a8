"""The gyro and GPS records of an Insta360 trailer."""

import struct
from contextlib import suppress

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.media.read.cameras.protobuf import read_fields
from fishstream.media.telemetry.samples import Fix, Telemetry, sound_fixes, sound_readout
from fishstream.motion.sensors import Sensors, Series

Fields = dict[int, int | bytes]

METADATA, GYRO, GPS = 1, 3, 7  # records
FIRST_FRAME, READOUT, GYRO_DELAY, HAS_GYRO_DELAY, IS_RAW, RANGES = 24, 25, 28, 29, 62, 65
ACCELERATION_RANGE, GYRO_RANGE = 1, 2  # fields of the ranges
USUAL_RANGES = {ACCELERATION_RANGE: 16, GYRO_RANGE: 2000}  # g, and degrees a second
RAW_ZERO = 32768

RAW_SAMPLE = np.dtype([("stamp", "<u8"), ("values", "<u2", 6)])  # microseconds; counts
PLAIN_SAMPLE = np.dtype([("stamp", "<u8"), ("values", "<f8", 6)])  # milliseconds; g and rad/s
# Unix time, milliseconds, lock, latitude, N or S, longitude, E or W, speed, course, altitude
FIX = struct.Struct("<QHcdcdc16xd")
DOUBLE = struct.Struct("<d")
LOCKED = b"A"


def parse(records: dict[int, bytes]) -> Telemetry:
    """From a trailer's records, by their type."""
    fields = _fields(records.get(METADATA))
    readings = _readings(records.get(GYRO, b""), fields)
    sensors = Sensors(
        gyro=Series(readings.times, readings.values[:, 3:]),
        acceleration=Series(readings.times, readings.values[:, :3]),
        readout=sound_readout(_double(fields.get(READOUT)) / 1000),
    )
    return Telemetry("Insta360", sensors, _fixes(records.get(GPS, b"")))


def _fields(message: int | bytes | None) -> Fields:
    with suppress(FishstreamError):
        return read_fields(message) if isinstance(message, bytes) else {}
    return {}


def _double(value: int | bytes | None) -> float:
    is_double = isinstance(value, bytes) and len(value) == DOUBLE.size
    return float(DOUBLE.unpack(value)[0]) if isinstance(value, bytes) and is_double else 0.0


def _readings(record: bytes, fields: Fields) -> Series:
    """Acceleration and gyro, side by side."""
    is_raw = bool(fields.get(IS_RAW))
    sample = RAW_SAMPLE if is_raw else PLAIN_SAMPLE
    table = np.frombuffer(record, sample, len(record) // sample.itemsize)
    if not len(table):
        return Series()
    first_frame = fields.get(FIRST_FRAME)
    origin = first_frame if isinstance(first_frame, int) and first_frame else table["stamp"][0]
    times = (table["stamp"].astype(np.float64) - float(origin)) / (1e6 if is_raw else 1e3)
    if fields.get(HAS_GYRO_DELAY):
        times -= _double(fields.get(GYRO_DELAY)) / 1000
    if not is_raw:
        return Series.of(times, table["values"])
    stated = {key: it for key, it in _fields(fields.get(RANGES)).items() if isinstance(it, int)}
    ranges = USUAL_RANGES | stated
    full_scale = [float(ranges[ACCELERATION_RANGE]), np.radians(float(ranges[GYRO_RANGE]))]
    return Series.of(times, (table["values"] / RAW_ZERO - 1) * np.repeat(full_scale, 3))


def _fixes(record: bytes) -> tuple[Fix, ...]:
    """Fixes carry only UTC. The first one, locked or not, is taken as the video's start."""
    fixes = []
    start = None
    for row in FIX.iter_unpack(record[: len(record) // FIX.size * FIX.size]):
        seconds, milliseconds, lock, latitude, north, longitude, east, altitude = row
        utc = seconds + milliseconds / 1000
        start = start or utc
        if lock == LOCKED:
            latitude = abs(latitude) if north == b"N" else -abs(latitude)
            longitude = abs(longitude) if east == b"E" else -abs(longitude)
            fixes.append(Fix(utc - start, latitude, longitude, altitude, utc))
    return sound_fixes(fixes)
