"""numba's cache, made quicker to load and aware of what a kernel calls. It uses private parts."""

import logging
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

PACKAGE = Path(__file__).parents[1]
SHARED_CODE = (PACKAGE / "geometry/trace/kernels.py", *PACKAGE.glob("system/vector/*.py"))


class KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._folder = Path(function.__code__.co_filename).parent

    def load_overload(self, signature: object, context: object) -> object:
        for load in (self._load_quickly, super().load_overload):
            with suppress(Exception):  # a damaged cache is only a miss
                if found := load(signature, context):
                    return found
        with suppress(OSError, RuntimeError):  # there is nowhere to keep the mark
            _say_compiling()
        return None

    def _load_quickly(self, signature: object, context: object) -> object:
        # numba would first import its whole compiler, and scipy: a third of our start-up time.
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # a full disk only costs the next run its compile time
            super().save_overload(signature, compiled)

    def _index_key(self, *arguments: object) -> object:
        # numba watches only a kernel's own file, but what it calls is compiled into it.
        return super()._index_key(*arguments), _last_change(self._folder)


def use_kernel_cache(dispatcher: Any) -> None:
    if isinstance(dispatcher._cache, FunctionCache):
        dispatcher._cache = KernelCache(dispatcher.py_func)


@cache
def _last_change(folder: Path) -> float:
    return max(path.stat().st_mtime for path in (*SHARED_CODE, *folder.glob("*.py")))


@cache
def _say_compiling() -> None:
    """Once for each installation: a file beside the compiled code shows that it has been said."""
    mark = Path(FunctionCache(use_kernel_cache).cache_path) / "has-compiled"
    if not mark.exists():
        log.info("compiling for this CPU; the first use of a feature takes a few seconds longer")
        mark.touch()
