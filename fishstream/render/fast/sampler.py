"""The face of the fast sampler: checks its arguments and shares out the work."""

import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.fast.cells import CELL, NODE_STEPS
from fishstream.render.fast.grid import Grid
from fishstream.render.fast.kernel import LEVELS, sample_cells
from fishstream.render.fast.taps import TAPS
from fishstream.system.threads import in_strips

STRIP_CELLS = 2048  # enough work to dwarf the cost of handing it to a thread
MOST_BYTES = 2**31  # of a source plane, as offsets into it have 32 bits


def sample(
    grid: Grid,
    sources: list[Array],
    outs: list[Array],
    *,
    interp: str,
    black: int,
    highest: int,
    linear_where_mixed: bool = False,
) -> None:
    """Draw one plane, or two that share their maps. The planes may have any row stride."""
    taps = TAPS[interp]
    sources = _readable(sources)
    _check(grid, sources, outs, taps)
    pairs = [(sources, outs)]
    if outs[0].strides != outs[-1].strides:
        pairs = [([source], [out]) for source, out in zip(sources, outs, strict=True)]
    levels = np.array([(black, highest, 0 if linear_where_mixed else np.inf)], LEVELS)

    def draw(first_row: int, end_row: int) -> None:
        for pair in pairs:
            sample_cells(*pair, *grid, levels, first_row, end_row, taps=taps, planes=len(pair[0]))

    rows, columns = grid.kinds.shape
    in_strips(rows, draw, max(STRIP_CELLS // (columns * len(sources)), 1))


def _readable(planes: list[Array]) -> list[Array]:
    """Laid out alike, with no gaps in a row, and within reach. A decoder's planes already are."""
    pitch, step = planes[0].strides
    is_near = abs(pitch) * len(planes[0]) < MOST_BYTES
    if is_near and step == planes[0].itemsize and planes[-1].strides == (pitch, step):
        return planes
    return [np.ascontiguousarray(plane) for plane in planes]


def _check(grid: Grid, sources: list[Array], outs: list[Array], taps: int) -> None:
    """The kernel's memory safety rests on this."""
    kinds, nodes, tiles = grid
    types = {plane.dtype for plane in sources + outs}
    if types not in ({np.dtype(np.uint8)}, {np.dtype(np.uint16)}) or len(sources) != len(outs):
        raise ValueError("each source needs an output, and all must be uint8 or all uint16")
    if min(sources[0].shape) < taps or sources[0].nbytes >= MOST_BYTES:
        raise ValueError(f"a source cannot have the shape {sources[0].shape}")
    for out in outs:
        if tuple(-(-side // CELL) for side in out.shape) != kinds.shape or not out.flags.writeable:
            raise ValueError("an output must be writable, and have the grid's shape")
    fields = len(nodes)
    if (
        fields not in (2, 5)
        or nodes.shape != (fields, *(count * NODE_STEPS + 1 for count in kinds.shape))
        or tiles.shape != (fields, max(kinds.max() + 1, 0) * CELL, CELL)
    ):
        raise ValueError("the parts of the grid do not belong together")
