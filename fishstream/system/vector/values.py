"""Numbers, and vectors of them, that are not known until a routine runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import DTypeLike

BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")  # of the routine being compiled
LANE_NUMBER = ir.IntType(32)


def type_of(dtype: DTypeLike, lanes: int | None = None) -> ir.Type:
    """LLVM's type for float32 or an integer, or for a vector of them."""
    dtype = np.dtype(dtype)
    single = ir.FloatType() if dtype == np.float32 else ir.IntType(8 * dtype.itemsize)
    return single if lanes is None else ir.VectorType(single, lanes)


def call(intrinsic: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    builder = BUILDER.get()
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, intrinsic)
    return builder.call(function, arguments)


def _arithmetic(on_integers: str, on_floats: str = "", swap: bool = False) -> Operator:
    def operate(self: Value, other: Operand) -> Value:
        first, second = _alike(other, self) if swap else _alike(self, other)
        builder = BUILDER.get()
        if self.is_float:  # a product and a sum may become one instruction
            return Value(getattr(builder, on_floats)(first, second, flags=["contract"]))
        return Value(getattr(builder, on_integers)(first, second))

    return operate


def _comparison(symbol: str) -> Operator:
    def compare(self: Value, other: Operand) -> Value:
        builder = BUILDER.get()
        instruction = builder.fcmp_ordered if self.is_float else builder.icmp_signed
        return Value(instruction(symbol, *_alike(self, other)))

    return compare


class Value:
    """Works like a numpy scalar or 1-D array. Integers are signed; comparing NaN gives false."""

    __array_ufunc__ = None  # numpy leaves `constant * value` to this class

    def __init__(self, llvm: ir.Value) -> None:
        self.llvm = llvm
        is_vector = isinstance(llvm.type, ir.VectorType)
        self.lanes: int | None = llvm.type.count if is_vector else None
        self.lane_type = llvm.type.element if is_vector else llvm.type
        self.is_float = isinstance(self.lane_type, ir.FloatType)

    @staticmethod
    def of(number: Operand, dtype: DTypeLike = np.int64) -> Value:
        return number if isinstance(number, Value) else Value(_constant(number, type_of(dtype)))

    @staticmethod
    def gather(numbers: Sequence[Value]) -> Value:
        """One lane for each number."""
        vector = ir.Constant(ir.VectorType(numbers[0].lane_type, len(numbers)), ir.Undefined)
        for lane, number in enumerate(numbers):
            vector = BUILDER.get().insert_element(vector, number.llvm, LANE_NUMBER(lane))
        return Value(vector)

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("", "fdiv"), _arithmetic("", "fdiv", swap=True)
    __floordiv__ = _arithmetic("udiv")
    __and__, __or__, __xor__ = _arithmetic("and_"), _arithmetic("or_"), _arithmetic("xor")
    __lshift__ = _arithmetic("shl")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("this is not known until the routine runs; use `when` or `where`")

    def __neg__(self) -> Value:
        return Value(BUILDER.get().fneg(self.llvm))

    def __invert__(self) -> Value:
        return Value(BUILDER.get().not_(self.llvm))

    def __abs__(self) -> Value:
        return _function("fabs", self)

    def __getitem__(self, lane: int) -> Value:
        return Value(BUILDER.get().extract_element(self.llvm, LANE_NUMBER(lane)))

    def pick(self, lanes: Iterable[int], then: Value | None = None) -> Value:
        """Some lanes of this vector, whose numbering runs on into `then`."""
        numbers = list(lanes)
        mask = ir.Constant(ir.VectorType(LANE_NUMBER, len(numbers)), numbers)
        second = self if then is None else then
        return Value(BUILDER.get().shuffle_vector(self.llvm, second.llvm, mask))

    def view(self, dtype: DTypeLike) -> Value:
        """A vector's bits as lanes of another size."""
        bits = 32 if self.is_float else self.lane_type.width
        lanes = (self.lanes or 1) * bits // type_of(dtype).width
        return Value(BUILDER.get().bitcast(self.llvm, type_of(dtype, lanes)))

    def repeat(self, lanes: int) -> Value:
        return Value.gather([self]).pick([0] * lanes)

    def all(self) -> Value:
        name = f"llvm.vector.reduce.and.v{self.lanes}i1"
        return Value(call(name, self.lane_type, self.llvm))

    def astype(self, dtype: DTypeLike) -> Value:
        """Floats are cut towards zero, and must fit. Bytes and words count as unsigned."""
        builder, wanted = BUILDER.get(), type_of(dtype, self.lanes)
        if self.is_float:
            return Value(builder.fptosi(self.llvm, type_of(np.int32, self.lanes))).astype(dtype)
        if self.lane_type.width < 32:  # the low bits stay as they are if `dtype` is narrow too
            return Value(builder.zext(self.llvm, type_of(np.int32, self.lanes))).astype(dtype)
        if dtype == np.float32:
            return Value(builder.sitofp(self.llvm, wanted))
        grows = type_of(dtype).width > self.lane_type.width
        return Value((builder.sext if grows else builder.trunc)(self.llvm, wanted))


Operand = Value | float | np.number[Any] | np.ndarray[Any, Any]
Operator = Callable[[Value, Operand], Value]


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    """Two plain numbers count as float32."""
    if not isinstance(otherwise, Value):
        chosen = Value.of(chosen, np.float32)
    return Value(BUILDER.get().select(condition.llvm, *_alike(chosen, otherwise, condition.lanes)))


def minimum(first: Value, *others: Operand) -> Value:
    """Where `first` is NaN, it is the others that count; likewise in `maximum`."""
    for other in others:
        first = where(first < other, first, other)
    return first


def maximum(first: Value, *others: Operand) -> Value:
    for other in others:
        first = where(first > other, first, other)
    return first


def clamp(value: Value, low: Operand, high: Operand) -> Value:
    """NaN gives `low`."""
    return minimum(maximum(value, low), high)


def sqrt(value: Value) -> Value:
    return _function("sqrt", value)


def dot_pairs(first: Value, second: Value) -> Value:
    """Multiplies signed words and adds each two neighbours: `pmaddwd`, or `smull` and `addp`."""
    lanes = first.lanes or 0
    wide = (BUILDER.get().sext(each.llvm, type_of(np.int32, lanes)) for each in (first, second))
    products = Value(BUILDER.get().mul(*wide))
    return products.pick(range(0, lanes, 2)) + products.pick(range(1, lanes, 2))


def transposed(rows: list[Value]) -> list[Value]:
    """Of a square whose side is a power of two."""
    side = len(rows)
    halves = np.arange(2 * side).reshape(2, side).T.reshape(2, side).tolist()
    for _ in range(side.bit_length() - 1):
        pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
        rows = [upper.pick(half, then=lower) for upper, lower in pairs for half in halves]
    return rows


def _function(name: str, value: Value) -> Value:
    suffix = f"v{value.lanes}f32" if value.lanes else "f32"
    return Value(call(f"llvm.{name}.{suffix}", value.llvm.type, value.llvm))


def _constant(number: Any, lane_type: ir.Type) -> ir.Value:
    if np.ndim(number):
        lanes = [_constant(each, lane_type) for each in number]
        return ir.Constant(ir.VectorType(lane_type, len(lanes)), lanes)
    return lane_type(float(number) if isinstance(lane_type, ir.FloatType) else int(number))


def _alike(first: Operand, second: Operand, lanes: int | None = None) -> list[ir.Value]:
    """Both in one type: constants take the other's, and a single number fills every lane."""
    lane_type = next(each.lane_type for each in (first, second) if isinstance(each, Value))
    pair = [
        each if isinstance(each, Value) else Value(_constant(each, lane_type))
        for each in (first, second)
    ]
    lanes = lanes or pair[0].lanes or pair[1].lanes
    return [(each.repeat(lanes) if lanes and not each.lanes else each).llvm for each in pair]
