"""A camera's own record of its turning, matched to what the picture shows.

Makers' axes and clocks differ, and published tables of them disagree. So every way to order and
flip three axes is tried, at every likely delay.
"""

import math
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.rotations import IDENTITY, from_quaternions, inverse, nearest_rotation
from fishstream.motion.sensors import Sensors, Series
from fishstream.motion.track import OrientationTrack, complementary_filter, gaussian_average

AXIS_PERMUTATIONS = np.array(
    [
        np.eye(3)[list(order)] * signs
        for order in permutations(range(3))
        for signs in product((1, -1), repeat=3)
    ]
)
DELAYS = np.linspace(-0.5, 0.5, 251)  # seconds
FINE_DELAYS = np.array(sorted(np.linspace(-0.008, 0.008, 65), key=abs))
CLOCK_DRIFT = 1e-4  # how fast two clocks may part; 4e-5 has been seen
DELAY_INTERVAL = 60.0  # seconds that share one delay
SLOW_SIGMA = 1.0  # seconds; anything slower is left out, as bias and travel disturb it
MIN_STEPS = 6
MAX_STEPS = 2000
MAX_GAP = 0.25  # seconds between samples, or between frames that are compared
MAX_RESIDUAL = 0.45
RESIDUAL_MARGIN = 1.1
ALIGNMENT_PRIOR = 0.02  # how much the sensor is assumed to be square with the picture

DRIFT_SIGMA = 2.0
MAX_DRIFT_RATE = math.radians(0.5)  # a second, beside a gyro's bias; more is the picture's mistake


@dataclass(frozen=True, eq=False)
class GyroSync:
    kind: str  # gyro or orientation
    integral: Series  # the running sum of its small turns, in its own axes
    axes: Array  # takes those to the camera's
    delays: Series  # at a time of the video, how much later the log has the same moment
    residual: float  # the share of the picture's shake that the log leaves unexplained

    @property
    def is_good(self) -> bool:
        return self.residual < MAX_RESIDUAL

    def log_times(self, times: Array) -> Array:
        return np.asarray(times + self.delays.at(times)[..., 0])

    def video_times(self, times: Array) -> Array:
        return np.asarray(times - self.delays.at(times)[..., 0])

    def log(self, pose: Array) -> OrientationTrack:
        """At its own times and rate, for rays that `pose` has turned."""
        steps = np.diff(self.integral.values, axis=0) @ (pose @ self.axes).T
        return OrientationTrack.from_steps(self.integral.times, steps)

    def track(self, optical: OrientationTrack, frames: Array, pose: Array) -> OrientationTrack:
        """The log at the times of `frames`, in the picture's terms. The picture fills its gaps."""
        is_tracked = np.isin(frames, optical.times)
        is_tracked = is_tracked[1:] & is_tracked[:-1]
        optical = OrientationTrack(frames, optical.at(frames))
        times = self.log_times(optical.times)
        is_logged = _is_covered(self.integral, times[:-1], times[1:])
        logged = self.log(pose).steps(times)
        steps = np.where(is_logged[:, None], logged, optical.steps(optical.times))
        if self.kind == "gyro":
            steps += _bias_correction(steps, optical, is_logged & is_tracked) * is_logged[:, None]
        track = OrientationTrack.from_steps(optical.times, steps)
        return _remove_drift(track, optical, is_tracked) if self.kind == "gyro" else track


def synchronize(sensors: Sensors, optical: OrientationTrack, pose: Array) -> GyroSync | None:
    """The best match, good or not; None if no log spans enough of the picture."""
    if len(optical) <= MIN_STEPS:
        return None
    observed = _integrate_track(OrientationTrack(optical.times, optical.rotations @ pose))
    found = [
        match
        for kind, integral in _sensor_integrals(sensors)
        if (match := _synchronize_log(kind, integral, observed))
    ]
    min_residual = min((each.residual for each in found), default=0)
    # For small turns, a log read backwards in mirrored axes fits as well as the plain reading.
    return next((each for each in found if each.residual <= RESIDUAL_MARGIN * min_residual), None)


def unverified_sync(sensors: Sensors) -> GyroSync | None:
    """The log as it stands, for a picture that tells nothing."""
    no_delay = Series(np.zeros(1), np.zeros((1, 1)))
    return next((GyroSync(*it, IDENTITY, no_delay, 1) for it in _sensor_integrals(sensors)), None)


def _sensor_integrals(sensors: Sensors) -> list[tuple[str, Series]]:
    integrals = []
    if len(sensors.orientation) > 1:
        rotations = from_quaternions(sensors.orientation.values)
        for convention in rotations, inverse(rotations):
            integrals.append(
                (
                    "orientation",
                    _integrate_track(OrientationTrack(sensors.orientation.times, convention)),
                )
            )
    if len(sensors.gyro) > 1:
        times, rates = sensors.gyro.times, sensors.gyro.values
        steps = (rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None]
        integrals.append(("gyro", Series(times, _cumulative_sum(steps))))
    return integrals


def _integrate_track(track: OrientationTrack) -> Series:
    return Series(track.times, _cumulative_sum(track.steps(track.times)))


def _cumulative_sum(steps: Array) -> Array:
    return np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])


def _high_pass(integral: Series) -> Series:
    """Without its slow changes of pace."""
    intervals = np.diff(integral.times)[:, None]
    rates = Series(integral.times[1:], np.diff(integral.values, axis=0) / intervals)
    steps = (rates.values - gaussian_average(rates, SLOW_SIGMA).at(rates.times)) * intervals
    return Series(integral.times, _cumulative_sum(steps))


def _is_covered(log: Series, starts: Array, ends: Array) -> Array:
    gaps = np.cumsum(np.diff(log.times, prepend=log.times[0]) > MAX_GAP)
    sensor_steps, last = (np.interp(times, log.times, gaps) for times in (starts, ends))
    return np.asarray((starts >= log.times[0]) & (ends <= log.times[-1]) & (sensor_steps == last))


def _synchronize_log(kind: str, integral: Series, optical: Series) -> GyroSync | None:
    length = optical.times[-1] - optical.times[0]
    logged, observed = _high_pass(integral), _high_pass(optical)
    frame_interval = np.median(np.diff(observed.times))
    frames = np.flatnonzero(np.diff(observed.times) < max(MAX_GAP, 1.5 * frame_interval))
    frames = frames[_is_covered(logged, observed.times[frames], observed.times[frames + 1])]
    if len(frames) < MIN_STEPS:
        return None
    subsample = frames[:: len(frames) // MAX_STEPS + 1]
    delay, axes, _ = _grid_search(logged, observed, subsample, DELAYS, AXIS_PERMUTATIONS)
    knots, residuals = [], []
    for part in np.array_split(frames, min(math.ceil(length / DELAY_INTERVAL), len(frames))):
        near = delay + DELAYS[np.abs(DELAYS) <= CLOCK_DRIFT * length + 1e-6]
        coarse, _, residual = _grid_search(logged, observed, part, near, axes[None])
        knots.append(
            (observed.times[part].mean(), _refine_delay(integral, optical, part, coarse, axes))
        )
        residuals.append(residual)
    # Where the camera stood still, any delay fits as badly as another.
    times, delays = np.array(knots)[np.array(residuals) <= max(min(residuals), MAX_RESIDUAL)].T
    found = GyroSync(kind, integral, axes, Series(times, delays[:, None]), 1)
    # Taken at the same moments, both lose their slow part alike, up to their ends.
    logged = _high_pass(Series(observed.times, integral.at(found.log_times(observed.times))))
    sensor_steps, optical_steps = _paired_steps(logged, observed, subsample, np.zeros(1))
    covariance = optical_steps.T @ sensor_steps
    sign = np.linalg.det(axes)
    regularized = covariance + ALIGNMENT_PRIOR * np.linalg.norm(covariance) * axes + 1e-12 * axes
    axes = sign * nearest_rotation(sign * regularized)
    error = np.linalg.norm(optical_steps - sensor_steps @ axes.T) / max(
        np.linalg.norm(optical_steps), 1e-12
    )
    return replace(found, axes=axes, residual=float(error) if optical_steps.any() else 1.0)


def _paired_steps(
    logged: Series, observed: Series, frames: Array, delay: Array
) -> tuple[Array, Array]:
    starts, ends = observed.times[frames] + delay, observed.times[frames + 1] + delay
    return logged.at(ends) - logged.at(starts), observed.values[frames + 1] - observed.values[
        frames
    ]


def _grid_search(
    logged: Series, observed: Series, frames: Array, delays: Array, axes: Array
) -> tuple[float, Array, float]:
    """The delay and the axes that leave least of the picture's steps, and the share left."""
    sensor_steps, optical_steps = _paired_steps(logged, observed, frames, delays[:, None])
    energy = max(np.sum(optical_steps**2), 1e-24)
    correlation = np.einsum("aij,dij->da", axes, optical_steps.T @ sensor_steps)
    error = (energy + np.sum(sensor_steps**2, axis=(1, 2))[:, None] - 2 * correlation) / energy
    error += 1e-6 * np.abs(delays)[:, None]  # of equals, the least delay
    delay, choice = np.unravel_index(np.argmin(error), error.shape)
    return float(delays[delay]), axes[choice], math.sqrt(max(error.min(), 0))


def _refine_delay(
    integral: Series, optical: Series, frames: Array, delay: float, axes: Array
) -> float:
    """A finer delay, from changes of pace. They need no filter, whose ends would bias it."""
    sensor_steps, optical_steps = _paired_steps(
        integral, optical, frames, delay + FINE_DELAYS[:, None]
    )
    error = np.diff(sensor_steps @ axes.T - optical_steps, axis=1)
    return float(delay + FINE_DELAYS[np.argmin(np.sum(error**2, axis=(1, 2)))])


def _bias_correction(steps: Array, optical: OrientationTrack, compared: Array) -> Array:
    """What to add to each of a gyro's steps."""
    if compared.sum() < MIN_STEPS:
        return np.zeros(3)
    intervals = np.diff(optical.times)[:, None]
    rates = (optical.steps(optical.times) - steps) / intervals
    errors = Series(optical.times[1:][compared], rates[compared])
    return np.asarray(np.median(gaussian_average(errors, SLOW_SIGMA).values, axis=0) * intervals)


def _remove_drift(
    track: OrientationTrack, optical: OrientationTrack, is_tracked: Array
) -> OrientationTrack:
    """Follow the picture slowly, except where it runs off faster than a gyro could."""
    drift = OrientationTrack(track.times, optical.rotations @ inverse(track.rotations))
    intervals = np.diff(track.times)[:, None]
    rates = Series(track.times[1:], drift.steps(track.times) / intervals)
    rates = Series(rates.times, gaussian_average(rates, SLOW_SIGMA / 2).at(rates.times))
    is_plausible = np.linalg.norm(rates.values, axis=1, keepdims=True) < MAX_DRIFT_RATE
    plausible = OrientationTrack.from_steps(
        track.times, rates.values * intervals * is_plausible * is_tracked[:, None]
    )
    return complementary_filter(
        track, OrientationTrack(track.times, plausible.rotations @ track.rotations), DRIFT_SIGMA
    )
