"""An orientation over time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.space import Array
from fishstream.motion.rotations import (
    cumulative_product,
    from_quaternions,
    from_rotvec,
    inverse,
    normalize,
    to_quaternions,
    to_rotvec,
    yaw_rotation,
)
from fishstream.motion.sensors import Series


@dataclass(frozen=True, eq=False)
class OrientationTrack:
    times: Array  # rising, in seconds; at least one
    rotations: Array  # (n, 3, 3); each takes the camera's rays to a fixed world's

    @classmethod
    def from_steps(cls, times: Array, steps: Array) -> "OrientationTrack":
        """The inverse of `steps`, starting unturned."""
        rotations = from_rotvec(np.vstack([np.zeros(3), steps]))
        return cls(times, cumulative_product(rotations))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> "OrientationTrack":
        return OrientationTrack(self.times[frames], self.rotations[frames])

    def at(self, times: ArrayLike) -> Array:
        """Between the samples it turns the short way; beyond them it holds still."""
        return from_quaternions(self._quaternions.at(times))

    @cached_property
    def _quaternions(self) -> Series:
        return Series(self.times, to_quaternions(self.rotations))

    def steps(self, times: Array) -> Array:
        """The turn from each of these times to the next, as vectors in the camera's axes."""
        rotations = self.at(times)
        return to_rotvec(inverse(rotations[:-1]) @ rotations[1:])


# Pure functions of a track: what it does slowly, looking both ways in time.

GAUSSIAN_PASSES = 8  # of a narrower Gaussian, so that a fast spin does not average itself away
GAUSSIAN_RADIUS = 4  # sigmas beyond which a Gaussian is nothing
MAX_STEPS_PER_SIGMA = 200
HEADING_SIGMA = 1.0  # seconds


def smooth_track(track: OrientationTrack, sigma: float) -> Array:
    """The track under a Gaussian, at its own times. A steady pan passes unchanged, ends and all."""
    if len(track) < 3:
        return track.rotations
    times, step = _uniform_times(track.times, sigma)
    rotations = track.at(times)
    width = min(sigma / step, len(times))
    before, after = _extrapolate(rotations[::-1], width)[::-1], _extrapolate(rotations, width)
    quaternions = to_quaternions(np.concatenate([before, rotations, after]))
    for _ in range(GAUSSIAN_PASSES):
        quaternions = normalize(_gaussian(quaternions, width / np.sqrt(GAUSSIAN_PASSES)))
    interior = quaternions[len(before) : len(before) + len(times)]
    return from_quaternions(Series(times, interior).at(track.times))


def gaussian_average(series: Series, sigma: float) -> Series:
    """Plain values under a Gaussian, at even times."""
    if len(series) < 2:
        return series
    times, step = _uniform_times(series.times, sigma)
    bins = np.rint((series.times - times[0]) / step).astype(int)
    columns = [np.ones(len(series)), *series.values.T]
    sums = np.stack([np.bincount(bins, column, len(times)) for column in columns], axis=1)
    sums = _gaussian(sums, sigma / step, "constant")
    is_near = sums[:, 0] > 1e-6
    return Series(times[is_near], sums[is_near, 1:] / sums[is_near, :1])


def running_median(series: Series, seconds: float) -> Series:
    """The median of each column over a window, at even times."""
    from scipy.ndimage import median_filter

    if len(series) < 2:
        return series
    times, step = _uniform_times(series.times, 0)
    window = 2 * round(min(seconds / step / 2, len(times))) + 1
    return Series(times, median_filter(series.at(times), (window, 1), mode="nearest"))


def complementary_filter(
    fast: OrientationTrack, slow: OrientationTrack, sigma: float
) -> OrientationTrack:
    """The shake of `fast`, on the slow course of `slow`."""
    drift = OrientationTrack(slow.times, slow.rotations @ inverse(fast.at(slow.times)))
    drift = OrientationTrack(fast.times, drift.at(fast.times))
    return OrientationTrack(fast.times, smooth_track(drift, sigma) @ fast.rotations)


def heading_track(level: OrientationTrack) -> OrientationTrack:
    """The turn about the vertical alone, of a track in a level world.

    Where the camera faces decides it only slowly, since that spins as the camera tips over.
    """
    rotations = level.rotations
    if len(level) < 2:
        return OrientationTrack(level.times, yaw_rotation(np.angle(heading_phasor(rotations))))
    steps = to_rotvec(rotations[1:] @ inverse(rotations[:-1]))
    integrated = np.cumsum([0, *steps[:, 1]])
    remainder = heading_phasor(rotations) * np.exp(-1j * integrated)
    slow_part = gaussian_average(
        Series(level.times, np.stack([remainder.real, remainder.imag], axis=1)), HEADING_SIGMA
    )
    x, y = slow_part.at(level.times).T
    return OrientationTrack(level.times, yaw_rotation(integrated + np.arctan2(y, x)))


def heading_phasor(rotations: Array) -> Array:
    """A complex number whose angle is the heading. Facing up or down, the right side tells it."""
    forward = rotations[..., 2, 2] + 1j * rotations[..., 0, 2]
    right = rotations[..., 0, 0] - 1j * rotations[..., 2, 0]
    return np.asarray(forward + rotations[..., 1, 2] ** 8 * right)


def _uniform_times(times: Array, sigma: float) -> tuple[Array, float]:
    span = times[-1] - times[0]
    # Bursts of frames between long gaps must not make the grid huge.
    step = max(np.median(np.diff(times)), sigma / MAX_STEPS_PER_SIGMA, span / len(times) / 10)
    uniform = np.linspace(times[0], times[-1], max(round(span / step), 1) + 1)
    return uniform, float(uniform[1] - uniform[0])


def _extrapolate(rotations: Array, width: float) -> Array:
    """How the track would go on after its end, at the pace of its last `width` samples or so."""
    count = int(np.ceil(GAUSSIAN_RADIUS * width))
    last = rotations[-max(count, 2) :]
    path = np.cumsum([np.zeros(3), *to_rotvec(last[1:] @ inverse(last[:-1]))], axis=0)
    offsets = np.arange(1 - len(last), 1)
    weights = np.exp(-((offsets / max(width, 1)) ** 2) / 8)
    velocity, start = np.polyfit(offsets, path - path[-1], 1, w=weights)
    continuation = from_rotvec(np.arange(1, count + 1)[:, None] * velocity)
    return np.asarray(continuation @ from_rotvec(start) @ last[-1])


def _gaussian(values: Array, width: float, border: str = "nearest") -> Array:
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(
        gaussian_filter1d(values, width, axis=0, mode=border, truncate=GAUSSIAN_RADIUS)
    )
