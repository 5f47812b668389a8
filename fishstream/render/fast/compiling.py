"""How this package calls numba.

Its kernels allocate nothing, so they go without numba's runtime (`_nrt`), which would count
references to arrays in every block. They must not use `fastmath`: maps may hold NaN.
"""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])


def compile_for(signature: tuple[object, ...], function: Function) -> Function:
    """Compiles now, for these argument types only, so that no later call stops to compile."""
    try:
        return cast(Function, njit(signature, nogil=True, _nrt=False, cache=True)(function))
    except RuntimeError:  # Neither the package's folder nor the user's cache is writable.
        return cast(Function, njit(signature, nogil=True, _nrt=False)(function))


def helper(function: Function) -> Function:
    """Lets a kernel call `function`, which is compiled into it."""
    return cast(Function, register_jitable(forceinline=True, _nrt=False)(function))
