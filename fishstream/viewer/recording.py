"""Record what a window or a page shows.

`RecordingController` decides when a file starts and ends, and which frames go into it. For each
file it makes a `BackgroundRecorder`, which renders and encodes on a thread of its own.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Protocol

from fishstream import pipeline
from fishstream.chain import Chain
from fishstream.config import OutputOptions
from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.jobs.convert import video_size
from fishstream.media.read.live import CaptureClock
from fishstream.media.read.source import DEFAULT_TIME_BASE, Frames, SourceInfo
from fishstream.media.write.outputs import open_sink
from fishstream.media.write.sink import Job
from fishstream.settings import Settings
from fishstream.system.outputs import cannot_write
from fishstream.system.queues import BoundedQueue
from fishstream.viewer.background import FileWorker
from fishstream.viewer.session import RenderState, Session

MAX_QUEUED_FRAMES = 8  # any more are dropped


class RecordingDestination(Protocol):
    """Names the files of a recording, and is told when each is closed, on a worker thread."""

    def new_recording_path(self) -> Path: ...

    def on_recording_closed(self, path: Path, is_complete: bool) -> None: ...


@dataclass
class _ActiveRecording:
    """The file that is being written."""

    recorder: "BackgroundRecorder"
    last_state: RenderState
    deadline: float  # when the next file must begin, on the monotonic clock

    def add_final_frame(self) -> None:
        self.recorder.add_final(self.last_state.frame, self.last_state.stabilized_settings)


class RecordingController:
    """Starts and stops recording, and splits it into files where that is necessary.

    Args:
        get_state: Returns what is to be recorded at this moment.
        roll_over: The value of `--roll-over`, in minutes. The sink then numbers its own files.
        max_file_seconds: After this long, the destination is asked for a new file.
    """

    def __init__(
        self,
        session: Session,
        get_state: Callable[[], RenderState],
        destination: RecordingDestination,
        roll_over: float | None = None,
        max_file_seconds: float = math.inf,
    ) -> None:
        self._session = session
        self._get_state = get_state
        self._destination = destination
        self._roll_over = roll_over
        self._max_file_seconds = max_file_seconds
        self._active: _ActiveRecording | None = None  # changes only under the session's lock
        self._is_closed = False
        self._worker = FileWorker(session)
        session.listeners.append(self._on_change)

    @property
    def path(self) -> Path | None:
        """The file that is being written, if there is one."""
        active = self._active
        return active.recorder.path if active else None

    def toggle(self) -> None:
        """Start or stop recording, without waiting for the file to be opened or closed."""
        self._worker.submit(lambda: self._stop() if self._active else self._start())

    def close(self) -> None:
        """Stop recording, and wait until the file is complete. A second call does nothing."""
        self._is_closed = True
        with suppress(ValueError):
            self._session.listeners.remove(self._on_change)
        self._worker.submit(self._stop)
        self._worker.close()

    def _start(self) -> None:
        state = self._get_state()
        info = replace(self._session.source.info, size=state.frame.size)
        path = self._destination.new_recording_path()
        recorder = BackgroundRecorder(path, info, state.settings, self._roll_over)
        recorder.add(state.frame, state.stabilized_settings)
        with self._session.edit_controls():
            deadline = time.monotonic() + self._max_file_seconds
            self._active = _ActiveRecording(recorder, state, deadline)

    def _stop(self) -> None:
        with self._session.edit_controls():
            active, self._active = self._active, None
        if active:
            self._close_file(active)

    def _on_change(self) -> None:
        """Record a new frame, or the same frame again if the view moved while nothing plays."""
        with self._session.lock:
            active = self._active
            if active is None:
                return
            state, previous = self._get_state(), active.last_state
            # A file has one 360 tag from start to end, so a change of tag needs a new file.
            changes_tag = _spherical_tag(state.settings) != _spherical_tag(previous.settings)
            if active.recorder.error or changes_tag or time.monotonic() > active.deadline:
                self._active = None
                self._worker.submit(lambda: self._continue_in_new_file(active))
                return
            active.last_state = state
            is_paused = state.pause_label or not self._session.playback.is_playing
            moved_while_paused = is_paused and state.settings != previous.settings
            if state.frame is not previous.frame or moved_while_paused:
                active.recorder.add(state.frame, state.stabilized_settings)

    def _continue_in_new_file(self, finished: _ActiveRecording) -> None:
        self._close_file(finished)
        if not (finished.recorder.error or self._is_closed):
            self._start()

    def _close_file(self, active: _ActiveRecording) -> None:
        """Finish a file, and report an error or dropped frames."""
        recorder = active.recorder
        active.add_final_frame()
        recorder.stop()
        if recorder.error:
            self._session.show_notice(str(recorder.error), logging.WARNING)
        elif recorder.dropped:
            message = f"the recording dropped {recorder.dropped} frames, as encoding was too slow"
            self._session.show_notice(message, logging.INFO)
        self._destination.on_recording_closed(recorder.path, not recorder.error)


class BackgroundRecorder:
    """Renders and encodes frames into one file on its own thread, so the preview never waits."""

    def __init__(
        self, path: Path, source: SourceInfo, settings: Settings, roll_over: float | None = None
    ) -> None:
        self.path = path
        self.error: FishstreamError | None = None
        self.dropped = 0  # frames that arrived while the queue was full
        self._clock = CaptureClock()
        self._size = video_size(settings, source.size)
        sound = source.sound and source.sound.on_capture_clock()
        as_live = replace(source, kind="live", time_base=DEFAULT_TIME_BASE, sound=sound)
        # The view may change while recording, but the file keeps its first size and its 360 tag.
        job = Job(as_live, replace(settings, size=self._size), OutputOptions(roll_over=roll_over))
        self._sink = open_sink(path, job)
        self._settings = job.settings  # those of the frame that is being rendered
        self._queue: BoundedQueue[tuple[Frame, Settings]] = BoundedQueue(MAX_QUEUED_FRAMES)
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    @property
    def is_done(self) -> bool:
        """Whether the file is closed, after `stop` or an error."""
        return not self._thread.is_alive()

    def add(self, frame: Frame, settings: Settings) -> None:
        """Queue a frame, or drop it if the queue is full.

        Frames keep their spacing in time, but a pause or a seek lasts as long as it really took.
        """
        timestamp = self._clock.captured(float(frame.time), time.monotonic())
        if self._queue.is_full:
            self.dropped += 1
        else:
            self._put(frame, settings, timestamp)

    def add_final(self, frame: Frame, settings: Settings) -> None:
        """Queue a frame at the present time, so the file lasts until now after a pause or drops."""
        self._put(frame, settings, time.monotonic())

    def stop(self, wait: bool = True) -> None:
        """Encode the frames that are queued, and close the file."""
        self._queue.close()
        if wait:
            self._thread.join()

    def _put(self, frame: Frame, settings: Settings, timestamp: float) -> None:
        self._queue.put((replace(frame, time=Fraction(timestamp), duration=Fraction(0)), settings))

    def _frames(self) -> Frames:
        for frame, settings in self._queue:
            self._settings = settings
            yield frame

    def _run(self) -> None:
        chain = Chain(allocate=self._sink.blank)

        def render(frame: Frame) -> Frame:
            return chain.render(frame, replace(self._settings, size=self._size))

        try:
            pipeline.run(self._frames(), render, self._sink)
        except FishstreamError as error:
            self.error = error
        except Exception as error:  # whatever failed, the viewer must learn that recording stopped
            self.error = cannot_write(self.path, error)


def _spherical_tag(settings: Settings) -> str | None:
    return settings.view.projection if settings.is_spherical else None
