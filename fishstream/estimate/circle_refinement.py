"""Moves a rough circle onto the rim: the network says which edge that is, and the edge says where.

The picture is read along spokes across the rough rim. A circle nearby crosses each spoke at an
offset that is a sum of a few sinusoids, so all such circles can be scored from one table.
"""

from dataclasses import replace
from itertools import product

import cv2
import numpy as np

from fishstream.estimate.ellipse import (
    Circle,
    Floats,
    closeness,
    fit_to_points,
    mean_radius,
    outline,
    rim_distances,
)
from fishstream.estimate.pictures import Pictures, size_of
from fishstream.geometry.space import Array, Size

SEARCH_PROFILES = 120
STEPS = (0.01, 0.0025)  # along a spoke, in radii, for each pass
MOST_GROWTH, MOST_SHIFT, MOST_SQUEEZE = 12, 8, 6  # in steps
# What a circle gains on a spoke by taking in one radius of what the network calls inside.
INSIDE_WEIGHT = 3.5
# An ellipse is freer to follow the scene, so its rim must be this much stronger than a circle's.
ELLIPSE_HANDICAP = 1.3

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


def snapped(
    picture: Array, chance: Array, size: Size, rough: Circle, others: list[Circle]
) -> Circle:
    """`picture` and `chance`, of being inside, both span a frame of this size."""
    levels = cv2.GaussianBlur(np.sqrt(picture / 255), (0, 0), 1)

    def narrow_down(circle: Circle, may_squeeze: bool) -> tuple[Circle, float]:
        for step in STEPS:
            circle, rim = _best_nearby(levels, chance, size, circle, others, step, may_squeeze)
        return circle, rim

    radius = mean_radius(rough)
    circle, circle_rim = narrow_down(replace(rough, radius=(radius, radius)), may_squeeze=False)
    ellipse, ellipse_rim = narrow_down(rough, may_squeeze=True)
    handicap = ELLIPSE_HANDICAP if rough.radius[0] == rough.radius[1] else 1
    return ellipse if ellipse_rim > handicap * circle_rim else circle


def _best_nearby(
    levels: Array,
    chance: Array,
    size: Size,
    circle: Circle,
    others: list[Circle],
    step: float,
    may_squeeze: bool,
) -> tuple[Circle, float]:
    """With the strength of the edge along it."""
    angles = np.arange(SEARCH_PROFILES) * 2 * np.pi / SEARCH_PROFILES
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = MOST_GROWTH + 2 * MOST_SHIFT + MOST_SQUEEZE
    radii = 1 + step * np.arange(-reach, reach + 1)
    places = circle.center + directions[:, None] * radii[:, None] * circle.radius

    def along_spokes(source: Array) -> Array:
        at = ((places + 0.5) * size_of(source) / size - 0.5).astype(np.float32)
        return cv2.remap(source, at, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    is_seen = ((places >= 0) & (places <= np.subtract(size, 1))).all(axis=2)
    for other in others:  # each lens has its own side of the frame
        middle = np.add(circle.center, other.center) / 2
        is_seen &= (places - middle) @ (middle - other.center) > 0
    # The root keeps a few bright stretches from outweighing a faint rim all round.
    edges = np.sqrt(np.linalg.norm(np.gradient(along_spokes(levels), axis=1), axis=2))
    edges = is_seen * (edges - np.median(edges, axis=1, keepdims=True))
    inside = np.cumsum(is_seen * (2 * along_spokes(chance) - 1), axis=1)
    table = (edges + INSIDE_WEIGHT * step * inside).astype(np.float32)

    shifts = range(-MOST_SHIFT, MOST_SHIFT + 1)
    squeezes = range(-MOST_SQUEEZE, MOST_SQUEEZE + 1, 2) if may_squeeze else [0]
    moves = np.array(list(product(shifts, shifts, squeezes)))
    offsets = np.rint(moves @ np.column_stack([directions, np.cos(2 * angles)]).T).astype(int)
    growths = np.lib.stride_tricks.sliding_window_view(table, 2 * MOST_GROWTH + 1, axis=1)
    scores = growths[np.arange(SEARCH_PROFILES), offsets + reach - MOST_GROWTH].sum(axis=1)
    move, growth = np.unravel_index(scores.argmax(), scores.shape)
    x, y, squeeze = moves[move] * step
    scale = 1 + (growth - MOST_GROWTH) * step
    wide, high = circle.radius
    center = float(circle.center[0] + x * wide), float(circle.center[1] + y * high)
    radius = float(wide * (scale + squeeze)), float(high * (scale - squeeze))
    rim = edges[np.arange(SEARCH_PROFILES), offsets[move] + reach - MOST_GROWTH + growth].mean()
    return Circle(center, radius), float(rim)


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
