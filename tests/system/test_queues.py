"""The bounded queue between two threads."""

import threading

import pytest

from fishstream.system.queues import BoundedQueue


def test_a_producer_that_waits_is_never_more_than_the_capacity_ahead():
    queue, lengths = BoundedQueue(3), []

    def produce():
        for number in range(200):
            queue.put(number)
            lengths.append(len(queue.snapshot()))
            queue.wait_for_room()
        queue.close()

    threading.Thread(target=produce).start()
    assert queue.wait_until_full(10)
    assert list(queue) == list(range(200))
    assert max(lengths) == 3


def test_the_oldest_items_are_dropped():
    queue = BoundedQueue(2)
    assert [queue.put_dropping_oldest(number) for number in range(4)] == [False, False, True, True]
    assert queue.snapshot() == [2, 3]


def test_weights_fill_the_queue():
    queue = BoundedQueue(5, weight=len)
    queue.put("abcd")
    assert not queue.is_full
    queue.put("e")
    assert queue.is_full
    assert queue.get() == "abcd"
    assert not queue.is_full


def test_an_error_comes_after_the_waiting_items():
    queue = BoundedQueue(2)
    queue.put(1)
    queue.close(OSError("first"))
    queue.close(OSError("second"))
    queue.put(2)
    assert queue.get() == 1
    with pytest.raises(OSError, match="first"):
        queue.get()


def test_closing_releases_a_producer():
    queue = BoundedQueue(1)
    queue.put(1)
    threading.Timer(0.01, queue.close, kwargs={"discard": True}).start()
    assert not queue.wait_for_room()
    assert list(queue) == []


def test_an_empty_queue_times_out():
    with pytest.raises(TimeoutError):
        BoundedQueue(1).get(0.01)
