"""Estimates one lens's field of view from edges that are straight in the scene.

A straight edge and the lens span a plane, so at the right field of view the edge's rays lie on
a great circle. Every edge votes for the fields of view at which they do. Curved things vote
too, but not for the same one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.edge_chains import trace_chains, working_scale
from fishstream.estimate.ellipse import Circle, Floats, mean_radius
from fishstream.estimate.pictures import Pictures, check_pictures, size_of
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Size

OffAxis = Callable[[Floats, float], Floats]
ChainTracer = Callable[[NDArray[np.uint8], Circle], list[Floats]]

# Degrees.
COARSE_FOVS = np.arange(60.0, 301.0, 8.0)
FOVS = np.arange(60.0, 300.01, 0.25)
POINTS_PER_CHAIN = 32
MOST_CHAINS = 400  # of a picture; short ones hardly bend, so they say little
# Pixels of the traced picture: an edge is straight if it strays less than the first, and is
# never trusted to better than the second, however smooth it looks.
MOST_STRAY = 0.8
LEAST_STRAY = 0.1
# Degrees. Edges that allow a wider range than this say nothing; none is believed more closely
# than the other, since real walls and lenses are imperfect.
WIDEST_VOTE = 25.0
NARROWEST_VOTE = 2.5
VOTE_SPREAD = 1.3
# The side, in radii, of the squares within which edges are not independent.
WITNESS_CELL = 0.2
FEWEST_EDGES = 5
LEAST_AGREEMENT = 0.3
SEED = 0
RESAMPLES = 200
MOST_UNCERTAINTY = 30.0
# What agreement among edges cannot reveal, as a share of the field of view: the lens departs
# from its model, and the circle is a little off.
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
        """Whether it is sure, and clearly not the field of view that would be assumed."""
        return self.is_sure and abs(self.fov - assumed) > self.uncertainty


def circle_of(lens: Lens, size: Size) -> Circle:
    return Circle(lens.center_pixels(size), lens.radius_pixels(size))


def fov_from_edges(
    pictures: Pictures, lens: Lens, trace: ChainTracer = trace_chains
) -> FovEstimate | None:
    """The full angle across the lens's circle, or None where too few edges are straight."""

    def off_axis(radii: Floats, fov: float) -> Floats:
        if fov > MODELS[lens.model].max_fov:
            return np.full_like(radii, np.nan)
        return lens.with_fov(fov).theta_at(radii)

    return estimate_fov(pictures, circle_of(lens, size_of(pictures[0])), off_axis, trace)


def estimate_fov(
    pictures: Pictures, circle: Circle, off_axis: OffAxis, trace: ChainTracer = trace_chains
) -> FovEstimate | None:
    """The full angle across `circle`, or None where the scene has too few straight edges.

    `off_axis(fraction_of_radius, fov_degrees)` is the lens model. It gives the angle from the
    axis in radians, and may give NaN for a field of view that the model cannot have.
    """
    check_pictures(pictures)
    traced = (sorted(trace(picture, circle), key=len) for picture in pictures)
    chains = [chain for each in traced for chain in each[-MOST_CHAINS:]]
    if len(chains) < FEWEST_EDGES:
        return None
    points = np.stack([_thin(chain) for chain in chains])
    pixels_per_radius = mean_radius(circle) * working_scale(circle)
    strays = np.stack([_strays(points, off_axis, float(fov)) for fov in COARSE_FOVS], axis=1)
    fovs, widths, voters = _votes(strays * pixels_per_radius)
    return _consensus(fovs, widths, points[voters])


def _thin(chain: Floats) -> Floats:
    """The same number of points for every chain, so that all are judged in one array."""
    places = np.linspace(0, len(chain) - 1, POINTS_PER_CHAIN)
    return np.asarray(chain[np.round(places).astype(int)])


def _strays(points: Floats, off_axis: OffAxis, fov: float) -> Floats:
    """The RMS distance of each chain from the nearest picture of a straight line, in radii.

    Measured in the picture, since angles would favour the narrowest field of view.
    """
    step = 1e-4
    reach = np.maximum(np.hypot(points[..., 0], points[..., 1]), step)
    cosine, sine = points[..., 0] / reach, points[..., 1] / reach
    with np.errstate(invalid="ignore"):
        angle = off_axis(reach, fov)
        rate = (off_axis(reach + step, fov) - angle) / step
    if not np.isfinite(rate).all():
        return np.full(len(points), np.inf)
    sideways, forward = np.sin(angle), np.cos(angle)
    rays = np.stack([sideways * cosine, sideways * sine, forward], axis=-1)
    planes = np.linalg.eigh(rays.swapaxes(1, 2) @ rays)[1][:, :, 0]
    plane_x, plane_y, plane_z = planes.T[:, :, None]

    outwards = plane_x * cosine + plane_y * sine
    off_plane = outwards * sideways + plane_z * forward
    radial_rate = (outwards * forward - plane_z * sideways) * rate
    turning_rate = (plane_y * cosine - plane_x * sine) * sideways / reach
    squares = off_plane**2 / (radial_rate**2 + turning_rate**2 + 1e-12)
    return np.asarray(np.sqrt(squares.mean(axis=1)))


def _votes(strays: Floats) -> tuple[Floats, Floats, NDArray[np.intp]]:
    """For each chain that can be straight: at what field of view, how sharply, and its index."""
    best = strays.argmin(axis=1)
    voters = np.flatnonzero((best > 0) & (best < len(COARSE_FOVS) - 1))
    squares = np.stack([strays[voters, best[voters] + step] ** 2 for step in (-1, 0, 1)])
    is_finite = np.isfinite(squares).all(axis=0)
    voters = voters[is_finite]
    before, lowest, after = squares[:, is_finite]

    bend = np.maximum(before + after - 2 * lowest, 1e-12) / 2
    offset = (before - after) / (4 * bend)
    stray = np.sqrt(np.maximum(lowest - bend * offset**2, 0))
    spacing = COARSE_FOVS[1] - COARSE_FOVS[0]
    fovs = COARSE_FOVS[best[voters]] + spacing * offset
    # The change of field of view that would bend the chain by as much as it strays anyway.
    widths = spacing * np.maximum(stray, LEAST_STRAY) / np.sqrt(bend)
    keep = (stray < MOST_STRAY) & (widths < WIDEST_VOTE)
    return fovs[keep], np.hypot(widths[keep], NARROWEST_VOTE), voters[keep]


def _consensus(fovs: Floats, widths: Floats, points: Floats) -> FovEstimate | None:
    if len(fovs) < FEWEST_EDGES:
        return None
    # Edges of one thing, or one edge in several frames, err together: they count as one witness.
    cells = np.floor(points.mean(axis=1) / WITNESS_CELL)
    witnesses = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    crowds = np.bincount(witnesses)
    weights = 1 / (widths * np.sqrt(crowds[witnesses]))
    support = np.zeros((len(crowds), len(FOVS)))
    bells = np.exp(-0.5 * ((FOVS - fovs[:, None]) / (VOTE_SPREAD * widths[:, None])) ** 2)
    np.add.at(support, witnesses, weights[:, None] * bells)
    fov = float(FOVS[support.sum(axis=0).argmax()])

    agrees = np.abs(fovs - fov) < 2 * widths
    agreeing_witnesses = len(np.unique(witnesses[agrees]))
    share = weights[agrees].sum() / weights.sum()
    if agreeing_witnesses < FEWEST_EDGES or share < LEAST_AGREEMENT:
        return None

    # Two measures of doubt: how sharp the votes are, and how far another draw of them would go.
    chances = np.full(len(crowds), 1 / len(crowds))
    draws = np.random.default_rng(SEED).multinomial(len(crowds), chances, RESAMPLES)
    resampled = np.percentile(np.abs(FOVS[(draws @ support).argmax(axis=1)] - fov), 95)
    expected = 2 / np.sqrt(np.sum(1 / (widths**2 * crowds[witnesses])[agrees]))
    uncertainty = float(np.hypot(max(resampled, expected), MODEL_ERROR * fov))
    if uncertainty > MOST_UNCERTAINTY:
        return None
    return FovEstimate(fov, uncertainty, int(agrees.sum()))
