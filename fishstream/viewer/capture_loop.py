"""The capture loop: a thread that always holds a source's current frame."""

import threading
import time
from collections.abc import Callable
from contextlib import closing
from fractions import Fraction

from fishstream.frames import Frame
from fishstream.media.read.source import Source

CATCH_UP_SECONDS = 0.25  # a file that falls further behind carries on from where it is
STOP_SECONDS = 1.0


class CaptureLoop:
    """A camera gives its newest frame, a file plays at its own rate and loops, a still stays."""

    def __init__(self, source: Source, on_frame: Callable[[Frame], None] | None = None) -> None:
        """`on_frame` is called on the loop's thread."""
        self._source = source
        self._on_frame = on_frame
        self._changed = threading.Condition()
        self._frame: Frame | None = None
        self._error: Exception | None = None
        self._is_closed = False
        self._steps = 1  # frames to let through while paused
        self._goal: Fraction | None = None  # of a seek, until its frame has come
        self._restarts = False  # playing must start again at the goal
        self.is_paused = False
        info = source.info
        self.can_seek = info.is_seekable
        self.has_ended = False  # and will not come back, like a closed pipe
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def latest(self, known: Frame | None = None, timeout: float | None = None) -> Frame | None:
        """The current frame, after waiting up to `timeout` for one other than `known`."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._frame is not known or self._error or self.has_ended, timeout
            )
            if self._error:
                raise self._error
            return self._frame

    @property
    def position(self) -> Fraction:
        """Seconds into a file, counting a seek that is under way as done."""
        with self._changed:
            if self._goal is not None:
                return self._goal
            return self._frame.time if self._frame else Fraction(0)

    def toggle_pause(self) -> None:
        with self._changed:
            self.is_paused = not self.is_paused
            self._changed.notify_all()

    def step(self) -> None:
        """Pause, and move on by one frame."""
        with self._changed:
            self.is_paused = True
            self._steps += 1
            self._changed.notify_all()

    def seek(self, seconds: float) -> None:
        """Go to a video's first frame at or after this time, or to its last."""
        info = self._source.info
        goal = Fraction(seconds)
        if info.duration:
            goal = min(goal, info.duration - Fraction(3, 2) / info.rate)
        with self._changed:
            self._goal = max(goal, Fraction(0))
            self._restarts = True
            self._steps = 1
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        if self._source.info.is_real_time:
            self._source.close()  # it may be waiting for a signal that is lost
        self._thread.join(STOP_SECONDS)

    def _run(self) -> None:
        try:
            self._play(Fraction(0))
            while self.can_seek and not self._is_closed:
                with self._changed:
                    start = self._goal if self._restarts else None
                    self._restarts = False
                self._play(start or Fraction(0))
        except Exception as error:
            self._error = error
        with self._changed:
            self.has_ended = not self._source.info.is_single_frame
            self._changed.notify_all()

    def _play(self, start: Fraction) -> None:
        info = self._source.info
        due = time.monotonic()
        previous: Fraction | None = None
        with closing(self._source.frames(start)) as frames:
            for frame in frames:
                gap = 1 / info.rate if previous is None else frame.time - previous
                previous = frame.time
                due = max(due + float(gap), time.monotonic() - CATCH_UP_SECONDS)
                with self._changed:
                    if info.has_timeline:
                        self._changed.wait_for(self._is_wanted_now, due - time.monotonic())
                        if self.is_paused:
                            self._changed.wait_for(self._may_go_on)
                            due = time.monotonic()
                    if self._is_closed or self._restarts:
                        return
                    if self.is_paused and not self._steps:
                        continue
                    self._steps = max(self._steps - 1, 0)
                    self._frame, self._goal = frame, None
                    self._changed.notify_all()
                if self._on_frame:
                    self._on_frame(frame)

    def _is_wanted_now(self) -> bool:
        return self._is_closed or self._steps > 0

    def _may_go_on(self) -> bool:
        return self._is_wanted_now() or not self.is_paused
