"""Keeps this process from taking more memory or processor time than it needs."""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

THREADS = Path("/proc/self/task")


def return_freed_memory() -> None:
    """Trim glibc's heap. Fitting leaves gaps there, and most are too small for a frame."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def revoke_real_time_priority() -> Iterator[None]:
    """Take back any real-time priority that threads gain in the block.

    When it runs as root, as in most containers, SVT-AV1 gives real-time priority to its own threads
    and to the one that opens it. That starves other programs, and child processes inherit it.
    """
    before = _real_time_threads()
    try:
        yield
    finally:
        for thread in _real_time_threads() - before:
            with suppress(OSError):
                os.sched_setscheduler(thread, os.SCHED_OTHER, os.sched_param(0))


def _real_time_threads() -> set[int]:
    if sys.platform != "linux":
        return set()
    found = set()
    for path in THREADS.iterdir() if THREADS.is_dir() else ():
        with suppress(OSError):  # the thread has ended
            if os.sched_getscheduler(int(path.name)) == os.SCHED_FIFO:
                found.add(int(path.name))
    return found
