"""The levels of a frame, as the corrections measure them."""

import numpy as np

from fishstream.frames import PixelFormat
from fishstream.geometry.space import Array

# Floating-point pictures run from 0 to 1, unless they are plainly brighter than this.
BRIGHTEST_UNIT_FLOAT = 2.0


def white_level(pixels: PixelFormat, samples: Array) -> float:
    """The value of white, in the first plane."""
    if pixels.depth == 32:
        peak = float(np.max(samples, initial=0, where=np.isfinite(samples)))
        return peak if peak > BRIGHTEST_UNIT_FLOAT else 1.0
    return nominal_white(pixels)


def nominal_white(pixels: PixelFormat) -> float:
    """Of whole-number samples."""
    return float(2**pixels.depth - 1 if pixels.full_range else 235 << (pixels.depth - 8))
