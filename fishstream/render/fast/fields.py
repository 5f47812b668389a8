"""A grid as the kernel reads it: one cell at a time, and each field of that cell row by row."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fishstream.geometry.trace.kernels import WEIGHT, X
from fishstream.render.fast.cells import CELL, NODE_STEPS, Parabola, corner_of, surface
from fishstream.system.vector import Value, View, either, loop, maximum, scratch, where

PLACES = (np.arange(CELL) + 0.5) / CELL  # of the samples, from 0 to 1 across a cell


class Cell:
    def __init__(self, kinds: View, nodes: View, tiles: View, row: Value, column: Value) -> None:
        self.row, self.column = row, column
        self.kind = kinds[row, column].astype(np.int64)
        self.is_rough: Value = self.kind >= 0
        self._nodes, self._tiles = nodes, tiles

    def has(self, field: int) -> Value:
        return self._nodes.shape[0] > field

    def nodes(self, field: Value | int) -> View:
        return corner_of(self._nodes[field], self.row, self.column, NODE_STEPS)

    def tile(self, field: Value | int) -> View:
        """Only a rough cell's may be read."""
        tiles: View = self._tiles[field]
        return tiles.moved(self.kind * CELL * tiles.strides[0])

    def is_mixed(self) -> Value:
        """Whether a second position may have a weight."""
        weights = self.nodes(where(self.has(WEIGHT), WEIGHT, Value.of(X)))
        rows = [weights.load(NODE_STEPS + 1, row) for row in range(NODE_STEPS + 1)]
        is_weightless = (maximum(*rows) <= 0).all()
        return self.has(WEIGHT) & (self.is_rough | ~is_weightless)


class Field:
    """A parabola down each column of a cell. A rough cell's is flat, and starts anew in each row.

    So one piece of code without branches serves both kinds.
    """

    def __init__(self, cell: Cell, field: Value | int, exists: Value | None = None) -> None:
        """Unless the field `exists`, nothing of the grid is read and the values mean nothing."""
        exists = Value.of(1) > 0 if exists is None else exists
        self._terms = scratch(len(Parabola._fields), CELL)
        flat = Parabola(*[Value.of(np.zeros(CELL), np.float32)] * 3)
        for is_smooth in either(exists & ~cell.is_rough):
            terms = surface(cell.nodes(field), PLACES) if is_smooth else flat
            for index, term in enumerate(terms):
                self._terms[index] = term
        in_every_row = replace(self._terms, strides=(Value.of(0), self._terms.strides[1]))
        self._firsts = in_every_row.unless(exists & cell.is_rough, cell.tile(field))

    def at(self, row: Value, place: Value, column: Value | int = 0, lanes: int = CELL) -> Value:
        slope, bend = (self._terms.load(lanes, (term, column)) for term in (1, 2))
        return Parabola(self._firsts.load(lanes, (row, column)), slope, bend).at(place)


def each_row() -> Iterator[tuple[Value, Value]]:
    """A cell's rows, and their places."""
    place = scratch(1)
    place[0] = PLACES[0]
    for row in loop(CELL):
        yield row, place[0]
        place[0] += 1 / CELL
