"""Arrays, as a routine sees them. No index is checked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from fishstream.system.vector.values import BUILDER, Operand, Value, call, type_of, where

BYTE = ir.IntType(8)
CACHE_LINE = 64

Index = Value | int


@dataclass(frozen=True)
class View:
    """Indexed like a numpy array, but only `load` and `store` take several numbers at once."""

    start: ir.Value  # a pointer to bytes
    dtype: np.dtype[Any]
    shape: tuple[Value, ...]
    strides: tuple[Value, ...]  # in bytes

    def __getitem__(self, indices: Index | str | tuple[Index, ...]) -> Any:
        """A smaller view, or a `Value` once every axis has its index. A name picks a field."""
        view = self._field(indices) if isinstance(indices, str) else self._at(indices)
        return view if view.shape or view.dtype.names else view.load()

    def __setitem__(self, indices: Index | tuple[Index, ...], value: Operand) -> None:
        """A vector is written from that place on, and from the row's start if none is given."""
        vector = Value.of(value, self.dtype).llvm
        BUILDER.get().store(vector, self._at(indices)._pointer(vector.type), align=1)

    def numbers(self, count: int) -> Iterator[Value]:
        """The first few of a row."""
        return (self[index] for index in range(count))

    def load(self, lanes: int | None = None, at: Index | tuple[Index, ...] = ()) -> Value:
        pointer = self._at(at)._pointer(type_of(self.dtype, lanes))
        return Value(BUILDER.get().load(pointer, align=1))

    def look_up(self, indices: Value) -> Value:
        """A row's number for each lane."""
        lanes = range(indices.lanes or 0)
        return Value.gather([self[indices[lane].astype(np.int64)] for lane in lanes])

    def moved(self, distance: Index, dtype: DTypeLike | None = None) -> View:
        """The view that starts so many bytes further on, perhaps with another type."""
        start = BUILDER.get().gep(self.start, [Value.of(distance).llvm])
        return View(start, np.dtype(dtype or self.dtype), self.shape, self.strides)

    def unless(self, condition: Value, other: View) -> View:
        """This view, or `other` if the condition holds. The type and the shape stay."""
        start = BUILDER.get().select(condition.llvm, other.start, self.start)
        pairs = zip(other.strides, self.strides, strict=True)
        return View(start, self.dtype, self.shape, tuple(where(condition, *pair) for pair in pairs))

    def prefetch(self) -> None:
        """Begin to bring the view's start into the cache. This cannot fault."""
        for_reading, keep_close, as_data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
        call("llvm.prefetch.p0", ir.VoidType(), self.start, for_reading, keep_close, as_data)

    def _at(self, indices: Index | tuple[Index, ...]) -> View:
        view = self
        for index in indices if isinstance(indices, tuple) else (indices,):
            start = view.moved(view.strides[0] * index).start
            view = View(start, self.dtype, view.shape[1:], view.strides[1:])
        return view

    def _field(self, name: str) -> View:
        assert self.dtype.fields
        field, offset = self.dtype.fields[name][:2]
        return _packed(self.moved(offset).start, field.shape, field.base)

    def _pointer(self, pointee: ir.Type) -> ir.Value:
        return BUILDER.get().bitcast(self.start, pointee.as_pointer())


def scratch(*shape: int, dtype: DTypeLike = np.float32) -> View:
    """A small array on the stack. LLVM keeps it in registers where it can."""
    builder = BUILDER.get()
    with builder.goto_entry_block():  # numba's helper would clear it, which compiles very slowly
        slot = builder.alloca(ir.ArrayType(BYTE, np.empty(shape, dtype).nbytes))
    slot.align = CACHE_LINE
    return _packed(builder.bitcast(slot, BYTE.as_pointer()), shape, dtype)


def _packed(start: ir.Value, shape: tuple[int, ...], dtype: DTypeLike) -> View:
    strides = np.empty(shape, dtype).strides
    return View(start, np.dtype(dtype), tuple(map(Value.of, shape)), tuple(map(Value.of, strides)))
