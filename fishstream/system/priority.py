"""Keeping an encoder from taking over the machine.

Run as root, as in most containers, SVT-AV1 gives real-time priority to its own threads and to the
one that opens it. That starves every other program, and is handed down to child processes.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

THREADS = Path("/proc/self/task")


@contextmanager
def usual_priority() -> Iterator[None]:
    """Takes back any real-time priority that threads gain in the block."""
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
