"""Interpolate a camera's position, course and UTC between its GPS fixes."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.telemetry.samples import GpsFix
from fishstream.motion.sensors import Series

EARTH_RADIUS = 6_371_000.0  # metres
EXTRAPOLATION = 1.0  # seconds by which the route is extended at each end
# The position is unknown between fixes that exceed both limits, as they do around a tunnel.
MAX_GAP_SECONDS, MAX_GAP_METRES = 10.0, 30.0
COURSE_METRES = 3.0  # over a shorter distance, a course is mostly the receiver's noise


class GpsPosition(NamedTuple):
    """A position in degrees north and east, with the altitude in metres."""

    latitude: float
    longitude: float
    altitude: float | None = None
    course: float | None = None  # degrees clockwise from true north


class GpsRoute:
    """The path through one or more fixes, with straight lines between them.

    Points are Cartesian, in metres from the Earth's centre, so 180 degrees east is no special
    case. Times are seconds on the video's clock.
    """

    def __init__(self, fixes: Sequence[GpsFix]) -> None:
        times = np.array([fix.time for fix in fixes])
        latitude, longitude = np.radians([(fix.latitude, fix.longitude) for fix in fixes]).T
        cos_latitude = np.cos(latitude)
        points = np.column_stack(
            [cos_latitude * np.cos(longitude), cos_latitude * np.sin(longitude), np.sin(latitude)]
        )
        self._track = _extrapolate(Series(times, EARTH_RADIUS * points))
        self._altitudes = _without_gaps(times, [fix.altitude for fix in fixes])
        self._utc_offsets = Series()  # UTC minus the video's time
        if utc := _without_gaps(times, [fix.utc for fix in fixes]):
            monotonic = np.maximum.accumulate(utc.values)
            self._utc_offsets = Series(utc.times, monotonic - utc.times[:, None])

    def utc_at(self, time: float) -> float | None:
        """Return the Unix time, if the fixes have it. In a time lapse it outruns the video."""
        return time + float(self._utc_offsets.at(time)[0]) if self._utc_offsets else None

    def position_at(self, time: float) -> GpsPosition | None:
        """Return the position at a time, or None if it is not known."""
        if not self.is_known(time):
            return None
        x, y, z = point = self._track.at(time)
        latitude, longitude = math.atan2(z, math.hypot(x, y)), math.atan2(y, x)
        altitude = float(self._altitudes.at(time)[0]) if self._altitudes else None
        course = self._course(time, point)
        return GpsPosition(math.degrees(latitude), math.degrees(longitude), altitude, course)

    def is_known(self, time: float) -> bool:
        """Tell whether a time lies on the route, and not in a long gap between two fixes."""
        times, points = self._track.times, self._track.values
        if not times[0] <= time <= times[-1]:
            return False
        after = max(int(np.searchsorted(times, time)), 1)
        is_short = times[after] - times[after - 1] <= MAX_GAP_SECONDS
        return bool(is_short or math.dist(*points[after - 1 : after + 1]) <= MAX_GAP_METRES)

    def times_at_spacing(self, metres: float, start: float = -math.inf) -> Iterator[float]:
        """Yield the times from `start` on at which the camera has moved another `metres`.

        The distance is a straight line, so a receiver's drift during a stop adds nothing.
        """
        times = self._track.times
        time = max(start, float(times[0]))
        previous = point = self._track.at(time)
        yield time
        for index in range(int(np.searchsorted(times, time, "right")), len(times)):
            target = self._track.values[index]
            while math.dist(target, previous) >= metres:
                fraction = _sphere_exit(point - previous, target - point, metres)
                time += fraction * (float(times[index]) - time)
                previous = point = point + fraction * (target - point)
                yield time
            time, point = float(times[index]), target

    @cached_property
    def _course_times(self) -> Array:
        """The ends of the segments over which the course is measured."""
        return np.array(list(self.times_at_spacing(COURSE_METRES)))

    def _course(self, time: float, point: Array) -> float | None:
        """Return the course in degrees. During a stop, it is that of the segment with the stop."""
        times = self._course_times
        if len(times) < 2:
            return None
        after = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
        first, second = self._track.at(times[after - 1 : after + 1])
        east = np.cross((0, 0, 1), point)
        north = np.cross(point / EARTH_RADIUS, east)
        return math.degrees(math.atan2((second - first) @ east, (second - first) @ north)) % 360


def _without_gaps(times: Array, values: list[float | None]) -> Series:
    """Make a series of the values that are not None."""
    return Series.of(times, np.array(values, float)[:, None])


def _extrapolate(track: Series) -> Series:
    """Extend both ends, since one fix a second leaves up to a second of the video uncovered."""
    first, last = track.times[[0, -1]]
    before = 2 * track.values[0] - track.at(first + EXTRAPOLATION)
    after = 2 * track.values[-1] - track.at(last - EXTRAPOLATION)
    times = np.concatenate([[first - EXTRAPOLATION], track.times, [last + EXTRAPOLATION]])
    return Series(times, np.vstack([before, track.values, after]))


def _sphere_exit(start: Array, step: Array, radius: float) -> float:
    """Return the fraction of `step` from `start` at which it leaves a sphere around the origin."""
    along, squared = float(start @ step), float(step @ step)
    slack = max(radius**2 - float(start @ start), 0.0)
    return (math.sqrt(along**2 + squared * slack) - along) / squared
