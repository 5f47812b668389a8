"""Refines a pair of lenses by Gauss-Newton on the overlap's photometric error.

The overlap is cut into cells. Each gives the Lucas-Kanade normal equations for the shift between
the lenses there. Cells that do not match, such as those with near objects or flare, get a low
weight. A Gaussian prior keeps each parameter near its start.
"""

from collections.abc import Set
from dataclasses import dataclass, replace

import cv2
import numpy as np

from fishstream.estimate.lens_curve import RIM_TERMS, curved
from fishstream.estimate.overlap import LensOverlap, StripDetail
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size, euler_angles, rotation
from fishstream.render.stitch.strip import OverlapStrip, erode_rows
from fishstream.system.threads import in_strips

# For each lens, the profile keys whose values must not change.
FixedKeys = tuple[Set[str], ...]

# Each parameter is measured in standard deviations of its prior. The overlap shows only sums and
# differences of some parameters, and then the priors decide how a correction is shared.
FOV_SIGMA = 0.05  # relative, of both FOVs together
FOV_GAP_SIGMA = 0.0015  # between the two FOVs
CENTER_SIGMA = 0.01  # in radii
# A tilted sensor or a rolling shutter leaves a circle slightly out of round, in any direction.
SQUEEZE_SIGMA = 0.003
ELLIPSE_SQUEEZE_SIGMA = 0.01  # of a circle that is an ellipse already
TILT_SIGMA, ROLL_SIGMA = 2.0, 5.0  # degrees
RIM_BEND_SIGMA = 0.3  # degrees; see `rim_bend`
ROUND_TOLERANCE = 0.02
PARAM_COUNT = 14
FOV_PARAMS = slice(0, 2)  # the scale of both FOVs, and the gap between them
CIRCLE_PARAMS = slice(2, 10)  # for each lens: centre x, centre y, squeeze and shear
CENTER_INDICES = [2, 3, 6, 7]
ROTATION_PARAMS = slice(10, 13)  # the back lens's yaw, pitch and roll
RIM_INDEX = 13

CELL_ROWS, CELL_COLUMNS = 6, 72  # cells in a strip
DIFFERENCE_STEP = 0.01  # for the finite differences
MIN_CELL_WEIGHT = 0.02
# The errors of neighbouring cells are correlated, so this many count as one observation.
CORRELATED_CELLS = 6.0
MOMENTUM = 0.6
CONVERGED_PIXELS = 0.02
TINY = 1e-6


@dataclass(frozen=True, eq=False)
class PairModel:
    """Maps a vector of parameters to a camera with two lenses. All zeros give `start`."""

    start: Camera
    size: Size
    fixed: FixedKeys
    curve: Array | None = None  # the terms of the curve that equidistant lenses are given
    center_prior_weight: float = 1.0  # a factor on the prior that keeps the centres at their start

    @property
    def prior_weights(self) -> Array:
        """The weight of the prior that draws each parameter to 0."""
        prior_weights = np.ones(PARAM_COUNT)
        prior_weights[CENTER_INDICES] = self.center_prior_weight
        return prior_weights

    def terms(self, params: Array) -> Array:
        """Return the curve's terms. The overlap sees only the rim, so it adjusts only that."""
        return np.asarray(self.curve + params[RIM_INDEX] * RIM_BEND_SIGMA * RIM_TERMS)

    def camera(self, params: Array) -> Camera:
        """Return the camera that the parameters describe. Fixed values keep their start."""
        scale, gap = params[FOV_PARAMS]
        circle_params = params[CIRCLE_PARAMS].reshape(2, 4)
        angles = params[ROTATION_PARAMS] * (TILT_SIGMA, TILT_SIGMA, ROLL_SIGMA)
        lenses = []
        for index, sign in enumerate((1, -1)):
            lens, fixed = self.start.lenses[index], self.fixed[index]
            factor = float(np.exp(scale * FOV_SIGMA + sign * gap * FOV_GAP_SIGMA))
            lens = scale_fov(lens, factor, fixed)
            if self.curve is not None:
                lens = _with_curve(lens, self.terms(params), fixed)
            lenses.append(self._with_circle(lens, circle_params[index], fixed))
        if "roll" not in self.fixed[1]:
            lenses[1] = rotate_lens(lenses[1], rotation(*angles))
        return replace(self.start, lenses=tuple(lenses))

    def _with_circle(self, lens: Lens, circle: Array, fixed: Set[str]) -> Lens:
        """Return the lens with its circle moved, squeezed and sheared, unless that is fixed."""
        if "center" not in fixed:
            x, y = lens.center + circle[:2] * CENTER_SIGMA * lens.radius
            lens = replace(lens, center=(float(x), float(y)))
        if "radius" in fixed:
            return lens
        wide, high = lens.radius_pixels(self.size)
        is_round = abs(wide / high - 1) < ROUND_TOLERANCE
        squeeze = float(np.exp(circle[2] * (SQUEEZE_SIGMA if is_round else ELLIPSE_SQUEEZE_SIGMA)))
        shear = float(circle[3] * SQUEEZE_SIGMA)
        radius = lens.radius[0] * squeeze, lens.radius[1] / squeeze
        return replace(lens, radius=radius, skew=(lens.skew[0] + shear, lens.skew[1] + shear))


def scale_fov(lens: Lens, factor: float, fixed: Set[str]) -> Lens:
    """Scale the degrees per pixel: through the FOV, or through the radius if the FOV is fixed."""
    if "fov" not in fixed:
        return lens.with_fov(lens.fov * factor)
    if "radius" not in fixed:
        return replace(lens, radius=(lens.radius[0] / factor, lens.radius[1] / factor))
    return lens


def _with_curve(lens: Lens, terms: Array, fixed: Set[str]) -> Lens:
    """Apply a curve without moving the seam. If the FOV is fixed, the rim moves instead."""
    result = curved(lens, terms)
    if "fov" not in fixed:
        return result
    result = replace(result, fov=lens.fov, radius=lens.radius)
    return scale_fov(result, float(result.curve(np.pi / 2)[0]) * lens.fov / 180, fixed)


def rotate_lens(lens: Lens, matrix: Array) -> Lens:
    """Return the lens, rotated about its own axes."""
    yaw, pitch, roll = euler_angles(lens.pose @ matrix)
    nearest_yaw = yaw + 360 * round((lens.yaw - yaw) / 360)
    return replace(lens, yaw=nearest_yaw, pitch=pitch, roll=roll)


def shift_jacobian(
    model: PairModel, params: Array, strip: OverlapStrip, columns: Array, rows: Array
) -> Array:
    """Return the derivative of the shift between the lenses by each parameter.

    It is taken at a grid of positions in the strip, by finite differences. The result is in strip
    pixels along and across the seam, shaped (positions, 2, parameters).
    """
    camera = model.camera(params)
    perturbed = [model.camera(params + DIFFERENCE_STEP * unit) for unit in np.eye(PARAM_COUNT)]

    def rays(right: float, down: float) -> Array:
        own = strip.rays(columns + right, rows + down).vectors().reshape(-1, 3)
        return np.asarray(own @ camera.lenses[0].pose.T)

    here, neighbours = rays(0, 0), np.stack([rays(1, 0), rays(0, 1)])
    jacobian = []
    for index, lens in enumerate(camera.lenses):
        pixels = lens.project(here, model.size)
        per_step = np.moveaxis(lens.project(neighbours, model.size) - pixels, 0, -1)
        moved = [
            pixels * 0 if other == lens else other.project(here, model.size) - pixels
            for other in (each.lenses[index] for each in perturbed)
        ]
        jacobian.append(np.linalg.solve(per_step + TINY * np.eye(2), np.stack(moved, axis=-1)))
    return np.asarray((jacobian[0] - jacobian[1]) / DIFFERENCE_STEP)


def refine_pair(
    overlap: LensOverlap, model: PairModel, params: Array, strip: OverlapStrip, iterations: int
) -> Array:
    """Return the parameters after at most `iterations` Gauss-Newton steps with momentum."""
    rows, columns = (
        (np.arange(cells) + 0.5) * length / cells - 0.5
        for cells, length in zip((CELL_ROWS, CELL_COLUMNS), strip.shape, strict=True)
    )
    jacobian = shift_jacobian(model, params, strip, columns, rows)
    previous = np.zeros(PARAM_COUNT)
    for _ in range(iterations):
        detail = overlap.detail(model.camera(params), strip)
        cell_hessians, cell_gradients, noise = _cell_normal_equations(detail)
        hessian = np.sum(jacobian.mT @ cell_hessians @ jacobian, axis=0) / noise
        hessian += np.diag(model.prior_weights)
        gradient = np.einsum("cdu,cd->u", jacobian, cell_gradients) / noise
        gradient += model.prior_weights * params
        step = -np.linalg.solve(hessian, gradient)
        # Detail that only one lens sees shortens every step, and momentum makes up for that.
        if step @ hessian @ previous > 0:
            step += MOMENTUM * previous
        params, previous = params + step, step
        if np.abs(jacobian @ step).mean() < CONVERGED_PIXELS:
            break
    return params


def _cell_normal_equations(detail: StripDetail) -> tuple[Array, Array, float]:
    """Return each cell's 2x2 Hessian and gradient for a shift, and the noise variance."""
    usable = erode_rows(detail.front_mask, 1)
    pairs = list(zip(detail.front, detail.back, strict=True))
    frames = in_strips(len(pairs), lambda frame, _: _frame_sums(*pairs[frame], usable), 1)
    xx, xy, yy, x_error, y_error, shared, power = np.stack(frames, axis=1).astype(np.float64)
    similarity = np.maximum(2 * shared / (power + TINY), 0)
    weights = similarity + MIN_CELL_WEIGHT
    hessians = np.moveaxis(np.array([[xx, xy], [xy, yy]]), (0, 1), (-2, -1))
    gradients = np.stack([x_error, y_error], axis=-1)

    # The scatter of the cells' own shifts estimates the noise of the whole strip.
    shifts = np.linalg.solve(hessians + TINY * np.eye(2), gradients[..., None])[..., 0]
    variance = np.sum(weights * np.sum(shifts * gradients, axis=-1)) / (2 * np.sum(power > 0) + 1)
    noise = CORRELATED_CELLS * len(frames) * float(variance) + TINY
    return (
        np.einsum("fc,fcij->cij", weights, hessians),
        np.einsum("fc,fci->ci", weights, gradients),
        noise,
    )


def _frame_sums(front: Array, back: Array, usable: Array) -> Array:
    """Return the cell means of the products that the normal equations need, for one frame."""
    # Faint detail still depends on the exposure, which would look like a shift at the rims.
    back = back * np.float32((cv2.norm(front) + TINY) / (cv2.norm(back) + TINY))
    mean, error = (front + back) / 2, front - back
    x = cv2.Sobel(mean, cv2.CV_32F, 1, 0, ksize=1, scale=0.5) * usable
    y = cv2.Sobel(mean, cv2.CV_32F, 0, 1, ksize=1, scale=0.5) * usable
    products = x * x, x * y, y * y, x * error, y * error, front * back, front**2 + back**2
    cells = CELL_COLUMNS, CELL_ROWS
    return np.array([cv2.resize(p, cells, interpolation=cv2.INTER_AREA).ravel() for p in products])
