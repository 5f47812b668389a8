"""Where the lenses still show different things, a narrow seam that goes around those."""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import TINY, Belt, blurred, smoothed_around
from fishstream.render.stitch.path import cheapest_path

BELT = Belt(step=0.5, reach=8.0)
SHADOW = 25.0  # in levels of 255; it keeps noise in the dark from counting as a difference
# Differences are natural logarithms. One this broad, in pixels, and this small is exposure.
EXPOSURE_COLUMNS, MOST_LOCAL_EXPOSURE = 41, 0.15
MOST_DIFFERENCE = 0.5
BLEND_SPREAD = 1.8  # degrees; how a double image fades on either side of the usual blend
# The seam is routed from the first mean difference in the blend, and fully from the second.
DOUBLED = (0.06, 0.11)
MARGIN_COLUMNS = 4  # on either side of a double image
CLEARANCE = 1.2  # pixels; the spread of the narrow seam
# For a column: the cost of a degree away from the usual seam, and of a lens that sees nothing.
STRAY_COST, UNSEEN_COST = 0.008, 2.0
STEP_COST = 0.06  # of each row of change


def find_route(front: Array, back: Array, seen: list[Array], middle: Array) -> Array:
    """For grey belts that were brought to meet: how far each lens gives way to the other one.

    `seen` are the belts' masks, and `middle` the degrees at which each column is usually blended.
    """
    shared = seen[0] * seen[1]
    difference = _difference(front, back, shared)
    strays = _strays(middle)
    doubled = _in_the_blend(difference, shared, strays)
    widest = cv2.dilate(doubled[None], np.ones((1, 2 * MARGIN_COLUMNS + 1), np.uint8))[0]
    doubled = smoothed_around(widest, MARGIN_COLUMNS)
    need = np.interp(doubled, DOUBLED, (0, 1)).astype(np.float32)
    if not need.any():
        return np.zeros((*BELT.shape, 2), np.float32)
    costs = blurred(difference + UNSEEN_COST * (1 - shared), CLEARANCE) + STRAY_COST * strays
    path = smoothed_around(cheapest_path(costs, STEP_COST).astype(np.float32), CLEARANCE)
    rows = np.arange(BELT.shape[0], dtype=np.float32)[:, None]
    back_share = np.clip(0.5 + (rows - path) / (2 * CLEARANCE), 0, 1)
    return cv2.merge([need * back_share * seen[1], need * (1 - back_share) * seen[0]])


def worst_doubling(front: Array, back: Array, shared: Array, middle: Array) -> float:
    """The difference that the usual blend shows, at the worst place around the seam."""
    doubled = _in_the_blend(_difference(front, back, shared), shared, _strays(middle))
    return float(smoothed_around(doubled, MARGIN_COLUMNS).max())


def _strays(middle: Array) -> Array:
    return np.asarray(np.abs(BELT.offsets[:, None] - middle), np.float32)


def _in_the_blend(difference: Array, shared: Array, strays: Array) -> Array:
    """Each column's mean, as the blend weighs it."""
    blend = shared * np.exp(-0.5 * np.square(strays / BLEND_SPREAD))
    return np.asarray((difference * blend).sum(axis=0) / (blend.sum(axis=0) + TINY))


def _difference(front: Array, back: Array, shared: Array) -> Array:
    """How unlike the belts are, whatever their exposure. 0 where only one sees."""
    ratio = np.log((front + SHADOW) / (back + SHADOW))
    sample = ratio[::2, ::8][shared[::2, ::8] > 0]
    ratio = (ratio - (np.median(sample) if sample.size else 0)) * shared
    window = EXPOSURE_COLUMNS, 1
    local = np.clip(ratio, -MOST_LOCAL_EXPOSURE, MOST_LOCAL_EXPOSURE)
    ratio -= cv2.blur(local, window) / (cv2.blur(shared, window) + TINY)
    return np.asarray(np.minimum(np.abs(ratio), MOST_DIFFERENCE) * shared)
