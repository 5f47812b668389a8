"""Maps in cells of 16x16 samples: where 3x3 nodes stand for a cell, and how it is filled in.

Nodes lie on a cell's corners, on the middles of its sides and at its centre. A cell is smooth if
the biquadratic through them also meets the 16 points between them, on a lattice twice as fine.
"""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import OTHER_X, OTHER_Y, UNSEEN, WEIGHT, X, Y
from fishstream.system.vector import Value, View, loop, maximum, routine, when, where

CELL = 16
NODE_STEPS, LATTICE_STEPS = 2, 4  # along a cell's side
LATTICE_PLACES = np.linspace(0, 1, LATTICE_STEPS + 1)  # across a cell

# The kinds of cell. In a finished grid, a rough one holds the number of its tile instead.
ROUGH = 0  # it holds an edge, a wrap or a pole, so each of its samples is traced
SMOOTH = -1
EMPTY = -2  # nothing is seen

# At the lattice. Between its points a kink can be over twice as far off, and 0.05 is promised.
POSITION_TOLERANCE = 0.0125  # samples
WEIGHT_TOLERANCE = 0.008


class Parabola(NamedTuple):
    first: Value
    slope: Value
    bend: Value

    @classmethod
    def through(cls, first: Value, middle: Value, last: Value) -> "Parabola":
        """The values at 0, 1/2 and 1. Working in differences spares float32's digits."""
        bend = 2 * ((last - middle) - (middle - first))
        return cls(first, (last - first) - bend, bend)

    def at(self, place: Array | Value | float) -> Value:
        return self.first + (self.slope + self.bend * place) * place


def corner_of(points: View, row: Value, column: Value, steps: int) -> View:
    """The nodes or the lattice of one field, from a cell's top-left corner on."""
    return points.moved(steps * (row * points.strides[0] + column * points.strides[1]))


def surface(corner: View, across: Array, spacing: int = 1) -> Parabola:
    """The biquadratic through a cell's nodes: a parabola down the cell for each place across."""
    nodes = [0, spacing, 2 * spacing]
    rows = (Parabola.through(*(corner[row, column] for column in nodes)) for row in nodes)
    return Parabola.through(*(row.at(across) for row in rows))


@routine
def classify(lattice: View, kinds: View) -> None:
    """Give each cell its kind. The lattice has the first two fields of `Maps`, or all."""
    rough, smooth, empty = (Value.of(kind, np.int32) for kind in (ROUGH, SMOOTH, EMPTY))
    for row in loop(kinds.shape[0]):
        for column in loop(kinds.shape[1]):
            cell = [corner_of(lattice[f], row, column, LATTICE_STEPS) for f in range(WEIGHT + 1)]
            kind = where(_is_at_most(cell[X], float(UNSEEN)), empty, smooth)
            kind = where(_are_smooth(cell[X], cell[Y]), kind, rough)
            kinds[row, column] = kind
            may_mix = (lattice.shape[0] > WEIGHT) & kind.equals(SMOOTH)
            with when(may_mix), when(~_is_at_most(cell[WEIGHT], 0)):
                fits = _are_smooth(cell[OTHER_X], cell[OTHER_Y])
                fits &= _is_smooth(cell[WEIGHT], WEIGHT_TOLERANCE)
                kinds[row, column] = where(fits, smooth, rough)


def _are_smooth(x: View, y: View) -> Value:
    return _is_smooth(x, POSITION_TOLERANCE) & _is_smooth(y, POSITION_TOLERANCE)


def _is_smooth(corner: View, tolerance: float) -> Value:
    filled = surface(corner, LATTICE_PLACES, LATTICE_STEPS // NODE_STEPS)
    rows = zip(LATTICE_PLACES, _rows(corner), strict=True)
    return (maximum(*(abs(filled.at(place) - row) for place, row in rows)) < tolerance).all()


def _is_at_most(corner: View, limit: float) -> Value:
    return (maximum(*_rows(corner)) <= limit).all()


def _rows(corner: View) -> list[Value]:
    return [corner.load(len(LATTICE_PLACES), row) for row in range(len(LATTICE_PLACES))]
