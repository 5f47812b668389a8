"""Finds the image circle of one lens, or of two, from the edge between picture and surround."""

import numpy as np

from fishstream.estimate.reduced import (
    SMALLEST_SIDE,
    Box,
    Pictures,
    Reduced,
    reduce_pictures,
    strongest_channel,
    without_padding,
)
from fishstream.estimate.rim.choice import CLEAR_COVERAGE, Rim, RimFinder
from fishstream.estimate.rim.edges import tone
from fishstream.estimate.rim.ellipse import Circle, Floats
from fishstream.estimate.rim.refine import refine_circle

__all__ = [
    "Circle",
    "RimPair",
    "are_clear",
    "find_circle",
    "find_rim_pair",
    "full_size_circle",
    "total_score",
]

RimPair = tuple[Rim | None, Rim | None]

# Two lenses of one camera rarely differ in radius by more than this share.
TWIN_TOLERANCE = 0.02
# A rim of borrowed size replaces one found freely if it keeps this share of the evidence.
TWIN_SCORE_SHARE = 0.3
# Lines between the lenses that are closer than this share of the frame count as one.
SPLIT_TOLERANCE = 0.02
WAIST_STEP = 4
WAIST_CONTRAST = 25.0
WAIST_SHARE = 0.6


def find_circle(pictures: Pictures) -> Circle | None:
    """The image circle in same-sized uint8 BGR frames, or None where no edge can be found."""
    reduced = reduce_pictures(pictures)
    rim = RimFinder(reduced.picture, reduced.frame).find()
    return full_size_circle(pictures, reduced, rim)


def full_size_circle(pictures: Pictures, reduced: Reduced, rim: Rim | None) -> Circle | None:
    if rim is None:
        return None
    return refine_circle(pictures, reduced.enlarge(rim.circle), reduced.enlarge_box(rim.box))


def find_rim_pair(reduced: Reduced, stacked: bool) -> RimPair:
    """The front and the back lens's rims in a reduced picture."""
    content = without_padding(reduced.picture, reduced.frame)
    best: RimPair = (None, None)
    for split in _splits(reduced, content, stacked):
        front, back = (RimFinder(reduced.picture, half) for half in content.split(split, stacked))
        best = max(best, _find_twins(front, back), key=total_score)
        if are_clear(best):
            break
    return best


def are_clear(rims: tuple[Rim | None, ...]) -> bool:
    return all(rim and rim.coverage >= CLEAR_COVERAGE for rim in rims)


def total_score(rims: tuple[Rim | None, ...]) -> float:
    return sum(rim.score for rim in rims if rim)


def _splits(reduced: Reduced, content: Box, stacked: bool) -> list[int]:
    """Where the line between the lenses may be, most likely first."""
    start, end = (content.top, content.bottom) if stacked else (content.left, content.right)
    if min(content.width, content.height) < SMALLEST_SIDE:
        return []
    splits = [(start + end) // 2]
    # Padding moves the line, but a dark scene can pass for padding and a caption can hide it.
    others = [(reduced.frame.height if stacked else reduced.frame.width) // 2]
    picture = content.cut(reduced.picture)
    waist = _waist(picture if stacked else picture.swapaxes(0, 1))
    if waist is not None:
        others.append(start + waist)
    for split in others:
        is_new = all(abs(split - known) > SPLIT_TOLERANCE * (end - start) for known in splits)
        if is_new and start < split < end:
            splits.append(split)
    return splits


def _waist(lines: Floats) -> int | None:
    """The line near the middle with much less picture on it than those on either side."""
    toned = tone(lines[:, ::WAIST_STEP])
    surround = np.median(toned[:, [0, -1]], axis=(0, 1))
    widths = (strongest_channel(np.abs(toned - surround)) > WAIST_CONTRAST).mean(axis=1)
    third = len(widths) // 3
    middle = widths[third:-third]
    waist = third + int(np.median(np.flatnonzero(middle == middle.min())))
    is_narrow = widths[waist] < WAIST_SHARE * min(widths[:waist].max(), widths[waist:].max())
    return waist if is_narrow else None


def _find_twins(front_finder: RimFinder, back_finder: RimFinder) -> RimPair:
    front = front_finder.find()
    back = back_finder.find()
    if front and back and np.allclose(front.circle.radius, back.circle.radius, TWIN_TOLERANCE):
        return front, back
    pairs: list[RimPair] = []
    if front:
        pairs.append((front, _twin_of(front, back_finder, back)))
    if back:
        pairs.append((_twin_of(back, front_finder, front), back))
    complete = [pair for pair in pairs if all(pair)]
    return max(complete, key=total_score, default=(front, back))


def _twin_of(leader: Rim, finder: RimFinder, found_freely: Rim | None) -> Rim | None:
    twin = finder.find_sized(leader.circle.radius)
    if twin and found_freely and twin.score < TWIN_SCORE_SHARE * found_freely.score:
        return None
    return twin
