"""Messages and progress, on stderr."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

logger = logging.getLogger("fishstream")


def say(message: str) -> None:
    """Print one line. Control characters, as in a strange file name, are shown and not obeyed."""
    line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in message)
    print(line, file=sys.stderr, flush=True)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        say(prefix + record.getMessage())


def show_messages(quiet: bool = False) -> None:
    """Print what the package logs. `quiet` leaves only the warnings."""
    logger.handlers = [_Messages()]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int | None], None]]:
    """A function to call with the frames done and expected. Shows rate and time left."""
    if not logger.isEnabledFor(logging.INFO):
        yield lambda done, expected: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[rate]:.1f} fps"),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True),
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task = bar.add_task(label, total=None, rate=0.0)
    began = time.monotonic()

    def update(done: int, expected: int | None) -> None:
        bar.start()  # not before the first frame, so that an early error stands alone
        rate = done / max(time.monotonic() - began, 1e-6)
        bar.update(task, completed=done, total=expected and max(expected, done), rate=rate)

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
