"""Down from a sensor, once it is known how the sensor's axes sit in the picture.

Gravity stands still in the world, which rules out most axes if the camera tilts at all. The gyro's
axes or the scene choose among the rest.
"""

import math

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.agreement import AXES, Agreement
from fishstream.motion.rotations import DOWN, angle_between, applied, unit
from fishstream.motion.sensors import Sensors, Series
from fishstream.motion.smoothing import averaged
from fishstream.motion.track import Track

SIGMA = 2.0  # seconds over which steps, bumps and curves average out
CHECK_SIGMA = 0.2
MOST_CHECKS = 3000
NEARLY_AS_STILL = 1.25, math.radians(0.2)  # times the least wobble, and added to that
SAME = math.radians(4)  # two estimates of down agree


def pull_of(sensors: Sensors) -> Series:
    """Down, in the sensor's axes."""
    return sensors.gravity or Series(sensors.acceleration.times, -sensors.acceleration.values)


def gravity_downs(
    pull: Series,
    track: Track,
    pose: Array,
    agreement: Agreement | None,
    scene: Array | None,
    must: bool = False,
) -> Array | None:
    """Down in the track's world at each of its times, or None if no axes suit the picture.

    `scene` is the same from the scene, where that told. With `must`, the best axes will do.
    """
    times = agreement.video_times(pull.times) if agreement else pull.times
    pull = Series.of(times, pull.values)
    if not _covers(pull, track):
        return None
    choices = _still_axes(pull, track, pose)
    if agreement:
        # A mirrored gyro says nothing of which way its accelerometer counts.
        shared = [sign * agreement.axes for sign in (1, -1)]
        shared = shared if np.linalg.det(agreement.axes) < 0 else shared[:1]
        confirmed = [axes for axes in shared if (np.rint(axes) == choices).all(axis=(1, 2)).any()]
        choices = np.array(confirmed) if confirmed else choices
    options = np.array([_in_world(pull, track, pose @ axes) for axes in choices])
    expected = applied(track.turns, DOWN) if scene is None else scene
    errors = np.median(angle_between(options, expected), axis=1)
    best = options[np.argmin(errors)]
    is_only_line = np.median(np.abs(np.sum(options * best, axis=-1)), axis=1) > math.cos(SAME)
    is_confirmed = is_only_line.all() or (scene is not None and errors.min() < SAME)
    return np.asarray(best) if is_confirmed or must else None


def _covers(pull: Series, track: Track) -> bool:
    if not pull or np.median(np.linalg.norm(pull.values, axis=1)) == 0:
        return False
    reach = 2 * SIGMA
    return bool(pull.times[0] < track.times[0] + reach and pull.times[-1] > track.times[-1] - reach)


def _still_axes(pull: Series, track: Track, pose: Array) -> Array:
    """Those in which gravity wobbles least in the world."""
    pull = averaged(pull, CHECK_SIGMA / 10)
    picked = slice(None, None, len(track) // MOST_CHECKS + 1)
    times, turns = track.times[picked], track.turns[picked] @ pose
    wobbles = []
    for axes in AXES:
        downs = Series(times, applied(turns, pull.at(times) @ axes.T))
        quick, slow = (unit(averaged(downs, sigma).at(times)) for sigma in (CHECK_SIGMA, SIGMA))
        wobbles.append(np.mean(angle_between(quick, slow)))
    factor, margin = NEARLY_AS_STILL
    return np.asarray(AXES[np.array(wobbles) < factor * min(wobbles) + margin])


def _in_world(pull: Series, track: Track, axes: Array) -> Array:
    pull = averaged(pull, CHECK_SIGMA / 10)
    downs = Series(track.times, applied(track.turns @ axes, pull.at(track.times)))
    return unit(averaged(downs, SIGMA).at(track.times))
