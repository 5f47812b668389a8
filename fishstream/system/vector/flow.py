"""Loops and branches that depend on the data. Python runs each body once, to write its code.

A value that is made in a body must not be used after it; pass it on through `scratch`.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import cast

from llvmlite import ir
from numba.core import cgutils

from fishstream.system.vector.values import BUILDER, Value
from fishstream.system.vector.views import Index


def loop(stop: Index, start: Index = 0, step: int = 1) -> Iterator[Value]:
    """Like `range`. LLVM is told not to unroll it, which would only slow the compiling."""
    builder = BUILDER.get()
    bounds = (Value.of(each).llvm for each in (start, stop, step))
    with cgutils.for_range_slice(builder, *bounds) as (index, _):
        yield Value(index)
        body = builder.block
    hints = ir.MDValue(builder.module, [], name=str(len(builder.module.metadata)))
    no_unrolling = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    hints.operands = (hints, no_unrolling)
    body.terminator.set_metadata("llvm.loop", hints)


def when(condition: Value) -> AbstractContextManager[None]:
    """`with when(condition):` stands for `if condition:`."""
    return cast(AbstractContextManager[None], BUILDER.get().if_then(condition.llvm))


def either(condition: Value) -> Iterator[bool]:
    """Writes a loop's body twice: with True for where the condition holds, and with False."""
    with BUILDER.get().if_else(condition.llvm) as branches:
        for holds, branch in zip((True, False), branches, strict=True):
            with branch:
                yield holds
