"""How numba is called: kernels are compiled on first use and kept on disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def private_options(**options: bool) -> dict[str, bool]:
    """Those of some undocumented options that this numba knows. Each only saves time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def compiled(function: Function, **options: Any) -> Function:
    """Runs without the GIL. Cached beside the code, or in the user's cache if that is read-only."""
    options |= {"nogil": True} | private_options(no_cfunc_wrapper=True)
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither place is writable
        return cast(Function, numba.njit(**options)(function))
    with suppress(Exception):  # numba's private parts have changed, so its own cache stays
        from fishstream.system.kernel_cache import use_kernel_cache

        use_kernel_cache(dispatcher)
    return cast(Function, dispatcher)
