"""Recording what is on screen, on a thread of its own so that the preview never waits for it."""

import queue
import threading
import time
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from fishstream import pipeline
from fishstream.config import OutputOptions
from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.jobs.convert import video_size
from fishstream.media.read.live import CaptureClock
from fishstream.media.read.source import DEFAULT_TIME_BASE, Frames, SourceInfo
from fishstream.media.write.outputs import open_sink
from fishstream.media.write.sink import Job
from fishstream.render.warper import Warper
from fishstream.settings import Settings
from fishstream.system.outputs import cannot_write

BACKLOG = 8  # frames; more are dropped


class Recorder:
    def __init__(
        self, path: Path, source: SourceInfo, settings: Settings, roll_over: float | None = None
    ) -> None:
        self.path = path
        self.error: FishstreamError | None = None
        self.dropped = 0  # frames that the encoder had no time for
        self._clock = CaptureClock()
        self._size = video_size(settings, source.size)
        sound = source.sound and source.sound.on_capture_clock()
        as_live = replace(source, kind="live", time_base=DEFAULT_TIME_BASE, sound=sound)
        # The view may be steered or changed while recording, which keeps the first size and tag.
        job = Job(as_live, replace(settings, size=self._size), OutputOptions(roll_over=roll_over))
        self._sink = open_sink(path, job)
        self._settings = job.settings
        self._waiting: queue.Queue[tuple[Frame, Settings]] = queue.Queue()
        self._is_stopped = False
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    @property
    def is_done(self) -> bool:
        """Whether the file is closed, after `stop` or an error."""
        return not self._thread.is_alive()

    def add(self, frame: Frame, settings: Settings) -> None:
        """Never waits. Frames keep their spacing, but a pause or a seek takes the time it took."""
        at = self._clock.captured(float(frame.time), time.monotonic())
        if self._waiting.qsize() < BACKLOG:
            self._queue(frame, settings, at)
        else:
            self.dropped += 1

    def end_on(self, frame: Frame, settings: Settings) -> None:
        """The file lasts until now, even if the picture rested or its last frames were dropped."""
        self._queue(frame, settings, time.monotonic())

    def stop(self, wait: bool = True) -> None:
        self._is_stopped = True
        if wait:
            self._thread.join()

    def _queue(self, frame: Frame, settings: Settings, at: float) -> None:
        self._waiting.put((replace(frame, time=Fraction(at), duration=Fraction(0)), settings))

    def _frames(self) -> Frames:
        while not (self._is_stopped and self._waiting.empty()):
            with suppress(queue.Empty):
                frame, self._settings = self._waiting.get(timeout=pipeline.POLL_SECONDS)
                yield frame

    def _run(self) -> None:
        warper = Warper(self._sink.blank)

        def render(frame: Frame) -> Frame:
            return warper.warp(frame, replace(self._settings, size=self._size))

        try:
            pipeline.run(self._frames(), render, self._sink)
        except FishstreamError as error:
            self.error = error
        except Exception as error:  # the window must not go on saying that it records
            self.error = cannot_write(self.path, error)
