"""The result of every parser."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from fishstream.motion.sensors import Sensors

STANDARD_GRAVITY = 9.80665  # m/s2
LONGEST_READOUT = 0.1  # seconds
GPS_EPOCH = 315964800  # 6 January 1980, as Unix time
LEAP_SECONDS = 18  # by which GPS time has been ahead of UTC since 2017
EARLIEST_UTC, LATEST_UTC = 946684800, 4102444800  # the years 2000 and 2100
HIGHEST_ALTITUDE = 1e6  # metres


class Payload(NamedTuple):
    """One sample of a data track. Times are seconds on the video's clock."""

    time: float
    duration: float
    content: bytes


class Fix(NamedTuple):
    time: float  # seconds on the video's clock; may lie a little outside the video
    latitude: float  # degrees north
    longitude: float  # degrees east
    altitude: float | None = None  # metres, above whatever the camera counts from
    utc: float | None = None  # Unix time


@dataclass(frozen=True, eq=False)
class Telemetry:
    format: str = ""  # for messages: CAMM, GPMF, Insta360, Theta
    sensors: Sensors = field(default_factory=Sensors)
    fixes: tuple[Fix, ...] = ()  # in order of time, and only those with a lock

    @property
    def holds(self) -> list[str]:
        """The kinds of data that there are."""
        kinds = {
            "gyro": self.sensors.gyro,
            "orientation": self.sensors.orientation,
            "gravity": self.sensors.gravity or self.sensors.acceleration,
            "gps": self.fixes,
        }
        return [kind for kind, content in kinds.items() if content]


def sound_fixes(fixes: Iterable[Fix]) -> tuple[Fix, ...]:
    """Those that lie on Earth, in order. Receivers write 0, 0 until they have a lock."""
    kept = {}
    for fix in fixes:
        is_on_earth = abs(fix.latitude) <= 90 and abs(fix.longitude) <= 180
        if is_on_earth and (fix.latitude or fix.longitude) and math.isfinite(fix.time):
            has_altitude = fix.altitude is not None and abs(fix.altitude) < HIGHEST_ALTITUDE
            has_utc = fix.utc is not None and EARLIEST_UTC < fix.utc < LATEST_UTC
            kept[fix.time] = fix._replace(
                altitude=fix.altitude if has_altitude else None, utc=fix.utc if has_utc else None
            )
    return tuple(kept[time] for time in sorted(kept))


def sound_readout(seconds: float) -> float | None:
    return float(seconds) if 0 < seconds < LONGEST_READOUT else None


def utc_of_gps_time(seconds: float, recorded: float | None) -> float:
    """Some cameras write Unix time where GPS time belongs. The file's own date tells which."""
    converted = seconds + GPS_EPOCH - LEAP_SECONDS
    if recorded is None:
        return converted
    return min(converted, seconds, key=lambda utc: abs(utc - recorded))
