"""Moves a rough image circle onto its rim, by sampling radial profiles across the rim.

`snap_to_rim` searches all nearby circles in the small mean. The network's mask decides which edge
is the rim, and the edge decides where the rim is. `refine_circle` then reaches sub-pixel accuracy
on a sharp rim in the full frames, and `center_on_soft_rim` handles a blurred rim.
"""

from dataclasses import replace
from itertools import product

import cv2
import numpy as np

from fishstream.estimate.ellipse import (
    Circle,
    Floats,
    fit_circle,
    mean_radius,
    rim_distances,
    rim_points,
    tukey_weights,
)
from fishstream.estimate.pictures import Pictures, size_of
from fishstream.geometry.space import Array, Size

SEARCH_PROFILES = 120
SEARCH_STEPS = (0.01, 0.0025)  # along a profile, in radii, for each pass of the search
MAX_GROWTH, MAX_SHIFT, MAX_SQUEEZE = 12, 8, 6  # in steps
# The score that a circle gains on a profile by enclosing one more radius of the mask's inside.
INSIDE_WEIGHT = 3.5
# An ellipse can follow the scene more easily, so its edge must be stronger than a circle's by this
# factor.
ELLIPSE_PENALTY = 1.3

PROFILES = 720
MIN_PROFILES = 24
SAMPLE_STEP = 0.5
# How far to search on either side of the first guess: as a fraction of the radius, and at least so
# many pixels.
SEARCH_RANGE = 0.02
MIN_SEARCH_RANGE = 5.0
# Gaussian blurs across the rim, in pixels. The smallest at which the rim is clear is used.
BLUR_SIGMAS = (0.7, 1.5, 3.0)
MIN_EDGE_STEP = 0.5
# The steepest points of a sharp rim scatter by about this many pixels. On a soft rim they move with
# the scene's brightness, so they are not used.
SHARP_RIM_SCATTER = 0.7
MIN_INLIER_FRACTION = 0.5
# An ellipse must reduce the median distance from the rim by this factor, and its radii must differ
# by this many pixels.
ELLIPSE_GAIN = 2.5
MIN_RADIUS_DIFFERENCE = 0.4

SOFT_SEARCH_RANGE = 0.03  # of the radius, on either side of a soft rim
SOFT_SAMPLES, SOFT_BLUR = 33, 1.5  # in samples along a profile
SOFT_PASSES = 2


def snap_to_rim(
    picture: Array, probability: Array, size: Size, rough: Circle, others: list[Circle]
) -> Circle:
    """Return the circle or ellipse near `rough` that has the strongest edge.

    `picture` and the mask `probability` both span a frame of `size`. `others` are the circles of
    the frame's other lenses.
    """
    levels = cv2.GaussianBlur(np.sqrt(picture / 255), (0, 0), 1)

    def coarse_to_fine(circle: Circle, may_squeeze: bool) -> tuple[Circle, float]:
        for step in SEARCH_STEPS:
            circle, rim = _best_nearby_circle(
                levels, probability, size, circle, others, step, may_squeeze
            )
        return circle, rim

    radius = mean_radius(rough)
    circle, circle_rim = coarse_to_fine(replace(rough, radius=(radius, radius)), may_squeeze=False)
    ellipse, ellipse_rim = coarse_to_fine(rough, may_squeeze=True)
    penalty = ELLIPSE_PENALTY if rough.radius[0] == rough.radius[1] else 1
    return ellipse if ellipse_rim > penalty * circle_rim else circle


def _best_nearby_circle(
    levels: Array,
    probability: Array,
    size: Size,
    circle: Circle,
    others: list[Circle],
    step: float,
    may_squeeze: bool,
) -> tuple[Circle, float]:
    """Search all nearby circles, and return the best one and the strength of its edge.

    A nearby circle crosses the profiles at offsets that are a sum of a few sinusoids, so all such
    circles can be scored from one table.
    """
    angles = np.arange(SEARCH_PROFILES) * 2 * np.pi / SEARCH_PROFILES
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    search_range = MAX_GROWTH + 2 * MAX_SHIFT + MAX_SQUEEZE
    radii = 1 + step * np.arange(-search_range, search_range + 1)
    positions_xy = circle.center + directions[:, None] * radii[:, None] * circle.radius

    def sample_profiles(source: Array) -> Array:
        at = ((positions_xy + 0.5) * size_of(source) / size - 0.5).astype(np.float32)
        return cv2.remap(source, at, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    is_visible = ((positions_xy >= 0) & (positions_xy <= np.subtract(size, 1))).all(axis=2)
    for other in others:  # each lens has its own side of the frame
        middle = np.add(circle.center, other.center) / 2
        is_visible &= (positions_xy - middle) @ (middle - other.center) > 0
    # The square root keeps a few bright arcs from outweighing a faint but complete rim.
    edges = np.sqrt(np.linalg.norm(np.gradient(sample_profiles(levels), axis=1), axis=2))
    edges = is_visible * (edges - np.median(edges, axis=1, keepdims=True))
    inside = np.cumsum(is_visible * (2 * sample_profiles(probability) - 1), axis=1)
    table = (edges + INSIDE_WEIGHT * step * inside).astype(np.float32)

    shifts = range(-MAX_SHIFT, MAX_SHIFT + 1)
    squeezes = range(-MAX_SQUEEZE, MAX_SQUEEZE + 1, 2) if may_squeeze else [0]
    moves = np.array(list(product(shifts, shifts, squeezes)))
    offsets = np.rint(moves @ np.column_stack([directions, np.cos(2 * angles)]).T).astype(int)
    growths = np.lib.stride_tricks.sliding_window_view(table, 2 * MAX_GROWTH + 1, axis=1)
    scores = growths[np.arange(SEARCH_PROFILES), offsets + search_range - MAX_GROWTH].sum(axis=1)
    move, growth = np.unravel_index(scores.argmax(), scores.shape)
    x, y, squeeze = moves[move] * step
    scale = 1 + (growth - MAX_GROWTH) * step
    wide, high = circle.radius
    center = float(circle.center[0] + x * wide), float(circle.center[1] + y * high)
    radius = float(wide * (scale + squeeze)), float(high * (scale - squeeze))
    columns = offsets[move] + search_range - MAX_GROWTH + growth
    rim = edges[np.arange(SEARCH_PROFILES), columns].mean()
    return Circle(center, radius), float(rim)


def refine_circle(pictures: Pictures, rough: Circle, others: list[Circle]) -> Circle | None:
    """Fit a circle to the steepest points near `rough`. Return None if the rim is soft."""
    search_range = max(MIN_SEARCH_RANGE, SEARCH_RANGE * mean_radius(rough))
    offsets = np.arange(-search_range, search_range, SAMPLE_STEP)
    anchors, normals = _visible_rim_points(size_of(pictures[0]), rough, others, search_range)
    if len(anchors) < MIN_PROFILES:
        return None
    profiles = _sample(pictures, anchors[:, None] + offsets[:, None] * normals[:, None])

    for blur in (blur for blur in BLUR_SIGMAS if blur < search_range / 2):
        positions, weights = _steepest_samples(profiles, blur)
        points = anchors + (offsets[0] + SAMPLE_STEP * positions)[:, None] * normals
        circle = _fit_circle_or_ellipse(rough, points, weights, search_range, blur)
        distances, _ = rim_distances(circle, points)
        inliers = weights * tukey_weights(distances, SHARP_RIM_SCATTER + blur / 2)
        if np.mean(inliers) >= MIN_INLIER_FRACTION:
            return circle
    return None


def center_on_soft_rim(mean: Array, size: Size, rough: Circle, others: list[Circle]) -> Circle:
    """Fit a circle to the centroid of the gradient along each profile.

    `mean` is the small mean of frames of `size`. All profiles have the same weight, so a glow on
    one side does not attract the circle.
    """
    search_range = SOFT_SEARCH_RANGE * mean_radius(rough)
    offsets = np.linspace(-search_range, search_range, SOFT_SAMPLES)
    circle = rough
    for _ in range(SOFT_PASSES):
        anchors, normals = _visible_rim_points(size, circle, others, search_range)
        if len(anchors) < MIN_PROFILES:
            break
        positions_xy = anchors[:, None] + offsets[:, None] * normals[:, None]
        profiles = np.sqrt(_sample([mean], (positions_xy + 0.5) * size_of(mean) / size - 0.5))
        slopes = np.gradient(_smoothed(profiles, SOFT_BLUR), axis=1)
        energy = np.square(slopes).sum(axis=2) + 1e-12
        centroids = energy @ offsets / energy.sum(axis=1)
        points = anchors + centroids[:, None] * normals
        weights = np.ones(len(points))
        circle = fit_circle(circle, points, weights, 2 / 3 * search_range)
    return circle


def _visible_rim_points(
    size: Size, circle: Circle, others: list[Circle], search_range: float
) -> tuple[Floats, Floats]:
    """Return the rim points and normals whose profiles stay in the frame and off other lenses."""
    anchors, normals = rim_points(circle, PROFILES)
    ends = anchors + search_range * normals
    visible = ((ends >= 0) & (ends <= np.subtract(size, 1))).all(axis=1)
    for other in others:
        visible &= rim_distances(other, ends)[0] > 0
    return anchors[visible], normals[visible]


def _smoothed(profiles: Floats, sigma: float) -> Floats:
    kernel = (2 * int(3 * sigma) + 1, 1)
    return np.asarray(cv2.GaussianBlur(profiles, kernel, sigma, borderType=cv2.BORDER_REPLICATE))


def _sample(pictures: Pictures, positions_xy: Floats) -> Floats:
    """Return the mean of the pictures at these positions, interpolated bilinearly."""
    coordinates = positions_xy.astype(np.float32)
    total = np.zeros((*positions_xy.shape[:2], 3), np.float32)
    for picture in pictures:
        total += cv2.remap(picture, coordinates[..., 0], coordinates[..., 1], cv2.INTER_LINEAR)
    return total / np.float32(len(pictures))


def _steepest_samples(profiles: Floats, blur: float) -> tuple[Floats, Floats]:
    """Return where each profile changes fastest, and a weight that is 0 if it is flat."""
    sigma = blur / SAMPLE_STEP
    slopes = np.linalg.norm(np.diff(_smoothed(profiles, sigma), axis=1), axis=2)
    peaks = slopes[:, 1:-1].argmax(axis=1) + 1
    indices = np.arange(len(slopes))
    before, peak, after = (slopes[indices, peaks + step] for step in (-1, 0, 1))
    is_edge = (peak * sigma > MIN_EDGE_STEP) & (peak >= np.maximum(before, after))
    return peaks + 0.5 + parabolic_peak_offset(before, peak, after), is_edge.astype(np.float64)


def _fit_circle_or_ellipse(
    rough: Circle, points: Floats, weights: Floats, search_range: float, blur: float
) -> Circle:
    """Fit a circle to the points, or an ellipse if `rough` is one or it fits far better."""

    def coarse_to_fine(free_aspect: bool) -> tuple[Circle, float]:
        circle = rough
        for tolerance in np.geomspace(max(search_range, 1.5 * blur), 1.5 * blur, 3):
            circle = fit_circle(circle, points, weights, tolerance, free_aspect=free_aspect)
        return circle, float(np.median(np.abs(rim_distances(circle, points)[0])))

    ellipse, ellipse_error = coarse_to_fine(free_aspect=True)
    if rough.radius[0] != rough.radius[1]:
        return ellipse
    circle, circle_error = coarse_to_fine(free_aspect=False)
    squeeze = abs(ellipse.radius[0] - ellipse.radius[1])
    is_squeezed = squeeze > MIN_RADIUS_DIFFERENCE and circle_error > ELLIPSE_GAIN * ellipse_error
    return ellipse if is_squeezed else circle


def parabolic_peak_offset(before: Floats, peak: Floats, after: Floats) -> Floats:
    """Return where the parabola through three samples peaks, relative to the middle one."""
    curvature = np.maximum(2 * peak - before - after, 1e-9)
    return np.asarray(np.clip((after - before) / (2 * curvature), -0.5, 0.5))
