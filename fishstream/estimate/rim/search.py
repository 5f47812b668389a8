"""Proposes circles and ellipses that run through many of a picture's outer edges."""

import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.reduced import Box
from fishstream.estimate.rim.edges import Edges
from fishstream.estimate.rim.ellipse import Circle, Floats, closeness, fit_to_points, rim_distances

SEED = 0
GUESSES = 3000
SIZED_GUESSES = 400
VOTERS = 400
PROPOSALS = 4
SECOND_SAY = 0.2
FEWEST_EDGES = 30
# Cosine of the widest angle between an edge's normal and the rim's.
ALIGNMENT = 0.97
# How far an edge may be from the rim, as a share of the radius.
TOLERANCE = 0.016
LEAST_TOLERANCE = 1.2
# A guess is rougher than the rim that it settles on.
SEARCH_SLACK = 1.5
# Edges further than this many tolerances from a guess play no part in settling it.
SETTLING_REACH = 3.0
SETTLING_ROUNDS = 2
WIDEST_ASPECT = 2.4
# The centre is at least this share of the box from each side: half a circle is no lens.
CENTER_INSET = 0.2
SMALLEST_RADIUS = 0.15


def tolerance_for(circle: Circle) -> float:
    return max(LEAST_TOLERANCE, TOLERANCE * min(circle.radius))


def edges_on(circle: Circle, edges: Edges, reach: float) -> tuple[Edges, Floats]:
    """The edges that run along the rim within `reach` pixels, and their distances from it."""
    distances, normals = rim_distances(circle, edges.points)
    cosines = normals[:, 0] * edges.normals[:, 0] + normals[:, 1] * edges.normals[:, 1]
    near = np.flatnonzero((np.abs(distances) < reach) & (np.abs(cosines) > ALIGNMENT))
    return Edges(edges.points[near], edges.normals[near], edges.weights[near]), distances[near]


def propose(edges: Edges, box: Box, *, squeezed: bool) -> list[Circle]:
    """The few true circles, or ellipses if `squeezed`, that the edges support best."""
    if len(edges.points) < FEWEST_EDGES:
        return []
    chosen = _draw(edges, (GUESSES, 4 if squeezed else 3))
    guesses = _through_points(edges.points[chosen], edges.normals[chosen], box, squeezed)
    starts = _most_supported(guesses, edges, box)
    for _ in range(SETTLING_ROUNDS):
        starts = _within(box, [_settle(start, edges, free_aspect=squeezed) for start in starts])
    return starts


def propose_sized(edges: Edges, box: Box, radius: tuple[float, float]) -> list[Circle]:
    """The best places for a rim of known size. One edge and its normal give a guess."""
    if len(edges.points) < FEWEST_EDGES:
        return []
    chosen = _draw(edges, (SIZED_GUESSES,))
    directions = edges.normals[chosen] * radius
    spokes = directions / np.linalg.norm(directions, axis=1, keepdims=True) * radius
    centers = np.concatenate([edges.points[chosen] - spokes, edges.points[chosen] + spokes])
    guesses = np.hstack([centers, np.broadcast_to(radius, centers.shape)])
    starts = _most_supported(guesses, edges, box)
    return _within(box, [_settle(start, edges, free_size=False) for start in starts])


def _draw(edges: Edges, shape: tuple[int, ...]) -> NDArray[np.int64]:
    weights = edges.weights.astype(np.float64)
    return np.random.default_rng(SEED).choice(len(weights), shape, p=weights / weights.sum())


def _through_points(samples: Floats, normals: Floats, box: Box, squeezed: bool) -> Floats:
    """Rows of (x, y, rx, ry) that solve x^2 + y^2 = a x + b y + c + d (x^2 - y^2)."""
    middle = np.array([box.left + box.right, box.top + box.bottom]) / 2
    x, y = np.moveaxis((samples - middle) / box.width, -1, 0)
    terms = [x, y, np.ones_like(x)]
    if squeezed:
        terms.append(x * x - y * y)
    systems = np.stack(terms, axis=-1)
    solvable = np.abs(np.linalg.det(systems)) > 1e-9
    solutions = np.linalg.solve(systems[solvable], (x * x + y * y)[solvable, :, None])[..., 0]
    squeeze = solutions[:, 3] if squeezed else np.zeros(len(solutions))
    # Hyperbolas come out as ellipses too flat to pass for a lens.
    curvatures = np.maximum(np.stack([1 - squeeze, 1 + squeeze], axis=1), 1e-3)
    centers = solutions[:, :2] / (2 * curvatures)
    level = solutions[:, 2] + (curvatures * centers**2).sum(axis=1)
    radii = np.sqrt(np.maximum(level, 1e-9)[:, None] / curvatures)
    guesses = np.hstack([centers * box.width + middle, radii * box.width])

    # Most guesses cut across the very edges that they came from, and are not worth a vote.
    outwards = (samples[solvable] - guesses[:, None, :2]) * curvatures[:, None]
    along = np.abs((outwards * normals[solvable]).sum(axis=2))
    is_tangent = along > ALIGNMENT * np.linalg.norm(outwards, axis=2)
    return np.asarray(guesses[is_tangent.all(axis=1)])


def _plausible(guesses: Floats, box: Box) -> Floats:
    size = np.array([box.width, box.height])
    place = (guesses[:, :2] - (box.left, box.top)) / size
    radii = guesses[:, 2:]
    keep = (np.abs(place - 0.5) <= 0.5 - CENTER_INSET).all(axis=1)
    keep &= radii.max(axis=1) <= WIDEST_ASPECT * radii.min(axis=1)
    keep &= radii.min(axis=1) >= SMALLEST_RADIUS * size.min()
    keep &= radii.max(axis=1) <= size.max()
    return np.asarray(guesses[keep])


def _within(box: Box, circles: list[Circle]) -> list[Circle]:
    rows = np.reshape([(*circle.center, *circle.radius) for circle in circles], (-1, 4))
    return [_as_circle(row) for row in _plausible(rows, box)]


def _as_circle(row: Floats) -> Circle:
    return Circle((float(row[0]), float(row[1])), (float(row[2]), float(row[3])))


def _most_supported(guesses: Floats, edges: Edges, box: Box) -> list[Circle]:
    guesses = _plausible(guesses, box).astype(np.float32)
    if len(guesses) == 0:
        return []
    voters = _draw(edges, (VOTERS,))
    x, y = edges.points[voters].astype(np.float32).T
    normal_x, normal_y = edges.normals[voters].T
    center_x, center_y, radius_x, radius_y = guesses.T[:, :, None]
    unit_x = (x - center_x) / radius_x
    unit_y = (y - center_y) / radius_y
    votes = closeness(np.sqrt(unit_x**2 + unit_y**2) - 1, SEARCH_SLACK * TOLERANCE)
    out_x = unit_x / radius_x
    out_y = unit_y / radius_y
    votes *= (out_x * normal_x + out_y * normal_y) ** 2 > ALIGNMENT**2 * (out_x**2 + out_y**2)

    best = []
    say = np.ones(VOTERS, np.float32)
    for _ in range(PROPOSALS):
        winner = int(np.einsum("gv,v->g", votes, say).argmax())
        best.append(_as_circle(guesses[winner]))
        # Voters who have had their way count for little, so that the next rim is a different one.
        say[votes[winner] > 0] *= SECOND_SAY
    return best


def _settle(
    circle: Circle, edges: Edges, *, free_aspect: bool = False, free_size: bool = True
) -> Circle:
    tolerance = SEARCH_SLACK * tolerance_for(circle)
    near, _ = edges_on(circle, edges, SETTLING_REACH * tolerance)
    return fit_to_points(
        circle, near.points, near.weights, tolerance, free_aspect=free_aspect, free_size=free_size
    )
