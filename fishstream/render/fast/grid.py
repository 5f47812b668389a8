"""Maps traced on a coarse lattice, and in full only where they are not smooth."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.maps import Tracer
from fishstream.geometry.space import Array, Rays
from fishstream.render.fast.cells import CELL, EMPTY, LATTICE_STEPS, NODE_STEPS, ROUGH, classify
from fishstream.system.threads import in_strips

SPACING = CELL / LATTICE_STEPS  # samples
STRIP_CELLS = 32  # rows of cells; fewer would spend their time in Python
FEWEST_CELLS = 256  # in a smaller picture, all that a lens sees may fall between lattice points

RaysAt = Callable[[Array, Array], Rays]  # at rising columns and rows, counted in samples


class Grid(NamedTuple):
    """Both arrays of maps begin with an axis for the fields of `Maps`: two of them, or five.

    `corrections.py` adds three more.
    """

    kinds: Array  # int32 (rows, columns): one of cells.py's, or the number of a tile
    nodes: Array  # float32 (fields, 2 * rows + 1, 2 * columns + 1)
    tiles: Array  # float32 (fields, tiles * CELL, CELL): the rough cells, one below another

    def rows(self, start: int, stop: int) -> "Grid":
        """Some rows of cells, with only the tiles that they need."""
        kinds = self.kinds[start:stop]
        numbers = kinds[kinds >= ROUGH]
        first, end = (numbers.min(), numbers.max() + 1) if len(numbers) else (0, 0)
        return Grid(
            np.where(kinds >= ROUGH, kinds - first, kinds),
            self.nodes[:, start * NODE_STEPS : stop * NODE_STEPS + 1],
            self.tiles[:, first * CELL : end * CELL],
        )


def trace_grid(tracer: Tracer, rays_at: RaysAt, shape: tuple[int, int]) -> Grid:
    """The maps for so many rows and columns of samples, to within 0.05 of a sample."""
    kinds = np.empty([-(-side // CELL) for side in shape], np.int32)
    nodes = tracer.empty_maps((len(kinds) * NODE_STEPS + 1, kinds.shape[1] * NODE_STEPS + 1))
    y, x = (np.arange(cells * LATTICE_STEPS + 1) * SPACING - 0.5 for cells in kinds.shape)
    across, down = rays_at(x, y)
    is_separable = across.shape[1] == 1

    def trace_lattice(start: int, stop: int) -> None:
        lines = slice(start * LATTICE_STEPS, stop * LATTICE_STEPS + 1)
        rays = Rays(across if is_separable else across[:, lines], down[:, lines])
        lattice = tracer.fill(rays, tracer.empty_maps(rays.shape))
        classify(lattice, kinds[start:stop])
        nodes[:, start * NODE_STEPS : stop * NODE_STEPS + 1] = lattice[:, ::2, ::2]

    in_strips(len(kinds), trace_lattice, STRIP_CELLS)
    _doubt_empty_cells(kinds)
    rows, columns = np.divmod(np.flatnonzero(kinds == ROUGH), kinds.shape[1])
    kinds[rows, columns] = np.arange(len(rows))
    tiles = tracer.empty_maps((len(rows) * CELL, CELL))

    def trace_tiles(start: int, stop: int) -> None:
        first, end = np.searchsorted(rows, (start, stop))
        if first < end:
            rays = _rays_of_cells(rays_at, rows[first:end], columns[first:end])
            tracer.fill(rays, tiles[:, first * CELL : end * CELL])

    # Dense rays are made for all that lies between the cells too, so they must come in strips.
    in_strips(len(kinds), trace_tiles, len(kinds) if is_separable else STRIP_CELLS)
    return Grid(kinds, nodes, tiles)


def _doubt_empty_cells(kinds: Array) -> None:
    """A corner of the picture can reach into the cell next to it without touching the lattice."""
    is_empty = kinds == EMPTY
    if kinds.size < FEWEST_CELLS:
        kinds[is_empty] = ROUGH
    elif is_empty.any():
        is_deep = cv2.erode(is_empty.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
        kinds[is_empty & ~is_deep] = ROUGH


def _rays_of_cells(rays_at: RaysAt, rows: Array, columns: Array) -> Rays:
    """The rays of some cells, one cell below another."""
    wanted, columns = np.unique(columns, return_inverse=True)
    x = (wanted[:, None] * CELL + np.arange(CELL)).ravel()
    across, down = rays_at(x, np.arange(rows[0] * CELL, (rows[-1] + 1) * CELL))
    rows = rows - rows[0]
    if across.shape[1] == 1:
        across = across.reshape(3, -1, CELL).take(columns, axis=1)
    else:
        across = across.reshape(3, -1, CELL, len(wanted), CELL).swapaxes(2, 3)[:, rows, columns]
    down = down.reshape(3, -1, CELL).take(rows, axis=1)
    return Rays(np.ascontiguousarray(across).reshape(3, -1, CELL), down.reshape(3, -1))
