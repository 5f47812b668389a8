"""The rotation that explains pairs of rays, when some of them lie.

Every rotation here takes the later frame's rays to the earlier one's. `noise` is how far a
well-tracked corner may be off, in radians.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.features import RayPairs
from fishstream.motion.rotations import IDENTITY, from_rotvec, normalize
from fishstream.motion.tracking_views import fibonacci_sphere
from fishstream.system.compiling import kernel_helper, scalar_kernel

RANSAC_TRIALS = 32
MIN_SCORED_PAIRS = 150  # pairs, at least, that judge each trial
IRLS_ROUNDS = 6
SCALE_QUANTILE = 0.4
SCALE_FACTOR = 1.5  # times the typical error, at which a pair's weight is halved
RANSAC_DRAWS = np.random.default_rng(0).random((2, RANSAC_TRIALS))  # the same every time


def residuals(pairs: RayPairs, rotation: Array) -> Array:
    shifts = pairs.before - pairs.after @ rotation.T
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", shifts, shifts)))


def ransac_rotation(pairs: RayPairs, weights: Array, noise: float) -> Array:
    """Of standing still and the turns that two corners each suggest, the one with most votes."""
    cumulative = np.cumsum(weights)
    first, second = np.searchsorted(cumulative, RANSAC_DRAWS * cumulative[-1])
    rays = np.stack([pairs.before, pairs.after])
    before, after = _triad(rays[:, first], rays[:, second])
    rotations = np.concatenate([[IDENTITY], (before @ after.swapaxes(1, 2))[first != second]])
    subsample = slice(None, None, max(len(weights) // MIN_SCORED_PAIRS, 1))
    products = (pairs.before[subsample, :, None] * pairs.after[subsample, None, :]).reshape(-1, 9)
    squares = 2 * np.abs(1 - rotations.reshape(-1, 9) @ products.T) / noise**2
    return np.asarray(rotations[np.argmax((1 / (1 + squares / 4)) @ weights[subsample])])


def _triad(first: Array, second: Array) -> Array:
    middle, across = normalize(first + second), normalize(first - second)
    return np.stack([middle, across, np.cross(middle, across)], axis=-1)


def fit_pure_rotation(pairs: RayPairs, weights: Array, rotation: Array, noise: float) -> Array:
    """What leaves the picture stillest, starting from `rotation`. Travel biases it."""
    for _ in range(IRLS_ROUNDS):
        errors = residuals(pairs, rotation)
        robust_weights = weights / (1 + (errors / _robust_scale(errors, weights, noise)) ** 2)
        sums = (pairs.before.T * robust_weights) @ pairs.after @ rotation.T
        gradient = (sums - sums.T)[[2, 0, 1], [1, 2, 0]]
        hessian = (sums.trace() + noise**2) * IDENTITY - sums
        rotation = from_rotvec(np.linalg.solve(hessian, gradient)) @ rotation
    return rotation


def _robust_scale(errors: Array, robust_weights: Array, noise: float) -> float:
    """From a little under the median error, so that it holds while half the pairs are wrong."""
    order = errors.argsort()
    cumulative = robust_weights[order].cumsum()
    typical = float(errors[order[cumulative.searchsorted(SCALE_QUANTILE * cumulative[-1])]])
    return max(SCALE_FACTOR * typical, noise / 4)


# The camera's own turn, told apart from its travel by the epipolar constraint.
#
# Travel moves each corner away from the point that the camera heads for, by an amount that the
# corner's unknown depth decides. So only a shift across that direction, or against it, is an error.
# Rotations and `noise` are as in `fitting.py`.

Vector = tuple[float, float, float]

SEARCH_HEADINGS = fibonacci_sphere(64)[:32]  # 25 degrees apart; each stands for its opposite too
SEARCH_ERROR = 0.15  # of a corner's shift, that so coarse a heading leaves unexplained
SEARCH_ROUNDS = 3
MAX_SEARCH_PAIRS = 150  # pairs
GAUSS_NEWTON_ROUNDS = 5
# How much less a corner's shift counts where travel could have caused it.
DEPTH_SPREAD = 30.0
# The share of its shift by which a near corner may be off, since the lens is not known exactly.
LENS_ERROR = 0.07
MIN_SINE_TO_EPIPOLE = 0.05  # a sine
# A corner that stays put may be part of the camera's mount, so it counts for less.
STATIC_WEIGHT = 0.02  # in a fit
STATIC_VOTE = 0.15  # in the choice between two fits
MIN_STATIC_FRACTION, MIN_MOVING_FRACTION = (
    0.1,
    0.1,
)  # shares of the corners, under which they need no second fit
SIGNIFICANT_SHIFT = (
    4  # in `noise`: from this turn on, a corner that stays put rides with the camera
)
FREE_DAMPING, FIXED_DAMPING = 1e-9, 1e9  # damping of the turn


class EgomotionFit(NamedTuple):
    rotation: Array
    heading: Array  # the direction of travel
    errors: Array  # how far each pair is from agreeing


def fit_egomotion(pairs: RayPairs, weights: Array, start: Array, noise: float) -> EgomotionFit:
    """The camera's own turn, which is sought near `start`.

    A corner that stays put is either far away or rides with the camera. So a turn is fitted to the
    corners that move, and is believed only if it explains more than travel alone does. A passing
    bus looks like travel, and a bend in the road does not.
    """
    static_scores = _static_scores(pairs, noise)
    static_fraction = weights @ static_scores / weights.sum()
    if static_fraction < MIN_STATIC_FRACTION:
        return _search_and_refine(pairs, weights, start, noise)
    moving = moving_weights(pairs, weights, noise)
    votes = weights * (1 - (1 - STATIC_VOTE) * static_scores)
    fits = [_search_and_refine(pairs, moving, IDENTITY, noise, may_rotate=False)]
    if static_fraction < 1 - MIN_MOVING_FRACTION:
        fits.append(_search_and_refine(pairs, moving, start, noise))
    best = max(fits, key=lambda fit: votes @ (1 / (1 + (fit.errors / noise) ** 2)))
    weights = downweight_attached(pairs, weights, best.rotation, noise)
    return _refine(pairs, weights, best.rotation, best.heading, noise)


def _static_scores(pairs: RayPairs, noise: float) -> Array:
    """From 1 for a corner that stayed put, to 0 for one that moved."""
    return np.asarray(1 / (1 + (residuals(pairs, IDENTITY) / noise) ** 4))


def moving_weights(pairs: RayPairs, weights: Array, noise: float) -> Array:
    """The trust in each corner, with little left for those that stayed put."""
    return np.asarray(weights * (1 - (1 - STATIC_WEIGHT) * _static_scores(pairs, noise)))


def downweight_attached(pairs: RayPairs, weights: Array, rotation: Array, noise: float) -> Array:
    """The trust in each corner, less where `rotation` should clearly have moved it and did not."""
    moved, errors = residuals(pairs, IDENTITY), residuals(pairs, rotation)
    odds = (errors / np.maximum(moved, noise) / SIGNIFICANT_SHIFT) ** 4
    attached = odds / (1 + odds)
    return np.asarray(weights * (1 - attached) ** 2)


def _search_and_refine(
    pairs: RayPairs, weights: Array, rotation: Array, noise: float, may_rotate: bool = True
) -> EgomotionFit:
    """Refines the best of all headings, since a flat floor fits a wrong one nearly as well."""
    subsample = slice(None, None, len(weights) // MAX_SEARCH_PAIRS + 1)
    rays = pairs.before[subsample].copy()
    shifts = pairs.after[subsample] @ rotation.T - rays
    found = np.zeros((len(SEARCH_HEADINGS), 5))
    _search_headings(
        rays, shifts, weights[subsample].copy(), noise, SEARCH_ROUNDS if may_rotate else 0, found
    )
    best, is_opposite = divmod(int(np.argmax(found[:, 3:])), 2)
    heading = -SEARCH_HEADINGS[best] if is_opposite else SEARCH_HEADINGS[best]
    return _refine(
        pairs, weights, from_rotvec(found[best, :3]) @ rotation, heading, noise, may_rotate
    )


def _refine(
    pairs: RayPairs,
    weights: Array,
    rotation: Array,
    heading: Array,
    noise: float,
    may_rotate: bool = True,
) -> EgomotionFit:
    """Gauss-Newton steps for the turn and the heading, with Geman-McClure weights."""
    damping = np.diag([FREE_DAMPING if may_rotate else FIXED_DAMPING] * 3 + [noise**2] * 3)
    errors = np.empty(len(weights))
    scale = math.inf
    for iteration in range(GAUSS_NEWTON_ROUNDS + 1):
        shifts = pairs.after @ rotation.T - pairs.before
        sums = np.zeros((7, 7))
        _sum_equations(pairs.before, shifts, weights, heading, noise, scale, errors, sums)
        scale = _robust_scale(errors, weights, noise)
        if iteration:  # the first round only measures the scale
            change = -np.linalg.solve(sums[:-1, :-1] + damping, sums[:-1, -1])
            rotation = from_rotvec(change[:3]) @ rotation
            heading = normalize(heading + change[3:])
    return EgomotionFit(rotation, heading, errors)


@kernel_helper
def _cross(a: Vector, b: Vector, scale: float) -> Vector:
    x, y, z = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return x * scale, y * scale, z * scale


@kernel_helper
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel_helper
def _row(table: Array, index: int) -> Vector:
    return table[index, 0], table[index, 1], table[index, 2]


@kernel_helper
def _epipolar_axes(heading: Vector, ray: Vector) -> tuple[Vector, Vector, float]:
    """At a ray: the directions across travel and along it, and the sine to the heading."""
    sine = math.sqrt(max(1 - _dot(heading, ray) ** 2, MIN_SINE_TO_EPIPOLE**2))
    across = _cross(heading, ray, 1 / sine)
    return across, _cross(across, ray, 1.0), sine


@scalar_kernel
def _search_headings(
    rays: Array, shifts: Array, weights: Array, noise: float, rounds: int, found: Array
) -> None:
    """For each heading: the turn, by reweighted least squares, and the votes for each sign."""
    for index in range(len(SEARCH_HEADINGS)):
        heading = _row(SEARCH_HEADINGS, index)
        for iteration in range(rounds + 1):
            rotation = _row(found, index)
            sums = np.zeros((4, 3))
            forwards = backwards = 0.0
            for pair in range(len(rays)):
                shift = _row(shifts, pair)
                across, along, _ = _epipolar_axes(heading, _row(rays, pair))
                variance = noise**2 + SEARCH_ERROR**2 * _dot(shift, shift)
                error = _dot(shift, across) - _dot(rotation, along)
                outwards = _dot(shift, along) + _dot(rotation, across)
                cost = 1 + error**2 / variance
                forwards += weights[pair] / (cost + min(outwards, 0) ** 2 / variance)
                backwards += weights[pair] / (cost + max(outwards, 0) ** 2 / variance)
                weight = weights[pair] / (variance * cost)
                for row in range(3):
                    sums[3, row] += weight * along[row] * _dot(shift, across)
                    for column in range(3):
                        sums[row, column] += weight * along[row] * along[column]
            found[index, 3], found[index, 4] = forwards, backwards
            if iteration < rounds:
                _solve(sums, found[index])


@kernel_helper
def _solve(sums: Array, solution: Array) -> None:
    """Cramer's rule for three equations, whose right side is the last row."""
    damping = 1e-3 * (sums[0, 0] + sums[1, 1] + sums[2, 2]) + 1e-30
    for axis in range(3):
        sums[axis, axis] += damping
    a, b, c, right = _row(sums, 0), _row(sums, 1), _row(sums, 2), _row(sums, 3)
    scale = 1 / _dot(a, _cross(b, c, 1.0))
    solution[0] = _dot(right, _cross(b, c, scale))
    solution[1] = _dot(right, _cross(c, a, scale))
    solution[2] = _dot(right, _cross(a, b, scale))


@scalar_kernel
def _sum_equations(
    rays: Array,
    shifts: Array,
    weights: Array,
    heading: Array,
    noise: float,
    scale: float,
    errors: Array,
    sums: Array,
) -> None:
    """Fills `errors`, and the normal equations: six slopes, and then the error itself."""
    ahead = heading[0], heading[1], heading[2]
    rows = np.zeros((2, 7))  # across travel, and along it
    for pair in range(len(rays)):
        shift = _row(shifts, pair)
        across, along, sine = _epipolar_axes(ahead, _row(rays, pair))
        outwards = _dot(shift, along)
        slack = DEPTH_SPREAD if outwards > 0 else 1.0
        for axis in range(3):
            rows[0, axis] = -along[axis]
            rows[0, 3 + axis] = across[axis] * outwards / sine
            rows[1, axis] = across[axis] / slack
        rows[0, 6], rows[1, 6] = _dot(shift, across), outwards / slack
        variance = 1 + (LENS_ERROR * max(outwards, 0) / noise) ** 2
        square = (rows[0, 6] ** 2 + rows[1, 6] ** 2) / variance
        errors[pair] = math.sqrt(square)
        weight = weights[pair] / variance / (1 + square / scale**2) ** 2
        for row in range(7):
            first, second = weight * rows[0, row], weight * rows[1, row]
            for column in range(7):
                sums[row, column] += first * rows[0, column] + second * rows[1, column]
