"""Play a source in real time: the capture thread, pausing, seeking and the frame rate."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from fractions import Fraction
from typing import NamedTuple

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.read.source import Source

MAX_LAG_SECONDS = 0.25  # a file that falls further behind does not try to catch up
STOP_SECONDS = 1.0  # how long closing waits for the capture thread
RATE_WINDOW_FRAMES = 60  # the frame rate is the mean over this many frames
MAX_FRAME_SECONDS = 3.0  # a longer wait for a frame is a gap in the signal


class PlayerTimeline(NamedTuple):
    """What a seek bar shows, in seconds."""

    position: float
    duration: float
    keyframes: tuple[float, ...]


class Playback:
    """Runs a capture loop, numbers its frames, and describes its state for the status line.

    `on_frame` is called on the capture thread, with each frame and its number.
    """

    def __init__(self, source: Source, on_frame: Callable[[Frame, int], None]) -> None:
        self._source = source
        self._on_frame = on_frame
        self._meter = FrameRateMeter()
        self._frame_count = 0
        self._pause_label = ""
        self.capture = CaptureLoop(source, self._count_frame)

    def first_frame(self) -> Frame:
        """Wait for the source's first frame."""
        first = self.capture.latest()
        if first is None:
            raise FishstreamError(f"{self._source.info.name} ended before its first frame")
        return first

    def pause(self, is_paused: bool = True) -> None:
        if is_paused != self.capture.is_paused:
            self._pause_label = make_pause_label()
            self.capture.toggle_pause()
            self._meter.restart()

    def step(self) -> None:
        """Pause, and advance by one frame."""
        self._pause_label = make_pause_label()
        self.capture.step()

    @property
    def is_paused(self) -> bool:
        return self.capture.is_paused and not self._source.info.is_single_frame

    @property
    def is_playing(self) -> bool:
        return not (self._source.info.is_single_frame or self.is_paused or self.problem)

    @property
    def seconds_to_next_frame(self) -> float:
        return self._meter.seconds_to_next

    @property
    def problem(self) -> str:
        """The reason that no frames arrive, or an empty string."""
        if self.capture.has_ended:
            return "The stream has ended"
        return "Signal lost, reconnecting" if self._source.is_lost else ""

    @property
    def pause_label(self) -> str:
        """The text to draw on a paused live source, so that nobody takes the picture for live."""
        return self._pause_label if self.is_paused and self._source.info.is_real_time else ""

    def status(self, meter: "FrameRateMeter | None" = None) -> list[str]:
        """Describe the pause, the frame rate and the dropped frames.

        The figures are those of the capture, unless `meter` counts frames at a later stage.
        """
        meter = meter or self._meter
        parts = []
        if self.is_paused:
            parts.append("paused")
        elif self.is_playing and (rate := meter.rate):
            parts.append(f"{rate:.0f} fps")
        if self._source.info.is_real_time and (dropped := self._source.dropped + meter.skipped):
            parts.append(f"{dropped} dropped")
        return parts

    def _count_frame(self, frame: Frame) -> None:
        self._frame_count += 1
        self._meter.count(self._frame_count)
        self._on_frame(frame, self._frame_count)


def make_pause_label() -> str:
    return time.strftime("Paused at %H:%M:%S")


class CaptureLoop:
    """A thread that always holds a source's current frame.

    A camera gives its newest frame. A video plays at its own rate and loops, and a still stays.
    `on_frame` is called on the thread with each new frame.
    """

    def __init__(self, source: Source, on_frame: Callable[[Frame], None] | None = None) -> None:
        self._source = source
        self._on_frame = on_frame
        self._changed = threading.Condition()
        self._frame: Frame | None = None
        self._error: Exception | None = None
        self._is_closed = False
        self._pending_steps = 1  # the number of frames to let through while paused
        self._seek_target: Fraction | None = None  # set until the frame at that time arrives
        self._must_restart = False  # decoding must start again at the seek target
        self.is_paused = False
        self.can_seek = source.info.is_seekable
        self.has_ended = False  # the source has ended for good, as a closed pipe does
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def latest(self, known: Frame | None = None, timeout: float | None = None) -> Frame | None:
        """Return the current frame, after waiting up to `timeout` for one other than `known`.

        If the source has failed, its error is raised instead.
        """
        with self._changed:
            self._changed.wait_for(
                lambda: self._frame is not known or self._error or self.has_ended, timeout
            )
            if self._error:
                raise self._error
            return self._frame

    @property
    def position(self) -> Fraction:
        """The time in the file, in seconds. During a seek, it is the time that is sought."""
        with self._changed:
            if self._seek_target is not None:
                return self._seek_target
            return self._frame.time if self._frame else Fraction(0)

    def toggle_pause(self) -> None:
        with self._changed:
            self.is_paused = not self.is_paused
            self._changed.notify_all()

    def step(self) -> None:
        """Pause, and advance by one frame."""
        with self._changed:
            self.is_paused = True
            self._pending_steps += 1
            self._changed.notify_all()

    def seek(self, seconds: float) -> None:
        """Go to a video's first frame at or after this time. Past the end, go to its last frame."""
        info = self._source.info
        target = Fraction(seconds)
        if info.duration:
            target = min(target, info.duration - Fraction(3, 2) / info.rate)
        with self._changed:
            self._seek_target = max(target, Fraction(0))
            self._must_restart = True
            self._pending_steps = 1
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        if self._source.info.is_real_time:
            self._source.close()  # the thread may be waiting for a signal that is lost
        self._thread.join(STOP_SECONDS)

    def _run(self) -> None:
        """Play the source once. If it can seek, play it again after each seek and at its end."""
        try:
            self._play(Fraction(0))
            while self.can_seek and not self._is_closed:
                with self._changed:
                    start = self._seek_target if self._must_restart else None
                    self._must_restart = False
                self._play(start or Fraction(0))
        except Exception as error:
            self._error = error
        with self._changed:
            self.has_ended = not self._source.info.is_single_frame
            self._changed.notify_all()

    def _play(self, start: Fraction) -> None:
        """Publish each frame when it is due, from `start` until the end, a seek or closing."""
        info = self._source.info
        due = time.monotonic()
        previous: Fraction | None = None
        with closing(self._source.frames(start)) as frames:
            for frame in frames:
                interval = 1 / info.rate if previous is None else frame.time - previous
                previous = frame.time
                due = max(due + float(interval), time.monotonic() - MAX_LAG_SECONDS)
                with self._changed:
                    if info.has_timeline:
                        self._changed.wait_for(self._must_not_wait, due - time.monotonic())
                        if self.is_paused:
                            self._changed.wait_for(self._may_continue)
                            due = time.monotonic()
                    if self._is_closed or self._must_restart:
                        return
                    if self.is_paused and not self._pending_steps:
                        continue  # a paused live source is still read, so that it does not lag
                    self._pending_steps = max(self._pending_steps - 1, 0)
                    self._frame = frame
                    self._seek_target = None
                    self._changed.notify_all()
                if self._on_frame:
                    self._on_frame(frame)

    def _must_not_wait(self) -> bool:
        return self._is_closed or self._pending_steps > 0

    def _may_continue(self) -> bool:
        return self._must_not_wait() or not self.is_paused


class FrameRateMeter:
    """Measures the rate of numbered frames with a moving average, and counts the missing ones."""

    def __init__(self) -> None:
        self.skipped = 0  # frames whose number never came
        self._times: deque[float] = deque(maxlen=RATE_WINDOW_FRAMES)
        self._last_number: int | None = None

    def count(self, number: int) -> None:
        """Count the frame that has this number. Counting the same frame again has no effect."""
        if number == self._last_number:
            return
        now = time.monotonic()
        if self._times and now - self._times[-1] > MAX_FRAME_SECONDS:
            self.restart()
        if self._times and self._last_number is not None:
            self.skipped += number - self._last_number - 1
        self._times.append(now)
        self._last_number = number

    def restart(self) -> None:
        self._times.clear()

    @property
    def rate(self) -> float | None:
        times = tuple(self._times)  # a copy, because another thread appends
        seconds = times[-1] - times[0] if times else 0
        return (len(times) - 1) / seconds if seconds else None

    @property
    def seconds_to_next(self) -> float:
        """The time until the next frame is due, which is negative if it is a little late.

        It is infinite if the rate is unknown, or if the frame is more than one interval late.
        """
        times, rate = tuple(self._times), self.rate
        if not (times and rate):
            return math.inf
        remaining = times[-1] + 1 / rate - time.monotonic()
        return remaining if remaining > -1 / rate else math.inf
