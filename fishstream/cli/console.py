"""Messages and progress, on stderr."""

import io
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fishstream.system.passwords import hide_passwords

logger = logging.getLogger("fishstream")


def write_unicode() -> None:
    """Windows would give a pipe or a file its local code page, which lacks most of the letters."""
    if sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING"):
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def say(message: str) -> None:
    """Print one line. Control characters, as in a strange file name, are shown and not obeyed."""
    print(printable(hide_passwords(message)), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


class _Messages(logging.Handler):
    def __init__(self, once: bool) -> None:
        super().__init__()
        self._once = once
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        message = prefix + record.getMessage()
        if message not in self._said:
            say(message)
        if self._once:
            self._said.add(message)


def show_messages(quiet: bool = False, once: bool = False) -> None:
    """Print what the package logs. `quiet` leaves only the warnings, `once` drops repeats."""
    logger.handlers = [_Messages(once)]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int | None], None]]:
    """A function to call with the frames done and expected. Shows rate and time left."""
    with _bar() as show:

        def update(done: int, expected: int | None) -> None:
            total = expected and max(expected, done)
            show(label, f"{done}/{total or '?'}", done, completed=done, total=total)

        yield update


@contextmanager
def batch_bar(files: int) -> Iterator[Callable[[int, float, int], None]]:
    """A function to call with the files done, the share of all work done, and the frames made."""
    with _bar() as show:

        def update(done: int, share: float, frames: int) -> None:
            show(f"{done}/{files} files", f"{share:.0%}", frames, completed=share, total=1)

        yield update


@contextmanager
def _bar() -> Iterator[Callable[..., None]]:
    if not logger.isEnabledFor(logging.INFO):
        yield lambda *texts, **amounts: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[count]}", "progress.download"),
        progress.TextColumn("{task.fields[rate]:.1f} fps"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True, soft_wrap=True),
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task = bar.add_task("", total=None, count="", rate=0.0)
    began = time.monotonic()

    def show(label: str, count: str, frames: int, **amounts: Any) -> None:
        rate = frames / max(time.monotonic() - began, 1e-6)
        bar.update(task, description=printable(label), count=count, rate=rate, **amounts)
        if frames:  # not before the first, so that an early error stands alone
            bar.start()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
