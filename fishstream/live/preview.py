"""The preview: a feed, warped by the controls' settings, in a window."""

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Array, Size
from fishstream.live import overlay
from fishstream.live.controls import Controls
from fishstream.live.feed import Feed
from fishstream.live.recorder import Recorder
from fishstream.live.window import Window
from fishstream.media.pixels import blank, to_bgr8, to_picture
from fishstream.media.source import Source
from fishstream.media.stills import write_still
from fishstream.outputs import unused_name
from fishstream.profiles.files import save_profile
from fishstream.profiles.settle import profile_of
from fishstream.render.frame import Frame, PixelFormat
from fishstream.render.warper import Warper
from fishstream.settings import Settings

log = logging.getLogger(__name__)

WINDOW_BOX = (1280, 800)  # the picture is fitted into this, unless a size was asked for
LARGEST_WINDOW = (1920, 1080)
KEY_POLL_SECONDS = 0.005
NOTICE_SECONDS = 3.0
RATE_WINDOW_SECONDS = 1.0


class Preview:
    def __init__(self, source: Source, settings: Settings, profile_path: Path | None) -> None:
        self.controls = Controls(settings, source.info.size)
        self._source = source
        self._profile_path = profile_path or unused_name(Path("fishstream-profile.toml"))
        self._saved: Settings | None = None
        self._warper = Warper(_canvas)
        self._recorder: Recorder | None = None
        self._shows_source = False
        self._shows_help = False
        self._is_running = True
        self._notice = ("", 0.0)
        self._arrivals: deque[float] = deque()

    @property
    def saved_profile(self) -> Path | None:
        """The file that holds the present settings, if one does."""
        return self._profile_path if self._saved == self.controls.settings else None

    def run(self) -> None:
        """Show the window until it is closed."""
        title = f"fishstream: {Path(self._source.info.name).name}"
        with (
            closing(Feed(self._source)) as feed,
            closing(Window(title, self.controls.drag, self.controls.zoom)) as window,
        ):
            try:
                self._loop(feed, window)
            finally:
                self._stop_recording()

    def _loop(self, feed: Feed, window: Window) -> None:
        frame = feed.latest()
        assert frame is not None
        shown: object = None
        while self._is_running and not window.is_closed:
            for key in window.pressed_keys():
                self._press(key, feed, frame)
            newest = feed.latest(frame, KEY_POLL_SECONDS) or frame
            if newest is not frame:
                frame = newest
                self._arrivals.append(time.monotonic())
                if self._recorder:
                    self._recorder.add(frame, self.controls.settings)
            if self._recorder and self._recorder.error:
                self._stop_recording()
            texts = overlay.status_line(self.controls, self._rate()), self._current_notice(feed)
            scene = (frame, self.controls.settings, self._shows_source, self._shows_help, texts)
            if scene != shown:
                window.show(self._draw(frame, *texts))
                shown = scene

    def _draw(self, frame: Frame, status: str, notice: str) -> Array:
        settings = self.controls.settings
        if self._shows_source:
            size = _fitted(frame.size, WINDOW_BOX)
            picture = overlay.source_with_circles(to_bgr8(frame), size, self.controls)
        else:
            on_screen = replace(settings, size=_window_size(settings, frame.size))
            picture = to_bgr8(self._warper.warp(frame, on_screen))
        overlay.draw_status(picture, status, notice)
        if self._shows_help:
            overlay.draw_help(picture)
        return picture

    def _press(self, key: str, feed: Feed, frame: Frame) -> None:
        actions: dict[str, Callable[[], None]] = {
            "space": feed.toggle_pause,
            "n": feed.step,
            "p": lambda: self._snapshot(frame),
            "r": self._stop_recording if self._recorder else lambda: self._record(frame),
            "enter": self._save,
        }
        if key in ("q", "escape"):
            self._is_running = False
        elif key == "o":
            self._shows_source = not self._shows_source
        elif key == "h":
            self._shows_help = not self._shows_help
        elif key in actions:
            try:
                actions[key]()
            except FishstreamError as error:
                self._tell(str(error), logging.WARNING)
        else:
            self.controls.press(key)

    def _save(self) -> None:
        save_profile(profile_of(self.controls.settings), self._profile_path)
        self._saved = self.controls.settings
        self._tell(f"saved the profile {self._profile_path}")

    def _snapshot(self, frame: Frame) -> None:
        path = _dated_name(".png")
        write_still(path, to_picture(Warper().warp(frame, self.controls.settings)))
        self._tell(f"saved the snapshot {path}")

    def _record(self, frame: Frame) -> None:
        self._recorder = Recorder(_dated_name(".mp4"), self._source.info, self.controls.settings)
        self._recorder.add(frame, self.controls.settings)

    def _stop_recording(self) -> None:
        recorder, self._recorder = self._recorder, None
        if recorder is None:
            return
        recorder.stop()
        if recorder.error:
            self._tell(str(recorder.error), logging.WARNING)
        else:
            self._tell(f"saved the recording {recorder.path}")

    def _tell(self, message: str, level: int = logging.INFO) -> None:
        log.log(level, "%s", message)
        self._notice = (message, time.monotonic() + NOTICE_SECONDS)

    def _current_notice(self, feed: Feed) -> str:
        message, until = self._notice
        if time.monotonic() < until:
            return message
        return "recording" if self._recorder else "paused" if feed.is_paused else ""

    def _rate(self) -> float:
        while self._arrivals and self._arrivals[0] < time.monotonic() - RATE_WINDOW_SECONDS:
            self._arrivals.popleft()
        return len(self._arrivals) / RATE_WINDOW_SECONDS


def _canvas(size: Size, pixels: PixelFormat) -> Frame:
    """YUV is drawn into FFmpeg's memory, from where it is converted for the screen."""
    return blank(size, pixels) if pixels.is_yuv else Frame.empty(size, pixels)


def _window_size(settings: Settings, frame_size: Size) -> Size:
    if settings.size and _fitted(settings.size, LARGEST_WINDOW) >= settings.size:
        return settings.size
    # The size before rounding, so that zooming cannot make the window twitch.
    width, height = settings.size or settings.view.natural_size(settings.camera, frame_size)
    columns, rows = (1, 1) if settings.size else settings.grid
    return _fitted((width * columns, height * rows), WINDOW_BOX)


def _fitted(size: tuple[float, float], box: Size) -> Size:
    scale = min(box[0] / size[0], box[1] / size[1])
    return max(2 * round(size[0] * scale / 2), 2), max(2 * round(size[1] * scale / 2), 2)


def _dated_name(suffix: str) -> Path:
    return unused_name(Path(time.strftime("fishstream-%Y%m%d-%H%M%S") + suffix))
