"""Reading a plane between its samples. These are the only unchecked reads of the source.

`_window` puts every window inside the plane, whatever the maps hold, even NaN. `Reader.read`
loads the samples of those windows and no others.
"""

from functools import reduce
from operator import add

import numpy as np

from fishstream.render.fast.cells import CELL
from fishstream.system.vector import Value, View, clamp, dot_pairs, maximum, scratch, where

TAPS = {"linear": 2, "cubic": 4}  # along each side of a window
SHARPNESS = -0.75  # of the cubic, as in OpenCV
ONE = 2**14 - 1  # of the weights along a row, which are signed words; all its bits are set
WHOLE_NUMBERS = 2**23  # added to a float32, this rounds it and leaves that number in its low word
MIDDLE = 1 << 15  # of 16-bit levels, which are moved down by this to fit signed words
JUST_OVER_ZERO = 1e-9  # LLVM takes two instructions to compare with 0 itself
JUST_UNDER_ONE = 1 - 2**-23
RUN = 8  # samples whose addresses fit in registers


class Reader:
    """Reads a cell: `aim` finds the windows of each row, and `read` then fetches from them."""

    def __init__(self, sources: list[View], taps: int) -> None:
        self._sources, self._taps = sources, taps
        self.planes = len(sources)
        self._offsets = scratch(CELL, CELL, dtype=np.int32)
        self._across = scratch(taps // 2, CELL, CELL, dtype=np.int32)  # pairs of weights
        self._down = scratch(taps, CELL, CELL)

    def aim(self, row: Value, column: Value, x: Value, y: Value, stays_linear: Value) -> None:
        """At RUN positions. Every run of a row must be aimed before the row is read."""
        height, width = self._sources[0].shape
        pitch, size = (stride.astype(np.int32) for stride in self._sources[0].strides)
        left, past_x = _window(x, width, self._taps)
        top, past_y = _window(y, height, self._taps)
        self._offsets[row, column] = top * pitch + left * size
        if self._taps == 2:
            words = (past_x * ONE + WHOLE_NUMBERS).view(np.int16)
            rights = words.pick(lane - lane % 2 for lane in range(2 * RUN))
            self._across[0, row, column] = rights ^ np.tile([ONE, 0], RUN)  # ONE - right, and right
            self._down[0, row, column] = past_y
            return
        first, _, third, fourth = (
            (weight * ONE).astype(np.int32) for weight in _cubic(past_x, stays_linear)
        )
        second = ONE - first - third - fourth  # so that a flat picture stays exactly flat
        self._across[0, row, column] = (first & 0xFFFF) | (second << 16)
        self._across[1, row, column] = (third & 0xFFFF) | (fourth << 16)
        for tap, weight in enumerate(_cubic(past_y, stays_linear)):
            self._down[tap, row, column] = weight

    def read(self, row: Value) -> list[Value]:
        """A row of levels from each plane."""
        left, right = (self._read_run(row, column) for column in (0, RUN))
        return [a.pick(range(CELL), then=b) for a, b in zip(left, right, strict=True)]

    def _read_run(self, row: Value, column: int) -> list[Value]:
        offsets = [self._offsets[row, column + lane].astype(np.int64) for lane in range(RUN)]
        pairs, taps = range(self._taps // 2), range(self._taps)
        across = [self._across.load(RUN, (pair, row, column)).view(np.int16) for pair in pairs]
        down = [self._down.load(RUN, (tap, row, column)) for tap in taps]
        levels = []
        for source in self._sources:
            lines = [_along_line(source[line], offsets, across) for line in taps]
            if self._taps == 2:
                level = lines[0] + down[0] * (lines[1] - lines[0])
            else:
                level = reduce(add, (lines[tap] * down[tap] for tap in taps))
            levels.append(level * (1 / ONE) + (MIDDLE if source.dtype == np.uint16 else -0.0))
        return levels


def _along_line(line: View, offsets: list[Value], weights: list[Value]) -> Value:
    """The weighted sum of one line of each window. A single load brings all of its taps."""
    taps = 2 * len(weights)
    loads = [line.moved(offset, f"u{taps * line.dtype.itemsize}").load() for offset in offsets]
    samples = Value.gather(loads).view(line.dtype)
    sums = []
    for index, pair in enumerate(weights):
        words = samples.pick(lane for lane in range(RUN * taps) if lane % taps // 2 == index)
        words = words ^ -MIDDLE if line.dtype == np.uint16 else words.astype(np.int16)
        sums.append(dot_pairs(words, pair))
    return reduce(add, sums).astype(np.float32)


def _window(position: Value, length: Value, taps: int) -> tuple[Value, Value]:
    """On one axis: the first tap, and how far the position lies past the tap before the middle.

    That is from 0 to 1, except where a cubic's window has been pushed back from an edge.
    """
    position = clamp(position, JUST_OVER_ZERO, (length - 1).astype(np.float32) * JUST_UNDER_ONE)
    first = position.astype(np.int32)
    if taps == 2:
        return first, position - first.astype(np.float32)
    first = clamp(first - 1, 0, (length - taps).astype(np.int32))
    return first, position - (first + 1).astype(np.float32)


def _cubic(past: Value, stays_linear: Value) -> list[Value]:
    """Four taps' weights. They turn linear next to a plane's edge, and where that is asked."""
    share = clamp(past, 0, 1)
    bump = where(stays_linear, 0, share - share * share)
    fourth = SHARPNESS * bump * share
    first = SHARPNESS * bump - fourth
    third = share + bump * (2 * share - 1) - first
    second = 1 - first - third - fourth
    before, beyond = maximum(-past, 0), maximum(past - 1, 0)
    return [first + before, second - before, third - beyond, fourth + beyond]
