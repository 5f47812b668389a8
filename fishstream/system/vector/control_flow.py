"""Loops and branches that depend on the data. Python runs each body once, to emit its IR.

A value that is defined in a body must not be used after it. Store it in a `stack_array` instead.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, cast

from llvmlite import ir

from fishstream.system.vector.arrays import Index
from fishstream.system.vector.values import BUILDER, Value, constant, is_compiling


def loop(stop: Index, start: Index = 0, step: int = 1) -> Iterator[Value]:
    """Emit a counted loop, and yield its index. Without the compiler, this is `range`."""
    if not is_compiling():
        bounds: Any = start, stop, step
        yield from cast(Iterator[Value], range(*bounds))
        return
    # This module of numba is private. If it is gone, only the compilation must fail.
    from numba.core import cgutils

    builder = BUILDER.get()
    bounds = (constant(each).llvm for each in (start, stop, step))
    with cgutils.for_range_slice(builder, *bounds) as (index, _):
        yield Value(index)
        body = builder.block
    # Unrolling would only slow the compilation. A loop's metadata must refer to itself.
    hints = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    no_unrolling = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    hints.operands = (hints, no_unrolling)
    body.terminator.set_metadata("llvm.loop", hints)


def if_then(condition: Value) -> AbstractContextManager[None]:
    """Emit a branch on a scalar: `with if_then(condition):` stands for `if condition:`."""
    return cast(AbstractContextManager[None], BUILDER.get().if_then(condition.llvm))


def if_else(condition: Value) -> Iterator[bool]:
    """Emit both sides of a branch on a scalar, as in `for is_true in if_else(condition):`.

    The body is traced twice, with True and with False. Without the compiler it runs once.
    """
    if not is_compiling():
        yield bool(condition)
        return
    with BUILDER.get().if_else(condition.llvm) as branches:
        for is_true, branch in zip((True, False), branches, strict=True):
            with branch:
                yield is_true
