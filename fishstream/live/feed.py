"""The capture loop: a thread that always holds a source's current frame."""

import threading
import time
from contextlib import closing
from fractions import Fraction

from fishstream.media.source import Source
from fishstream.render.frame import Frame

CATCH_UP_SECONDS = 0.25  # a file that falls further behind carries on from where it is
STOP_SECONDS = 1.0


class Feed:
    """A camera gives its newest frame, a file plays at its own rate and loops, a still stays."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._changed = threading.Condition()
        self._frame: Frame | None = None
        self._error: Exception | None = None
        self._is_closed = False
        self._steps = 1  # frames to let through while paused
        self.is_paused = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def latest(self, known: Frame | None = None, timeout: float | None = None) -> Frame | None:
        """The current frame, after waiting up to `timeout` for one other than `known`."""
        with self._changed:
            self._changed.wait_for(lambda: self._frame is not known or self._error, timeout)
            if self._error:
                raise self._error
            return self._frame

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

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        self._thread.join(STOP_SECONDS)

    def _run(self) -> None:
        try:
            self._play()
            while self._source.info.kind == "video" and not self._is_closed:
                self._play()
        except Exception as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()

    def _play(self) -> None:
        info = self._source.info
        due = time.monotonic()
        previous: Fraction | None = None
        with closing(self._source.frames()) as frames:
            for frame in frames:
                gap = 1 / info.rate if previous is None else frame.time - previous
                previous = frame.time
                due = max(due + float(gap), time.monotonic() - CATCH_UP_SECONDS)
                with self._changed:
                    if info.kind == "video":
                        self._changed.wait_for(self._is_wanted_now, due - time.monotonic())
                        self._changed.wait_for(lambda: self._is_wanted_now() or not self.is_paused)
                    if self._is_closed:
                        return
                    if self._steps or not self.is_paused:
                        self._steps = max(self._steps - 1, 0)
                        self._frame = frame
                        self._changed.notify_all()

    def _is_wanted_now(self) -> bool:
        return self._is_closed or self._steps > 0
