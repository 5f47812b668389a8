"""A small embedded language for SIMD kernels, which numba has no way to express.

It works by tracing, like `llvmlite.ir.IRBuilder` with operator overloading. A `@vector_kernel` is
a Python function that runs once, at compile time. Each operation on a `Value` (an SSA value,
scalar or vector) or on an `ArrayRef` (a pointer with a shape and strides) emits LLVM IR. So:

- Python's `for` and `if` run at compile time: the loop is unrolled, and only one branch is emitted.
- `loop`, `if_then` and `if_else` emit control flow that depends on the data. `where` is `select`.
- There are no phi nodes. State that outlives a block goes through a `stack_array` or `Variables`,
  which LLVM promotes to registers.
- A vector may have any length. LLVM legalizes it for SSE, AVX2, AVX-512 or NEON.

    @vector_kernel
    def halve(source: ArrayRef, out: ArrayRef) -> None:  # float32, of a length that 16 divides
        for start in loop(source.shape[0], step=16):
            out[start] = source.load(16, start) * 0.5

numba only generates the machine code, caches it and calls it. Its type inference is skipped, so a
kernel compiles in a tenth of the usual time.

If a kernel cannot be compiled, one warning is logged, and calling it raises `KernelCompileError`,
so that the caller can use numpy instead. A `@portable_kernel` needs no second implementation: it
is then run as ordinary Python, with numpy arrays in place of `Value`s and `ArrayRef`s.
"""

from fishstream.system.vector.arrays import CACHE_LINE, ArrayRef, Variables, stack_array
from fishstream.system.vector.control_flow import if_else, if_then, loop
from fishstream.system.vector.kernels import KernelCompileError, portable_kernel, vector_kernel
from fishstream.system.vector.values import (
    Value,
    clamp,
    constant,
    is_compiling,
    lerp,
    maximum,
    minimum,
    multiply_add_pairs,
    sqrt,
    transposed,
    where,
)

__all__ = [
    "CACHE_LINE",
    "ArrayRef",
    "KernelCompileError",
    "Value",
    "Variables",
    "clamp",
    "constant",
    "if_else",
    "if_then",
    "is_compiling",
    "lerp",
    "loop",
    "maximum",
    "minimum",
    "multiply_add_pairs",
    "portable_kernel",
    "sqrt",
    "stack_array",
    "transposed",
    "vector_kernel",
    "where",
]
