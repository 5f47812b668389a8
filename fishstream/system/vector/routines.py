"""Compiling a function of `Value`s and `View`s with numba, and calling it with numpy arrays."""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from fishstream.system.compiling import compiled, private_options
from fishstream.system.vector.values import BUILDER, Value
from fishstream.system.vector.views import BYTE, View

Kind = (
    tuple[np.dtype[Any], int] | type[int] | type[float]
)  # of an argument; an array's has its axes
Constants = tuple[tuple[str, object], ...]

_writers: dict[str, Callable[[Iterator[Value]], None]] = {}


def routine(function: Callable[..., None]) -> Callable[..., None]:
    """Arrays arrive as `View`s, ints and floats as `Value`s, and keywords as they are.

    A list of one or two like arrays arrives as one, with a further axis in front.
    It is compiled anew for other keywords, or for arrays of another type. It runs without the GIL.
    """

    @functools.wraps(function)
    def run(*arguments: Any, **constants: object) -> None:
        words: list[int] = []
        kinds: Any = tuple(_pack(argument, words) for argument in arguments)
        _compile(function, kinds, tuple(constants.items()))(np.array(words, np.int64))

    return run


def _pack(argument: Any, words: list[int]) -> Kind:
    """Append an argument to the words that the compiled code is given."""
    if isinstance(argument, list):
        first, last = argument[0], argument[-1]
        layouts = {(array.dtype, array.shape, array.strides) for array in argument}
        if len(argument) > 2 or len(layouts) > 1:
            raise ValueError("a list must hold one array, or two that are laid out alike")
        words += len(argument), last.ctypes.data - first.ctypes.data
        _pack(first, words)
        return first.dtype, first.ndim + 1
    if isinstance(argument, np.ndarray):
        if argument.size and argument.shape[-1] > 1 and argument.strides[-1] != argument.itemsize:
            raise ValueError("an array must have no gaps along its last axis")
        for axis in zip(argument.shape, argument.strides, strict=True):
            words += axis
        words.append(argument.ctypes.data)
        return argument.dtype, argument.ndim
    if isinstance(argument, float | np.floating):
        words.append(int(np.float32(argument).view(np.int32)))
        return float
    words.append(argument)
    return int


def _unpack(kind: Kind, words: Iterator[Value]) -> Value | View:
    builder = BUILDER.get()
    if not isinstance(kind, tuple):
        word = next(words)
        if kind is int:
            return word
        return Value(builder.bitcast(word.astype(np.int32).llvm, ir.FloatType()))
    dtype, axes = kind
    shape, strides = zip(*[(next(words), next(words)) for _ in range(axes)], strict=True)
    start = builder.inttoptr(next(words).llvm, BYTE.as_pointer())
    return View(start, dtype, shape, (*strides[:-1], Value.of(dtype.itemsize)))


@functools.cache
def _compile(function: Any, kinds: tuple[Kind, ...], constants: Constants) -> Callable[..., None]:
    name = f"{function.__name__}_{zlib.crc32(repr((kinds, constants)).encode()):x}"
    _writers[name] = lambda words: function(
        *[_unpack(kind, words) for kind in kinds], **dict(constants)
    )

    def shell(words: Any) -> None:
        _write(name, words)

    # numba names and places its cache after these, and drops it when that folder changes.
    shell.__qualname__ = name
    shell.__code__ = shell.__code__.replace(co_filename=function.__code__.co_filename)
    return compiled(shell, **private_options(_nrt=False))


def _type_write(typing_context: Any, name: Any, words: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        first = context.make_array(words)(context, builder, values[1]).data
        places = (builder.gep(first, [ir.IntType(32)(index)]) for index in itertools.count())
        token = BUILDER.set(builder)
        try:
            _writers[name.literal_value](Value(builder.load(place)) for place in places)
        finally:
            BUILDER.reset(token)
        return context.get_dummy_value()

    return types.void(name, words), generate


_write = intrinsic(prefer_literal=True)(_type_write)
