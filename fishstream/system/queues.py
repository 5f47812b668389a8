"""The bounded queue that joins any two threads: decoder, renderer, encoder or network reader."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from fishstream.system.interrupts import wait_until

Item = TypeVar("Item")


class BoundedQueue(Iterator[Item]):
    """A first-in, first-out queue that either side can close, and whose waits hear Ctrl-C.

    The producer chooses what a full queue means. To be held up, it calls `wait_for_room` between
    its calls of `put`. To drop new items, it checks `is_full`. To drop old ones, it calls
    `put_dropping_oldest`. The consumer iterates over the queue, or calls `get`.

    Args:
        capacity: The total weight at which the queue is full.
        weight: Gives an item's weight. By default every item weighs 1.
    """

    def __init__(self, capacity: float, weight: Callable[[Item], float] = lambda _: 1) -> None:
        self._capacity = capacity
        self._weight = weight
        self._items: deque[Item] = deque()
        self._load = 0.0
        self._end: BaseException | None = None
        self._changed = threading.Condition()

    @property
    def is_full(self) -> bool:
        return self._load >= self._capacity

    @property
    def is_closed(self) -> bool:
        return self._end is not None

    def put(self, item: Item) -> None:
        """Add an item without waiting, even to a full queue. A closed queue ignores it."""
        with self._changed:
            if not self.is_closed:
                self._items.append(item)
                self._load += self._weight(item)
                self._changed.notify_all()

    def put_dropping_oldest(self, item: Item) -> bool:
        """Add an item, and return whether the oldest one was dropped to make room for it."""
        with self._changed:
            must_drop = self.is_full and not self.is_closed
            if must_drop:
                self._pop()
            self.put(item)
            return must_drop

    def wait_for_room(self) -> bool:
        """Wait until the queue is not full. Return False if it is closed instead."""
        with self._changed:
            self._wait(lambda: not self.is_full, None)
            return not self.is_closed

    def wait_until_full(self, timeout: float) -> bool:
        """Return whether the queue fills up, or is closed, within `timeout` seconds."""
        with self._changed:
            return self._wait(lambda: self.is_full, timeout)

    def get(self, timeout: float | None = None) -> Item:
        """Wait for the next item, and raise TimeoutError after `timeout` seconds.

        Once the queue is closed and empty, this raises what `close` was given, or StopIteration.
        """
        with self._changed:
            if not self._wait(lambda: bool(self._items), timeout):
                raise TimeoutError(timeout)
            if self._end is not None and not self._items:
                raise self._end
            return self._pop()

    def __next__(self) -> Item:
        return self.get()

    def snapshot(self) -> list[Item]:
        """Return the items that are waiting, and leave them in the queue."""
        with self._changed:
            return list(self._items)

    def close(self, error: BaseException | None = None, *, discard: bool = False) -> None:
        """Accept no more items. The consumer still gets the waiting ones, unless `discard`."""
        with self._changed:
            if not self.is_closed:
                self._end = StopIteration() if error is None else error
            if discard:
                self._items.clear()
                self._load = 0.0
            self._changed.notify_all()

    def _pop(self) -> Item:
        item = self._items.popleft()
        self._load -= self._weight(item)
        self._changed.notify_all()
        return item

    def _wait(self, condition: Callable[[], bool], timeout: float | None) -> bool:
        wait = partial(self._changed.wait_for, lambda: self.is_closed or condition())
        return wait_until(wait, timeout)
