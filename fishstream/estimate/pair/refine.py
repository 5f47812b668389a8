"""Brings two lenses that nearly agree into register, by Gauss-Newton steps on their detail.

The belt is cut into cells. Each says how far apart the lenses are there and in which directions it
can tell. Cells that do not match, as near objects and flare do not, lose their say.
"""

import cv2
import numpy as np

from fishstream.estimate.pair.model import UNKNOWNS, PairModel
from fishstream.estimate.pair.overlap import Detail, Overlap
from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import Belt, inside
from fishstream.system.threads import in_strips

CELL_ROWS, CELL_COLUMNS = 6, 72  # cells in a belt
NUDGE = 0.01  # of an unknown, for its derivative
LEAST_SAY = 0.02
# Neighbouring cells err together, so this many count as one witness.
CELLS_PER_WITNESS = 6.0
MOMENTUM = 0.6
SETTLED_PIXELS = 0.02
TINY = 1e-6


def shift_rates(
    model: PairModel, unknowns: Array, belt: Belt, columns: Array, rows: Array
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


def refine(overlap: Overlap, model: PairModel, unknowns: Array, belt: Belt, rounds: int) -> Array:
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
    usable = inside(detail.front_mask, 1)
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
