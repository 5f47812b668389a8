"""Waiting for a call into C without being deaf to Ctrl-C."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from fishstream.system.interrupts import wait_until

Result = TypeVar("Result")


def in_background(work: Callable[[], Result], timeout: float | None = None) -> Result:
    """What `work` returns or raises, or `TimeoutError`. An executor would hold up the exit."""
    outcome: Future[Result] = Future()
    has_ended = threading.Event()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)
        has_ended.set()

    threading.Thread(target=run, daemon=True).start()
    if not wait_until(has_ended.wait, timeout):
        raise TimeoutError
    return outcome.result()
