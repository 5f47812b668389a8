"""Takes a circle found in a reduced picture to sub-pixel accuracy, reading only along the rim."""

import cv2
import numpy as np

from fishstream.estimate.reduced import Pictures, size_of
from fishstream.estimate.rim.ellipse import (
    Circle,
    Floats,
    closeness,
    fit_to_points,
    mean_radius,
    outline,
    rim_distances,
)
from fishstream.geometry.space import Array, Size

SPOKES = 720
FEWEST_SPOKES = 24
SAMPLE_STEP = 0.5
# How far to look on either side of the first guess, as a share of the radius and at least.
REACH = 0.02
LEAST_REACH = 5.0
# Blurs across the rim in pixels. The sharpest at which the rim is clear wins.
BLURS = (0.7, 1.5, 3.0)
FAINTEST_STEP = 0.5
# On a soft rim the steepest point wanders with the scene's brightness, so it is not used.
# A sharp rim scatters by about this many pixels.
SCATTER = 0.7
LEAST_AGREEMENT = 0.5
# An ellipse must cut the typical distance from the rim by this factor, and differ from a circle
# by this many pixels of radius.
ELLIPSE_GAIN = 2.5
LEAST_SQUEEZE = 0.4

SOFT_REACH = 0.03  # of the radius, on either side of a soft rim
SOFT_SAMPLES, SOFT_BLUR = 33, 1.5  # samples along a spoke
SOFT_PASSES = 2


def refine_circle(pictures: Pictures, rough: Circle, others: list[Circle]) -> Circle | None:
    """The circle through the steepest points near `rough`, or None if the rim is too soft."""
    reach = max(LEAST_REACH, REACH * mean_radius(rough))
    offsets = np.arange(-reach, reach, SAMPLE_STEP)
    anchors, normals = _visible_spokes(size_of(pictures[0]), rough, others, reach)
    if len(anchors) < FEWEST_SPOKES:
        return None
    profiles = _sample(pictures, anchors[:, None] + offsets[:, None] * normals[:, None])

    for blur in (blur for blur in BLURS if blur < reach / 2):
        positions, weights = _steepest(profiles, blur)
        points = anchors + (offsets[0] + SAMPLE_STEP * positions)[:, None] * normals
        circle = _fit(rough, points, weights, reach, blur)
        distances, _ = rim_distances(circle, points)
        if np.mean(weights * closeness(distances, SCATTER + blur / 2)) >= LEAST_AGREEMENT:
            return circle
    return None


def center_on_soft_rim(mean: Array, size: Size, rough: Circle, others: list[Circle]) -> Circle:
    """Fits the circle to the centroid of the slope along each spoke of a frame's small `mean`.

    Every spoke counts alike, so a glow on one side does not pull the circle towards it.
    """
    reach = SOFT_REACH * mean_radius(rough)
    offsets = np.linspace(-reach, reach, SOFT_SAMPLES)
    circle = rough
    for _ in range(SOFT_PASSES):
        anchors, normals = _visible_spokes(size, circle, others, reach)
        if len(anchors) < FEWEST_SPOKES:
            break
        places = anchors[:, None] + offsets[:, None] * normals[:, None]
        profiles = np.sqrt(_sample([mean], (places + 0.5) * size_of(mean) / size - 0.5))
        slopes = np.gradient(_smoothed(profiles, SOFT_BLUR), axis=1)
        energy = np.square(slopes).sum(axis=2) + 1e-12
        centroids = energy @ offsets / energy.sum(axis=1)
        points = anchors + centroids[:, None] * normals
        weights = np.ones(len(points))
        circle = fit_to_points(circle, points, weights, 2 / 3 * reach)
    return circle


def _visible_spokes(
    size: Size, circle: Circle, others: list[Circle], reach: float
) -> tuple[Floats, Floats]:
    """Points of the rim, and its normals there, that lead neither off the frame nor into a lens."""
    anchors, normals = outline(circle, SPOKES)
    ends = anchors + reach * normals
    visible = ((ends >= 0) & (ends <= np.subtract(size, 1))).all(axis=1)
    for other in others:
        visible &= rim_distances(other, ends)[0] > 0
    return anchors[visible], normals[visible]


def _smoothed(profiles: Floats, sigma: float) -> Floats:
    kernel = (2 * int(3 * sigma) + 1, 1)
    return np.asarray(cv2.GaussianBlur(profiles, kernel, sigma, borderType=cv2.BORDER_REPLICATE))


def _sample(pictures: Pictures, places: Floats) -> Floats:
    coordinates = places.astype(np.float32)
    total = np.zeros((*places.shape[:2], 3), np.float32)
    for picture in pictures:
        total += cv2.remap(picture, coordinates[..., 0], coordinates[..., 1], cv2.INTER_LINEAR)
    return total / np.float32(len(pictures))


def _steepest(profiles: Floats, blur: float) -> tuple[Floats, Floats]:
    """The sample at which each profile changes fastest, and a weight of 0 where it is flat."""
    sigma = blur / SAMPLE_STEP
    slopes = np.linalg.norm(np.diff(_smoothed(profiles, sigma), axis=1), axis=2)
    peaks = slopes[:, 1:-1].argmax(axis=1) + 1
    spokes = np.arange(len(slopes))
    before, peak, after = (slopes[spokes, peaks + step] for step in (-1, 0, 1))
    is_edge = (peak * sigma > FAINTEST_STEP) & (peak >= np.maximum(before, after))
    return peaks + 0.5 + peak_offset(before, peak, after), is_edge.astype(np.float64)


def _fit(rough: Circle, points: Floats, weights: Floats, reach: float, blur: float) -> Circle:
    def narrow_down(free_aspect: bool) -> tuple[Circle, float]:
        circle = rough
        for tolerance in np.geomspace(max(reach, 1.5 * blur), 1.5 * blur, 3):
            circle = fit_to_points(circle, points, weights, tolerance, free_aspect=free_aspect)
        return circle, float(np.median(np.abs(rim_distances(circle, points)[0])))

    ellipse, ellipse_error = narrow_down(free_aspect=True)
    if rough.radius[0] != rough.radius[1]:
        return ellipse
    circle, circle_error = narrow_down(free_aspect=False)
    squeeze = abs(ellipse.radius[0] - ellipse.radius[1])
    is_squeezed = squeeze > LEAST_SQUEEZE and circle_error > ELLIPSE_GAIN * ellipse_error
    return ellipse if is_squeezed else circle


def peak_offset(before: Floats, peak: Floats, after: Floats) -> Floats:
    """Where the parabola through three neighbouring samples peaks, relative to the middle one."""
    bend = np.maximum(2 * peak - before - after, 1e-9)
    return np.asarray(np.clip((after - before) / (2 * bend), -0.5, 0.5))
