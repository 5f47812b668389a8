"""Which way is down, from the edges of one picture.

Upright things lie along meridians. The horizon lies across them, and so does the foreshortened
ground near it, and the sky is brighter above it. Each direction that might be down gets one score
for how well the picture fits that. Edges that point anywhere score 0, so it is also the confidence.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import part
from fishstream.motion.atlas import spiral
from fishstream.motion.level.edges import Edges
from fishstream.motion.rotations import DOWN, angle_between, shortest_turn, unit
from fishstream.system.compiling import compiled

# Past 45 degrees a room's walls would do as its floor, so more takes a clear skyline.
GREATEST_TILT = math.radians(46)
CLEAR_SKYLINE = 1.5
TILT_COST = 0.7  # in a corridor many tilts fit nearly alike, and the least is likeliest
SEARCHED = spiral(2500)[:1250]  # 4 degrees apart, over the lower half of the sphere
CANDIDATES = 5
APART = math.radians(12)  # candidates are at least this far from each other
COARSE, FINE = math.radians(4), math.radians(2)  # how far an edge may be off
STEPS = np.radians([4, 2, 1, 0.4, 0.15])
NEIGHBOURS = np.array([(x, 0, z) for x in np.linspace(-1, 1, 5) for z in np.linspace(-1, 1, 5)])

# Single precision doubles the kernel's speed.
ONE, NEARLY_ONE = np.array([1, 1.001], np.float32)
# What each kind of edge counts for beside an upright, and the squares of its tolerances.
LEANING, GROUND, HORIZON = np.array([0.2, 0.5, 2], np.float32)
LEANING_SPREAD, GROUND_SPREAD, GROUND_HEIGHT = np.array([0.04, 0.05, 0.09], np.float32)
HORIZON_HEIGHT = np.float32(0.25)  # of an upright's
SKY = 0.006
SKYLINE_HEIGHT, SKYLINE_SPREAD = np.radians([2, 6], dtype=np.float32)  # hills and trees raise it

LEAST_SCORE = 3.5  # a thicket scores up to 3, and then is 10 degrees off or more
SCORE_PER_RADIAN = 3.7  # of tilt: a road's edges make weak uprights that lean far
CLOSE_CALL = 0.92
DOUBT = math.radians(25)  # divided by the score, about how far off the answer may be
UPRIGHT_TRUST = 3  # ground may slope, so uprights leave less doubt


class Sighting(NamedTuple):
    down: Array
    uprights: float  # the three parts of its score
    ground: float
    skyline: float

    @property
    def score(self) -> float:
        return self.uprights + self.ground + self.skyline

    @property
    def doubt(self) -> float:
        return DOUBT / (self.score + (UPRIGHT_TRUST - 1) * max(self.uprights, 0))


def find_down(edges: Edges, expected: Array = DOWN) -> Sighting | None:
    """None if the picture has too little to go on."""
    directions = SEARCHED @ shortest_turn(DOWN, expected).T
    parts = _scores(edges, directions, COARSE)
    is_near = angle_between(directions, expected) < GREATEST_TILT + COARSE
    scores = np.where(is_near | (parts[:, 2] > CLEAR_SKYLINE), parts.sum(axis=1), -np.inf)
    sightings = []
    for _ in range(CANDIDATES):
        start = directions[np.argmax(scores)]
        scores[angle_between(directions, start) < APART] = -np.inf
        found = _climbed(edges, start)
        if angle_between(found.down, expected) < GREATEST_TILT or found.skyline > CLEAR_SKYLINE:
            sightings.append(found)

    def merit(sighting: Sighting) -> float:
        return sighting.score * (1 - TILT_COST * (1 - float(sighting.down @ expected)))

    best = max(sightings, key=merit, default=None)
    if best is None:
        return None
    if best.score < LEAST_SCORE + SCORE_PER_RADIAN * angle_between(best.down, expected):
        return None
    rivals = (each for each in sightings if angle_between(each.down, best.down) > APART)
    return None if any(merit(each) > CLOSE_CALL * merit(best) for each in rivals) else best


def _climbed(edges: Edges, down: Array) -> Sighting:
    for step in STEPS:
        around = unit(DOWN + step * NEIGHBOURS) @ shortest_turn(DOWN, down).T
        parts = _scores(edges, around, FINE)
        best = np.argmax(parts.sum(axis=1))
        down = around[best]
    return Sighting(down, *parts[best])


def _scores(edges: Edges, downs: Array, width: float) -> Array:
    """A row for each of `downs`, with the parts of a sighting's score."""
    weights = edges.weights / max(np.linalg.norm(edges.weights), 1)
    lines = np.array([*edges.rays.T, *edges.normals.T, weights], np.float32)
    slopes = np.array([*edges.places.T, *edges.slopes.T], np.float32)
    scores = np.empty((len(downs), 3))
    _score(lines, slopes, np.ascontiguousarray(downs, np.float32), np.float32(width**2), scores)
    return scores


@part
def _peak(square: np.float32, spread: np.float32) -> np.float32:
    """Of the squared sine of an angle: highest at 0, and 0 on average over all angles."""
    return spread / (spread + square) - np.sqrt(spread / (ONE + spread))  # type: ignore[no-any-return]


@part
def _square(value: np.float32) -> np.float32:
    return value * value


@part
def _dot(down: tuple[float, float, float], table: Array, row: int, column: int) -> np.float32:
    x, y, z = table[row, column], table[row + 1, column], table[row + 2, column]
    return np.float32(down[0] * x + down[1] * y + down[2] * z)


def _sum_scores(
    lines: Array, slopes: Array, downs: Array, spread: np.float32, scores: Array
) -> None:
    for index in range(len(downs)):
        down = downs[index, 0], downs[index, 1], downs[index, 2]
        uprights = ground = skyline = np.float32(0)
        for edge in range(lines.shape[1]):
            # Squared sines: of the edge's height over the horizon, and of its lean.
            height = _square(_dot(down, lines, 0, edge))
            lean = min(_square(_dot(down, lines, 3, edge)) / (NEARLY_ONE - height), ONE)
            upright = _peak(lean, spread) + LEANING * _peak(lean, LEANING_SPREAD)
            flat = GROUND * _peak(ONE - lean, GROUND_SPREAD) / (ONE + height / GROUND_HEIGHT)
            horizon = HORIZON * _peak(ONE - lean, spread + spread)
            horizon /= ONE + height / (HORIZON_HEIGHT * spread)
            uprights += lines[6, edge] * upright * (ONE - height)
            ground += lines[6, edge] * (flat + horizon)
        for place in range(slopes.shape[1]):
            miss = (_dot(down, slopes, 0, place) + SKYLINE_HEIGHT) / SKYLINE_SPREAD
            skyline -= _dot(down, slopes, 3, place) / _square(ONE + miss * miss)
        scores[index, 0], scores[index, 1], scores[index, 2] = uprights, ground, SKY * skyline


_score = compiled(_sum_scores, error_model="numpy", fastmath=True)  # sums may go in any order
