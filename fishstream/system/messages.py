"""The warnings of a piece of work, for a report that a program reads."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fishstream.system.passwords import hide_passwords


class _Collector(logging.Handler):
    def __init__(self, warnings: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._warnings = warnings

    def emit(self, record: logging.LogRecord) -> None:
        message = hide_passwords(record.getMessage())
        if message not in self._warnings:
            self._warnings.append(message)


@contextmanager
def collecting(warnings: list[str], this_thread_only: bool = False) -> Iterator[list[str]]:
    """Add each new warning of the block to a list. It is shown as usual, too."""
    collector, thread = _Collector(warnings), threading.get_ident()
    if this_thread_only:
        collector.addFilter(lambda record: record.thread == thread)
    log = logging.getLogger("fishstream")
    log.addHandler(collector)
    try:
        yield warnings
    finally:
        log.removeHandler(collector)
