"""The preview: a session in a window.

Pictures are drawn on a thread of their own. The window's thread only shows them and takes keys,
which Qt would lose if that thread were busy.
"""

import queue
import threading
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fishstream.geometry.space import Array, Pair, Size
from fishstream.media.read.source import Source
from fishstream.settings import Settings
from fishstream.system.interrupts import take
from fishstream.viewer import overlay
from fishstream.viewer.capture_loop import STOP_SECONDS
from fishstream.viewer.frame_rate import Meter
from fishstream.viewer.pictures import Easel, shape_in
from fishstream.viewer.session import Scene, Session, Timeline
from fishstream.viewer.window.highgui import Window
from fishstream.viewer.window.saving import Saver

WINDOW_BOX = (1280, 800)  # the picture is fitted into this, unless a size was asked for
LARGEST_WINDOW = (1920, 1080)
POLL_SECONDS = 0.001
HOLD_SECONDS = 1 / 30
IDLE_SECONDS = 0.1  # notices run out and signals are lost with no frame to tell of it


class Display(NamedTuple):
    """All that the window shows."""

    scene: Scene
    status: tuple[str, ...]
    notice: str
    timeline: Timeline | None
    is_recording: bool
    shows_source: bool
    shows_help: bool


class Preview:
    def __init__(
        self,
        source: Source,
        settings: Settings,
        profile_path: Path | None,
        roll_over: float | None = None,
    ) -> None:
        self.session = Session(source, settings)
        self.saver = Saver(self.session, profile_path, roll_over)
        self._easel = Easel()
        self._meter = Meter()  # of the frames that are drawn
        self._shows_source = False
        self._shows_help = False
        self._is_seeking = False  # the pointer went down on the timeline
        self._is_running = True
        self._size = WINDOW_BOX  # of the picture on show
        self._changed = threading.Event()
        self._drawn: queue.Queue[Array | Exception] = queue.Queue(1)
        self.session.listeners.append(self._changed.set)

    def run(self) -> None:
        """Show the window until it is closed."""
        title = f"fishstream: {self.session.title}"
        painter = threading.Thread(target=self._paint, daemon=True)
        with ExitStack() as ending:
            ending.callback(self.session.close)
            ending.callback(self.saver.close)
            painter.start()
            ending.callback(painter.join, STOP_SECONDS)
            ending.callback(self.quit)
            first = take(self._drawn)  # so that the window never stands empty
            window = ending.enter_context(closing(Window(title, self)))
            self._show(window, first)
            while self._is_running and not window.is_closed:
                with suppress(queue.Empty):
                    self._show(window, self._drawn.get(timeout=POLL_SECONDS))
                if key := window.poll():
                    self.press(key)

    def quit(self) -> None:
        self._is_running = False
        self._changed.set()

    def press(self, key: str) -> None:
        actions = {
            "q": self.quit,
            "escape": self.quit,
            "p": self.saver.save_snapshot,
            "r": self.saver.toggle_recording,
            "enter": self.saver.save_profile,
        }
        if key in actions:
            actions[key]()
        elif key == "o":
            self._shows_source = not self._shows_source
        elif key == "h":
            self._shows_help = not self._shows_help
        else:
            self.session.press(key)
        self._changed.set()

    def press_at(self, place: Pair) -> None:
        is_low = (1 - place[1]) * self._size[1] < overlay.TIMELINE_HEIGHT
        self._is_seeking = is_low and self.session.timeline is not None
        if self._is_seeking or self._shows_source:
            self.drag_to(place, (0, 0))
        else:
            with self.session.steering() as controls:
                controls.pick(*place)

    def drag_to(self, place: Pair, moved: Pair) -> None:
        timeline = self.session.timeline
        if self._is_seeking and timeline:
            self.session.seek(overlay.time_at(timeline, place[0], self._size[0]))
            return
        with self.session.steering() as controls:
            if self._shows_source:
                controls.aim(*place)
            else:
                controls.drag(*moved)

    def wheel(self, notches: int) -> None:
        with self.session.steering() as controls:
            controls.zoom(notches)

    def _show(self, window: Window, drawn: Array | Exception) -> None:
        if isinstance(drawn, Exception):
            raise drawn
        self._size = drawn.shape[1], drawn.shape[0]
        window.show(drawn)

    def _paint(self) -> None:
        shown: Display | None = None
        try:
            while self._is_running:
                self._changed.clear()
                self.session.check()
                display = self._display()
                scene = display.scene
                # A key must not hold up a frame that is about to come. That frame will show it,
                # and the wait goes to building its maps.
                is_same_frame = shown is not None and scene.frame is shown.scene.frame
                if is_same_frame and self.session.seconds_to_next_frame < HOLD_SECONDS:
                    if not display.shows_source:
                        self._easel.prepare(scene, window_size(scene.settings, scene.frame.size))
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
            self._drawn.get_nowait()  # a picture that was not shown in time gives way
        self._drawn.put(drawn)

    def _display(self) -> Display:
        session = self.session
        scene = session.scene()
        self._meter.count(scene.number)
        if not session.is_playing:
            self._meter.restart()
        return Display(
            scene,
            (*session.status(self._meter), "H for help"),
            session.notice,
            session.timeline,
            self.saver.is_recording,
            self._shows_source,
            self._shows_help,
        )

    def _draw(self, display: Display) -> Array:
        scene = display.scene
        if display.shows_source:
            picture = self._easel.source(scene, WINDOW_BOX)
        else:
            size = window_size(scene.settings, scene.frame.size)
            picture = self._easel.views(scene, size)
            views = scene.settings.views
            for pane in replace(scene.settings, size=size).panes(scene.frame.size):
                if len(views) > 1 and pane.view == views[scene.steered]:
                    overlay.draw_frame_around(picture, pane)
        overlay.draw_status(picture, display.status)
        if display.timeline:
            overlay.draw_timeline(picture, display.timeline)
        overlay.draw_notice(picture, display.notice, display.is_recording)
        if display.shows_help:
            overlay.draw_help(picture)
        return picture


def window_size(settings: Settings, frame_size: Size) -> Size:
    """The size that was asked for if a screen can hold it, or else the same picture smaller."""
    size = settings.size
    if size and size[0] <= LARGEST_WINDOW[0] and size[1] <= LARGEST_WINDOW[1]:
        return size
    return shape_in(WINDOW_BOX, settings, frame_size)
