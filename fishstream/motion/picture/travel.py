"""The camera's own turn, told apart from its travel by the epipolar constraint.

Travel moves each corner away from the point that the camera heads for, by an amount that the
corner's unknown depth decides. So only a shift across that direction, or against it, is an error.
Rotations and `noise` are as in `fitting.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.atlas import spiral
from fishstream.motion.picture.fitting import misses, tolerance
from fishstream.motion.picture.matching import Pairs
from fishstream.motion.rotations import IDENTITY, from_vectors, unit
from fishstream.system.compiling import kernel_helper, scalar_kernel

Vector = tuple[float, float, float]

HEADINGS = spiral(64)[:32]  # 25 degrees apart; each stands for its opposite too
SEARCH_ERROR = 0.15  # of a corner's shift, that so coarse a heading leaves unexplained
SEARCH_ROUNDS = 3
MOST_SEARCHED = 150  # pairs
ROUNDS = 5
# How much less a corner's shift counts where travel could have caused it.
DEPTH_SPREAD = 30.0
# The share of its shift by which a near corner may be off, since the lens is not known exactly.
LENS_ERROR = 0.07
NEAREST_TO_HEADING = 0.05  # a sine
# A corner that stays put may be part of the camera's mount, so it counts for less.
STILL_WEIGHT = 0.02  # in a fit
STILL_VOTE = 0.15  # in the choice between two fits
FEW_STILL, FEW_MOVING = 0.1, 0.1  # shares of the corners, under which they need no second fit
TELLING_SHIFT = 4  # in `noise`: from this turn on, a corner that stays put rides with the camera
FREE, HELD = 1e-9, 1e9  # damping of the turn


class TravelFit(NamedTuple):
    turn: Array
    heading: Array  # the direction of travel
    errors: Array  # how far each pair is from agreeing


def true_turn(pairs: Pairs, trust: Array, start: Array, noise: float) -> TravelFit:
    """The camera's own turn, which is sought near `start`.

    A corner that stays put is either far away or rides with the camera. So a turn is fitted to the
    corners that move, and is believed only if it explains more than travel alone does. A passing
    bus looks like travel, and a bend in the road does not.
    """
    stillness = stillness_of(pairs, noise)
    still_share = trust @ stillness / trust.sum()
    if still_share < FEW_STILL:
        return _fitted(pairs, trust, start, noise)
    moving = moving_weights(pairs, trust, noise)
    votes = trust * (1 - (1 - STILL_VOTE) * stillness)
    fits = [_fitted(pairs, moving, IDENTITY, noise, may_turn=False)]
    if still_share < 1 - FEW_MOVING:
        fits.append(_fitted(pairs, moving, start, noise))
    best = max(fits, key=lambda fit: votes @ (1 / (1 + (fit.errors / noise) ** 2)))
    trust = without_riders(pairs, trust, best.turn, noise)
    return _refined(pairs, trust, best.turn, best.heading, noise)


def stillness_of(pairs: Pairs, noise: float) -> Array:
    """From 1 for a corner that stayed put, to 0 for one that moved."""
    return np.asarray(1 / (1 + (misses(pairs, IDENTITY) / noise) ** 4))


def moving_weights(pairs: Pairs, trust: Array, noise: float) -> Array:
    """The trust in each corner, with little left for those that stayed put."""
    return np.asarray(trust * (1 - (1 - STILL_WEIGHT) * stillness_of(pairs, noise)))


def without_riders(pairs: Pairs, trust: Array, turn: Array, noise: float) -> Array:
    """The trust in each corner, less where `turn` should clearly have moved it and did not."""
    moved, missed = misses(pairs, IDENTITY), misses(pairs, turn)
    telling = (missed / np.maximum(moved, noise) / TELLING_SHIFT) ** 4
    rides = telling / (1 + telling)
    return np.asarray(trust * (1 - rides) ** 2)


def _fitted(
    pairs: Pairs, trust: Array, turn: Array, noise: float, may_turn: bool = True
) -> TravelFit:
    """Refines the best of all headings, since a flat floor fits a wrong one nearly as well."""
    some = slice(None, None, len(trust) // MOST_SEARCHED + 1)
    rays = pairs.before[some].copy()
    shifts = pairs.after[some] @ turn.T - rays
    found = np.zeros((len(HEADINGS), 5))
    _search(rays, shifts, trust[some].copy(), noise, SEARCH_ROUNDS if may_turn else 0, found)
    best, is_opposite = divmod(int(np.argmax(found[:, 3:])), 2)
    heading = -HEADINGS[best] if is_opposite else HEADINGS[best]
    return _refined(pairs, trust, from_vectors(found[best, :3]) @ turn, heading, noise, may_turn)


def _refined(
    pairs: Pairs, trust: Array, turn: Array, heading: Array, noise: float, may_turn: bool = True
) -> TravelFit:
    """Gauss-Newton steps for the turn and the heading, with Geman-McClure weights."""
    damping = np.diag([FREE if may_turn else HELD] * 3 + [noise**2] * 3)
    errors = np.empty(len(trust))
    scale = math.inf
    for done in range(ROUNDS + 1):
        shifts = pairs.after @ turn.T - pairs.before
        sums = np.zeros((7, 7))
        _sum_equations(pairs.before, shifts, trust, heading, noise, scale, errors, sums)
        scale = tolerance(errors, trust, noise)
        if done:  # the first round only measures the scale
            change = -np.linalg.solve(sums[:-1, :-1] + damping, sums[:-1, -1])
            turn = from_vectors(change[:3]) @ turn
            heading = unit(heading + change[3:])
    return TravelFit(turn, heading, errors)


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
def _axes(heading: Vector, ray: Vector) -> tuple[Vector, Vector, float]:
    """At a ray: the directions across travel and along it, and the sine to the heading."""
    sine = math.sqrt(max(1 - _dot(heading, ray) ** 2, NEAREST_TO_HEADING**2))
    across = _cross(heading, ray, 1 / sine)
    return across, _cross(across, ray, 1.0), sine


@scalar_kernel
def _search(
    rays: Array, shifts: Array, trust: Array, noise: float, rounds: int, found: Array
) -> None:
    """For each heading: the turn, by reweighted least squares, and the votes for each sign."""
    for index in range(len(HEADINGS)):
        heading = _row(HEADINGS, index)
        for done in range(rounds + 1):
            turn = _row(found, index)
            sums = np.zeros((4, 3))
            forwards = backwards = 0.0
            for pair in range(len(rays)):
                shift = _row(shifts, pair)
                across, along, _ = _axes(heading, _row(rays, pair))
                variance = noise**2 + SEARCH_ERROR**2 * _dot(shift, shift)
                error = _dot(shift, across) - _dot(turn, along)
                outwards = _dot(shift, along) + _dot(turn, across)
                misfit = 1 + error**2 / variance
                forwards += trust[pair] / (misfit + min(outwards, 0) ** 2 / variance)
                backwards += trust[pair] / (misfit + max(outwards, 0) ** 2 / variance)
                weight = trust[pair] / (variance * misfit)
                for row in range(3):
                    sums[3, row] += weight * along[row] * _dot(shift, across)
                    for column in range(3):
                        sums[row, column] += weight * along[row] * along[column]
            found[index, 3], found[index, 4] = forwards, backwards
            if done < rounds:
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
    trust: Array,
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
        across, along, sine = _axes(ahead, _row(rays, pair))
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
        weight = trust[pair] / variance / (1 + square / scale**2) ** 2
        for row in range(7):
            first, second = weight * rows[0, row], weight * rows[1, row]
            for column in range(7):
                sums[row, column] += first * rows[0, column] + second * rows[1, column]
