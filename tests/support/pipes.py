"""Standard input for a command that runs in this process."""

import ctypes
import io
import os
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

from fishstream.media.read.stream import StreamInput
from support import IS_WINDOWS


@contextmanager
def redirected(file):
    own = os.dup(0)
    os.dup2(file.fileno(), 0)
    theirs = {}
    if IS_WINDOWS:  # FFmpeg has another C library, whose descriptor 0 was settled at the start
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(os.dup(0)))
        theirs["fd"] = str(ctypes.cdll.msvcrt._open_osfhandle(handle, os.O_RDONLY))

    def incoming(url, name, options, *others):
        return StreamInput(url, name, options | theirs, *others)

    try:
        with (
            patch("sys.stdin", io.StringIO()),
            patch("fishstream.media.read.network.StreamInput", incoming),
        ):
            yield
    finally:
        os.dup2(own, 0)
        os.close(own)


@contextmanager
def piped(path):
    reading, writing = os.pipe()

    def send():
        with suppress(OSError), os.fdopen(writing, "wb") as pipe:
            pipe.write(Path(path).read_bytes())

    threading.Thread(target=send, daemon=True).start()
    with os.fdopen(reading, "rb") as pipe, redirected(pipe):
        yield
