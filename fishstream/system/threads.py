"""One pool of threads for all kernels.

Kernels release the GIL and are spread over the pool in strips. numba's own `parallel=True` is
not used: its default threading layer aborts when two threads call into it at once.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")

THREADS_VARIABLE = "FISHSTREAM_THREADS"


def thread_count() -> int:
    """Return how many cores this process may use."""
    limit = os.environ.get(THREADS_VARIABLE, "")
    if limit.isdecimal() and int(limit) > 0:
        return int(limit)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(thread_count() - 1, 1), thread_name_prefix="strip")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool without its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_strips(count: int, work: Callable[[int, int], Result], step: int) -> list[Result]:
    """Call `work(start, stop)` for each `step` of `range(count)`.

    The caller takes strips too, so it never waits for a thread to wake, and calls may be nested.
    """
    starts = range(0, count, step)
    waiting = deque(starts)
    results: dict[int, Result] = {}

    def take_strips() -> None:
        while True:
            try:
                start = waiting.popleft()
            except IndexError:
                return
            results[start] = work(start, min(start + step, count))

    helpers = [_pool().submit(take_strips) for _ in range(min(thread_count(), len(starts)) - 1)]
    try:
        take_strips()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[start] for start in starts]
