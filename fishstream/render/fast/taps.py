"""Fetches a block's taps: the only code that differs between instruction paths.

Each function yields the taps of a few whole rows of the block at a time, from the top: as many
as the registers hold, so that they are blended before the next are fetched.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils

from fishstream.render.fast.cpu import AVX2, AVX512_VBMI, PORTABLE
from fishstream.render.fast.tables import BLOCK, BLOCK_PIXELS, WINDOW
from fishstream.render.fast.vectors import (
    BYTE,
    BYTE_BITS,
    WORD,
    WORD_BYTES,
    Address,
    Variable,
    Vector,
    gather_words,
    join,
)

_AVX512_BYTES = 64
_AVX2_BYTES = 32
_WINDOW_BITS = WINDOW.bit_length() - 1

# Added with saturation, this sets the top bit of every place that is not in the first row.
_FIRST_ROW_ONLY = 0x80 - WINDOW


class Taps(NamedTuple):
    """A word for each pixel, with the left tap in its low byte and the right in its high byte."""

    upper: Vector
    lower: Vector


class Window(NamedTuple):
    """WINDOW x WINDOW pixels of the source."""

    start: Address
    stride: ir.Value

    def load_rows(self) -> list[Vector]:
        return [row.load(WINDOW) for row in self.start.rows(WINDOW, self.stride)]


def _pick_with_permutes(window: Window, places: Address) -> Iterator[Taps]:
    """Holds the window in four registers. One byte permute reaches half of it."""
    quarters = join(window.load_rows()).split(_AVX512_BYTES)

    def look_up(wanted: Vector) -> Vector:
        permute = "llvm.x86.avx512.vpermi2var.qi.512"
        from_first_half = quarters[0].call(permute, wanted, quarters[1])
        from_second_half = quarters[2].call(permute, wanted, quarters[3])
        return wanted.where_top_bit(from_second_half, from_first_half).view(WORD)

    pieces = _with_right_neighbours(places.load(BLOCK_PIXELS)).split(_AVX512_BYTES)
    upper = join([look_up(piece) for piece in pieces])
    lower = join([look_up(piece + WINDOW) for piece in pieces])
    yield Taps(upper, lower)


def _pick_with_shuffles(window: Window, places: Address) -> Iterator[Taps]:
    """One byte shuffle reaches one row, so walks down the window collecting the taps in each."""
    builder = places.builder
    for first in range(0, BLOCK_PIXELS, _AVX2_BYTES):
        half = (places + first).load(_AVX2_BYTES)
        # Half a block has corners in about five rows, so visit only those.
        top = (half >> _WINDOW_BITS).reduce("umin")
        bottom = (half >> _WINDOW_BITS).reduce("umax")
        skipped = Vector.repeat(builder, top, len(half)).narrow(BYTE) * WINDOW
        wanted = Variable(_with_right_neighbours(half - skipped))
        upper = Variable(wanted.get().filled(0))
        lower = Variable(wanted.get().filled(0))
        with cgutils.for_range(builder, builder.add(bottom, bottom.type(1)), start=top) as loop:
            row = window.start + builder.mul(loop.index, window.stride)
            upper.set(upper.get() | _shuffle_row(row, wanted.get()))
            lower.set(lower.get() | _shuffle_row(row + window.stride, wanted.get()))
            wanted.set(wanted.get() - WINDOW)
        yield Taps(upper.get().view(WORD), lower.get().view(WORD))


def _shuffle_row(row: Address, wanted: Vector) -> Vector:
    """The row's pixel for each place below WINDOW, and zero for the other places."""
    in_both_lanes = join([row.load(WINDOW)] * 2)
    found = []
    for piece in wanted.split(_AVX2_BYTES):
        # The shuffle gives zero where the top bit is set, and else uses the low four bits.
        columns = piece.call("llvm.uadd.sat.v32i8", piece.filled(_FIRST_ROW_ONLY))
        found.append(in_both_lanes.call("llvm.x86.avx2.pshuf.b", columns))
    return join(found)


def _with_right_neighbours(places: Vector) -> Vector:
    """Each place, followed by the one to its right."""
    left = places.widen(WORD)
    right = left + 1
    return (left | (right << BYTE_BITS)).view(BYTE)


def _pick_with_loads(window: Window, places: Address) -> Iterator[Taps]:
    """Copies the window to the stack, where a place is an offset, and loads pair by pair."""
    copy = Address.on_stack(places.builder, WINDOW * WINDOW)
    for index, row in enumerate(window.load_rows()):
        (copy + index * WINDOW).store(row)
    for first in range(0, BLOCK_PIXELS, BLOCK):
        offsets = (places + first).load_offsets(BLOCK, BYTE)
        yield _load_taps([copy + offset for offset in offsets], WINDOW)


def gather_scattered(source: Address, stride: ir.Value, corners: Address) -> Iterator[Taps]:
    """Loads each pair of taps straight from the source, on every instruction path."""
    for first in range(0, BLOCK_PIXELS, BLOCK):
        xs = (corners + first * WORD_BYTES).load_offsets(BLOCK, WORD)
        ys = (corners + (BLOCK_PIXELS + first) * WORD_BYTES).load_offsets(BLOCK, WORD)
        rows = [source + source.builder.mul(y, stride) for y in ys]
        yield _load_taps([row + x for row, x in zip(rows, xs, strict=True)], stride)


def _load_taps(corners: list[Address], stride: ir.Value | int) -> Taps:
    return Taps(gather_words(corners), gather_words([corner + stride for corner in corners]))


WINDOW_PICKERS: dict[str, Callable[[Window, Address], Iterator[Taps]]] = {
    AVX512_VBMI: _pick_with_permutes,
    AVX2: _pick_with_shuffles,
    PORTABLE: _pick_with_loads,
}
