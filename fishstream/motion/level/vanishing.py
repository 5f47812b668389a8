"""Vanishing points of a picture's line segments.

Most built things follow three perpendicular directions, of which one is vertical. This is known as
a Manhattan world. It finds the vertical from floors and ceilings too, where few edges are upright.
"""

import math
from functools import cache

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.level.edges import Segments
from fishstream.motion.rotations import DOWN, shortest_turn
from fishstream.system.compiling import compiled

# The table of votes is an azimuthal equidistant map around straight down, at a degree a pixel.
TABLE_RADIUS = 102
RING_RADIUS = math.radians(9)
RING_POINTS = 24
AZIMUTHS = np.radians(np.arange(0, 180, 1.5))
HORIZON = np.stack([np.sin(AZIMUTHS), np.zeros_like(AZIMUTHS), np.cos(AZIMUTHS)], axis=-1)

LENS_ERROR = math.radians(2)  # by which even a long segment may miss its vanishing point
END_ERROR = 0.5  # pixels by which the ends of a segment may be off
LONGEST_VOTE = 60  # pixels; a longer segment counts no more
CHANCE_VARIANCE = 5 / 16  # of the vote of a segment that points anywhere, over its tolerance
# Single precision doubles the kernel's speed.
ONE, NEARLY_ONE = np.array([1, 1.001], np.float32)
NEAREST = np.float32(0.125)  # a squared sine; a segment says less of a point that is nearer to it


class VanishingPoints:
    """How strongly the segments meet in each direction, in standard deviations above chance."""

    def __init__(self, segments: Segments) -> None:
        tolerances = np.hypot(LENS_ERROR, END_ERROR / segments.lengths)
        weights = segments.weights * np.minimum(segments.lengths, LONGEST_VOTE)
        weights /= max(math.sqrt(CHANCE_VARIANCE * weights**2 @ tolerances), 1)
        rows = *segments.rays.T, *segments.normals.T, weights, tolerances**2, tolerances / 2
        directions = _table_directions()
        votes = np.empty(directions.shape[:2], np.float32)
        _vote(np.array(rows, np.float32), directions.reshape(-1, 3), votes.reshape(-1))
        self._votes, self._table = votes, _without_ridges(votes)

    def votes(self, directions: Array) -> Array:
        """Of single lines too. Its peaks are placed more exactly than those of `strengths`."""
        return np.asarray(_sampled(self._votes, _places(directions[None]))[0])

    def strengths(self, downs: Array) -> Array:
        """For each of `downs`: the vertical point, then the best perpendicular horizontal pair.

        The stronger of the pair comes first.
        """
        frames = shortest_turn(np.broadcast_to(DOWN, downs.shape), downs).astype(np.float32)
        directions = np.vstack([DOWN, HORIZON]).astype(np.float32) @ frames.swapaxes(1, 2)
        found = np.maximum(_sampled(self._table, _places(directions)), 0)
        pairs = found[:, 1:].reshape(len(downs), 2, -1)
        best = pairs[np.arange(len(downs)), :, np.sqrt(pairs).sum(axis=1).argmax(axis=1)]
        return np.column_stack([found[:, 0], best.max(axis=1), best.min(axis=1)])


def _without_ridges(votes: Array) -> Array:
    """A morphological top-hat, which keeps only the places where different lines cross.

    One long line, such as the horizon or a seam, votes for every direction along itself.
    """
    ring = np.array([_sampled(votes, places, cv2.INTER_LINEAR) for places in _rings()])
    ridges = np.minimum(*np.split(ring, 2)).max(axis=0)
    return np.asarray(votes - np.maximum(ridges, 0))


def _sampled(table: Array, places: Array, method: int = cv2.INTER_CUBIC) -> Array:
    x, y = places
    return cv2.remap(table, x, y, method, borderMode=cv2.BORDER_REPLICATE)


def _places(directions: Array) -> Array:
    """Columns and rows of the table. A direction and its opposite are one vanishing point."""
    x, y, z = np.moveaxis(directions, -1, 0)
    across = np.maximum(np.sqrt(x * x + z * z), 1e-9)
    scale = np.copysign(np.degrees(np.arctan2(across, np.abs(y))) / across, y)
    return np.array([x * scale + TABLE_RADIUS, z * scale + TABLE_RADIUS], np.float32)


@cache
def _table_directions() -> Array:
    steps = np.radians(np.arange(-TABLE_RADIUS, TABLE_RADIUS + 1))
    x, z = np.meshgrid(steps, steps)
    tilt = np.hypot(x, z)
    scale = np.sinc(tilt / np.pi)
    return np.stack([x * scale, np.cos(tilt), z * scale], axis=-1).astype(np.float32)


@cache
def _rings() -> list[Array]:
    """For each point of a ring, its place around every direction of the table."""
    middles = _table_directions()
    x, y, z = np.moveaxis(middles, -1, 0)
    first = np.stack([1 - x * x / (1 + y), -x, -x * z / (1 + y)], axis=-1)
    second = np.cross(first, middles)
    angles = [math.tau * index / RING_POINTS for index in range(RING_POINTS)]
    outwards = (math.cos(angle) * first + math.sin(angle) * second for angle in angles)
    return [_places(middles + math.tan(RING_RADIUS) * each) for each in outwards]


def _sum_votes(segments: Array, directions: Array, votes: Array) -> None:
    for index in range(len(directions)):
        x, y, z = directions[index, 0], directions[index, 1], directions[index, 2]
        total = np.float32(0)
        for each in range(segments.shape[1]):
            cosine = x * segments[0, each] + y * segments[1, each] + z * segments[2, each]
            miss = x * segments[3, each] + y * segments[4, each] + z * segments[5, each]
            distance = NEARLY_ONE - cosine * cosine
            allowed = segments[7, each] * distance
            closeness = allowed / (allowed + miss * miss)
            above_chance = closeness * closeness - segments[8, each]
            total += segments[6, each] * above_chance * min(distance / NEAREST, ONE)
        votes[index] = total


_vote = compiled(_sum_votes, error_model="numpy", fastmath=True)  # sums may go in any order
