"""The grid sampler's kernel, which fills planes cell by cell, a row of 16 samples at a time.

Nothing here is bounds-checked. `grid_sampler.py` checks that the maps suit the output, and
`interpolation.py` keeps reads inside the source. A cell that overhangs the output is drawn into a
buffer, and then copied in part.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fishstream.geometry.map_kernels import OTHER_X, UNSEEN, WEIGHT, X, Y
from fishstream.render.grid import DENSE, EMPTY, NODE_STEPS, Parabola, biquadratic, points_of_cell
from fishstream.render.interpolation import CELL, HALF_ROW, Interpolator
from fishstream.render.stitch.tone import CHROMA_SCALES, ToneCurve
from fishstream.system.vector import (
    CACHE_LINE,
    ArrayRef,
    Value,
    Variables,
    clamp,
    constant,
    if_else,
    if_then,
    lerp,
    loop,
    maximum,
    minimum,
    stack_array,
    vector_kernel,
    where,
)

# Corrected maps have three fields after those of `Maps`: the gains of luma, of blue and of red.
GAIN, CHROMA_GAIN = WEIGHT + 1, WEIGHT + 2
CORRECTED_FIELDS = CHROMA_GAIN + 2

PARAMETERS = np.dtype(
    [
        ("black", "f4"),
        ("max_level", "i4"),
        ("linear_above", "f4"),  # cubic interpolation turns linear where the weight is above this
        # The rest is for the gains.
        ("luma_black", "f4"),
        ("fixed_point", "f4"),  # of the tone curve, above black
        ("luma_step", "f4", 2),  # luma samples for each sample of the whole output, in x and y
        ("first_row", "f4"),  # of this strip in the whole output
    ]
)
SAMPLE_FRACTIONS = (np.arange(CELL) + 0.5) / CELL  # the centres of a cell's samples, from 0 to 1
# The CPU cannot predict a curved walk through the source, so the kernel prefetches the source's
# rows around the centre of a later cell.
PREFETCH_CELLS_AHEAD = 2
PREFETCH_ROWS_AROUND = 10

Rows = Iterator[tuple[Value, list[Value]]]  # each row of a cell, and its levels in each plane


@vector_kernel
def sample_cells(
    sources: ArrayRef,
    outs: ArrayRef,
    cell_types: ArrayRef,
    nodes: ArrayRef,
    tiles: ArrayRef,
    records: ArrayRef,
    luma: ArrayRef,
    *,
    taps: int,
    planes: int,
) -> None:
    """Draw one plane, or two that share their maps. `records` holds one PARAMETERS."""
    parameters = records[0]
    interpolator = Interpolator([sources[plane] for plane in range(planes)], taps)
    black, max_level = parameters["black"], parameters["max_level"]
    for cell_row in loop(cell_types.shape[0]):
        for cell_column in loop(cell_types.shape[1]):
            later = minimum(cell_column + PREFETCH_CELLS_AHEAD, cell_types.shape[1] - 1)
            _prefetch(sources, _Cell(cell_types, nodes, tiles, cell_row, later), planes)
            cell = _Cell(cell_types, nodes, tiles, cell_row, cell_column)
            for target in _cell_target(outs, cell, planes):
                for is_empty in if_else(cell.type.equals(EMPTY)):
                    if is_empty:
                        rows = _black_rows(black, planes)
                    else:
                        rows = _sampled_rows(cell, interpolator, parameters, luma)
                    for row, levels in rows:
                        for plane, level in enumerate(levels):
                            target[plane, row] = _rounded(level, max_level, outs.dtype)
                            target[plane, row].offset(CACHE_LINE).prefetch()


def _black_rows(black: Value, planes: int) -> Rows:
    for row in loop(CELL):
        yield row, [black.splat(CELL)] * planes


def _sampled_rows(
    cell: "_Cell", interpolator: Interpolator, parameters: ArrayRef, luma: ArrayRef
) -> Rows:
    """Sample a cell, blend in its second position, apply the gains, and blacken what is unseen."""
    planes = range(interpolator.planes)
    is_blended = cell.is_blended()
    weights = _CellField(cell, WEIGHT, exists=is_blended)
    linear_above = where(is_blended, parameters["linear_above"], np.inf)
    others = Variables(len(planes), CELL, lanes=CELL)
    # Pass 0 reads the second position, and is skipped if there is none. Pass 1 only prepares the
    # interpolator for the first position, which is read below.
    for pass_index in loop(2, start=(~is_blended).astype(np.int64)):
        x, y = (_CellField(cell, axis + (1 - pass_index) * OTHER_X) for axis in (X, Y))
        for column in loop(CELL, step=HALF_ROW):
            for row, fraction in _rows_and_fractions():
                at = row, fraction, column, HALF_ROW
                position = x.at(*at), y.at(*at)
                interpolator.prepare(row, column, *position, weights.at(*at) > linear_above)
        with if_then(pass_index.equals(0)):
            for row in loop(CELL):
                for plane, level in enumerate(interpolator.read(row)):
                    others[plane, row] = level

    gains = _CellGains(cell, len(planes), parameters, luma)
    levels = Variables(len(planes), lanes=CELL)
    for row, fraction in _rows_and_fractions():
        for plane, level in enumerate(interpolator.read(row)):
            levels[plane] = level
        with if_then(is_blended):
            for plane in planes:
                levels[plane] = lerp(levels[plane], others[plane, row], weights.at(row, fraction))
        with if_then(gains.exist):
            corrected = gains.apply([levels[plane] for plane in planes], row, fraction)
            for plane in planes:
                levels[plane] = corrected[plane]
        with if_then(cell.is_dense):
            is_seen = cell.tile(X).load(CELL, row) > UNSEEN
            for plane in planes:
                levels[plane] = where(is_seen, levels[plane], parameters["black"])
        yield row, [levels[plane] for plane in planes]


def _rows_and_fractions() -> Iterator[tuple[Value, Value]]:
    """Loop over a cell's rows, and yield each with its position from 0 to 1."""
    fraction = stack_array(1)
    fraction[0] = SAMPLE_FRACTIONS[0]
    for row in loop(CELL):
        yield row, fraction[0]
        fraction[0] += 1 / CELL


def _rounded(level: Value, max_level: Value, dtype: np.dtype[np.unsignedinteger]) -> Value:
    # A constant limit of 255 becomes a saturating pack, which costs nothing.
    limit = np.iinfo(dtype).max if dtype == np.uint8 else max_level
    return clamp((level + 0.5).astype(np.int32), 0, limit).astype(dtype)


def _cell_target(outs: ArrayRef, cell: "_Cell", planes: int) -> Iterator[ArrayRef]:
    """Yield room for a whole cell, once. What is drawn there is in `outs` when the loop ends."""
    top, left = cell.row * CELL, cell.column * CELL
    area = outs.offset(top * outs.strides[1] + left * outs.strides[2])
    height, width = outs.shape[1] - top, outs.shape[2] - left
    overhangs = minimum(height, width) < CELL
    buffer = stack_array(planes, CELL, CELL, dtype=outs.dtype)
    yield area.replaced_if(overhangs, buffer)
    with if_then(overhangs):
        for row in loop(minimum(height, CELL)):
            for column in loop(minimum(width, CELL)):
                for plane in range(planes):
                    area[plane, row, column] = buffer[plane, row, column]


def _prefetch(sources: ArrayRef, cell: "_Cell", planes: int) -> None:
    _, height, width = (side.astype(np.float32) for side in sources.shape)
    x = clamp(cell.nodes(X)[1, 1], 0, width).astype(np.int64)
    y = clamp(cell.nodes(Y)[1, 1], 0, height).astype(np.int64)
    for plane in range(planes):
        row = sources[plane, y - PREFETCH_ROWS_AROUND].offset(x * sources.strides[2])
        for _ in range(2 * PREFETCH_ROWS_AROUND + 1):
            row.prefetch()
            row = row.offset(sources.strides[1])


class _Cell:
    """One cell of `SparseMaps`."""

    def __init__(
        self, cell_types: ArrayRef, nodes: ArrayRef, tiles: ArrayRef, row: Value, column: Value
    ) -> None:
        self.row, self.column = row, column
        self.type = cell_types[row, column].astype(np.int64)
        self.is_dense: Value = self.type >= DENSE
        self._nodes, self._tiles = nodes, tiles

    def has(self, field: int) -> Value:
        return self._nodes.shape[0] > field

    def nodes(self, field: Value | int) -> ArrayRef:
        return points_of_cell(self._nodes[field], self.row, self.column, NODE_STEPS)

    def tile(self, field: Value | int) -> ArrayRef:
        """Return a field at every sample. It may be read only if the cell is dense."""
        tiles: ArrayRef = self._tiles[field]
        return tiles.offset(self.type * CELL * tiles.strides[0])

    def is_blended(self) -> Value:
        """Return whether the second position may have a weight anywhere in the cell."""
        weights = self.nodes(where(self.has(WEIGHT), WEIGHT, constant(X)))
        rows = [weights.load(NODE_STEPS + 1, row) for row in range(NODE_STEPS + 1)]
        are_zero = (maximum(*rows) <= 0).all()
        return self.has(WEIGHT) & (self.is_dense | ~are_zero)


class _CellField:
    """One field of a cell, as a parabola down each column.

    A dense cell's parabolas are flat, and take their start from its tile in each row. One piece of
    code without branches thus serves smooth and dense cells.
    """

    def __init__(self, cell: _Cell, field: Value | int, exists: Value | None = None) -> None:
        """Unless the field `exists`, the maps are not read, and the values mean nothing."""
        exists = constant(1) > 0 if exists is None else exists
        self._terms = stack_array(len(Parabola._fields), CELL)
        flat = Parabola(*[constant(np.zeros(CELL), np.float32)] * 3)
        for is_smooth in if_else(exists & ~cell.is_dense):
            terms = biquadratic(cell.nodes(field), SAMPLE_FRACTIONS) if is_smooth else flat
            for index, term in enumerate(terms):
                self._terms[index] = term
        same_in_every_row = replace(self._terms, strides=(constant(0), self._terms.strides[1]))
        self._starts = same_in_every_row.replaced_if(exists & cell.is_dense, cell.tile(field))

    def at(self, row: Value, fraction: Value, column: Value | int = 0, lanes: int = CELL) -> Value:
        """Return the values in a row from `_rows_and_fractions`, starting at `column`."""
        linear, quadratic = (self._terms.load(lanes, (term, column)) for term in (1, 2))
        return Parabola(self._starts.load(lanes, (row, column)), linear, quadratic).at(fraction)


class _CellGains:
    """Passes a cell's gains to the tone curve: for luma in one plane, or for U and V in two."""

    def __init__(self, cell: _Cell, planes: int, parameters: ArrayRef, luma: ArrayRef) -> None:
        """Chroma depends on `luma`, which is the output's and has been drawn already."""
        self.exist = cell.has(GAIN)
        self._luma_gains = _CellField(cell, GAIN, self.exist)
        self._zero, self._fixed_point = parameters["black"], parameters["fixed_point"]
        if planes == 1:
            return
        self._chroma_gains = [_CellField(cell, CHROMA_GAIN + n, self.exist) for n in range(planes)]
        self._luma, self._luma_black = luma, parameters["luma_black"]
        self._luma_columns = stack_array(CELL, dtype=np.int32)
        step_x, self._step_y = parameters["luma_step"]
        self._top = (cell.row * CELL).astype(np.float32) + parameters["first_row"]
        with if_then(self.exist):
            columns = (cell.column * CELL).astype(np.float32) + np.arange(CELL)
            self._luma_columns[0] = _clamp_index(columns * step_x, luma.shape[1]).astype(np.int32)

    def apply(self, levels: list[Value], row: Value, fraction: Value) -> list[Value]:
        luma_curve = ToneCurve(self._luma_gains.at(row, fraction), self._fixed_point)
        if len(levels) == 1:
            return [self._zero + luma_curve.apply(levels[0] - self._zero)]
        new_luma = self._read_luma(row)
        corrected = []
        for level, gains, scale in zip(levels, self._chroma_gains, CHROMA_SCALES, strict=True):
            curve = ToneCurve(gains.at(row, fraction), self._fixed_point)
            chroma = curve.apply_to_chroma(level - self._zero, scale, luma_curve, new_luma)
            corrected.append(self._zero + chroma)
        return corrected

    def _read_luma(self, row: Value) -> Value:
        """Return the output's luma above black, at the nearest samples to a row of chroma."""
        y = (self._top + row.astype(np.float32)) * self._step_y
        luma_row = self._luma[_clamp_index(y, self._luma.shape[0]).astype(np.int64)]
        samples = [luma_row[column.astype(np.int64)] for column in self._luma_columns]
        luma: Value = Value.from_lanes(samples).astype(np.float32) - self._luma_black
        return luma


def _clamp_index(position: Value, length: Value) -> Value:
    return clamp(position, 0, (length - 1).astype(np.float32))
