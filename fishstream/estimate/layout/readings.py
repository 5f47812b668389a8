"""Every way to read a frame, each scored by how well what it predicts holds.

To add a reading, yield it with the sum of the evidence for its predictions. A frame that simply
shows one scene predicts nothing, and scores 0.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fishstream.estimate.layout import cues
from fishstream.estimate.reduced import SIDE_STEP, around_circle
from fishstream.estimate.rim.discs import Discs, Inside
from fishstream.geometry.camera import SIDE_BY_SIDE, TOP_BOTTOM
from fishstream.geometry.cube import arrangement_of, faces_of, grid_of
from fishstream.geometry.space import Array, Size

# What one unit of each kind of evidence adds to a score.
RIM, JOIN, CUT, POLES, EYES = 4.0, 3.0, 2.0, 1.0, 3.0
BENT_LINES = 4.0  # for one lens, if straight edges bend as in a fisheye
# What a shape adds: the layout's own, one that video is often squeezed to, and any other.
OWN_SHAPE, VIDEO_SHAPE, ODD_SHAPE = 2.0, -1.0, -3.0
VIDEO_SHAPES = (16 / 9, 1.0, 2.0)
SHAPE_TOLERANCE = 0.04
RARE = -2.0
DARK = 32  # levels


@dataclass(frozen=True)
class Reading:
    layout: str
    score: float
    stereo: str | None = None
    stacked: bool = False  # two lenses, one above the other
    discs: Discs | None = None
    is_guess: bool = False  # its main prediction went untested, so no lead makes it sure

    @property
    def flags(self) -> str:
        """What a user types to choose it."""
        if self.stereo:
            return f"--from {self.layout} --stereo {self.stereo}"
        return f"--from {self.layout}{' --stacked' if self.stacked else ''}"


def all_readings(picture: Array, size: Size, pixel_aspect: float) -> list[Reading]:
    """Best first. `picture` is the small mean of frames of this size."""
    # Only its shape matters. Enlarged, even one pixel divides into eyes and faces.
    shown = round(size[0] * pixel_aspect * SIDE_STEP), size[1] * SIDE_STEP
    inside = Inside(picture, size)
    one = inside.one()
    readings = [Reading("fisheye", 0.0), Reading("perspective", 0.0)]
    readings.append(Reading("fisheye", RIM * one.evidence, discs=one))
    readings += _stitched(picture, shown, shown)
    for stereo in (SIDE_BY_SIDE, TOP_BOTTOM):
        stacked = stereo == TOP_BOTTOM
        # Parallax and lenses off centre spoil the match, so its absence says nothing.
        meeting = max(cues.lenses_meet(*_split(picture, stacked)), 0)
        readings += _halves(picture, shown, stereo, meeting)
        if two := inside.two(stacked):
            readings += _two_lenses(picture, size, two, stereo, meeting)
    return sorted(readings, key=lambda reading: -reading.score)


def _split(picture: Array, stacked: bool) -> list[Array]:
    return np.split(picture, 2, axis=0 if stacked else 1)


def _two_lenses(
    picture: Array, size: Size, two: Discs, stereo: str, meeting: float
) -> Iterator[Reading]:
    stacked = stereo == TOP_BOTTOM
    rims = RIM * two.evidence + OWN_SHAPE
    eyes = EYES * cues.eyes_agree(*(around_circle(picture, size, each) for each in two.circles))
    yield Reading("dual-fisheye", rims + meeting, None, stacked, two)
    yield Reading("stereo-fisheye", rims + eyes, stereo, stacked, two)


def _halves(picture: Array, shown: Size, stereo: str, meeting: float) -> Iterator[Reading]:
    """Two pictures with no rims."""
    stacked = stereo == TOP_BOTTOM
    first, second = _split(picture, stacked)
    half = (shown[0], shown[1] // 2) if stacked else (shown[0] // 2, shown[1])
    eyes = EYES * cues.eyes_agree(first, second) + RARE
    for reading in _stitched(first, half, shown, is_eye=True):
        yield replace(reading, score=reading.score + eyes, stereo=stereo)
    yield Reading("stereo-fisheye", eyes + RARE, stereo, stacked, is_guess=True)
    # Two lenses would show their rims, unless it is dark.
    rarity = RARE / 4 if picture.mean() < DARK else RARE * 7 / 8
    cut = CUT * min(cues.is_cut(picture, stacked), 0)
    score = cut + _shape_score(half, shown, 1) + rarity + meeting
    yield Reading("dual-fisheye", score, None, stacked, is_guess=not meeting)


def _stitched(picture: Array, size: Size, frame: Size, is_eye: bool = False) -> Iterator[Reading]:
    """Spheres and cubes, in a part of the frame that is shown at this size."""
    poles = POLES * cues.has_poles(picture)
    wraps = JOIN * cues.wraps(picture)
    sphere = poles + _shape_score(size, frame, 2)
    yield Reading("equirect", sphere + wraps)
    yield Reading("equirect", sphere + RARE / 2, is_guess=True)  # badly stitched at its edge
    rarity = 0 if is_eye else 3 * RARE
    yield Reading("half-equirect", poles - max(wraps, 0) + _shape_score(size, frame, 1) + rarity)
    for layout, (across, down) in ("cubemap", grid_of(arrangement_of(size))), ("eac", (3, 2)):
        joined, cut = cues.folds_into_cube(picture, faces_of(layout, size))
        faces = CUT * cut + _shape_score(size, frame, across / down) + (RARE if is_eye else 0)
        yield Reading(layout, faces + JOIN * joined)
        yield Reading(layout, faces + RARE, is_guess=True)  # with its faces in another order


def _shape_score(part: Size, frame: Size, own: float) -> float:
    if math.isclose(part[0] / part[1], own, rel_tol=SHAPE_TOLERANCE):
        return OWN_SHAPE
    shape = frame[0] / frame[1]
    is_video = any(math.isclose(shape, each, rel_tol=SHAPE_TOLERANCE) for each in VIDEO_SHAPES)
    return VIDEO_SHAPE if is_video else ODD_SHAPE
