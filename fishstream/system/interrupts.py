"""Handles Ctrl-C: defers it through a step that must finish, and keeps long waits interruptible."""

import math
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


STOP_SIGNALS = [signal.SIGINT, signal.SIGTERM]
if sys.platform == "win32":
    STOP_SIGNALS.append(signal.SIGBREAK)  # Ctrl-Break, and how one program asks another to stop
else:
    STOP_SIGNALS.append(signal.SIGHUP)  # the terminal or the connection has closed
# On Windows, Ctrl-C does not end a wait for a lock, so no single wait is longer than this.
WAIT_SECONDS = 0.1


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer any stop signal that arrives in the block until the block ends."""
    is_main = threading.current_thread() is threading.main_thread()  # no other runs handlers
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS if is_main}
    held = {number: handler for number, handler in handlers.items() if callable(handler)}
    arrived: list[int] = []
    try:
        for number in held:
            signal.signal(number, lambda number, _: arrived.append(number))
        yield
    finally:
        for number, handler in held.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])


def get_interruptibly(items: queue.Queue[Item] | queue.SimpleQueue[Item]) -> Item:
    """Wait for the next item without a time limit."""
    while True:
        with suppress(queue.Empty):
            return items.get(timeout=WAIT_SECONDS)


def wait_until(wait: Callable[[float], bool], timeout: float | None) -> bool:
    """Call `wait`, which is like `Event.wait`, in short steps. Return whether it succeeds."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    while not wait(min(WAIT_SECONDS, max(deadline - time.monotonic(), 0))):
        if time.monotonic() >= deadline:
            return False
    return True


def call_interruptibly(work: Callable[[], Result], timeout: float | None = None) -> Result:
    """Run a blocking call on a daemon thread, and return its result or raise `TimeoutError`.

    An executor is not used, because it would wait for the call when the process exits.
    """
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
