"""Where a camera was at any moment, between its GPS fixes."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.telemetry.samples import Fix
from fishstream.motion.sensors import Series

EARTH_RADIUS = 6_371_000.0  # metres
REACH = 1.0  # seconds by which the track is carried on past each end
# Between fixes that are further apart in both ways, as around a tunnel, the place is not known.
LONGEST_GAP_SECONDS, LONGEST_GAP_METRES = 10.0, 30.0
COURSE_METRES = 3.0  # over less than this, a course is mostly the receiver's noise


class Place(NamedTuple):
    latitude: float
    longitude: float
    altitude: float | None = None
    course: float | None = None  # degrees clockwise from true north


class Route:
    """Points are metres from the Earth's centre, so that 180 degrees east is nothing special."""

    def __init__(self, fixes: Sequence[Fix]) -> None:
        times = np.array([fix.time for fix in fixes])
        north, east = np.radians([(fix.latitude, fix.longitude) for fix in fixes]).T
        across = np.cos(north)
        points = np.column_stack([across * np.cos(east), across * np.sin(east), np.sin(north)])
        self._track = _carried_on(Series(times, EARTH_RADIUS * points))
        self._altitudes = _known(times, [fix.altitude for fix in fixes])
        self._clock = _known(times, [fix.utc for fix in fixes])
        if self._clock:
            rising = np.maximum.accumulate(self._clock.values)
            self._clock = Series(self._clock.times, rising - self._clock.times[:, None])

    def utc_at(self, time: float) -> float | None:
        """Unix time. In a time-lapse it runs faster than the video."""
        return time + float(self._clock.at(time)[0]) if self._clock else None

    def place_at(self, time: float) -> Place | None:
        if not self.is_known(time):
            return None
        x, y, z = point = self._track.at(time)
        latitude, longitude = math.atan2(z, math.hypot(x, y)), math.atan2(y, x)
        altitude = float(self._altitudes.at(time)[0]) if self._altitudes else None
        course = self._course(time, point)
        return Place(math.degrees(latitude), math.degrees(longitude), altitude, course)

    def is_known(self, time: float) -> bool:
        times, points = self._track.times, self._track.values
        if not times[0] <= time <= times[-1]:
            return False
        after = max(int(np.searchsorted(times, time)), 1)
        is_brief = times[after] - times[after - 1] <= LONGEST_GAP_SECONDS
        return bool(is_brief or math.dist(*points[after - 1 : after + 1]) <= LONGEST_GAP_METRES)

    def steps(self, metres: float, start: float = -math.inf) -> Iterator[float]:
        """The times at which the camera is that far from where it was at the one before.

        That is measured in a straight line, so a receiver's wandering at a stop adds nothing.
        """
        times = self._track.times
        time = max(start, float(times[0]))
        mark = point = self._track.at(time)
        yield time
        for index in range(int(np.searchsorted(times, time, "right")), len(times)):
            goal = self._track.values[index]
            while math.dist(goal, mark) >= metres:
                share = _leaving(point - mark, goal - point, metres)
                time += share * (float(times[index]) - time)
                mark = point = point + share * (goal - point)
                yield time
            time, point = float(times[index]), goal

    @cached_property
    def _legs(self) -> Array:
        return np.array(list(self.steps(COURSE_METRES)))

    def _course(self, time: float, point: Array) -> float | None:
        """At a stop it stays that of the way through."""
        if len(self._legs) < 2:
            return None
        after = int(np.clip(np.searchsorted(self._legs, time), 1, len(self._legs) - 1))
        first, second = self._track.at(self._legs[after - 1 : after + 1])
        east = np.cross((0, 0, 1), point)
        north = np.cross(point / EARTH_RADIUS, east)
        return math.degrees(math.atan2((second - first) @ east, (second - first) @ north)) % 360


def _known(times: Array, values: list[float | None]) -> Series:
    return Series.of(times, np.array(values, float)[:, None])


def _carried_on(track: Series) -> Series:
    """A receiver that gives a fix each second leaves up to that much of the video without."""
    first, last = track.times[[0, -1]]
    before = 2 * track.values[0] - track.at(first + REACH)
    after = 2 * track.values[-1] - track.at(last - REACH)
    times = np.concatenate([[first - REACH], track.times, [last + REACH]])
    return Series(times, np.vstack([before, track.values, after]))


def _leaving(start: Array, way: Array, radius: float) -> float:
    """The share of a way at which it leaves a sphere around the origin."""
    along, squared = float(start @ way), float(way @ way)
    room = max(radius**2 - float(start @ start), 0.0)
    return (math.sqrt(along**2 + squared * room) - along) / squared
