"""The state that all viewers of a source share: playback, the controls and the current frame."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from fishstream.chain import settings_at
from fishstream.frames import Frame
from fishstream.media.read.source import Source
from fishstream.settings import Settings
from fishstream.viewer.background import (
    FlatRotation,
    LensRefitter,
    NumberedFrame,
    StabilizationWorker,
)
from fishstream.viewer.controls import TIME_TOLERANCE, Controls
from fishstream.viewer.playback import Playback, PlayerTimeline

log = logging.getLogger(__name__)

NOTICE_SECONDS = 3.0
SEEK_SECONDS = 2.0


class RenderState(NamedTuple):
    """Everything that decides one picture. Equal states give equal pictures."""

    frame: Frame
    settings: Settings  # those of the frame's time, without keyframes
    selected_view: int = 0
    selected_lens: int | None = None
    problem: str = ""  # the reason that no frames arrive
    pause_label: str = ""  # drawn on a live source that is paused
    frame_number: int = 0
    rotation: FlatRotation | None = None  # stabilizes and levels the frame

    @property
    def stabilized_settings(self) -> Settings:
        """The settings with the stabilizing rotation added to every view, ready for the chain."""
        rotation = None if self.rotation is None else np.reshape(self.rotation, (3, 3))
        return settings_at(self.settings, float(self.frame.time), rotation)


class Session:
    """A playing source and the controls that steer it. Any thread may call any method."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source = source
        self.controls = Controls(settings, source.info.size)
        # These run on the thread that brought a new frame or new settings, and must not wait.
        self.listeners: list[Callable[[], None]] = []
        self.lock = threading.RLock()  # held while the controls change
        self._notice = ("", 0.0)  # the text, and the time at which it expires
        self._refitter = LensRefitter(self)
        self._stabilization = StabilizationWorker(self._on_stabilized)
        if settings.stabilization.motion == "camera":
            log.warning(
                "a preview is always stabilized from its picture; only convert uses --motion camera"
            )
        with self.edit_controls():
            self.playback = Playback(source, self._on_frame)
            self._capture = self.playback.capture
            self._newest = NumberedFrame(self.playback.first_frame(), 0)
            self._set_current(self._newest)

    def close(self) -> None:
        self._capture.close()
        self._stabilization.close()
        self._refitter.close()

    def raise_if_failed(self) -> None:
        """Raise the error that stopped the source or the stabilization, if there is one."""
        self._capture.latest()
        if self._stabilization.error:
            raise self._stabilization.error

    @contextmanager
    def edit_controls(self) -> Iterator[Controls]:
        """Lock the controls so that they can be changed, and notify the listeners afterwards."""
        with self.lock:
            yield self.controls
            if self.controls.settings.stabilization:
                # The newest frame becomes the current one when its rotation is known.
                self._stabilization.submit(self._newest, self.controls.current_settings)
            else:
                self._stabilization.reset()
                self._set_current(self._newest)
        self.notify_listeners()

    def notify_listeners(self) -> None:
        for listener in tuple(self.listeners):
            listener()

    def press(self, key: str) -> None:
        """Handle a key, given as a lower-case character or a name. Most go on to the controls."""
        actions: dict[str, Callable[[], None]] = {
            "space": lambda: self.pause(not self.playback.is_paused),
            "n": self.playback.step,
            "f": self._refitter.start,
        }
        video_actions: dict[str, Callable[[], None]] = {
            "t": partial(self._seek_by, -SEEK_SECONDS),
            "y": partial(self._seek_by, SEEK_SECONDS),
            "home": partial(self.seek, 0),
            "pageup": partial(self._seek_keyframe, -1),
            "pagedown": partial(self._seek_keyframe, 1),
            "e": self._add_keyframe,
            "backspace": self._remove_keyframe,
            "delete": self._remove_keyframe,
        }
        with self.edit_controls() as controls:
            if key in actions:
                actions[key]()
            elif key not in video_actions:
                controls.press(key)
            elif self._capture.can_seek:
                video_actions[key]()
            else:
                self.show_notice("seeking and keyframes need a video file")

    def pause(self, is_paused: bool = True) -> None:
        """Pause or resume. Resuming returns the view to its keyframes."""
        with self.edit_controls() as controls:
            self.playback.pause(is_paused)
            if not is_paused:
                controls.overrides_keyframes = False

    def seek(self, seconds: float) -> None:
        """Go to a time if the source can seek, and return the view to its keyframes."""
        if self._capture.can_seek:
            with self.edit_controls() as controls:
                controls.overrides_keyframes = False
                self._capture.seek(seconds)

    def show_notice(self, message: str, level: int = logging.DEBUG) -> None:
        """Show a message to all viewers for a few seconds, and log it at this level."""
        log.log(level, "%s", message)
        self._notice = (message, time.monotonic() + NOTICE_SECONDS)

    def render_state(self) -> RenderState:
        """Return the state of the shared output at this moment."""
        with self.lock:
            return RenderState(
                frame=self._current.frame,
                settings=self.controls.current_settings,
                selected_view=self.controls.selected_view,
                selected_lens=self.controls.selected_lens,
                problem=self.playback.problem,
                pause_label=self.playback.pause_label,
                frame_number=self._current.number,
                rotation=self._current.rotation,
            )

    @property
    def title(self) -> str:
        info = self.source.info
        return info.files[0].name if info.files else info.name

    @property
    def notice(self) -> str:
        """The message to show now, or an empty string."""
        message, expiry = self._notice
        if time.monotonic() < expiry:
            return message
        if self._refitter.is_busy:
            return "fitting the lenses"
        if self.controls.overrides_keyframes:
            return "press E to keep this view as a keyframe"
        return ""

    @property
    def motion_status(self) -> list[str]:
        """The phrases of the status line that describe stabilization and levelling."""
        stabilization = self.controls.settings.stabilization
        parts = ["stabilized"] if stabilization.removes_shake else []
        if stabilization.level:
            parts.append("level" if self._stabilization.is_level else "no horizon found")
        return parts

    @property
    def timeline(self) -> PlayerTimeline | None:
        """What the seek bar shows, or None if the source cannot seek or has no known length."""
        info = self.source.info
        if not (self._capture.can_seek and info.duration):
            return None
        times = tuple(keyframe.time for keyframe in self.controls.settings.keyframes)
        return PlayerTimeline(float(self._capture.position), float(info.duration), times)

    def _on_frame(self, frame: Frame, number: int) -> None:
        with self.edit_controls():
            self._newest = NumberedFrame(frame, number)

    def _on_stabilized(self, numbered: NumberedFrame) -> None:
        # If stabilization was turned off meanwhile, `edit_controls` restores the newest frame.
        with self.edit_controls():
            self._set_current(numbered)

    def _set_current(self, numbered: NumberedFrame) -> None:
        """Make this the frame that viewers see."""
        self._current = numbered
        self.controls.frame_size = numbered.frame.size
        self.controls.time = float(numbered.frame.time)
        self.controls.stabilizing_rotation = numbered.rotation

    def _seek_by(self, seconds: float) -> None:
        self.seek(float(self._capture.position) + seconds)

    def _seek_keyframe(self, direction: int) -> None:
        """Go to the previous (-1) or next (1) keyframe, and pause so that it can be edited."""
        times = [keyframe.time for keyframe in self.controls.settings.keyframes][::direction]
        frame_interval = float(1 / self.source.info.rate)
        now = float(self._capture.position)
        # A keyframe between two frames is shown on the later one, which must count as reaching it.
        min_distance = frame_interval if direction < 0 else 2 * TIME_TOLERANCE
        candidates = [each for each in times if (each - now) * direction > min_distance]
        if not candidates:
            self.show_notice(f"there is no {'earlier' if direction < 0 else 'later'} keyframe")
            return
        self.playback.pause()
        self.seek(candidates[0] - TIME_TOLERANCE)

    def _add_keyframe(self) -> None:
        keyframe = self.controls.add_keyframe()
        self.show_notice(f"marked a keyframe at {keyframe.time:.2f} s")

    def _remove_keyframe(self) -> None:
        if keyframe := self.controls.remove_keyframe():
            self.show_notice(f"removed the keyframe at {keyframe.time:.2f} s")
        else:
            self.show_notice("there is no keyframe to remove")
