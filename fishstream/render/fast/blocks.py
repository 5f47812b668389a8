"""The vector code for one block, as functions that a numba kernel can call.

They take raw addresses and check nothing: kernel.py says why that is safe.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from fishstream.render.fast.cpu import instruction_path
from fishstream.render.fast.tables import BLOCK, BLOCK_PIXELS, FRACTION_BITS, FRACTION_ONE
from fishstream.render.fast.taps import WINDOW_PICKERS, Taps, Window, gather_scattered
from fishstream.render.fast.vectors import BYTE, BYTE_BITS, WORD, WORD_BITS, Address, Vector


def _inlined(emit: Callable[..., None]) -> Any:
    """Lets a kernel call `emit` with integers, and puts the code that it emits at the call.

    A parameter annotated `Address` arrives as one; the others arrive as LLVM integers.
    """
    parameters = inspect.signature(emit).parameters.values()

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        arguments = [
            Address(builder, value) if parameter.annotation is Address else value
            for parameter, value in zip(parameters, values, strict=True)
        ]
        emit(*arguments)
        return context.get_dummy_value()

    def choose_types(typing_context: Any, *argument_types: Any) -> Any:
        return types.void(*[types.intp] * len(parameters)), generate

    # numba would otherwise pack the arguments into one tuple, as the signature above says.
    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    vars(choose_types)["__signature__"] = inspect.Signature([first, *parameters])
    return intrinsic(choose_types)


def _address_of(typing_context: Any, array_type: Any, index_type: Any) -> Any:
    """In a kernel, `address_of(array, index)` is where `array[index]` starts."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        array = context.make_array(array_type)(context, builder, values[0])
        index = values[1]
        offset = builder.mul(index, builder.extract_value(array.strides, 0))
        return builder.add(builder.ptrtoint(array.data, index.type), offset)

    return types.intp(array_type, types.intp), generate


address_of = intrinsic(_address_of)


@_inlined
def sample_windowed(
    window: Address,
    source_stride: ir.Value,
    places: Address,
    fractions: Address,
    target: Address,
    target_stride: ir.Value,
) -> None:
    """Writes a block whose taps are all in the window."""
    pick_taps = WINDOW_PICKERS[instruction_path()]
    taps = pick_taps(Window(window, source_stride), places)
    _write_block(taps, fractions, target, target_stride)


@_inlined
def sample_scattered(
    source: Address,
    source_stride: ir.Value,
    corners: Address,
    fractions: Address,
    target: Address,
    target_stride: ir.Value,
) -> None:
    """Writes a block whose taps are all somewhere in the source."""
    taps = gather_scattered(source, source_stride, corners)
    _write_block(taps, fractions, target, target_stride)


@_inlined
def blend_taps(taps: Address, fractions: Address, target: Address, target_stride: ir.Value) -> None:
    """Writes a block from taps gathered already: every upper pair, then every lower one."""
    upper, lower = taps.load(2 * BLOCK_PIXELS, WORD).split(BLOCK_PIXELS)
    _write_block([Taps(upper, lower)], fractions, target, target_stride)


@_inlined
def fill_block(level: ir.Value, target: Address, target_stride: ir.Value) -> None:
    """Writes a block of one level."""
    pixels = Vector.repeat(target.builder, level, BLOCK).narrow(BYTE)
    for row in target.rows(BLOCK, target_stride):
        row.store(pixels)


@_inlined
def prefetch(address: Address) -> None:
    """Starts to bring an address into the cache. Any address will do: this cannot fault."""
    address.prefetch()


def _write_block(
    groups: Iterable[Taps], fractions: Address, target: Address, stride: ir.Value
) -> None:
    for taps in groups:
        count = len(taps.upper)
        fraction_x = fractions.load(count).widen(WORD)
        fraction_y = (fractions + BLOCK_PIXELS).load(count).widen(WORD)
        fractions += count
        for row in _blend(taps, fraction_x, fraction_y).split(BLOCK):
            target.store(row)
            target += stride


def _blend(taps: Taps, fraction_x: Vector, fraction_y: Vector) -> Vector:
    """Bilinear interpolation in words, which hold levels times FRACTION_ONE."""
    above = _blend_pairs(taps.upper, fraction_x)
    below = _blend_pairs(taps.lower, fraction_x)
    # A signed word has room for only half of the weight, so carry on at half scale.
    half_weight = fraction_y << (WORD_BITS - 1 - FRACTION_BITS)
    half_step = (below - above).multiply_high(half_weight)
    half_level = (above >> 1) + half_step
    scale_bits = FRACTION_BITS - 1
    rounding = 1 << (scale_bits - 1)
    return ((half_level + rounding) >> scale_bits).narrow(BYTE)


def _blend_pairs(pairs: Vector, fraction: Vector) -> Vector:
    left = pairs & 0xFF
    right = pairs >> BYTE_BITS
    left_weight = fraction.filled(FRACTION_ONE) - fraction
    return left * left_weight + right * fraction
