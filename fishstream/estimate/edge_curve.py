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

from fishstream.estimate.lens_curve import TERM_COUNT, CurveEstimate, nominal_slope, true_angles
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array

POINTS_PER_EDGE = 10  # along each edge
# Orthonormal polynomials along an edge. They reduce its rays to a middle, a direction and a bend.
POLYNOMIALS = np.linalg.qr(np.vander(np.linspace(-1, 1, POINTS_PER_EDGE), increasing=True))[0].T
POLYNOMIALS *= np.sign(POLYNOMIALS[:, -1:]) / np.sqrt(POINTS_PER_EDGE)
ROUGHNESS_ORDERS = slice(3, 7)
ROUGHNESS_GAIN = 2.0  # an edge's bend is noisier than its higher orders
# Standard errors that even a clean edge has, in radians: of its points, of its bend for each
# radian of its length, and of its direction.
POINT_ERROR = np.radians(0.008)
BEND_ERROR = 0.0004
DIRECTION_ERROR = np.radians(0.25)
MAX_DIRECTION_ERROR = np.radians(1.5)
MAX_BEND = 0.03  # over the square of the length; no lens bends a straight edge more
MIN_EDGES, MAX_EDGES = 30, 600

VANISHING_POINTS = 3
RANSAC_TRIALS = 600
SEED = 0
SEARCH_TOLERANCE = np.radians(1.5)
MIN_SUPPORT = 0.05  # the fraction of the edges' weight that a vanishing point needs
THIRD_POINT_FRACTION = 0.5  # of that, for a point that is orthogonal to two others
MIN_POINT_DISTANCE = 0.25  # a sine; a nearer edge points at it whatever its direction
ORTHOGONAL_COSINE = 0.13  # directions with a smaller cosine count as orthogonal
RIGHT_ANGLE_ERROR = np.radians(0.5)

LOSS_SCALE = 3.0  # standard errors, at which the Geman-McClure loss levels off
# Graduated non-convexity: the fraction of the initial uncertainty that each iteration adds to every
# standard error.
ANNEALING = (1.0, 0.6, 0.35, 0.2, 0.1, 0.0, 0.0, 0.0, 0.0)
# Edges within a cube of this side on the unit sphere form a cluster with correlated errors.
CLUSTER_SIZE = 0.35
MIN_CLUSTERS = 10  # for each lens
# The fraction of the edges that must point at a vanishing point. If fewer do, as in a ruin or a
# forest, the right angles cannot be relied on either.
MIN_INLIER_FRACTION = 0.42
MAX_ERROR, MIN_DEVIATION = 1.0, 0.5  # degrees
DEVIATION_PER_ERROR = 0.75
# One lens sees half of the scene and has no seam to check its FOV, so one crooked wall misleads it.
SINGLE_LENS_DEVIATION_PER_ERROR = 4.0
MIN_SIGNIFICANCE = 3.0
DIFFERENCE_STEP = 1e-4
TINY = 1e-9


class EdgePoints(NamedTuple):
    """Points along edges. Each array is shaped (edges, POINTS, ...), in the camera's axes."""

    nominal: Array  # the angle off the axis, if the lens were equidistant
    outwards: Array  # the unit vector from the axis towards the point
    axis: Array

    @classmethod
    def of(cls, chains: Sequence[Array], lens: Lens) -> "EdgePoints":
        """Resample the chains that `trace_edge_chains` found in an equidistant lens's circle."""
        starts = np.cumsum([0, *map(len, chains)])
        bin_starts = np.linspace(starts[:-1], starts[1:], POINTS_PER_EDGE, endpoint=False)
        bins = bin_starts.T.astype(int).ravel()
        sums = np.add.reduceat(np.concatenate([np.empty((0, 2)), *chains]), bins)
        means = sums / np.diff(bins, append=starts[-1])[:, None]
        points = means.reshape(-1, POINTS_PER_EDGE, 2) @ np.linalg.inv(lens.shear).T
        radii = np.maximum(np.linalg.norm(points, axis=-1), TINY)
        outwards = (points / radii[..., None]) @ lens.pose[:, :2].T
        return cls(
            radii * lens.max_theta, outwards, np.broadcast_to(lens.pose[:, 2], outwards.shape)
        )

    @classmethod
    def joined(cls, parts: Sequence["EdgePoints"]) -> "EdgePoints":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def select(self, chosen: Array) -> "EdgePoints":
        return EdgePoints(*(each[chosen] for each in self))

    def rays(self, angles: Array) -> Array:
        sines, cosines = np.sin(angles)[..., None], np.cos(angles)[..., None]
        return np.asarray(sines * self.outwards + cosines * self.axis)


class _EdgeErrors(NamedTuple):
    """The standard errors of each edge, in radians across it."""

    bend: Array
    direction: Array  # of the sideways offset of its ends
    half_length: Array  # the RMS distance of its points from its middle


def is_trusted(curve: CurveEstimate, max_theta: float, has_seam: bool) -> bool:
    """Return whether a curve from edges is likely to be better than the equidistant model."""
    error = curve.error(max_theta)
    margin = DEVIATION_PER_ERROR if has_seam else SINGLE_LENS_DEVIATION_PER_ERROR
    is_large_enough = curve.rms_deviation(max_theta) > max(MIN_DEVIATION, margin * error)
    return error < MAX_ERROR and is_large_enough and curve.significance() > MIN_SIGNIFICANCE


def fit_curve(edges: EdgePoints, prior: CurveEstimate) -> CurveEstimate | None:
    """Return the posterior of the curve, or None if too few edges are straight and parallel."""
    lenses = len(np.unique(edges.axis[:, 0], axis=0))
    edges, errors = _straight_edges(edges, prior.terms)
    if len(edges.nominal) < MIN_EDGES:
        return None
    moments = _moments(edges, prior.terms)[0]
    cells = np.floor(_unit(moments[:, 0]) / CLUSTER_SIZE)
    clusters = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    cluster_weights = np.bincount(clusters)[clusters] ** -0.5
    points = _vanishing_points(moments, cluster_weights * errors.half_length / errors.direction)
    if len(points) < 2:
        return None
    orthogonal_pairs = np.argwhere(np.triu(np.abs(points @ points.T) < ORTHOGONAL_COSINE, 1))
    if len(orthogonal_pairs) < VANISHING_POINTS:  # two directions can be orthogonal by chance
        orthogonal_pairs = orthogonal_pairs[:0]

    terms = prior.terms
    information = np.eye(TERM_COUNT + points.size)
    information[:TERM_COUNT, :TERM_COUNT] = np.linalg.inv(prior.covariance)
    for annealing in ANNEALING:
        residuals, jacobian = _linearised(_moments(edges, terms), points, errors)
        by_curve = jacobian[0, :, :TERM_COUNT]
        bend_variance = _dot(by_curve @ prior.covariance, by_curve)
        direction_variance = (SEARCH_TOLERANCE / 2 * errors.half_length / errors.direction) ** 2
        variances = 1 + annealing**2 * np.stack([bend_variance, direction_variance])
        squares = residuals**2 / (variances * LOSS_SCALE**2)
        # An edge that is bent has no direction either.
        robust_weights = np.cumprod(1 / (1 + squares) ** 2, axis=0)
        weights = robust_weights * cluster_weights / variances

        cosines, by_cosines = _right_angles(points, orthogonal_pairs)
        rows = jacobian.reshape(-1, len(information))
        prior_hessian = information + by_cosines.T @ by_cosines
        hessian = (rows.T * weights.ravel()) @ rows + prior_hessian
        gradients = np.einsum("ke,keu->eu", weights * residuals, jacobian)
        gradient = gradients.sum(axis=0) + cosines @ by_cosines
        gradient[:TERM_COUNT] += information[:TERM_COUNT, :TERM_COUNT] @ (terms - prior.terms)
        step = -np.linalg.solve(hessian, gradient)
        terms = terms + step[:TERM_COUNT]
        points = _unit(points + step[TERM_COUNT:].reshape(-1, 3))

    inlier_clusters = np.sum(cluster_weights[robust_weights[1] > 0.5] ** 2)
    inlier_fraction = np.average(robust_weights[1], weights=cluster_weights)
    if inlier_clusters < MIN_CLUSTERS * lenses or inlier_fraction < MIN_INLIER_FRACTION:
        return None
    # The cluster-robust sandwich estimator measures how much the clusters disagree, and does not
    # rely on the assumed standard errors.
    by_cluster = np.zeros((clusters.max() + 1, len(information)))
    np.add.at(by_cluster, clusters, gradients)
    flattening = weights * 4 * squares / (1 + squares)
    inverse = np.linalg.inv(hessian - (rows.T * flattening.ravel()) @ rows)
    covariance = inverse @ (by_cluster.T @ by_cluster + prior_hessian) @ inverse
    return CurveEstimate(terms, covariance[:TERM_COUNT, :TERM_COUNT])


def _straight_edges(edges: EdgePoints, terms: Array) -> tuple[EdgePoints, _EdgeErrors]:
    """Return the edges that some lens could make straight and whose direction is surest."""
    moments = POLYNOMIALS @ edges.rays(true_angles(edges.nominal, terms)[0])
    offsets = _dot(moments, _normals(moments)[:, None])
    roughness = np.sqrt(np.mean(offsets[:, ROUGHNESS_ORDERS] ** 2, axis=1))
    noise = np.hypot(ROUGHNESS_GAIN * roughness, POINT_ERROR)
    half_length = np.linalg.norm(moments[:, 1], axis=-1)
    length = half_length * np.sqrt(12)
    is_straight = np.abs(offsets[:, 2]) < LOSS_SCALE * noise + MAX_BEND * length**2
    usable = np.flatnonzero(is_straight & (noise < MAX_DIRECTION_ERROR * half_length))
    chosen = usable[np.argsort(noise[usable] / half_length[usable], kind="stable")[:MAX_EDGES]]
    bend = np.hypot(noise, BEND_ERROR * length)
    direction = np.hypot(noise, DIRECTION_ERROR * half_length)
    return edges.select(chosen), _EdgeErrors(bend[chosen], direction[chosen], half_length[chosen])


def _moments(edges: EdgePoints, terms: Array) -> Array:
    """Return each edge's middle, direction and bend, then the same with each term perturbed.

    Shaped (1 + TERMS, edges, 3, 3). They are scaled to measure distances across the edge in the
    picture (Sampson's distance), since angles would favour a curve that shrinks every edge.
    """
    angles, slopes = true_angles(edges.nominal, terms)
    rays, tangents = edges.rays(angles), edges.rays(angles + np.pi / 2)
    moments = np.repeat([POLYNOMIALS[:3] @ rays], 1 + TERM_COUNT, axis=0)
    changes = POLYNOMIALS[:3] * DIFFERENCE_STEP * np.moveaxis(slopes, -1, 0)[:, :, None]
    moments[1:] += changes @ tangents

    nominal, outwards, axis = (each[:, POINTS_PER_EDGE // 2] for each in edges)
    perturbed = terms + DIFFERENCE_STEP * np.eye(1 + TERM_COUNT, TERM_COUNT, -1)
    middle_changes = DIFFERENCE_STEP * slopes[:, POINTS_PER_EDGE // 2].T
    middles = np.vstack([np.zeros(len(nominal)), middle_changes])
    middles += angles[:, POINTS_PER_EDGE // 2]
    stretches = np.stack([nominal_slope(*each) for each in zip(middles, perturbed, strict=True)])
    normals = _normals(moments)
    radial = _dot(normals, outwards) * np.cos(middles) - _dot(normals, axis) * np.sin(middles)
    around = _dot(normals, np.cross(axis, outwards)) * np.sin(middles)
    return np.asarray(moments / np.hypot(radial / stretches, around / nominal)[..., None, None])


def _linearised(moments: Array, points: Array, errors: _EdgeErrors) -> tuple[Array, Array]:
    """Return the residuals of each edge in standard errors, and their Jacobian.

    The residuals are shaped (2, edges): the edge's bend, and the angle by which it misses the
    nearest vanishing point. The Jacobian is by the terms and then by the vanishing points.
    """
    nearest = np.abs(_direction_errors(moments[0], points)).argmin(axis=0)
    bends = _dot(_normals(moments), moments[:, :, 2]) / errors.bend

    def direction_residuals(moments: Array, targets: Array) -> Array:
        planes = _unit(np.cross(moments[..., 0, :], targets))
        return np.asarray(_dot(planes, moments[..., 1, :]) / errors.direction)

    residuals = np.stack([bends, direction_residuals(moments, points[nearest])], axis=-1)
    by_terms = ((residuals[1:] - residuals[0]) / DIFFERENCE_STEP).T
    moved = direction_residuals(moments[0], points[nearest] + DIFFERENCE_STEP * np.eye(3)[:, None])
    by_points = np.zeros((2, len(nearest), len(points), 3))
    indices = np.arange(len(nearest))
    by_points[1, indices, nearest] = (moved - residuals[0, :, 1]).T / DIFFERENCE_STEP
    jacobian = np.concatenate([by_terms, by_points.reshape(2, len(nearest), -1)], axis=-1)
    is_too_near = _sines_to_points(moments[0], points)[nearest, indices] < MIN_POINT_DISTANCE
    jacobian[1, is_too_near] = 0
    return residuals[0].T, jacobian


def _right_angles(points: Array, pairs: Array) -> tuple[Array, Array]:
    """Return the cosine of each pair of vanishing points in standard errors, and its Jacobian."""
    cosines = _dot(points[pairs[:, 0]], points[pairs[:, 1]])
    by_points = np.zeros((len(pairs), len(points), 3))
    for row, pair in enumerate(pairs):
        by_points[row, pair] = points[pair[::-1]] - cosines[row] * points[pair]
    rows = np.hstack([np.zeros((len(pairs), TERM_COUNT)), by_points.reshape(-1, points.size)])
    return cosines / RIGHT_ANGLE_ERROR, rows / RIGHT_ANGLE_ERROR


def _vanishing_points(moments: Array, weights: Array) -> Array:
    """Find the directions that most edges point at, by RANSAC, shaped (points, 3)."""
    weights = weights / weights.sum()
    pairs = np.random.default_rng(SEED).choice(len(weights), (2, RANSAC_TRIALS), p=weights)
    trials = _unit(np.cross(*_normals(moments)[pairs[:, pairs[0] != pairs[1]]]))
    support = np.exp(-0.5 * (_direction_errors(moments, trials) / SEARCH_TOLERANCE) ** 2)
    support *= _sines_to_points(moments, trials) > MIN_POINT_DISTANCE
    points: list[Array] = []
    while len(points) < VANISHING_POINTS:
        scores = support @ weights
        if len(points) == 2 and abs(points[0] @ points[1]) < ORTHOGONAL_COSINE:
            # A room's third direction is often the faintest, so orthogonal trials are preferred.
            is_orthogonal = np.abs(trials @ np.transpose(points)).max(axis=1) < ORTHOGONAL_COSINE
            third = scores * is_orthogonal
            if third.max() > THIRD_POINT_FRACTION * MIN_SUPPORT:
                scores = third / THIRD_POINT_FRACTION
        if scores.max() < MIN_SUPPORT:
            break
        points.append(trials[scores.argmax()])
        # An edge that comes anywhere near a point is used up, or the point would be found twice.
        weights = weights * (1 - support[scores.argmax()] ** 0.25)
    return np.reshape(points, (-1, 3))


def _direction_errors(moments: Array, points: Array) -> Array:
    """Return the radians by which each edge misses each point, shaped (points, edges)."""
    sines = np.maximum(_sines_to_points(moments, points), TINY)
    return np.asarray(points @ _normals(moments).T / sines)


def _sines_to_points(moments: Array, points: Array) -> Array:
    """Return the sine of the angle from each point to each edge's middle."""
    return np.asarray(np.sqrt(np.abs(1 - (points @ _unit(moments[:, 0]).T) ** 2)))


def _normals(moments: Array) -> Array:
    """Return the normal of the plane through the lens and each edge."""
    return _unit(np.cross(moments[..., 0, :], moments[..., 1, :]))


def _unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.sqrt(_dot(vectors, vectors) + TINY**2)[..., None])


def _dot(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", one, other))
