"""SSA values, scalar or vector, and the elementwise functions on them.

`constant`, `where`, `minimum`, `maximum`, `clamp`, `lerp` and `sqrt` also accept numpy arrays when
no kernel is being compiled. A formula that is written with them serves both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")  # of the kernel that is being traced
LANE_INDEX = ir.IntType(32)


def is_compiling() -> bool:
    """Return whether this thread is tracing a kernel, as opposed to computing with numpy."""
    return BUILDER.get(None) is not None


def llvm_type(dtype: DTypeLike, lanes: int | None = None) -> ir.Type:
    """Return LLVM's type for float32 or an integer type, or for a vector of them."""
    dtype = np.dtype(dtype)
    scalar = ir.FloatType() if dtype == np.float32 else ir.IntType(8 * dtype.itemsize)
    return scalar if lanes is None else ir.VectorType(scalar, lanes)


def call_intrinsic(name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Emit a call to an LLVM intrinsic, and declare the intrinsic if the module lacks it."""
    builder = BUILDER.get()
    function = builder.module.globals.get(name)
    if function is None:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = ir.Function(builder.module, signature, name)
    return builder.call(function, arguments)


def _arithmetic(on_integers: str, on_floats: str = "", swap: bool = False) -> Operator:
    """Make a binary operator from the names of two `IRBuilder` methods."""

    def operate(self: Value, other: Operand) -> Value:
        first, second = _broadcast(other, self) if swap else _broadcast(self, other)
        builder = BUILDER.get()
        if self.is_float:  # "contract" allows fused multiply-add
            return Value(getattr(builder, on_floats)(first, second, flags=["contract"]))
        return Value(getattr(builder, on_integers)(first, second))

    return operate


def _comparison(symbol: str) -> Operator:
    def compare(self: Value, other: Operand) -> Value:
        builder = BUILDER.get()
        instruction = builder.fcmp_ordered if self.is_float else builder.icmp_signed
        return Value(instruction(symbol, *_broadcast(self, other)))

    return compare


class Value:
    """An SSA value that behaves like a numpy scalar or 1-D array.

    Integers compare as signed, and `//` is unsigned. Any comparison with NaN is false.
    """

    __array_ufunc__ = None  # numpy then leaves `array * value` to this class

    def __init__(self, llvm: ir.Value) -> None:
        self.llvm = llvm
        is_vector = isinstance(llvm.type, ir.VectorType)
        self.lanes: int | None = llvm.type.count if is_vector else None
        self.lane_type = llvm.type.element if is_vector else llvm.type
        self.is_float = isinstance(self.lane_type, ir.FloatType)

    @staticmethod
    def from_lanes(scalars: Sequence[Value]) -> Value:
        """Build a vector from scalars, with `insertelement`."""
        vector = ir.Constant(ir.VectorType(scalars[0].lane_type, len(scalars)), ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = BUILDER.get().insert_element(vector, scalar.llvm, LANE_INDEX(lane))
        return Value(vector)

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__ = _arithmetic("sub", "fsub")
    __rsub__ = _arithmetic("sub", "fsub", swap=True)
    __truediv__ = _arithmetic("", "fdiv")
    __rtruediv__ = _arithmetic("", "fdiv", swap=True)
    __floordiv__ = _arithmetic("udiv")
    __and__ = _arithmetic("and_")
    __or__ = _arithmetic("or_")
    __xor__ = _arithmetic("xor")
    __lshift__ = _arithmetic("shl")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    equals = _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("this value is not known until the kernel runs; use `if_then` or `where`")

    def __neg__(self) -> Value:
        return Value(BUILDER.get().fneg(self.llvm))

    def __invert__(self) -> Value:
        return Value(BUILDER.get().not_(self.llvm))

    def __abs__(self) -> Value:
        return _float_intrinsic("fabs", self)

    def __getitem__(self, lane: int) -> Value:
        return Value(BUILDER.get().extract_element(self.llvm, LANE_INDEX(lane)))

    def shuffle(self, lanes: Iterable[int], second: Value | None = None) -> Value:
        """Emit `shufflevector`. The lanes of `second` are numbered after this vector's."""
        indices = list(lanes)
        mask = ir.Constant(ir.VectorType(LANE_INDEX, len(indices)), indices)
        second = self if second is None else second
        return Value(BUILDER.get().shuffle_vector(self.llvm, second.llvm, mask))

    def bitcast(self, dtype: DTypeLike) -> Value:
        """Reinterpret the bits as a vector of integers of another width."""
        bits = 32 if self.is_float else self.lane_type.width
        lanes = (self.lanes or 1) * bits // llvm_type(dtype).width
        return Value(BUILDER.get().bitcast(self.llvm, llvm_type(dtype, lanes)))

    def splat(self, lanes: int) -> Value:
        """Copy a scalar into every lane of a vector."""
        return Value.from_lanes([self]).shuffle([0] * lanes)

    def all(self) -> Value:
        """Reduce a mask to a scalar that is true if every lane is."""
        name = f"llvm.vector.reduce.and.v{self.lanes}i1"
        return Value(call_intrinsic(name, self.lane_type, self.llvm))

    def astype(self, dtype: DTypeLike) -> Value:
        """Convert to another type.

        Floats are truncated, and must fit in int32. Integers of under 32 bits count as unsigned.
        """
        builder = BUILDER.get()
        wanted = llvm_type(dtype, self.lanes)
        if self.is_float:
            return Value(builder.fptosi(self.llvm, llvm_type(np.int32, self.lanes))).astype(dtype)
        if self.lane_type.width < 32:  # the low bits stay as they are if `dtype` is narrow too
            return Value(builder.zext(self.llvm, llvm_type(np.int32, self.lanes))).astype(dtype)
        if dtype == np.float32:
            return Value(builder.sitofp(self.llvm, wanted))
        is_wider = llvm_type(dtype).width > self.lane_type.width
        return Value((builder.sext if is_wider else builder.trunc)(self.llvm, wanted))


Operand = Value | float | np.number[Any] | np.ndarray[Any, Any]
Operator = Callable[[Value, Operand], Value]


def constant(number: Operand, dtype: DTypeLike = np.int64) -> Value:
    """Make a `Value` of a number or a 1-D array. A `Value` is returned as it is."""
    if isinstance(number, Value):
        return number
    if not is_compiling():
        return cast(Value, np.asarray(number, dtype))
    return Value(_llvm_constant(number, llvm_type(dtype)))


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    """Emit `select`. If both sides are Python numbers, the result is float32."""
    if not is_compiling():
        operands: Any = condition, chosen, otherwise
        return cast(Value, np.where(*operands))
    if not isinstance(otherwise, Value):
        chosen = constant(chosen, np.float32)
    sides = _broadcast(chosen, otherwise, condition.lanes)
    return Value(BUILDER.get().select(condition.llvm, *sides))


def minimum(first: Value, *others: Operand) -> Value:
    """Return the elementwise minimum. As with `minps`, a NaN in `first` gives the other operand."""
    for other in others:
        first = where(first < other, first, other)
    return first


def maximum(first: Value, *others: Operand) -> Value:
    """Return the elementwise maximum. As with `maxps`, a NaN in `first` gives the other operand."""
    for other in others:
        first = where(first > other, first, other)
    return first


def clamp(value: Value, low: Operand, high: Operand) -> Value:
    """Limit a value to a range. NaN gives `low`, so the result is always safe as an index."""
    return minimum(maximum(value, low), high)


def lerp(first: Value, second: Value, weight: Value) -> Value:
    """Interpolate linearly, from `first` at a weight of 0 to `second` at 1."""
    return first + weight * (second - first)


def sqrt(value: Value) -> Value:
    if not is_compiling():
        return cast(Value, np.sqrt(cast(Any, value)))
    return _float_intrinsic("sqrt", value)


def multiply_add_pairs(first: Value, second: Value) -> Value:
    """Multiply int16 lanes and add adjacent products: `pmaddwd`, or `smull` and `addp` on Arm."""
    lanes = first.lanes or 0
    wide = (BUILDER.get().sext(each.llvm, llvm_type(np.int32, lanes)) for each in (first, second))
    products = Value(BUILDER.get().mul(*wide))
    return products.shuffle(range(0, lanes, 2)) + products.shuffle(range(1, lanes, 2))


def transposed(rows: list[Value]) -> list[Value]:
    """Transpose a square matrix, whose side is a power of two, by interleaving its rows."""
    side = len(rows)
    interleavings = np.arange(2 * side).reshape(2, side).T.reshape(2, side).tolist()
    for _ in range(side.bit_length() - 1):
        pairs = zip(rows[: side // 2], rows[side // 2 :], strict=True)
        rows = [upper.shuffle(lanes, lower) for upper, lower in pairs for lanes in interleavings]
    return rows


def _float_intrinsic(name: str, value: Value) -> Value:
    suffix = f"v{value.lanes}f32" if value.lanes else "f32"
    return Value(call_intrinsic(f"llvm.{name}.{suffix}", value.llvm.type, value.llvm))


def _llvm_constant(number: Any, lane_type: ir.Type) -> ir.Value:
    if np.ndim(number):
        lanes = [_llvm_constant(each, lane_type) for each in number]
        return ir.Constant(ir.VectorType(lane_type, len(lanes)), lanes)
    return lane_type(float(number) if isinstance(lane_type, ir.FloatType) else int(number))


def _broadcast(first: Operand, second: Operand, lanes: int | None = None) -> list[ir.Value]:
    """Give two operands one type: a constant takes the other's, and a scalar is splatted."""
    lane_type = next(each.lane_type for each in (first, second) if isinstance(each, Value))
    pair = [
        each if isinstance(each, Value) else Value(_llvm_constant(each, lane_type))
        for each in (first, second)
    ]
    lanes = lanes or pair[0].lanes or pair[1].lanes
    return [(each.splat(lanes) if lanes and not each.lanes else each).llvm for each in pair]
