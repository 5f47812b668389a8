"""A little notation for vector code, which numba has no way to express.

A `@routine` is a Python function that runs once, when numba compiles it. Each operation on a
`Value` or a `View` then appends LLVM instructions, so a plain Python loop comes out unrolled,
and `loop` and `when` stand for those that run with the data. LLVM fits vectors of any length to
the CPU's registers: SSE, AVX2, AVX-512 or NEON. Skipping numba's type inference also makes a
routine compile in a tenth of the time.

    values.py      numbers and vectors of them
    views.py       arrays
    flow.py        loops and branches
    routines.py    compiling, and calling from Python
"""

from fishstream.system.vector.flow import either, loop, when
from fishstream.system.vector.routines import routine
from fishstream.system.vector.values import (
    Value,
    clamp,
    dot_pairs,
    maximum,
    minimum,
    sqrt,
    transposed,
    where,
)
from fishstream.system.vector.views import View, scratch

__all__ = [
    "Value",
    "View",
    "clamp",
    "dot_pairs",
    "either",
    "loop",
    "maximum",
    "minimum",
    "routine",
    "scratch",
    "sqrt",
    "transposed",
    "when",
    "where",
]
