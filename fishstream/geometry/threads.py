"""One pool of threads for all kernels.

Kernels release the GIL and are spread over the pool in strips. numba's own `parallel=True` is
not used: its default threading layer aborts when two threads call into it at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")

THREADS_VARIABLE = "FISHSTREAM_THREADS"


def thread_count() -> int:
    """How many cores this process may use."""
    limit = os.environ.get(THREADS_VARIABLE, "")
    if limit.isdecimal() and int(limit) > 0:
        return int(limit)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="strip")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool without its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_strips(count: int, work: Callable[[int, int], Result], step: int) -> list[Result]:
    """Call `work(start, stop)` for each `step` of `range(count)`. `work` must not call this."""
    starts = range(0, count, step)
    stops = [min(start + step, count) for start in starts]
    if len(starts) <= 1 or thread_count() == 1:
        return list(map(work, starts, stops))
    return list(_pool().map(work, starts, stops))
