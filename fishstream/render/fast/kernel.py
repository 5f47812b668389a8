"""Fills planes cell by cell, a row of 16 samples at a time.

Nothing here is bounds-checked. `sampler.py` checks that the grid suits the output, `taps.py`
keeps reads in the source, and a cell that overhangs the output is drawn aside and copied in part.
"""

from collections.abc import Iterator

import numpy as np

from fishstream.geometry.trace.kernels import OTHER_X, UNSEEN, WEIGHT, X, Y
from fishstream.render.fast.cells import CELL, EMPTY
from fishstream.render.fast.fields import Cell, Field, each_row
from fishstream.render.fast.taps import RUN, Reader
from fishstream.render.fast.tones import Tones
from fishstream.system.vector import (
    Value,
    View,
    clamp,
    either,
    loop,
    minimum,
    routine,
    scratch,
    when,
    where,
)
from fishstream.system.vector.views import CACHE_LINE

# How levels are treated; the kernel is given one such record.
LEVELS = np.dtype(
    [
        ("black", "f4"),
        ("highest", "i4"),
        ("linear_above", "f4"),  # a cubic turns linear where the weight is over this
        # For tones.py:
        ("luma_black", "f4"),
        ("fixed_point", "f4"),  # of the tone curve, above black
        ("luma_step", "f4", 2),  # luma samples to one of the whole output's, in x and y
        ("first_row", "f4"),  # of the strip, in the whole output
    ]
)
# The CPU cannot foresee a curved walk, so the rows around a later cell's centre are asked for.
CELLS_AHEAD = 2
ROWS_AROUND = 10

Rows = Iterator[tuple[Value, list[Value]]]  # each row of a cell, and its levels in each plane


@routine
def sample_cells(
    sources: View,
    outs: View,
    kinds: View,
    nodes: View,
    tiles: View,
    records: View,
    luma: View,
    *,
    taps: int,
    planes: int,
) -> None:
    """Draw one plane, or two that share their maps."""
    levels = records[0]
    reader = Reader([sources[plane] for plane in range(planes)], taps)
    black, highest = levels["black"], levels["highest"]
    for row in loop(kinds.shape[0]):
        for column in loop(kinds.shape[1]):
            later = minimum(column + CELLS_AHEAD, kinds.shape[1] - 1)
            _prefetch(sources, Cell(kinds, nodes, tiles, row, later), planes)
            cell = Cell(kinds, nodes, tiles, row, column)
            for target in _target(outs, cell, planes):
                for is_empty in either(cell.kind.equals(EMPTY)):
                    rows = _blank(black, planes) if is_empty else _drawn(cell, reader, levels, luma)
                    for line, found in rows:
                        for plane, level in enumerate(found):
                            target[plane, line] = _rounded(level, highest, outs.dtype)
                            target[plane, line].moved(CACHE_LINE).prefetch()


def _blank(black: Value, planes: int) -> Rows:
    for row in loop(CELL):
        yield row, [black.repeat(CELL)] * planes


def _drawn(cell: Cell, reader: Reader, levels: View, luma: View) -> Rows:
    planes = range(reader.planes)
    is_mixed = cell.is_mixed()
    weights = Field(cell, WEIGHT, exists=is_mixed)
    linear_above = where(is_mixed, levels["linear_above"], np.inf)
    others = scratch(reader.planes, CELL, CELL)
    # The second position is read first, if at all. The reader is left aimed at the first.
    for turn in loop(2, start=(~is_mixed).astype(np.int64)):
        x, y = (Field(cell, axis + (1 - turn) * OTHER_X) for axis in (X, Y))
        for column in loop(CELL, step=RUN):
            for row, place in each_row():
                at = row, place, column, RUN
                reader.aim(row, column, x.at(*at), y.at(*at), weights.at(*at) > linear_above)
        with when(turn.equals(0)):
            for row in loop(CELL):
                for plane, level in enumerate(reader.read(row)):
                    others[plane, row] = level

    tones = Tones(cell, reader.planes, levels, luma)
    line = scratch(reader.planes, CELL)
    for row, place in each_row():
        for plane, level in enumerate(reader.read(row)):
            line[plane] = level
        with when(is_mixed):
            for plane in planes:
                own, other = line.load(CELL, plane), others.load(CELL, (plane, row))
                line[plane] = own + weights.at(row, place) * (other - own)
        with when(tones.exist):
            toned = tones.apply([line.load(CELL, plane) for plane in planes], row, place)
            for plane in planes:
                line[plane] = toned[plane]
        with when(cell.is_rough):
            is_seen = cell.tile(X).load(CELL, row) > UNSEEN
            for plane in planes:
                line[plane] = where(is_seen, line.load(CELL, plane), levels["black"])
        yield row, [line.load(CELL, plane) for plane in planes]


def _rounded(level: Value, highest: Value, dtype: np.dtype[np.unsignedinteger]) -> Value:
    limit = np.iinfo(dtype).max if dtype == np.uint8 else highest  # bytes saturate for free
    return clamp((level + 0.5).astype(np.int32), 0, limit).astype(dtype)


def _target(outs: View, cell: Cell, planes: int) -> Iterator[View]:
    """Room for a whole cell. What is drawn there is in `outs` when the loop over this ends."""
    top, left = cell.row * CELL, cell.column * CELL
    area = outs.moved(top * outs.strides[1] + left * outs.strides[2])
    height, width = outs.shape[1] - top, outs.shape[2] - left
    overhangs = minimum(height, width) < CELL
    spare = scratch(planes, CELL, CELL, dtype=outs.dtype)
    yield area.unless(overhangs, spare)
    with when(overhangs):
        for row in loop(minimum(height, CELL)):
            for column in loop(minimum(width, CELL)):
                for plane in range(planes):
                    area[plane, row, column] = spare[plane, row, column]


def _prefetch(sources: View, cell: Cell, planes: int) -> None:
    _, height, width = (side.astype(np.float32) for side in sources.shape)
    left = clamp(cell.nodes(X)[1, 1], 0, width).astype(np.int64)
    top = clamp(cell.nodes(Y)[1, 1], 0, height).astype(np.int64)
    for plane in range(planes):
        line = sources[plane, top - ROWS_AROUND].moved(left * sources.strides[2])
        for _ in range(2 * ROWS_AROUND + 1):
            line.prefetch()
            line = line.moved(sources.strides[1])
