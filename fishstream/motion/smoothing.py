"""Pure functions of a track: what it does slowly, looking both ways in time."""

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion import rotations
from fishstream.motion.sensors import Series
from fishstream.motion.track import Track

PASSES = 8  # of a narrower Gaussian, so that a fast spin does not average itself away
REACH = 4  # sigmas beyond which a Gaussian is nothing
MOST_STEPS_IN_SIGMA = 200
HEADING_SIGMA = 1.0  # seconds


def smoothed(track: Track, sigma: float) -> Array:
    """The track under a Gaussian, at its own times. A steady pan passes unchanged, ends and all."""
    if len(track) < 3:
        return track.turns
    times, step = _even_times(track.times, sigma)
    turns = track.at(times)
    width = min(sigma / step, len(times))
    before, after = _run_on(turns[::-1], width)[::-1], _run_on(turns, width)
    quaternions = rotations.to_quaternions(np.concatenate([before, turns, after]))
    for _ in range(PASSES):
        quaternions = rotations.unit(_gaussian(quaternions, width / np.sqrt(PASSES)))
    inner = quaternions[len(before) : len(before) + len(times)]
    return rotations.from_quaternions(Series(times, inner).at(track.times))


def averaged(series: Series, sigma: float) -> Series:
    """Plain values under a Gaussian, at even times."""
    if len(series) < 2:
        return series
    times, step = _even_times(series.times, sigma)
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
    times, step = _even_times(series.times, 0)
    window = 2 * round(min(seconds / step / 2, len(times))) + 1
    return Series(times, median_filter(series.at(times), (window, 1), mode="nearest"))


def anchored(quick: Track, anchors: Track, sigma: float) -> Track:
    """The shake of `quick`, on the slow course of `anchors`."""
    drift = Track(anchors.times, anchors.turns @ rotations.inverse(quick.at(anchors.times)))
    drift = Track(quick.times, drift.at(quick.times))
    return Track(quick.times, smoothed(drift, sigma) @ quick.turns)


def headings(level: Track) -> Track:
    """The turn about the vertical alone, of a track in a level world.

    Where the camera faces decides it only slowly, since that spins as the camera tips over.
    """
    turns = level.turns
    if len(level) < 2:
        return Track(level.times, rotations.about_vertical(np.angle(facing(turns))))
    steps = rotations.to_vectors(turns[1:] @ rotations.inverse(turns[:-1]))
    turned = np.cumsum([0, *steps[:, 1]])
    rest = facing(turns) * np.exp(-1j * turned)
    slow = averaged(Series(level.times, np.stack([rest.real, rest.imag], axis=1)), HEADING_SIGMA)
    x, y = slow.at(level.times).T
    return Track(level.times, rotations.about_vertical(turned + np.arctan2(y, x)))


def facing(turns: Array) -> Array:
    """A complex number whose angle is the heading. Facing up or down, the right side tells it."""
    forward = turns[..., 2, 2] + 1j * turns[..., 0, 2]
    right = turns[..., 0, 0] - 1j * turns[..., 2, 0]
    return np.asarray(forward + turns[..., 1, 2] ** 8 * right)


def _even_times(times: Array, sigma: float) -> tuple[Array, float]:
    span = times[-1] - times[0]
    # Bursts of frames between long gaps must not make the grid huge.
    step = max(np.median(np.diff(times)), sigma / MOST_STEPS_IN_SIGMA, span / len(times) / 10)
    even = np.linspace(times[0], times[-1], max(round(span / step), 1) + 1)
    return even, float(even[1] - even[0])


def _run_on(turns: Array, width: float) -> Array:
    """How the track would go on after its end, at the pace of its last `width` samples or so."""
    count = int(np.ceil(REACH * width))
    last = turns[-max(count, 2) :]
    path = np.cumsum(
        [np.zeros(3), *rotations.to_vectors(last[1:] @ rotations.inverse(last[:-1]))], axis=0
    )
    ages = np.arange(1 - len(last), 1)
    weights = np.exp(-((ages / max(width, 1)) ** 2) / 8)
    pace, start = np.polyfit(ages, path - path[-1], 1, w=weights)
    onwards = rotations.from_vectors(np.arange(1, count + 1)[:, None] * pace)
    return np.asarray(onwards @ rotations.from_vectors(start) @ last[-1])


def _gaussian(values: Array, width: float, beyond: str = "nearest") -> Array:
    from scipy.ndimage import gaussian_filter1d

    return np.asarray(gaussian_filter1d(values, width, axis=0, mode=beyond, truncate=REACH))
