"""Ctrl-C: holding it back through a step that must not be torn, and hearing it in a wait."""

import math
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

Item = TypeVar("Item")

STOP_SIGNALS = [signal.SIGINT, signal.SIGTERM]
if sys.platform == "win32":
    STOP_SIGNALS.append(signal.SIGBREAK)  # Ctrl-Break, and how one program asks another to stop
else:
    STOP_SIGNALS.append(signal.SIGHUP)  # the terminal or the connection has closed
# On Windows, Ctrl-C does not end a wait for a lock, so no single wait is longer than this.
WAIT_SECONDS = 0.1


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A stop signal that arrives in the block takes effect at its end."""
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


def take(items: queue.Queue[Item] | queue.SimpleQueue[Item]) -> Item:
    """The next item, however long it is in coming."""
    while True:
        with suppress(queue.Empty):
            return items.get(timeout=WAIT_SECONDS)


def wait_until(wait: Callable[[float], bool], timeout: float | None) -> bool:
    """Whether `wait`, which is like `Event.wait`, succeeds in time."""
    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
    while not wait(min(WAIT_SECONDS, max(deadline - time.monotonic(), 0))):
        if time.monotonic() >= deadline:
            return False
    return True
