"""Recording what a window or a page shows, from one press of R to the next."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from fishstream.errors import reason
from fishstream.settings import Settings
from fishstream.viewer.recorder import Recorder
from fishstream.viewer.session import Scene, Session


class Folder(Protocol):
    """Where recordings go. Called on the recording's thread."""

    def begin(self) -> Path: ...

    def end(self, path: Path, is_whole: bool) -> None: ...


@dataclass
class _File:
    recorder: Recorder
    last: Scene  # that the recorder was given
    ends_at: float


class Recording:
    """Files are opened and closed in order on one thread, so a slow disk holds up no picture."""

    def __init__(
        self,
        session: Session,
        look: Callable[[], Scene],
        folder: Folder,
        roll_over: float | None = None,
        longest_file: float = math.inf,
    ) -> None:
        self._session = session
        self._look = look
        self._folder = folder
        self._roll_over = roll_over
        self._longest_file = longest_file  # seconds
        self._file: _File | None = None  # changes under the session's lock
        self._is_closed = False
        self._worker = ThreadPoolExecutor(1)
        session.listeners.append(self._record)

    @property
    def path(self) -> Path | None:
        """Of the file that is being written."""
        file = self._file
        return file.recorder.path if file else None

    def toggle(self) -> None:
        self._later(lambda: self._finish(self._detach()) if self._file else self._start())

    def close(self) -> None:
        """Waits until the file is complete. It may be called again."""
        self._is_closed = True
        with suppress(ValueError):
            self._session.listeners.remove(self._record)
        self._later(lambda: self._finish(self._detach()))
        self._worker.shutdown()

    def _later(self, work: Callable[[], None]) -> None:
        def attempt() -> None:
            try:
                work()
            except Exception as error:  # the picture carries on, whatever the disk does
                self._session.tell(reason(error), logging.WARNING)

        with suppress(RuntimeError):  # closed meanwhile
            self._worker.submit(attempt)

    def _start(self) -> None:
        scene = self._look()
        info = replace(self._session.source.info, size=scene.frame.size)
        recorder = Recorder(self._folder.begin(), info, scene.settings, self._roll_over)
        recorder.add(scene.frame, scene.steady_settings)
        with self._session.steering():
            self._file = _File(recorder, scene, time.monotonic() + self._longest_file)

    def _record(self) -> None:
        with self._session.lock:
            file = self._file
            if file is None:
                return
            scene, before = self._look(), file.last
            # A file is tagged as 360 video or not from start to end, so a change needs a new file.
            is_reshaped = _sphere_of(scene.settings) != _sphere_of(before.settings)
            if file.recorder.error or is_reshaped or time.monotonic() > file.ends_at:
                self._file = None
                self._later(lambda: self._carry_on_after(file))
                return
            file.last = scene
            is_at_rest = scene.pause_mark or not self._session.playback.is_playing
            is_steered_at_rest = is_at_rest and scene.settings != before.settings
            if scene.frame is not before.frame or is_steered_at_rest:
                file.recorder.add(scene.frame, scene.steady_settings)

    def _carry_on_after(self, file: _File) -> None:
        file.recorder.end_on(file.last.frame, file.last.steady_settings)
        self._finish(file)
        if not (file.recorder.error or self._is_closed):
            self._start()

    def _detach(self) -> _File | None:
        with self._session.steering():
            file, self._file = self._file, None
        if file:
            file.recorder.end_on(file.last.frame, file.last.steady_settings)
        return file

    def _finish(self, file: _File | None) -> None:
        if file is None:
            return
        recorder = file.recorder
        recorder.stop()
        if recorder.error:
            self._session.tell(str(recorder.error), logging.WARNING)
        elif recorder.dropped:
            self._session.tell(
                f"the recording had no time for {recorder.dropped} frames", logging.INFO
            )
        self._folder.end(recorder.path, not recorder.error)


def _sphere_of(settings: Settings) -> str | None:
    return settings.view.projection if settings.is_spherical else None
