"""Compiles a function of `Value`s and `ArrayRef`s through numba, and calls it with numpy arrays.

All arguments are packed into one array of int64 words. numba thus sees the same trivial function
for every kernel, whose body is a single intrinsic that traces the kernel.
"""

import functools
import itertools
import logging
import threading
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fishstream.system.compiling import compiled, private_options
from fishstream.system.vector.arrays import BYTE, ArrayRef
from fishstream.system.vector.values import BUILDER, Value, constant

log = logging.getLogger(__name__)

Kernel = Callable[..., None]
ArgumentType = tuple[np.dtype[Any], int] | type[int] | type[float]  # an array's is (dtype, ndim)
Constants = tuple[tuple[str, object], ...]

# numba's cache needs a closure that can be pickled, so the intrinsic finds its kernel by name.
_emitters: dict[str, Callable[[Iterator[Value]], None]] = {}
# The first failure takes this lock and keeps it, so that only one thread ever warns.
_first_failure = threading.Lock()


class KernelCompileError(RuntimeError):
    """A vector kernel cannot be compiled. The user has been warned, and nothing was written."""


def vector_kernel(function: Kernel) -> Kernel:
    """Turn a function into a kernel that is compiled on its first call and runs without the GIL.

    The function receives arrays as `ArrayRef`s, and ints and floats as `Value`s. A list of one or
    two arrays with the same layout arrives as one `ArrayRef`, with another axis in front. Keyword
    arguments are compile-time constants. Each combination of constants and array types is compiled
    separately.
    """

    @functools.wraps(function)
    def run(*arguments: Any, **constants: object) -> None:
        words: list[int] = []
        signature: Any = tuple(_pack(argument, words) for argument in arguments)
        _specialize(function, signature, tuple(constants.items()))(np.array(words, np.int64))

    return run


def portable_kernel(function: Kernel) -> Kernel:
    """Make a `vector_kernel` that runs on the numpy arrays themselves if it cannot be compiled.

    The function may use only what numpy has too: operators, indexing, iteration, `shape` and
    `astype`. Of this package it may use the elementwise functions, `constant`, `loop`, `if_else`,
    `stack_array` and `Variables`. Anything else must be guarded by `is_compiling`.
    """
    kernel = vector_kernel(function)

    @functools.wraps(function)
    def run(*arguments: Any, **constants: object) -> None:
        try:
            kernel(*arguments, **constants)
        except KernelCompileError:
            with np.errstate(all="ignore"):  # `where` evaluates the side that it discards too
                function(*arguments, **constants)

    return run


class _Specialization:
    """A kernel for one signature and one set of constants."""

    def __init__(
        self, function: Kernel, signature: tuple[ArgumentType, ...], constants: Constants
    ) -> None:
        name = f"{function.__name__}_{zlib.crc32(repr((signature, constants)).encode()):x}"

        def emit(words: Iterator[Value]) -> None:
            function(*[_unpack(each, words) for each in signature], **dict(constants))

        def entry_point(words: Any) -> None:
            _emit_kernel(name, words)

        _emitters[name] = emit
        # These decide the cache's name and place, and which folder's changes invalidate it.
        entry_point.__qualname__ = name
        source_file = function.__code__.co_filename
        entry_point.__code__ = entry_point.__code__.replace(co_filename=source_file)
        self._dispatcher = compiled(entry_point, **private_options(_nrt=False))
        self._name = function.__name__
        self._has_failed = False

    def __call__(self, words: np.ndarray[Any, Any]) -> None:
        if not self._has_failed:
            try:
                self._dispatcher(words)
            except MemoryError:
                raise
            except Exception as error:  # the machine code never raises, so this is the compiler
                self._has_failed = True
                _warn_of_failure(error)
            else:
                return
        raise KernelCompileError(f"the vector kernel {self._name} cannot be compiled")


_specialize = functools.cache(_Specialization)


def _warn_of_failure(error: Exception) -> None:
    log.debug("a vector kernel cannot be compiled", exc_info=error)
    if _first_failure.acquire(blocking=False):
        log.warning(
            "numba cannot compile the vector kernels (%s), so frames are rendered with numpy and"
            " OpenCV, which is slower",
            type(error).__name__,
        )


def _pack(argument: Any, words: list[int]) -> ArgumentType:
    """Append an argument to the words that the machine code receives, and return its type."""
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
        for length_and_stride in zip(argument.shape, argument.strides, strict=True):
            words += length_and_stride
        words.append(argument.ctypes.data)
        return argument.dtype, argument.ndim
    if isinstance(argument, float | np.floating):
        words.append(int(np.float32(argument).view(np.int32)))
        return float
    words.append(argument)
    return int


def _unpack(argument_type: ArgumentType, words: Iterator[Value]) -> Value | ArrayRef:
    """Emit the IR that reads one argument back from the words."""
    builder = BUILDER.get()
    if not isinstance(argument_type, tuple):
        word = next(words)
        if argument_type is int:
            return word
        return Value(builder.bitcast(word.astype(np.int32).llvm, ir.FloatType()))
    dtype, ndim = argument_type
    shape, strides = zip(*[(next(words), next(words)) for _ in range(ndim)], strict=True)
    pointer = builder.inttoptr(next(words).llvm, BYTE.as_pointer())
    return ArrayRef(pointer, dtype, shape, (*strides[:-1], constant(dtype.itemsize)))


def _type_emit_kernel(typing_context: Any, name: Any, words: Any) -> Any:
    """Return the signature and the code generator of the intrinsic, as numba asks."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        first = context.make_array(words)(context, builder, values[1]).data
        pointers = (builder.gep(first, [ir.IntType(32)(index)]) for index in itertools.count())
        token = BUILDER.set(builder)
        try:
            _emitters[name.literal_value](Value(builder.load(pointer)) for pointer in pointers)
        finally:
            BUILDER.reset(token)
        return context.get_dummy_value()

    return types.void(name, words), generate


_emit_kernel = intrinsic(prefer_literal=True)(_type_emit_kernel)
