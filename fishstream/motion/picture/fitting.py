"""The rotation that explains pairs of rays, when some of them lie.

Every rotation here takes the later frame's rays to the earlier one's. `noise` is how far a
well-tracked corner may be off, in radians.
"""

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.picture.matching import Pairs
from fishstream.motion.rotations import IDENTITY, from_vectors, nearest_turn, unit

TRIALS = 32
ROUNDS = 8
TRAVEL_ROUNDS = 12
# A corner that stays put may be part of the camera's mount, so it counts for less.
STILL_VOTE = 0.35
# How much less a corner's shift counts where travel could have caused it.
DEPTH_SPREAD = 30.0
_DRAWS = np.random.default_rng(0).random((2, TRIALS))  # the same every time


def misses(pairs: Pairs, turn: Array) -> Array:
    return np.asarray(np.linalg.norm(pairs.before - pairs.after @ turn.T, axis=1))


def likeliest_turn(pairs: Pairs, trust: Array, noise: float) -> Array:
    """Of standing still and the turns that two corners each suggest, the one with most votes."""
    first, second = (_DRAWS * len(trust)).astype(int)
    before, after = (_frames(rays[first], rays[second]) for rays in (pairs.before, pairs.after))
    turns = np.concatenate([[IDENTITY], (before @ after.swapaxes(1, 2))[first != second]])
    squares = np.sum((pairs.before.T - turns @ pairs.after.T) ** 2, axis=1) / noise**2
    votes = trust * (1 - (1 - STILL_VOTE) / (1 + squares[0]))
    return np.asarray(turns[np.argmax((1 / (1 + squares / 4)) @ votes)])


def _frames(first: Array, second: Array) -> Array:
    middle, across = unit(first + second), unit(first - second)
    return np.stack([middle, across, np.cross(middle, across)], axis=-1)


def apparent_turn(pairs: Pairs, trust: Array, turn: Array, noise: float) -> Array:
    """What leaves the picture stillest, starting from `turn`. Travel biases it."""
    for _ in range(ROUNDS):
        missed = misses(pairs, turn)
        scale = max(_quantile(missed, trust, 0.4), noise / 4)
        weights = trust / (1 + (missed / scale) ** 2)
        turn = nearest_turn((pairs.before.T * weights) @ pairs.after)
    return turn


def true_turn(pairs: Pairs, trust: Array, turn: Array, noise: float) -> tuple[Array, Array]:
    """The camera's own turn, starting from `turn`, and how far each pair is from agreeing.

    Travel moves each corner away from the point that the camera heads for, by an amount that its
    unknown depth decides. So only a shift across that direction, or against it, is an error.
    """
    before = pairs.before
    heading = _heading(before, pairs.after @ turn.T - before, trust, noise)
    for _ in range(TRAVEL_ROUNDS):
        shift = pairs.after @ turn.T - before
        normal = np.cross(heading, before)
        sine = np.maximum(np.linalg.norm(normal, axis=1), 0.05)
        across = normal / sine[:, None]
        along = np.cross(across, before)
        sideways, outwards = np.sum(shift * across, axis=1), np.sum(shift * along, axis=1)
        slack = np.where(outwards > 0, DEPTH_SPREAD, 1)
        errors = np.hypot(sideways, outwards / slack)
        scale = max(1.5 * _quantile(errors, trust, 0.4), noise / 4)
        weights = trust / (1 + (errors / scale) ** 2) ** 2
        # Three unknowns turn the later rays, and three move the heading.
        rows = np.block(
            [
                [np.cross(before, across), (outwards / sine)[:, None] * across],
                [np.cross(before, along) / slack[:, None], np.zeros_like(before)],
            ]
        )
        weighted = rows.T * np.tile(weights, 2)
        normal_matrix = weighted @ rows + np.diag([1e-9] * 3 + [noise**2] * 3)
        change = -np.linalg.solve(normal_matrix, weighted @ np.append(sideways, outwards / slack))
        turn = from_vectors(change[:3]) @ turn
        heading = unit(heading + change[3:])
    return turn, errors


def _heading(rays: Array, shifts: Array, trust: Array, noise: float) -> Array:
    """The point that most shifts lead away from."""
    shifts = shifts * (trust / (np.linalg.norm(shifts, axis=1) + noise))[:, None]
    planes = np.cross(rays, shifts)
    heading = np.linalg.eigh(planes.T @ planes)[1][:, 0]
    return np.asarray(-heading if shifts.sum(axis=0) @ heading > 0 else heading)


def _quantile(values: Array, weights: Array, share: float) -> float:
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(reached, share * reached[-1])]])
