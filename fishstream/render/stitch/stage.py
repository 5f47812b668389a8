"""The levels of a frame, as the corrections measure them."""

import cv2
import numpy as np

from fishstream.frames import HLG, LINEAR, PQ, PixelFormat
from fishstream.geometry.space import Array
from fishstream.render.stitch.tone import CHROMA_SCALES, LUMA_WEIGHTS

# Floating-point pictures run from 0 to 1, unless they are plainly brighter than this.
BRIGHTEST_UNIT_FLOAT = 2.0
USUAL_GAMMA = 2.2
GAMMAS = {LINEAR: 1.0, HLG: 2.6, PQ: 5.0}  # the last two are local slopes, near mid-grey
_GREEN = -np.multiply(CHROMA_SCALES, LUMA_WEIGHTS[::2]) / LUMA_WEIGHTS[1]
YUV_TO_BGR = np.array([[1, CHROMA_SCALES[0], 0], [1, *_GREEN], [1, 0, CHROMA_SCALES[1]]])


def white_level(pixels: PixelFormat, samples: Array) -> float:
    """The value of white, in the first plane."""
    if pixels.depth == 32:
        peak = float(np.max(samples, initial=0, where=np.isfinite(samples)))
        return peak if peak > BRIGHTEST_UNIT_FLOAT else 1.0
    return nominal_white(pixels)


def nominal_white(pixels: PixelFormat) -> float:
    """Of whole-number samples."""
    return float(2**pixels.depth - 1 if pixels.full_range else 235 << (pixels.depth - 8))


def gamma_of(pixels: PixelFormat) -> float:
    """The power that takes mid-tones to linear light."""
    return GAMMAS.get(pixels.transfer, USUAL_GAMMA)


def unit_colours(samples: Array, pixels: PixelFormat) -> Array:
    """From samples (..., planes or channels) to BGR or grey, with black at 0 and white at 1."""
    levels = samples[..., :3] - np.array(pixels.black, np.float32)
    levels /= white_level(pixels, samples) - pixels.black[0]
    if pixels.is_yuv:
        return cv2.transform(levels, YUV_TO_BGR)
    return np.asarray(np.nan_to_num(levels, nan=0, posinf=0, neginf=0))
