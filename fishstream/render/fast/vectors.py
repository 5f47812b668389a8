"""A little notation for vector code, which numba has no way to express.

Nothing here runs per frame. Each operation appends LLVM instructions to the function being
compiled, so a Python loop over vectors comes out unrolled. A vector may be wider than the CPU's
registers: LLVM splits it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from llvmlite import ir
from numba.core import cgutils

BYTE_BITS = 8
WORD_BITS = 16
WORD_BYTES = 2

BYTE = ir.IntType(BYTE_BITS)
WORD = ir.IntType(WORD_BITS)
INT = ir.IntType(32)


@dataclass(frozen=True)
class Vector:
    """Integer lanes. Arithmetic wraps, and a plain int stands for that value in every lane."""

    builder: ir.IRBuilder
    value: ir.Value

    @staticmethod
    def repeat(builder: ir.IRBuilder, number: ir.Value, lanes: int) -> Vector:
        """A number that is not known until run time, in every lane."""
        single = Vector(builder, builder.bitcast(number, ir.VectorType(number.type, 1)))
        return single.pick([0] * lanes)

    def __len__(self) -> int:
        return int(self.value.type.count)

    def __add__(self, other: Vector | int) -> Vector:
        return self._new(self.builder.add(self.value, self._operand(other)))

    def __sub__(self, other: Vector | int) -> Vector:
        return self._new(self.builder.sub(self.value, self._operand(other)))

    def __mul__(self, other: Vector | int) -> Vector:
        return self._new(self.builder.mul(self.value, self._operand(other)))

    def __and__(self, other: Vector | int) -> Vector:
        return self._new(self.builder.and_(self.value, self._operand(other)))

    def __or__(self, other: Vector | int) -> Vector:
        return self._new(self.builder.or_(self.value, self._operand(other)))

    def __lshift__(self, bits: int) -> Vector:
        return self._new(self.builder.shl(self.value, self._operand(bits)))

    def __rshift__(self, bits: int) -> Vector:
        """Shifts zeros in."""
        return self._new(self.builder.lshr(self.value, self._operand(bits)))

    def filled(self, number: int) -> Vector:
        """A vector like this one with `number` in every lane."""
        return self._new(self._operand(number))

    def view(self, lane_type: ir.IntType) -> Vector:
        """The same bits as lanes of another size."""
        lanes = len(self) * self.value.type.element.width // lane_type.width
        return self._new(self.builder.bitcast(self.value, ir.VectorType(lane_type, lanes)))

    def widen(self, lane_type: ir.IntType) -> Vector:
        """The same unsigned numbers in larger lanes."""
        return self._new(self.builder.zext(self.value, ir.VectorType(lane_type, len(self))))

    def narrow(self, lane_type: ir.IntType) -> Vector:
        """The low bits of each lane."""
        return self._new(self.builder.trunc(self.value, ir.VectorType(lane_type, len(self))))

    def pick(self, lanes: Iterable[int], then: Vector | None = None) -> Vector:
        """The given lanes of this vector, whose numbering runs on into `then`."""
        indices = list(lanes)
        mask = ir.Constant(ir.VectorType(INT, len(indices)), indices)
        second = self if then is None else then
        return self._new(self.builder.shuffle_vector(self.value, second.value, mask))

    def split(self, lanes: int) -> list[Vector]:
        """Consecutive pieces of `lanes` lanes each."""
        return [self.pick(range(start, start + lanes)) for start in range(0, len(self), lanes)]

    def where_top_bit(self, chosen: Vector, otherwise: Vector) -> Vector:
        """`chosen` in the lanes where this vector has its top bit set."""
        negative = self.builder.icmp_signed("<", self.value, self._operand(0))
        return self._new(self.builder.select(negative, chosen.value, otherwise.value))

    def multiply_high(self, other: Vector) -> Vector:
        """The upper halves of the products of signed words."""
        wide = ir.VectorType(INT, len(self))
        first = self._new(self.builder.sext(self.value, wide))
        second = self._new(self.builder.sext(other.value, wide))
        product = first * second
        return (product >> WORD_BITS).narrow(WORD)

    def reduce(self, operation: str) -> ir.Value:
        """One unsigned, address-sized number from all lanes, by LLVM's "umin" or "umax"."""
        lane_type = self.value.type.element
        name = f"llvm.vector.reduce.{operation}.v{len(self)}{lane_type}"
        signature = ir.FunctionType(lane_type, [self.value.type])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.zext(self.builder.call(function, [self.value]), cgutils.intp_t)

    def call(self, intrinsic: str, *others: Vector) -> Vector:
        """An LLVM intrinsic that takes this vector first and returns another of its type."""
        arguments = [vector.value for vector in (self, *others)]
        signature = ir.FunctionType(self.value.type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, intrinsic)
        return self._new(self.builder.call(function, arguments))

    def _new(self, value: ir.Value) -> Vector:
        return Vector(self.builder, value)

    def _operand(self, other: Vector | int) -> ir.Value:
        if isinstance(other, Vector):
            return other.value
        return ir.Constant(self.value.type, [other] * len(self))


def join(pieces: Sequence[Vector]) -> Vector:
    """Equal pieces, end to end. Their number must be a power of two."""
    if len(pieces) == 1:
        return pieces[0]
    middle = len(pieces) // 2
    first = join(pieces[:middle])
    return first.pick(range(2 * len(first)), then=join(pieces[middle:]))


class Variable:
    """A vector that changes in a run-time loop. LLVM keeps it in registers."""

    def __init__(self, initial: Vector) -> None:
        self._builder = initial.builder
        self._slot = cgutils.alloca_once_value(initial.builder, initial.value)

    def get(self) -> Vector:
        return Vector(self._builder, self._builder.load(self._slot))

    def set(self, vector: Vector) -> None:
        self._builder.store(vector.value, self._slot)


@dataclass(frozen=True)
class Address:
    """A place in memory. Loads and stores need no alignment and are not checked."""

    builder: ir.IRBuilder
    value: ir.Value

    @staticmethod
    def on_stack(builder: ir.IRBuilder, size: int) -> Address:
        """The start of `size` bytes of scratch space."""
        slot = cgutils.alloca_once(builder, ir.ArrayType(BYTE, size))
        return Address(builder, builder.ptrtoint(slot, cgutils.intp_t))

    def __add__(self, offset: ir.Value | int) -> Address:
        if isinstance(offset, int):
            offset = self.value.type(offset)
        return Address(self.builder, self.builder.add(self.value, offset))

    def rows(self, count: int, stride: ir.Value) -> list[Address]:
        """This address and the ones below it in a plane."""
        rows = [self]
        while len(rows) < count:
            rows.append(rows[-1] + stride)
        return rows

    def load(self, lanes: int, lane_type: ir.IntType = BYTE) -> Vector:
        pointer = self._pointer_to(ir.VectorType(lane_type, lanes))
        return Vector(self.builder, self.builder.load(pointer, align=1))

    def load_one(self, number_type: ir.IntType) -> ir.Value:
        return self.builder.load(self._pointer_to(number_type), align=1)

    def load_offsets(self, count: int, number_type: ir.IntType) -> list[ir.Value]:
        """Unsigned numbers, each ready to add to an address."""
        size = number_type.width // BYTE_BITS
        numbers = [(self + index * size).load_one(number_type) for index in range(count)]
        return [self.builder.zext(number, self.value.type) for number in numbers]

    def store(self, vector: Vector) -> None:
        self.builder.store(vector.value, self._pointer_to(vector.value.type), align=1)

    def prefetch(self) -> None:
        pointer = self._pointer_to(BYTE)
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, INT, INT, INT])
        hint = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
        for_reading, keep_close, as_data = INT(0), INT(3), INT(1)
        self.builder.call(hint, [pointer, for_reading, keep_close, as_data])

    def _pointer_to(self, pointee: ir.Type) -> ir.Value:
        return self.builder.inttoptr(self.value, pointee.as_pointer())


def gather_words(addresses: Sequence[Address]) -> Vector:
    """The word at each address."""
    builder = addresses[0].builder
    words = ir.Constant(ir.VectorType(WORD, len(addresses)), ir.Undefined)
    for lane, address in enumerate(addresses):
        words = builder.insert_element(words, address.load_one(WORD), INT(lane))
    return Vector(builder, words)
