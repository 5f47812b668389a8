"""The rotation that explains pairs of rays, when some of them lie.

Every rotation here takes the later frame's rays to the earlier one's. `noise` is how far a
well-tracked corner may be off, in radians.
"""

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.picture.matching import Pairs
from fishstream.motion.rotations import IDENTITY, from_vectors, unit

TRIALS = 32
VOTERS = 150  # pairs, at least, that judge each trial
ROUNDS = 6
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
    return np.asarray(turns[np.argmax((1 / (1 + squares / 4)) @ trust[some])])


def _frames(first: Array, second: Array) -> Array:
    middle, across = unit(first + second), unit(first - second)
    return np.stack([middle, across, np.cross(middle, across)], axis=-1)


def apparent_turn(pairs: Pairs, trust: Array, turn: Array, noise: float) -> Array:
    """What leaves the picture stillest, starting from `turn`. Travel biases it."""
    for _ in range(ROUNDS):
        missed = misses(pairs, turn)
        weights = trust / (1 + (missed / tolerance(missed, trust, noise)) ** 2)
        sums = (pairs.before.T * weights) @ pairs.after @ turn.T
        torque = (sums - sums.T)[[2, 0, 1], [1, 2, 0]]
        stiffness = (sums.trace() + noise**2) * IDENTITY - sums
        turn = from_vectors(np.linalg.solve(stiffness, torque)) @ turn
    return turn


def tolerance(errors: Array, weights: Array, noise: float) -> float:
    """From a little under the median error, so that it holds while half the pairs are wrong."""
    order = errors.argsort()
    reached = weights[order].cumsum()
    typical = float(errors[order[reached.searchsorted(TYPICAL_SHARE * reached[-1])]])
    return max(TOLERANCE * typical, noise / 4)
