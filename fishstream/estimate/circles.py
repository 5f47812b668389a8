"""Finds the image circles in frames that hold one lens or two.

A network gives the probability that each place lies inside a circle. One or two discs are fitted to
that mask by damped Gauss-Newton, and are scored against a picture with no rim. `circle_refinement`
then moves each disc onto the rim.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.circle_refinement import center_on_soft_rim, refine_circle, snap_to_rim
from fishstream.estimate.ellipse import Circle, mean_radius
from fishstream.estimate.networks import inside_probability, logistic
from fishstream.estimate.pictures import CroppedFrames, Pictures, crop_bars, size_of
from fishstream.geometry.space import Array

MAX_BLUR = 0.035  # in radii; a rim with more blur does not count as clear
# Lifting the shadows moves any rim out a little. A circle that grows by more than this fraction now
# includes a dark part of the scene.
MIN_GROWTH = 0.015

RIM_SOFTNESS = 0.3  # of a rendered disc, in cells of the grid
ITERATIONS = 20
# The fraction of the frame that even the right discs leave unexplained.
ERROR_FLOOR = 0.006
# Discs fit any mask a little, so their error must be smaller by this factor than with no rim.
DISC_PENALTY = 2.0
# An ellipse has one more parameter with which to fit noise, so its error must be smaller by this
# factor than a circle's.
ELLIPSE_PENALTY = 1.6
# The distance between two lenses, as a fraction of the distance at which they touch.
MIN_SPACING = 0.75
# One lens of two lies this near the middle of its half of the frame, and has a radius in this
# range. The unit is the radius at which it would touch both ends of that half.
MAX_OFF_CENTER = 0.25
HALF_RADIUS_RANGE = (0.75, 1.2)
OUTSIDE_PROBABILITY = 0.1  # a place that is less likely than this to be inside is surely outside
SHADOW_GAINS = (16, 4)  # tried in order; they suit a surround that varies by one level


class DiscFit(NamedTuple):
    """One or two discs that were fitted to the mask, and how well they fit."""

    circles: tuple[Circle, ...]  # left or top first, in the pixels of `fitter.cropped`
    evidence: float  # above 0 if they explain the picture better than no rim at all
    blur: float  # the width of the uncertain band around their rims, in radii
    fitter: "DiscFitter"
    covered: int | None = None  # the index at which a covered second lens belongs in `circles`


def find_circle(pictures: Pictures) -> Circle | None:
    """Return the image circle of same-sized 8-bit BGR frames, or None if no rim is found."""
    discs = DiscFitter(crop_bars(pictures)).one()
    return refine_discs(discs)[0] if discs.evidence > 0 else None


def find_circle_pair(pictures: Pictures, stacked: bool) -> tuple[Circle | None, ...]:
    """Return the left or top circle and then the other, with None where no rim is found."""
    fitter = DiscFitter(crop_bars(pictures))
    pairs = filter(None, [fitter.two(stacked), fitter.one_of_two(fitter.one(), stacked)])
    best = max(pairs, key=lambda discs: discs.evidence, default=None)
    return refine_discs(best) if best and best.evidence > 0 else (None, None)


def refine_discs(discs: DiscFit) -> tuple[Circle | None, ...]:
    """Return the circle of each disc, moved onto its rim, in the whole frame's pixels."""
    lifted = discs.fitter.with_shadows_lifted(discs) if _may_miss_a_dark_side(discs) else None
    found = (_refine_disc(discs, lifted, index) for index in range(len(discs.circles)))
    circles: list[Circle | None] = [discs.fitter.cropped.in_frame(circle) for circle in found]
    if discs.covered is not None:
        circles.insert(discs.covered, None)
    return tuple(circles)


def _may_miss_a_dark_side(discs: DiscFit) -> bool:
    """Return whether the fit is blurred or elliptical, as it is if a dark side was missed."""
    wide, high = discs.circles[0].radius
    return discs.blur >= MAX_BLUR or (len(discs.circles) == 1 and wide != high)


def _refine_disc(discs: DiscFit, lifted: DiscFit | None, index: int) -> Circle:
    """Refine one disc: to a fraction of a pixel on a sharp rim, and roughly on a soft one.

    `lifted` holds the same discs, fitted with the shadows lifted.
    """
    cropped = discs.fitter.cropped
    others = _other_circles(discs, index)
    near = discs.fitter.snap(discs.circles[index], others)
    sharp = refine_circle(cropped.pictures, near, others)
    # The lit half of a rim is enough to make a wrong circle look sharp.
    if lifted and (not sharp or lifted.blur < MAX_BLUR):
        wider = lifted.fitter.snap(lifted.circles[index], _other_circles(lifted, index))
        if _includes_a_dark_side(wider, sharp or near):
            return replace(wider, is_clear=False)
    if sharp:
        return sharp
    if discs.blur < MAX_BLUR:
        return center_on_soft_rim(cropped.mean, cropped.box.size, near, others)
    return replace(near, is_clear=False)


def _includes_a_dark_side(lifted: Circle, first: Circle) -> bool:
    """Return whether lifting the shadows made the circle grow on one side.

    Lifting also reveals the glow in the lens barrel, but that lies all around the rim.
    """
    growth = mean_radius(lifted) - mean_radius(first)
    shift = math.dist(lifted.center, first.center)
    return growth > MIN_GROWTH * mean_radius(first) and shift > growth / 2


def _other_circles(discs: DiscFit, index: int) -> list[Circle]:
    return [*discs.circles[:index], *discs.circles[index + 1 :]]


class DiscFitter:
    """Fits discs to the network's mask of a picture.

    The parameters are the logarithms of two radii, which all discs share, and then the centre of
    each disc. They are in cells of the mask's grid.
    """

    def __init__(self, cropped: CroppedFrames, picture: Array | None = None) -> None:
        """Compute the mask of `picture`, or by default of the frames' small mean."""
        self.cropped = cropped
        self._picture = cropped.mean if picture is None else picture
        self._grid = inside_probability(self._picture).astype(np.float32)
        self._probability = self._grid.ravel()
        side = len(self._grid)
        self._cell_centers = np.mgrid[:side, :side][::-1].reshape(2, -1).T + 0.5
        self._cell_size = np.divide(cropped.box.size, side)

    def one(self) -> DiscFit:
        """Fit one disc."""
        return self._fit_discs([self._probability])

    def two(self, stacked: bool) -> DiscFit | None:
        """Fit two discs, side by side or `stacked`. Return None if they overlap too much."""
        along = self._cell_centers[:, int(stacked)]
        is_first = along < np.average(along, weights=self._probability + 1e-9)
        discs = self._fit_discs([self._probability * is_first, self._probability * ~is_first])
        first, second = discs.circles
        spacing = np.subtract(second.center, first.center) / first.radius / 2
        return discs if spacing[int(stacked)] > MIN_SPACING else None

    def one_of_two(self, one: DiscFit, stacked: bool) -> DiscFit | None:
        """Return `one` as a pair with a covered lens, if it fills one half of the frame."""
        if one.evidence <= 0:
            return None
        axis = int(stacked)
        circle = self.cropped.in_frame(one.circles[0])
        size = self.cropped.frame_size
        quarter = size[axis] / 4
        position = circle.center[axis] / quarter
        is_first = position < 2
        is_in_half = abs(position - (1 if is_first else 3)) < MAX_OFF_CENTER
        fills_half = HALF_RADIUS_RANGE[0] < circle.radius[axis] / quarter < HALF_RADIUS_RANGE[1]
        fills_breadth = 2 * circle.radius[1 - axis] / size[1 - axis] > HALF_RADIUS_RANGE[0]
        is_one_of_two = is_in_half and fills_half and fills_breadth
        return one._replace(covered=int(is_first)) if is_one_of_two else None

    def with_shadows_lifted(self, discs: DiscFit) -> DiscFit | None:
        """Fit the discs again, to each pixel's amplified difference from the surround.

        Without that, a dark part of the scene looks like the surround. The result is None if the
        amplified picture shows no discs, as when the surround itself is uneven.
        """
        is_outside = cv2.resize(self._grid, size_of(self._picture)) < OUTSIDE_PROBABILITY
        if not is_outside.any():
            return None
        surround = np.median(self._picture[is_outside], axis=0)
        smooth = cv2.GaussianBlur(self._picture, (0, 0), 1)
        unevenness = max(float(np.median(np.abs(smooth[is_outside] - surround))), 1)
        centers = np.array([circle.center for circle in discs.circles]) / self._cell_size
        nearest = np.linalg.norm(self._cell_centers - centers[:, None], axis=2).argmin(axis=0)
        for gain in SHADOW_GAINS:
            lifted = np.minimum(np.abs(self._picture - surround) * (gain / unevenness), 255)
            fitter = DiscFitter(self.cropped, lifted)
            parts = [fitter._probability * (nearest == index) for index in range(len(centers))]
            refitted = fitter._fit_discs(parts)
            if refitted.evidence > 0:
                return refitted
        return None

    def snap(self, rough: Circle, others: list[Circle]) -> Circle:
        return snap_to_rim(self._picture, self._grid, self.cropped.box.size, rough, others)

    def _fit_discs(self, parts: list[Array]) -> DiscFit:
        """Fit one disc for each part of the mask, as circles or, if far better, as ellipses."""
        centers = [np.average(self._cell_centers, axis=0, weights=part + 1e-9) for part in parts]
        area = (self._probability.sum() + 1) / len(parts) * self._cell_size.prod()
        start = np.concatenate([np.log(np.sqrt(area / np.pi) / self._cell_size), *centers])
        directions = np.eye(len(start))
        with_equal_radii = np.vstack([directions[0] + directions[1], directions[2:]])
        as_circle = self._gauss_newton(start, with_equal_radii)
        as_ellipse = self._gauss_newton(as_circle, directions)
        is_round = self._error(as_circle) < ELLIPSE_PENALTY * self._error(as_ellipse)
        params = as_circle if is_round else as_ellipse

        rimless_error = np.mean(1 - self._probability) + ERROR_FLOOR
        evidence = np.log(rimless_error / (DISC_PENALTY * self._error(params)))
        wide, high = (np.exp(params[:2]) * self._cell_size).tolist()
        radius = (wide, wide if is_round else high)
        positions = params[2:].reshape(-1, 2) * self._cell_size - 0.5
        circles = tuple(Circle((x, y), radius) for x, y in positions.tolist())
        coverage, jacobian = self._render(params)
        # The uncertain area, divided by the area that the rims sweep when they grow by one radius.
        blur = np.abs(coverage - self._probability).sum() / (jacobian[:, :2].sum() + 1e-9)
        return DiscFit(circles, float(evidence), float(blur), self)

    def _error(self, params: Array) -> float:
        return float(np.abs(self._render(params)[0] - self._probability).mean()) + ERROR_FLOOR

    def _render(self, params: Array) -> tuple[Array, Array]:
        """Return the fraction of each cell that the discs cover, and its Jacobian."""
        radii = np.exp(params[:2])
        offsets = (self._cell_centers - params[2:].reshape(-1, 1, 2)) / radii
        nearest = np.argmin((offsets**2).sum(axis=2), axis=0)
        offset = offsets[nearest, np.arange(len(nearest))]
        relative_radius = np.hypot(*offset.T)[:, None] + 1e-9
        steepness = np.sqrt(radii.prod()) / RIM_SOFTNESS
        coverage = logistic((1 - relative_radius) * steepness)
        slope = coverage * (1 - coverage) * steepness * offset / relative_radius
        shifts = [slope / radii * (nearest == index)[:, None] for index in range(len(offsets))]
        return coverage[:, 0], np.hstack([slope * offset, *shifts])

    def _gauss_newton(self, params: Array, directions: Array) -> Array:
        """Minimise the error by damped Gauss-Newton steps along the rows of `directions`."""
        limits = np.r_[0.1, 0.1, np.ones(len(params) - 2)]
        for _ in range(ITERATIONS):
            coverage, jacobian = self._render(params)
            jacobian = jacobian @ directions.T
            hessian = jacobian.T @ jacobian + np.eye(len(directions)) / 10
            residuals = self._probability - coverage
            step = np.linalg.solve(hessian, jacobian.T @ residuals) @ directions
            params = params + step / max(np.abs(step / limits).max(), 1)
        return params
