"""The unknowns of a pair of lenses, and how far each is expected to be from its start."""

from collections.abc import Set
from dataclasses import dataclass, replace

import cv2
import numpy as np

from fishstream.estimate.lens_curve import RIM_TERMS, curved
from fishstream.estimate.overlap import Detail, Overlap
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size, euler_angles, rotation
from fishstream.render.stitch.strip import OverlapStrip, erode_rows
from fishstream.system.threads import in_strips

# For each lens, the profile keys whose values must not change.
Fixed = tuple[Set[str], ...]

# Each unknown counts in these units, its likely error. The overlap shows only sums and differences
# of some unknowns, and then the units decide how a correction is shared out.
SCALE = 0.05  # of both FOVs, as a share
SCALE_GAP = 0.0015  # between the two FOVs
CENTER = 0.01  # in radii
# A tilted sensor or a rolling shutter leaves a circle slightly out of round, in any direction.
SQUEEZE = 0.003
ELLIPSE_SQUEEZE = 0.01  # of a circle that is an ellipse already
TILT, ROLL = 2.0, 5.0  # degrees
RIM_BEND = 0.3  # degrees; see `rim_bend`
ROUND_TOLERANCE = 0.02
UNKNOWNS = 14
CENTER_INDICES, RIM_INDEX = [2, 3, 6, 7], 13

CELL_ROWS, CELL_COLUMNS = 6, 72  # cells in a belt
NUDGE = 0.01  # of an unknown, for its derivative
LEAST_SAY = 0.02
# Neighbouring cells err together, so this many count as one witness.
CELLS_PER_WITNESS = 6.0
MOMENTUM = 0.6
SETTLED_PIXELS = 0.02
TINY = 1e-6


@dataclass(frozen=True, eq=False)
class PairModel:
    start: Camera
    size: Size
    fixed: Fixed
    curve: Array | None = None  # the terms that are given to equidistant lenses
    center_hold: float = 1.0  # how much more firmly than usual the centres keep to their start

    @property
    def holds(self) -> Array:
        """How firmly each unknown is drawn to 0."""
        holds = np.ones(UNKNOWNS)
        holds[CENTER_INDICES] = self.center_hold
        return holds

    def terms(self, unknowns: Array) -> Array:
        """Of the curve. The overlap may change it at the rim, which is all that it shows."""
        return np.asarray(self.curve + unknowns[RIM_INDEX] * RIM_BEND * RIM_TERMS)

    def camera(self, unknowns: Array) -> Camera:
        scale, gap = unknowns[:2]
        places, turn = unknowns[2:10].reshape(2, 4), unknowns[10:13]
        lenses = []
        for index, sign in enumerate((1, -1)):
            lens, fixed = self.start.lenses[index], self.fixed[index]
            lens = widened(lens, float(np.exp(scale * SCALE + sign * gap * SCALE_GAP)), fixed)
            if self.curve is not None:
                lens = _with_curve(lens, self.terms(unknowns), fixed)
            lenses.append(self._placed(lens, places[index], fixed))
        if "roll" not in self.fixed[1]:
            lenses[1] = turned(lenses[1], rotation(*(turn * (TILT, TILT, ROLL))))
        return replace(self.start, lenses=tuple(lenses))

    def _placed(self, lens: Lens, place: Array, fixed: Set[str]) -> Lens:
        if "center" not in fixed:
            x, y = lens.center + place[:2] * CENTER * lens.radius
            lens = replace(lens, center=(float(x), float(y)))
        if "radius" in fixed:
            return lens
        wide, high = lens.radius_pixels(self.size)
        is_round = abs(wide / high - 1) < ROUND_TOLERANCE
        squeeze = float(np.exp(place[2] * (SQUEEZE if is_round else ELLIPSE_SQUEEZE)))
        shear = float(place[3] * SQUEEZE)
        radius = lens.radius[0] * squeeze, lens.radius[1] / squeeze
        return replace(lens, radius=radius, skew=(lens.skew[0] + shear, lens.skew[1] + shear))


def widened(lens: Lens, factor: float, fixed: Set[str]) -> Lens:
    """With more degrees to a pixel: by its FOV, or by its radius where the FOV is fixed."""
    if "fov" not in fixed:
        return lens.with_fov(lens.fov * factor)
    if "radius" not in fixed:
        return replace(lens, radius=(lens.radius[0] / factor, lens.radius[1] / factor))
    return lens


def _with_curve(lens: Lens, terms: Array, fixed: Set[str]) -> Lens:
    """The seam stays where it was in the picture. Under a fixed FOV the rim moves instead."""
    result = curved(lens, terms)
    if "fov" not in fixed:
        return result
    result = replace(result, fov=lens.fov, radius=lens.radius)
    return widened(result, float(result.curve(np.pi / 2)[0]) * lens.fov / 180, fixed)


def turned(lens: Lens, turn: Array) -> Lens:
    """Turned about its own axes."""
    yaw, pitch, roll = euler_angles(lens.pose @ turn)
    nearest_yaw = yaw + 360 * round((lens.yaw - yaw) / 360)
    return replace(lens, yaw=nearest_yaw, pitch=pitch, roll=roll)


def shift_rates(
    model: PairModel, unknowns: Array, belt: OverlapStrip, columns: Array, rows: Array
) -> Array:
    """How each unknown moves the back lens's picture past the front's at a grid of places.

    In belt pixels along and across the seam, shaped (places, 2, unknowns).
    """
    camera = model.camera(unknowns)
    nudged = [model.camera(unknowns + NUDGE * unit) for unit in np.eye(UNKNOWNS)]

    def rays(right: float, down: float) -> Array:
        own = belt.rays(columns + right, rows + down).vectors().reshape(-1, 3)
        return np.asarray(own @ camera.lenses[0].pose.T)

    here, neighbours = rays(0, 0), np.stack([rays(1, 0), rays(0, 1)])
    rates = []
    for index, lens in enumerate(camera.lenses):
        pixels = lens.project(here, model.size)
        per_step = np.moveaxis(lens.project(neighbours, model.size) - pixels, 0, -1)
        moved = [
            pixels * 0 if other == lens else other.project(here, model.size) - pixels
            for other in (each.lenses[index] for each in nudged)
        ]
        rates.append(np.linalg.solve(per_step + TINY * np.eye(2), np.stack(moved, axis=-1)))
    return np.asarray((rates[0] - rates[1]) / NUDGE)


def refine(
    overlap: Overlap, model: PairModel, unknowns: Array, belt: OverlapStrip, rounds: int
) -> Array:
    rows, columns = (
        (np.arange(cells) + 0.5) * length / cells - 0.5
        for cells, length in zip((CELL_ROWS, CELL_COLUMNS), belt.shape, strict=True)
    )
    rates = shift_rates(model, unknowns, belt, columns, rows)
    previous = np.zeros(UNKNOWNS)
    for _ in range(rounds):
        firmness, pull, noise = _cell_evidence(overlap.detail(model.camera(unknowns), belt))
        normal = np.sum(rates.mT @ firmness @ rates, axis=0) / noise + np.diag(model.holds)
        slope = np.einsum("cdu,cd->u", rates, pull) / noise + model.holds * unknowns
        step = -np.linalg.solve(normal, slope)
        # Detail that only one lens has shortens every step, so steps that agree build up speed.
        if step @ normal @ previous > 0:
            step += MOMENTUM * previous
        unknowns, previous = unknowns + step, step
        if np.abs(rates @ step).mean() < SETTLED_PIXELS:
            break
    return unknowns


def _cell_evidence(detail: Detail) -> tuple[Array, Array, float]:
    """Each cell's normal equations for a shift, (cells, 2, 2) and (cells, 2), and their noise."""
    usable = erode_rows(detail.front_mask, 1)
    pairs = list(zip(detail.front, detail.back, strict=True))
    frames = in_strips(len(pairs), lambda frame, _: _frame_sums(*pairs[frame], usable), 1)
    xx, xy, yy, x_error, y_error, shared, power = np.stack(frames, axis=1).astype(np.float64)
    likeness = np.maximum(2 * shared / (power + TINY), 0)
    say = likeness + LEAST_SAY
    firmness = np.moveaxis(np.array([[xx, xy], [xy, yy]]), (0, 1), (-2, -1))
    pull = np.stack([x_error, y_error], axis=-1)

    # How far the cells' own shifts scatter tells how much the whole belt can be believed.
    shifts = np.linalg.solve(firmness + TINY * np.eye(2), pull[..., None])[..., 0]
    misfit = np.sum(say * np.sum(shifts * pull, axis=-1)) / (2 * np.sum(power > 0) + 1)
    noise = CELLS_PER_WITNESS * len(frames) * float(misfit) + TINY
    return np.einsum("fc,fcij->cij", say, firmness), np.einsum("fc,fci->ci", say, pull), noise


def _frame_sums(front: Array, back: Array, usable: Array) -> Array:
    # Faint detail keeps a trace of its exposure, which would read as a shift at the rims.
    back = back * np.float32((cv2.norm(front) + TINY) / (cv2.norm(back) + TINY))
    mean, error = (front + back) / 2, front - back
    x = cv2.Sobel(mean, cv2.CV_32F, 1, 0, ksize=1, scale=0.5) * usable
    y = cv2.Sobel(mean, cv2.CV_32F, 0, 1, ksize=1, scale=0.5) * usable
    products = x * x, x * y, y * y, x * error, y * error, front * back, front**2 + back**2
    cells = CELL_COLUMNS, CELL_ROWS
    return np.array([cv2.resize(p, cells, interpolation=cv2.INTER_AREA).ravel() for p in products])
