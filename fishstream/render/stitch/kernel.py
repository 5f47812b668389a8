"""The one pass that copies a plane with its corrections: a shift, the other lens, and a gain.

It works on runs, which are rectangles between two rows of a mesh's nodes. Each row of a run takes
short loops without branches, of which only the fetching is not turned into vector instructions.
"""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import ONE, ZERO, clamp, kernel, part
from fishstream.render.rows import Rows

# A run is left out, only amplified, also shifted, or also mixed with the other lens.
HIDDEN, STILL, SHIFTED, MIXED = range(4)
KIND, NODE_ROW, FIRST, END = range(4)  # the fields of a run
X, Y, OTHER_X, OTHER_Y, OTHER_WEIGHT = range(5)  # the fields of a node
# Highlights are this much steeper than the rest of a darkened picture, so that they reach white.
HIGHLIGHT_SLOPE = np.float32(2.5)
# No colour has more chroma than this many times its distance from white. Tints fade out alike.
CHROMA_SLOPE = np.float32(9)


class Grid(NamedTuple):
    """Where the nodes lie in a plane. A sample is one channel of a pixel."""

    left: int  # the first sample of the lens's part
    tops: Array  # the first row after each row of nodes, and the end
    downs: Array  # for each row of the plane: the share of the lower node
    nodes: Array  # for each sample in a row of the part: the node to its left,
    acrosses: Array  # the share of the next one,
    lanes: Array  # and its channel
    channels: int
    width: int  # of the plane, in pixels


class Tones(NamedTuple):
    """Each row of nodes, stretched to a value for every sample, and the levels of the plane."""

    gains: Array
    extras: Array  # where the line of the highlights starts; in chroma, the tint for a unit of luma
    zero: np.float32  # what a gain leaves in place
    black: np.float32  # of the luma
    white: np.float32  # above black
    lowest: np.float32
    highest: np.float32
    rounding: np.float32


class Luma(NamedTuple):
    """The corrected luma, and its pixels to a chroma sample. They are 0 for any other plane."""

    rows: Rows
    across: int
    down: int


@kernel
def correct_runs(
    source: Rows, out: Rows, luma: Luma, grid: Grid, nodes: Array, tones: Tones, runs: Array
) -> None:
    length = len(grid.nodes)
    upper = np.empty((len(nodes), length), np.float32)
    lower = np.empty((len(nodes), length), np.float32)
    scratch = np.empty((5, length), np.float32)
    corners = np.empty(length, np.uint32)
    taps = np.empty((4, length), source.samples.dtype)
    for run in range(len(runs)):
        kind, node_row = runs[run, KIND], runs[run, NODE_ROW]
        first, end = runs[run, FIRST], runs[run, END]
        for field in range(0 if kind == STILL else OTHER_X if kind == SHIFTED else len(nodes)):
            _stretch(nodes[field, node_row], grid, first, upper[field, : end - first])
            _stretch(nodes[field, node_row + 1], grid, first, lower[field, : end - first])
        line, other, light = scratch[0, : end - first], scratch[1, : end - first], scratch[2]
        for row in range(grid.tops[node_row], grid.tops[node_row + 1]):
            down = grid.downs[row]
            if kind == STILL:
                given = source.samples[row * source.pitch + grid.left + first :]
                for i in range(len(line)):
                    line[i] = given[i]
            for x in range(X, 2 * (kind - STILL), OTHER_X):
                _locate(source, grid, first, len(line), upper, lower, x, down, corners, scratch)
                _read(source, grid.channels, corners, scratch, taps, line if x == X else other)
            if kind == MIXED:
                above, below = upper[OTHER_WEIGHT], lower[OTHER_WEIGHT]
                for i in range(len(line)):
                    weight = clamp(above[i] + down * (below[i] - above[i]), ZERO, ONE)
                    line[i] += weight * (other[i] - line[i])
            made = out.samples[row * out.pitch + grid.left + first :]
            if luma.across:
                _read_luma(luma, row, grid.left + first, light[: len(line)])
                _tint(line, light, tones, node_row, first, down, made)
            else:
                _amplify(line, tones, node_row, first, down, made)


@part
def _stretch(values: Array, grid: Grid, first: int, out: Array) -> None:
    nodes, acrosses = grid.nodes[first:], grid.acrosses[first:]
    for i in range(len(out)):
        left, right = values[nodes[i]], values[nodes[i] + np.uint32(1)]
        out[i] = left + acrosses[i] * (right - left)


@part
def _locate(
    source: Rows,
    grid: Grid,
    first: int,
    count: int,
    upper: Array,
    lower: Array,
    field: int,
    down: np.float32,
    corners: Array,
    scratch: Array,
) -> None:
    """Each sample's upper left tap, always inside the plane, and its shares in x and y."""
    last_x, last_y = np.float32(grid.width - 1), np.float32(source.height - 1)
    pitch, channels, lanes = np.int32(source.pitch), np.int32(grid.channels), grid.lanes[first:]
    upper_x, lower_x, x = upper[field], lower[field], scratch[3]
    for i in range(count):
        place = clamp(upper_x[i] + down * (lower_x[i] - upper_x[i]), ZERO, last_x)
        left = min(np.float32(np.floor(place)), last_x - ONE)
        corners[i] = np.int32(left) * channels + lanes[i]
        x[i] = place - left
    upper_y, lower_y, y = upper[field + 1], lower[field + 1], scratch[4]
    for i in range(count):
        place = clamp(upper_y[i] + down * (lower_y[i] - upper_y[i]), ZERO, last_y)
        top = min(np.float32(np.floor(place)), last_y - ONE)
        corners[i] += np.int32(top) * pitch
        y[i] = place - top


@part
def _read(
    source: Rows, channels: int, corners: Array, scratch: Array, taps: Array, out: Array
) -> None:
    given, x, y = source.samples, scratch[3], scratch[4]
    # Unsigned indices spare numba its test for negative ones.
    right, down = np.uint64(channels), np.uint64(source.pitch)
    upper_left, upper_right, lower_left, lower_right = taps[0], taps[1], taps[2], taps[3]
    for i in range(len(out)):
        at = corners[i]
        upper_left[i], upper_right[i] = given[at], given[at + right]
        lower_left[i], lower_right[i] = given[at + down], given[at + down + right]
    for i in range(len(out)):
        upper, lower = np.float32(upper_left[i]), np.float32(lower_left[i])
        upper += x[i] * (np.float32(upper_right[i]) - upper)
        lower += x[i] * (np.float32(lower_right[i]) - lower)
        out[i] = upper + y[i] * (lower - upper)


@part
def _read_luma(luma: Luma, row: int, first: int, out: Array) -> None:
    given = luma.rows.samples[row * luma.down * luma.rows.pitch + first * luma.across :]
    if luma.across == 2:  # the usual step, which vectorises only as a constant
        for i in range(len(out)):
            out[i] = given[np.uint64(2 * i)]
    else:
        for i in range(len(out)):
            out[i] = given[i * luma.across]


@part
def _amplify(
    line: Array, tones: Tones, node_row: int, first: int, down: np.float32, out: Array
) -> None:
    gains, extras, zero, _, white, lowest, highest, rounding = tones
    upper, lower = gains[node_row, first:], gains[node_row + 1, first:]
    upper_start, lower_start = extras[node_row, first:], extras[node_row + 1, first:]
    for i in range(len(line)):
        level = (line[i] - zero) * (upper[i] + down * (lower[i] - upper[i]))
        start = upper_start[i] + down * (lower_start[i] - upper_start[i])
        level = max(level, min(start + HIGHLIGHT_SLOPE * level, white))
        out[i] = clamp(level + (zero + rounding), lowest, highest)


@part
def _tint(
    line: Array, luma: Array, tones: Tones, node_row: int, first: int, down: np.float32, out: Array
) -> None:
    gains, extras, zero, black, white, lowest, highest, rounding = tones
    upper, lower = gains[node_row, first:], gains[node_row + 1, first:]
    upper_tint, lower_tint = extras[node_row, first:], extras[node_row + 1, first:]
    for i in range(len(line)):
        colour = (line[i] - zero) * (upper[i] + down * (lower[i] - upper[i]))
        room = max(CHROMA_SLOPE * (black + white - luma[i]), ZERO)
        tint = upper_tint[i] + down * (lower_tint[i] - upper_tint[i])
        colour += tint * min(luma[i] - black, room)
        out[i] = clamp(clamp(colour, -room, room) + (zero + rounding), lowest, highest)
