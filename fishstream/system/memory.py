"""Handing freed memory back to the system."""

import ctypes
import platform


def return_freed_memory() -> None:
    """glibc keeps the gaps that fitting leaves in its heap, most too small for a frame."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
