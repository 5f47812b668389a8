"""Finds the image circles of frames that are known to hold one lens or two."""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.circle_refinement import center_on_soft_rim, refine_circle, snapped
from fishstream.estimate.ellipse import Circle, mean_radius
from fishstream.estimate.networks import chance_inside, logistic
from fishstream.estimate.pictures import Cropped, Pictures, size_of, without_bars
from fishstream.geometry.space import Array

MOST_BLUR = 0.035  # of a rim that is called clear, in radii
# Lifting the shadows moves any rim out a little. A circle that grows more has taken in dark scene.
LEAST_GROWTH = 0.015

SOFTNESS = 0.3  # of a drawn rim, in cells of the grid
FIT_STEPS = 20
# In shares of the frame: what is left unexplained even by the right discs.
USUAL_MISFIT = 0.006
# Discs can be drawn to fit anything a little, so they must fit this much better than none.
DISC_HANDICAP = 2.0
# An ellipse has one more freedom with which to follow errors, so it must fit this much better.
ELLIPSE_HANDICAP = 1.6
# The distance between two lenses, as a share of that at which they touch.
LEAST_SPACING = 0.75
# One of two lenses lies this near the middle of its half, and has a radius in this range. Both are
# in shares of the radius at which it would touch the ends of that half.
MOST_OFF_CENTER = 0.25
HALF_RADII = (0.75, 1.2)
SURELY_OUTSIDE = 0.1  # a chance of being inside
SHADOW_GAINS = (16, 4)  # tried in turn, for a surround that is even to one level


class Discs(NamedTuple):
    circles: tuple[Circle, ...]  # from the left or the top, in the pixels of `inside.cropped`
    evidence: float  # above 0 if they explain the picture better than no rim at all
    blur: float  # how wide the doubt about their rims is, in radii
    inside: "Inside"
    covered: int | None = None  # the place among `circles` of a second lens that shows nothing


def find_circle(pictures: Pictures) -> Circle | None:
    """The image circle in same-sized uint8 BGR frames, or None where no edge can be found."""
    discs = Inside(without_bars(pictures)).one()
    return circles_of(discs)[0] if discs.evidence > 0 else None


def find_circle_pair(pictures: Pictures, stacked: bool) -> tuple[Circle | None, ...]:
    """The left or top circle, then the other."""
    inside = Inside(without_bars(pictures))
    pairs = filter(None, [inside.two(stacked), inside.one_of_two(inside.one(), stacked)])
    best = max(pairs, key=lambda discs: discs.evidence, default=None)
    return circles_of(best) if best and best.evidence > 0 else (None, None)


def circles_of(discs: Discs) -> tuple[Circle | None, ...]:
    """Each disc, moved onto its rim, and to a fraction of a pixel if that is sharp."""
    lifted = discs.inside.with_shadows_lifted(discs) if _may_lack_a_side(discs) else None
    found = (_on_rim(discs, lifted, index) for index in range(len(discs.circles)))
    circles: list[Circle | None] = [discs.inside.cropped.in_frame(circle) for circle in found]
    if discs.covered is not None:
        circles.insert(discs.covered, None)
    return tuple(circles)


def _may_lack_a_side(discs: Discs) -> bool:
    """What is left of a circle without its dark side is blurred, or passes for an ellipse."""
    wide, high = discs.circles[0].radius
    return discs.blur >= MOST_BLUR or (len(discs.circles) == 1 and wide != high)


def _on_rim(discs: Discs, lifted: Discs | None, index: int) -> Circle:
    cropped = discs.inside.cropped
    others = _others(discs, index)
    near = discs.inside.snapped(discs.circles[index], others)
    sharp = refine_circle(cropped.pictures, near, others)
    # The lit half of a rim is enough to make a wrong circle look sharp.
    if lifted and (not sharp or lifted.blur < MOST_BLUR):
        wider = lifted.inside.snapped(lifted.circles[index], _others(lifted, index))
        if _takes_in_a_dark_side(wider, sharp or near):
            return replace(wider, is_clear=False)
    if sharp:
        return sharp
    if discs.blur < MOST_BLUR:
        return center_on_soft_rim(cropped.mean, cropped.box.size, near, others)
    return replace(near, is_clear=False)


def _takes_in_a_dark_side(lifted: Circle, first: Circle) -> bool:
    """Lifting the shadows also shows the glow in the barrel, but that lies all round the rim."""
    growth = mean_radius(lifted) - mean_radius(first)
    shift = math.dist(lifted.center, first.center)
    return growth > LEAST_GROWTH * mean_radius(first) and shift > growth / 2


def _others(discs: Discs, index: int) -> list[Circle]:
    return [*discs.circles[:index], *discs.circles[index + 1 :]]


class Inside:
    """Unknowns are the logarithms of two radii, then each centre, all in cells of the grid."""

    def __init__(self, cropped: Cropped, picture: Array | None = None) -> None:
        """`picture` is looked at in place of the small mean."""
        self.cropped = cropped
        self._picture = cropped.mean if picture is None else picture
        self._grid = chance_inside(self._picture).astype(np.float32)
        self._chance = self._grid.ravel()
        side = len(self._grid)
        self._places = np.mgrid[:side, :side][::-1].reshape(2, -1).T + 0.5
        self._cell = np.divide(cropped.box.size, side)

    def one(self) -> Discs:
        return self._best([self._chance])

    def two(self, stacked: bool) -> Discs | None:
        """None if the two come to lie on one another."""
        along = self._places[:, int(stacked)]
        is_first = along < np.average(along, weights=self._chance + 1e-9)
        discs = self._best([self._chance * is_first, self._chance * ~is_first])
        first, second = discs.circles
        spacing = np.subtract(second.center, first.center) / first.radius / 2
        return discs if spacing[int(stacked)] > LEAST_SPACING else None

    def one_of_two(self, one: Discs, stacked: bool) -> Discs | None:
        """`one` as a pair with a covered lens, if it fills one half of the frame."""
        if one.evidence <= 0:
            return None
        axis = int(stacked)
        circle = self.cropped.in_frame(one.circles[0])
        size = self.cropped.frame_size
        quarter = size[axis] / 4
        place = circle.center[axis] / quarter
        is_first = place < 2
        is_in_half = abs(place - (1 if is_first else 3)) < MOST_OFF_CENTER
        fills_half = HALF_RADII[0] < circle.radius[axis] / quarter < HALF_RADII[1]
        fills_breadth = 2 * circle.radius[1 - axis] / size[1 - axis] > HALF_RADII[0]
        is_one_of_two = is_in_half and fills_half and fills_breadth
        return one._replace(covered=int(is_first)) if is_one_of_two else None

    def with_shadows_lifted(self, discs: Discs) -> Discs | None:
        """The same discs, fitted again to how far each pixel differs from the surround.

        A dark part of the scene passes for the surround until that difference is amplified.
        None if the amplified picture shows no discs, as when the surround itself is uneven.
        """
        is_outside = cv2.resize(self._grid, size_of(self._picture)) < SURELY_OUTSIDE
        if not is_outside.any():
            return None
        surround = np.median(self._picture[is_outside], axis=0)
        smooth = cv2.GaussianBlur(self._picture, (0, 0), 1)
        unevenness = max(float(np.median(np.abs(smooth[is_outside] - surround))), 1)
        centers = np.array([circle.center for circle in discs.circles]) / self._cell
        nearest = np.linalg.norm(self._places - centers[:, None], axis=2).argmin(axis=0)
        for gain in SHADOW_GAINS:
            lifted = np.minimum(np.abs(self._picture - surround) * (gain / unevenness), 255)
            inside = Inside(self.cropped, lifted)
            refitted = inside._best([inside._chance * (nearest == i) for i in range(len(centers))])
            if refitted.evidence > 0:
                return refitted
        return None

    def snapped(self, rough: Circle, others: list[Circle]) -> Circle:
        return snapped(self._picture, self._grid, self.cropped.box.size, rough, others)

    def _best(self, parts: list[Array]) -> Discs:
        centers = [np.average(self._places, axis=0, weights=part + 1e-9) for part in parts]
        area = (self._chance.sum() + 1) / len(parts) * self._cell.prod()
        start = np.concatenate([np.log(np.sqrt(area / np.pi) / self._cell), *centers])
        freedoms = np.eye(len(start))
        as_circle = self._fitted(start, np.vstack([freedoms[0] + freedoms[1], freedoms[2:]]))
        as_ellipse = self._fitted(as_circle, freedoms)
        is_round = self._misfit(as_circle) < ELLIPSE_HANDICAP * self._misfit(as_ellipse)
        unknowns = as_circle if is_round else as_ellipse

        rimless_misfit = np.mean(1 - self._chance) + USUAL_MISFIT
        evidence = np.log(rimless_misfit / (DISC_HANDICAP * self._misfit(unknowns)))
        wide, high = (np.exp(unknowns[:2]) * self._cell).tolist()
        radius = (wide, wide if is_round else high)
        places = unknowns[2:].reshape(-1, 2) * self._cell - 0.5
        circles = tuple(Circle((x, y), radius) for x, y in places.tolist())
        cover, rates = self._drawn(unknowns)
        # The area in doubt, over that which the rims would sweep if they grew by their radius.
        blur = np.abs(cover - self._chance).sum() / (rates[:, :2].sum() + 1e-9)
        return Discs(circles, float(evidence), float(blur), self)

    def _misfit(self, unknowns: Array) -> float:
        return float(np.abs(self._drawn(unknowns)[0] - self._chance).mean()) + USUAL_MISFIT

    def _drawn(self, unknowns: Array) -> tuple[Array, Array]:
        """How much of each cell the discs cover, and how fast that changes with each unknown."""
        radii = np.exp(unknowns[:2])
        offsets = (self._places - unknowns[2:].reshape(-1, 1, 2)) / radii
        nearest = np.argmin((offsets**2).sum(axis=2), axis=0)
        offset = offsets[nearest, np.arange(len(nearest))]
        reach = np.hypot(*offset.T)[:, None] + 1e-9
        steepness = np.sqrt(radii.prod()) / SOFTNESS
        cover = logistic((1 - reach) * steepness)
        pull = cover * (1 - cover) * steepness * offset / reach
        shifts = [pull / radii * (nearest == index)[:, None] for index in range(len(offsets))]
        return cover[:, 0], np.hstack([pull * offset, *shifts])

    def _fitted(self, unknowns: Array, freedoms: Array) -> Array:
        """Damped Gauss-Newton steps along the rows of `freedoms`."""
        limits = np.r_[0.1, 0.1, np.ones(len(unknowns) - 2)]
        for _ in range(FIT_STEPS):
            cover, rates = self._drawn(unknowns)
            rates = rates @ freedoms.T
            normal = rates.T @ rates + np.eye(len(freedoms)) / 10
            step = np.linalg.solve(normal, rates.T @ (self._chance - cover)) @ freedoms
            unknowns = unknowns + step / max(np.abs(step / limits).max(), 1)
        return unknowns
