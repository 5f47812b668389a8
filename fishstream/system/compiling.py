"""Decorators for numba functions, which are compiled on first use and cached on disk.

These are for ordinary scalar loops. `system/vector/` builds explicit SIMD kernels on top of them.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# Division by zero raises nothing, and fused multiply-add is allowed. Inputs must not hold NaN.
FAST_MATH = {"error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}}


def compiled(function: Function, **options: Any) -> Function:
    """Apply `numba.njit` with these options, so that the function runs without the GIL.

    The machine code is cached beside the source, or in the user's cache if that is read-only.
    """
    options |= {"nogil": True} | private_options(no_cfunc_wrapper=True)
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither place is writable
        return cast(Function, numba.njit(**options)(function))
    with suppress(Exception):  # if numba's private parts have changed, its own cache stays
        from fishstream.system.kernel_cache import use_kernel_cache

        use_kernel_cache(dispatcher)
    return cast(Function, dispatcher)


def scalar_kernel(function: Function) -> Function:
    """Compile a function that Python calls, with `FAST_MATH`."""
    return compiled(function, **FAST_MATH)


def kernel_helper(function: Function) -> Function:
    """Make a function callable from kernels. That compiles faster than a kernel of its own."""
    options = FAST_MATH | private_options(no_cfunc_wrapper=True)
    return cast(Function, register_jitable(**options)(function))


def private_options(**options: bool) -> dict[str, bool]:
    """Keep those of some undocumented options that this numba knows. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
