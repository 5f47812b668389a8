"""Finding what travels with the camera, such as a stick, a helmet or a car's roof.

It keeps its brightness while the scene goes by. So does a blank wall or the sky, but only what is
carried also keeps its edges in one place.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from fishstream.geometry.space import Array, Size

SIDE = 128  # of the pictures that are compared
FEWEST_PICTURES = 6
LEAST_CHANGE = 4.0  # grey levels; in a scene that changes less, the camera stands still
SCENE_PERCENTILE = 75  # of the change at all pixels: what counts as that of the scene
STEADY_SHARE = 0.35  # of the scene's change
LEAST_SLOPE = 1.5  # grey levels a pixel
LEAST_AGREEMENT = 0.85  # between the slopes at one pixel, where 1 is always the same direction
LEAST_FIXED_OUTLINE = 0.5
LEAST_AREA = 0.005  # of a view
LEAST_CROSSING = 0.12  # the share of a small square that edges in its lesser direction fill
MOST_CARRIED = 0.5  # of all views; more means that the camera hardly moved
MARGIN, GAP = 7, 11  # pixels across: of what is added around a find, and of holes that are closed


class Changes:
    """Running sums of one view's pictures, so memory does not grow with their number."""

    def __init__(self, size: Size) -> None:
        scale = min(SIDE / max(size), 1)
        self.size = max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)
        self.count = 0
        self._sums = np.zeros((5, self.size[1], self.size[0]))

    def add(self, picture: Array) -> None:
        """An 8-bit BGR picture."""
        small = cv2.resize(picture, self.size, interpolation=cv2.INTER_AREA)
        grey = cv2.cvtColor(small, cv2.COLOR_BGR2GRAY).astype(np.float32)
        across, down = (cv2.Sobel(grey, -1, *axis, scale=1 / 8) for axis in ((1, 0), (0, 1)))
        self._sums += grey, grey**2, across, down, np.hypot(across, down)
        self.count += 1

    @property
    def change(self) -> Array:
        """Each pixel's standard deviation."""
        mean, squares = self._sums[:2] / self.count
        return np.asarray(np.sqrt(np.maximum(squares - mean**2, 0)))

    @property
    def fixed_slopes(self) -> Array:
        """Across and down. They are 0 except at edges that stay in place."""
        slopes, steepness = self._sums[2:4] / self.count, self._sums[4] / self.count
        is_fixed = np.hypot(*slopes) > np.maximum(LEAST_AGREEMENT * steepness, LEAST_SLOPE)
        return np.asarray(slopes * is_fixed)


def carried(views: Sequence[Changes], seen: Sequence[Array]) -> list[Array] | None:
    """For each view, at its `size`. None if the camera has moved too little to tell."""
    pairs = list(zip(views, seen, strict=True))
    changes = np.concatenate([view.change[inside] for view, inside in pairs])
    if views[0].count < FEWEST_PICTURES or not changes.size:
        return None
    scene = np.percentile(changes, SCENE_PERCENTILE)
    found = [_carried(view, inside, STEADY_SHARE * scene) for view, inside in pairs]
    is_plausible = sum(each.sum() for each in found) < MOST_CARRIED * changes.size
    return found if scene >= LEAST_CHANGE and is_plausible else None


def _carried(view: Changes, seen: Array, steady_change: float) -> Array:
    slopes = view.fixed_slopes * ~_grown(~seen, 3)  # a rim is a fixed edge too
    steady = _shrunk((view.change < steady_change) & seen, 3)
    found = _outlined(steady, slopes.any(axis=0), seen) | _patterned(slopes)
    return _shrunk(_grown(found, GAP + MARGIN + 1), GAP) & seen


def _outlined(steady: Array, edges: Array, seen: Array) -> Array:
    """The steady patches whose outline is mostly fixed edges."""
    count, numbers = cv2.connectedComponents(steady.astype(np.uint8))
    labels = np.asarray(numbers, np.int32)
    outline = steady & _grown(~steady, 3) & _shrunk(seen, MARGIN)
    lengths = np.bincount(labels[outline], minlength=count)
    fixed_lengths = np.bincount(labels[outline & _grown(edges, MARGIN)], minlength=count)
    is_large = np.bincount(labels.ravel()) >= LEAST_AREA * labels.size
    return np.asarray((is_large & (fixed_lengths > LEAST_FIXED_OUTLINE * lengths))[labels])


def _patterned(slopes: Array) -> Array:
    """Where fixed edges run in several directions, as on something shiny whose brightness changes.

    Lines along the way, such as a kerb, stay in place too, but run side by side.
    """
    x, y = slopes / np.maximum(np.hypot(*slopes), LEAST_SLOPE)
    xx, yy, xy = (cv2.blur(each, (MARGIN, MARGIN)) for each in (x * x, y * y, x * y))
    lesser_direction = (xx + yy - np.hypot(xx - yy, 2 * xy)) / 2
    return np.asarray(lesser_direction > LEAST_CROSSING)


def _shrunk(mask: Array, across: int) -> Array:
    return ~_grown(~mask, across)


def _grown(mask: Array, across: int) -> Array:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (across, across))
    return cv2.dilate(mask.astype(np.uint8), disc).astype(bool)
