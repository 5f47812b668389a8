"""Fitting the lenses again while the picture plays."""

import logging
import threading
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from fishstream.errors import reason
from fishstream.frames import Frame
from fishstream.jobs import plan

if TYPE_CHECKING:
    from fishstream.viewer.session import Session

log = logging.getLogger(__name__)

FRAMES = 4
GAP_SECONDS = 0.2  # between those frames, so that they differ


class Refitter:
    def __init__(self, session: "Session") -> None:
        self._session = session
        self._thread: threading.Thread | None = None
        self._is_closed = False

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def start(self) -> None:
        camera = self._session.controls.settings.camera
        if not camera.lenses:
            self._session.tell(f"{camera.layout} has no lens to fit")
        elif not self.is_busy:
            self._thread = threading.Thread(target=self._run)
            self._thread.start()

    def close(self) -> None:
        """Waits for a fit: if Python ends while a thread is inside OpenCV, the process aborts."""
        self._is_closed = True
        if self._thread and self.is_busy:
            log.info("waiting for the fit to end")
            self._thread.join()

    def _run(self) -> None:
        session = self._session
        frames = self._fresh_frames()
        if self._is_closed:
            return
        try:
            fitted = plan.refit(frames, session.controls.settings)
        except Exception as error:  # the picture carries on with the lenses that it has
            session.tell(f"the lenses could not be fitted: {reason(error)}", logging.WARNING)
            return
        if self._is_closed:  # what is printed on exit is what was last on screen
            return
        with session.steering() as controls:  # the view and the mount may have changed meanwhile
            settings = controls.settings
            camera = replace(fitted.camera, mount=settings.camera.mount)
            controls.settings = replace(settings, camera=camera)
            is_same = camera == settings.camera
            session.tell("the lenses stay as they were" if is_same else "fitted the lenses")

    def _fresh_frames(self) -> list[Frame]:
        frames = [self._session.scene().frame]
        while self._session.playback.is_playing and len(frames) < FRAMES and not self._is_closed:
            time.sleep(GAP_SECONDS)
            frames.append(self._session.scene().frame)
        return [frame for frame in frames if frame.size == frames[-1].size]
