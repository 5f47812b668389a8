"""Bilinear and cubic interpolation for the grid kernel. No other code there reads the source.

The reads are not bounds-checked, but they are safe. `_window` puts every window of taps inside the
plane, whatever the maps hold, even NaN. `Interpolator.read` loads those windows and nothing else.

Taps are summed along a row in 16-bit fixed point, and down the rows in float32.
"""

from functools import reduce
from operator import add

import numpy as np

from fishstream.system.vector import (
    ArrayRef,
    Value,
    clamp,
    lerp,
    maximum,
    multiply_add_pairs,
    stack_array,
    where,
)

CELL = 16  # output samples along each side of the square that is interpolated at a time
HALF_ROW = 8  # samples; the addresses of this many fit in registers
TAPS = {"linear": 2, "cubic": 4}  # along each side of a window
CUBIC_A = -0.75  # the parameter of Keys's cubic convolution, as in OpenCV
FIXED_ONE = 2**14 - 1  # the sum of the int16 weights along a row; all of its bits are set
ROUNDING_BIAS = 2**23  # added to a float32, this rounds it and leaves the integer in its low bits
INT16_BIAS = 1 << 15  # 16-bit levels are lowered by this to fit in int16
JUST_OVER_ZERO = 1e-9  # LLVM takes two instructions to compare with 0 itself
JUST_UNDER_ONE = 1 - 2**-23


class Interpolator:
    """Interpolates a cell in two steps: `prepare` finds addresses and weights, and `read` sums."""

    def __init__(self, sources: list[ArrayRef], taps: int) -> None:
        self._sources, self._taps = sources, taps
        self.planes = len(sources)
        self._offsets = stack_array(CELL, CELL, dtype=np.int32)
        self._x_weights = stack_array(taps // 2, CELL, CELL, dtype=np.int32)  # pairs of int16
        self._y_weights = stack_array(taps, CELL, CELL)

    def prepare(self, row: Value, column: Value, x: Value, y: Value, is_linear: Value) -> None:
        """Set up HALF_ROW source positions. Both halves of a row must be set before it is read.

        `is_linear` marks the lanes in which cubic interpolation gives way to bilinear.
        """
        height, width = self._sources[0].shape
        pitch, itemsize = (stride.astype(np.int32) for stride in self._sources[0].strides)
        left, fraction_x = _window(x, width, self._taps)
        top, fraction_y = _window(y, height, self._taps)
        self._offsets[row, column] = top * pitch + left * itemsize
        if self._taps == 2:
            halves = (fraction_x * FIXED_ONE + ROUNDING_BIAS).bitcast(np.int16)
            rights = halves.shuffle(lane - lane % 2 for lane in range(2 * HALF_ROW))
            # XOR with FIXED_ONE subtracts from it, so each pair is (FIXED_ONE - right, right).
            self._x_weights[0, row, column] = rights ^ np.tile([FIXED_ONE, 0], HALF_ROW)
            self._y_weights[0, row, column] = fraction_y
            return
        first, _, third, fourth = (
            (weight * FIXED_ONE).astype(np.int32)
            for weight in _cubic_weights(fraction_x, is_linear)
        )
        second = FIXED_ONE - first - third - fourth  # so that a flat picture stays exactly flat
        self._x_weights[0, row, column] = (first & 0xFFFF) | (second << 16)
        self._x_weights[1, row, column] = (third & 0xFFFF) | (fourth << 16)
        for tap, weight in enumerate(_cubic_weights(fraction_y, is_linear)):
            self._y_weights[tap, row, column] = weight

    def read(self, row: Value) -> list[Value]:
        """Return a row of CELL float32 levels for each plane."""
        lefts, rights = (self._read_half(row, column) for column in (0, HALF_ROW))
        return [left.shuffle(range(CELL), right) for left, right in zip(lefts, rights, strict=True)]

    def _read_half(self, row: Value, column: int) -> list[Value]:
        offsets = [self._offsets[row, column + lane].astype(np.int64) for lane in range(HALF_ROW)]
        taps = range(self._taps)
        x_weights = [
            self._x_weights.load(HALF_ROW, (pair, row, column)).bitcast(np.int16)
            for pair in range(self._taps // 2)
        ]
        y_weights = [self._y_weights.load(HALF_ROW, (tap, row, column)) for tap in taps]
        levels = []
        for source in self._sources:
            sums = [_sum_along_row(source[tap], offsets, x_weights) for tap in taps]
            if self._taps == 2:
                level = lerp(sums[0], sums[1], y_weights[0])
            else:
                level = reduce(add, (sums[tap] * y_weights[tap] for tap in taps))
            bias = INT16_BIAS if source.dtype == np.uint16 else -0.0  # LLVM drops an added -0.0
            levels.append(level * (1 / FIXED_ONE) + bias)
        return levels


def _sum_along_row(row: ArrayRef, offsets: list[Value], weights: list[Value]) -> Value:
    """Return the weighted sum of one row of each window. A single load fetches all of its taps."""
    taps = 2 * len(weights)
    loads = [row.offset(offset, f"u{taps * row.dtype.itemsize}").load() for offset in offsets]
    samples = Value.from_lanes(loads).bitcast(row.dtype)
    sums = []
    for index, pair_weights in enumerate(weights):
        lanes = (lane for lane in range(HALF_ROW * taps) if lane % taps // 2 == index)
        pairs = samples.shuffle(lanes)
        pairs = pairs ^ -INT16_BIAS if row.dtype == np.uint16 else pairs.astype(np.int16)
        sums.append(multiply_add_pairs(pairs, pair_weights))
    return reduce(add, sums).astype(np.float32)


def _window(position: Value, length: Value, taps: int) -> tuple[Value, Value]:
    """Return the first tap on one axis, and the position's fraction between the two middle taps.

    The fraction is from 0 to 1, except where a cubic's window has been pushed back from an edge.
    """
    position = clamp(position, JUST_OVER_ZERO, (length - 1).astype(np.float32) * JUST_UNDER_ONE)
    first = position.astype(np.int32)
    if taps == 2:
        return first, position - first.astype(np.float32)
    first = clamp(first - 1, 0, (length - taps).astype(np.int32))
    return first, position - (first + 1).astype(np.float32)


def _cubic_weights(fraction: Value, is_linear: Value) -> list[Value]:
    """Return four taps' weights. They are linear next to a plane's edge, and where `is_linear`."""
    t = clamp(fraction, 0, 1)
    bump = where(is_linear, 0, t - t * t)
    fourth = CUBIC_A * bump * t
    first = CUBIC_A * bump - fourth
    third = t + bump * (2 * t - 1) - first
    second = 1 - first - third - fourth
    before, beyond = maximum(-fraction, 0), maximum(fraction - 1, 0)
    return [first + before, second - before, third - beyond, fourth + beyond]
