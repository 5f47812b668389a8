"""Memory as a kernel sees it: strided arrays and stack variables. No index is checked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from fishstream.system.vector.values import (
    BUILDER,
    Operand,
    Value,
    call_intrinsic,
    constant,
    is_compiling,
    llvm_type,
    where,
)

BYTE = ir.IntType(8)
CACHE_LINE = 64  # bytes

Index = Value | int
Indices = Index | tuple[Index, ...]


@dataclass(frozen=True)
class ArrayRef:
    """A pointer with a shape and strides, which is indexed like a numpy array but has no slices."""

    pointer: ir.Value  # to bytes
    dtype: np.dtype[Any]
    shape: tuple[Value, ...]
    strides: tuple[Value, ...]  # in bytes

    def __getitem__(self, indices: Indices | str) -> Any:
        """Return a subarray, or load a scalar once every axis has its index.

        A name selects a field of a structured dtype, and a vector of indices is a `gather`.
        """
        if isinstance(indices, Value) and indices.lanes:
            return self.gather(indices)
        array = self._field(indices) if isinstance(indices, str) else self._at(indices)
        return array if array.shape or array.dtype.names else array.load()

    def __setitem__(self, indices: Indices, value: Operand) -> None:
        """Store a scalar or a vector, starting at these indices. Missing indices count as 0."""
        stored = constant(value, self.dtype).llvm
        BUILDER.get().store(stored, self._at(indices)._typed_pointer(stored.type), align=1)

    def __iter__(self) -> Iterator[Any]:
        """Iterate over the first axis. Its length must be constant, as that of a field is."""
        return (self[index] for index in range(self.shape[0].llvm.constant))

    def load(self, lanes: int | None = None, at: Indices = ()) -> Value:
        """Load a scalar or an unaligned vector, starting at `at`. Missing indices count as 0."""
        pointer = self._at(at)._typed_pointer(llvm_type(self.dtype, lanes))
        return Value(BUILDER.get().load(pointer, align=1))

    def gather(self, indices: Value) -> Value:
        """Load one element of a 1-D array for each lane of `indices`, with scalar loads."""
        lanes = range(indices.lanes or 0)
        return Value.from_lanes([self[indices[lane].astype(np.int64)] for lane in lanes])

    def offset(self, byte_count: Index, dtype: DTypeLike | None = None) -> ArrayRef:
        """Return the array that starts so many bytes later, optionally with another dtype."""
        pointer = BUILDER.get().gep(self.pointer, [constant(byte_count).llvm])
        return ArrayRef(pointer, np.dtype(dtype or self.dtype), self.shape, self.strides)

    def replaced_if(self, condition: Value, other: ArrayRef) -> ArrayRef:
        """Select the pointer and strides of `other` if the condition holds, without a branch."""
        pointer = BUILDER.get().select(condition.llvm, other.pointer, self.pointer)
        pairs = zip(other.strides, self.strides, strict=True)
        strides = tuple(where(condition, *pair) for pair in pairs)
        return ArrayRef(pointer, self.dtype, self.shape, strides)

    def prefetch(self) -> None:
        """Prefetch the first element's cache line. This cannot fault, wherever it points."""
        for_reading, keep_close, as_data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
        arguments = self.pointer, for_reading, keep_close, as_data
        call_intrinsic("llvm.prefetch.p0", ir.VoidType(), *arguments)

    def _at(self, indices: Indices) -> ArrayRef:
        array = self
        for index in indices if isinstance(indices, tuple) else (indices,):
            pointer = array.offset(array.strides[0] * index).pointer
            array = ArrayRef(pointer, self.dtype, array.shape[1:], array.strides[1:])
        return array

    def _field(self, name: str) -> ArrayRef:
        assert self.dtype.fields
        field, offset = self.dtype.fields[name][:2]
        return _contiguous(self.offset(offset).pointer, field.shape, field.base)

    def _typed_pointer(self, pointee: ir.Type) -> ir.Value:
        return BUILDER.get().bitcast(self.pointer, pointee.as_pointer())


class Variables:
    """An array of mutable float32 vectors. Without the compiler, each holds a numpy array."""

    def __init__(self, *shape: int, lanes: int) -> None:
        self._lanes = lanes
        self._stack = stack_array(*shape, lanes) if is_compiling() else None
        self._arrays: dict[Indices, Value] = {}

    def __getitem__(self, indices: Indices) -> Value:
        if self._stack is None:
            return self._arrays[indices]
        return self._stack.load(self._lanes, indices)

    def __setitem__(self, indices: Indices, value: Value | float) -> None:
        """Assign a vector, or a Python number to every lane."""
        vector = constant(value, np.float32)
        if self._stack is None:
            self._arrays[indices] = vector
        else:
            self._stack[indices] = vector if vector.lanes else vector.splat(self._lanes)


def stack_array(*shape: int, dtype: DTypeLike = np.float32) -> ArrayRef:
    """Allocate a small uninitialized array with `alloca`. LLVM keeps it in registers if it can."""
    if not is_compiling():
        return cast(ArrayRef, np.empty(shape, dtype))
    builder = BUILDER.get()
    with builder.goto_entry_block():  # numba's helper would zero it, which compiles very slowly
        slot = builder.alloca(ir.ArrayType(BYTE, np.empty(shape, dtype).nbytes))
    slot.align = CACHE_LINE
    return _contiguous(builder.bitcast(slot, BYTE.as_pointer()), shape, dtype)


def _contiguous(pointer: ir.Value, shape: tuple[int, ...], dtype: DTypeLike) -> ArrayRef:
    strides = tuple(map(constant, np.empty(shape, dtype).strides))
    return ArrayRef(pointer, np.dtype(dtype), tuple(map(constant, shape)), strides)
