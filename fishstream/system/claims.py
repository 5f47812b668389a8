"""One run at a time makes an output, and a run clears up after one that was killed."""

import errno
import hashlib
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Self

from fishstream.errors import FishstreamError
from fishstream.system.outputs import run_name, temporaries_of

RUN_NAME = re.compile(rb"\w+")


class Claim:
    """A locked file beside the output, which names its run. It outlasts only a run that is killed.

    Where that file cannot be made there is no claim, and writing the output will tell why.
    """

    def __init__(self, output: Path) -> None:
        real = Path(os.path.realpath(output))
        digest = hashlib.sha256(os.fsencode(real.name)).hexdigest()[:24]
        self._path = real.with_name(f".fishstream-{digest}.lock")
        self._file: BinaryIO | None = None
        with suppress(OSError):
            self._file = file = self._take(output)
            killed = RUN_NAME.match(file.read())
            if killed and killed[0].decode() != run_name():
                for temporary in temporaries_of(killed[0].decode(), real.parent):
                    temporary.unlink()
            file.seek(0)
            file.truncate()
            file.write(run_name().encode())

    def _take(self, output: Path) -> BinaryIO:
        file = self._lock(output)
        if os.fstat(file.fileno()).st_nlink:
            return file
        file.close()  # its last holder has removed it meanwhile
        return self._lock(output)

    def _lock(self, output: Path) -> BinaryIO:
        file = self._path.open("a+b", buffering=0)
        file.seek(0)
        if not _try_lock(file):
            file.close()
            raise FishstreamError(f"another fishstream is making {output} just now")
        return file

    def release(self) -> None:
        file, self._file = self._file, None
        if file is None:
            return
        with suppress(OSError), file:
            file.truncate(0)
            if sys.platform == "win32":
                file.close()  # an open file cannot be removed there
            self._path.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.release()


def _try_lock(file: BinaryIO) -> bool:
    """The system drops the lock when the process ends, however it ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)  # some shares have no locks
    return True
