"""What every taker of frames offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from fishstream.config import InputOptions, OutputOptions
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Size
from fishstream.media.pixels import blank
from fishstream.media.read.source import SourceInfo
from fishstream.motion.correction import Correction, steadied
from fishstream.settings import Settings


@dataclass(frozen=True)
class Job:
    """What a sink knows of the frames that it will get."""

    source: SourceInfo
    settings: Settings
    encoding: OutputOptions = field(default_factory=OutputOptions)
    start: Fraction = Fraction(0)
    end: Fraction | None = None
    access: InputOptions = field(default_factory=InputOptions)  # to a server that is published to
    overwrite: bool = False  # for a sink that writes more names than `check_target` knows
    correction: Correction | None = None  # of the camera's motion, once that is measured

    def settings_at(self, seconds: float) -> Settings:
        """The fixed settings of one moment of the source, with the camera's turn taken out."""
        settings = self.settings.at(seconds)
        return steadied(settings, self.correction.at(seconds)) if self.correction else settings


class OutputClosedError(Exception):
    """Whoever read the output has had enough. It ends a run, and is no failure."""


class Sink(ABC):
    """After the last `write`, exactly one of `finish`, `salvage` and `discard` is called."""

    takes_one_frame = False
    is_video = False  # so it goes on while a live source has no signal
    is_live = False  # its source is live, so frames must not queue on their way here
    is_real_time = False  # someone is watching: a fresh frame matters more than every frame

    def blank(self, size: Size, pixels: PixelFormat) -> Frame:
        """A frame to draw in, which `write` takes without a copy. Called on another thread."""
        return Frame.empty(size, pixels)

    @abstractmethod
    def write(self, frame: Frame) -> None: ...

    @abstractmethod
    def finish(self) -> None:
        """Complete the output and give it its name."""

    def salvage(self) -> Path | None:
        """Stop at once, and say where the frames so far were kept, if anywhere."""
        self.discard()
        return None

    @abstractmethod
    def discard(self) -> None:
        """Leave nothing behind, unless it is a live recording, which cannot be made again."""


class VideoSink(Sink):
    """Its frames go on to FFmpeg, so they are drawn in FFmpeg's memory."""

    is_video = True

    def blank(self, size: Size, pixels: PixelFormat) -> Frame:
        return blank(size, pixels)
