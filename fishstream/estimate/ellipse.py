"""Describes an image circle as an axis-aligned ellipse, and fits one to points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

MAX_ITERATIONS = 8


@dataclass(frozen=True)
class Circle:
    """An image circle in pixels. The radii differ when the frame has been squeezed.

    The centre of the top-left pixel is (0, 0), so a circle inscribed in an N x N frame has
    centre (N - 1) / 2 and radius N / 2.
    """

    center: tuple[float, float]
    radius: tuple[float, float]
    is_clear: bool = True  # False for a guess at a rim that is hidden or fades out


def mean_radius(circle: Circle) -> float:
    return (circle.radius[0] + circle.radius[1]) / 2


def rim_points(circle: Circle, count: int) -> tuple[Floats, Floats]:
    """Return `count` points around the rim and their outward unit normals, as rows of (x, y)."""
    angles = (np.arange(count) + 0.5) * (2 * np.pi / count)
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    normals = directions / circle.radius
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return directions * circle.radius + circle.center, normals


def rim_distances(circle: Circle, points: Floats) -> tuple[Floats, Floats]:
    """Return each point's distance outside the rim, and the rim's outward normal there."""
    unit_x = (points[:, 0] - circle.center[0]) / circle.radius[0]
    unit_y = (points[:, 1] - circle.center[1]) / circle.radius[1]
    relative_radius = np.sqrt(unit_x * unit_x + unit_y * unit_y)
    out_x = unit_x / circle.radius[0]
    out_y = unit_y / circle.radius[1]
    length = np.sqrt(out_x * out_x + out_y * out_y) + 1e-12
    # Right at the centre there is no direction, but the rim is still far away.
    local_radius = np.maximum(relative_radius / length, min(circle.radius))
    return (relative_radius - 1) * local_radius, np.array([out_x / length, out_y / length]).T


def tukey_weights(distances: Floats, tolerance: float) -> Floats:
    """Return Tukey's biweight, which is 1 on the rim and falls to 0 at the tolerance."""
    return np.asarray(np.maximum(1 - (distances / tolerance) ** 2, 0) ** 2)


def fit_circle(
    start: Circle,
    points: Floats,
    weights: Floats,
    tolerance: float,
    *,
    free_aspect: bool = False,
) -> Circle:
    """Fit a circle to the points near `start`, by Gauss-Newton with Tukey's biweight.

    Points more than `tolerance` pixels from the rim are ignored. The ratio of the two radii changes
    only with `free_aspect`.
    """
    circle = start
    for _ in range(MAX_ITERATIONS):
        distances, normals = rim_distances(circle, points)
        # How far the rim moves outwards at each point when a radius doubles.
        stretch = normals * (points - circle.center)
        columns = [normals[:, 0], normals[:, 1]]
        growths = [(1.0, 1.0), (1.0, -1.0)] if free_aspect else [(1.0, 1.0)]
        columns += [stretch @ growth / mean_radius(circle) for growth in growths]
        jacobian = np.stack(columns, axis=1)
        weighted = jacobian.T * (weights * tukey_weights(distances, tolerance))
        # The damping keeps the parameters that a short arc cannot determine at their start.
        damping = 1e-3 * np.eye(len(columns))
        step = np.linalg.solve(weighted @ jacobian + damping, weighted @ distances)
        growth = step[2:] @ np.reshape(growths, (-1, 2)) / mean_radius(circle)
        center = circle.center + step[:2]
        radius = circle.radius * np.exp(np.clip(growth, -0.5, 0.5))
        circle = Circle((float(center[0]), float(center[1])), (float(radius[0]), float(radius[1])))
        if np.abs(step).max() < 0.02 * tolerance:
            break
    return circle
