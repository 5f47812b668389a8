"""Tells from the picture alone how many lenses it holds, and where."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from fishstream.estimate.layout.sphere_cues import has_poles, wraps_around
from fishstream.estimate.reduced import (
    SMALLEST_SIDE,
    Box,
    Pictures,
    Reduced,
    reduce_pictures,
    without_padding,
)
from fishstream.estimate.rim.choice import Rim, RimFinder
from fishstream.estimate.rim.circles import (
    Circle,
    RimPair,
    are_clear,
    find_rim_pair,
    full_size_circle,
    total_score,
)
from fishstream.estimate.rim.ellipse import Floats

Layout = Literal["fisheye", "dual-fisheye", "equirect"]

# How far a frame's shape may be from 2:1, and a lens's size from its half's, as a share.
SHAPE_TOLERANCE = 0.03
HALF_TOLERANCE = 0.12
NEAR_SQUARE = 1.3
# One ellipse can hug the outer arcs of two lenses, so a pair needs only this share of its score.
PAIR_SHARE = 0.6
SINGLE_COVERAGE = 0.7
# A rim this much better supported in the whole frame than in a half is another, larger one.
WHOLE_LENS_FACTOR = 1.3
# The distance between two lenses, as a share of that at which they touch.
LEAST_SPACING = 0.8
# In levels. Video black is 16 when its range is mislabelled, and sensors add noise to that.
BLACK_LEVEL = 32.0
FEATURELESS_SPREAD = 4.0
MOST_SURROUND_RANGE = 24.0
CORNER_SHARE = 0.08


@dataclass(frozen=True)
class FoundLayout:
    """What a picture holds.

    `circles` has one entry for each lens, front first, in the whole frame's pixels, and None
    where no edge was found. The front is the right circle, or the top one if `stacked`.
    `sure` is False when the layout is a guess, mostly from the frame's shape.
    """

    layout: Layout
    circles: tuple[Circle | None, ...]
    stacked: bool
    sure: bool


def find_layout(pictures: Pictures) -> FoundLayout:
    """The layout of same-sized uint8 BGR frames of one clip."""
    reduced = reduce_pictures(pictures)
    content = without_padding(reduced.picture, reduced.frame)
    if min(content.width, content.height) < SMALLEST_SIDE:
        return _guess_from_shape(reduced, content)

    is_equirect = _is_equirect(reduced, content)
    if is_equirect and _top_and_bottom_differ(content.cut(reduced.picture)):
        return FoundLayout("equirect", (), False, True)

    # The likelier reading goes first, and a clear result saves looking for the other.
    find_single = cache(lambda: RimFinder(reduced.picture, content).find())
    stackings = _stackings(content)
    if len(stackings) > 1 and _is_surely_one_lens(find_single()):
        return FoundLayout("fisheye", _enlarge(pictures, reduced, (find_single(),)), False, True)
    pairs = {stacked: _find_two_lenses(reduced, stacked) for stacked in stackings}
    stacked = max(pairs, key=lambda stacked: total_score(pairs[stacked]))
    pair = pairs[stacked]
    single = None if are_clear(pair) else find_single()
    if all(pair) and total_score(pair) > PAIR_SHARE * total_score((single,)):
        return FoundLayout("dual-fisheye", _enlarge(pictures, reduced, pair), stacked, True)

    if single is None and is_equirect:
        return FoundLayout("equirect", (), False, True)
    lone = pair[0] or pair[1]
    is_outdone = total_score((single,)) > WHOLE_LENS_FACTOR * total_score(pair)
    if lone and not is_outdone and _is_one_of_two(lone, content, stacked):
        return FoundLayout("dual-fisheye", _enlarge(pictures, reduced, pair), stacked, False)
    if single:
        return FoundLayout("fisheye", _enlarge(pictures, reduced, (single,)), False, True)
    return _guess_from_shape(reduced, content)


def find_circle_pair(pictures: Pictures, stacked: bool) -> tuple[Circle | None, Circle | None]:
    """The front (right or top) and back circles of frames known to hold two lenses."""
    reduced = reduce_pictures(pictures)
    front, back = _enlarge(pictures, reduced, find_rim_pair(reduced, stacked))
    return front, back


def _enlarge(
    pictures: Pictures, reduced: Reduced, rims: tuple[Rim | None, ...]
) -> tuple[Circle | None, ...]:
    return tuple(full_size_circle(pictures, reduced, rim) for rim in rims)


def _is_surely_one_lens(rim: Rim | None) -> bool:
    if rim is None:
        return False
    return rim.coverage >= SINGLE_COVERAGE and rim.circle.radius[0] == rim.circle.radius[1]


def _find_two_lenses(reduced: Reduced, stacked: bool) -> RimPair:
    """The pair of rims, unless they overlap like two views of one large circle."""
    front, back = find_rim_pair(reduced, stacked)
    if front and back:
        axis = 1 if stacked else 0
        spacing = abs(front.circle.center[axis] - back.circle.center[axis])
        if spacing < LEAST_SPACING * (front.circle.radius[axis] + back.circle.radius[axis]):
            return None, None
    return front, back


def _stackings(content: Box) -> tuple[bool, ...]:
    """Whether two lenses would be stacked. Squeezed into a near square, they could be either."""
    if max(content.width, content.height) < NEAR_SQUARE * min(content.width, content.height):
        return False, True
    return (content.height > content.width,)


def _is_two_to_one(box: Box) -> bool:
    return box.height > 0 and math.isclose(box.width, 2 * box.height, rel_tol=SHAPE_TOLERANCE)


def _is_equirect(reduced: Reduced, content: Box) -> bool:
    # A burnt-out sky or a painted-over nadir is trimmed like padding, and is a pole too.
    full_height = Box(content.left, 0, content.right, reduced.frame.bottom)
    for box in (reduced.frame, full_height, content):
        picture = box.cut(reduced.picture)
        if wraps_around(picture) and (_is_two_to_one(box) or has_poles(picture)):
            return True
    return False


def _top_and_bottom_differ(picture: Floats) -> bool:
    """Whether the corners are too unlike to be one surround, which spares the search for rims."""
    size = max(1, round(CORNER_SHARE * min(picture.shape[:2])))
    sides = picture[:, np.r_[:size, -size:0]]
    difference = np.median(sides[:size], axis=(0, 1)) - np.median(sides[-size:], axis=(0, 1))
    return bool(np.abs(difference).max() > MOST_SURROUND_RANGE)


def _is_one_of_two(rim: Rim, content: Box, stacked: bool) -> bool:
    """Whether a lens fills half of the content, leaving room for one that is covered or dark."""
    length, breadth = content.width, content.height
    along, across = rim.circle.radius
    if stacked:
        length, breadth = breadth, length
        along, across = across, along
    fills_half = math.isclose(4 * along, length, rel_tol=HALF_TOLERANCE)
    return fills_half and math.isclose(2 * across, breadth, rel_tol=2 * HALF_TOLERANCE)


def _guess_from_shape(reduced: Reduced, content: Box) -> FoundLayout:
    has_features = _has_features(content.cut(reduced.picture))
    box = next((box for box in (reduced.frame, content) if _is_two_to_one(box)), None)
    if box is None:
        return FoundLayout("fisheye", (None,), False, has_features)
    picture = box.cut(reduced.picture)
    if _has_dark_corners(picture):
        return FoundLayout("dual-fisheye", (None, None), False, False)
    if not has_features or has_poles(picture):
        return FoundLayout("equirect", (), False, False)
    return FoundLayout("fisheye", (None,), False, False)


def _has_features(picture: Floats) -> bool:
    if min(picture.shape[:2]) < SMALLEST_SIDE:
        return False
    return bool(picture.std(axis=(0, 1)).max() > FEATURELESS_SPREAD)


def _has_dark_corners(picture: Floats) -> bool:
    """Whether the corners of both halves are dark, as they are around two lenses."""
    height, width = picture.shape[:2]
    size = max(1, round(CORNER_SHARE * height))
    rows = np.r_[:size, height - size : height]
    columns = np.r_[:size, width // 2 - size : width // 2 + size, width - size : width]
    return bool(np.percentile(picture[rows][:, columns], 90) < BLACK_LEVEL)
