"""A session's slow work, on threads of its own, so that no key or frame waits for it."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from fishstream.errors import reason
from fishstream.frames import Frame
from fishstream.jobs import plan
from fishstream.motion.live import LiveStabilizer
from fishstream.settings import Settings

if TYPE_CHECKING:
    from fishstream.viewer.session import Session

log = logging.getLogger(__name__)

REFIT_FRAME_COUNT = 4
REFIT_INTERVAL_SECONDS = 0.2  # between those frames, so that they differ

# A 3x3 rotation matrix, row by row. Unlike an array, a tuple can be compared with `==`.
FlatRotation = tuple[float, ...]


class NumberedFrame(NamedTuple):
    """A frame on its way from the capture thread to the viewers."""

    frame: Frame
    number: int  # counts the frames since playback began
    rotation: FlatRotation | None = None  # stabilizes and levels the frame


class StabilizationWorker:
    """Finds the stabilizing rotation of the newest frame, and skips frames while it is busy.

    `on_stabilized` is called on the worker's thread, with the frame and its rotation.
    """

    def __init__(self, on_stabilized: Callable[[NumberedFrame], None]) -> None:
        self.error: Exception | None = None
        self._on_stabilized = on_stabilized
        self._stabilizer = LiveStabilizer()
        self._lock = threading.Lock()
        self._newest: tuple[NumberedFrame, Settings] | None = None
        self._is_queued = False
        self._executor = ThreadPoolExecutor(1)

    @property
    def is_level(self) -> bool:
        return self._stabilizer.is_level

    def submit(self, numbered: NumberedFrame, settings: Settings) -> None:
        """Replace the frame that is to be stabilized next. This never waits."""
        with self._lock, suppress(RuntimeError):  # raised if the executor has been shut down
            if (numbered, settings) != self._newest:
                self._newest = numbered, settings
                if not self._is_queued:
                    self._is_queued = True
                    self._executor.submit(self._stabilize)

    def reset(self) -> None:
        """Discard the motion so far, and the result of any frame that is in progress."""
        with self._lock:
            if self._newest:
                self._newest = None
                self._stabilizer = LiveStabilizer()

    def close(self) -> None:
        self._executor.shutdown()

    def _stabilize(self) -> None:
        with self._lock:
            newest, stabilizer = self._newest, self._stabilizer
            self._is_queued = False
        if newest is None:
            return
        numbered, settings = newest
        try:
            rotation = stabilizer.rotation(numbered.frame, settings)
            if stabilizer is self._stabilizer:  # otherwise `reset` was called meanwhile
                self._on_stabilized(numbered._replace(rotation=tuple(rotation.ravel().tolist())))
        except Exception as error:
            self.error = error


class LensRefitter:
    """Fits a session's lenses again, to the frames that it is showing."""

    def __init__(self, session: "Session") -> None:
        self._session = session
        self._thread: threading.Thread | None = None
        self._is_closed = False

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def start(self) -> None:
        """Start a fit, unless one is running."""
        camera = self._session.controls.settings.camera
        if not camera.lenses:
            self._session.show_notice(f"the {camera.layout} layout has no lens to fit")
        elif not self.is_busy:
            self._thread = threading.Thread(target=self._run)
            self._thread.start()

    def close(self) -> None:
        """Wait for a running fit. The process aborts if Python exits with a thread in OpenCV."""
        self._is_closed = True
        if self._thread and self.is_busy:
            log.info("waiting for the lens fit to finish")
            self._thread.join()

    def _run(self) -> None:
        session = self._session
        frames = self._collect_frames()
        if self._is_closed:
            return
        try:
            fitted = plan.refit(frames, session.controls.settings)
        except Exception as error:  # playback continues with the old lenses
            session.show_notice(f"the lenses could not be fitted: {reason(error)}", logging.WARNING)
            return
        if self._is_closed:  # the command printed on exit must match the last picture on screen
            return
        with session.edit_controls() as controls:
            # The view and the mount may have changed during the fit, so they are kept.
            settings = controls.settings
            camera = replace(fitted.camera, mount=settings.camera.mount)
            controls.settings = replace(settings, camera=camera)
            is_same = camera == settings.camera
            session.show_notice(
                "the fit did not change the lenses" if is_same else "fitted the lenses"
            )

    def _collect_frames(self) -> list[Frame]:
        """Return a few different frames of one size, or just the current one if nothing plays."""
        session = self._session
        frames = [session.render_state().frame]
        while session.playback.is_playing and len(frames) < REFIT_FRAME_COUNT:
            if self._is_closed:
                break
            time.sleep(REFIT_INTERVAL_SECONDS)
            frames.append(session.render_state().frame)
        return [frame for frame in frames if frame.size == frames[-1].size]


class FileWorker:
    """Runs file operations in order on one thread, so that a slow disk never delays the picture.

    An operation that fails becomes a notice, and playback continues.
    """

    def __init__(self, session: "Session") -> None:
        self._session = session
        self._executor = ThreadPoolExecutor(1)

    def submit(self, operation: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # raised if the executor has been shut down
            self._executor.submit(self._run, operation)

    def close(self) -> None:
        """Wait for all submitted operations."""
        self._executor.shutdown()

    def _run(self, operation: Callable[[], None]) -> None:
        try:
            operation()
        except Exception as error:
            self._session.show_notice(reason(error), logging.WARNING)
