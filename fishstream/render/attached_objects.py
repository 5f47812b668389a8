"""Finds objects that move with the camera, such as a selfie stick, a helmet or a car's roof.

Such an object keeps its brightness while the scene goes by. So does a blank wall or the sky, but
only an attached object also keeps its edges in one place.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from fishstream.geometry.space import Array, Size

MAX_SIDE = 128  # pictures are shrunk to this before they are compared
MIN_PICTURES = 6
MIN_SCENE_DEVIATION = 4.0  # grey levels; in a scene that changes less, the camera stands still
SCENE_PERCENTILE = 75  # this percentile of the pixels' deviations counts as the scene's
STEADY_FRACTION = 0.35  # of the scene's deviation
MIN_GRADIENT = 1.5  # grey levels for each pixel
MIN_COHERENCE = 0.85  # of the gradients at one pixel over time; 1 is always the same direction
MIN_FIXED_OUTLINE = 0.5  # the fraction of a steady area's outline that must be fixed edges
MIN_AREA = 0.005  # of a view
MIN_CORNERNESS = 0.12  # the smaller eigenvalue of the structure tensor of unit gradients
MAX_ATTACHED = 0.5  # of all views; more means that the camera hardly moved
MARGIN = 7  # the diameter in pixels by which an object is dilated
MAX_HOLE = 11  # the diameter in pixels of the holes that are closed


class ViewStatistics:
    """Running sums of one view's pictures, so that memory does not grow with their number."""

    def __init__(self, size: Size) -> None:
        scale = min(MAX_SIDE / max(size), 1)
        self.size = max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)
        self.count = 0
        self._sums = np.zeros((5, self.size[1], self.size[0]))

    def add(self, picture: Array) -> None:
        """Add an 8-bit BGR picture."""
        small = cv2.resize(picture, self.size, interpolation=cv2.INTER_AREA)
        grey = cv2.cvtColor(small, cv2.COLOR_BGR2GRAY).astype(np.float32)
        dx, dy = (cv2.Sobel(grey, -1, *axis, scale=1 / 8) for axis in ((1, 0), (0, 1)))
        self._sums += grey, grey**2, dx, dy, np.hypot(dx, dy)
        self.count += 1

    @property
    def deviation(self) -> Array:
        """Each pixel's standard deviation over time."""
        mean, squares = self._sums[:2] / self.count
        return np.asarray(np.sqrt(np.maximum(squares - mean**2, 0)))

    @property
    def fixed_gradients(self) -> Array:
        """The mean gradients in x and y at edges that stay in place, and 0 elsewhere."""
        gradients, magnitude = self._sums[2:4] / self.count, self._sums[4] / self.count
        is_fixed = np.hypot(*gradients) > np.maximum(MIN_COHERENCE * magnitude, MIN_GRADIENT)
        return np.asarray(gradients * is_fixed)


def find_attached_objects(
    views: Sequence[ViewStatistics], seen: Sequence[Array]
) -> list[Array] | None:
    """Return a mask for each view, or None if the camera has moved too little to tell.

    Args:
        seen: For each view, the mask of what the camera sees. All masks have their view's `size`.
    """
    pairs = list(zip(views, seen, strict=True))
    deviations = np.concatenate([view.deviation[mask] for view, mask in pairs])
    if views[0].count < MIN_PICTURES or not deviations.size:
        return None
    scene_deviation = np.percentile(deviations, SCENE_PERCENTILE)
    found = [_attached_mask(view, mask, STEADY_FRACTION * scene_deviation) for view, mask in pairs]
    is_plausible = sum(mask.sum() for mask in found) < MAX_ATTACHED * deviations.size
    return found if scene_deviation >= MIN_SCENE_DEVIATION and is_plausible else None


def _attached_mask(view: ViewStatistics, seen: Array, max_deviation: float) -> Array:
    gradients = view.fixed_gradients * ~_dilate(~seen, 3)  # a lens's rim is a fixed edge too
    steady = _erode((view.deviation < max_deviation) & seen, 3)
    found = _outlined_areas(steady, gradients.any(axis=0), seen) | _textured_areas(gradients)
    return _erode(_dilate(found, MAX_HOLE + MARGIN + 1), MAX_HOLE) & seen


def _outlined_areas(steady: Array, edges: Array, seen: Array) -> Array:
    """Return the connected steady areas whose outline is mostly fixed edges."""
    count, components = cv2.connectedComponents(steady.astype(np.uint8))
    labels = np.asarray(components, np.int32)
    outline = steady & _dilate(~steady, 3) & _erode(seen, MARGIN)
    lengths = np.bincount(labels[outline], minlength=count)
    fixed_lengths = np.bincount(labels[outline & _dilate(edges, MARGIN)], minlength=count)
    is_large = np.bincount(labels.ravel()) >= MIN_AREA * labels.size
    return np.asarray((is_large & (fixed_lengths > MIN_FIXED_OUTLINE * lengths))[labels])


def _textured_areas(gradients: Array) -> Array:
    """Return where fixed edges run in several directions, by the Shi-Tomasi corner measure.

    This finds shiny objects, whose brightness changes. Lines along the direction of travel, such
    as a kerb, stay in place too, but they are parallel.
    """
    x, y = gradients / np.maximum(np.hypot(*gradients), MIN_GRADIENT)
    xx, yy, xy = (cv2.blur(each, (MARGIN, MARGIN)) for each in (x * x, y * y, x * y))
    smaller_eigenvalue = (xx + yy - np.hypot(xx - yy, 2 * xy)) / 2
    return np.asarray(smaller_eigenvalue > MIN_CORNERNESS)


def _erode(mask: Array, diameter: int) -> Array:
    return ~_dilate(~mask, diameter)


def _dilate(mask: Array, diameter: int) -> Array:
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (diameter, diameter))
    return cv2.dilate(mask.astype(np.uint8), disc).astype(bool)
