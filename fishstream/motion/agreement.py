"""A camera's own record of its turning, matched to what the picture shows.

Makers' axes and clocks differ, and published tables of them disagree. So every way to order and
flip three axes is tried, at every likely delay.
"""

import math
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion import rotations
from fishstream.motion.sensors import Sensors, Series
from fishstream.motion.smoothing import anchored, averaged
from fishstream.motion.track import Track

AXES = np.array(
    [
        np.eye(3)[list(order)] * signs
        for order in permutations(range(3))
        for signs in product((1, -1), repeat=3)
    ]
)
DELAYS = np.linspace(-0.5, 0.5, 251)  # seconds
NUDGES = np.array(sorted(np.linspace(-0.008, 0.008, 65), key=abs))
CLOCK_DRIFT = 1e-4  # how fast two clocks may part; 4e-5 has been seen
STRETCH = 60.0  # seconds that share one delay
SLOW_SIGMA = 1.0  # seconds; anything slower is left out, as bias and travel disturb it
FEWEST_STEPS = 6
MOST_STEPS = 2000
LONGEST_GAP = 0.25  # seconds between samples, or between frames that are compared
WORST_MISFIT = 0.45
NEARLY_AS_GOOD = 1.1
STIFFNESS = 0.02  # how much the sensor is assumed to be square with the picture

DRIFT_SIGMA = 2.0
FASTEST_DRIFT = math.radians(0.5)  # a second, beside a gyro's bias; more is the picture's mistake


@dataclass(frozen=True, eq=False)
class Agreement:
    kind: str  # gyro or orientation
    path: Series  # the running sum of its small turns, in its own axes
    axes: Array  # takes those to the camera's
    delays: Series  # at a time of the video, how much later the log has the same moment
    misfit: float  # the share of the picture's shake that the log leaves unexplained

    @property
    def is_good(self) -> bool:
        return self.misfit < WORST_MISFIT

    def log_times(self, times: Array) -> Array:
        return np.asarray(times + self.delays.at(times)[..., 0])

    def video_times(self, times: Array) -> Array:
        return np.asarray(times - self.delays.at(times)[..., 0])

    def log(self, pose: Array) -> Track:
        """At its own times and rate, for rays that `pose` has turned."""
        steps = np.diff(self.path.values, axis=0) @ (pose @ self.axes).T
        return Track.from_steps(self.path.times, steps)

    def track(self, picture: Track, frames: Array, pose: Array) -> Track:
        """The log at the times of `frames`, in the picture's terms. The picture fills its gaps."""
        is_seen = np.isin(frames, picture.times)
        is_seen = is_seen[1:] & is_seen[:-1]
        picture = Track(frames, picture.at(frames))
        times = self.log_times(picture.times)
        is_logged = _is_covered(self.path, times[:-1], times[1:])
        logged = self.log(pose).steps(times)
        steps = np.where(is_logged[:, None], logged, picture.steps(picture.times))
        if self.kind == "gyro":
            steps += _bias(steps, picture, is_logged & is_seen) * is_logged[:, None]
        track = Track.from_steps(picture.times, steps)
        return _undrifted(track, picture, is_seen) if self.kind == "gyro" else track


def agree(sensors: Sensors, picture: Track, pose: Array) -> Agreement | None:
    """The best match, good or not; None if no log spans enough of the picture."""
    if len(picture) <= FEWEST_STEPS:
        return None
    seen = _path(Track(picture.times, picture.turns @ pose))
    found = [match for kind, path in _paths(sensors) if (match := _matched(kind, path, seen))]
    least = min((each.misfit for each in found), default=0)
    # For small turns, a log read backwards in mirrored axes fits as well as the plain reading.
    return next((each for each in found if each.misfit <= NEARLY_AS_GOOD * least), None)


def unchecked(sensors: Sensors) -> Agreement | None:
    """The log as it stands, for a picture that tells nothing."""
    no_delay = Series(np.zeros(1), np.zeros((1, 1)))
    return next((Agreement(*it, rotations.IDENTITY, no_delay, 1) for it in _paths(sensors)), None)


def _paths(sensors: Sensors) -> list[tuple[str, Series]]:
    paths = []
    if len(sensors.orientation) > 1:
        turns = rotations.from_quaternions(sensors.orientation.values)
        for meant in turns, rotations.inverse(turns):
            paths.append(("orientation", _path(Track(sensors.orientation.times, meant))))
    if len(sensors.gyro) > 1:
        times, rates = sensors.gyro.times, sensors.gyro.values
        steps = (rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None]
        paths.append(("gyro", Series(times, _summed(steps))))
    return paths


def _path(track: Track) -> Series:
    return Series(track.times, _summed(track.steps(track.times)))


def _summed(steps: Array) -> Array:
    return np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])


def _quick(path: Series) -> Series:
    """Without its slow changes of pace."""
    spans = np.diff(path.times)[:, None]
    rates = Series(path.times[1:], np.diff(path.values, axis=0) / spans)
    steps = (rates.values - averaged(rates, SLOW_SIGMA).at(rates.times)) * spans
    return Series(path.times, _summed(steps))


def _is_covered(log: Series, starts: Array, ends: Array) -> Array:
    gaps = np.cumsum(np.diff(log.times, prepend=log.times[0]) > LONGEST_GAP)
    first, last = (np.interp(times, log.times, gaps) for times in (starts, ends))
    return np.asarray((starts >= log.times[0]) & (ends <= log.times[-1]) & (first == last))


def _matched(kind: str, path: Series, picture: Series) -> Agreement | None:
    length = picture.times[-1] - picture.times[0]
    logged, seen = _quick(path), _quick(picture)
    usual = np.median(np.diff(seen.times))
    frames = np.flatnonzero(np.diff(seen.times) < max(LONGEST_GAP, 1.5 * usual))
    frames = frames[_is_covered(logged, seen.times[frames], seen.times[frames + 1])]
    if len(frames) < FEWEST_STEPS:
        return None
    spread = frames[:: len(frames) // MOST_STEPS + 1]
    delay, axes, _ = _best(logged, seen, spread, DELAYS, AXES)
    knots, misfits = [], []
    for part in np.array_split(frames, min(math.ceil(length / STRETCH), len(frames))):
        near = delay + DELAYS[np.abs(DELAYS) <= CLOCK_DRIFT * length + 1e-6]
        rough, _, misfit = _best(logged, seen, part, near, axes[None])
        knots.append((seen.times[part].mean(), _nudged(path, picture, part, rough, axes)))
        misfits.append(misfit)
    # Where the camera stood still, any delay fits as badly as another.
    times, delays = np.array(knots)[np.array(misfits) <= max(min(misfits), WORST_MISFIT)].T
    found = Agreement(kind, path, axes, Series(times, delays[:, None]), 1)
    # Taken at the same moments, both lose their slow part alike, up to their ends.
    logged = _quick(Series(seen.times, path.at(found.log_times(seen.times))))
    first, second = _steps(logged, seen, spread, np.zeros(1))
    products = second.T @ first
    sign = np.linalg.det(axes)
    stiff = products + STIFFNESS * np.linalg.norm(products) * axes + 1e-12 * axes
    axes = sign * rotations.nearest_turn(sign * stiff)
    left = np.linalg.norm(second - first @ axes.T) / max(np.linalg.norm(second), 1e-12)
    return replace(found, axes=axes, misfit=float(left) if second.any() else 1.0)


def _steps(logged: Series, seen: Series, frames: Array, delay: Array) -> tuple[Array, Array]:
    starts, ends = seen.times[frames] + delay, seen.times[frames + 1] + delay
    return logged.at(ends) - logged.at(starts), seen.values[frames + 1] - seen.values[frames]


def _best(
    logged: Series, seen: Series, frames: Array, delays: Array, axes: Array
) -> tuple[float, Array, float]:
    """The delay and the axes that leave least of the picture's steps, and the share left."""
    first, second = _steps(logged, seen, frames, delays[:, None])
    whole = max(np.sum(second**2), 1e-24)
    shared = np.einsum("aij,dij->da", axes, second.T @ first)
    left = (whole + np.sum(first**2, axis=(1, 2))[:, None] - 2 * shared) / whole
    left += 1e-6 * np.abs(delays)[:, None]  # of equals, the least delay
    delay, choice = np.unravel_index(np.argmin(left), left.shape)
    return float(delays[delay]), axes[choice], math.sqrt(max(left.min(), 0))


def _nudged(path: Series, picture: Series, frames: Array, delay: float, axes: Array) -> float:
    """A finer delay, from changes of pace. They need no filter, whose ends would bias it."""
    first, second = _steps(path, picture, frames, delay + NUDGES[:, None])
    left = np.diff(first @ axes.T - second, axis=1)
    return float(delay + NUDGES[np.argmin(np.sum(left**2, axis=(1, 2)))])


def _bias(steps: Array, picture: Track, compared: Array) -> Array:
    """What to add to each of a gyro's steps."""
    if compared.sum() < FEWEST_STEPS:
        return np.zeros(3)
    spans = np.diff(picture.times)[:, None]
    rates = (picture.steps(picture.times) - steps) / spans
    errors = Series(picture.times[1:][compared], rates[compared])
    return np.asarray(np.median(averaged(errors, SLOW_SIGMA).values, axis=0) * spans)


def _undrifted(track: Track, picture: Track, is_seen: Array) -> Track:
    """Follow the picture slowly, except where it runs off faster than a gyro could."""
    drift = Track(track.times, picture.turns @ rotations.inverse(track.turns))
    spans = np.diff(track.times)[:, None]
    rates = Series(track.times[1:], drift.steps(track.times) / spans)
    rates = Series(rates.times, averaged(rates, SLOW_SIGMA / 2).at(rates.times))
    is_gentle = np.linalg.norm(rates.values, axis=1, keepdims=True) < FASTEST_DRIFT
    gentle = Track.from_steps(track.times, rates.values * spans * is_gentle * is_seen[:, None])
    return anchored(track, Track(track.times, gentle.turns @ track.turns), DRIFT_SIGMA)
