"""Recognises the layout of a frame by scoring every hypothesis about it.

A hypothesis predicts some cues, and its score is their weighted sum. An ordinary picture predicts
nothing and scores 0. The best hypothesis wins, and its margin over the next is the confidence. To
add a layout, yield a `Hypothesis` for it from one of the generators below.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fishstream.estimate import layout_cues
from fishstream.estimate.circles import DiscFit, DiscFitter, refine_discs
from fishstream.estimate.ellipse import Circle
from fishstream.estimate.pictures import (
    SIZE_MULTIPLE,
    CropBox,
    CroppedFrames,
    Pictures,
    crop_bars,
    crop_to_circle,
)
from fishstream.geometry.camera import LAYOUTS, SIDE_BY_SIDE, TOP_BOTTOM
from fishstream.geometry.cube import arrangement_of, faces_of, grid_of
from fishstream.geometry.space import Array, Size

# What one unit of each kind of evidence adds to a score.
RIM_WEIGHT = 4.0
JOIN_WEIGHT = 3.0
CUT_WEIGHT = 2.0
POLES_WEIGHT = 1.0
EYES_WEIGHT = 3.0
BENT_LINES_SCORE = 4.0  # for one lens, if straight edges bend as in a fisheye
# The score for an aspect ratio: the layout's own, one that video is often squeezed to, or another.
NATIVE_ASPECT_SCORE, VIDEO_ASPECT_SCORE, OTHER_ASPECT_SCORE = 2.0, -1.0, -3.0
VIDEO_ASPECTS = (16 / 9, 1.0, 2.0)
ASPECT_TOLERANCE = 0.04
# A circle that fills half a frame is more often one lens of two than a single lens.
COVERED_LENS_SCORE = 1.0
RARE_SCORE = -2.0  # the prior of a layout that is seldom seen
MIN_MARGIN = 0.02  # of a radius
DARK_LEVEL = 32  # levels

SURE_MARGIN = 2.0  # the best hypothesis is sure if it beats the others by this much
TAG_MARGIN = 4.0  # the margin that a hypothesis needs to contradict a file's tag
MAX_ALTERNATIVES = 2


@dataclass(frozen=True)
class Hypothesis:
    """One possible layout of a frame, with its score."""

    layout: str
    score: float
    stereo: str | None = None
    stacked: bool = False  # two lenses, one above the other
    discs: DiscFit | None = None
    is_untested: bool = False  # its main cue was not tested, so no margin makes it sure

    @property
    def flags(self) -> str:
        """The flags that select this layout on the command line."""
        if self.stereo:
            return f"--from {self.layout} --stereo {self.stereo}"
        return f"--from {self.layout}{' --stacked' if self.stacked else ''}"


def score_hypotheses(frames: Pictures, pixel_aspect: float) -> list[Hypothesis]:
    """Return all hypotheses, best first, for same-sized 8-bit BGR frames of one clip."""
    cropped = crop_bars(frames)
    hypotheses = [
        Hypothesis("fisheye", 0.0),
        Hypothesis("perspective", 0.0),
        *_hypotheses_with_rims(cropped),
    ]
    # A plain sky or a painted floor can look like a bar, so larger boxes are tried too.
    whole = CropBox(0, 0, *cropped.frame_size)
    full_height = cropped.box._replace(top=0, bottom=whole.bottom)
    for box in dict.fromkeys([cropped.box, full_height, whole]):
        part = cropped if box == cropped.box else CroppedFrames(frames, box)
        hypotheses += _hypotheses_without_rims(part, pixel_aspect)
    return sorted(hypotheses, key=lambda hypothesis: -hypothesis.score)


def _split(picture: Array, stacked: bool) -> list[Array]:
    return np.split(picture, 2, axis=0 if stacked else 1)


def _ring_evidence(picture: Array, stacked: bool) -> float:
    """Return the ring match, but at least 0, since parallax or an offset lens can spoil it."""
    return max(layout_cues.ring_match(*_split(picture, stacked)), 0)


def _hypotheses_with_rims(cropped: CroppedFrames) -> Iterator[Hypothesis]:
    """Yield the hypotheses in which the frame holds one or two image circles."""
    fitter = DiscFitter(cropped)
    one = fitter.one()
    yield Hypothesis("fisheye", RIM_WEIGHT * one.evidence, discs=one)
    for stereo in (SIDE_BY_SIDE, TOP_BOTTOM):
        stacked = stereo == TOP_BOTTOM
        if two := fitter.two(stacked):
            rims = RIM_WEIGHT * two.evidence + NATIVE_ASPECT_SCORE
            views = (crop_to_circle(cropped.mean, cropped.box.size, each) for each in two.circles)
            eyes = EYES_WEIGHT * layout_cues.stereo_similarity(*views)
            rings = _ring_evidence(cropped.mean, stacked)
            yield Hypothesis("dual-fisheye", rims + rings, None, stacked, two)
            yield Hypothesis("stereo-fisheye", rims + eyes, stereo, stacked, two)
        if (lone := fitter.one_of_two(one, stacked)) and not _is_rendered(cropped, one):
            score = RIM_WEIGHT * one.evidence + COVERED_LENS_SCORE
            yield Hypothesis("dual-fisheye", score, None, stacked, lone, is_untested=True)


def _is_rendered(cropped: CroppedFrames, one: DiscFit) -> bool:
    """Return whether software put the circle on one exact colour, with a margin around it.

    A camera's surround varies, and software that renders two lenses leaves no margin.
    """
    [circle], size = one.circles, cropped.frame_size
    has_margin = 2 * min(circle.radius) < (1 - MIN_MARGIN) * min(size)
    is_whole = cropped.box.size == size
    return (
        has_margin and is_whole and layout_cues.is_exactly_plain_around(cropped.mean, size, circle)
    )


def _hypotheses_without_rims(cropped: CroppedFrames, pixel_aspect: float) -> Iterator[Hypothesis]:
    """Yield the hypotheses in which no rim is visible."""
    # Only the aspect ratio matters. The size is enlarged so that it divides into eyes and faces.
    width, height = cropped.box.size
    display_size = round(width * pixel_aspect * SIZE_MULTIPLE), height * SIZE_MULTIPLE
    yield from _panorama_hypotheses(cropped.mean, display_size, display_size)
    for stereo in (SIDE_BY_SIDE, TOP_BOTTOM):
        yield from _two_picture_hypotheses(cropped.mean, display_size, stereo)


def _two_picture_hypotheses(
    picture: Array, display_size: Size, stereo: str
) -> Iterator[Hypothesis]:
    """Yield the hypotheses in which the frame holds two pictures with no rims."""
    stacked = stereo == TOP_BOTTOM
    first, second = _split(picture, stacked)
    width, height = display_size
    half = (width, height // 2) if stacked else (width // 2, height)
    cut = CUT_WEIGHT * min(layout_cues.cut_in_middle(picture, stacked), 0)
    # Side by side, one eye's panorama runs on into the other's, so no cut shows.
    similarity = layout_cues.stereo_similarity(first, second)
    eyes = EYES_WEIGHT * similarity + RARE_SCORE + (cut if stacked else 0)
    for hypothesis in _panorama_hypotheses(first, half, display_size, is_eye=True):
        yield replace(hypothesis, score=hypothesis.score + eyes, stereo=stereo)
    yield Hypothesis("stereo-fisheye", eyes + RARE_SCORE, stereo, stacked, is_untested=True)
    # Two lenses would show their rims, unless it is dark.
    rarity = RARE_SCORE / 4 if picture.mean() < DARK_LEVEL else RARE_SCORE * 7 / 8
    rings = _ring_evidence(picture, stacked)
    score = cut + _aspect_score(half, display_size, 1) + rarity + rings
    yield Hypothesis("dual-fisheye", score, None, stacked, is_untested=not rings)


def _panorama_hypotheses(
    picture: Array, size: Size, frame: Size, is_eye: bool = False
) -> Iterator[Hypothesis]:
    """Yield the sphere and cube hypotheses for a part of the frame with this display size."""
    poles = POLES_WEIGHT * layout_cues.poles(picture)
    wraps = JOIN_WEIGHT * layout_cues.wrap_around(picture)
    sphere = poles + _aspect_score(size, frame, 2)
    yield Hypothesis("equirect", sphere + wraps)
    # The panorama may be badly stitched at its edge.
    yield Hypothesis("equirect", sphere + RARE_SCORE / 2, is_untested=True)
    rarity = 0 if is_eye else 3 * RARE_SCORE
    half_sphere = poles - max(wraps, 0) + _aspect_score(size, frame, 1)
    yield Hypothesis("half-equirect", half_sphere + rarity)
    for layout, (across, down) in ("cubemap", grid_of(arrangement_of(size))), ("eac", (3, 2)):
        joined, cut = layout_cues.cube_continuity(picture, faces_of(layout, size))
        aspect = _aspect_score(size, frame, across / down)
        faces = CUT_WEIGHT * cut + aspect + (RARE_SCORE if is_eye else 0)
        yield Hypothesis(layout, faces + JOIN_WEIGHT * joined)
        # The faces may be in another order.
        yield Hypothesis(layout, faces + RARE_SCORE, is_untested=True)


def _aspect_score(part: Size, frame: Size, native: float) -> float:
    if math.isclose(part[0] / part[1], native, rel_tol=ASPECT_TOLERANCE):
        return NATIVE_ASPECT_SCORE
    aspect = frame[0] / frame[1]
    is_video = any(math.isclose(aspect, each, rel_tol=ASPECT_TOLERANCE) for each in VIDEO_ASPECTS)
    return VIDEO_ASPECT_SCORE if is_video else OTHER_ASPECT_SCORE


@dataclass(frozen=True)
class LayoutEstimate:
    """The recognised layout. `circles` are in lens order, with None where there is no rim."""

    layout: str
    circles: tuple[Circle | None, ...]
    stacked: bool
    stereo: str | None = None
    alternatives: tuple[str, ...] = ()  # the flags of hypotheses that are nearly as good

    @property
    def sure(self) -> bool:
        return not self.alternatives


def find_layout(pictures: Pictures, pixel_aspect: float = 1.0) -> LayoutEstimate:
    """Recognise the layout of same-sized 8-bit BGR frames of one clip."""
    return best_layout(score_hypotheses(pictures, pixel_aspect))


def best_layout(hypotheses: list[Hypothesis]) -> LayoutEstimate:
    """Return the layout of the first hypothesis, with its refined circles and its rivals."""
    best = hypotheses[0]
    rivals = [each for each in hypotheses if each.flags != best.flags]
    close = [each for each in rivals if each.score > best.score - SURE_MARGIN]
    alternatives = _flags_of(close or (rivals[:1] if best.is_untested else []))
    circles = refine_discs(best.discs) if best.discs else (None,) * LAYOUTS[best.layout]
    in_order = in_lens_order(circles, best.layout, best.stacked)
    return LayoutEstimate(best.layout, in_order, best.stacked, best.stereo, alternatives)


def alternatives_to_tag(
    hypotheses: list[Hypothesis], layout: str, stereo: str | None
) -> tuple[str, ...]:
    """Return the flags of the hypotheses that score far better than a file's tagged layout."""
    hypotheses = [each for each in hypotheses if not each.is_untested]
    tagged = [each.score for each in hypotheses if (each.layout, each.stereo) == (layout, stereo)]
    if not tagged:
        return ()
    threshold = max(tagged[0] + TAG_MARGIN, hypotheses[0].score - SURE_MARGIN)
    better = [each for each in hypotheses if each.score > threshold]
    return _flags_of(better, undoes_stereo=bool(stereo))


def _flags_of(hypotheses: list[Hypothesis], undoes_stereo: bool = False) -> tuple[str, ...]:
    """Return the distinct flags of the first few hypotheses."""
    mono = " --stereo none" if undoes_stereo else ""
    flags = dict.fromkeys(each.flags + ("" if each.stereo else mono) for each in hypotheses)
    return tuple(flags)[:MAX_ALTERNATIVES]


def in_lens_order(
    from_left: tuple[Circle | None, ...], layout: str, stacked: bool
) -> tuple[Circle | None, ...]:
    """Reorder circles so that the front lens, which is the right or the top one, is first."""
    return from_left[::-1] if layout == "dual-fisheye" and not stacked else from_left
