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

BLEND_STRIP = OverlapStrip(step=0.25, half_width=4.0)  # the part of the overlap that is blended
RIM_ROWS = 5
CELL_SIZE = (8, 4)  # samples that are averaged, around the axis and along the radius
SLOPE_SPAN = 4  # the rows of cells across which a slope is taken
RING_RADII = np.linspace(0.4, 0.96, 28 * CELL_SIZE[1])  # in units of the seam's radius
SECTORS = 6  # of each circle
USABLE_LEVELS = (20, 235)  # cameras bend their tone curves outside these
PLAIN_CONTRAST = 0.03  # stops between cells; a place with more contrast gets less weight
# Cameras raise saturation, which exaggerates the colour cast in strong colours. A colour whose
# channels are this many stops apart gets half the weight.
STRONG_SATURATION = 2.0
MIN_CELLS = 40  # cells
ARCS = 20  # of the seam; their errors are taken as independent
MAD_TO_SIGMA = 1.4826

EXPONENTS = np.geomspace(2, 24, 32)
PRIOR_EXPONENT, PRIOR_SPREAD = 7.5, 0.4  # of a log-normal distribution
MIN_SCENE_BIAS = 0.04  # stops by which the scene itself may darken towards the rims
MAX_LOSS, MAX_CAST = 1.1, 0.35  # stops at the seam
NEGLIGIBLE_SLOPE = 0.3  # stops for each e-fold of the radius, or 0.003 for each degree


def estimate_vignetting(pictures: Pictures, camera: Camera) -> Vignetting:
    """Estimate the vignetting of a dual fisheye. It is zero unless the overlap clearly shows it."""
    size = size_of(pictures[0])
    slopes, seam_radius = _slopes_at_the_seam(pictures, camera, size)
    if not slopes.any():
        return Vignetting()
    losses = np.concatenate([_sector_losses(pictures, lens, seam_radius) for lens in camera.lenses])
    exponent = max(_likely_exponent(slopes[1], losses), slopes[1] / MAX_LOSS)
    at_seam = slopes / exponent
    at_seam = at_seam[1] + np.clip(at_seam - at_seam[1], -MAX_CAST, MAX_CAST)
    blue, green, red = np.round(at_seam / seam_radius**exponent, 3).tolist()
    return Vignetting((red, green, blue), round(float(exponent), 2))


def _slopes_at_the_seam(pictures: Pictures, camera: Camera, size: Size) -> tuple[Array, float]:
    """Return the BGR stops lost per unit of log radius, and the radius of the seam."""
    strip_maps = BLEND_STRIP.maps(camera, Plane(size))
    shared = erode_rows(strip_maps[0].seen & strip_maps[1].seen, RIM_ROWS)
    radii = [_radii(*each, size) for each in zip(strip_maps, camera.lenses, strict=True)]
    is_shared = _cell_means(shared) > 0.99
    if np.count_nonzero(is_shared) < MIN_CELLS:
        return np.zeros(3), 1.0
    steps = _radial_difference(np.log(radii[0] / radii[1]))
    is_step = is_shared[SLOPE_SPAN:] & is_shared[:-SLOPE_SPAN] & (steps > 0)
    steps[~is_step] = np.inf
    samples, weights, neutralities = [], [], []
    for picture in pictures:
        (front, is_lit), (back, is_also_lit) = (_stops(picture, *each) for each in strip_maps)
        ratio = back - front
        samples.append(_radial_difference(ratio) / steps[..., None])
        # The ratio is rough where parallax makes the lenses show different things.
        smoothness = (is_lit & is_also_lit) * _smoothness(ratio[..., 1])
        weights.append(np.minimum(smoothness[SLOPE_SPAN:], smoothness[:-SLOPE_SPAN]) * is_step)
        saturation = np.ptp(front[SLOPE_SPAN:] + back[:-SLOPE_SPAN], axis=-1) / 2
        neutralities.append(1 / (1 + (saturation / STRONG_SATURATION) ** 4))
    blue, green, red = cv2.split(np.concatenate(samples))
    weight, neutrality = np.concatenate(weights), np.concatenate(neutralities)
    slope = max(_significant_median(green, weight), 0)
    casts = [
        _significant_median((each - green) * neutrality, weight * neutrality)
        for each in (blue, red)
    ]
    seam_radius = float(np.median(radii[0][is_shared]))
    return slope + np.array([casts[0], 0, casts[1]]), seam_radius


def _radii(strip_map: StripMap, lens: Lens, size: Size) -> Array:
    """Return each cell's distance from the lens's centre, in radii."""
    offsets = (np.dstack(strip_map) - lens.center_pixels(size)) / lens.radius_pixels(size)
    return np.asarray(np.maximum(_cell_means(np.linalg.norm(offsets, axis=-1)), TINY))


def _sector_losses(pictures: Pictures, lens: Lens, seam_radius: float) -> Array:
    """Return the stops lost across the rings in each sector, as a sum of median gradients."""
    size = size_of(pictures[0])
    around = np.radians((np.arange(BLEND_STRIP.shape[1]) + 0.5) * BLEND_STRIP.step)
    axes = zip(lens.center_pixels(size), lens.radius_pixels(size), (np.cos, np.sin), strict=True)
    x, y = (
        (center + radius * seam_radius * np.outer(RING_RADII, trig(around))).astype(np.float32)
        for center, radius, trig in axes
    )
    by_sector = len(RING_RADII) // CELL_SIZE[1] - 1, SECTORS, -1
    all_gradients, all_weights = [], []
    for picture in pictures:
        stops, is_lit = _stops(picture, x, y)
        smoothness = is_lit * _smoothness(stops[..., 1])
        all_gradients.append(np.diff(stops[..., 1], axis=0).reshape(by_sector))
        all_weights.append(np.minimum(smoothness[1:], smoothness[:-1]).reshape(by_sector))
    gradients, weights = np.dstack(all_gradients), np.dstack(all_weights)
    is_usable = (weights.sum(axis=-1) > 0).all(axis=0)
    return np.asarray(-_weighted_median(gradients, weights).sum(axis=0)[is_usable])


def _likely_exponent(slope: float, losses: Array) -> float:
    """Return the exponent's posterior mean. The sectors' scatter measures the scene's bias."""
    errors = np.log(EXPONENTS / PRIOR_EXPONENT) / PRIOR_SPREAD
    log_posterior = -(errors**2) / 2
    if len(losses) >= SECTORS:
        inner, outer = RING_RADII[: CELL_SIZE[1]].mean(), RING_RADII[-CELL_SIZE[1] :].mean()
        predicted = slope / EXPONENTS * (outer**EXPONENTS - inner**EXPONENTS)
        spread = MAD_TO_SIGMA * np.median(np.abs(losses - np.median(losses)))
        spread += np.abs(predicted - np.median(losses)).min()  # no lens explains this part
        # The heavy tails of Cauchy's distribution allow for a scene that misleads in all sectors.
        errors = (predicted - np.median(losses)) / (spread + MIN_SCENE_BIAS)
        log_posterior -= 2 * np.log1p(errors**2)
    return float(np.exp(np.average(np.log(EXPONENTS), weights=np.exp(log_posterior))))


def _stops(picture: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the base-2 logarithm of each cell's BGR light, and whether its levels are usable."""
    levels = _cell_means(cv2.remap(picture, x, y, cv2.INTER_LINEAR))
    brightest = np.maximum.reduce(cv2.split(levels))
    is_lit = (levels[..., 1] > USABLE_LEVELS[0]) & (brightest < USABLE_LEVELS[1])
    return USUAL_GAMMA * np.log2(levels + 0.5), is_lit


def _smoothness(stops: Array) -> Array:
    """Return a weight for each cell, which falls with the tangential contrast near it."""
    contrast = np.abs(np.roll(stops, 1, axis=1) - np.roll(stops, -1, axis=1))
    return np.asarray(1 / (PLAIN_CONTRAST + cv2.blur(contrast, (3, 3))))


def _radial_difference(cells: Array) -> Array:
    return np.asarray(cells[SLOPE_SPAN:] - cells[:-SLOPE_SPAN])


def _cell_means(samples: Array) -> Array:
    size = samples.shape[1] // CELL_SIZE[0], samples.shape[0] // CELL_SIZE[1]
    return cv2.resize(samples.astype(np.float32), size, interpolation=cv2.INTER_AREA)


def _significant_median(values: Array, weights: Array) -> float:
    """Return the weighted median, shrunk so that it is 0 within two standard errors of 0."""
    if np.count_nonzero(weights) < MIN_CELLS:
        return 0.0
    median = float(_weighted_median(values.ravel(), weights.ravel()))
    # Parallax biases whole arcs, so the error comes from the scatter of their medians.
    arcs, arc_weights = (each.T.reshape(ARCS, -1) for each in (values, weights))
    totals = arc_weights.sum(axis=1)
    scatter = MAD_TO_SIGMA * _weighted_median(
        np.abs(_weighted_median(arcs, arc_weights) - median), totals
    )
    error = float(scatter * np.linalg.norm(totals) / totals.sum())
    threshold = max(2 * error, NEGLIGIBLE_SLOPE)
    return median - threshold**2 / median if abs(median) > threshold else 0.0


def _weighted_median(values: Array, weights: Array) -> Array:
    """Return the weighted median along the last axis."""
    positive = weights + np.finfo(np.float32).tiny
    return np.asarray(np.quantile(values, 0.5, axis=-1, weights=positive, method="inverted_cdf"))
