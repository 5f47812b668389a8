"""A camera's orientation over time, and zero-phase filters that smooth it.

The filters use both past and future samples, so they add no lag. They need the whole track.
"""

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

# Several passes of a narrower Gaussian, so that the quaternions of a fast spin do not cancel.
GAUSSIAN_PASSES = 8
GAUSSIAN_RADIUS = 4  # in sigmas; the kernel is cut off there
MAX_STEPS_PER_SIGMA = 200  # limits the rate at which a series is resampled
HEADING_SIGMA = 1.0  # seconds


@dataclass(frozen=True, eq=False)
class OrientationTrack:
    """Holds a camera's orientation at a series of times."""

    times: Array  # rising, in seconds; at least one
    rotations: Array  # (n, 3, 3); each takes camera rays to world rays

    @classmethod
    def from_steps(cls, times: Array, steps: Array) -> "OrientationTrack":
        """Integrate the rotation vectors that `steps` returns, starting from the identity."""
        rotations = from_rotvec(np.vstack([np.zeros(3), steps]))
        return cls(times, cumulative_product(rotations))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> "OrientationTrack":
        return OrientationTrack(self.times[frames], self.rotations[frames])

    def at(self, times: ArrayLike) -> Array:
        """Interpolate along the shorter arc. Beyond the ends, the orientation is constant."""
        return from_quaternions(self._quaternions.at(times))

    @cached_property
    def _quaternions(self) -> Series:
        return Series(self.times, to_quaternions(self.rotations))

    def steps(self, times: Array) -> Array:
        """Return the rotation vector from each of `times` to the next, in the camera's axes."""
        rotations = self.at(times)
        return to_rotvec(inverse(rotations[:-1]) @ rotations[1:])


def smooth_track(track: OrientationTrack, sigma: float) -> Array:
    """Return the track's rotations after a Gaussian filter on their quaternions.

    `sigma` is in seconds. A pan at constant speed passes unchanged, even at the ends.
    """
    if len(track) < 3:
        return track.rotations
    times, step = _uniform_times(track.times, sigma)
    rotations = track.at(times)
    width = min(sigma / step, len(times))
    before = _extrapolate(rotations[::-1], width)[::-1]
    after = _extrapolate(rotations, width)
    quaternions = to_quaternions(np.concatenate([before, rotations, after]))
    for _ in range(GAUSSIAN_PASSES):
        quaternions = normalize(_gaussian(quaternions, width / np.sqrt(GAUSSIAN_PASSES)))
    inner = quaternions[len(before) : len(before) + len(times)]
    return from_quaternions(Series(times, inner).at(track.times))


def gaussian_average(series: Series, sigma: float) -> Series:
    """Smooth unevenly spaced samples by normalized convolution, with `sigma` in seconds.

    The result has evenly spaced times, except where no sample is near.
    """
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
    """Return each column's median over a window of `seconds`, at evenly spaced times."""
    from scipy.ndimage import median_filter

    if len(series) < 2:
        return series
    times, step = _uniform_times(series.times, 0)
    window = 2 * round(min(seconds / step / 2, len(times))) + 1
    return Series(times, median_filter(series.at(times), (window, 1), mode="nearest"))


def complementary_filter(
    fast: OrientationTrack, slow: OrientationTrack, sigma: float
) -> OrientationTrack:
    """Combine the high frequencies of `fast` with the low frequencies of `slow`.

    `sigma`, in seconds, divides the two. The result has the times of `fast`.
    """
    drift = OrientationTrack(slow.times, slow.rotations @ inverse(fast.at(slow.times)))
    drift = OrientationTrack(fast.times, drift.at(fast.times))
    return OrientationTrack(fast.times, smooth_track(drift, sigma) @ fast.rotations)


def heading_track(level: OrientationTrack) -> OrientationTrack:
    """Return only the yaw of a track whose world is level.

    The direction that the camera faces spins when the camera tips over. So the yaw is integrated
    from the steps, and that direction only corrects it slowly.
    """
    rotations = level.rotations
    if len(level) < 2:
        return OrientationTrack(level.times, yaw_rotation(np.angle(heading_phasor(rotations))))
    steps = to_rotvec(rotations[1:] @ inverse(rotations[:-1]))
    integrated = np.cumsum([0, *steps[:, 1]])
    remainder = heading_phasor(rotations) * np.exp(-1j * integrated)
    slow = gaussian_average(
        Series(level.times, np.stack([remainder.real, remainder.imag], axis=1)), HEADING_SIGMA
    )
    x, y = slow.at(level.times).T
    return OrientationTrack(level.times, yaw_rotation(integrated + np.arctan2(y, x)))


def heading_phasor(rotations: Array) -> Array:
    """Return a complex number whose argument is the heading of each rotation.

    Where the camera faces up or down, its right-hand axis gives the heading.
    """
    forward = rotations[..., 2, 2] + 1j * rotations[..., 0, 2]
    right = rotations[..., 0, 0] - 1j * rotations[..., 2, 0]
    return np.asarray(forward + rotations[..., 1, 2] ** 8 * right)


def _uniform_times(times: Array, sigma: float) -> tuple[Array, float]:
    """Return evenly spaced times over the same span, and their step."""
    span = times[-1] - times[0]
    # Bursts of frames between long gaps must not make the grid huge.
    step = max(np.median(np.diff(times)), sigma / MAX_STEPS_PER_SIGMA, span / len(times) / 10)
    uniform = np.linspace(times[0], times[-1], max(round(span / step), 1) + 1)
    return uniform, float(uniform[1] - uniform[0])


def _extrapolate(rotations: Array, width: float) -> Array:
    """Continue a track past its end, at the angular velocity of its last `width` samples or so."""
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
