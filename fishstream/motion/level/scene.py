"""Which way is down, from the edges of one picture.

Built things have vanishing points straight down and on the horizon. In nature, trunks lean around
the vertical, the horizon and the foreshortened ground lie across it, and the sky is brighter above.
Each direction that might be down gets one score for how well the picture fits all that. Edges that
point anywhere score 0.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import part
from fishstream.motion.atlas import spiral
from fishstream.motion.level.edges import Edges
from fishstream.motion.level.vanishing import NEARLY_ONE, ONE, VanishingPoints
from fishstream.motion.rotations import DOWN, angle_between, shortest_turn, unit
from fishstream.system.compiling import compiled

# Past 45 degrees a room's walls would do as its floor, so more takes a clear landscape.
GREATEST_TILT = math.radians(46)
CLEAR_LANDSCAPE = 10.0
TILT_COST = 0.7  # in a corridor many tilts fit nearly alike, and the least is likeliest
SEARCHED = spiral(4000)[:2000]  # 3 degrees apart, over the lower half of the sphere
CANDIDATES = 5
APART = math.radians(10)  # candidates are at least this far from each other
COARSE, FINE = math.radians(4), math.radians(2)  # how far the horizon's edges may be off
STEPS = np.radians([3, 1.5, 0.6, 0.2])
NEIGHBOURS = np.array([(x, 0, z) for x in np.linspace(-1, 1, 5) for z in np.linspace(-1, 1, 5)])

# What each kind of evidence counts for, and the squares of its tolerances.
POINT, UPRIGHT = 4.0, 0.5
FAIR_POINT = 4.5  # a vanishing point that exceeds chance by less than this counts for little
# The strengths that texture alone gives. Points on the horizon are the best of many tries.
CHANCE = np.array([4.0, 7.0, 7.0])
LEANING, GROUND, HORIZON = np.array([0.4, 0.5, 2], np.float32)
LEANING_SPREAD, GROUND_SPREAD, GROUND_HEIGHT = np.array([0.04, 0.05, 0.09], np.float32)
HORIZON_HEIGHT = np.float32(0.25)  # of the tolerance of its direction
SKY = 0.006
SKYLINE_HEIGHT, SKYLINE_SPREAD = np.radians([2, 6], dtype=np.float32)  # hills and trees raise it

LEAST_SCORE = 3.5  # a thicket scores up to 3, and then is 10 degrees off or more
SCORE_PER_RADIAN = 4.0  # of tilt: a road's edges make weak uprights that lean far
CLOSE_CALL = 0.92

# How far off an answer may be.
LEAST_DOUBT = math.radians(1)  # few lenses are known better
MOST_DOUBT = math.radians(14)  # sloping ground and a skyline mislead by up to this
DOUBT = math.radians(22)  # divided by the strength of the lines that fix both axes
SHARP_HORIZON = 4.5  # from this score on, the horizon is a line and not a slope
HORIZON_STRENGTH = 3.0  # for each point of score above that


class Sighting(NamedTuple):
    down: Array
    doubt: float  # radians by which it may be off


def find_down(edges: Edges, expected: Array = DOWN) -> Sighting | None:
    """None if the picture has too little to go on."""
    scene = _Scene(edges)
    directions = SEARCHED @ shortest_turn(DOWN, expected).T
    merits = _merits(scene.evidence(directions, COARSE), directions, expected, COARSE)
    candidates = []
    for _ in range(CANDIDATES):
        start = directions[np.argmax(merits)]
        merits[angle_between(directions, start) < APART] = -np.inf
        candidates.append(scene.climbed(start))
    downs = np.array(candidates)
    evidence = scene.evidence(downs, FINE)
    merits = _merits(evidence, downs, expected)
    best = np.argmax(merits)
    least = LEAST_SCORE + SCORE_PER_RADIAN * angle_between(downs[best], expected)
    is_rival = (angle_between(downs, downs[best]) > APART) & (merits > CLOSE_CALL * merits[best])
    if merits[best] < 0 or evidence.confidence[best] < least or is_rival.any():
        return None
    return Sighting(downs[best], float(evidence.doubt[best]))


class _Evidence(NamedTuple):
    """What speaks for each of some directions."""

    vertical_point: Array  # the strength of each vanishing point, above chance
    stronger_point: Array  # of two on the horizon
    weaker_point: Array
    leaning: Array
    ground: Array
    horizon: Array
    skyline: Array

    @property
    def points(self) -> Array:
        return _point_score(np.array(self[:3]))

    @property
    def landscape(self) -> Array:
        return np.asarray(self.ground + self.horizon + self.skyline)

    @property
    def score(self) -> Array:
        return np.asarray(self.points + self.leaning + self.landscape)

    @property
    def confidence(self) -> Array:
        """Without the stronger point, since any road gives one that leaves the roll open."""
        points = _point_score(np.array([self.vertical_point, self.weaker_point]))
        return np.asarray(points + np.maximum(self.leaning, 0) + self.landscape)

    @property
    def doubt(self) -> Array:
        # The top of a wall is as sharp as the horizon, but seldom has the sky above it.
        sharpness = np.maximum(self.horizon - SHARP_HORIZON, 0) * (self.skyline > 0)
        strength = self.vertical_point + self.weaker_point + HORIZON_STRENGTH * sharpness
        return np.asarray(LEAST_DOUBT + DOUBT / (strength + DOUBT / (MOST_DOUBT - LEAST_DOUBT)))


def _point_score(strengths: Array) -> Array:
    """One strong point fixes only one axis, so the logarithm prefers two fair ones."""
    return np.asarray(POINT * np.log1p((strengths / FAIR_POINT) ** 2).sum(axis=0))


def _merits(evidence: _Evidence, downs: Array, expected: Array, slack: float = 0) -> Array:
    """Scores, of which a greater tilt keeps less."""
    is_near = angle_between(downs, expected) < GREATEST_TILT + slack
    is_landscape = evidence.landscape > np.maximum(CLEAR_LANDSCAPE, evidence.points)
    is_outdoors = is_landscape & (evidence.skyline > 0)
    merits = evidence.score * (1 - TILT_COST * (1 - downs @ expected))
    return np.where(is_near | is_outdoors, merits, -np.inf)


class _Scene:
    def __init__(self, edges: Edges) -> None:
        weights = edges.weights / max(np.linalg.norm(edges.weights), 1)
        self._lines = np.array([*edges.rays.T, *edges.normals.T, weights], np.float32)
        self._slopes = np.array([*edges.places.T, *edges.slopes.T], np.float32)
        self._points = VanishingPoints(edges.segments)

    def evidence(self, downs: Array, width: float) -> _Evidence:
        scores = np.empty((len(downs), 4))
        singles = np.ascontiguousarray(downs, np.float32)
        _score(self._lines, self._slopes, singles, np.float32(width**2), scores)
        points = np.maximum(self._points.strengths(downs) - CHANCE, 0)
        return _Evidence(*points.T, *scores.T)

    def climbed(self, down: Array) -> Array:
        """The direction near `down` that scores best."""
        for step in STEPS:
            around = unit(DOWN + step * NEIGHBOURS) @ shortest_turn(DOWN, down).T
            evidence = self.evidence(around, FINE)
            # Uprights are truer than floors, so where there are some they decide the exact place.
            uprights = UPRIGHT * self._points.votes(around) * evidence.vertical_point.any()
            down = around[np.argmax(evidence.score + uprights)]
        return down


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
    thickness = HORIZON_HEIGHT * spread
    for index in range(len(downs)):
        down = downs[index, 0], downs[index, 1], downs[index, 2]
        leaning = ground = horizon = skyline = np.float32(0)
        for edge in range(lines.shape[1]):
            # Squared sines: of the edge's height over the horizon, and of its lean.
            height = _square(_dot(down, lines, 0, edge))
            lean = min(_square(_dot(down, lines, 3, edge)) / (NEARLY_ONE - height), ONE)
            weight = lines[6, edge]
            leaning += weight * _peak(lean, LEANING_SPREAD) * (ONE - height)
            ground += weight * _peak(ONE - lean, GROUND_SPREAD) / (ONE + height / GROUND_HEIGHT)
            horizon += weight * _peak(ONE - lean, spread + spread) / (ONE + height / thickness)
        for place in range(slopes.shape[1]):
            miss = (_dot(down, slopes, 0, place) + SKYLINE_HEIGHT) / SKYLINE_SPREAD
            skyline -= _dot(down, slopes, 3, place) / _square(ONE + miss * miss)
        scores[index, 0], scores[index, 1] = LEANING * leaning, GROUND * ground
        scores[index, 2], scores[index, 3] = HORIZON * horizon, SKY * skyline


_score = compiled(_sum_scores, error_model="numpy", fastmath=True)  # sums may go in any order
