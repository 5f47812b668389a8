"""How numba is called: kernels are compiled on first use and kept on disk."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., object])

SHARED_KERNELS = Path(__file__).with_name("kernels.py")


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: object, context: object) -> object:
        # numba would first import its whole compiler, and scipy: a third of our start-up time.
        rtsys.initialize(context)
        with suppress(Exception):  # a damaged cache is only a miss
            if found := self._load_overload(signature, context):
                return found
        _say_compiling()
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # a full disk only costs the next run its compile time
            super().save_overload(signature, compiled)

    def _index_key(self, signature: object, codegen: object) -> object:
        # numba watches only a kernel's own file, but what it calls is compiled into it.
        folder = Path(self._py_func.__code__.co_filename).parent
        return super()._index_key(signature, codegen), _last_change(folder)


@cache
def _last_change(folder: Path) -> float:
    return max(path.stat().st_mtime for path in (SHARED_KERNELS, *folder.glob("*.py")))


@cache
def _say_compiling() -> None:
    log.info("compiling for this CPU; that takes a few seconds, the first time only")


def compiled(function: Function, **options: Any) -> Function:
    """Runs without the GIL. Cached beside the code, or in the user's cache if that is read-only."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):  # neither place is writable
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)
