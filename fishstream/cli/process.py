"""Settings for the whole process, which the command line may make and the library may not."""

import atexit
import ctypes
import gc
import os
import platform

GARBAGE_THRESHOLD = 200_000  # more than start-up makes
# For glibc's mallopt. With an arena for each thread, what one thread frees is lost to the others;
# and memory that goes back to the system has to be faulted in again for the next frame.
MALLOC_OPTIONS = {
    "M_ARENA_MAX": (-8, 1),
    "M_MMAP_THRESHOLD": (-3, 32 * 2**20),
    "M_TRIM_THRESHOLD": (-1, 128 * 2**20),
}


def tune_process() -> None:
    # Loading numba makes objects by the hundred thousand, which are not worth searching for
    # garbage, and BLAS would start threads that nothing here gives work to.
    gc.set_threshold(GARBAGE_THRESHOLD)
    atexit.register(gc.freeze)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if platform.libc_ver()[0] == "glibc":
        for option, value in MALLOC_OPTIONS.values():
            ctypes.CDLL(None).mallopt(option, value)
