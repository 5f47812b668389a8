"""Recording what is on screen, on a thread of its own so that the preview never waits for it."""

import queue
import threading
import time
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from fishstream import pipeline
from fishstream.errors import FishstreamError
from fishstream.media.opening import open_sink
from fishstream.media.sink import Encoding, Job
from fishstream.media.source import CLOCK, Frames, SourceInfo
from fishstream.render.frame import Frame
from fishstream.render.warper import Warper
from fishstream.settings import Settings

BACKLOG = 8  # frames; more are dropped


class Recorder:
    def __init__(
        self, path: Path, source: SourceInfo, settings: Settings, roll_over: float | None = None
    ) -> None:
        self.path = path
        self.error: FishstreamError | None = None
        self._settings = settings
        self._size = settings.output_size(source.size)
        as_live = replace(source, kind="live", time_base=CLOCK)
        # The view may be steered or changed while recording, which keeps the first size and tag.
        self._sink = open_sink(
            path, Job(as_live, replace(settings, size=self._size), Encoding(roll_over=roll_over))
        )
        self._waiting: queue.Queue[Frame] = queue.Queue(BACKLOG)
        self._is_stopped = False
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def add(self, frame: Frame, settings: Settings) -> None:
        self._settings = settings
        with suppress(queue.Full):
            self._waiting.put_nowait(replace(frame, time=Fraction(time.monotonic())))

    def stop(self) -> None:
        self._is_stopped = True
        self._thread.join()

    def _frames(self) -> Frames:
        while not (self._is_stopped and self._waiting.empty()):
            with suppress(queue.Empty):
                yield self._waiting.get(timeout=pipeline.POLL_SECONDS)

    def _run(self) -> None:
        warper = Warper(self._sink.blank)

        def render(frame: Frame) -> Frame:
            return warper.warp(frame, replace(self._settings, size=self._size))

        try:
            pipeline.run(self._frames(), render, self._sink)
        except FishstreamError as error:
            self.error = error
