"""Where the lenses still show different things, a narrow seam that goes around those."""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import TINY, Belt, blurred, log_difference, ramp, smoothed_around
from fishstream.render.stitch.path import path_probabilities

BELT = Belt(step=0.5, reach=8.0)
BLEND_SPREAD = 1.8  # degrees; how a double image fades on either side of the usual blend
# The seam is routed from the first mean difference in the blend, and fully from the second.
DOUBLED = (0.06, 0.11)
# The difference along the route, as a share of that in the blend. Where the lenses agree nowhere,
# a narrow seam would show as a cut, so the usual blend stays.
HIDDEN = (0.9, 0.5)
MARGIN_COLUMNS = 4  # on either side of a double image
CLEARANCE = 1.2  # pixels; the spread of the narrow seam
# For a column: the cost of a degree away from the usual seam, and of a lens that sees nothing.
STRAY_COST, UNSEEN_COST = 0.008, 2.0
STEP_COST = 0.06  # of each row of change
# A route shows one lens past the usual seam. What the other lens does not show there may be the
# barrel, so each degree of it costs this share of its difference.
UNCONFIRMED_COST = 0.2
LOST_DIFFERENCE = 0.3  # where a shift has moved a lens's rim into the blend
TEMPERATURE = 0.35  # routes whose costs differ by less than this are mixed


def find_route(
    front: Array, back: Array, seen: list[Array], overlap: Array, middle: Array
) -> Array:
    """For grey belts that were brought to meet: how far each lens gives way to the other one.

    `seen` are the belts' masks, and `overlap` is what both lenses saw before they were moved.
    `middle` has the degrees at which each column is usually blended.
    """
    shared = seen[0] * seen[1]
    difference = log_difference(front, back, shared)
    strays = _strays(middle)
    doubled = _in_the_blend(difference + LOST_DIFFERENCE * (1 - shared), overlap, strays)
    widest = cv2.dilate(doubled[None], np.ones((1, 2 * MARGIN_COLUMNS + 1), np.uint8))[0]
    doubled = smoothed_around(widest, MARGIN_COLUMNS)
    need = ramp(doubled, DOUBLED)
    if not need.any():
        return np.zeros((*BELT.shape, 2), np.float32)
    costs = blurred(difference + UNSEEN_COST * (1 - shared), CLEARANCE) + STRAY_COST * strays
    costs += UNCONFIRMED_COST * _summed_from(middle, difference)
    crossings = path_probabilities(costs / TEMPERATURE, STEP_COST / TEMPERATURE)
    on_route = smoothed_around((crossings * difference).sum(axis=0), MARGIN_COLUMNS)
    need *= ramp(on_route / (doubled + TINY), HIDDEN)
    crossings = blurred(crossings, CLEARANCE)
    back_share = np.clip(np.cumsum(crossings, axis=0) - crossings / 2, 0, 1)
    return cv2.merge([need * back_share * seen[1], need * (1 - back_share) * seen[0]])


def worst_doubling(front: Array, back: Array, shared: Array, middle: Array) -> float:
    """The difference that the usual blend shows, at the worst place around the seam."""
    doubled = _in_the_blend(log_difference(front, back, shared), shared, _strays(middle))
    return float(smoothed_around(doubled, MARGIN_COLUMNS).max())


def _strays(middle: Array) -> Array:
    return np.asarray(np.abs(BELT.offsets[:, None] - middle), np.float32)


def _summed_from(middle: Array, values: Array) -> Array:
    """The integral over degrees, from the middle of each column to each of its rows."""
    is_past = BELT.offsets[:, None] > middle
    downwards = np.cumsum(values * is_past, axis=0)
    upwards = np.cumsum((values * ~is_past)[::-1], axis=0)[::-1]
    return np.asarray(BELT.step * (downwards + upwards))


def _in_the_blend(difference: Array, shared: Array, strays: Array) -> Array:
    """Each column's mean, as the blend weighs it."""
    blend = shared * np.exp(-0.5 * np.square(strays / BLEND_SPREAD))
    return np.asarray((difference * blend).sum(axis=0) / (blend.sum(axis=0) + TINY))
