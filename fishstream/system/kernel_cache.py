"""A subclass of numba's disk cache that loads faster and notices changes in what a kernel calls.

It uses private parts of numba, so `compiling.py` does without it if it cannot be imported.
"""

import logging
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

PACKAGE = Path(__file__).parents[1]
# The files whose code or constants are compiled into the kernels of other folders.
SHARED_CODE = (
    "system/compiling.py",
    "system/vector/*.py",
    "geometry/map_kernels.py",
    "render/stitch/tone.py",
)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """The cache of one kernel. A change to its folder or to `SHARED_CODE` invalidates it."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._folder = Path(function.__code__.co_filename).parent

    def load_overload(self, signature: object, context: object) -> object:
        for load in (self._load_quickly, super().load_overload):
            with suppress(Exception):  # a damaged cache is only a miss
                if found := load(signature, context):
                    return found
        with suppress(OSError, RuntimeError):  # there is nowhere to write the marker file
            _announce_compiling()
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
        return super()._index_key(*arguments), _last_modified(self._folder)


def use_kernel_cache(dispatcher: Any) -> None:
    """Replace the disk cache of a numba dispatcher, if it has one."""
    if isinstance(dispatcher._cache, FunctionCache):
        dispatcher._cache = KernelCache(dispatcher.py_func)


@cache
def _last_modified(folder: Path) -> float:
    shared = [path for pattern in SHARED_CODE for path in PACKAGE.glob(pattern)]
    return max(path.stat().st_mtime for path in (*shared, *folder.glob("*.py")))


@cache
def _announce_compiling() -> None:
    """Explain the delay once for each installation. A marker file in the cache records that."""
    marker = Path(FunctionCache(use_kernel_cache).cache_path) / "has-compiled"
    if not marker.exists():
        log.info("compiling for this CPU; the first use of a feature takes a few seconds longer")
        marker.touch()
