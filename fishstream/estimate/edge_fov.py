"""Estimates one lens's field of view from edges that are straight in the scene.

This is a plumb-line method. A straight edge and the lens span a plane, so at the right field of
view the edge's rays lie on a great circle. Every edge votes for the fields of view at which they
do. Curved objects vote too, but they do not agree with each other.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.edge_chains import trace_edge_chains, working_scale
from fishstream.estimate.ellipse import Circle, Floats, mean_radius
from fishstream.estimate.pictures import Pictures, check_pictures, size_of
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Size

AngleModel = Callable[[Floats, float], Floats]
ChainTracer = Callable[[NDArray[np.uint8], Circle], list[Floats]]

# Degrees.
COARSE_FOVS = np.arange(60.0, 301.0, 8.0)
FINE_FOVS = np.arange(60.0, 300.01, 0.25)
POINTS_PER_CHAIN = 32
MAX_CHAINS = 400  # per picture; short chains hardly bend, so they are the first to go
# RMS pixels of the traced picture. An edge is straight if its residual is below the first. However
# smooth it looks, its residual counts as at least the second.
MAX_RESIDUAL = 0.8
MIN_RESIDUAL = 0.1
# Degrees. A wider vote is ignored. No vote is narrower than the second value, since real walls and
# lenses are imperfect.
MAX_VOTE_WIDTH = 25.0
MIN_VOTE_WIDTH = 2.5
VOTE_SPREAD = 1.3
# The side, in radii, of the squares within which edges are not independent.
CLUSTER_SIZE = 0.2
MIN_EDGES = 5
MIN_INLIER_FRACTION = 0.3
SEED = 0
BOOTSTRAP_SAMPLES = 200
MAX_UNCERTAINTY = 30.0
# The relative error of the field of view that the votes cannot reveal: the lens deviates from its
# model, and the circle is a little off.
MODEL_ERROR = 0.035
SURE_UNCERTAINTY = 15.0


@dataclass(frozen=True)
class FovEstimate:
    """A field of view in degrees, and the number of edges that agree on it.

    `uncertainty`, in degrees either way, joins the spread of the edges' votes with an allowance
    for a lens that departs a little from the model given.
    """

    fov: float
    uncertainty: float
    edges: int

    @property
    def is_sure(self) -> bool:
        return self.uncertainty <= SURE_UNCERTAINTY

    def overrules(self, assumed: float) -> bool:
        """Return whether the estimate is sure, and clearly differs from the assumed FOV."""
        return self.is_sure and abs(self.fov - assumed) > self.uncertainty


def circle_of(lens: Lens, size: Size) -> Circle:
    return Circle(lens.center_pixels(size), lens.radius_pixels(size))


def fov_from_edges(
    pictures: Pictures, lens: Lens, trace: ChainTracer = trace_edge_chains
) -> FovEstimate | None:
    """Estimate the FOV under the lens's model. Return None if too few edges are straight."""

    def off_axis(radii: Floats, fov: float) -> Floats:
        if fov > MODELS[lens.model].max_fov:
            return np.full_like(radii, np.nan)
        return lens.with_fov(fov).theta_at(radii)

    return estimate_fov(pictures, circle_of(lens, size_of(pictures[0])), off_axis, trace)


def estimate_fov(
    pictures: Pictures, circle: Circle, off_axis: AngleModel, trace: ChainTracer = trace_edge_chains
) -> FovEstimate | None:
    """Estimate the full angle across `circle`. Return None if too few edges are straight.

    `off_axis(fraction_of_radius, fov_degrees)` is the lens model. It gives the angle from the
    axis in radians, and may give NaN for a field of view that the model cannot have.
    """
    check_pictures(pictures)
    traced = (sorted(trace(picture, circle), key=len) for picture in pictures)
    chains = [chain for each in traced for chain in each[-MAX_CHAINS:]]
    if len(chains) < MIN_EDGES:
        return None
    points = np.stack([_resample(chain) for chain in chains])
    pixels_per_radius = mean_radius(circle) * working_scale(circle)
    by_fov = [_line_residuals(points, off_axis, float(fov)) for fov in COARSE_FOVS]
    residuals = np.stack(by_fov, axis=1)
    fovs, widths, voters = _votes(residuals * pixels_per_radius)
    return _consensus(fovs, widths, points[voters])


def _resample(chain: Floats) -> Floats:
    """Pick the same number of points from every chain, so that all fit in one array."""
    indices = np.linspace(0, len(chain) - 1, POINTS_PER_CHAIN)
    return np.asarray(chain[np.round(indices).astype(int)])


def _line_residuals(points: Floats, off_axis: AngleModel, fov: float) -> Floats:
    """Return each chain's RMS distance from the image of the best straight line, in radii.

    It is Sampson's distance in the picture, since angles would favour the narrowest FOV.
    """
    step = 1e-4
    radius = np.maximum(np.hypot(points[..., 0], points[..., 1]), step)
    cosine, sine = points[..., 0] / radius, points[..., 1] / radius
    with np.errstate(invalid="ignore"):
        angle = off_axis(radius, fov)
        rate = (off_axis(radius + step, fov) - angle) / step
    if not np.isfinite(rate).all():
        return np.full(len(points), np.inf)
    sideways, forward = np.sin(angle), np.cos(angle)
    rays = np.stack([sideways * cosine, sideways * sine, forward], axis=-1)
    planes = np.linalg.eigh(rays.swapaxes(1, 2) @ rays)[1][:, :, 0]
    plane_x, plane_y, plane_z = planes.T[:, :, None]

    outwards = plane_x * cosine + plane_y * sine
    off_plane = outwards * sideways + plane_z * forward
    radial_rate = (outwards * forward - plane_z * sideways) * rate
    tangential_rate = (plane_y * cosine - plane_x * sine) * sideways / radius
    squares = off_plane**2 / (radial_rate**2 + tangential_rate**2 + 1e-12)
    return np.asarray(np.sqrt(squares.mean(axis=1)))


def _votes(residuals: Floats) -> tuple[Floats, Floats, NDArray[np.intp]]:
    """Return the best FOV, the vote's width and the index of each chain that can be straight."""
    best = residuals.argmin(axis=1)
    voters = np.flatnonzero((best > 0) & (best < len(COARSE_FOVS) - 1))
    squares = np.stack([residuals[voters, best[voters] + step] ** 2 for step in (-1, 0, 1)])
    is_finite = np.isfinite(squares).all(axis=0)
    voters = voters[is_finite]
    before, lowest, after = squares[:, is_finite]

    curvature = np.maximum(before + after - 2 * lowest, 1e-12) / 2
    offset = (before - after) / (4 * curvature)
    residual = np.sqrt(np.maximum(lowest - curvature * offset**2, 0))
    spacing = COARSE_FOVS[1] - COARSE_FOVS[0]
    fovs = COARSE_FOVS[best[voters]] + spacing * offset
    # The width is the change of FOV that would bend the chain by as much as its residual.
    widths = spacing * np.maximum(residual, MIN_RESIDUAL) / np.sqrt(curvature)
    keep = (residual < MAX_RESIDUAL) & (widths < MAX_VOTE_WIDTH)
    return fovs[keep], np.hypot(widths[keep], MIN_VOTE_WIDTH), voters[keep]


def _consensus(fovs: Floats, widths: Floats, points: Floats) -> FovEstimate | None:
    """Return the mode of the votes' kernel density, or None if too few votes agree with it."""
    if len(fovs) < MIN_EDGES:
        return None
    # Edges of one object, or one edge in several frames, have correlated errors. They are
    # clustered.
    cells = np.floor(points.mean(axis=1) / CLUSTER_SIZE)
    clusters = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    cluster_sizes = np.bincount(clusters)
    weights = 1 / (widths * np.sqrt(cluster_sizes[clusters]))
    support = np.zeros((len(cluster_sizes), len(FINE_FOVS)))
    kernels = np.exp(-0.5 * ((FINE_FOVS - fovs[:, None]) / (VOTE_SPREAD * widths[:, None])) ** 2)
    np.add.at(support, clusters, weights[:, None] * kernels)
    fov = float(FINE_FOVS[support.sum(axis=0).argmax()])

    agrees = np.abs(fovs - fov) < 2 * widths
    agreeing_clusters = len(np.unique(clusters[agrees]))
    inlier_fraction = weights[agrees].sum() / weights.sum()
    if agreeing_clusters < MIN_EDGES or inlier_fraction < MIN_INLIER_FRACTION:
        return None

    # The uncertainty is the larger of two: that of a bootstrap, and that of the votes' widths.
    probabilities = np.full(len(cluster_sizes), 1 / len(cluster_sizes))
    random = np.random.default_rng(SEED)
    draws = random.multinomial(len(cluster_sizes), probabilities, BOOTSTRAP_SAMPLES)
    resampled = np.percentile(np.abs(FINE_FOVS[(draws @ support).argmax(axis=1)] - fov), 95)
    expected = 2 / np.sqrt(np.sum(1 / (widths**2 * cluster_sizes[clusters])[agrees]))
    uncertainty = float(np.hypot(max(resampled, expected), MODEL_ERROR * fov))
    if uncertainty > MAX_UNCERTAINTY:
        return None
    return FovEstimate(fov, uncertainty, int(agrees.sum()))
