"""How far apart two lenses see each place in the belt, by optical flow.

A sweep across the seam finds near things. Lucas-Kanade steps, from coarse detail to fine, do the
rest. They follow the picture without jumps, so a little noise moves the flow only a little.
"""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import Belt, Detailer, blurred, inside
from fishstream.render.stitch.sweep import sweep

CELLS = Belt(step=1.0, reach=4.0)  # where the flow is found
SEARCHED = Belt(step=0.25, reach=8.0)  # where its pictures may come from
WRAP_CELLS = 8  # repeated at each end, since the belt has none
ROUNDS = {2: 4, 4: 4}  # by pixels to a cell
FULL_LIKENESS = 0.6  # a match is believed in proportion to its correlation, up to this
EDGE_ROWS = 1  # where one lens's picture ends, which is no edge in the scene
FAINT_POWER = 0.05
LEAST_BELIEF = 0.05
# In cells. Evidence is spread by a narrow blur, and by a wide one for places that have none.
NEAR_BLUR, FAR_WINDOW, FAR_SHARE = 0.6, (25, 9), 0.05
DOUBT = 0.0005  # draws the flow back to the sweep's where the evidence is no firmer than this
MOST_STEP = 2.0  # pixels
STRIDE = 1.5  # detail that only one lens has shortens every step
# Parallax runs across the seam, so a shift along it is held this firmly to its neighbours' mean.
ALONG_HOLD = 0.002
RIM_LENGTH = 161  # longer than the fit's, as the edge of a near thing may run along the seam


class FlowFinder:
    def __init__(self, masks: list[Array]) -> None:
        """The masks are of the searched belt, front then back."""
        self._levels = [_Level(masks, pixels) for pixels in ROUNDS]

    def find(self, belts: list[Array]) -> Array:
        """From two searched belts, grey with white at 255, to the shift (..., 2) in CELLS.

        It is given half way: the front lens sees a place at -shift / 2, the back at +shift / 2.
        """
        pictures = [level.details(belts) for level in self._levels]
        coarse = np.zeros((CELLS.shape[0], CELLS.shape[1] + 2 * WRAP_CELLS, 2), np.float32)
        front, back = pictures[-1]
        coarse[..., 1] = sweep(front, back, coarse.shape[1]) * SEARCHED.step / CELLS.step
        rest: Array = np.zeros_like(coarse)
        for level, pair in zip(self._levels, pictures, strict=True):
            for _ in range(ROUNDS[level.pixels]):
                evidence = _evidence(*level.half_way(pair, coarse + rest))
                rest = _improved(evidence, rest * level.pixels) / level.pixels
        return np.ascontiguousarray((coarse + rest)[:, WRAP_CELLS:-WRAP_CELLS])


class _Level:
    """The searched belt with so many pixels to a cell."""

    def __init__(self, masks: list[Array], pixels: int) -> None:
        self.pixels = pixels
        self._shape = Belt(CELLS.step / pixels, SEARCHED.reach).shape
        self._detailers = [Detailer(np.floor(self._resized(mask)), RIM_LENGTH) for mask in masks]
        rows, columns = CELLS.shape[0] * pixels, self._shape[1] + 2 * WRAP_CELLS * pixels
        top = (self._shape[0] - rows) // 2
        places = np.meshgrid(np.arange(columns), np.arange(top, top + rows))
        self._places = np.dstack(places).astype(np.float32)

    def details(self, belts: list[Array]) -> list[Array]:
        pairs = zip(self._detailers, belts, strict=True)
        return [detail(self._resized(belt)) for detail, belt in pairs]

    def half_way(self, pair: list[Array], shift: Array) -> tuple[Array, Array]:
        """Both pictures moved to meet."""
        half = cv2.resize(shift * (self.pixels / 2), self._places.shape[1::-1])
        front = cv2.remap(pair[0], self._places - half, None, cv2.INTER_LINEAR)
        back = cv2.remap(pair[1], self._places + half, None, cv2.INTER_LINEAR)
        return front, back

    def _resized(self, belt: Array) -> Array:
        small = cv2.resize(belt, self._shape[::-1], interpolation=cv2.INTER_AREA)
        wrap = WRAP_CELLS * self.pixels
        return cv2.copyMakeBorder(small, 0, 0, wrap, wrap, cv2.BORDER_WRAP)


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
