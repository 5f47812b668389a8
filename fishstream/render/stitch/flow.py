"""How far apart two lenses see each place in the belt, by optical flow.

1. A sweep across the seam finds near things.
2. Lucas-Kanade steps, from coarse detail to fine, follow their shapes.
3. Such steps also match unrelated things, so the flow is kept only where the lenses then agree.
4. A last refinement is bounded, and so a little noise moves it only a little.
"""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import (
    TINY,
    Belt,
    Detailer,
    blurred,
    inside,
    log_difference,
    ramp,
)
from fishstream.render.stitch.sweep import sweep

CELLS = Belt(step=1.0, reach=4.0)  # where the flow is found
SEARCHED = Belt(step=0.25, reach=8.0)  # where its pictures may come from
WRAP_CELLS = 8  # repeated at each end, since the belt has none
COARSE_PIXELS, FINE_PIXELS = 2, 4  # to a cell
COARSE_ROUNDS, FINE_ROUNDS, LAST_ROUNDS = 3, 1, 3
# How many cells those rounds may move the flow. The last may go twice as far if it is confirmed.
COARSE_REACH, FINE_REACH, LAST_REACH = 1.0, 0.4, 1.0
FULL_LIKENESS = 0.6  # a match is believed in proportion to its correlation, up to this
EDGE_ROWS = 1  # where one lens's picture ends, which is no edge in the scene
FAINT_POWER = 0.05
LEAST_BELIEF = 0.2
# In cells. Evidence is spread by a narrow blur, and by a wide one for places that have none.
NEAR_BLUR, FAR_WINDOW, FAR_SHARE = 0.52, (25, 9), 0.12
DOUBT = 0.0005  # draws the flow back to where it started, if the evidence is no firmer than this
MOST_STEP = 2.0  # pixels
STRIDE = 1.5  # detail that only one lens has shortens every step
# Parallax runs across the seam, so a shift along it is held this firmly to its neighbours' mean.
ALONG_HOLD = 0.01
RIM_LENGTH = 161  # longer than the fit's, as the edge of a near thing may run along the seam

JUDGED_BLUR = 2.0  # cells; wider than the flow's own detail, so that a chance match stays weak
# In each pair, the first value counts for nothing and the second counts fully.
MATCHING = (0.55, 0.75)  # the correlation of slopes; unrelated things can be bent to about 0.5
AGREEING = (0.4, 0.2)  # the mean of `log_difference`
TEXTURED = (0.05, 0.2)  # the power of detail in the plainer lens
# Degrees from the seam. Further out one lens is shown nearly alone, and the other sees its barrel.
BLENDED = (3.5, 1.5)
FILL_BLUR = 2.0  # cells; how far a confirmed shift spreads to its neighbours
SWEEP_WEIGHT = 0.1  # of the sweep's shift, against that of confirmed neighbours


class _Match(NamedTuple):
    """How the lenses compare in each cell once they are shifted. Each field runs from 0 to 1."""

    texture: Array  # both have some
    agreement: Array  # their levels are alike, as they also are on a plain wall
    confidence: Array  # their levels and their texture are alike


class FlowFinder:
    def __init__(self, masks: list[Array]) -> None:
        """The masks are of the searched belt, front then back."""
        self._coarse, self._fine = _Level(masks, COARSE_PIXELS), _Level(masks, FINE_PIXELS)
        self._blended = ramp(np.abs(CELLS.offsets), BLENDED)[:, None, None]

    def find(self, belts: list[Array]) -> Array:
        """From two searched belts, grey with white at 255, to the shift (..., 2) in CELLS.

        It is given half way: the front lens sees a place at -shift / 2, the back at +shift / 2.
        """
        coarse, fine = self._coarse, self._fine
        coarse_greys, greys = coarse.resized(belts), fine.resized(belts)
        details = fine.details(greys)
        swept = np.zeros((CELLS.shape[0], CELLS.shape[1] + 2 * WRAP_CELLS, 2), np.float32)
        rows = sweep(greys, details, fine.masks, swept.shape[1])
        swept[..., 1] = rows * SEARCHED.step / CELLS.step

        shift = coarse.refined(coarse.details(coarse_greys), swept, COARSE_ROUNDS, COARSE_REACH)
        shift = fine.refined(details, shift, FINE_ROUNDS, FINE_REACH)
        match = _judged(fine.half_way(details, shift), coarse.half_way(coarse_greys, shift))
        shift = _confirmed(shift, match.confidence, swept * match.agreement)
        freedom = match.texture * self._blended + match.confidence
        shift = fine.refined(details, shift, LAST_ROUNDS, LAST_REACH * freedom)
        return np.ascontiguousarray(shift[:, WRAP_CELLS:-WRAP_CELLS])


class _Level:
    """The searched belt with so many pixels to a cell."""

    def __init__(self, masks: list[Array], pixels: int) -> None:
        self._pixels = pixels
        self._shape = Belt(CELLS.step / pixels, SEARCHED.reach).shape
        self.masks = [np.floor(mask) for mask in self.resized(masks)]
        self._detailers = [Detailer(mask, RIM_LENGTH) for mask in self.masks]
        rows, columns = CELLS.shape[0] * pixels, self._shape[1] + 2 * WRAP_CELLS * pixels
        top = (self._shape[0] - rows) // 2
        places = np.meshgrid(np.arange(columns), np.arange(top, top + rows))
        self._places = np.dstack(places).astype(np.float32)

    def resized(self, belts: list[Array]) -> list[Array]:
        wrap = WRAP_CELLS * self._pixels
        small = (
            cv2.resize(each, self._shape[::-1], interpolation=cv2.INTER_AREA) for each in belts
        )
        return [cv2.copyMakeBorder(each, 0, 0, wrap, wrap, cv2.BORDER_WRAP) for each in small]

    def details(self, greys: list[Array]) -> list[Array]:
        return [detail(grey) for detail, grey in zip(self._detailers, greys, strict=True)]

    def half_way(self, pair: list[Array], shift: Array) -> tuple[Array, Array]:
        """Both pictures moved to meet."""
        half = cv2.resize(shift * (self._pixels / 2), self._places.shape[1::-1])
        front = cv2.remap(pair[0], self._places - half, None, cv2.INTER_LINEAR)
        back = cv2.remap(pair[1], self._places + half, None, cv2.INTER_LINEAR)
        return front, back

    def refined(
        self, details: list[Array], start: Array, rounds: int, reach: Array | float
    ) -> Array:
        """The shift after Lucas-Kanade steps, which take it up to `reach` cells from `start`."""
        change = np.zeros_like(start)
        for _ in range(rounds):
            evidence = _evidence(*self.half_way(details, start + change))
            change = _improved(evidence, change * self._pixels) / self._pixels
            change = np.clip(change, -reach, reach)
        return np.asarray(start + change)


def _judged(details: tuple[Array, Array], greys: tuple[Array, Array]) -> _Match:
    """From fine details and coarse greys, both moved to meet."""
    front, back = details
    shared = (front * back != 0).astype(np.float32)
    powers = [_local_mean(each * each * shared) for each in details]
    # Only slopes across the seam can confirm a shift across it.
    scale = inside(shared, EDGE_ROWS) / 4
    front, back = (cv2.Sobel(each, cv2.CV_32F, 0, 1) * scale for each in details)
    slope_power = _local_mean(front * front + back * back) / 2
    likeness = _local_mean(front * back) / (slope_power + FAINT_POWER)
    shared = np.floor(cv2.resize(shared, greys[0].shape[::-1], interpolation=cv2.INTER_AREA))
    difference = _local_mean(log_difference(*greys, shared)) / (_local_mean(shared) + TINY)
    agreement = ramp(difference, AGREEING)
    texture = ramp(np.minimum(*powers), TEXTURED)
    confidence = agreement * ramp(likeness, MATCHING)
    confidence *= np.sqrt(confidence.mean(axis=0))  # a chance match seldom spans the belt
    return _Match(texture, agreement, confidence)


def _local_mean(values: Array) -> Array:
    """Around each cell, with a last axis of one."""
    while len(values) > CELLS.shape[0]:
        values = cv2.resize(values, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return blurred(values, JUDGED_BLUR)[..., None]


def _confirmed(shift: Array, confidence: Array, fallback: Array) -> Array:
    """Replace an unconfirmed shift with that of its neighbours, by normalised convolution."""
    nearby = blurred(confidence, FILL_BLUR)[..., None]
    weight = SWEEP_WEIGHT * (1 - nearby)
    filled = (blurred(confidence * shift, FILL_BLUR) + weight * fallback) / (nearby + weight)
    return np.asarray(filled + confidence * (shift - filled))


def _evidence(front: Array, back: Array) -> Array:
    """Each cell's normal equations for a further shift, as far as its match is believed."""
    shared = inside(front * back != 0, EDGE_ROWS)
    total, error = front + back, (front - back) * shared
    x = cv2.Sobel(total, cv2.CV_32F, 1, 0, ksize=1, scale=0.25) * shared
    y = cv2.Sobel(total, cv2.CV_32F, 0, 1, ksize=1, scale=0.25) * shared
    total *= shared
    pairs = (x, x), (x, y), (y, y), (x, error), (y, error), (total, total), (error, error)
    products = np.empty((len(pairs), *total.shape), np.float32)
    for pair, product in zip(pairs, products, strict=True):
        np.multiply(*pair, out=product)
    means: Array = products.reshape(-1, total.shape[1])
    while len(means) > len(pairs) * CELLS.shape[0]:  # halving is OpenCV's quick case
        means = cv2.resize(means, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    means = means.reshape(len(pairs), CELLS.shape[0], -1)
    alike, unlike = blurred(means[-2], 1.0), blurred(means[-1], 1.0)
    likeness = (alike - unlike) / (alike + unlike + 4 * FAINT_POWER)
    return np.asarray(means[:-2] * np.clip(likeness / FULL_LIKENESS, LEAST_BELIEF, 1))


def _improved(evidence: Array, shift: Array) -> Array:
    """A better shift for each cell, in pixels."""
    xx, xy, yy, x_error, y_error = evidence
    along, across = cv2.split(shift)
    x_pull = STRIDE * x_error + xx * along + xy * across
    y_pull = STRIDE * y_error + xy * along + yy * across
    xx, xy, yy, x_pull, y_pull = map(_spread, (xx, xy, yy, x_pull, y_pull))
    xx, yy = xx + DOUBT, yy + DOUBT
    x_pull += ALONG_HOLD * cv2.blur(along * xx, FAR_WINDOW) / cv2.blur(xx, FAR_WINDOW)
    xx += ALONG_HOLD
    scale = 1 / (xx * yy - xy * xy)
    best = cv2.merge([(yy * x_pull - xy * y_pull) * scale, (xx * y_pull - xy * x_pull) * scale])
    return np.asarray(shift + np.clip(best - shift, -MOST_STEP, MOST_STEP))


def _spread(evidence: Array) -> Array:
    return cv2.scaleAdd(cv2.blur(evidence, FAR_WINDOW), FAR_SHARE, blurred(evidence, NEAR_BLUR))
