"""The hidden folder beside an output, in which it is made."""

import secrets
import shutil
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fishstream.errors import FishstreamError
from fishstream.jobs.batch.serialize import digest
from fishstream.system.outputs import OutputLock, cannot_write


class Workspace:
    """One run holds it at a time. The same output always has the same one, so a rerun finds it."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f".fishstream-{digest(output.name)}")
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            with ExitStack() as undo:
                self._claim = undo.enter_context(OutputLock(output))
                self.folder.mkdir(exist_ok=True)
                undo.pop_all()
        except OSError as error:
            raise cannot_write(output, error) from None

    def clear(self, keep: Container[Path] = ()) -> None:
        """Delete what earlier runs left."""
        with suppress(OSError):
            for path in list(self.folder.iterdir()):
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                elif path not in keep:
                    path.unlink(missing_ok=True)

    def leave(self, keep: Container[Path] = ()) -> None:
        """Let go, and remove the folder unless there is something to keep."""
        self.clear(keep)
        if not keep:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._claim.release()


def fresh_name() -> str:
    """No two attempts write the same file, not even one that a cluster has given up for lost."""
    return secrets.token_hex(4)


def staging_path(workspace: Path, output: Path) -> Path:
    """The output's name in a new, empty folder."""
    folder = workspace / fresh_name()
    try:
        folder.mkdir()
    except OSError as error:
        raise cannot_write(output, error) from None
    return folder / output.name


@contextmanager
def naming_the_output(workspace: Path, output: Path) -> Iterator[None]:
    """A failure to write in the workspace is told as one to write the output."""
    try:
        yield
    except FishstreamError as error:
        message = str(error)
        if not message.startswith(f"cannot write {workspace}"):
            raise
        raise FishstreamError(f"cannot write {output}: {message.rpartition(': ')[2]}") from None
