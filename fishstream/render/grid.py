"""Sparse maps, which are traced on a coarse grid and in full only where they are not smooth.

The output is divided into cells of 16x16 samples. A cell has 3x3 nodes: on its corners, on the
middles of its sides and at its centre. It is smooth if the biquadratic through those nodes also
meets the 16 points between them, on a lattice that is twice as fine. Otherwise it is dense, and
each of its samples is traced.
"""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.map_kernels import OTHER_X, OTHER_Y, UNSEEN, WEIGHT, X, Y
from fishstream.geometry.maps import RayMapper
from fishstream.geometry.space import Array, Rays
from fishstream.render.interpolation import CELL
from fishstream.render.sampling import RaysAt
from fishstream.system.threads import in_strips
from fishstream.system.vector import (
    ArrayRef,
    Value,
    constant,
    if_then,
    loop,
    maximum,
    vector_kernel,
    where,
)

NODE_STEPS, LATTICE_STEPS = 2, 4  # along a cell's side
LATTICE_SPACING = CELL / LATTICE_STEPS  # samples
LATTICE_FRACTIONS = np.linspace(0, 1, LATTICE_STEPS + 1)  # across a cell

# The types of cell. In finished maps, a dense cell holds the index of its tile instead.
DENSE = 0  # it holds an edge, a wrap-around or a pole
SMOOTH = -1
EMPTY = -2  # nothing is seen in it

# These hold on the lattice. Between its points a kink can be over twice as far off, and positions
# must be accurate to 0.05 of a sample.
POSITION_TOLERANCE = 0.0125  # samples
WEIGHT_TOLERANCE = 0.008

STRIP_CELLS = 32  # rows of cells for each thread; with fewer, the time would be spent in Python
MIN_CELLS = 256  # in a smaller picture, all that a lens sees may fall between lattice points


class SparseMaps(NamedTuple):
    """The maps of one output. The first axis of `nodes` and `tiles` has the fields of `Maps`.

    There are two fields or five, or eight once `grid_sampler.py` has added gains.
    """

    cell_types: Array  # int32 (rows, columns): SMOOTH, EMPTY or the index of a tile
    nodes: Array  # float32 (fields, 2 * rows + 1, 2 * columns + 1)
    tiles: Array  # float32 (fields, tiles * CELL, CELL): the dense cells, one below another

    def rows(self, start: int, stop: int) -> "SparseMaps":
        """Return some rows of cells, with only the tiles that they need."""
        cell_types = self.cell_types[start:stop]
        indices = cell_types[cell_types >= DENSE]
        first, end = (indices.min(), indices.max() + 1) if len(indices) else (0, 0)
        return SparseMaps(
            np.where(cell_types >= DENSE, cell_types - first, cell_types),
            self.nodes[:, start * NODE_STEPS : stop * NODE_STEPS + 1],
            self.tiles[:, first * CELL : end * CELL],
        )


def trace_sparse_maps(mapper: RayMapper, rays_at: RaysAt, shape: tuple[int, int]) -> SparseMaps:
    """Build the maps for an output of `shape` rows and columns, to within 0.05 of a sample."""
    cell_rows, cell_columns = (-(-side // CELL) for side in shape)
    cell_types = np.empty((cell_rows, cell_columns), np.int32)
    nodes = mapper.empty_maps((cell_rows * NODE_STEPS + 1, cell_columns * NODE_STEPS + 1))
    y, x = (np.arange(n * LATTICE_STEPS + 1) * LATTICE_SPACING - 0.5 for n in cell_types.shape)
    column_factors, row_factors = rays_at(x, y)
    is_separable = column_factors.shape[1] == 1

    def trace_lattice(start: int, stop: int) -> None:
        lines = slice(start * LATTICE_STEPS, stop * LATTICE_STEPS + 1)
        factors = column_factors if is_separable else column_factors[:, lines]
        rays = Rays(factors, row_factors[:, lines])
        lattice = mapper.fill(rays, mapper.empty_maps(rays.shape))
        classify_cells(lattice, cell_types[start:stop])
        nodes[:, start * NODE_STEPS : stop * NODE_STEPS + 1] = lattice[:, ::2, ::2]

    in_strips(cell_rows, trace_lattice, STRIP_CELLS)
    _erode_empty_cells(cell_types)
    rows, columns = np.divmod(np.flatnonzero(cell_types == DENSE), cell_columns)
    cell_types[rows, columns] = np.arange(len(rows))
    tiles = mapper.empty_maps((len(rows) * CELL, CELL))

    def trace_tiles(start: int, stop: int) -> None:
        first, end = np.searchsorted(rows, (start, stop))
        if first < end:
            rays = _rays_of_cells(rays_at, rows[first:end], columns[first:end])
            mapper.fill(rays, tiles[:, first * CELL : end * CELL])

    # Rays that are not separable are made for all that lies between the cells too. Strips limit
    # that waste.
    in_strips(cell_rows, trace_tiles, cell_rows if is_separable else STRIP_CELLS)
    return SparseMaps(cell_types, nodes, tiles)


def _erode_empty_cells(cell_types: Array) -> None:
    """Make empty cells next to the picture dense, as a corner can enter one between its points."""
    is_empty = cell_types == EMPTY
    if cell_types.size < MIN_CELLS:
        cell_types[is_empty] = DENSE
    elif is_empty.any():
        stays_empty = cv2.erode(is_empty.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
        cell_types[is_empty & ~stays_empty] = DENSE


def _rays_of_cells(rays_at: RaysAt, rows: Array, columns: Array) -> Rays:
    """Return the rays of the cells at these rows and columns, one cell below another."""
    unique_columns, columns = np.unique(columns, return_inverse=True)
    x = (unique_columns[:, None] * CELL + np.arange(CELL)).ravel()
    y = np.arange(rows[0] * CELL, (rows[-1] + 1) * CELL)
    column_factors, row_factors = rays_at(x, y)
    rows = rows - rows[0]
    if column_factors.shape[1] == 1:
        column_factors = column_factors.reshape(3, -1, CELL).take(columns, axis=1)
    else:
        cells = column_factors.reshape(3, -1, CELL, len(unique_columns), CELL).swapaxes(2, 3)
        column_factors = cells[:, rows, columns]
    row_factors = row_factors.reshape(3, -1, CELL).take(rows, axis=1)
    column_factors = np.ascontiguousarray(column_factors).reshape(3, -1, CELL)
    return Rays(column_factors, row_factors.reshape(3, -1))


class Parabola(NamedTuple):
    """The polynomial `start + linear * t + quadratic * t**2`, inside a kernel."""

    start: Value
    linear: Value
    quadratic: Value

    @classmethod
    def through(cls, first: Value, middle: Value, last: Value) -> "Parabola":
        """Interpolate the values at 0, 1/2 and 1. Using differences keeps float32's precision."""
        quadratic = 2 * ((last - middle) - (middle - first))
        return cls(first, (last - first) - quadratic, quadratic)

    def at(self, t: Array | Value | float) -> Value:
        return self.start + (self.linear + self.quadratic * t) * t


def points_of_cell(points: ArrayRef, row: Value, column: Value, steps: int) -> ArrayRef:
    """Return one field's nodes or lattice, starting at a cell's top-left corner."""
    return points.offset(steps * (row * points.strides[0] + column * points.strides[1]))


def biquadratic(points: ArrayRef, fractions: Array, spacing: int = 1) -> Parabola:
    """Interpolate a cell's nodes, and return a parabola down the cell for each fraction across it.

    `spacing` is the distance from one node to the next in `points`.
    """
    nodes = [0, spacing, 2 * spacing]
    rows = (Parabola.through(*(points[row, column] for column in nodes)) for row in nodes)
    return Parabola.through(*(row.at(fractions) for row in rows))


@vector_kernel
def classify_cells(lattice: ArrayRef, cell_types: ArrayRef) -> None:
    """Mark each cell as DENSE, SMOOTH or EMPTY. The lattice has two fields of `Maps`, or five."""
    dense, smooth, empty = (constant(each, np.int32) for each in (DENSE, SMOOTH, EMPTY))
    fields = range(WEIGHT + 1)
    for row in loop(cell_types.shape[0]):
        for column in loop(cell_types.shape[1]):
            cell = [points_of_cell(lattice[field], row, column, LATTICE_STEPS) for field in fields]
            cell_type = where(_is_at_most(cell[X], float(UNSEEN)), empty, smooth)
            cell_type = where(_are_smooth(cell[X], cell[Y]), cell_type, dense)
            cell_types[row, column] = cell_type
            may_blend = (lattice.shape[0] > WEIGHT) & cell_type.equals(SMOOTH)
            with if_then(may_blend), if_then(~_is_at_most(cell[WEIGHT], 0)):
                is_smooth = _are_smooth(cell[OTHER_X], cell[OTHER_Y])
                is_smooth &= _is_smooth(cell[WEIGHT], WEIGHT_TOLERANCE)
                cell_types[row, column] = where(is_smooth, smooth, dense)


def _are_smooth(x: ArrayRef, y: ArrayRef) -> Value:
    return _is_smooth(x, POSITION_TOLERANCE) & _is_smooth(y, POSITION_TOLERANCE)


def _is_smooth(points: ArrayRef, tolerance: float) -> Value:
    """Return whether the biquadratic through a cell's nodes meets all of its lattice points."""
    surface = biquadratic(points, LATTICE_FRACTIONS, LATTICE_STEPS // NODE_STEPS)
    rows = zip(LATTICE_FRACTIONS, _lattice_rows(points), strict=True)
    return (maximum(*(abs(surface.at(t) - row) for t, row in rows)) < tolerance).all()


def _is_at_most(points: ArrayRef, limit: float) -> Value:
    return (maximum(*_lattice_rows(points)) <= limit).all()


def _lattice_rows(points: ArrayRef) -> list[Value]:
    return [points.load(LATTICE_STEPS + 1, row) for row in range(LATTICE_STEPS + 1)]
