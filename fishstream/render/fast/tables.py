"""Turns a strip of float32 maps into a table of 8x8 blocks.

A pixel blends four source pixels, its taps. The top-left tap is its corner, and its fractions
say how far it lies to the right of and below that corner.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.core import types
from numpy.typing import NDArray

from fishstream.render.fast.compiling import compile_for, helper

BLOCK = 8
BLOCK_PIXELS = BLOCK * BLOCK
WINDOW = 16  # A row fills a 128-bit lane, and a place in the window fits in a byte.

# Rounding a position to 1/128 pixel changes the result by under one level for each axis.
FRACTION_BITS = 7
FRACTION_ONE = 1 << FRACTION_BITS

MAX_SOURCE_SIDE = int(np.iinfo(np.int16).max)

# The kinds of block.
UNSEEN = 0  # No tap is in the source.
WINDOWED = 1  # Every tap is in one window, and that window is in the source.
SCATTERED = 2  # Every tap is in the source, but far apart: a seam, or a map that shrinks a lot.
EDGE = 3  # Some taps are in the source and some are not.

# The fields of a block's header. The last two place its window, if it has one.
HEADER_FIELDS = 3
KIND, LEFT, TOP = range(HEADER_FIELDS)

X, Y = range(2)

# The position given to a pixel that sees nothing: all four of its taps are outside.
_NOWHERE = -2 * FRACTION_ONE
_BEFORE = np.float32(-1)  # the column, or row, just outside the source


class Table(NamedTuple):
    """Blocks in reading order. Each array has entries only for the blocks that need them."""

    headers: NDArray[np.int16]  # [block row, block column, field]
    fractions: NDArray[np.uint8]  # [any block but an unseen one, axis, pixel]
    places: NDArray[np.uint8]  # [windowed block, pixel]: the corner, as row * WINDOW + column
    corners: NDArray[np.int16]  # [scattered or edge block, axis, pixel], in source pixels


TABLE_TYPES = (
    types.int16[:, :, ::1],
    types.uint8[:, :, ::1],
    types.uint8[:, ::1],
    types.int16[:, :, ::1],
)


def build_table(
    map_x: NDArray[np.float32], map_y: NDArray[np.float32], source_shape: tuple[int, int]
) -> Table:
    """The table for two maps of one shape."""
    padded_x = _pad_to_blocks(map_x)
    padded_y = _pad_to_blocks(map_y)
    block_rows = padded_x.shape[0] // BLOCK
    block_columns = padded_x.shape[1] // BLOCK
    blocks = block_rows * block_columns
    roomy = Table(
        headers=np.empty((block_rows, block_columns, HEADER_FIELDS), np.int16),
        fractions=np.empty((blocks, 2, BLOCK_PIXELS), np.uint8),
        places=np.empty((blocks, BLOCK_PIXELS), np.uint8),
        corners=np.empty((blocks, 2, BLOCK_PIXELS), np.int16),
    )
    lines = np.empty((2, BLOCK, padded_x.shape[1]), np.int32)
    positions = np.empty((2, BLOCK_PIXELS), np.int32)
    fill_table = compiled_builder()
    windowed, unwindowed = fill_table(padded_x, padded_y, *source_shape, lines, positions, *roomy)
    return Table(
        headers=roomy.headers,
        fractions=roomy.fractions[: windowed + unwindowed].copy(),
        places=roomy.places[:windowed].copy(),
        corners=roomy.corners[:unwindowed].copy(),
    )


def _pad_to_blocks(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """Repeating the edge keeps a block that overhangs the output inside its window."""
    extra_rows = -values.shape[0] % BLOCK
    extra_columns = -values.shape[1] % BLOCK
    if extra_rows or extra_columns:
        values = np.pad(values, ((0, extra_rows), (0, extra_columns)), mode="edge")
    return np.require(values, requirements=["C_CONTIGUOUS", "ALIGNED"])


@functools.cache
def compiled_builder() -> Callable[..., tuple[int, int]]:
    """Compiled on first use, for one signature that takes read-only and writable maps alike."""
    map_type = types.Array(types.float32, 2, "C", readonly=True)
    scratch_types = types.int32[:, :, ::1], types.int32[:, ::1]
    signature = (map_type, map_type, types.intp, types.intp, *scratch_types, *TABLE_TYPES)
    return compile_for(signature, _fill_table)


def _fill_table(
    map_x: NDArray[np.float32],
    map_y: NDArray[np.float32],
    height: int,
    width: int,
    lines: NDArray[np.int32],
    positions: NDArray[np.int32],
    headers: NDArray[np.int16],
    fractions: NDArray[np.uint8],
    places: NDArray[np.uint8],
    corners: NDArray[np.int16],
) -> tuple[int, int]:
    """Fills the arrays of a `Table`; returns the counts of `places` and `corners` used."""
    windowed = 0
    unwindowed = 0
    for block_row in range(headers.shape[0]):
        for row in range(BLOCK):
            map_row = block_row * BLOCK + row
            _fix_line(map_x[map_row], map_y[map_row], height, width, lines[X, row], lines[Y, row])
        for block_column in range(headers.shape[1]):
            _copy_block(lines, block_column, positions)
            kind, left, top = _classify(positions, height, width)
            headers[block_row, block_column, KIND] = kind
            headers[block_row, block_column, LEFT] = left
            headers[block_row, block_column, TOP] = top
            if kind == UNSEEN:
                continue

            entry = windowed + unwindowed
            for pixel in range(BLOCK_PIXELS):
                fractions[entry, X, pixel] = positions[X, pixel] & (FRACTION_ONE - 1)
                fractions[entry, Y, pixel] = positions[Y, pixel] & (FRACTION_ONE - 1)
            if kind == WINDOWED:
                for pixel in range(BLOCK_PIXELS):
                    column = (positions[X, pixel] >> FRACTION_BITS) - left
                    row = (positions[Y, pixel] >> FRACTION_BITS) - top
                    places[windowed, pixel] = row * WINDOW + column
                windowed += 1
            else:
                for pixel in range(BLOCK_PIXELS):
                    corners[unwindowed, X, pixel] = positions[X, pixel] >> FRACTION_BITS
                    corners[unwindowed, Y, pixel] = positions[Y, pixel] >> FRACTION_BITS
                unwindowed += 1
    return windowed, unwindowed


@helper
def _fix_line(
    map_x: NDArray[np.float32],
    map_y: NDArray[np.float32],
    height: int,
    width: int,
    line_x: NDArray[np.int32],
    line_y: NDArray[np.int32],
) -> None:
    """One row of the maps in units of 1 / FRACTION_ONE. A whole row is long enough for vectors."""
    for column in range(len(map_x)):
        x = map_x[column]
        y = map_y[column]
        # False for NaN.
        seen = (x > _BEFORE) & (x < np.float32(width)) & (y > _BEFORE) & (y < np.float32(height))
        fixed_x = np.rint(x * np.float32(FRACTION_ONE))
        fixed_y = np.rint(y * np.float32(FRACTION_ONE))
        line_x[column] = fixed_x if seen else np.float32(_NOWHERE)
        line_y[column] = fixed_y if seen else np.float32(_NOWHERE)


@helper
def _copy_block(lines: NDArray[np.int32], block_column: int, positions: NDArray[np.int32]) -> None:
    """Fills positions[axis, pixel] from lines[axis, row, column]."""
    for axis in range(2):
        for row in range(BLOCK):
            for column in range(BLOCK):
                # An unsigned index spares numba's test for a negative one.
                line_column = np.uintp(block_column * BLOCK + column)
                positions[axis, row * BLOCK + column] = lines[axis, row, line_column]


@helper
def _classify(positions: NDArray[np.int32], height: int, width: int) -> tuple[int, int, int]:
    """A block's header. The kernel's memory safety rests on this."""
    first_x, last_x = _tap_range(positions, X)
    first_y, last_y = _tap_range(positions, Y)
    if last_x < 0:
        return UNSEEN, 0, 0
    if first_x < 0 or first_y < 0 or last_x >= width or last_y >= height:
        return EDGE, 0, 0
    # Push the window back from the far edges. In a tiny source it then crosses the near ones.
    left = min(first_x, width - WINDOW)
    top = min(first_y, height - WINDOW)
    if left < 0 or top < 0 or last_x >= left + WINDOW or last_y >= top + WINDOW:
        return SCATTERED, 0, 0
    return WINDOWED, left, top


@helper
def _tap_range(positions: NDArray[np.int32], axis: int) -> tuple[int, int]:
    """The first and last source column, or row, that holds one of the block's taps."""
    low = positions[axis, 0]
    high = positions[axis, 0]
    for pixel in range(BLOCK_PIXELS):
        low = min(low, positions[axis, pixel])
        high = max(high, positions[axis, pixel])
    return low >> FRACTION_BITS, (high >> FRACTION_BITS) + 1
