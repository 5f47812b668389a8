"""Down from a sensor, once it is known how the sensor's axes sit in the picture.

Gravity stands still in the world, which rules out most axes if the camera tilts at all. The gyro's
axes or the scene choose among the rest.
"""

import math
from typing import NamedTuple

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
USUAL_SIGN = 0.5  # against 1 each for an upright camera and for the light


class Gravity(NamedTuple):
    downs: Array  # in the track's world, at each of its times
    is_confirmed: bool


def pull_of(sensors: Sensors) -> Series:
    """Down, in the sensor's axes."""
    return sensors.gravity or Series(sensors.acceleration.times, -sensors.acceleration.values)


def gravity_downs(
    pull: Series,
    track: Track,
    pose: Array,
    agreement: Agreement | None,
    scene: Array | None,
    light: Array,
) -> Gravity | None:
    """In the axes that suit the picture best. None if the sensor does not cover the track.

    `scene` has the downs that the scene told, if it did, and `light` points to its bright half.
    """
    times = agreement.video_times(pull.times) if agreement else pull.times
    pull = Series.of(times, pull.values)
    if not _covers(pull, track):
        return None
    choices = _still_axes(pull, track, pose)
    shares_axes = agreement is not None and (np.rint(agreement.axes) == choices).all((1, 2)).any()
    if agreement and shares_axes:
        # The fine part of the gyro's axes is a poor guess if the camera turned about one only.
        choices = np.rint([agreement.axes, -agreement.axes])
    options = np.array([_in_world(pull, track, pose @ axes) for axes in choices])
    own = applied(track.turns, DOWN)
    errors = np.median(angle_between(options, own if scene is None else scene), axis=1)
    best = options[np.argmin(errors)]
    if np.all(np.median(np.abs(np.sum(options * best, axis=-1)), axis=1) > math.cos(SAME)):
        # Only the sign is open. Cameras are mostly upright, light comes mostly from above, and an
        # accelerometer mostly counts as its gyro does, unless that is mirrored.
        is_usual = shares_axes and np.linalg.det(choices[0]) > 0
        votes = np.mean(np.sum(options[0] * (own - light), axis=1)) + USUAL_SIGN * is_usual
        return Gravity(best if np.sum(best * options[0]) * votes > 0 else -best, True)
    return Gravity(best, scene is not None and bool(errors.min() < SAME))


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
