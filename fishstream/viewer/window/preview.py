"""The preview: a session in a window. This thread only shows pictures and takes keys and clicks."""

import queue
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from fishstream.geometry.space import Array, Pair, Size
from fishstream.media.read.source import Source
from fishstream.settings import Settings
from fishstream.system.interrupts import get_interruptibly
from fishstream.viewer.frame_rate import Meter
from fishstream.viewer.session import Session
from fishstream.viewer.viewport import Viewport
from fishstream.viewer.window import overlay
from fishstream.viewer.window.clip import Clipper, Origin
from fishstream.viewer.window.highgui import Window
from fishstream.viewer.window.painter import Display, Painter
from fishstream.viewer.window.saving import Saver

OPENING_SIZE = (1280, 720)
LARGEST_OPENING = (1920, 1080)
POLL_SECONDS = 0.001
QUIET_SECONDS = 3.0  # in full screen, the status goes this long after the last key or movement


class Preview:
    def __init__(
        self,
        source: Source,
        settings: Settings,
        profile_path: Path | None,
        roll_over: float | None = None,
        is_looking: bool = False,
        origin: Origin | None = None,
    ) -> None:
        self.session = Session(source, settings)
        self.viewport = Viewport(self.session, opening_size(settings), is_looking)
        self.saver = Saver(self.viewport, profile_path, roll_over)
        self.clipper = Clipper(self.session, origin)
        self._window: Window
        self._meter = Meter()  # of the frames that are drawn
        self._shows_help = False
        self._is_seeking = False  # the pointer went down on the timeline
        self._is_full_screen = False
        self._touched = 0.0
        self._is_running = True

    def run(self) -> None:
        """Show the window until it is closed."""
        with ExitStack() as ending:
            for part in self.session, self.saver, self.clipper:
                ending.callback(part.close)
            painter = ending.enter_context(closing(Painter(self.session, self._display)))
            first = get_interruptibly(painter.drawn)  # so that the window never stands empty
            title = f"fishstream: {self.session.title}"
            window = self._window = ending.enter_context(closing(Window(title, self)))
            self._show(first)
            while self._is_running and not window.is_closed:
                if (size := window.size) != self.viewport.size:
                    self.viewport.resize(size)
                with suppress(queue.Empty):
                    self._show(painter.drawn.get(timeout=POLL_SECONDS))
                if key := window.poll():
                    self.press(key)

    def quit(self) -> None:
        self._is_running = False

    def press(self, key: str) -> None:
        actions: dict[str, Callable[[], None]] = {
            "q": self.quit,
            "escape": self._go_back,
            "h": self._toggle_help,
            "f11": self._toggle_full_screen,
            "p": self.saver.save_snapshot,
            "r": self.saver.recording.toggle,
            "enter": self.saver.save_profile,
            "<": self.clipper.mark_in,
            ">": self.clipper.mark_out,
            "c": self.clipper.toggle,
        }
        self.hover()
        if key in actions:
            actions[key]()
            self.session.announce()
        else:
            self.viewport.press(key)

    def hover(self) -> None:
        self._touched = time.monotonic()

    def press_at(self, place: Pair) -> None:
        self._is_seeking = self._is_on_timeline(place)
        if self._is_seeking:
            self.drag_to(place, (0, 0))
        else:
            self.viewport.point(place)

    def drag_to(self, place: Pair, moved: Pair) -> None:
        timeline = self.session.timeline
        if self._is_seeking and timeline:
            self.session.seek(overlay.time_at(timeline, place[0], self.viewport.size[0]))
        elif self.viewport.shows_source:
            self.viewport.point(place)
        else:
            self.viewport.drag(moved)

    def double_click(self, place: Pair) -> None:
        if self._is_on_timeline(place) or self.viewport.shows_source:
            self.press_at(place)
        elif not self.viewport.toggle_tile(place):
            self._toggle_full_screen()

    def wheel(self, notches: int, place: Pair) -> None:
        self.viewport.pick(place)
        with self.viewport.steering() as controls:
            controls.zoom(notches)

    def _is_on_timeline(self, place: Pair) -> bool:
        is_low = (1 - place[1]) * self.viewport.size[1] < overlay.TIMELINE_HEIGHT
        return is_low and self.session.timeline is not None

    def _go_back(self) -> None:
        if self._is_full_screen:
            self._toggle_full_screen()
        else:
            self.quit()

    def _toggle_help(self) -> None:
        self._shows_help = not self._shows_help

    def _toggle_full_screen(self) -> None:
        self._is_full_screen = not self._is_full_screen
        self._window.fill_screen(self._is_full_screen)

    def _show(self, drawn: Array | Exception) -> None:
        if isinstance(drawn, Exception):
            raise drawn
        self._window.show(drawn)

    def _display(self) -> Display:
        session, viewport = self.session, self.viewport
        is_quiet = self._is_full_screen and time.monotonic() > self._touched + QUIET_SECONDS
        with session.lock:
            scene = viewport.scene()
            self._meter.count(scene.number)
            if not session.playback.is_playing:
                self._meter.restart()
            return Display(
                scene,
                viewport.size,
                viewport.shows_source,
                self._shows_help,
                () if is_quiet else self._status(scene.settings, scene.steered),
                session.timeline,
                self.clipper.span,
                (self.clipper.progress, session.notice),
                self.saver.recording.path is not None,
            )

    def _status(self, shown: Settings, steered: int) -> tuple[str, ...]:
        controls, is_looking = self.session.controls, self.viewport.is_looking
        view, camera = shown.views[steered], shown.camera
        parts = [view.name] if len(controls.settings.views) > 1 and not is_looking else []
        parts.append(f"{'looking around' if is_looking else view.projection} {view.fov:.0f}°")
        parts.append(f"yaw {view.yaw:z.0f}°  pitch {view.pitch:z.0f}°  roll {view.roll:z.0f}°")
        if camera.lenses:
            parts.append(f"{controls.tuned_name} {camera.lenses[controls.tuned or 0].fov:.1f}°")
        parts += [camera.mount, *self.session.motion_status]
        parts += self.session.playback.status(self._meter)
        return (*parts, *(["U shows the output"] if is_looking else []), "H for help")


def opening_size(settings: Settings) -> Size:
    """The size that was asked for, if a screen can hold it."""
    size = settings.size
    is_held = size and size[0] <= LARGEST_OPENING[0] and size[1] <= LARGEST_OPENING[1]
    return size if size and is_held else OPENING_SIZE
