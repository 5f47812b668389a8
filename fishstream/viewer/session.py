"""A source that plays and the controls that steer it: what the window and the page share."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fishstream.errors import FishstreamError, reason
from fishstream.frames import Frame
from fishstream.jobs import plan
from fishstream.media.read.source import Source
from fishstream.settings import Settings
from fishstream.viewer.capture_loop import CaptureLoop
from fishstream.viewer.controls import SAME_MOMENT, Controls
from fishstream.viewer.frame_rate import Meter

log = logging.getLogger(__name__)

NOTICE_SECONDS = 3.0
SEEK_SECONDS = 2.0
REFIT_FRAMES = 4
REFIT_GAP_SECONDS = 0.2  # between those frames, so that they differ


class Scene(NamedTuple):
    """All that decides a picture."""

    frame: Frame
    settings: Settings
    steered: int = 0
    tuned: int | None = None
    problem: str = ""  # why the frame is stale
    number: int = 0  # of frames so far


class Timeline(NamedTuple):
    """In seconds."""

    position: float
    duration: float
    keyframes: tuple[float, ...]


class Session:
    """Any thread may call any method."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source = source
        self.controls = Controls(settings, source.info.size)
        # Called on whichever thread brought a new frame or new settings. They must not wait.
        self.listeners: list[Callable[[], None]] = []
        self._lock = threading.RLock()
        self._notice = ("", 0.0)
        self._arrivals = Meter()
        self._number = 0
        self._is_fitting = False
        self._frame: Frame
        with self._lock:
            self._capture = CaptureLoop(source, self._on_frame)
            first = self._capture.latest()
            if first is None:
                raise FishstreamError(f"{source.info.name} ended before its first frame")
            self._show(first)

    def close(self) -> None:
        self._capture.close()

    def check(self) -> None:
        """Raise the error that stopped the source, if one did."""
        self._capture.latest()

    @contextmanager
    def steering(self) -> Iterator[Controls]:
        """The controls, to change. The listeners hear of it afterwards."""
        with self._lock:
            yield self.controls
        self.announce()

    def announce(self) -> None:
        for listener in tuple(self.listeners):
            listener()

    def press(self, key: str) -> None:
        """A key by its character in lower case, or by its name."""
        actions: dict[str, Callable[[], None]] = {
            "space": self._toggle_pause,
            "n": self._capture.step,
            "f": self._start_refit,
        }
        video_actions: dict[str, Callable[[], None]] = {
            "t": lambda: self.seek(self._capture.position - SEEK_SECONDS),
            "y": lambda: self.seek(self._capture.position + SEEK_SECONDS),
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
        with self._lock:
            controls = self.controls
            return Scene(
                self._frame,
                controls.shown,
                controls.steered,
                controls.tuned,
                self.problem,
                self._number,
            )

    @property
    def title(self) -> str:
        info = self.source.info
        return info.files[0].name if info.files else info.name

    @property
    def is_paused(self) -> bool:
        return self._capture.is_paused

    @property
    def is_playing(self) -> bool:
        return not (self.source.info.kind == "still" or self.is_paused or self.problem)

    @property
    def seconds_to_next_frame(self) -> float:
        with self._lock:
            return self._arrivals.seconds_to_next

    @property
    def problem(self) -> str:
        if self._capture.has_ended:
            return "The stream has ended"
        return "Signal lost, reconnecting" if self.source.is_lost else ""

    @property
    def notice(self) -> str:
        message, until = self._notice
        if time.monotonic() < until:
            return message
        if self._is_fitting:
            return "fitting the lenses"
        return "E marks this view as a keyframe" if self.controls.is_off_path else ""

    @property
    def timeline(self) -> Timeline | None:
        info = self.source.info
        if not (self._capture.can_seek and info.duration):
            return None
        times = tuple(keyframe.time for keyframe in self.controls.settings.keyframes)
        return Timeline(self._capture.position, float(info.duration), times)

    def status(self, meter: Meter | None = None) -> tuple[str, ...]:
        """The phrases of the status line."""
        with self._lock:
            controls = self.controls
            view, camera = controls.view, controls.settings.camera
            parts = [view.name] if len(controls.settings.views) > 1 else []
            parts.append(f"{view.projection} {view.fov:.0f}°")
            parts.append(f"yaw {view.yaw:z.0f}°  pitch {view.pitch:z.0f}°  roll {view.roll:z.0f}°")
            if camera.lenses:
                parts.append(f"{controls.tuned_name} {camera.lenses[controls.tuned or 0].fov:.1f}°")
        return (*parts, camera.mount, *self.playback_status(meter))

    def playback_status(self, meter: Meter | None = None) -> list[str]:
        """Of the frames as they arrive, or as they pass another meter further on."""
        meter, kind = meter or self._arrivals, self.source.info.kind
        parts = []
        if self.is_paused and kind != "still":
            parts.append("paused")
        elif self.is_playing and (rate := meter.rate):
            parts.append(f"{rate:.0f} fps")
        if kind == "live" and (dropped := self.source.dropped + meter.skipped):
            parts.append(f"{dropped} dropped")
        return parts

    def _on_frame(self, frame: Frame) -> None:
        with self.steering():
            self._number += 1
            self._arrivals.count(self._number)
            self._show(frame)

    def _show(self, frame: Frame) -> None:
        self._frame = frame
        self.controls.frame_size = frame.size
        self.controls.time = float(frame.time)

    def _toggle_pause(self) -> None:
        self._capture.toggle_pause()
        self._arrivals.restart()
        if not self.is_paused:
            self.controls.is_off_path = False

    def _seek_keyframe(self, direction: int) -> None:
        """Pauses there, so that the keyframe can be changed."""
        times = [keyframe.time for keyframe in self.controls.settings.keyframes][::direction]
        frame_time = float(1 / self.source.info.rate)
        now = self._capture.position
        # A keyframe between two frames is shown on the later one, which must count as reaching it.
        least = frame_time if direction < 0 else 2 * SAME_MOMENT
        ahead = [each for each in times if (each - now) * direction > least]
        if not ahead:
            self.tell(f"there is no {'earlier' if direction < 0 else 'later'} keyframe")
            return
        if not self.is_paused:
            self._capture.toggle_pause()
        self.seek(ahead[0] - SAME_MOMENT)

    def _mark(self) -> None:
        self.tell(f"marked a keyframe at {self.controls.mark().time:.2f} s")

    def _unmark(self) -> None:
        gone = self.controls.unmark()
        self.tell(f"removed the keyframe at {gone.time:.2f} s" if gone else "there is no keyframe")

    def _start_refit(self) -> None:
        if not self.controls.settings.camera.lenses:
            self.tell(f"{self.controls.settings.camera.layout} has no lens to fit")
        elif not self._is_fitting:
            self._is_fitting = True
            threading.Thread(target=self._refit, daemon=True).start()

    def _refit(self) -> None:
        try:
            fitted = plan.refit(self._fresh_frames(), self.controls.settings)
            with self._lock:  # the view and the mount may have been changed meanwhile
                settings = self.controls.settings
                camera = replace(fitted.camera, mount=settings.camera.mount)
                self.controls.settings = replace(settings, camera=camera)
            is_same = camera == settings.camera
            self.tell("the lenses stay as they were" if is_same else "fitted the lenses")
        except Exception as error:  # the picture carries on with the lenses that it has
            self.tell(f"the lenses could not be fitted: {reason(error)}", logging.WARNING)
        self._is_fitting = False
        self.announce()

    def _fresh_frames(self) -> list[Frame]:
        frames = [self._frame]
        while self.is_playing and len(frames) < REFIT_FRAMES:
            time.sleep(REFIT_GAP_SECONDS)
            frames.append(self._frame)
        return [frame for frame in frames if frame.size == frames[-1].size]
