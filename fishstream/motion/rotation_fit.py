"""Robust estimators of the rotation between two frames, from pairs of rays with outliers.

`ransac_rotation` and `fit_pure_rotation` assume that the camera only rotates. `fit_egomotion`
separates rotation from translation by the epipolar constraint. Translation moves each corner away
from the heading (the epipole), by an amount that depends on the corner's unknown depth. So only a
shift across that direction, or against it, is an error.

Every rotation here takes the later frame's rays to the earlier frame's. `weights` has a value from
0 to 1 for each pair. `noise` is the error of a well-tracked corner, in radians.

The solvers are written out because they run for every frame, and estimate their robust scale anew
in each round. `scipy.optimize.least_squares` has a fixed scale, and OpenCV's essential matrix needs
pinhole coordinates, which cannot express rays past 90 degrees.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.features import RayPairs
from fishstream.motion.rotations import IDENTITY, from_rotvec, normalize
from fishstream.motion.tracking_views import fibonacci_sphere
from fishstream.system.compiling import kernel_helper, scalar_kernel

Vector = tuple[float, float, float]

# The fit of a pure rotation.
RANSAC_TRIALS = 32
RANSAC_DRAWS = np.random.default_rng(0).random((2, RANSAC_TRIALS))  # fixed, for repeatable results
MIN_SCORED_PAIRS = 150  # each trial is scored on a subsample of at least this size
IRLS_ROUNDS = 6
SCALE_QUANTILE = 0.4  # of the errors; it gives the typical error
SCALE_FACTOR = 1.5  # times the typical error, at which a pair's weight is halved

# The search for the heading.
SEARCH_HEADINGS = fibonacci_sphere(64)[:32]  # 25 degrees apart; each stands for its opposite too
SEARCH_ERROR = 0.15  # the fraction of a corner's shift that so coarse a heading leaves unexplained
SEARCH_ROUNDS = 3
MAX_SEARCH_PAIRS = 150

# The refinement of rotation and heading.
GAUSS_NEWTON_ROUNDS = 5
DEPTH_SPREAD = 30.0  # divides the part of a corner's shift that translation could have caused
LENS_ERROR = 0.07  # the fraction of a near corner's shift that an inexact lens model may cause
MIN_SINE_TO_EPIPOLE = 0.05
FREE_DAMPING = 1e-9  # for a rotation that may change
FIXED_DAMPING = 1e9  # for a rotation that may not

# A static corner may show something attached to the camera, so it counts for less.
STATIC_WEIGHT = 0.02  # in a fit
STATIC_VOTE = 0.15  # in the choice between two fits
# With a smaller fraction of static corners, or of moving ones, one fit is enough.
MIN_STATIC_FRACTION = 0.1
MIN_MOVING_FRACTION = 0.1
# In units of `noise`. A corner that should move this far and does not is attached to the camera.
SIGNIFICANT_SHIFT = 4


def residuals(pairs: RayPairs, rotation: Array) -> Array:
    """Return the distance between the rays of each pair after `rotation`, in about radians."""
    shifts = pairs.before - pairs.after @ rotation.T
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", shifts, shifts)))


def ransac_rotation(pairs: RayPairs, weights: Array, noise: float) -> Array:
    """Return the best of the identity and of rotations from two random pairs each (RANSAC)."""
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
    """Return an orthonormal basis for each two rays, as in the TRIAD method."""
    middle, across = normalize(first + second), normalize(first - second)
    return np.stack([middle, across, np.cross(middle, across)], axis=-1)


def fit_pure_rotation(pairs: RayPairs, weights: Array, rotation: Array, noise: float) -> Array:
    """Refine `rotation` by iteratively reweighted least squares, with Cauchy weights.

    The result minimizes the motion in the picture, so translation biases it.
    """
    for _ in range(IRLS_ROUNDS):
        errors = residuals(pairs, rotation)
        robust_weights = weights / (1 + (errors / _robust_scale(errors, weights, noise)) ** 2)
        sums = (pairs.before.T * robust_weights) @ pairs.after @ rotation.T
        gradient = (sums - sums.T)[[2, 0, 1], [1, 2, 0]]
        hessian = (sums.trace() + noise**2) * IDENTITY - sums
        rotation = from_rotvec(np.linalg.solve(hessian, gradient)) @ rotation
    return rotation


def _robust_scale(errors: Array, robust_weights: Array, noise: float) -> float:
    """Return the scale of a robust loss, from a weighted quantile of the errors.

    The quantile is a little under the median, so it holds while half of the pairs are outliers.
    """
    order = errors.argsort()
    cumulative = robust_weights[order].cumsum()
    typical = float(errors[order[cumulative.searchsorted(SCALE_QUANTILE * cumulative[-1])]])
    return max(SCALE_FACTOR * typical, noise / 4)


class EgomotionFit(NamedTuple):
    """Holds the camera's motion between two frames."""

    rotation: Array
    heading: Array  # the direction of translation
    errors: Array  # the epipolar error of each pair, in radians


def fit_egomotion(pairs: RayPairs, weights: Array, start: Array, noise: float) -> EgomotionFit:
    """Estimate the camera's rotation and heading, starting from the rotation `start`.

    A static corner is either far away or attached to the camera. So a rotation is fitted to the
    corners that move, and is accepted only if it explains more than translation alone does. A
    passing bus looks like translation, and a bend in the road does not.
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
    """Return a score from 1 for a corner that did not move, to 0 for one that clearly did."""
    return np.asarray(1 / (1 + (residuals(pairs, IDENTITY) / noise) ** 4))


def moving_weights(pairs: RayPairs, weights: Array, noise: float) -> Array:
    """Return the weights, strongly reduced for corners that did not move."""
    return np.asarray(weights * (1 - (1 - STATIC_WEIGHT) * _static_scores(pairs, noise)))


def downweight_attached(pairs: RayPairs, weights: Array, rotation: Array, noise: float) -> Array:
    """Return the weights, reduced for static corners that `rotation` should clearly have moved."""
    moved, errors = residuals(pairs, IDENTITY), residuals(pairs, rotation)
    odds = (errors / np.maximum(moved, noise) / SIGNIFICANT_SHIFT) ** 4
    attached = odds / (1 + odds)
    return np.asarray(weights * (1 - attached) ** 2)


def _search_and_refine(
    pairs: RayPairs, weights: Array, rotation: Array, noise: float, may_rotate: bool = True
) -> EgomotionFit:
    """Try every heading of a coarse grid, and refine the best.

    A local search is not enough, because a flat floor fits a wrong heading nearly as well.
    """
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
    """Refine the rotation and the heading by Gauss-Newton, with Geman-McClure weights."""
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
    """Return the directions across and along a ray's epipolar line, and its sine to the heading."""
    sine = math.sqrt(max(1 - _dot(heading, ray) ** 2, MIN_SINE_TO_EPIPOLE**2))
    across = _cross(heading, ray, 1 / sine)
    return across, _cross(across, ray, 1.0), sine


@scalar_kernel
def _search_headings(
    rays: Array, shifts: Array, weights: Array, noise: float, rounds: int, found: Array
) -> None:
    """Fit a small rotation for each of `SEARCH_HEADINGS`, by reweighted least squares.

    Each row of `found` receives the rotation vector, then the scores of the heading and of its
    opposite.
    """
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
    """Solve three damped equations by Cramer's rule. The last row of `sums` is the right side.

    numba's `np.linalg.solve` would load scipy's LAPACK.
    """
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
    """Write each pair's epipolar error to `errors`, and add the normal equations to `sums`.

    `sums` is 7 x 7: three columns for the rotation, three for the heading, and one for the
    residual.
    """
    ahead = heading[0], heading[1], heading[2]
    rows = np.zeros((2, 7))  # across the epipolar line, and along it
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
