"""Corners of one frame, found again in another."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.space import Array
from fishstream.motion.atlas import CELL, Atlas

WINDOW = 11  # pixels that Lucas-Kanade compares, each way
LEVELS = 3
SPACING = 7  # between a new corner and an old one, in pixels
STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.02)
SHADING = (31, 31)  # anything wider counts as lighting, and is taken out
NEUTRAL = 128
DETAIL = 12  # the mean contrast that every frame is brought to, in grey levels
MOST_GAIN = 5.0
FAINTEST_CORNER = 2e-4  # in the units of cv2.cornerMinEigenVal
WORST_LIKENESS = 0.5  # what two patches may differ by, as a share of their contrast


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
        contrast = cv2.mean(cv2.absdiff(picture, cv2.blur(picture, SHADING)), seen.view(np.uint8))
        self._gain = DETAIL / max(contrast[0], DETAIL / MOST_GAIN)
        self._detail = self._unshaded(picture, seen)
        self._corners = np.empty((0, 2), np.float32)

    def __len__(self) -> int:
        return len(self._corners)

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
        self._corners = np.vstack([kept, new]).astype(np.float32)
        self._cells = _cells_of(self._corners, atlas.shape[1])
        self._rays = atlas.rays(self._corners)
        contrasts = cv2.blur(cv2.convertScaleAbs(self._detail, beta=-NEUTRAL), (WINDOW, WINDOW))
        self._contrasts = contrasts[_places(self._corners, contrasts)]

    def _unshaded(self, picture: Array, seen: Array) -> Array:
        detail = cv2.addWeighted(
            picture, self._gain, cv2.blur(picture, SHADING), -self._gain, NEUTRAL
        )
        detail[~seen] = NEUTRAL
        return np.asarray(detail)

    def find_in(self, later: "Sight", guess: Array | None = None) -> Pairs:
        """`guess` takes the later frame's rays to this one's. Without it they must be close."""
        if not len(self):
            return Pairs(self._rays, self._rays, self._cells, 0)
        detail, seen = later._detail, self._atlas.seen
        if guess is not None:
            picture, seen = self._atlas.draw(later._small, guess)
            detail = later._unshaded(picture, seen)
        found, status, difference = cv2.calcOpticalFlowPyrLK(
            self._detail,
            detail,
            self._corners,
            np.empty(0),
            winSize=(WINDOW, WINDOW),
            maxLevel=LEVELS,
            criteria=STOP,
        )
        kept = (status.ravel() == 1) & (difference.ravel() < WORST_LIKENESS * self._contrasts)
        kept &= self._atlas.chart_of(found) == self._atlas.chart_of(self._corners)
        kept[kept] = self._atlas.inner(seen, WINDOW // 2)[_places(found[kept], seen)]
        after = self._atlas.rays(found[kept])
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
    x, y = np.clip(np.rint(points).astype(int), 0, np.array(picture.shape[::-1]) - 1).T
    return y, x
