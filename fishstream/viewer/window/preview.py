"""Show a session in a window.

The main thread only shows pictures and handles keys and the mouse. A second thread renders, because
Qt loses keys while its own thread is busy.
"""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from fishstream.geometry.space import Array, Pair, Size
from fishstream.media.read.source import Source
from fishstream.settings import Settings
from fishstream.system.queues import BoundedQueue
from fishstream.viewer.playback import FrameRateMeter, PlayerTimeline
from fishstream.viewer.rendering import PreviewRenderer, fit_output, letterbox
from fishstream.viewer.session import RenderState, Session
from fishstream.viewer.viewport import Viewport
from fishstream.viewer.window import overlay
from fishstream.viewer.window.highgui import HighGuiWindow
from fishstream.viewer.window.saving import ClipExporter, ClipRange, FileSaver, SourceReference

DEFAULT_WINDOW_SIZE = (1280, 720)
MAX_INITIAL_WINDOW_SIZE = (1920, 1080)
POLL_SECONDS = 0.001
HIDE_STATUS_SECONDS = 3.0  # in full screen, counted from the last key or movement of the mouse
# If a new frame is due this soon, a change of settings waits for it instead of being drawn first.
IMMINENT_FRAME_SECONDS = 1 / 30
# The picture is checked this often, since a notice can expire or a signal be lost without an event.
IDLE_SECONDS = 0.1


class Preview:
    """The preview application: a session, its window, and the keys that only the window has.

    Args:
        profile_path: Where Enter saves the profile. By default that is a new file.
        roll_over: The minutes in each file of a recording.
        is_looking_around: Whether the window starts in look-around mode.
        reference: How to open the source again. Without it, no clip can be converted.
    """

    def __init__(
        self,
        source: Source,
        settings: Settings,
        profile_path: Path | None,
        roll_over: float | None = None,
        is_looking_around: bool = False,
        reference: SourceReference | None = None,
    ) -> None:
        self.session = Session(source, settings)
        self.viewport = Viewport(self.session, _initial_window_size(settings), is_looking_around)
        self.saver = FileSaver(self.viewport, profile_path, roll_over)
        self.exporter = ClipExporter(self.session, reference)
        self._window: HighGuiWindow
        self._meter = FrameRateMeter()  # counts the frames that are drawn
        self._shows_help = False
        self._is_seeking = False  # the mouse button went down on the timeline
        self._is_full_screen = False
        self._last_input_time = 0.0
        self._is_running = True

    def run(self) -> None:
        """Show the window until it is closed."""
        with ExitStack() as stack:
            for part in self.session, self.saver, self.exporter:
                stack.callback(part.close)
            renderer = stack.enter_context(closing(WindowRenderThread(self.session, self._content)))
            first_picture = renderer.next_picture()  # waited for, so the window is never empty
            title = f"fishstream: {self.session.title}"
            window = self._window = stack.enter_context(closing(HighGuiWindow(title, self)))
            if first_picture is not None:
                window.show(first_picture)
            while self._is_running and not window.is_closed:
                if (size := window.size) != self.viewport.size:
                    self.viewport.resize(size)
                if (picture := renderer.next_picture(POLL_SECONDS)) is not None:
                    window.show(picture)
                if key := window.poll_key():
                    self.press(key)

    def quit(self) -> None:
        self._is_running = False

    def press(self, key: str) -> None:
        """Handle a key, given as a lower-case character or a name. Most go on to the viewport."""
        actions: dict[str, Callable[[], None]] = {
            "q": self.quit,
            "escape": self._leave_full_screen_or_quit,
            "h": self._toggle_help,
            "f11": self._toggle_full_screen,
            "p": self.saver.save_snapshot,
            "r": self.saver.recording.toggle,
            "enter": self.saver.save_profile,
            "<": self.exporter.set_in_point,
            ">": self.exporter.set_out_point,
            "c": self.exporter.toggle,
        }
        self.on_input()
        if key in actions:
            actions[key]()
            self.session.notify_listeners()
        else:
            self.viewport.press(key)

    # The next five methods are the window's `MouseHandler`.

    def on_input(self) -> None:
        self._last_input_time = time.monotonic()

    def on_button_down(self, position: Pair) -> None:
        self._is_seeking = self._is_on_timeline(position)
        if self._is_seeking:
            self.on_drag(position, (0, 0))
        else:
            self.viewport.click(position)

    def on_drag(self, position: Pair, offset: Pair) -> None:
        timeline = self.session.timeline
        if self._is_seeking and timeline:
            self.session.seek(overlay.time_at(timeline, position[0], self.viewport.size[0]))
        elif self.viewport.shows_source:
            self.viewport.click(position)
        else:
            self.viewport.drag(offset)

    def on_double_click(self, position: Pair) -> None:
        if self._is_on_timeline(position) or self.viewport.shows_source:
            self.on_button_down(position)
        elif not self.viewport.toggle_tile(position):
            self._toggle_full_screen()

    def on_wheel(self, notches: int, position: Pair) -> None:
        self.viewport.select_view_at(position)
        with self.viewport.edit_controls() as controls:
            controls.zoom(notches)

    def _is_on_timeline(self, position: Pair) -> bool:
        pixels_from_bottom = (1 - position[1]) * self.viewport.size[1]
        return pixels_from_bottom < overlay.TIMELINE_HEIGHT and self.session.timeline is not None

    def _leave_full_screen_or_quit(self) -> None:
        if self._is_full_screen:
            self._toggle_full_screen()
        else:
            self.quit()

    def _toggle_help(self) -> None:
        self._shows_help = not self._shows_help

    def _toggle_full_screen(self) -> None:
        self._is_full_screen = not self._is_full_screen
        self._window.set_full_screen(self._is_full_screen)

    def _content(self) -> "WindowContent":
        """Collect what the window should show now. The render thread calls this."""
        session, viewport = self.session, self.viewport
        idle_seconds = time.monotonic() - self._last_input_time
        hides_status = self._is_full_screen and idle_seconds > HIDE_STATUS_SECONDS
        with session.lock:
            state = viewport.render_state()
            self._meter.count(state.frame_number)
            if not session.playback.is_playing:
                self._meter.restart()
            return WindowContent(
                state=state,
                size=viewport.size,
                shows_source=viewport.shows_source,
                shows_help=self._shows_help,
                status=() if hides_status else self._status(state),
                timeline=session.timeline,
                clip=self.exporter.clip,
                notices=(self.exporter.progress, session.notice),
                is_recording=self.saver.recording.path is not None,
            )

    def _status(self, state: RenderState) -> tuple[str, ...]:
        """Return the phrases of the status line."""
        controls, is_looking_around = self.session.controls, self.viewport.is_looking_around
        view, camera = state.settings.views[state.selected_view], state.settings.camera
        parts = []
        if len(controls.settings.views) > 1 and not is_looking_around:
            parts.append(view.name)
        mode = "looking around" if is_looking_around else view.projection
        parts.append(f"{mode} {view.fov:.0f}°")
        parts.append(f"yaw {view.yaw:z.0f}°  pitch {view.pitch:z.0f}°  roll {view.roll:z.0f}°")
        if camera.lenses:
            lens = camera.lenses[controls.selected_lens or 0]
            parts.append(f"{controls.selected_lens_name} {lens.fov:.1f}°")
        parts += [camera.mount, *self.session.motion_status]
        parts += self.session.playback.status(self._meter)
        if is_looking_around:
            parts.append("U shows the output")
        return (*parts, "H for help")


def _initial_window_size(settings: Settings) -> Size:
    """Return the output size that was asked for, unless it is too large for a screen."""
    size = settings.size
    max_width, max_height = MAX_INITIAL_WINDOW_SIZE
    if size and size[0] <= max_width and size[1] <= max_height:
        return size
    return DEFAULT_WINDOW_SIZE


class WindowContent(NamedTuple):
    """Everything that the window shows. It is drawn again only when this changes."""

    state: RenderState
    size: Size
    shows_source: bool
    shows_help: bool
    status: tuple[str, ...]  # empty while the status and the timeline are hidden
    timeline: PlayerTimeline | None
    clip: ClipRange
    notices: tuple[str, ...]
    is_recording: bool

    @property
    def picture_size(self) -> Size:
        return fit_output(self.size, self.state.settings, self.state.frame.size)


class WindowRenderThread:
    """Draws the window's content whenever it changes, and keeps only the newest picture."""

    def __init__(self, session: Session, get_content: Callable[[], WindowContent]) -> None:
        self._session = session
        self._get_content = get_content
        self._renderer = PreviewRenderer()
        self._results: BoundedQueue[Array | Exception] = BoundedQueue(1)
        self._is_running = True
        self._changed = threading.Event()
        self._thread = threading.Thread(target=self._run)
        session.listeners.append(self._changed.set)
        self._thread.start()

    def next_picture(self, timeout: float | None = None) -> Array | None:
        """Wait for a new picture, or return None after `timeout`. Raise the thread's error."""
        try:
            result = self._results.get(timeout)
        except TimeoutError:
            return None
        if isinstance(result, Exception):
            raise result
        return result

    def close(self) -> None:
        self._is_running = False
        self._changed.set()
        self._thread.join()

    def _run(self) -> None:
        drawn: WindowContent | None = None
        try:
            while self._is_running:
                self._changed.clear()
                self._session.raise_if_failed()
                content = self._get_content()
                is_same_frame = drawn is not None and content.state.frame is drawn.state.frame
                seconds_to_next = self._session.playback.seconds_to_next_frame
                if is_same_frame and seconds_to_next < IMMINENT_FRAME_SECONDS:
                    # Drawing a key's effect now would delay the next frame, which will show it
                    # anyway. The wait is used to build that frame's maps.
                    if not content.shows_source:
                        self._renderer.prepare(content.state, content.picture_size)
                    self._changed.wait(IMMINENT_FRAME_SECONDS)
                    continue
                if content != drawn:
                    self._results.put_dropping_oldest(self._draw(content))
                    drawn = content
                self._changed.wait(IDLE_SECONDS)
        except Exception as error:
            self._results.put_dropping_oldest(error)

    def _draw(self, content: WindowContent) -> Array:
        """Render the picture, and draw the overlays on it."""
        state = content.state
        if content.shows_source:
            picture = self._renderer.render_source(state, content.size)
        else:
            picture = self._renderer.render_views(state, content.picture_size)
            if content.status and len(state.settings.views) > 1:
                settings = replace(state.settings, size=content.picture_size)
                for pane in settings.panes(state.frame.size):
                    if pane.view == settings.views[state.selected_view]:
                        overlay.draw_pane_border(picture, pane)
        picture = letterbox(picture, content.size)
        if content.shows_help:
            overlay.draw_help(picture)
        elif content.status:
            overlay.draw_status(picture, content.status)
            if content.timeline:
                overlay.draw_timeline(picture, content.timeline, content.clip)
        overlay.draw_notices(picture, content.notices, content.is_recording)
        return picture
