"""What the corrections share: they measure some frames, and apply the recent result to all."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.render.stitch.history import History, Measurement
from fishstream.render.stitch.mesh import Mesh

Correction = TypeVar("Correction")

# Floating-point pictures run from 0 to 1, unless they are plainly brighter than this.
BRIGHTEST_UNIT_FLOAT = 2.0


class Stage(ABC, Generic[Measurement, Correction]):
    def __init__(self, meshes: list[Mesh], size: Size, pixels: PixelFormat) -> None:
        self._meshes = meshes
        self._pixels = pixels
        self._planes = pixels.planes(size)
        self._history: History[Measurement] = History()
        self._correction: Correction | None = None
        self._is_current = False
        # The frame's own planes may be the decoder's reference pictures, so they are only read.
        self._out = Frame.empty(size, pixels)

    def forget(self) -> None:
        self._history = History()

    def observe(self, frame: Frame) -> None:
        if self._history.advance(frame.time):
            self._history.add(self._measure(frame))
            self._is_current = False

    def correct(self, frame: Frame) -> Frame:
        """The frame that was last observed, corrected. It is valid until the next call."""
        if not self._is_current:
            self._correction = self._settle(self._history.weighted())
            self._is_current = True
        if self._correction is None:
            return frame
        self._apply(self._correction, frame, self._out)
        return Frame(self._out.planes, frame.format, frame.time, frame.duration)

    @abstractmethod
    def _measure(self, frame: Frame) -> Measurement: ...

    @abstractmethod
    def _settle(self, recent: list[tuple[float, Measurement]]) -> Correction | None:
        """None if there is nothing to correct."""

    @abstractmethod
    def _apply(self, correction: Correction, frame: Frame, out: Frame) -> None: ...


def white_level(pixels: PixelFormat, samples: Array) -> float:
    """The value of white, in the first plane."""
    if pixels.depth == 32:
        peak = float(np.max(samples, initial=0, where=np.isfinite(samples)))
        return peak if peak > BRIGHTEST_UNIT_FLOAT else 1.0
    return float(2**pixels.depth - 1 if pixels.full_range else 235 << (pixels.depth - 8))
