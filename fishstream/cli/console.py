"""Prints messages and progress bars to stderr."""

import io
import logging
import os
import sys
import time
from contextlib import suppress
from typing import Any, Self

from fishstream.system.messages import hide_passwords

logger = logging.getLogger("fishstream")

MEASURING = "measuring motion"


def write_unicode() -> None:
    """Write UTF-8 to pipes and files. Windows would use a code page that lacks most letters."""
    if sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING"):
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def say(message: str) -> None:
    """Print one line. Control characters, as in a strange file name, are shown and not obeyed."""
    with suppress(OSError):  # a terminal that has closed must not cost the output
        print(printable(hide_passwords(message)), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Return the text with its control characters written as escapes."""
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


class Bar:
    """A progress bar with the frame rate and the time left. Measuring motion gets its own row."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._latest = time.monotonic()  # when any row last moved
        self._rows: dict[str, tuple[Any, float]] = {}  # rich's task, and when it began
        self._display: Any = _display() if logger.isEnabledFor(logging.INFO) else None

    def measuring(self, done: int, expected: int | None) -> None:
        self._count(MEASURING, MEASURING, done, expected)

    def _count(self, row: str, label: str, done: int, expected: int | None) -> None:
        total = expected and max(expected, done)
        self._show(row, label, f"{done}/{total or '?'}", done, completed=done, total=total)

    def _show(self, row: str, label: str, count: str, frames: int, **amounts: Any) -> None:
        if self._display is None:
            return
        if row not in self._rows:
            self._rows[row] = self._display.add_task("", count="", rate=0.0), self._latest
        self._latest = time.monotonic()
        if not frames:  # a row's clock starts with its work
            self._rows[row] = self._rows[row][0], self._latest
            self._display.reset(self._rows[row][0])
        task, began = self._rows[row]
        rate = frames / max(self._latest - began, 1e-6)
        self._display.update(task, description=printable(label), count=count, rate=rate, **amounts)
        if frames:  # not before the first, so that an early error stands alone
            self._display.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._display is not None and self._display.live.is_started:
            with suppress(OSError):
                self._display.stop()


class FrameBar(Bar):
    def __call__(self, done: int, expected: int | None) -> None:
        self._count("frames", self._label, done, expected)


class BatchBar(Bar):
    def __call__(self, done: int, share: float, frames: int) -> None:
        """Show the number of files done, the share of all work done, and the frames made."""
        self._show(
            "files", f"{done}/{self._label}", f"{share:.0%}", frames, completed=share, total=1
        )


def _display() -> Any:
    from rich import progress
    from rich.console import Console

    class LastingConsole(Console):
        def on_broken_pipe(self) -> None:
            self.quiet = True  # rich would end the run with a failure

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[count]}", "progress.download"),
        progress.TextColumn("{task.fields[rate]:.1f} fps"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=LastingConsole(stderr=True, soft_wrap=True),
        redirect_stdout=False,
        refresh_per_second=4,
    )
