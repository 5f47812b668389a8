"""How this package calls numba.

Its kernels allocate nothing, so they go without numba's runtime (`_nrt`), which would count
references to arrays in every block. They must not use `fastmath`: maps may hold NaN.
"""

from typing import Any, cast

from numba.extending import register_jitable

from fishstream.system.compiling import Function, compiled, private_options

NO_RUNTIME = private_options(_nrt=False)


def compile_for(signature: tuple[object, ...], function: Function) -> Function:
    """Compiles now, for these argument types only, so that no later call stops to compile."""
    dispatcher: Any = compiled(function, **NO_RUNTIME)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Lets a kernel call `function`, which is compiled into it."""
    return cast(Function, register_jitable(forceinline=True, **NO_RUNTIME)(function))
