"""Standard input for a command that runs in this process."""

import io
import os
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch


@contextmanager
def redirected(file):
    own = os.dup(0)
    os.dup2(file.fileno(), 0)
    try:
        with patch("sys.stdin", io.StringIO()):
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
