"""Every way to read a frame, each scored by how well what it predicts holds.

To add a reading, yield it with the sum of the evidence for its predictions. A frame that simply
shows one scene predicts nothing, and scores 0.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fishstream.estimate import layout_cues
from fishstream.estimate.circles import Discs, Inside, circles_of
from fishstream.estimate.ellipse import Circle
from fishstream.estimate.pictures import (
    SIDE_STEP,
    Box,
    Cropped,
    Pictures,
    around_circle,
    without_bars,
)
from fishstream.geometry.camera import LAYOUTS, SIDE_BY_SIDE, TOP_BOTTOM
from fishstream.geometry.cube import arrangement_of, faces_of, grid_of
from fishstream.geometry.space import Array, Size

# What one unit of each kind of evidence adds to a score.
RIM, JOIN, CUT, POLES, EYES = 4.0, 3.0, 2.0, 1.0, 3.0
BENT_LINES = 4.0  # for one lens, if straight edges bend as in a fisheye
# What a shape adds: the layout's own, one that video is often squeezed to, and any other.
OWN_SHAPE, VIDEO_SHAPE, ODD_SHAPE = 2.0, -1.0, -3.0
VIDEO_SHAPES = (16 / 9, 1.0, 2.0)
SHAPE_TOLERANCE = 0.04
COVERED_LENS = 1.0  # a circle that fills half a frame is more often one of two than alone
RARE = -2.0
LEAST_MARGIN = 0.02  # of a radius
DARK = 32  # levels

SURE_LEAD = 2.0
TAG_LEAD = 4.0  # that a reading needs to contradict a file's tag
MOST_ALTERNATIVES = 2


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


def all_readings(frames: Pictures, pixel_aspect: float) -> list[Reading]:
    """Best first. `frames` are same-sized uint8 BGR frames of one clip."""
    cropped = without_bars(frames)
    readings = [Reading("fisheye", 0.0), Reading("perspective", 0.0), *_with_rims(cropped)]
    # A plain sky or a painted floor passes for a bar, so the picture may reach further.
    whole = Box(0, 0, *cropped.frame_size)
    full_height = cropped.box._replace(top=0, bottom=whole.bottom)
    for box in dict.fromkeys([cropped.box, full_height, whole]):
        part = cropped if box == cropped.box else Cropped(frames, box)
        readings += _without_rims(part, pixel_aspect)
    return sorted(readings, key=lambda reading: -reading.score)


def _split(picture: Array, stacked: bool) -> list[Array]:
    return np.split(picture, 2, axis=0 if stacked else 1)


def _meeting(picture: Array, stacked: bool) -> float:
    """Parallax and lenses off centre spoil the match, so its absence says nothing."""
    return max(layout_cues.lenses_meet(*_split(picture, stacked)), 0)


def _with_rims(cropped: Cropped) -> Iterator[Reading]:
    inside = Inside(cropped)
    one = inside.one()
    yield Reading("fisheye", RIM * one.evidence, discs=one)
    for stereo in (SIDE_BY_SIDE, TOP_BOTTOM):
        stacked = stereo == TOP_BOTTOM
        if two := inside.two(stacked):
            rims = RIM * two.evidence + OWN_SHAPE
            views = (around_circle(cropped.mean, cropped.box.size, each) for each in two.circles)
            eyes = EYES * layout_cues.eyes_agree(*views)
            meeting = _meeting(cropped.mean, stacked)
            yield Reading("dual-fisheye", rims + meeting, None, stacked, two)
            yield Reading("stereo-fisheye", rims + eyes, stereo, stacked, two)
        if (lone := inside.one_of_two(one, stacked)) and not _is_drawn(cropped, one):
            score = RIM * one.evidence + COVERED_LENS
            yield Reading("dual-fisheye", score, None, stacked, lone, is_guess=True)


def _is_drawn(cropped: Cropped, one: Discs) -> bool:
    """Whether a program laid the circle on one exact colour, with a margin all round it.

    A camera's surround varies, and a program that renders two lenses leaves no margin.
    """
    [circle], size = one.circles, cropped.frame_size
    has_margin = 2 * min(circle.radius) < (1 - LEAST_MARGIN) * min(size)
    is_whole = cropped.box.size == size
    return (
        has_margin and is_whole and layout_cues.is_exactly_plain_around(cropped.mean, size, circle)
    )


def _without_rims(cropped: Cropped, pixel_aspect: float) -> Iterator[Reading]:
    # Only its shape matters. Enlarged, even one pixel divides into eyes and faces.
    width, height = cropped.box.size
    shown = round(width * pixel_aspect * SIDE_STEP), height * SIDE_STEP
    yield from _stitched(cropped.mean, shown, shown)
    for stereo in (SIDE_BY_SIDE, TOP_BOTTOM):
        yield from _halves(cropped.mean, shown, stereo)


def _halves(picture: Array, shown: Size, stereo: str) -> Iterator[Reading]:
    """Two pictures with no rims."""
    stacked = stereo == TOP_BOTTOM
    first, second = _split(picture, stacked)
    half = (shown[0], shown[1] // 2) if stacked else (shown[0] // 2, shown[1])
    cut = CUT * min(layout_cues.is_cut(picture, stacked), 0)
    # Side by side, one eye's panorama runs on into the other's, so no cut shows.
    eyes = EYES * layout_cues.eyes_agree(first, second) + RARE + (cut if stacked else 0)
    for reading in _stitched(first, half, shown, is_eye=True):
        yield replace(reading, score=reading.score + eyes, stereo=stereo)
    yield Reading("stereo-fisheye", eyes + RARE, stereo, stacked, is_guess=True)
    # Two lenses would show their rims, unless it is dark.
    rarity = RARE / 4 if picture.mean() < DARK else RARE * 7 / 8
    meeting = _meeting(picture, stacked)
    score = cut + _shape_score(half, shown, 1) + rarity + meeting
    yield Reading("dual-fisheye", score, None, stacked, is_guess=not meeting)


def _stitched(picture: Array, size: Size, frame: Size, is_eye: bool = False) -> Iterator[Reading]:
    """Spheres and cubes, in a part of the frame that is shown at this size."""
    poles = POLES * layout_cues.has_poles(picture)
    wraps = JOIN * layout_cues.wraps(picture)
    sphere = poles + _shape_score(size, frame, 2)
    yield Reading("equirect", sphere + wraps)
    yield Reading("equirect", sphere + RARE / 2, is_guess=True)  # badly stitched at its edge
    rarity = 0 if is_eye else 3 * RARE
    yield Reading("half-equirect", poles - max(wraps, 0) + _shape_score(size, frame, 1) + rarity)
    for layout, (across, down) in ("cubemap", grid_of(arrangement_of(size))), ("eac", (3, 2)):
        joined, cut = layout_cues.folds_into_cube(picture, faces_of(layout, size))
        faces = CUT * cut + _shape_score(size, frame, across / down) + (RARE if is_eye else 0)
        yield Reading(layout, faces + JOIN * joined)
        yield Reading(layout, faces + RARE, is_guess=True)  # with its faces in another order


def _shape_score(part: Size, frame: Size, own: float) -> float:
    if math.isclose(part[0] / part[1], own, rel_tol=SHAPE_TOLERANCE):
        return OWN_SHAPE
    shape = frame[0] / frame[1]
    is_video = any(math.isclose(shape, each, rel_tol=SHAPE_TOLERANCE) for each in VIDEO_SHAPES)
    return VIDEO_SHAPE if is_video else ODD_SHAPE


@dataclass(frozen=True)
class LayoutEstimate:
    """`circles` are in the order of the layout's lenses, with None where there is no edge."""

    layout: str
    circles: tuple[Circle | None, ...]
    stacked: bool
    stereo: str | None = None
    alternatives: tuple[str, ...] = ()  # the flags of readings that are nearly as good

    @property
    def sure(self) -> bool:
        return not self.alternatives


def find_layout(pictures: Pictures, pixel_aspect: float = 1.0) -> LayoutEstimate:
    """The layout of same-sized uint8 BGR frames of one clip."""
    return best_layout(all_readings(pictures, pixel_aspect))


def best_layout(readings: list[Reading]) -> LayoutEstimate:
    """`readings` are best first."""
    best = readings[0]
    rivals = [each for each in readings if each.flags != best.flags]
    close = [each for each in rivals if each.score > best.score - SURE_LEAD]
    alternatives = _flags_of(close or (rivals[:1] if best.is_guess else []))
    circles = circles_of(best.discs) if best.discs else (None,) * LAYOUTS[best.layout]
    in_order = in_lens_order(circles, best.layout, best.stacked)
    return LayoutEstimate(best.layout, in_order, best.stacked, best.stereo, alternatives)


def against_tag(readings: list[Reading], layout: str, stereo: str | None) -> tuple[str, ...]:
    """The flags of the readings that are far better than what a file's tag says."""
    readings = [each for each in readings if not each.is_guess]
    tagged = [each.score for each in readings if (each.layout, each.stereo) == (layout, stereo)]
    if not tagged:
        return ()
    bar = max(tagged[0] + TAG_LEAD, readings[0].score - SURE_LEAD)
    return _flags_of([each for each in readings if each.score > bar], undoes_stereo=bool(stereo))


def _flags_of(readings: list[Reading], undoes_stereo: bool = False) -> tuple[str, ...]:
    mono = " --stereo none" if undoes_stereo else ""
    flags = dict.fromkeys(each.flags + ("" if each.stereo else mono) for each in readings)
    return tuple(flags)[:MOST_ALTERNATIVES]


def in_lens_order(
    from_left: tuple[Circle | None, ...], layout: str, stacked: bool
) -> tuple[Circle | None, ...]:
    """The front lens is the right one, or the top one."""
    return from_left[::-1] if layout == "dual-fisheye" and not stacked else from_left
