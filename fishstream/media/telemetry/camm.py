"""Google's Camera Motion Metadata: a track whose every sample is one little-endian reading."""

import struct
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.telemetry.samples import (
    STANDARD_GRAVITY,
    Fix,
    Payload,
    Telemetry,
    sound_fixes,
    sound_readout,
    utc_of_gps_time,
)
from fishstream.motion.rotations import unit
from fishstream.motion.sensors import Sensors, Series

HEADER = struct.Struct("<2xH")
ANGLE_AXIS, EXPOSURE, GYRO, ACCELERATION, POSITION, PLACE, FULL_FIX, COMPASS = range(8)
VECTOR = struct.Struct("<3f")
BODIES = {
    ANGLE_AXIS: VECTOR,
    EXPOSURE: struct.Struct("<2i"),  # exposure and readout, in nanoseconds
    GYRO: VECTOR,
    ACCELERATION: VECTOR,
    POSITION: VECTOR,
    PLACE: struct.Struct("<3d"),  # latitude, longitude, altitude
    FULL_FIX: struct.Struct("<di2df24x"),  # GPS time, lock, and the same three
    COMPASS: VECTOR,
}
NO_LOCK = 0


def parse(payloads: Iterable[Payload], recorded: float | None = None) -> Telemetry:
    """`recorded` is the file's date, as Unix time."""
    rows = {kind: array("d") for kind in (ANGLE_AXIS, GYRO, ACCELERATION)}
    places, full_fixes = [], []
    readout = None
    for time, _, content in payloads:
        for kind, values in _readings(content):
            if kind in rows:
                rows[kind].extend((time, *values))
            elif kind == EXPOSURE:
                readout = readout or sound_readout(values[1] / 1e9)
            elif kind == PLACE:
                places.append(Fix(time, *values))
            elif kind == FULL_FIX and values[1] != NO_LOCK:
                utc = utc_of_gps_time(values[0], recorded)
                full_fixes.append(Fix(time, values[2], values[3], values[4], utc))
    turns, gyro, acceleration = (_series(np.array(each)) for each in rows.values())
    sensors = Sensors(
        gyro=gyro,
        acceleration=Series(acceleration.times, acceleration.values / STANDARD_GRAVITY),
        orientation=Series(turns.times, _quaternions(turns.values)) if turns else Series(),
        readout=readout,
    )
    return Telemetry("CAMM", sensors, sound_fixes(full_fixes) or sound_fixes(places))


def _readings(content: bytes) -> Iterator[tuple[int, tuple[float, ...]]]:
    """The format allows one to a sample, but some cameras pack several."""
    position = 0
    while position + HEADER.size <= len(content):
        (kind,) = HEADER.unpack_from(content, position)
        body = BODIES.get(kind)
        start = position + HEADER.size
        is_padding = position > 0 and not any(content[position : start + VECTOR.size])
        if body is None or start + body.size > len(content) or is_padding:
            return
        yield kind, body.unpack_from(content, start)
        position = start + body.size


def _series(flat: Array) -> Series:
    table = flat.reshape(-1, 4)
    return Series.of(table[:, 0], table[:, 1:])


def _quaternions(angle_axes: Array) -> Array:
    half = np.linalg.norm(angle_axes, axis=1, keepdims=True) / 2
    return np.hstack([unit(angle_axes) * np.sin(half), np.cos(half)])
