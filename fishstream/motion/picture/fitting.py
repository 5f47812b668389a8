"""The rotation that explains pairs of rays, when some of them lie.

Every rotation here takes the later frame's rays to the earlier one's. `noise` is how far a
well-tracked corner may be off, in radians.
"""

import math

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import kernel, part
from fishstream.motion.picture.matching import Pairs
from fishstream.motion.rotations import IDENTITY, from_vectors, unit

Vector = tuple[float, float, float]

TRIALS = 32
VOTERS = 150  # pairs, at least, that judge each trial
ROUNDS = 6
TRAVEL_ROUNDS = 12
# A corner that stays put may be part of the camera's mount, so it counts for less.
STILL_VOTE = 0.35
# How much less a corner's shift counts where travel could have caused it.
DEPTH_SPREAD = 30.0
NEAREST_TO_HEADING = 0.05  # a sine
TYPICAL_SHARE = 0.4
TOLERANCE = 1.5  # times the typical error, at which a pair's weight is halved
_DRAWS = np.random.default_rng(0).random((2, TRIALS))  # the same every time


def misses(pairs: Pairs, turn: Array) -> Array:
    shifts = pairs.before - pairs.after @ turn.T
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", shifts, shifts)))


def likeliest_turn(pairs: Pairs, trust: Array, noise: float) -> Array:
    """Of standing still and the turns that two corners each suggest, the one with most votes."""
    reached = np.cumsum(trust)
    first, second = np.searchsorted(reached, _DRAWS * reached[-1])
    rays = np.stack([pairs.before, pairs.after])
    before, after = _frames(rays[:, first], rays[:, second])
    turns = np.concatenate([[IDENTITY], (before @ after.swapaxes(1, 2))[first != second]])
    some = slice(None, None, max(len(trust) // VOTERS, 1))
    products = (pairs.before[some, :, None] * pairs.after[some, None, :]).reshape(-1, 9)
    squares = 2 * np.abs(1 - turns.reshape(-1, 9) @ products.T) / noise**2
    votes = trust[some] * (1 - (1 - STILL_VOTE) / (1 + squares[0]))
    return np.asarray(turns[np.argmax((1 / (1 + squares / 4)) @ votes)])


def _frames(first: Array, second: Array) -> Array:
    middle, across = unit(first + second), unit(first - second)
    return np.stack([middle, across, np.cross(middle, across)], axis=-1)


def apparent_turn(pairs: Pairs, trust: Array, turn: Array, noise: float) -> Array:
    """What leaves the picture stillest, starting from `turn`. Travel biases it."""
    for _ in range(ROUNDS):
        missed = misses(pairs, turn)
        weights = trust / (1 + (missed / _tolerance(missed, trust, noise)) ** 2)
        sums = (pairs.before.T * weights) @ pairs.after @ turn.T
        torque = (sums - sums.T)[[2, 0, 1], [1, 2, 0]]
        stiffness = (sums.trace() + noise**2) * IDENTITY - sums
        turn = from_vectors(np.linalg.solve(stiffness, torque)) @ turn
    return turn


def true_turn(pairs: Pairs, trust: Array, turn: Array, noise: float) -> tuple[Array, Array]:
    """The camera's own turn, starting from `turn`, and how far each pair is from agreeing.

    Travel moves each corner away from the point that the camera heads for, by an amount that its
    unknown depth decides. So only a shift across that direction, or against it, is an error.
    """
    heading = _heading(pairs.before, pairs.after @ turn.T - pairs.before, trust, noise)
    damping = np.diag([1e-9] * 3 + [noise**2] * 3)
    # Seen on one side only, travel sideways looks like a turn, and so does a lens that is off.
    one_sidedness = np.linalg.norm(trust @ pairs.before) / trust.sum()
    spread = float(1 / (1 / DEPTH_SPREAD + one_sidedness**4))
    rows = np.zeros((2, len(trust), 7))
    for _ in range(TRAVEL_ROUNDS):
        _linearise(pairs.before, pairs.after @ turn.T - pairs.before, heading, spread, rows)
        errors = np.hypot(*rows[..., -1])
        scale = _tolerance(errors, trust, noise)
        weighted = (rows * (np.sqrt(trust) / (1 + (errors / scale) ** 2))[:, None]).reshape(-1, 7)
        sums = weighted.T @ weighted
        change = -np.linalg.solve(sums[:-1, :-1] + damping, sums[:-1, -1])
        turn = from_vectors(change[:3]) @ turn
        heading = unit(heading + change[3:])
    return turn, errors


@part
def _cross(a: Vector, b: Vector, scale: float) -> Vector:
    x, y, z = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return x * scale, y * scale, z * scale


@part
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _linearise(rays: Array, shifts: Array, heading: Array, spread: float, rows: Array) -> None:
    """Each pair's errors across and along travel: their six slopes, then the error itself."""
    ahead = heading[0], heading[1], heading[2]
    for pair in range(len(rays)):
        ray = rays[pair, 0], rays[pair, 1], rays[pair, 2]
        shift = shifts[pair, 0], shifts[pair, 1], shifts[pair, 2]
        sine = math.sqrt(max(1 - _dot(ahead, ray) ** 2, NEAREST_TO_HEADING**2))
        across = _cross(ahead, ray, 1 / sine)
        along = _cross(across, ray, 1.0)
        outwards = _dot(shift, along)
        slack = spread if outwards > 0 else 1.0
        for axis in range(3):
            rows[0, pair, axis] = -along[axis]
            rows[0, pair, 3 + axis] = across[axis] * outwards / sine
            rows[1, pair, axis] = across[axis] / slack
        rows[0, pair, 6], rows[1, pair, 6] = _dot(shift, across), outwards / slack


def _heading(rays: Array, shifts: Array, trust: Array, noise: float) -> Array:
    """The point that most shifts lead away from."""
    shifts = shifts * (trust / (np.linalg.norm(shifts, axis=1) + noise))[:, None]
    planes = np.cross(rays, shifts)
    heading = np.linalg.eigh(planes.T @ planes)[1][:, 0]
    return np.asarray(-heading if shifts.sum(axis=0) @ heading > 0 else heading)


def _tolerance(errors: Array, weights: Array, noise: float) -> float:
    """From a little under the median error, so that it holds while half the pairs are wrong."""
    order = errors.argsort()
    reached = weights[order].cumsum()
    typical = float(errors[order[reached.searchsorted(TYPICAL_SHARE * reached[-1])]])
    return max(TOLERANCE * typical, noise / 4)
