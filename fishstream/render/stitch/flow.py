"""Estimates the optical flow between two lenses in their overlap.

1. A sweep over disparities across the seam finds near objects.
2. Lucas-Kanade steps, from coarse detail to fine, follow their shapes.
3. Such steps also match unrelated things, so the flow is kept only where the lenses then agree.
4. A last refinement is bounded, and so a little noise moves it only a little.
"""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.path import path_probabilities
from fishstream.render.stitch.strip import (
    TINY,
    DetailFilter,
    OverlapStrip,
    blur_around_seam,
    blurred,
    erode_rows,
    log_difference,
    ramp,
)

FLOW_STRIP = OverlapStrip(step=1.0, half_width=4.0)  # each of its pixels is a cell, with one shift
SEARCH_STRIP = OverlapStrip(step=0.25, half_width=8.0)  # where its pictures may come from
WRAP_CELLS = 8  # repeated at each end, because the strip wraps around
COARSE_PIXELS, FINE_PIXELS = 2, 4  # along a cell's side
COARSE_STEPS, FINE_STEPS, LAST_STEPS = 3, 1, 3
# How many cells those steps may move the flow. The last may go twice as far if it is confirmed.
COARSE_LIMIT, FINE_LIMIT, LAST_LIMIT = 1.0, 0.4, 1.0
FULL_CORRELATION = 0.6  # a match is weighted in proportion to its correlation, up to this
EDGE_ROWS = 1  # where one lens's picture ends, which is no edge in the scene
FAINT_POWER = 0.05
MIN_MATCH_WEIGHT = 0.2
# In cells. Evidence is spread by a narrow blur, and by a wide one for places that have none.
NEAR_BLUR, FAR_WINDOW, FAR_WEIGHT = 0.52, (25, 9), 0.12
DAMPING = 0.0005  # Tikhonov regularization, which draws the flow back to where it started
MAX_STEP = 2.0  # pixels
OVER_RELAXATION = 1.5  # detail that only one lens has would otherwise shorten every step
# Parallax runs across the seam, so a shift along it is held this firmly to its neighbours' mean.
ALONG_SMOOTHNESS = 0.01
RIM_LENGTH = 161  # longer than the fit's, as the edge of a near thing may run along the seam

MATCH_BLUR = 2.0  # cells; wider than the flow's own detail, so that a chance match stays weak
# In each pair, the first value counts for nothing and the second counts fully.
CORRELATION_RAMP = (0.55, 0.75)  # of gradients; unrelated things can be warped to about 0.5
DIFFERENCE_RAMP = (0.4, 0.2)  # the mean of `log_difference`
TEXTURE_RAMP = (0.05, 0.2)  # the power of detail in the plainer lens
# Degrees from the seam. Further out one lens is shown nearly alone, and the other sees its barrel.
BLEND_RAMP = (3.5, 1.5)
FILL_BLUR = 2.0  # cells; how far a confirmed shift spreads to its neighbours
SWEEP_WEIGHT = 0.1  # of the sweep's shift, against that of confirmed neighbours

# The sweep tries these disparities, in rows of SEARCH_STRIP. Near objects shift one way, but the
# lenses may have been fitted to a middle distance.
DISPARITIES = np.arange(-40, 11)
# Edges along the seam count fully at the first of these, and not at all at the second.
LARGE_DISPARITIES = (-8, -24)
COMPARED_ROWS = 24
SECTOR_COLUMNS = 16
CHANCE_SCORE = 0.07  # noise alone scores this well, and must move nothing
# In units of the score: the cost of each row of shift, and of each row of change between sectors.
DISPARITY_COST, CHANGE_COST = 0.001, 0.007
# An edge that crosses the seam matches at every shift, and noise would choose among them. So each
# shift also costs a fraction of the sector's mean score, and more in the direction that is rare.
AMBIGUITY_COSTS = np.maximum(-0.002 * DISPARITIES, 0.04 * DISPARITIES)
TEMPERATURE = 0.014  # paths whose costs differ by less than this are averaged
SECTOR_BLUR = 0.5  # sectors
NOISE_VARIANCE = 2.0  # in levels of 255, squared


class _MatchQuality(NamedTuple):
    """How the lenses compare in each cell once they are shifted. Each field runs from 0 to 1."""

    texture: Array  # both have some
    agreement: Array  # their levels are alike, as they also are on a plain wall
    confidence: Array  # their levels and their texture are alike


class FlowEstimator:
    """Estimates the flow for one pair of lenses."""

    def __init__(self, masks: list[Array]) -> None:
        """`masks` holds what the front lens and the back one see of SEARCH_STRIP."""
        self._coarse = _PyramidLevel(masks, COARSE_PIXELS)
        self._fine = _PyramidLevel(masks, FINE_PIXELS)
        self._blended = ramp(np.abs(FLOW_STRIP.offsets), BLEND_RAMP)[:, None, None]

    def estimate(self, strips: list[Array]) -> Array:
        """Return the shift (..., 2) at each cell of FLOW_STRIP, in cells.

        The shift is symmetric: the front lens sees a point at -shift / 2, the back at +shift / 2.

        Args:
            strips: Each lens's picture of SEARCH_STRIP, in grey with white at 255.
        """
        coarse, fine = self._coarse, self._fine
        coarse_greys, greys = coarse.resized(strips), fine.resized(strips)
        details = fine.details(greys)
        swept = np.zeros((FLOW_STRIP.shape[0], FLOW_STRIP.shape[1] + 2 * WRAP_CELLS, 2), np.float32)
        rows = _sweep_disparity(greys, details, fine.masks, swept.shape[1])
        swept[..., 1] = rows * SEARCH_STRIP.step / FLOW_STRIP.step

        shift = coarse.refined(coarse.details(coarse_greys), swept, COARSE_STEPS, COARSE_LIMIT)
        shift = fine.refined(details, shift, FINE_STEPS, FINE_LIMIT)
        match = _match_quality(fine.aligned(details, shift), coarse.aligned(coarse_greys, shift))
        shift = _fill_unconfirmed(shift, match.confidence, swept * match.agreement)
        freedom = match.texture * self._blended + match.confidence
        shift = fine.refined(details, shift, LAST_STEPS, LAST_LIMIT * freedom)
        return np.ascontiguousarray(shift[:, WRAP_CELLS:-WRAP_CELLS])


class _PyramidLevel:
    """SEARCH_STRIP at a resolution of so many pixels along a cell's side."""

    def __init__(self, masks: list[Array], pixels: int) -> None:
        self._pixels = pixels
        self._shape = OverlapStrip(FLOW_STRIP.step / pixels, SEARCH_STRIP.half_width).shape
        self.masks = [np.floor(mask) for mask in self.resized(masks)]
        self._detail_filters = [DetailFilter(mask, RIM_LENGTH) for mask in self.masks]
        rows, columns = FLOW_STRIP.shape[0] * pixels, self._shape[1] + 2 * WRAP_CELLS * pixels
        top = (self._shape[0] - rows) // 2
        positions = np.meshgrid(np.arange(columns), np.arange(top, top + rows))
        self._positions = np.dstack(positions).astype(np.float32)

    def resized(self, strips: list[Array]) -> list[Array]:
        wrap = WRAP_CELLS * self._pixels
        small = (
            cv2.resize(each, self._shape[::-1], interpolation=cv2.INTER_AREA) for each in strips
        )
        return [cv2.copyMakeBorder(each, 0, 0, wrap, wrap, cv2.BORDER_WRAP) for each in small]

    def details(self, greys: list[Array]) -> list[Array]:
        return [detail(grey) for detail, grey in zip(self._detail_filters, greys, strict=True)]

    def aligned(self, pair: list[Array], shift: Array) -> tuple[Array, Array]:
        """Warp each of the two pictures by half of the shift, so that they meet."""
        half = cv2.resize(shift * (self._pixels / 2), self._positions.shape[1::-1])
        front = cv2.remap(pair[0], self._positions - half, None, cv2.INTER_LINEAR)
        back = cv2.remap(pair[1], self._positions + half, None, cv2.INTER_LINEAR)
        return front, back

    def refined(
        self, details: list[Array], start: Array, steps: int, limit: Array | float
    ) -> Array:
        """Refine a shift by Lucas-Kanade steps, which take it up to `limit` cells from `start`."""
        change = np.zeros_like(start)
        for _ in range(steps):
            equations = _normal_equations(*self.aligned(details, start + change))
            change = _solve_step(equations, change * self._pixels) / self._pixels
            change = np.clip(change, -limit, limit)
        return np.asarray(start + change)


def _match_quality(details: tuple[Array, Array], greys: tuple[Array, Array]) -> _MatchQuality:
    """Compare the lenses' fine details and coarse grey pictures, which are both aligned."""
    front, back = details
    shared = (front * back != 0).astype(np.float32)
    powers = [_local_mean(each * each * shared) for each in details]
    # Only gradients across the seam can confirm a shift across it.
    scale = erode_rows(shared, EDGE_ROWS) / 4
    front, back = (cv2.Sobel(each, cv2.CV_32F, 0, 1) * scale for each in details)
    gradient_power = _local_mean(front * front + back * back) / 2
    correlation = _local_mean(front * back) / (gradient_power + FAINT_POWER)
    shared = np.floor(cv2.resize(shared, greys[0].shape[::-1], interpolation=cv2.INTER_AREA))
    difference = _local_mean(log_difference(*greys, shared)) / (_local_mean(shared) + TINY)
    agreement = ramp(difference, DIFFERENCE_RAMP)
    texture = ramp(np.minimum(*powers), TEXTURE_RAMP)
    confidence = agreement * ramp(correlation, CORRELATION_RAMP)
    confidence *= np.sqrt(confidence.mean(axis=0))  # a chance match seldom spans the strip
    return _MatchQuality(texture, agreement, confidence)


def _local_mean(values: Array) -> Array:
    """Return the Gaussian mean around each cell, with a last axis of length one."""
    while len(values) > FLOW_STRIP.shape[0]:
        values = cv2.resize(values, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return blurred(values, MATCH_BLUR)[..., None]


def _fill_unconfirmed(shift: Array, confidence: Array, fallback: Array) -> Array:
    """Replace an unconfirmed shift with that of its neighbours, by normalised convolution."""
    nearby = blurred(confidence, FILL_BLUR)[..., None]
    weight = SWEEP_WEIGHT * (1 - nearby)
    filled = (blurred(confidence * shift, FILL_BLUR) + weight * fallback) / (nearby + weight)
    return np.asarray(filled + confidence * (shift - filled))


def _normal_equations(front: Array, back: Array) -> Array:
    """Return the terms of each cell's normal equations, weighted by how well the cell matches."""
    shared = erode_rows(front * back != 0, EDGE_ROWS)
    total, error = front + back, (front - back) * shared
    x = cv2.Sobel(total, cv2.CV_32F, 1, 0, ksize=1, scale=0.25) * shared
    y = cv2.Sobel(total, cv2.CV_32F, 0, 1, ksize=1, scale=0.25) * shared
    total *= shared
    pairs = (x, x), (x, y), (y, y), (x, error), (y, error), (total, total), (error, error)
    products = np.empty((len(pairs), *total.shape), np.float32)
    for pair, product in zip(pairs, products, strict=True):
        np.multiply(*pair, out=product)
    means: Array = products.reshape(-1, total.shape[1])
    while len(means) > len(pairs) * FLOW_STRIP.shape[0]:  # halving is OpenCV's quick case
        means = cv2.resize(means, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    means = means.reshape(len(pairs), FLOW_STRIP.shape[0], -1)
    alike, unlike = blurred(means[-2], 1.0), blurred(means[-1], 1.0)
    correlation = (alike - unlike) / (alike + unlike + 4 * FAINT_POWER)
    return np.asarray(means[:-2] * np.clip(correlation / FULL_CORRELATION, MIN_MATCH_WEIGHT, 1))


def _solve_step(equations: Array, shift: Array) -> Array:
    """Solve the smoothed 2x2 system of each cell, and return its new shift in pixels."""
    xx, xy, yy, x_error, y_error = equations
    along, across = cv2.split(shift)
    x_rhs = OVER_RELAXATION * x_error + xx * along + xy * across
    y_rhs = OVER_RELAXATION * y_error + xy * along + yy * across
    xx, xy, yy, x_rhs, y_rhs = map(_spread, (xx, xy, yy, x_rhs, y_rhs))
    xx, yy = xx + DAMPING, yy + DAMPING
    x_rhs += ALONG_SMOOTHNESS * cv2.blur(along * xx, FAR_WINDOW) / cv2.blur(xx, FAR_WINDOW)
    xx += ALONG_SMOOTHNESS
    scale = 1 / (xx * yy - xy * xy)
    best = cv2.merge([(yy * x_rhs - xy * y_rhs) * scale, (xx * y_rhs - xy * x_rhs) * scale])
    return np.asarray(shift + np.clip(best - shift, -MAX_STEP, MAX_STEP))


def _spread(equations: Array) -> Array:
    return cv2.scaleAdd(cv2.blur(equations, FAR_WINDOW), FAR_WEIGHT, blurred(equations, NEAR_BLUR))


def _sweep_disparity(
    greys: list[Array], details: list[Array], masks: list[Array], count: int
) -> Array:
    """Return the disparity across the seam in rows, at `count` positions around it.

    This finds objects that are too near for optical flow. Each list has the front strip and the
    back one.

    A large disparity reads each lens further out, where it may see its barrel or the camera's body.
    The edges of the two barrels look alike, so a match of fine detail is not enough:

    - The plain levels must correlate too. Two barrels mirror each other, and so theirs do not.
    - A large shift must rest on detail that changes along the seam. A barrel's edges run along it.
    """
    scores = _detail_scores(*details) * _level_correlations(greys, masks).clip(0, 1)
    costs = DISPARITY_COST * np.abs(DISPARITIES[:, None]) - np.maximum(scores, CHANCE_SCORE)
    costs += np.outer(AMBIGUITY_COSTS, scores.mean(axis=0).clip(0))
    probabilities = path_probabilities(costs / TEMPERATURE, CHANGE_COST / TEMPERATURE)
    expected = blur_around_seam((DISPARITIES @ probabilities).astype(np.float32), SECTOR_BLUR)
    return cv2.resize(expected[None], (count, 1))


def _detail_scores(front: Array, back: Array) -> Array:
    """Return the correlation for each disparity and sector. Detail has unit power unless faint."""
    front_rows, back_rows = _compared_rows(len(front))
    whole = _row_products(front, back).mean(axis=1)
    along = (_row_means(front)[front_rows] * _row_means(back)[back_rows]).mean(axis=1)
    return np.asarray(whole - np.maximum(along, 0) * ramp(DISPARITIES[:, None], LARGE_DISPARITIES))


def _level_correlations(greys: list[Array], masks: list[Array]) -> Array:
    """Return the zero-mean normalised cross-correlation, over the rows that both lenses see."""
    compared = _compared_rows(len(greys[0]))
    front_seen, back_seen = (np.floor(_row_means(mask)) for mask in masks)
    weights = front_seen[compared[0]] * back_seen[compared[1]]
    weights /= weights.sum(axis=1, keepdims=True) + TINY

    def mean(by_row: Array) -> Array:
        return np.asarray(np.einsum("srn,srn->sn", by_row, weights))

    means, variances = [], []
    for grey, rows in zip(greys, compared, strict=True):
        means.append(mean(_row_means(grey)[rows]))
        variance = mean(_row_means(grey * grey)[rows]) - means[-1] ** 2
        variances.append(np.abs(variance) + NOISE_VARIANCE)
    covariance = mean(_row_products(*greys)) - means[0] * means[1]
    return np.asarray(covariance / np.sqrt(variances[0] * variances[1]))


def _row_means(strip: Array) -> Array:
    """Return the mean of each row in each sector."""
    size = strip.shape[1] // SECTOR_COLUMNS, len(strip)
    return cv2.resize(strip, size, interpolation=cv2.INTER_AREA)


def _row_products(front: Array, back: Array) -> Array:
    """Return the mean product of two matched rows, for each disparity, compared row and sector."""
    by_sector = len(front), -1, SECTOR_COLUMNS
    # In each sector, the product of every row of one strip with every row of the other.
    products = front.reshape(by_sector).swapaxes(0, 1) @ back.reshape(by_sector).transpose(1, 2, 0)
    meeting = np.ravel_multi_index(_compared_rows(len(front)), products.shape[1:])
    chosen = products.reshape(len(products), -1).take(meeting, axis=1)
    return np.asarray(np.moveaxis(chosen, 0, -1) / SECTOR_COLUMNS)


def _compared_rows(height: int) -> tuple[Array, Array]:
    """Return the rows around the seam that each disparity matches, in the front and back strip."""
    rows = (height - COMPARED_ROWS - DISPARITIES[:, None]) // 2 + np.arange(COMPARED_ROWS)
    return rows, rows + DISPARITIES[:, None]
