"""Runs decoding, rendering and encoding on three threads that are joined by short queues."""

import threading
from collections.abc import Callable, Generator
from contextlib import closing
from typing import TypeVar

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.read.source import Frames
from fishstream.media.write.sink import OutputClosedError, Sink
from fishstream.system.process import return_freed_memory
from fishstream.system.queues import BoundedQueue

Item = TypeVar("Item")

# How many frames a stage may work ahead. The codecs have queues of their own, and a 4K frame
# takes 11 MB.
QUEUE_DEPTH = 1
STOP_SECONDS = 0.5  # how long a stage that is stuck in a read is waited for


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with a message that says what was kept."""


def prefetch(items: Generator[Item]) -> Generator[Item]:
    """Yield the same items, but produce them on another thread. An error there is raised here."""
    ready: BoundedQueue[Item] = BoundedQueue(QUEUE_DEPTH)

    def produce() -> None:
        try:
            with closing(items):
                for item in items:
                    ready.put(item)
                    del item  # so that the consumer can free it
                    if not ready.wait_for_room():
                        return
            ready.close()
        except BaseException as error:
            ready.close(error)

    worker = threading.Thread(target=produce, daemon=True)
    worker.start()
    try:
        yield from ready
    finally:
        ready.close(discard=True)
        worker.join(STOP_SECONDS)


def map_frames(work: Callable[[Frame], Frame], frames: Frames) -> Frames:
    with closing(frames):
        for frame in frames:
            yield work(frame)


def run(
    frames: Frames,
    render: Callable[[Frame], Frame],
    sink: Sink,
    on_frame: Callable[[int], None] | None = None,
) -> int:
    """Render every frame into the sink, finish the sink, and return the number of frames."""
    count = 0
    if not sink.takes_one_frame:
        return_freed_memory()
    # A live source has its own thread, and a frame that waits in a queue only grows old.
    is_direct = sink.takes_one_frame or sink.is_live
    rendered = (
        map_frames(render, frames) if is_direct else prefetch(map_frames(render, prefetch(frames)))
    )
    try:
        with closing(rendered):
            for frame in rendered:
                sink.write(frame)
                count += 1
                if on_frame:
                    on_frame(count)
                if sink.takes_one_frame:
                    break
        if count == 0:
            raise FishstreamError("there were no frames to write")
    except KeyboardInterrupt:
        kept = sink.salvage()
        raise Interrupted(f"the frames so far are in {kept}" if kept else "") from None
    except OutputClosedError:
        sink.discard()
        return count
    except BaseException:
        sink.discard()
        raise
    sink.finish()
    return count
