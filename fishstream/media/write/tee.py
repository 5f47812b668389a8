"""Sends the same frames to several sinks, each on its own thread, like FFmpeg's tee muxer."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.write.sink import FramePacer, OutputClosedError, Sink
from fishstream.system.interrupts import wait_until
from fishstream.system.queues import BoundedQueue

log = logging.getLogger(__name__)

QUEUE_FRAMES = 8
STALLED_SECONDS = 2  # the end of a run waits this long for a pipe or a server

# A sink's `finish`, `salvage` or `discard`.
FinalCall = Callable[[], Path | None]


class TeeBranch:
    """Feeds one sink from a queue, on a thread of its own.

    A full queue drops its oldest frame if the source is live or the sink is real-time. Otherwise
    it blocks the caller.
    """

    def __init__(self, name: str, sink: Sink, is_file: bool, is_live: bool) -> None:
        self.name = name
        self.sink = sink
        self.error: Exception | None = None
        self.salvaged: Path | None = None
        self.dropped_frames = 0
        self.has_ended = threading.Event()
        self._is_file = is_file
        self._may_drop = is_live or sink.is_real_time
        self._queue: BoundedQueue[Frame] = BoundedQueue(QUEUE_FRAMES)
        self._final_call: FinalCall | None = None
        threading.Thread(target=self._run, daemon=True).start()

    def put(self, frame: Frame) -> None:
        if not self._may_drop:
            self._queue.wait_for_room()
        if self._queue.put_dropping_oldest(frame):
            self.dropped_frames += 1

    def close(self, final_call: FinalCall, drop_queued: bool) -> None:
        """Have the thread make the final call, after the queued frames unless they are dropped."""
        self._final_call = final_call
        if drop_queued:
            self._may_drop = True
        self._queue.close(discard=drop_queued)

    def join(self) -> None:
        """Wait for the thread. A pipe or a server that may lose frames gets only a short time."""
        must_complete = self._is_file or not self._may_drop
        wait_until(self.has_ended.wait, None if must_complete else STALLED_SECONDS)

    def _run(self) -> None:
        try:
            for frame in self._queue:
                self.sink.write(frame)
                if self.sink.takes_one_frame:
                    self.sink.finish()
                    return
            assert self._final_call is not None
            self.salvaged = self._final_call()
        except Exception as error:
            self.error = None if isinstance(error, OutputClosedError) else error
            if self.error and not self._final_call:
                log.warning("%s; the other outputs continue", error)
            with suppress(FishstreamError, OSError):
                self.sink.discard()
        finally:
            self._queue.close(discard=True)
            self.has_ended.set()


class TeeSink(Sink):
    """Writes each frame to all branches. A branch's error is raised once all have ended."""

    def __init__(self, branches: Sequence[TeeBranch], is_live: bool) -> None:
        self._branches = branches
        self.is_live = is_live
        self.is_video = any(branch.sink.is_video for branch in branches)
        self.is_real_time = any(branch.sink.is_real_time for branch in branches)
        self.takes_one_frame = all(branch.sink.takes_one_frame for branch in branches)
        self._pacer = FramePacer()

    def write(self, frame: Frame) -> None:
        running = [branch for branch in self._branches if not branch.has_ended.is_set()]
        if not running:
            self._raise_first_error()
            raise OutputClosedError
        if not self.is_live and any(branch.sink.is_real_time for branch in running):
            self._pacer.wait(frame.time)
        for branch in running:
            branch.put(frame)

    def finish(self) -> None:
        try:
            self._close_all(lambda sink: sink.finish, drop_queued=False)
        except KeyboardInterrupt:
            kept = self.salvage()
            raise KeyboardInterrupt(f"the frames so far are in {kept}" if kept else "") from None
        self._raise_first_error()

    def salvage(self) -> Path | None:
        self._close_all(lambda sink: sink.salvage, drop_queued=True)
        kept = [branch.salvaged for branch in self._branches if branch.salvaged]
        for path in kept[1:]:
            log.warning("the frames so far are also in %s", path)
        return next(iter(kept), None)

    def discard(self) -> None:
        self._close_all(lambda sink: sink.discard, drop_queued=True)

    def _close_all(self, final_call_of: Callable[[Sink], FinalCall], drop_queued: bool) -> None:
        for branch in self._branches:
            branch.close(final_call_of(branch.sink), drop_queued)
        for branch in self._branches:
            branch.join()
            if branch.dropped_frames:
                message = "%s was too slow, and missed %d frames"
                log.warning(message, branch.name, branch.dropped_frames)

    def _raise_first_error(self) -> None:
        for branch in self._branches:
            if branch.error:
                raise branch.error
