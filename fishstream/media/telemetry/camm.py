"""Parse Google's Camera Motion Metadata (CAMM), a track of little-endian sensor readings."""

import struct
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.telemetry.samples import (
    STANDARD_GRAVITY,
    DataPacket,
    GpsFix,
    Telemetry,
    gps_time_to_utc,
    valid_fixes,
    valid_readout,
)
from fishstream.motion.rotations import normalize
from fishstream.motion.sensors import Sensors, Series

HEADER = struct.Struct("<2xH")
ANGLE_AXIS, EXPOSURE, GYRO, ACCELERATION, POSITION, MINIMAL_GPS, FULL_GPS, COMPASS = range(8)
VECTOR = struct.Struct("<3f")
BODIES = {
    ANGLE_AXIS: VECTOR,
    EXPOSURE: struct.Struct("<2i"),  # exposure and readout, in nanoseconds
    GYRO: VECTOR,
    ACCELERATION: VECTOR,
    POSITION: VECTOR,
    MINIMAL_GPS: struct.Struct("<3d"),  # latitude, longitude, altitude
    FULL_GPS: struct.Struct("<di2df24x"),  # GPS time, lock, latitude, longitude, altitude
    COMPASS: VECTOR,
}
NO_LOCK = 0


def parse(packets: Iterable[DataPacket], creation_time: float | None = None) -> Telemetry:
    """Parse the packets of a `camm` track. `creation_time` is the file's date, as Unix time."""
    rows = {kind: array("d") for kind in (ANGLE_AXIS, GYRO, ACCELERATION)}
    minimal_fixes, full_fixes = [], []
    readout = None
    for time, _, content in packets:
        for kind, values in _read_samples(content):
            if kind in rows:
                rows[kind].extend((time, *values))
            elif kind == EXPOSURE:
                readout = readout or valid_readout(values[1] / 1e9)
            elif kind == MINIMAL_GPS:
                minimal_fixes.append(GpsFix(time, *values))
            elif kind == FULL_GPS:
                gps_time, lock, latitude, longitude, altitude = values
                if lock != NO_LOCK:
                    utc = gps_time_to_utc(gps_time, creation_time)
                    full_fixes.append(GpsFix(time, latitude, longitude, altitude, utc))
    angle_axes, gyro, acceleration = (_to_series(np.array(each)) for each in rows.values())
    orientation = Series()
    if angle_axes:
        orientation = Series(angle_axes.times, _to_quaternions(angle_axes.values))
    sensors = Sensors(
        gyro=gyro,
        acceleration=Series(acceleration.times, acceleration.values / STANDARD_GRAVITY),
        orientation=orientation,
        readout=readout,
    )
    return Telemetry("CAMM", sensors, valid_fixes(full_fixes) or valid_fixes(minimal_fixes))


def _read_samples(content: bytes) -> Iterator[tuple[int, tuple[float, ...]]]:
    """Yield the type and the values of each reading in a packet.

    The format allows only one reading in a packet, but some cameras pack several.
    """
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


def _to_series(flat: Array) -> Series:
    """Convert a flat array of time, x, y, z, time, x, y, z, ... to a series."""
    table = flat.reshape(-1, 4)
    return Series.of(table[:, 0], table[:, 1:])


def _to_quaternions(angle_axes: Array) -> Array:
    """Convert rotation vectors to quaternions in the order x, y, z, w."""
    half = np.linalg.norm(angle_axes, axis=1, keepdims=True) / 2
    return np.hstack([normalize(angle_axes) * np.sin(half), np.cos(half)])
