"""Writes files so that nothing is lost.

An output is checked and locked first, then written under a temporary name, and renamed at the end.
"""

import errno
import hashlib
import os
import re
import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO, Self

from fishstream.errors import FishstreamError, UsageError, reason

FORBIDDEN_ON_WINDOWS = re.compile(r'[<>:"|?*]')
HELD = "it is open in another program, or read-only"
RETRY_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8)  # a virus scanner holds a new file for a moment
STANDARD_INPUT = 0

_RANDOM = secrets.token_hex(4)
PROCESS_TOKEN = re.compile(rb"\w+")


def check_output(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, an output that cannot or must not be written."""
    if sys.platform == "win32" and (found := FORBIDDEN_ON_WINDOWS.search(path.name)):
        raise UsageError(f"cannot write {path}: Windows allows no {found[0]} in a name")
    try:
        if path.is_dir():
            raise UsageError(f"the output {path} is a folder; give a file name")
        if path.exists() and _is_read(path, inputs):
            raise UsageError(f"the output {path} is the input; give another name")
        if path.exists() and not overwrite:
            raise FishstreamError(f"{path} already exists; add --overwrite to replace it")
        if path.exists() and not path.is_file():
            raise UsageError(f"the output {path} is not a regular file")
        if path.exists() and is_locked_by_windows(path):
            raise FishstreamError(f"cannot write {path}: {HELD}")
        probe = temporary_name(path)
        probe.touch()
        probe.unlink()
    except (FileNotFoundError, NotADirectoryError):
        cause = f"the folder {path.parent} does not exist"
        raise FishstreamError(f"cannot write {path}: {cause}") from None
    except OSError as error:
        raise cannot_write(path, error) from None


def _is_read(path: Path, inputs: Iterable[Path]) -> bool:
    with suppress(OSError):
        if os.path.samestat(os.fstat(STANDARD_INPUT), path.stat()):
            return True
    return any(source.exists() and path.samefile(source) for source in inputs)


def is_locked_by_windows(path: Path) -> bool:
    """Return whether Windows would refuse to replace this file, as when a player has it open."""
    if sys.platform != "win32":
        return False
    try:
        path.rename(path)  # changes nothing, but takes the same rights
    except PermissionError:
        return True
    return not os.access(path, os.W_OK)


def cannot_write(path: Path | str, error: BaseException) -> FishstreamError:
    return FishstreamError(f"cannot write {path}: {reason(error)}")


def temporary_name(path: Path) -> Path:
    """Return a hidden name in the same folder, so that the final rename is atomic."""
    name = f".fishstream-{process_token()}-{secrets.token_hex(6)}.part"
    return Path(os.path.realpath(path)).with_name(name)


def process_token() -> str:
    """Return a word that tells this process from all others, including its own forks."""
    return f"{_RANDOM}{os.getpid():x}"


def temporaries_of(token: str, folder: Path) -> list[Path]:
    return list(folder.glob(f".fishstream-{token}-*.part"))


def unused_name(path: Path) -> Path:
    """Return `path`, or if that exists, the same name with the first free number after its stem."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(name for name in numbered if not name.exists()) if path.exists() else path


def commit(temporary: Path, path: Path) -> None:
    """Rename a finished file to `path`. If that is a symbolic link, its target is replaced."""
    target = Path(os.path.realpath(path))
    if sys.platform == "win32":
        for delay in RETRY_SECONDS:
            with suppress(PermissionError):
                temporary.replace(target)
                return
            time.sleep(delay)
        if target.is_file():  # it was opened while the work went on, which must not be lost
            kept = temporary.replace(unused_name(path))
            raise FishstreamError(f"cannot replace {path}: {HELD}; the new file is {kept}")
    temporary.replace(target)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name to write to. It becomes `path` only if the block succeeds."""
    temporary = temporary_name(path)
    try:
        yield temporary
        commit(temporary, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


class OutputLock:
    """A lock file beside an output, so that only one process writes that output at a time.

    The file holds its process's token. It outlasts only a process that is killed, and the next one
    then deletes that process's temporary files. If the file cannot be made, there is no lock, and
    writing the output reports the cause.
    """

    def __init__(self, output: Path) -> None:
        real = Path(os.path.realpath(output))
        digest = hashlib.sha256(os.fsencode(real.name)).hexdigest()[:24]
        self._path = real.with_name(f".fishstream-{digest}.lock")
        self._file: BinaryIO | None = None
        with suppress(OSError):
            self._file = file = self._take(output)
            killed = PROCESS_TOKEN.match(file.read())
            if killed and killed[0].decode() != process_token():
                for temporary in temporaries_of(killed[0].decode(), real.parent):
                    temporary.unlink()
            file.seek(0)
            file.truncate()
            file.write(process_token().encode())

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
    """Return whether the file was locked. The system unlocks it however the process ends."""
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
