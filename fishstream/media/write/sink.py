"""Defines the interface of a sink, the job that it is opened for, and two aids for live sinks."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from fishstream import chain
from fishstream.config import InputOptions, OutputOptions
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Size
from fishstream.media.pixels import allocate_frame
from fishstream.media.read.source import Source, SourceInfo
from fishstream.motion.correction import MotionCorrection
from fishstream.settings import Settings

MAX_CATCH_UP_SECONDS = 0.5  # a paced file that falls further behind continues from where it is
NO_SIGNAL_TEXT = "No signal"
# Greys need no colour matrix, and these are not blinding in HDR.
NO_SIGNAL_BACKGROUND, NO_SIGNAL_FOREGROUND = 32, 160
# The font is as large as it can be with this many lines and letters fitting the picture.
NO_SIGNAL_LINES, NO_SIGNAL_LETTERS = 8, 10


@dataclass(frozen=True)
class Job:
    """Describes one conversion: all that a sink knows about the frames that it will get."""

    source: SourceInfo
    settings: Settings
    encoding: OutputOptions = field(default_factory=OutputOptions)
    start: Fraction = Fraction(0)  # in the source's time, as is `end`
    end: Fraction | None = None
    # Its timeout and TLS options also apply to a server that is published to.
    input_options: InputOptions = field(default_factory=InputOptions)
    overwrite: bool = False  # for a sink that writes more files than `check_target` knows of
    correction: MotionCorrection | None = None  # for stabilization, once the motion is measured

    def settings_at(self, seconds: float) -> Settings:
        """Return the settings at a time in the source, with keyframes and stabilization applied."""
        rotation = self.correction.at(seconds) if self.correction else None
        return chain.settings_at(self.settings, seconds, rotation)


class OutputClosedError(Exception):
    """The reader of the output has closed it. This ends a run, and is not a failure."""


class Sink(ABC):
    """Takes rendered frames to an output.

    After the last `write`, the caller calls exactly one of `finish`, `salvage` and `discard`.
    """

    takes_one_frame = False
    is_video = False  # it needs frames even while a live source has no signal
    is_live = False  # its source is live, so frames must not queue on their way to it
    is_real_time = False  # someone is watching, so a fresh frame matters more than every frame

    def blank(self, size: Size, pixels: PixelFormat) -> Frame:
        """Allocate a frame that `write` takes without a copy. The render thread calls this."""
        return Frame.empty(size, pixels)

    @abstractmethod
    def write(self, frame: Frame) -> None:
        """Take the next frame, whose time is the source's."""

    @abstractmethod
    def finish(self) -> None:
        """Complete the output and give it its final name."""

    def salvage(self) -> Path | None:
        """Stop at once, and return the path at which the frames so far were kept, if any."""
        self.discard()
        return None

    @abstractmethod
    def discard(self) -> None:
        """Delete what was written, unless it is a live recording, which cannot be made again."""


class VideoSink(Sink):
    """A sink that passes its frames to FFmpeg, and so allocates them in FFmpeg's memory."""

    is_video = True

    def blank(self, size: Size, pixels: PixelFormat) -> Frame:
        return allocate_frame(size, pixels)


class FramePacer:
    """Slows a file to its own frame rate for a real-time sink, as `ffmpeg -re` does."""

    def __init__(self) -> None:
        self._origin: float | None = None  # the clock's reading at the file's time 0

    def wait(self, frame_time: Fraction) -> None:
        """Sleep until the frame is due."""
        origin_if_due = time.monotonic() - frame_time
        self._origin = max(self._origin or origin_if_due, origin_if_due - MAX_CATCH_UP_SECONDS)
        time.sleep(max(self._origin - origin_if_due, 0))


def with_no_signal_screen(
    render: Callable[[Frame], Frame], source: Source, size: Size
) -> Callable[[Frame], Frame]:
    """Wrap `render` to show "No signal" while the source is lost, in place of a stale picture."""

    def render_unless_lost(frame: Frame) -> Frame:
        if source.is_lost:
            return replace(_no_signal_frame(size), time=frame.time, duration=frame.duration)
        return render(frame)

    return render_unless_lost


@lru_cache(maxsize=1)
def _no_signal_frame(size: Size) -> Frame:
    width, height = size
    picture = np.full((height, width, 3), NO_SIGNAL_BACKGROUND, np.uint8)
    font = cv2.FontFace("sans")
    points = max(min(height // NO_SIGNAL_LINES, width // NO_SIGNAL_LETTERS), 1)
    left, top, text_width, text_height = cv2.getTextSize(size, NO_SIGNAL_TEXT, (0, 0), font, points)
    position = (width - text_width) // 2 - left, (height - text_height) // 2 - top
    cv2.putText(picture, NO_SIGNAL_TEXT, position, (NO_SIGNAL_FOREGROUND,) * 3, font, points)
    return Frame.of(picture)
