"""A source that plays and the controls that steer it: what all who watch it share."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from fishstream.frames import Frame
from fishstream.media.read.source import Source
from fishstream.motion.correction import steadied
from fishstream.settings import Settings
from fishstream.viewer.controls import SAME_MOMENT, Controls
from fishstream.viewer.playback import Playback, Timeline
from fishstream.viewer.refitting import Refitter
from fishstream.viewer.steadier import Arrival, Steadier, Turn

log = logging.getLogger(__name__)

NOTICE_SECONDS = 3.0
SEEK_SECONDS = 2.0


class Scene(NamedTuple):
    """All that decides a picture."""

    frame: Frame
    settings: Settings
    steered: int = 0
    tuned: int | None = None
    problem: str = ""  # why no frames come
    pause_mark: str = ""  # of a live source that is paused
    number: int = 0  # of frames so far
    turn: Turn | None = None  # that steadies the frame

    @property
    def steady_settings(self) -> Settings:
        """To warp the frame with."""
        if self.turn is None:
            return self.settings
        return steadied(self.settings, np.reshape(self.turn, (3, 3)))


class Session:
    """Any thread may call any method."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source = source
        self.controls = Controls(settings, source.info.size)
        # Called on whichever thread brought a new frame or new settings. They must not wait.
        self.listeners: list[Callable[[], None]] = []
        self.lock = threading.RLock()  # held while the controls change
        self._notice = ("", 0.0)
        self._refitter = Refitter(self)
        self._steadier = Steadier(self._on_steadied)
        if settings.stabilization.motion == "camera":
            log.warning("a preview is steadied from its picture; only convert uses --motion camera")
        with self.steering():
            self.playback = Playback(source, self._on_frame)
            self._capture = self.playback.capture
            self._newest = Arrival(self.playback.first_frame(), 0)
            self._show(self._newest)

    def close(self) -> None:
        self._capture.close()
        self._steadier.close()
        self._refitter.close()

    def check(self) -> None:
        """Raise the error that stopped the source, if one did."""
        self._capture.latest()
        if self._steadier.error:
            raise self._steadier.error

    @contextmanager
    def steering(self) -> Iterator[Controls]:
        """The controls, to change. The listeners hear of it afterwards."""
        with self.lock:
            yield self.controls
            if self.controls.settings.stabilization:
                self._steadier.offer(self._newest, self.controls.shown)
            else:
                self._steadier.forget()
                self._show(self._newest)
        self.announce()

    def announce(self) -> None:
        for listener in tuple(self.listeners):
            listener()

    def press(self, key: str) -> None:
        """A key by its character in lower case, or by its name."""
        actions: dict[str, Callable[[], None]] = {
            "space": lambda: self.pause(not self.playback.is_paused),
            "n": self.playback.step,
            "f": self._refitter.start,
        }
        video_actions: dict[str, Callable[[], None]] = {
            "t": lambda: self._skip(-SEEK_SECONDS),
            "y": lambda: self._skip(SEEK_SECONDS),
            "home": partial(self.seek, 0),
            "pageup": partial(self._seek_keyframe, -1),
            "pagedown": partial(self._seek_keyframe, 1),
            "e": self._mark,
            "backspace": self._unmark,
            "delete": self._unmark,
        }
        with self.steering() as controls:
            if key in actions:
                actions[key]()
            elif key not in video_actions:
                controls.press(key)
            elif self._capture.can_seek:
                video_actions[key]()
            else:
                self.tell("seeking and keyframes need a video file")

    def pause(self, is_paused: bool = True) -> None:
        with self.steering() as controls:
            self.playback.pause(is_paused)
            controls.is_off_path &= is_paused

    def seek(self, seconds: float) -> None:
        if self._capture.can_seek:
            with self.steering() as controls:
                controls.is_off_path = False
                self._capture.seek(seconds)

    def tell(self, message: str, level: int = logging.DEBUG) -> None:
        """Show a notice for a moment, and log it."""
        log.log(level, "%s", message)
        self._notice = (message, time.monotonic() + NOTICE_SECONDS)

    def scene(self) -> Scene:
        with self.lock:
            controls, playback = self.controls, self.playback
            return Scene(
                self._shown.frame,
                controls.shown,
                controls.steered,
                controls.tuned,
                playback.problem,
                playback.mark,
                self._shown.number,
                self._shown.turn,
            )

    @property
    def title(self) -> str:
        info = self.source.info
        return info.files[0].name if info.files else info.name

    @property
    def notice(self) -> str:
        message, until = self._notice
        if time.monotonic() < until:
            return message
        if self._refitter.is_busy:
            return "fitting the lenses"
        return "E marks this view as a keyframe" if self.controls.is_off_path else ""

    @property
    def motion_status(self) -> list[str]:
        steadying = self.controls.settings.stabilization
        parts = ["stabilised"] if steadying.removes_shake else []
        if steadying.level:
            parts.append("level" if self._steadier.is_level else "no horizon found")
        return parts

    @property
    def timeline(self) -> Timeline | None:
        info = self.source.info
        if not (self._capture.can_seek and info.duration):
            return None
        times = tuple(keyframe.time for keyframe in self.controls.settings.keyframes)
        return Timeline(float(self._capture.position), float(info.duration), times)

    def _on_frame(self, frame: Frame, number: int) -> None:
        with self.steering():
            self._newest = Arrival(frame, number)

    def _on_steadied(self, arrival: Arrival) -> None:
        with self.steering():  # which shows the newest instead, if steadying has been turned off
            self._show(arrival)

    def _show(self, arrival: Arrival) -> None:
        self._shown = arrival
        self.controls.frame_size = arrival.frame.size
        self.controls.time = float(arrival.frame.time)
        self.controls.stabilization_turn = arrival.turn

    def _skip(self, seconds: float) -> None:
        self.seek(float(self._capture.position) + seconds)

    def _seek_keyframe(self, direction: int) -> None:
        """Pauses there, so that the keyframe can be changed."""
        times = [keyframe.time for keyframe in self.controls.settings.keyframes][::direction]
        frame_time = float(1 / self.source.info.rate)
        now = float(self._capture.position)
        # A keyframe between two frames is shown on the later one, which must count as reaching it.
        least = frame_time if direction < 0 else 2 * SAME_MOMENT
        ahead = [each for each in times if (each - now) * direction > least]
        if not ahead:
            self.tell(f"there is no {'earlier' if direction < 0 else 'later'} keyframe")
            return
        self.playback.pause()
        self.seek(ahead[0] - SAME_MOMENT)

    def _mark(self) -> None:
        self.tell(f"marked a keyframe at {self.controls.mark().time:.2f} s")

    def _unmark(self) -> None:
        gone = self.controls.unmark()
        self.tell(f"removed the keyframe at {gone.time:.2f} s" if gone else "there is no keyframe")
