"""Which way is down, from the edges of one picture.

Upright things lie along meridians. The horizon lies across them, and so does the foreshortened
ground near it. Each direction that might be down gets one score for how well the edges fit that.
Edges that point anywhere score 0, so the score is also the confidence.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import kernel, part
from fishstream.motion.atlas import spiral
from fishstream.motion.level.edges import Edges
from fishstream.motion.rotations import DOWN, angle_between, shortest_turn, unit

# Past 45 degrees a room's walls would do as its floor.
GREATEST_TILT = math.radians(46)
SEARCHED = spiral(2500)[:500]  # 4 degrees apart, and reaching a little further
CANDIDATES = 4
APART = math.radians(12)  # candidates are at least this far from each other
COARSE, FINE = math.radians(4), math.radians(2)  # how far an edge may be off
STEPS = np.radians([4, 2, 1, 0.4, 0.15])
NEIGHBOURS = np.array([(x, 0, z) for x in np.linspace(-1, 1, 5) for z in np.linspace(-1, 1, 5)])

# What each kind of edge counts for, and the square of the angle within which it is sought.
UPRIGHT, LEANING, GROUND, HORIZON = 1.0, 0.2, 0.5, 2.0
LEANING_SPREAD, GROUND_SPREAD, GROUND_HEIGHT = 0.04, 0.05, 0.09

LEAST_SCORE = 2.5
DOUBT = math.radians(10)  # divided by the score, about how far off the answer may be


class Sighting(NamedTuple):
    down: Array
    score: float

    @property
    def doubt(self) -> float:
        return DOUBT / self.score


def find_down(edges: Edges, expected: Array = DOWN) -> Sighting | None:
    """None if the picture has too little to go on."""
    directions = SEARCHED @ shortest_turn(DOWN, expected).T
    scores = scores_of(edges, directions, COARSE)
    sightings = []
    for _ in range(CANDIDATES):
        start = directions[np.argmax(scores)]
        scores[angle_between(directions, start) < APART] = -np.inf
        sightings.append(_climbed(edges, start))
    near = [each for each in sightings if angle_between(each.down, expected) < GREATEST_TILT]
    best = max(near, key=lambda each: each.score, default=None)
    return best if best and best.score >= LEAST_SCORE else None


def _climbed(edges: Edges, down: Array) -> Sighting:
    for step in STEPS:
        around = unit(DOWN + step * NEIGHBOURS) @ shortest_turn(DOWN, down).T
        scores = scores_of(edges, around)
        down = around[np.argmax(scores)]
    return Sighting(down, float(scores.max()))


def scores_of(edges: Edges, downs: Array, width: float = FINE) -> Array:
    rays, normals = (np.ascontiguousarray(each.T, np.float32) for each in edges[:2])
    weights = (edges.weights / max(np.linalg.norm(edges.weights), 1)).astype(np.float32)
    scores = np.empty(len(downs))
    _score(rays, normals, weights, np.ascontiguousarray(downs, np.float32), width**2, scores)
    return scores


@part
def _peak(square: float, spread: float) -> float:
    """Of the squared sine of an angle: highest at 0, and 0 on average over all angles."""
    return spread / (spread + square) - math.sqrt(spread / (1 + spread))


@kernel
def _score(
    rays: Array, normals: Array, weights: Array, downs: Array, spread: float, scores: Array
) -> None:
    for index in range(len(downs)):
        x, y, z = downs[index, 0], downs[index, 1], downs[index, 2]
        total = 0.0
        for edge in range(len(weights)):
            # Squared sines: of the edge's height over the horizon, and of its lean.
            height = (x * rays[0, edge] + y * rays[1, edge] + z * rays[2, edge]) ** 2
            lean = (x * normals[0, edge] + y * normals[1, edge] + z * normals[2, edge]) ** 2
            lean = min(lean / (1.001 - height), 1.0)
            upright = UPRIGHT * _peak(lean, spread) + LEANING * _peak(lean, LEANING_SPREAD)
            ground = GROUND * _peak(1 - lean, GROUND_SPREAD) / (1 + height / GROUND_HEIGHT)
            horizon = HORIZON * _peak(1 - lean, 2 * spread) / (1 + 4 * height / spread)
            total += weights[edge] * (upright * (1 - height) + ground + horizon)
        scores[index] = total
