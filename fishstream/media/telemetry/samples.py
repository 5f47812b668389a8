"""The types that every telemetry parser takes and returns, and the checks that they share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from fishstream.motion.sensors import Sensors

STANDARD_GRAVITY = 9.80665  # metres per second squared
MAX_READOUT = 0.1  # seconds
GPS_EPOCH = 315964800  # 6 January 1980, as Unix time
LEAP_SECONDS = 18  # GPS time has been this far ahead of UTC since 2017
EARLIEST_UTC, LATEST_UTC = 946684800, 4102444800  # the years 2000 and 2100
MAX_ALTITUDE = 1e6  # metres


class DataPacket(NamedTuple):
    """One packet of a data track. Times are seconds on the video's clock."""

    time: float
    duration: float
    content: bytes


class GpsFix(NamedTuple):
    """One position from a GPS receiver."""

    time: float  # seconds on the video's clock; may lie a little outside the video
    latitude: float  # degrees north
    longitude: float  # degrees east
    altitude: float | None = None  # metres, above the camera's own reference level
    utc: float | None = None  # Unix time


@dataclass(frozen=True, eq=False)
class Telemetry:
    """All the sensor data of one file or recording."""

    format: str = ""  # for messages: CAMM, GPMF, Insta360, Theta
    sensors: Sensors = field(default_factory=Sensors)
    fixes: tuple[GpsFix, ...] = ()  # in order of time, and only those with a lock

    @property
    def kinds(self) -> list[str]:
        """The names of the kinds of data that are present. It is empty if there are none."""
        data = {
            "gyro": self.sensors.gyro,
            "orientation": self.sensors.orientation,
            "gravity": self.sensors.gravity or self.sensors.acceleration,
            "gps": self.fixes,
        }
        return [kind for kind, content in data.items() if content]


def valid_fixes(fixes: Iterable[GpsFix]) -> tuple[GpsFix, ...]:
    """Return the fixes that lie on Earth in order of time, without impossible altitudes or dates.

    A fix at 0, 0 is dropped, because receivers write that until they have a lock.
    """
    kept = {}
    for fix in fixes:
        is_on_earth = abs(fix.latitude) <= 90 and abs(fix.longitude) <= 180
        if is_on_earth and (fix.latitude or fix.longitude) and math.isfinite(fix.time):
            has_altitude = fix.altitude is not None and abs(fix.altitude) < MAX_ALTITUDE
            has_utc = fix.utc is not None and EARLIEST_UTC < fix.utc < LATEST_UTC
            kept[fix.time] = fix._replace(
                altitude=fix.altitude if has_altitude else None, utc=fix.utc if has_utc else None
            )
    return tuple(kept[time] for time in sorted(kept))


def valid_readout(seconds: float) -> float | None:
    """Return a rolling shutter's readout time if it is plausible, and None otherwise."""
    return float(seconds) if 0 < seconds < MAX_READOUT else None


def gps_time_to_utc(seconds: float, creation_time: float | None) -> float:
    """Convert GPS time to Unix time.

    Some cameras write Unix time where GPS time belongs. So of the two readings, the one nearer to
    `creation_time`, the file's own date, is returned.
    """
    converted = seconds + GPS_EPOCH - LEAP_SECONDS
    if creation_time is None:
        return converted
    return min(converted, seconds, key=lambda utc: abs(utc - creation_time))
