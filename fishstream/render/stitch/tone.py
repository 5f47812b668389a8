"""The tone curve that applies a gain without clipping, and the levels that it works on.

A gain in linear light is also a gain on gamma-encoded levels, so most levels are only multiplied.
Above a knee, a parabola leads from that line to a fixed point just below white, and brighter levels
stay as they are. A lifted sky therefore keeps its detail, and a burnt-out one stays white when it
is darkened. The nearer the gain is to 1, the higher the knee lies.

Both samplers compile the formulas of `ToneCurve`, and the fallback runs them on numpy arrays.
"""

import cv2
import numpy as np

from fishstream.frames import HLG, LINEAR, PQ, PixelFormat
from fishstream.geometry.space import Array
from fishstream.system.vector import Value, clamp, maximum, minimum, sqrt, where

# The curve's slope at the fixed point, for a gain above 1 and for one below.
LIFTED_SLOPE, DARKENED_SLOPE = 0.25, 3.0
MAX_GAIN = 2.0  # with more, the parabola would turn down
MIN_SHOULDER = 0.001  # the width from the knee to the fixed point, as a fraction of the latter

# B - Y for a unit of U, and R - Y for a unit of V, in BT.709. Other matrices are close enough,
# because the gains are measured with the same numbers.
CHROMA_SCALES = (1.8556, 1.5748)
LUMA_WEIGHTS = (0.0722, 0.7152, 0.2126)  # BGR
_GREEN = -np.multiply(CHROMA_SCALES, LUMA_WEIGHTS[::2]) / LUMA_WEIGHTS[1]
YUV_TO_BGR = np.array([[1, CHROMA_SCALES[0], 0], [1, *_GREEN], [1, 0, CHROMA_SCALES[1]]])

MAX_UNIT_FLOAT = 2.0  # floating-point pictures run from 0 to 1, unless they are brighter than this
USUAL_GAMMA = 2.2
GAMMAS = {LINEAR: 1.0, HLG: 2.6, PQ: 5.0}  # the last two are local slopes, near mid-grey


class ToneCurve:
    """A gain with a soft shoulder. The fixed point and all levels count from black."""

    def __init__(self, gain: Value, fixed_point: Value) -> None:
        self._gain = gain = minimum(gain, MAX_GAIN)
        self._fixed_point = fixed_point
        end_slope = where(gain > 1, gain * 0 + LIFTED_SLOPE, DARKENED_SLOPE)
        shoulder = clamp(2 * (gain - 1) / (gain - end_slope), MIN_SHOULDER, 1) * fixed_point
        self._knee = fixed_point - shoulder
        self._curvature = (gain - 1) * fixed_point / (shoulder * shoulder)

    def apply(self, level: Value) -> Value:
        below = minimum(level, self._fixed_point)
        past_knee = maximum(below - self._knee, 0)
        return below * self._gain - self._curvature * past_knee * past_knee + (level - below)

    def apply_to_chroma(
        self, chroma: Value, scale: Value | float, luma_curve: "ToneCurve", new_luma: Value
    ) -> Value:
        """Return U or V after blue or red has passed this curve.

        Args:
            chroma: The level, counted from neutral.
            scale: The plane's entry in CHROMA_SCALES.
            new_luma: The luma at the same position, which has passed `luma_curve` already.
        """
        luma = luma_curve._invert(new_luma)
        return (self.apply(luma + chroma * scale) - new_luma) * (1 / scale)

    def _invert(self, level: Value) -> Value:
        gain, below = self._gain, minimum(level, self._fixed_point)
        rise = maximum(below - gain * self._knee, 0)
        past_knee = 2 * rise / (gain + sqrt(maximum(gain * gain - 4 * self._curvature * rise, 0)))
        return (below + self._curvature * past_knee * past_knee) / gain + (level - below)


def white_level(pixels: PixelFormat, samples: Array) -> float:
    """Return the level of white in the first plane. For floats, it depends on the samples."""
    if pixels.depth == 32:
        peak = float(np.max(samples, initial=0, where=np.isfinite(samples)))
        return peak if peak > MAX_UNIT_FLOAT else 1.0
    return nominal_white(pixels)


def nominal_white(pixels: PixelFormat) -> float:
    """Return the level of white in a format with integer samples."""
    return float(2**pixels.depth - 1 if pixels.full_range else 235 << (pixels.depth - 8))


def gamma_of(pixels: PixelFormat) -> float:
    """Return the power that takes mid-tones to linear light."""
    return GAMMAS.get(pixels.transfer, USUAL_GAMMA)


def normalized_colours(samples: Array, pixels: PixelFormat) -> Array:
    """Convert samples (..., planes or channels) to BGR or grey, with black at 0 and white at 1."""
    levels = samples[..., :3] - np.array(pixels.black, np.float32)
    levels /= white_level(pixels, samples) - pixels.black[0]
    if pixels.is_yuv:
        return cv2.transform(levels, YUV_TO_BGR)
    return np.asarray(np.nan_to_num(levels, nan=0, posinf=0, neginf=0))
