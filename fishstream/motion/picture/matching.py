"""Corners of one frame, found again in another."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.space import Array
from fishstream.motion.atlas import CELL, CLEARANCE, Atlas

WINDOW = 8  # pixels that Lucas-Kanade compares, each way; OpenCV works eight at a time
LEVELS = 3
SPACING = 7  # between a new corner and an old one, in pixels
STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.02)
SHADING = (31, 31)  # anything wider counts as lighting, and is taken out
NEUTRAL = 128
DETAIL = 12  # the mean contrast that every frame is brought to, in grey levels
MOST_GAIN = 5.0
FAINTEST_CORNER = 2e-4  # in the units of cv2.cornerMinEigenVal
WORST_LIKENESS = 0.8  # what two patches may differ by, as a share of their contrast
NO_RAYS = np.empty((0, 3))


class Pairs(NamedTuple):
    """The same things, seen in two frames."""

    before: Array  # unit rays
    after: Array
    cells: Array  # which cell of the atlas each was in before
    sought: int  # how many corners might have been found


class Sight:
    """One frame, as the tracker sees it."""

    def __init__(self, atlas: Atlas, frame: Frame) -> None:
        self._atlas = atlas
        self._small = atlas.shrink(frame)
        picture, seen = atlas.draw(self._small)
        shading = cv2.blur(picture, SHADING)
        contrast = cv2.mean(cv2.absdiff(picture, shading), seen.view(np.uint8))[0]
        self._gain = DETAIL / max(contrast, DETAIL / MOST_GAIN)
        self._detail = self._unshaded(picture, shading, seen)
        self._corners = np.empty((0, 2), np.float32)

    def __len__(self) -> int:
        return len(self._corners)

    def keep_corners(self, followed: Array) -> None:
        """Only the rays `followed` from the last frame, which is quicker than choosing."""
        self._take(self._atlas.points(followed))

    def choose_corners(self, followed: Array) -> None:
        """Keep the rays `followed` from the last frame, and give each empty cell its best corner.

        Corners lie at different depths, so a new choice in each frame would look like shake.
        """
        atlas = self._atlas
        half = cv2.resize(self._detail, None, fx=0.5, fy=0.5)
        strength = cv2.cornerMinEigenVal(half, 3) * atlas.usable[::2, ::2]
        kept = atlas.points(followed)
        kept = kept[strength[_places(kept / 2, strength)] > FAINTEST_CORNER / 4]
        # Where corners crowd into a quarter of a cell, the oldest stays.
        _, oldest = np.unique(_cells_of(2 * kept, 2 * atlas.shape[1]), return_index=True)
        kept = kept[np.sort(oldest)]
        free = np.ones(strength.shape, np.uint8)
        free[_places(kept / 2, free)] = 0
        new = _best_of_cells(strength * cv2.erode(free, np.ones((SPACING, SPACING), np.uint8)))
        self._take(np.vstack([kept, new]))

    def _take(self, corners: Array) -> None:
        atlas = self._atlas
        self._corners = corners[atlas.usable[_places(corners, atlas.usable)]].astype(np.float32)
        self._cells = _cells_of(self._corners, atlas.shape[1])
        self._rays = atlas.rays(self._corners.astype(float))
        contrasts = cv2.blur(cv2.convertScaleAbs(self._detail, beta=-NEUTRAL), (WINDOW, WINDOW))
        self._contrasts = contrasts[_places(self._corners, contrasts)]

    def _unshaded(self, picture: Array, shading: Array, seen: Array) -> Array:
        detail = cv2.addWeighted(picture, self._gain, shading, -self._gain, NEUTRAL)
        detail[~seen] = NEUTRAL
        return np.asarray(detail)

    def find_in(self, later: "Sight", guess: Array | None = None) -> Pairs:
        """`guess` takes the later frame's rays to this one's. Without it they must be close."""
        if not len(self):
            return Pairs(NO_RAYS, NO_RAYS, np.empty(0, int), 0)
        detail, clear = later._detail, self._atlas.clear
        if guess is not None:
            picture, seen = self._atlas.draw(later._small, guess)
            detail = later._unshaded(picture, cv2.blur(picture, SHADING), seen)
            clear = self._atlas.inner(seen, CLEARANCE)
        found, status, difference = cv2.calcOpticalFlowPyrLK(
            self._detail,
            detail,
            self._corners,
            np.empty(0),
            winSize=(WINDOW, WINDOW),
            maxLevel=LEVELS,
            criteria=STOP,
        )
        kept = status.ravel() == 1
        kept[kept] = difference[kept, 0] < WORST_LIKENESS * self._contrasts[kept]
        kept &= self._atlas.chart_of(found) == self._atlas.chart_of(self._corners)
        kept[kept] = clear[_places(found[kept], clear)]
        after = self._atlas.rays(found[kept].astype(float))
        after = after if guess is None else after @ guess
        return Pairs(self._rays[kept], after, self._cells[kept], len(self))


def _cells_of(points: Array, width: int) -> Array:
    column, row = (points // CELL).astype(int).T
    return np.asarray(row * (width // CELL) + column)


def _best_of_cells(strength: Array) -> Array:
    """One corner a cell, so that every direction has the same say. `strength` is at half size."""
    half = CELL // 2
    rows, columns = strength.shape[0] // half, strength.shape[1] // half
    by_cell = strength.reshape(rows, half, columns, half).swapaxes(1, 2).reshape(-1, half * half)
    best = by_cell.argmax(axis=1)
    cells = np.flatnonzero(by_cell[np.arange(len(best)), best] > FAINTEST_CORNER)
    x = cells % columns * half + best[cells] % half
    y = cells // columns * half + best[cells] // half
    return np.stack([2 * x, 2 * y], axis=-1)


def _places(points: Array, picture: Array) -> tuple[Array, Array]:
    """The rows and columns of the nearest pixels."""
    last = picture.shape[1] - 1, picture.shape[0] - 1
    x, y = np.minimum(np.maximum(points + 0.5, 0), last).astype(int).T
    return y, x
