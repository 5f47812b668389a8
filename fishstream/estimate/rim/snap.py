"""Moves a rough circle onto the rim: the network says which edge that is, and the edge says where.

The picture is read along spokes across the rough rim. A circle nearby crosses each spoke at an
offset that is a sum of a few sinusoids, so all such circles can be scored from one table.
"""

from dataclasses import replace
from itertools import product

import cv2
import numpy as np

from fishstream.estimate.reduced import size_of
from fishstream.estimate.rim.ellipse import Circle, mean_radius
from fishstream.geometry.space import Array, Size

SPOKES = 120
STEPS = (0.01, 0.0025)  # along a spoke, in radii, for each pass
MOST_GROWTH, MOST_SHIFT, MOST_SQUEEZE = 12, 8, 6  # in steps
# What a circle gains on a spoke by taking in one radius of what the network calls inside.
INSIDE_WEIGHT = 3.5
# An ellipse is freer to follow the scene, so its rim must be this much stronger than a circle's.
ELLIPSE_HANDICAP = 1.3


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
    angles = np.arange(SPOKES) * 2 * np.pi / SPOKES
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
    scores = growths[np.arange(SPOKES), offsets + reach - MOST_GROWTH].sum(axis=1)
    move, growth = np.unravel_index(scores.argmax(), scores.shape)
    x, y, squeeze = moves[move] * step
    scale = 1 + (growth - MOST_GROWTH) * step
    wide, high = circle.radius
    center = float(circle.center[0] + x * wide), float(circle.center[1] + y * high)
    radius = float(wide * (scale + squeeze)), float(high * (scale - squeeze))
    rim = edges[np.arange(SPOKES), offsets[move] + reach - MOST_GROWTH + growth].mean()
    return Circle(center, radius), float(rim)
