"""Estimates which way is down from the edges of one picture.

Most built scenes follow three perpendicular directions, of which one is vertical (a Manhattan
world). Their vanishing points give the vertical even from floors and ceilings, where few edges are
upright. In nature, trunks lean around the vertical, the horizon and the foreshortened ground lie
across it, and the sky is brighter than the ground.

Each candidate for down gets one score for how well the picture fits all of that. Randomly oriented
edges score 0.
"""

import math
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.edges import LineSegments, SceneEdges
from fishstream.motion.rotations import DOWN, angle_between, normalize, rotation_between
from fishstream.motion.tracking_views import fibonacci_sphere
from fishstream.system.compiling import compiled, kernel_helper

# The search. Past 45 degrees a room's wall fits as well as its floor, so a greater tilt is
# accepted only for a clear landscape.
MAX_TILT = math.radians(46)
CLEAR_LANDSCAPE = 10.0  # a score
TILT_COST = 0.7  # in a corridor many tilts fit almost equally, and the smallest is the likeliest
SEARCH_DIRECTIONS = fibonacci_sphere(4000)[:2000]  # 3 degrees apart, over the lower hemisphere
CANDIDATES = 5
MIN_SEPARATION = math.radians(10)  # between candidates
# How far the horizon's edges may be off, in the search and in the refinement.
COARSE_TOLERANCE = math.radians(4)
FINE_TOLERANCE = math.radians(2)
REFINEMENT_STEPS = np.radians([3, 1.5, 0.6, 0.2])
NEIGHBOURS = np.array([(x, 0, z) for x in np.linspace(-1, 1, 5) for z in np.linspace(-1, 1, 5)])

# The weight of each kind of evidence, and its squared tolerances.
POINT_WEIGHT = 4.0
UPRIGHT_WEIGHT = 0.5
MODERATE_STRENGTH = 4.5  # a vanishing point that exceeds chance by less counts for little
# The strengths that texture alone gives. Those on the horizon are the best of many tries.
CHANCE_STRENGTHS = np.array([4.0, 7.0, 7.0])
LEANING_WEIGHT, GROUND_WEIGHT, HORIZON_WEIGHT = np.array([0.4, 0.5, 2], np.float32)
LEANING_SPREAD, GROUND_SPREAD, GROUND_HEIGHT = np.array([0.04, 0.05, 0.09], np.float32)
HORIZON_HEIGHT = np.float32(0.25)  # relative to the tolerance of its direction
SKYLINE_WEIGHT = 0.006
SKYLINE_HEIGHT, SKYLINE_SPREAD = np.radians([2, 6], dtype=np.float32)  # hills and trees raise it

# The conditions for accepting the best candidate.
MIN_SCORE = 3.5  # a thicket scores up to 3, with an error of 10 degrees or more
SCORE_PER_RADIAN = 4.0  # of tilt, because a road's edges look like weak uprights that lean far
AMBIGUITY_RATIO = 0.92  # no other candidate may reach this fraction of the best score

# The uncertainty of the result.
MIN_UNCERTAINTY = math.radians(1)  # few lenses are calibrated better
MAX_UNCERTAINTY = math.radians(14)  # sloping ground and a skyline cause errors up to this
UNCERTAINTY_SCALE = math.radians(22)  # is divided by the strength of the lines that fix both axes
SHARP_HORIZON = 4.5  # from this score on, the horizon is a line and not a slope
HORIZON_STRENGTH = 3.0  # for each point of score above that

# The accumulator of vanishing points is an azimuthal equidistant map around straight down, at one
# degree per pixel.
TABLE_RADIUS = 102
RING_RADIUS = math.radians(9)  # of the top-hat filter
RING_POINTS = 24
AZIMUTHS = np.radians(np.arange(0, 180, 1.5))
HORIZON_DIRECTIONS = np.stack(
    [np.sin(AZIMUTHS), np.zeros_like(AZIMUTHS), np.cos(AZIMUTHS)], axis=-1
)
LENS_ERROR = math.radians(2)  # by which even a long segment may miss its vanishing point
END_ERROR = 0.5  # pixels by which the ends of a segment may be off
MAX_VOTE_LENGTH = 60  # pixels; a longer segment gets no more weight
CHANCE_VARIANCE = 5 / 16  # of the vote of a randomly oriented segment, divided by its tolerance
MIN_SQUARED_SINE = np.float32(0.125)  # a segment's vote fades for points nearer to it than this

# Single precision doubles the speed of the kernels.
ONE, NEARLY_ONE = np.array([1, 1.001], np.float32)


class VerticalEstimate(NamedTuple):
    """Holds the direction of down in one picture, as an upright ray."""

    down: Array
    uncertainty: float  # in radians


def estimate_vertical(edges: SceneEdges, expected: Array = DOWN) -> VerticalEstimate | None:
    """Find down by a grid search and hill climbing, preferring directions near `expected`.

    Return None if the evidence is weak or ambiguous.
    """
    scene = _SceneScorer(edges)
    directions = SEARCH_DIRECTIONS @ rotation_between(DOWN, expected).T
    scores = _penalized_scores(
        scene.evidence(directions, COARSE_TOLERANCE), directions, expected, COARSE_TOLERANCE
    )
    candidates = []
    for _ in range(CANDIDATES):
        start = directions[np.argmax(scores)]
        scores[angle_between(directions, start) < MIN_SEPARATION] = -np.inf
        candidates.append(scene.hill_climb(start))
    down_vectors = np.array(candidates)
    evidence = scene.evidence(down_vectors, FINE_TOLERANCE)
    scores = _penalized_scores(evidence, down_vectors, expected)
    best = np.argmax(scores)
    min_confidence = MIN_SCORE + SCORE_PER_RADIAN * angle_between(down_vectors[best], expected)
    is_distinct = angle_between(down_vectors, down_vectors[best]) > MIN_SEPARATION
    is_rival = is_distinct & (scores > AMBIGUITY_RATIO * scores[best])
    if scores[best] < 0 or evidence.confidence[best] < min_confidence or is_rival.any():
        return None
    return VerticalEstimate(down_vectors[best], float(evidence.uncertainty[best]))


class _Evidence(NamedTuple):
    """Holds the score of each kind of evidence, for each of several candidates for down."""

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
        """Return the score without the stronger horizontal vanishing point.

        Any road gives one such point, and it does not determine the roll.
        """
        points = _point_score(np.array([self.vertical_point, self.weaker_point]))
        return np.asarray(points + np.maximum(self.leaning, 0) + self.landscape)

    @property
    def uncertainty(self) -> Array:
        """Return the likely error in radians, which falls as lines fix both axes of tilt."""
        # The top of a wall is as sharp as the horizon, but seldom has the sky above it.
        sharpness = np.maximum(self.horizon - SHARP_HORIZON, 0) * (self.skyline > 0)
        strength = self.vertical_point + self.weaker_point + HORIZON_STRENGTH * sharpness
        base_strength = UNCERTAINTY_SCALE / (MAX_UNCERTAINTY - MIN_UNCERTAINTY)
        return np.asarray(MIN_UNCERTAINTY + UNCERTAINTY_SCALE / (strength + base_strength))


def _point_score(strengths: Array) -> Array:
    """Score vanishing points. One fixes only one axis, so the logarithm prefers two fair ones."""
    return np.asarray(POINT_WEIGHT * np.log1p((strengths / MODERATE_STRENGTH) ** 2).sum(axis=0))


def _penalized_scores(
    evidence: _Evidence, down_vectors: Array, expected: Array, slack: float = 0
) -> Array:
    """Return the scores with a penalty for tilt, or -inf where the tilt is implausible."""
    is_near = angle_between(down_vectors, expected) < MAX_TILT + slack
    is_landscape = evidence.landscape > np.maximum(CLEAR_LANDSCAPE, evidence.points)
    is_outdoors = is_landscape & (evidence.skyline > 0)
    scores = evidence.score * (1 - TILT_COST * (1 - down_vectors @ expected))
    return np.where(is_near | is_outdoors, scores, -np.inf)


class _SceneScorer:
    """Scores candidates for down against the edges of one picture."""

    def __init__(self, edges: SceneEdges) -> None:
        weights = edges.weights / max(np.linalg.norm(edges.weights), 1)
        self._lines = np.array([*edges.rays.T, *edges.normals.T, weights], np.float32)
        self._gradients = np.array([*edges.gradient_rays.T, *edges.gradients.T], np.float32)
        self._points = _VanishingPoints(edges.segments)

    def evidence(self, down_vectors: Array, width: float) -> _Evidence:
        """Score each direction. `width` is the tolerance of the horizon, in radians."""
        scores = np.empty((len(down_vectors), 4))
        single_precision = np.ascontiguousarray(down_vectors, np.float32)
        _score(self._lines, self._gradients, single_precision, np.float32(width**2), scores)
        points = np.maximum(self._points.strengths(down_vectors) - CHANCE_STRENGTHS, 0)
        return _Evidence(*points.T, *scores.T)

    def hill_climb(self, down: Array) -> Array:
        """Return the best direction near `down`, by local searches with shrinking steps."""
        for step in REFINEMENT_STEPS:
            around = normalize(DOWN + step * NEIGHBOURS) @ rotation_between(DOWN, down).T
            evidence = self.evidence(around, FINE_TOLERANCE)
            # Upright lines are more accurate than floors, so they decide the exact direction.
            uprights = UPRIGHT_WEIGHT * self._points.votes(around) * evidence.vertical_point.any()
            down = around[np.argmax(evidence.score + uprights)]
        return down


@kernel_helper
def _lorentzian(square: np.float32, spread: np.float32) -> np.float32:
    """Return a peak over an angle's squared sine, with its top at 0 and a mean of 0."""
    return spread / (spread + square) - np.sqrt(spread / (ONE + spread))  # type: ignore[no-any-return]


@kernel_helper
def _square(value: np.float32) -> np.float32:
    return value * value


@kernel_helper
def _dot(down: tuple[float, float, float], table: Array, row: int, column: int) -> np.float32:
    x, y, z = table[row, column], table[row + 1, column], table[row + 2, column]
    return np.float32(down[0] * x + down[1] * y + down[2] * z)


def _sum_scores(
    lines: Array, gradients: Array, down_vectors: Array, spread: np.float32, scores: Array
) -> None:
    """Write each direction's leaning, ground, horizon and skyline scores to its row of `scores`."""
    thickness = HORIZON_HEIGHT * spread
    for index in range(len(down_vectors)):
        down = down_vectors[index, 0], down_vectors[index, 1], down_vectors[index, 2]
        leaning = ground = horizon = skyline = np.float32(0)
        for edge in range(lines.shape[1]):
            # Squared sines: of the edge's height over the horizon, and of its lean.
            height = _square(_dot(down, lines, 0, edge))
            lean = min(_square(_dot(down, lines, 3, edge)) / (NEARLY_ONE - height), ONE)
            weight = lines[6, edge]
            leaning += weight * _lorentzian(lean, LEANING_SPREAD) * (ONE - height)
            ground += (
                weight * _lorentzian(ONE - lean, GROUND_SPREAD) / (ONE + height / GROUND_HEIGHT)
            )
            horizon += (
                weight * _lorentzian(ONE - lean, spread + spread) / (ONE + height / thickness)
            )
        for sample in range(gradients.shape[1]):
            offset = (_dot(down, gradients, 0, sample) + SKYLINE_HEIGHT) / SKYLINE_SPREAD
            skyline -= _dot(down, gradients, 3, sample) / _square(ONE + offset * offset)
        scores[index, 0], scores[index, 1] = LEANING_WEIGHT * leaning, GROUND_WEIGHT * ground
        scores[index, 2], scores[index, 3] = HORIZON_WEIGHT * horizon, SKYLINE_WEIGHT * skyline


_score = compiled(_sum_scores, error_model="numpy", fastmath=True)  # sums may go in any order


class _VanishingPoints:
    """Accumulates the votes of line segments for vanishing points: a Hough transform on a sphere.

    Votes are measured in standard deviations above chance.
    """

    def __init__(self, segments: LineSegments) -> None:
        tolerances = np.hypot(LENS_ERROR, END_ERROR / segments.lengths)
        weights = segments.weights * np.minimum(segments.lengths, MAX_VOTE_LENGTH)
        weights /= max(math.sqrt(CHANCE_VARIANCE * weights**2 @ tolerances), 1)
        rows = *segments.rays.T, *segments.normals.T, weights, tolerances**2, tolerances / 2
        directions = _table_directions()
        votes = np.empty(directions.shape[:2], np.float32)
        _vote(np.array(rows, np.float32), directions.reshape(-1, 3), votes.reshape(-1))
        self._votes, self._table = votes, _without_ridges(votes)

    def votes(self, directions: Array) -> Array:
        """Return the raw votes, which count single lines too, but have more accurate peaks."""
        return np.asarray(_sample_table(self._votes, _table_positions(directions[None]))[0])

    def strengths(self, down_vectors: Array) -> Array:
        """Return the strengths of three vanishing points for each candidate for down.

        The vertical point comes first. The best perpendicular pair on the horizon follows, with its
        stronger point first.
        """
        tilts = rotation_between(np.broadcast_to(DOWN, down_vectors.shape), down_vectors)
        level_directions = np.vstack([DOWN, HORIZON_DIRECTIONS]).astype(np.float32)
        directions = level_directions @ tilts.astype(np.float32).swapaxes(1, 2)
        found = np.maximum(_sample_table(self._table, _table_positions(directions)), 0)
        pairs = found[:, 1:].reshape(len(down_vectors), 2, -1)
        best = pairs[np.arange(len(down_vectors)), :, np.sqrt(pairs).sum(axis=1).argmax(axis=1)]
        return np.column_stack([found[:, 0], best.max(axis=1), best.min(axis=1)])


def _without_ridges(votes: Array) -> Array:
    """Apply a morphological top-hat, which keeps only the places where different lines cross.

    One long line, such as the horizon or a seam, votes for every direction along itself.
    """
    ring = np.array([_sample_table(votes, positions, cv2.INTER_LINEAR) for positions in _rings()])
    ridges = np.minimum(*np.split(ring, 2)).max(axis=0)
    return np.asarray(votes - np.maximum(ridges, 0))


def _sample_table(table: Array, positions: Array, method: int = cv2.INTER_CUBIC) -> Array:
    x, y = positions
    return cv2.remap(table, x, y, method, borderMode=cv2.BORDER_REPLICATE)


def _table_positions(directions: Array) -> Array:
    """Return the accumulator's columns and rows. Opposite directions are one vanishing point."""
    x, y, z = np.moveaxis(directions, -1, 0)
    across = np.maximum(np.sqrt(x * x + z * z), 1e-9)
    scale = np.copysign(np.degrees(np.arctan2(across, np.abs(y))) / across, y)
    return np.array([x * scale + TABLE_RADIUS, z * scale + TABLE_RADIUS], np.float32)


@cache
def _table_directions() -> Array:
    """Return the unit ray of each pixel of the accumulator."""
    steps = np.radians(np.arange(-TABLE_RADIUS, TABLE_RADIUS + 1))
    x, z = np.meshgrid(steps, steps)
    tilt = np.hypot(x, z)
    scale = np.sinc(tilt / np.pi)
    return np.stack([x * scale, np.cos(tilt), z * scale], axis=-1).astype(np.float32)


@cache
def _rings() -> list[Array]:
    """Return, for each point of a ring, its position around every pixel of the accumulator."""
    centres = _table_directions()
    x, y, z = np.moveaxis(centres, -1, 0)
    first = np.stack([1 - x * x / (1 + y), -x, -x * z / (1 + y)], axis=-1)
    second = np.cross(first, centres)
    angles = [math.tau * index / RING_POINTS for index in range(RING_POINTS)]
    outwards = (math.cos(angle) * first + math.sin(angle) * second for angle in angles)
    return [_table_positions(centres + math.tan(RING_RADIUS) * each) for each in outwards]


def _sum_votes(segments: Array, directions: Array, votes: Array) -> None:
    """Write the total vote of all segments for each direction to `votes`."""
    for index in range(len(directions)):
        x, y, z = directions[index, 0], directions[index, 1], directions[index, 2]
        total = np.float32(0)
        for each in range(segments.shape[1]):
            cosine = x * segments[0, each] + y * segments[1, each] + z * segments[2, each]
            residual = x * segments[3, each] + y * segments[4, each] + z * segments[5, each]
            distance = NEARLY_ONE - cosine * cosine
            allowed = segments[7, each] * distance
            closeness = allowed / (allowed + residual * residual)
            above_chance = closeness * closeness - segments[8, each]
            total += segments[6, each] * above_chance * min(distance / MIN_SQUARED_SINE, ONE)
        votes[index] = total


_vote = compiled(_sum_votes, error_model="numpy", fastmath=True)  # sums may go in any order
