"""Estimates a lens curve from edges that are straight, parallel and at right angles in the scene.

With the right curve the rays of a straight edge lie on a great circle, and the circles of parallel
edges meet in a vanishing point. That leaves one change of the curve unseen: stretching the scene
along the lens's axis keeps straight edges straight. Right angles between the vanishing points show
it, unless the lens faces a wall squarely. Then only the prior ties it to the rest of the curve.

The curve and the vanishing points are fitted together by iteratively reweighted least squares.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fishstream.estimate.curve import TERMS, CurveEstimate, nominal_slope, true_angles
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array

POINTS = 10  # along each edge
# Orthonormal polynomials along an edge. They sum its rays to a middle, a direction and a bend.
POLYNOMIALS = np.linalg.qr(np.vander(np.linspace(-1, 1, POINTS), increasing=True))[0].T
POLYNOMIALS *= np.sign(POLYNOMIALS[:, -1:]) / np.sqrt(POINTS)
ROUGHNESS_ORDERS = slice(3, 7)
ROUGHNESS_GAIN = 2.0  # an edge errs more in its bend than in its finer waves
# Standard errors that even a clean edge has, in radians: of its points, of its bend for each
# radian of its length, and of its direction.
POINT_ERROR = np.radians(0.008)
BEND_ERROR = 0.0004
DIRECTION_ERROR = np.radians(0.25)
MOST_DIRECTION_ERROR = np.radians(1.5)
MOST_BEND = 0.03  # over the square of the length; no lens bends a straight edge more
FEWEST_EDGES, MOST_EDGES = 30, 600

VANISHING_POINTS = 3
TRIALS = 600
SEED = 0
SEARCH_TOLERANCE = np.radians(1.5)
LEAST_SHARE = 0.05  # of the edges' weight, that a vanishing point needs
THIRD_POINT_SHARE = 0.5  # of that, for a point at right angles to two others
NEAREST_TO_POINT = 0.25  # a sine; nearer to a vanishing point, every direction leads to it
NEARLY_SQUARE = 0.13  # a cosine; directions within this are taken to be at right angles
RIGHT_ANGLE_ERROR = np.radians(0.5)

TOLERANCE = 3.0  # standard errors, at which the Geman-McClure loss levels off
# In each round, the share of the first doubt that is added to every error.
ANNEALING = (1.0, 0.6, 0.35, 0.2, 0.1, 0.0, 0.0, 0.0, 0.0)
# Edges within a cube of this side on the unit sphere belong to one thing, and err together.
WITNESS_CELL = 0.35
FEWEST_WITNESSES = 10  # for each lens
# The share of the edges that must lead to a vanishing point. Where fewer do, as in a ruin or a
# forest, the right angles cannot be relied on either.
LEAST_ORDER = 0.42
MOST_ERROR, LEAST_DEPARTURE = 1.0, 0.5  # degrees
DEPARTURE_PER_ERROR = 0.75
# One lens sees half of the scene and has no seam to check its FOV, so one crooked wall misleads it.
LONE_DEPARTURE_PER_ERROR = 4.0
LEAST_SIGNIFICANCE = 3.0
NUDGE = 1e-4
TINY = 1e-9


class EdgePoints(NamedTuple):
    """Points along edges. Each array is shaped (edges, POINTS, ...), in the camera's axes."""

    nominal: Array  # the angle off the axis, if the lens were equidistant
    outwards: Array  # the unit vector from the axis towards the point
    axis: Array

    @classmethod
    def of(cls, chains: Sequence[Array], lens: Lens) -> "EdgePoints":
        """From the result of `trace_chains` in the circle of an equidistant lens."""
        starts = np.cumsum([0, *map(len, chains)])
        bins = np.linspace(starts[:-1], starts[1:], POINTS, endpoint=False).T.astype(int).ravel()
        sums = np.add.reduceat(np.concatenate([np.empty((0, 2)), *chains]), bins)
        means = sums / np.diff(bins, append=starts[-1])[:, None]
        points = means.reshape(-1, POINTS, 2) @ np.linalg.inv(lens.shear).T
        radii = np.maximum(np.linalg.norm(points, axis=-1), TINY)
        outwards = (points / radii[..., None]) @ lens.pose[:, :2].T
        return cls(radii * lens.reach, outwards, np.broadcast_to(lens.pose[:, 2], outwards.shape))

    @classmethod
    def joined(cls, parts: Sequence["EdgePoints"]) -> "EdgePoints":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, chosen: Array) -> "EdgePoints":
        return EdgePoints(*(each[chosen] for each in self))

    def rays(self, angles: Array) -> Array:
        sines, cosines = np.sin(angles)[..., None], np.cos(angles)[..., None]
        return np.asarray(sines * self.outwards + cosines * self.axis)


class _Errors(NamedTuple):
    """The standard errors of each edge, in radians across it."""

    bend: Array
    direction: Array  # how far its ends are swung
    half_length: Array  # the RMS distance of its points from its middle


def is_trusted(curve: CurveEstimate, reach: float, has_seam: bool) -> bool:
    """Whether a curve from edges is likely to be better than the equidistant rule."""
    error = curve.error(reach)
    margin = DEPARTURE_PER_ERROR if has_seam else LONE_DEPARTURE_PER_ERROR
    is_worth_it = curve.departure(reach) > max(LEAST_DEPARTURE, margin * error)
    return error < MOST_ERROR and is_worth_it and curve.significance() > LEAST_SIGNIFICANCE


def fit_curve(edges: EdgePoints, prior: CurveEstimate) -> CurveEstimate | None:
    """The posterior, or None where too few edges are straight and parallel."""
    lenses = len(np.unique(edges.axis[:, 0], axis=0))
    edges, errors = _straight_edges(edges, prior.terms)
    if len(edges.nominal) < FEWEST_EDGES:
        return None
    moments = _moments(edges, prior.terms)[0]
    cells = np.floor(_unit(moments[:, 0]) / WITNESS_CELL)
    witnesses = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    shares = np.bincount(witnesses)[witnesses] ** -0.5
    points = _vanishing_points(moments, shares * errors.half_length / errors.direction)
    if len(points) < 2:
        return None
    square_pairs = np.argwhere(np.triu(np.abs(points @ points.T) < NEARLY_SQUARE, 1))
    if len(square_pairs) < VANISHING_POINTS:  # two directions may be nearly square by chance
        square_pairs = square_pairs[:0]

    terms = prior.terms
    information = np.eye(TERMS + points.size)
    information[:TERMS, :TERMS] = np.linalg.inv(prior.covariance)
    for doubt in ANNEALING:
        residuals, jacobian = _linearised(_moments(edges, terms), points, errors)
        by_curve = jacobian[0, :, :TERMS]
        bend_doubt = _dot(by_curve @ prior.covariance, by_curve)
        direction_doubt = (SEARCH_TOLERANCE / 2 * errors.half_length / errors.direction) ** 2
        variances = 1 + doubt**2 * np.stack([bend_doubt, direction_doubt])
        squares = residuals**2 / (variances * TOLERANCE**2)
        # An edge that is bent has no direction either.
        fits = np.cumprod(1 / (1 + squares) ** 2, axis=0)
        weights = fits * shares / variances

        cosines, by_cosines = _right_angles(points, square_pairs)
        rows = jacobian.reshape(-1, len(information))
        known = information + by_cosines.T @ by_cosines
        hessian = (rows.T * weights.ravel()) @ rows + known
        gradients = np.einsum("ke,keu->eu", weights * residuals, jacobian)
        gradient = gradients.sum(axis=0) + cosines @ by_cosines
        gradient[:TERMS] += information[:TERMS, :TERMS] @ (terms - prior.terms)
        step = -np.linalg.solve(hessian, gradient)
        terms = terms + step[:TERMS]
        points = _unit(points + step[TERMS:].reshape(-1, 3))

    has_witnesses = np.sum(shares[fits[1] > 0.5] ** 2) >= FEWEST_WITNESSES * lenses
    if not has_witnesses or np.average(fits[1], weights=shares) < LEAST_ORDER:
        return None
    # The sandwich estimator: it goes by how much the witnesses disagree, and not by their errors.
    by_witness = np.zeros((witnesses.max() + 1, len(information)))
    np.add.at(by_witness, witnesses, gradients)
    flattening = weights * 4 * squares / (1 + squares)
    inverse = np.linalg.inv(hessian - (rows.T * flattening.ravel()) @ rows)
    covariance = inverse @ (by_witness.T @ by_witness + known) @ inverse
    return CurveEstimate(terms, covariance[:TERMS, :TERMS])


def _straight_edges(edges: EdgePoints, terms: Array) -> tuple[EdgePoints, _Errors]:
    """The edges with the surest direction, of those that some lens could make straight."""
    moments = POLYNOMIALS @ edges.rays(true_angles(edges.nominal, terms)[0])
    strays = _dot(moments, _normals(moments)[:, None])
    roughness = np.sqrt(np.mean(strays[:, ROUGHNESS_ORDERS] ** 2, axis=1))
    noise = np.hypot(ROUGHNESS_GAIN * roughness, POINT_ERROR)
    half_length = np.linalg.norm(moments[:, 1], axis=-1)
    length = half_length * np.sqrt(12)
    is_straight = np.abs(strays[:, 2]) < TOLERANCE * noise + MOST_BEND * length**2
    usable = np.flatnonzero(is_straight & (noise < MOST_DIRECTION_ERROR * half_length))
    chosen = usable[np.argsort(noise[usable] / half_length[usable], kind="stable")[:MOST_EDGES]]
    bend = np.hypot(noise, BEND_ERROR * length)
    direction = np.hypot(noise, DIRECTION_ERROR * half_length)
    return edges.select(chosen), _Errors(bend[chosen], direction[chosen], half_length[chosen])


def _moments(edges: EdgePoints, terms: Array) -> Array:
    """Each edge's middle, direction and bend, then the same with each term nudged.

    Shaped (1 + TERMS, edges, 3, 3). They are scaled to measure distances across the edge in the
    picture (Sampson's distance), since angles would favour a curve that shrinks every edge.
    """
    angles, slopes = true_angles(edges.nominal, terms)
    rays, tangents = edges.rays(angles), edges.rays(angles + np.pi / 2)
    moments = np.repeat([POLYNOMIALS[:3] @ rays], 1 + TERMS, axis=0)
    moments[1:] += (POLYNOMIALS[:3] * NUDGE * np.moveaxis(slopes, -1, 0)[:, :, None]) @ tangents

    nominal, outwards, axis = (each[:, POINTS // 2] for each in edges)
    nudged = terms + NUDGE * np.eye(1 + TERMS, TERMS, -1)
    middles = np.vstack([np.zeros(len(nominal)), NUDGE * slopes[:, POINTS // 2].T])
    middles += angles[:, POINTS // 2]
    stretches = np.stack([nominal_slope(*each) for each in zip(middles, nudged, strict=True)])
    normals = _normals(moments)
    radial = _dot(normals, outwards) * np.cos(middles) - _dot(normals, axis) * np.sin(middles)
    around = _dot(normals, np.cross(axis, outwards)) * np.sin(middles)
    return np.asarray(moments / np.hypot(radial / stretches, around / nominal)[..., None, None])


def _linearised(moments: Array, points: Array, errors: _Errors) -> tuple[Array, Array]:
    """Each edge's bend, and its swing from the nearest vanishing point, in standard errors.

    Returns those, shaped (2, edges), and their derivatives by the terms and by the points.
    """
    own = np.abs(_misses(moments[0], points)).argmin(axis=0)
    bends = _dot(_normals(moments), moments[:, :, 2]) / errors.bend

    def swings(moments: Array, targets: Array) -> Array:
        planes = _unit(np.cross(moments[..., 0, :], targets))
        return np.asarray(_dot(planes, moments[..., 1, :]) / errors.direction)

    residuals = np.stack([bends, swings(moments, points[own])], axis=-1)
    by_terms = ((residuals[1:] - residuals[0]) / NUDGE).T
    moved = swings(moments[0], points[own] + NUDGE * np.eye(3)[:, None])
    by_points = np.zeros((2, len(own), len(points), 3))
    by_points[1, np.arange(len(own)), own] = (moved - residuals[0, :, 1]).T / NUDGE
    jacobian = np.concatenate([by_terms, by_points.reshape(2, len(own), -1)], axis=-1)
    is_too_near = _sines(moments[0], points)[own, np.arange(len(own))] < NEAREST_TO_POINT
    jacobian[1, is_too_near] = 0
    return residuals[0].T, jacobian


def _right_angles(points: Array, pairs: Array) -> tuple[Array, Array]:
    """The cosine between each pair of vanishing points in standard errors, and its derivatives."""
    cosines = _dot(points[pairs[:, 0]], points[pairs[:, 1]])
    by_points = np.zeros((len(pairs), len(points), 3))
    for row, pair in enumerate(pairs):
        by_points[row, pair] = points[pair[::-1]] - cosines[row] * points[pair]
    rows = np.hstack([np.zeros((len(pairs), TERMS)), by_points.reshape(-1, points.size)])
    return cosines / RIGHT_ANGLE_ERROR, rows / RIGHT_ANGLE_ERROR


def _vanishing_points(moments: Array, weights: Array) -> Array:
    """The directions that most edges lead to, by RANSAC, shaped (points, 3)."""
    weights = weights / weights.sum()
    pairs = np.random.default_rng(SEED).choice(len(weights), (2, TRIALS), p=weights)
    trials = _unit(np.cross(*_normals(moments)[pairs[:, pairs[0] != pairs[1]]]))
    support = np.exp(-0.5 * (_misses(moments, trials) / SEARCH_TOLERANCE) ** 2)
    support *= _sines(moments, trials) > NEAREST_TO_POINT
    points: list[Array] = []
    while len(points) < VANISHING_POINTS:
        scores = support @ weights
        if len(points) == 2 and abs(points[0] @ points[1]) < NEARLY_SQUARE:
            # The third direction of a room is often the faintest, so it is looked for first.
            third = scores * (np.abs(trials @ np.transpose(points)).max(axis=1) < NEARLY_SQUARE)
            if third.max() > THIRD_POINT_SHARE * LEAST_SHARE:
                scores = third / THIRD_POINT_SHARE
        if scores.max() < LEAST_SHARE:
            break
        points.append(trials[scores.argmax()])
        # An edge that comes anywhere near a point is used up, or the point would be found twice.
        weights = weights * (1 - support[scores.argmax()] ** 0.25)
    return np.reshape(points, (-1, 3))


def _misses(moments: Array, points: Array) -> Array:
    """The radians by which each edge would have to swing to lead to each point: (points, edges)."""
    return np.asarray(points @ _normals(moments).T / np.maximum(_sines(moments, points), TINY))


def _sines(moments: Array, points: Array) -> Array:
    return np.asarray(np.sqrt(np.abs(1 - (points @ _unit(moments[:, 0]).T) ** 2)))


def _normals(moments: Array) -> Array:
    return _unit(np.cross(moments[..., 0, :], moments[..., 1, :]))


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(_dot(vectors, vectors) + TINY**2)[..., None])


def _dot(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", one, other))
