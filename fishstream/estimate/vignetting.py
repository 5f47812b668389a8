"""Estimates how much light two lenses lose towards their rims, in each colour.

In the overlap both lenses see the same things at different radii. That gives the slope of the
loss at the seam, whatever the scene. It cannot tell how far inwards the loss reaches. For that,
a prior from real cameras is weighed against the median radial gradient inside the circles.
"""

import cv2
import numpy as np

from fishstream.estimate.pictures import Pictures, size_of
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Plane, Size
from fishstream.render.stitch.strip import TINY, OverlapStrip, StripMap, erode_rows
from fishstream.render.stitch.tone import USUAL_GAMMA
from fishstream.settings import Vignetting

OVERLAP = OverlapStrip(0.25, 4.0)  # what the blend shows
RIM_ROWS = 5
CELL = (8, 4)  # samples that are averaged, around the axis and along the radius
SPAN = 4  # the rows of cells across which a slope is taken
RING_RADII = np.linspace(0.4, 0.96, 28 * CELL[1])  # in units of the seam's radius
SECTORS = 6  # of each circle
USABLE_LEVELS = (20, 235)  # cameras bend their tone curves outside these
PLAIN_CONTRAST = 0.03  # stops between cells; a place with more says less about the lens
# Cameras raise saturation, which exaggerates the cast in strong colours. It counts half in a
# colour whose channels are this many stops apart.
STRONG_SATURATION = 2.0
LEAST_EVIDENCE = 40  # cells
ARCS = 20  # of the seam; their errors are taken as independent
MAD_TO_SIGMA = 1.4826

EXPONENTS = np.geomspace(2, 24, 32)
PRIOR_EXPONENT, PRIOR_SPREAD = 7.5, 0.4  # of a log-normal distribution
LEAST_SCENE_BIAS = 0.04  # stops by which the scene itself may darken towards the rims
MOST_LOSS, MOST_CAST = 1.1, 0.35  # stops at the seam
NEGLIGIBLE_SLOPE = 0.3  # stops for each e-fold of the radius, or 0.003 for each degree


def estimate_vignetting(pictures: Pictures, camera: Camera) -> Vignetting:
    """No vignetting, unless the overlap clearly shows some."""
    size = size_of(pictures[0])
    slopes, seam_radius = _slopes_at_the_seam(pictures, camera, size)
    if not slopes.any():
        return Vignetting()
    losses = np.concatenate([_sector_losses(pictures, lens, seam_radius) for lens in camera.lenses])
    exponent = max(_likely_exponent(slopes[1], losses), slopes[1] / MOST_LOSS)
    at_seam = slopes / exponent
    at_seam = at_seam[1] + np.clip(at_seam - at_seam[1], -MOST_CAST, MOST_CAST)
    blue, green, red = np.round(at_seam / seam_radius**exponent, 3).tolist()
    return Vignetting((red, green, blue), round(float(exponent), 2))


def _slopes_at_the_seam(pictures: Pictures, camera: Camera, size: Size) -> tuple[Array, float]:
    """The BGR stops lost for each e-fold of the radius, and the seam's radius."""
    sights = OVERLAP.maps(camera, Plane(size))
    shared = erode_rows(sights[0].seen & sights[1].seen, RIM_ROWS)
    radii = [_radii(*each, size) for each in zip(sights, camera.lenses, strict=True)]
    is_shared = _cells(shared) > 0.99
    if np.count_nonzero(is_shared) < LEAST_EVIDENCE:
        return np.zeros(3), 1.0
    steps = _rise(np.log(radii[0] / radii[1]))
    is_step = is_shared[SPAN:] & is_shared[:-SPAN] & (steps > 0)
    steps[~is_step] = np.inf
    samples, weights, neutralities = [], [], []
    for picture in pictures:
        (front, is_lit), (back, is_also_lit) = (_stops(picture, *each) for each in sights)
        ratio = back - front
        samples.append(_rise(ratio) / steps[..., None])
        # The ratio is rough where parallax makes the lenses show different things.
        smoothness = (is_lit & is_also_lit) * _smoothness(ratio[..., 1])
        weights.append(np.minimum(smoothness[SPAN:], smoothness[:-SPAN]) * is_step)
        saturation = np.ptp(front[SPAN:] + back[:-SPAN], axis=-1) / 2
        neutralities.append(1 / (1 + (saturation / STRONG_SATURATION) ** 4))
    blue, green, red = cv2.split(np.concatenate(samples))
    weight, neutrality = np.concatenate(weights), np.concatenate(neutralities)
    slope = max(_clear_median(green, weight), 0)
    casts = [
        _clear_median((each - green) * neutrality, weight * neutrality) for each in (blue, red)
    ]
    seam_radius = float(np.median(radii[0][is_shared]))
    return slope + np.array([casts[0], 0, casts[1]]), seam_radius


def _radii(sight: StripMap, lens: Lens, size: Size) -> Array:
    offsets = (np.dstack(sight) - lens.center_pixels(size)) / lens.radius_pixels(size)
    return np.asarray(np.maximum(_cells(np.linalg.norm(offsets, axis=-1)), TINY))


def _sector_losses(pictures: Pictures, lens: Lens, seam_radius: float) -> Array:
    """The stops lost across the rings in each sector, as the sum of its median gradients."""
    size = size_of(pictures[0])
    around = np.radians((np.arange(OVERLAP.shape[1]) + 0.5) * OVERLAP.step)
    axes = zip(lens.center_pixels(size), lens.radius_pixels(size), (np.cos, np.sin), strict=True)
    x, y = (
        (center + radius * seam_radius * np.outer(RING_RADII, wave(around))).astype(np.float32)
        for center, radius, wave in axes
    )
    by_sector = len(RING_RADII) // CELL[1] - 1, SECTORS, -1
    all_gradients, all_weights = [], []
    for picture in pictures:
        stops, is_lit = _stops(picture, x, y)
        smoothness = is_lit * _smoothness(stops[..., 1])
        all_gradients.append(np.diff(stops[..., 1], axis=0).reshape(by_sector))
        all_weights.append(np.minimum(smoothness[1:], smoothness[:-1]).reshape(by_sector))
    gradients, weights = np.dstack(all_gradients), np.dstack(all_weights)
    is_usable = (weights.sum(axis=-1) > 0).all(axis=0)
    return np.asarray(-_median(gradients, weights).sum(axis=0)[is_usable])


def _likely_exponent(slope: float, losses: Array) -> float:
    """The posterior mean. The sectors' scatter shows how much the scene itself varies."""
    errors = np.log(EXPONENTS / PRIOR_EXPONENT) / PRIOR_SPREAD
    log_posterior = -(errors**2) / 2
    if len(losses) >= SECTORS:
        inner, outer = RING_RADII[: CELL[1]].mean(), RING_RADII[-CELL[1] :].mean()
        predicted = slope / EXPONENTS * (outer**EXPONENTS - inner**EXPONENTS)
        spread = MAD_TO_SIGMA * np.median(np.abs(losses - np.median(losses)))
        spread += np.abs(predicted - np.median(losses)).min()  # no lens explains this part
        # The heavy tails of Cauchy's distribution allow for a scene that misleads in all sectors.
        errors = (predicted - np.median(losses)) / (spread + LEAST_SCENE_BIAS)
        log_posterior -= 2 * np.log1p(errors**2)
    return float(np.exp(np.average(np.log(EXPONENTS), weights=np.exp(log_posterior))))


def _stops(picture: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The base-2 log of the BGR light in each cell, and whether its levels can be trusted."""
    levels = _cells(cv2.remap(picture, x, y, cv2.INTER_LINEAR))
    brightest = np.maximum.reduce(cv2.split(levels))
    is_lit = (levels[..., 1] > USABLE_LEVELS[0]) & (brightest < USABLE_LEVELS[1])
    return USUAL_GAMMA * np.log2(levels + 0.5), is_lit


def _smoothness(stops: Array) -> Array:
    """A weight for each cell, which falls with the contrast around the axis near it."""
    contrast = np.abs(np.roll(stops, 1, axis=1) - np.roll(stops, -1, axis=1))
    return np.asarray(1 / (PLAIN_CONTRAST + cv2.blur(contrast, (3, 3))))


def _rise(cells: Array) -> Array:
    return np.asarray(cells[SPAN:] - cells[:-SPAN])


def _cells(samples: Array) -> Array:
    size = samples.shape[1] // CELL[0], samples.shape[0] // CELL[1]
    return cv2.resize(samples.astype(np.float32), size, interpolation=cv2.INTER_AREA)


def _clear_median(values: Array, weights: Array) -> float:
    """The weighted median, which shrinks to 0 as it comes within two standard errors of that."""
    if np.count_nonzero(weights) < LEAST_EVIDENCE:
        return 0.0
    median = float(_median(values.ravel(), weights.ravel()))
    # Parallax biases whole arcs, so the error comes from the scatter of their medians.
    arcs, arc_weights = (each.T.reshape(ARCS, -1) for each in (values, weights))
    totals = arc_weights.sum(axis=1)
    scatter = MAD_TO_SIGMA * _median(np.abs(_median(arcs, arc_weights) - median), totals)
    error = float(scatter * np.linalg.norm(totals) / totals.sum())
    threshold = max(2 * error, NEGLIGIBLE_SLOPE)
    return median - threshold**2 / median if abs(median) > threshold else 0.0


def _median(values: Array, weights: Array) -> Array:
    """Weighted, along the last axis."""
    positive = weights + np.finfo(np.float32).tiny
    return np.asarray(np.quantile(values, 0.5, axis=-1, weights=positive, method="inverted_cdf"))
