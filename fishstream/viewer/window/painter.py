"""The window's pictures, drawn on a thread of their own: Qt loses keys while its thread is busy."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from fishstream.geometry.space import Array, Size
from fishstream.viewer.pictures import Easel, shape_in, with_bars
from fishstream.viewer.playback import Timeline
from fishstream.viewer.session import Scene, Session
from fishstream.viewer.window import overlay
from fishstream.viewer.window.clip import Span
from fishstream.viewer.window.help import draw_help

HOLD_SECONDS = 1 / 30
IDLE_SECONDS = 0.1  # notices run out and signals are lost with no frame to tell of it


class Display(NamedTuple):
    """All that the window shows."""

    scene: Scene
    size: Size
    shows_source: bool
    shows_help: bool
    status: tuple[str, ...]  # none while only the picture is wanted
    timeline: Timeline | None
    span: Span
    notices: tuple[str, ...]
    is_recording: bool

    @property
    def picture_size(self) -> Size:
        return shape_in(self.size, self.scene.settings, self.scene.frame.size)


class Painter:
    def __init__(self, session: Session, look: Callable[[], Display]) -> None:
        self.drawn: queue.Queue[Array | Exception] = queue.Queue(1)
        self._session = session
        self._look = look
        self._easel = Easel()
        self._is_running = True
        self._changed = threading.Event()
        self._thread = threading.Thread(target=self._run)
        session.listeners.append(self._changed.set)
        self._thread.start()

    def close(self) -> None:
        self._is_running = False
        self._changed.set()
        self._thread.join()

    def _run(self) -> None:
        shown: Display | None = None
        try:
            while self._is_running:
                self._changed.clear()
                self._session.check()
                display = self._look()
                # A key must not hold up a frame that is about to come. That frame will show it,
                # and the wait goes to building its maps.
                is_same_frame = shown is not None and display.scene.frame is shown.scene.frame
                if is_same_frame and self._session.playback.seconds_to_next_frame < HOLD_SECONDS:
                    if not display.shows_source:
                        self._easel.prepare(display.scene, display.picture_size)
                    self._changed.wait(HOLD_SECONDS)
                    continue
                if display != shown:
                    self._hand_over(self._draw(display))
                    shown = display
                self._changed.wait(IDLE_SECONDS)
        except Exception as error:
            self._hand_over(error)

    def _hand_over(self, drawn: Array | Exception) -> None:
        with suppress(queue.Empty):
            self.drawn.get_nowait()  # a picture that was not shown in time gives way
        self.drawn.put(drawn)

    def _draw(self, display: Display) -> Array:
        scene = display.scene
        if display.shows_source:
            picture = self._easel.source(scene, display.size)
        else:
            picture = self._easel.views(scene, display.picture_size)
            views = scene.settings.views
            for pane in replace(scene.settings, size=display.picture_size).panes(scene.frame.size):
                if display.status and len(views) > 1 and pane.view == views[scene.steered]:
                    overlay.draw_frame_around(picture, pane)
        picture = with_bars(picture, display.size)
        if display.shows_help:
            draw_help(picture)
        elif display.status:
            overlay.draw_status(picture, display.status)
            if display.timeline:
                overlay.draw_timeline(picture, display.timeline, display.span)
        overlay.draw_notices(picture, display.notices, display.is_recording)
        return picture
