"""A view that flies through keyframes."""

from bisect import bisect_right
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array, wrap_degrees
from fishstream.geometry.view import View


class Keyframe(NamedTuple):
    time: float  # seconds from the start of the source
    yaw: float
    pitch: float
    roll: float
    fov: float


def view_at(view: View, keyframes: tuple[Keyframe, ...], time: float) -> View:
    """Eases out of the first keyframe and into the last, and never overshoots one.

    Between two equal keyframes the view is exactly still, so its maps are kept.
    """
    times, values, slopes = _path(keyframes)
    after = bisect_right(times, time)
    if after in (0, len(times)):
        aim = values[max(after - 1, 0)]
    else:  # a cubic Hermite curve
        before = after - 1
        span = times[after] - times[before]
        part = (time - times[before]) / span
        bend = part * (1 - part) * span * ((1 - part) * slopes[before] - part * slopes[after])
        aim = values[before] + part**2 * (3 - 2 * part) * (values[after] - values[before]) + bend
    yaw, pitch, roll, fov = aim.tolist()
    return replace(view, yaw=wrap_degrees(yaw), pitch=pitch, roll=wrap_degrees(roll), fov=fov)


@lru_cache(maxsize=4)
def _path(keyframes: tuple[Keyframe, ...]) -> tuple[list[float], Array, Array]:
    """Times, aims, and the speed of the aim at each."""
    table = np.array(keyframes)
    times, values = table[:, 0], table[:, 1:]
    values[:, [0, 2]] = np.unwrap(values[:, [0, 2]], period=360, axis=0)  # the short way round
    speeds = np.diff(values, axis=0) / np.diff(times)[:, None]
    arriving, leaving = speeds[:-1], speeds[1:]
    slopes = np.zeros_like(values)
    # The harmonic mean keeps the curve between its keyframes. Where it turns back, it rests.
    product = arriving * leaving
    np.divide(2 * product, arriving + leaving, out=slopes[1:-1], where=product > 0)
    return times.tolist(), values, slopes
