"""Detects Shi-Tomasi corners in a frame, and tracks them by pyramidal Lucas-Kanade."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.space import Array
from fishstream.motion.tracking_views import CELL_SIZE, CLEARANCE, TrackingViews

LK_WINDOW = 8  # pixels each way; OpenCV processes eight at a time
LK_LEVELS = 3
LK_CRITERIA = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.02)
MAX_PATCH_ERROR = 0.8  # the difference between matched patches, as a fraction of their contrast

MIN_CORNER_DISTANCE = 7  # between a new corner and an old one, in pixels
MIN_CORNER_STRENGTH = 2e-4  # in the units of cv2.cornerMinEigenVal

SHADING_KERNEL = (31, 31)  # anything wider counts as lighting, and is subtracted
MID_GREY = 128
TARGET_CONTRAST = 12  # the mean contrast that every frame is scaled to, in grey levels
MAX_GAIN = 5.0

NO_RAYS = np.empty((0, 3))


class RayPairs(NamedTuple):
    """Holds the correspondences between two frames."""

    before: Array  # unit rays in the earlier frame
    after: Array  # unit rays in the later frame
    cells: Array  # the grid cell of each corner in the earlier frame
    corner_count: int  # the corners of the earlier frame, including those that were not found


class FeatureFrame:
    """Holds one frame's high-pass filtered tracking views, and the corners in them."""

    def __init__(self, views: TrackingViews, frame: Frame) -> None:
        self._views = views
        self._downscaled = views.downscale(frame)
        picture, seen = views.draw(self._downscaled)
        shading = cv2.blur(picture, SHADING_KERNEL)
        contrast = cv2.mean(cv2.absdiff(picture, shading), seen.view(np.uint8))[0]
        self._gain = TARGET_CONTRAST / max(contrast, TARGET_CONTRAST / MAX_GAIN)
        self._detail = self._high_pass(picture, shading, seen)
        self._corners = np.empty((0, 2), np.float32)

    def __len__(self) -> int:
        return len(self._corners)

    def keep_corners(self, tracked: Array) -> None:
        """Use only the rays `tracked` from the last frame, which is faster than detecting more."""
        self._set_corners(self._views.points(tracked))

    def detect_corners(self, tracked: Array) -> None:
        """Keep the rays `tracked` from the last frame, and add the best corner of each cell.

        Corners lie at different depths, so a new set in each frame would look like shake.
        """
        views = self._views
        half = cv2.resize(self._detail, None, fx=0.5, fy=0.5)
        strength = cv2.cornerMinEigenVal(half, 3) * views.usable[::2, ::2]
        kept = views.points(tracked)
        kept = kept[strength[_pixel_indices(kept / 2, strength)] > MIN_CORNER_STRENGTH / 4]
        # Where corners crowd into a quarter of a cell, the oldest stays.
        _, oldest = np.unique(_cells_of(2 * kept, 2 * views.shape[1]), return_index=True)
        kept = kept[np.sort(oldest)]
        free = np.ones(strength.shape, np.uint8)
        free[_pixel_indices(kept / 2, free)] = 0
        new = _best_corner_per_cell(
            strength
            * cv2.erode(free, np.ones((MIN_CORNER_DISTANCE, MIN_CORNER_DISTANCE), np.uint8))
        )
        self._set_corners(np.vstack([kept, new]))

    def _set_corners(self, corners: Array) -> None:
        views = self._views
        self._corners = corners[views.usable[_pixel_indices(corners, views.usable)]].astype(
            np.float32
        )
        self._cells = _cells_of(self._corners, views.shape[1])
        self._rays = views.rays(self._corners.astype(float))
        contrasts = cv2.blur(
            cv2.convertScaleAbs(self._detail, beta=-MID_GREY), (LK_WINDOW, LK_WINDOW)
        )
        self._contrasts = contrasts[_pixel_indices(self._corners, contrasts)]

    def _high_pass(self, picture: Array, shading: Array, seen: Array) -> Array:
        """Subtract the lighting and normalize the contrast. Unseen pixels become mid grey."""
        detail = cv2.addWeighted(picture, self._gain, shading, -self._gain, MID_GREY)
        detail[~seen] = MID_GREY
        return np.asarray(detail)

    def track_into(self, later: "FeatureFrame", guess: Array | None = None) -> RayPairs:
        """Track this frame's corners into `later`, and return the pairs that match well.

        `guess` is a rotation from the later frame's rays to this frame's. The later frame is
        redrawn with it first. Without a guess, the rotation must be small.
        """
        if not len(self):
            return RayPairs(NO_RAYS, NO_RAYS, np.empty(0, int), 0)
        detail, clear = later._detail, self._views.clear
        if guess is not None:
            picture, seen = self._views.draw(later._downscaled, guess)
            detail = later._high_pass(picture, cv2.blur(picture, SHADING_KERNEL), seen)
            clear = self._views.interior(seen, CLEARANCE)
        found, status, difference = cv2.calcOpticalFlowPyrLK(
            self._detail,
            detail,
            self._corners,
            np.empty(0),
            winSize=(LK_WINDOW, LK_WINDOW),
            maxLevel=LK_LEVELS,
            criteria=LK_CRITERIA,
        )
        kept = status.ravel() == 1
        kept[kept] = difference[kept, 0] < MAX_PATCH_ERROR * self._contrasts[kept]
        kept &= self._views.view_index(found) == self._views.view_index(self._corners)
        kept[kept] = clear[_pixel_indices(found[kept], clear)]
        after = self._views.rays(found[kept].astype(float))
        after = after if guess is None else after @ guess
        return RayPairs(self._rays[kept], after, self._cells[kept], len(self))


def _cells_of(points: Array, width: int) -> Array:
    """Return the index of each point's grid cell, in a picture of the given width."""
    column, row = (points // CELL_SIZE).astype(int).T
    return np.asarray(row * (width // CELL_SIZE) + column)


def _best_corner_per_cell(strength: Array) -> Array:
    """Return the strongest corner of each cell, so that all directions count equally.

    `strength` is the corner response at half size.
    """
    half = CELL_SIZE // 2
    rows, columns = strength.shape[0] // half, strength.shape[1] // half
    by_cell = strength.reshape(rows, half, columns, half).swapaxes(1, 2).reshape(-1, half * half)
    best = by_cell.argmax(axis=1)
    cells = np.flatnonzero(by_cell[np.arange(len(best)), best] > MIN_CORNER_STRENGTH)
    x = cells % columns * half + best[cells] % half
    y = cells // columns * half + best[cells] // half
    return np.stack([2 * x, 2 * y], axis=-1)


def _pixel_indices(points: Array, picture: Array) -> tuple[Array, Array]:
    """Return the rows and the columns of the pixels nearest to `points`."""
    last = picture.shape[1] - 1, picture.shape[0] - 1
    x, y = np.minimum(np.maximum(points + 0.5, 0), last).astype(int).T
    return y, x
