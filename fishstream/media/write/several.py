"""The same frames for several outputs, each on a thread of its own."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.write.live.pace import Pace
from fishstream.media.write.sink import OutputClosedError, Sink
from fishstream.system.interrupts import wait_until

log = logging.getLogger(__name__)

BACKLOG = 8  # frames
STUCK_SECONDS = 2  # how long the end of a run waits for a pipe or a server

Ending = Callable[[], Path | None]


class Output:
    """A frame of a live source never waits for it, nor does one for a real-time sink."""

    def __init__(self, name: str, sink: Sink, is_file: bool, is_live: bool) -> None:
        self.name, self.sink, self._is_file = name, sink, is_file
        self.error: Exception | None = None
        self.kept: Path | None = None
        self.dropped = 0
        self.has_ended = threading.Event()
        self._may_drop = is_live or sink.is_real_time
        self._waiting: deque[Frame] = deque(maxlen=BACKLOG)
        self._ending: Ending | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._run, daemon=True).start()

    def offer(self, frame: Frame) -> None:
        with self._changed:
            if not self._may_drop:
                wait_until(partial(self._changed.wait_for, self._has_room), None)
            if not self.has_ended.is_set():
                self.dropped += not self._has_room()
                self._waiting.append(frame)
                self._changed.notify_all()

    def end(self, ending: Ending, at_once: bool) -> None:
        with self._changed:
            self._ending = ending
            if at_once:
                self._may_drop = True
                self._waiting.clear()
            self._changed.notify_all()

    def wait(self) -> None:
        is_needed = self._is_file or not self._may_drop
        wait_until(self.has_ended.wait, None if is_needed else STUCK_SECONDS)

    def _has_room(self) -> bool:
        return len(self._waiting) < BACKLOG or self.has_ended.is_set()

    def _next(self) -> Frame | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._ending)
            self._changed.notify_all()
            return self._waiting.popleft() if self._waiting else None

    def _run(self) -> None:
        try:
            while frame := self._next():
                self.sink.write(frame)
                if self.sink.takes_one_frame:
                    self.sink.finish()
                    return
            self.kept = self._ending() if self._ending else None
        except Exception as error:
            self.error = None if isinstance(error, OutputClosedError) else error
            if self.error and not self._ending:
                log.warning("%s; any other output goes on", error)
            with suppress(FishstreamError, OSError):
                self.sink.discard()
        finally:
            self.has_ended.set()


class SeveralOutputs(Sink):
    """It fails once all have ended, if any one has."""

    def __init__(self, outputs: Sequence[Output], is_live: bool) -> None:
        self._outputs = outputs
        self.is_live = is_live
        self.is_video = any(each.sink.is_video for each in outputs)
        self.is_real_time = any(each.sink.is_real_time for each in outputs)
        self.takes_one_frame = all(each.sink.takes_one_frame for each in outputs)
        self._pace = Pace()

    def write(self, frame: Frame) -> None:
        going = [each for each in self._outputs if not each.has_ended.is_set()]
        if not going:
            self._raise_any_error()
            raise OutputClosedError
        if not self.is_live and any(each.sink.is_real_time for each in going):
            self._pace.wait(frame.time)
        for output in going:
            output.offer(frame)

    def finish(self) -> None:
        try:
            self._end(lambda sink: sink.finish, at_once=False)
        except KeyboardInterrupt:
            kept = self.salvage()
            raise KeyboardInterrupt(f"the frames so far are in {kept}" if kept else "") from None
        self._raise_any_error()

    def salvage(self) -> Path | None:
        self._end(lambda sink: sink.salvage, at_once=True)
        kept = [each.kept for each in self._outputs if each.kept]
        for path in kept[1:]:
            log.warning("the frames so far are also in %s", path)
        return next(iter(kept), None)

    def discard(self) -> None:
        self._end(lambda sink: sink.discard, at_once=True)

    def _end(self, ending_of: Callable[[Sink], Ending], at_once: bool) -> None:
        for output in self._outputs:
            output.end(ending_of(output.sink), at_once)
        for output in self._outputs:
            output.wait()
            if output.dropped:
                log.warning("%s was too slow, and missed %d frames", output.name, output.dropped)

    def _raise_any_error(self) -> None:
        for output in self._outputs:
            if output.error:
                raise output.error
