"""Writing files so that nothing is lost: checked first, written aside, then renamed."""

import os
import re
import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError, reason

FORBIDDEN_ON_WINDOWS = re.compile(r'[<>:"|?*]')
HELD = "it is open in another program, or read-only"
RETRY_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8)  # a virus scanner holds a new file for a moment
STANDARD_INPUT = 0

_RANDOM = secrets.token_hex(4)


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
        if path.exists() and is_held(path):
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


def is_held(path: Path) -> bool:
    """Whether Windows would refuse to replace this file, as while a player shows it."""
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
    """A hidden name in the same folder, so that renaming it is atomic."""
    name = f".fishstream-{run_name()}-{secrets.token_hex(6)}.part"
    return Path(os.path.realpath(path)).with_name(name)


def run_name() -> str:
    """Tells this process from all others, its own forks too."""
    return f"{_RANDOM}{os.getpid():x}"


def temporaries_of(run: str, folder: Path) -> list[Path]:
    return list(folder.glob(f".fishstream-{run}-*.part"))


def unused_name(path: Path) -> Path:
    """`path`, or the same with the first free number after its stem."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(name for name in numbered if not name.exists()) if path.exists() else path


def commit(temporary: Path, path: Path) -> None:
    """Give a finished file its name. A link keeps pointing at it."""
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
    """A temporary name to write to. It becomes `path` only if the block succeeds."""
    temporary = temporary_name(path)
    try:
        yield temporary
        commit(temporary, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)
