"""Synchronizes a camera's gyro or orientation log with the rotation measured in its picture.

Manufacturers use different axes and clocks, and the published tables of them disagree. So a grid
search tries every order and sign of the three axes, at every likely delay.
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
FINE_DELAYS = np.array(sorted(np.linspace(-0.008, 0.008, 65), key=abs))  # the smallest wins a tie
CLOCK_DRIFT = 1e-4  # the largest relative difference of two clocks; 4e-5 has been observed
DELAY_INTERVAL = 60.0  # one delay is estimated for each interval of this many seconds
SLOW_SIGMA = 1.0  # seconds; slower motion is ignored, because bias and translation disturb it
MIN_STEPS = 6
MAX_STEPS = 2000  # a longer clip is subsampled
MAX_GAP = 0.25  # seconds between samples, or between frames that are compared
MAX_RESIDUAL = 0.45  # a log with a larger residual does not match the picture
RESIDUAL_MARGIN = 1.1  # a residual within this factor of the best counts as equally good
ALIGNMENT_PRIOR = 0.02  # the weight of the prior that the sensor's axes parallel the picture's

DRIFT_SIGMA = 2.0  # seconds over which the optical track corrects a gyro's drift
# Per second, once the bias is removed. A faster drift is an error of the optical track.
MAX_DRIFT_RATE = math.radians(0.5)


@dataclass(frozen=True, eq=False)
class GyroSync:
    """Holds a sensor's log, with the axes and the delays that align it with the video."""

    kind: str  # "gyro" or "orientation"
    integral: Series  # the cumulative sum of the log's rotation vectors, in the sensor's axes
    axes: Array  # the matrix from the sensor's axes to the camera's
    delays: Series  # the log's time minus the video's, over the video's time
    residual: float  # the fraction of the picture's shake that the log does not explain

    @property
    def is_good(self) -> bool:
        return self.residual < MAX_RESIDUAL

    def log_times(self, times: Array) -> Array:
        """Convert times from the video's clock to the log's."""
        return np.asarray(times + self.delays.at(times)[..., 0])

    def video_times(self, times: Array) -> Array:
        """Convert times from the log's clock to the video's."""
        return np.asarray(times - self.delays.at(times)[..., 0])

    def log(self, pose: Array) -> OrientationTrack:
        """Return the log as a track at its own times, for camera rays rotated by `pose`."""
        steps = np.diff(self.integral.values, axis=0) @ (pose @ self.axes).T
        return OrientationTrack.from_steps(self.integral.times, steps)

    def track(self, optical: OrientationTrack, frames: Array, pose: Array) -> OrientationTrack:
        """Return the log as a track at the times `frames`, comparable with `optical`.

        The optical track fills the log's gaps, and corrects a gyro's bias and drift.
        """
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
    """Return the log that matches the optical track best, even if the match is poor.

    `pose` is the camera's pose, which the optical track includes. Return None if no log covers
    enough of the track.
    """
    if len(optical) <= MIN_STEPS:
        return None
    observed = _integrate_track(OrientationTrack(optical.times, optical.rotations @ pose))
    candidates = [
        sync
        for kind, integral in _sensor_integrals(sensors)
        if (sync := _synchronize_log(kind, integral, observed))
    ]
    # For small rotations, an inverted log in mirrored axes fits as well as the plain one.
    # So the first candidate that is nearly the best is taken.
    limit = RESIDUAL_MARGIN * min((sync.residual for sync in candidates), default=0)
    return next((sync for sync in candidates if sync.residual <= limit), None)


def unverified_sync(sensors: Sensors) -> GyroSync | None:
    """Return the first log with its own axes and no delay, for a picture that gives no evidence."""
    integrals = _sensor_integrals(sensors)
    if not integrals:
        return None
    kind, integral = integrals[0]
    no_delay = Series(np.zeros(1), np.zeros((1, 1)))
    return GyroSync(kind, integral, IDENTITY, no_delay, residual=1)


def _sensor_integrals(sensors: Sensors) -> list[tuple[str, Series]]:
    """Return the kind and the integral of each log, in order of preference.

    An orientation log is listed twice, because it may hold the inverse rotations.
    """
    integrals = []
    if len(sensors.orientation) > 1:
        rotations = from_quaternions(sensors.orientation.values)
        for convention in rotations, inverse(rotations):
            track = OrientationTrack(sensors.orientation.times, convention)
            integrals.append(("orientation", _integrate_track(track)))
    if len(sensors.gyro) > 1:
        times, rates = sensors.gyro.times, sensors.gyro.values
        steps = (rates[1:] + rates[:-1]) / 2 * np.diff(times)[:, None]
        integrals.append(("gyro", Series(times, _cumulative_sum(steps))))
    return integrals


def _integrate_track(track: OrientationTrack) -> Series:
    """Return the cumulative sum of a track's steps, as an ideal gyro would measure it."""
    return Series(track.times, _cumulative_sum(track.steps(track.times)))


def _cumulative_sum(steps: Array) -> Array:
    return np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])


def _high_pass(integral: Series) -> Series:
    """Remove the slow part of the angular velocity from an integral."""
    intervals = np.diff(integral.times)[:, None]
    rates = Series(integral.times[1:], np.diff(integral.values, axis=0) / intervals)
    steps = (rates.values - gaussian_average(rates, SLOW_SIGMA).at(rates.times)) * intervals
    return Series(integral.times, _cumulative_sum(steps))


def _is_covered(log: Series, starts: Array, ends: Array) -> Array:
    """Return whether the log covers each interval without a gap."""
    gaps = np.cumsum(np.diff(log.times, prepend=log.times[0]) > MAX_GAP)
    first, last = (np.interp(times, log.times, gaps) for times in (starts, ends))
    return np.asarray((starts >= log.times[0]) & (ends <= log.times[-1]) & (first == last))


def _synchronize_log(kind: str, integral: Series, optical: Series) -> GyroSync | None:
    """Estimate one log's delays and axes, or return None if it covers too few frames.

    A grid search gives the axes and one delay. The delay is then refined for each interval, and the
    axes by regularized orthogonal Procrustes.
    """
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
        fine = _refine_delay(integral, optical, part, coarse, axes)
        knots.append((observed.times[part].mean(), fine))
        residuals.append(residual)
    # Where the camera stood still, any delay fits as badly as another.
    times, delays = np.array(knots)[np.array(residuals) <= max(min(residuals), MAX_RESIDUAL)].T
    found = GyroSync(kind, integral, axes, Series(times, delays[:, None]), 1)
    # Sampled at the same times, both series are filtered identically, even at their ends.
    logged = _high_pass(Series(observed.times, integral.at(found.log_times(observed.times))))
    sensor_steps, optical_steps = _paired_steps(logged, observed, subsample, np.zeros(1))
    covariance = optical_steps.T @ sensor_steps
    sign = np.linalg.det(axes)
    regularized = covariance + ALIGNMENT_PRIOR * np.linalg.norm(covariance) * axes + 1e-12 * axes
    axes = sign * nearest_rotation(sign * regularized)
    shake = max(np.linalg.norm(optical_steps), 1e-12)
    error = np.linalg.norm(optical_steps - sensor_steps @ axes.T) / shake
    return replace(found, axes=axes, residual=float(error) if optical_steps.any() else 1.0)


def _paired_steps(
    logged: Series, observed: Series, frames: Array, delay: Array
) -> tuple[Array, Array]:
    """Return the sensor's steps at `delay`, and the optical steps, after each of `frames`."""
    starts, ends = observed.times[frames] + delay, observed.times[frames + 1] + delay
    sensor_steps = logged.at(ends) - logged.at(starts)
    optical_steps = observed.values[frames + 1] - observed.values[frames]
    return sensor_steps, optical_steps


def _grid_search(
    logged: Series, observed: Series, frames: Array, delays: Array, axes: Array
) -> tuple[float, Array, float]:
    """Return the delay and the axes with the least squared error, and their relative residual."""
    sensor_steps, optical_steps = _paired_steps(logged, observed, frames, delays[:, None])
    energy = max(np.sum(optical_steps**2), 1e-24)
    correlation = np.einsum("aij,dij->da", axes, optical_steps.T @ sensor_steps)
    error = (energy + np.sum(sensor_steps**2, axis=(1, 2))[:, None] - 2 * correlation) / energy
    error += 1e-6 * np.abs(delays)[:, None]  # the smallest delay wins a tie
    delay, choice = np.unravel_index(np.argmin(error), error.shape)
    return float(delays[delay]), axes[choice], math.sqrt(max(error.min(), 0))


def _refine_delay(
    integral: Series, optical: Series, frames: Array, delay: float, axes: Array
) -> float:
    """Refine a delay by comparing angular accelerations.

    These need no high-pass filter, whose ends would bias the result.
    """
    sensor_steps, optical_steps = _paired_steps(
        integral, optical, frames, delay + FINE_DELAYS[:, None]
    )
    error = np.diff(sensor_steps @ axes.T - optical_steps, axis=1)
    return float(delay + FINE_DELAYS[np.argmin(np.sum(error**2, axis=(1, 2)))])


def _bias_correction(steps: Array, optical: OrientationTrack, compared: Array) -> Array:
    """Return what to add to each step of a gyro, from its median error where `compared`."""
    if compared.sum() < MIN_STEPS:
        return np.zeros(3)
    intervals = np.diff(optical.times)[:, None]
    rates = (optical.steps(optical.times) - steps) / intervals
    errors = Series(optical.times[1:][compared], rates[compared])
    return np.asarray(np.median(gaussian_average(errors, SLOW_SIGMA).values, axis=0) * intervals)


def _remove_drift(
    track: OrientationTrack, optical: OrientationTrack, is_tracked: Array
) -> OrientationTrack:
    """Pull a gyro's track slowly to the optical one, except where they part implausibly fast."""
    drift = OrientationTrack(track.times, optical.rotations @ inverse(track.rotations))
    intervals = np.diff(track.times)[:, None]
    rates = Series(track.times[1:], drift.steps(track.times) / intervals)
    rates = Series(rates.times, gaussian_average(rates, SLOW_SIGMA / 2).at(rates.times))
    is_plausible = np.linalg.norm(rates.values, axis=1, keepdims=True) < MAX_DRIFT_RATE
    drift_steps = rates.values * intervals * is_plausible * is_tracked[:, None]
    plausible = OrientationTrack.from_steps(track.times, drift_steps)
    corrected = OrientationTrack(track.times, plausible.rotations @ track.rotations)
    return complementary_filter(track, corrected, DRIFT_SIGMA)
