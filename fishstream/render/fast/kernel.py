"""Walks a table and samples each block.

Nothing here is bounds-checked, so this is why it is safe. `FastSampler` lets through only a
source and an output of the shapes that the table was built for, with unit column stride. The
table holds rows and columns, never byte offsets, so it is right for any row stride.

- A windowed block reads its window and no more, and tables.py accepts only a window that lies
  wholly in the source. Places index registers or a copy of the window, and lie within it.
- A scattered block reads its taps, and tables.py has checked the extremes of those.
- An edge block tests each tap before reading it. An unseen block reads nothing.
- A block writes 8x8 pixels. One that overhangs the output goes to a spare block instead, and
  only the part that fits is copied.
- Entries are taken from the table in the order, and by the rule, that they were put in.
- Prefetches may point anywhere, since they never fault.
"""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numba.core import types
from numpy.typing import NDArray

from fishstream.render.fast.blocks import (
    address_of,
    blend_taps,
    fill_block,
    prefetch,
    sample_scattered,
    sample_windowed,
)
from fishstream.render.fast.compiling import compile_for, helper
from fishstream.render.fast.tables import (
    BLOCK,
    BLOCK_PIXELS,
    KIND,
    LEFT,
    SCATTERED,
    TABLE_TYPES,
    TOP,
    UNSEEN,
    WINDOW,
    WINDOWED,
    Table,
    X,
    Y,
)

Plane = NDArray[np.uint8]

# The CPU cannot foresee a curved walk through the source, so ask for it this many blocks early.
_LOOKAHEAD = 16


def sample_strip(source: Plane, out: Plane, fill: int, table: Table) -> None:
    """Fills `out`, which has the shape of the table's maps. The caller must check the shapes."""
    taps = np.empty((2, BLOCK_PIXELS, 2), np.uint8)
    spare = np.empty((BLOCK, BLOCK), np.uint8)
    compiled_kernel()(source, out, fill, taps, spare, *table)


@functools.cache
def compiled_kernel() -> Callable[..., None]:
    """Compiled on first use, for one signature that takes planes of every layout."""
    # numba's cache notices changes to this file and to captured variables, but not to the files
    # inlined here. A stale kernel reading a newer table would be unsafe, so capture their sum.
    files = sorted(Path(__file__).parent.glob("*.py"))
    checksum = zlib.crc32(b"".join(file.read_bytes() for file in files))

    def sample_blocks(
        source: Plane,
        out: Plane,
        fill: int,
        taps: NDArray[np.uint8],
        spare: Plane,
        headers: NDArray[np.int16],
        fractions: NDArray[np.uint8],
        places: NDArray[np.uint8],
        corners: NDArray[np.int16],
    ) -> None:
        _captured = checksum
        origin = address_of(source, 0)
        stride = source.strides[0]
        block_rows, block_columns = headers.shape[:2]
        windowed = 0
        unwindowed = 0
        for block_row in range(block_rows):
            for block_column in range(block_columns):
                out_y = block_row * BLOCK
                out_x = block_column * BLOCK
                rows = min(BLOCK, out.shape[0] - out_y)
                columns = min(BLOCK, out.shape[1] - out_x)
                overhangs = rows < BLOCK or columns < BLOCK
                if overhangs:
                    target = address_of(spare, 0)
                    target_stride = BLOCK
                else:
                    target = address_of(out, out_y) + out_x
                    target_stride = out.strides[0]

                header = headers[block_row, block_column]
                block_fractions = address_of(fractions, windowed + unwindowed)
                if header[KIND] == WINDOWED:
                    _prefetch_window(source, headers, block_row, block_column + _LOOKAHEAD)
                    prefetch(address_of(places, windowed + _LOOKAHEAD))
                    later_fractions = address_of(fractions, windowed + unwindowed + _LOOKAHEAD)
                    prefetch(later_fractions)
                    prefetch(later_fractions + BLOCK_PIXELS)
                    window = address_of(source, header[TOP]) + header[LEFT]
                    block_places = address_of(places, windowed)
                    sample_windowed(
                        window, stride, block_places, block_fractions, target, target_stride
                    )
                    windowed += 1
                elif header[KIND] == UNSEEN:
                    fill_block(fill, target, target_stride)
                elif header[KIND] == SCATTERED:
                    _prefetch_scattered(source, corners, unwindowed + _LOOKAHEAD)
                    block_corners = address_of(corners, unwindowed)
                    sample_scattered(
                        origin, stride, block_corners, block_fractions, target, target_stride
                    )
                    unwindowed += 1
                else:
                    _gather_edge(source, fill, corners, unwindowed, taps)
                    blend_taps(address_of(taps, 0), block_fractions, target, target_stride)
                    unwindowed += 1

                if overhangs:
                    for row in range(rows):
                        for column in range(columns):
                            out[out_y + row, out_x + column] = spare[row, column]

    signature = (
        types.Array(types.uint8, 2, "A", readonly=True),
        types.uint8[:, :],
        types.uint8,
        types.uint8[:, :, ::1],
        types.uint8[:, ::1],
        *TABLE_TYPES,
    )
    return compile_for(signature, sample_blocks)


@helper
def _prefetch_window(
    source: Plane, headers: NDArray[np.int16], block_row: int, block_column: int
) -> None:
    """A column past the end of the row runs on into the next one."""
    if block_column >= headers.shape[1]:
        block_column -= headers.shape[1]
        block_row += 1
    if block_row < headers.shape[0] and block_column < headers.shape[1]:
        left = headers[block_row, block_column, LEFT]
        top = headers[block_row, block_column, TOP]
        for row in range(WINDOW):
            prefetch(address_of(source, top + row) + left)


@helper
def _prefetch_scattered(source: Plane, corners: NDArray[np.int16], entry: int) -> None:
    """The taps of one pixel in each row of the block: the others are mostly near by."""
    if entry < len(corners):
        for pixel in range(0, BLOCK_PIXELS, BLOCK):
            corner = address_of(source, corners[entry, Y, pixel]) + corners[entry, X, pixel]
            prefetch(corner)
            prefetch(corner + source.strides[0])


@helper
def _gather_edge(
    source: Plane, fill: int, corners: NDArray[np.int16], entry: int, taps: NDArray[np.uint8]
) -> None:
    """Fills taps[down, pixel, across], with `fill` for those outside the source."""
    height, width = source.shape
    for pixel in range(BLOCK_PIXELS):
        for down in range(2):
            for across in range(2):
                # Unsigned, a negative position is huge, so one comparison tests both sides.
                x = np.uintp(corners[entry, X, pixel] + across)
                y = np.uintp(corners[entry, Y, pixel] + down)
                inside = x < np.uintp(width) and y < np.uintp(height)
                taps[down, pixel, across] = source[y, x] if inside else fill
