"""The face of the fast sampler: checks its arguments and shares out the work."""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.fast.cells import CELL, NODE_STEPS
from fishstream.render.fast.corrections import FIELDS, Meshes, corrected
from fishstream.render.fast.grid import Grid
from fishstream.render.fast.kernel import LEVELS, sample_cells
from fishstream.render.fast.taps import TAPS
from fishstream.system.threads import in_strips, thread_count

# Each strip costs a fraction of a millisecond in Python, and its corrected grid costs memory.
STRIP_CELLS = (1024, 8192)
MOST_BYTES = 2**31  # of a source plane, as offsets into it have 32 bits


class Stitching(NamedTuple):
    """What one kind of plane needs to be corrected while it is sampled."""

    meshes: Meshes
    black: int  # of the luma
    fixed_point: float  # of the tone curve, in levels above that
    luma: Array  # the output's over the same area, at any size. Chroma reads it, so it comes first.


def sample(
    grid: Grid,
    sources: list[Array],
    outs: list[Array],
    *,
    interp: str,
    black: int,
    highest: int,
    linear_where_mixed: bool = False,
    stitching: Stitching | None = None,
) -> None:
    """Draw luma, or U and V. The planes may have any row stride, but both outputs the same."""
    sources = _readable(sources)
    luma = stitching.luma if stitching else outs[0]
    _check(grid, sources, outs, luma, TAPS[interp])
    luma_levels = (stitching.black, stitching.fixed_point) if stitching else (0, 0)
    luma_step = np.divide(luma.shape, outs[0].shape)[::-1]
    linear_above = 0 if linear_where_mixed else np.inf

    def draw(start: int, stop: int) -> None:
        strip = grid.rows(start, stop)
        if stitching:
            strip = corrected(strip, stitching.meshes)
        targets = [out[start * CELL : stop * CELL] for out in outs]
        record = black, highest, linear_above, *luma_levels, luma_step, start * CELL
        levels = np.array([record], LEVELS)
        sample_cells(sources, targets, *strip, levels, luma, taps=TAPS[interp], planes=len(outs))

    rows, columns = grid.kinds.shape
    cells = np.clip(rows * columns * len(sources) / thread_count(), *STRIP_CELLS)
    in_strips(rows, draw, math.ceil(cells / (columns * len(sources))))


def _readable(planes: list[Array]) -> list[Array]:
    """Laid out alike, with no gaps in a row, and within reach. A decoder's planes already are."""
    pitch, step = planes[0].strides
    is_near = abs(pitch) * len(planes[0]) < MOST_BYTES
    if is_near and step == planes[0].itemsize and planes[-1].strides == (pitch, step):
        return planes
    return [np.ascontiguousarray(plane) for plane in planes]


def _check(grid: Grid, sources: list[Array], outs: list[Array], luma: Array, taps: int) -> None:
    """The kernel's memory safety rests on this."""
    kinds, nodes, tiles = grid
    types = {plane.dtype for plane in (*sources, *outs, luma)}
    if types not in ({np.dtype(np.uint8)}, {np.dtype(np.uint16)}) or len(sources) != len(outs):
        raise ValueError("each source needs an output, and all must be uint8 or all uint16")
    if min(sources[0].shape) < taps or sources[0].nbytes >= MOST_BYTES:
        raise ValueError(f"a source cannot have the shape {sources[0].shape}")
    if luma.size == 0:
        raise ValueError("the luma is empty")
    for out in outs:
        if tuple(-(-side // CELL) for side in out.shape) != kinds.shape or not out.flags.writeable:
            raise ValueError("an output must be writable, and have the grid's shape")
    fields = len(nodes)
    if (
        fields not in (2, 5, FIELDS)
        or nodes.shape != (fields, *(count * NODE_STEPS + 1 for count in kinds.shape))
        or tiles.shape != (fields, max(kinds.max() + 1, 0) * CELL, CELL)
    ):
        raise ValueError("the parts of the grid do not belong together")
