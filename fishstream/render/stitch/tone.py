"""The tone curve that applies a gain without clipping. Both samplers compile these formulas.

A gain in linear light is also a gain on gamma-encoded levels, so most levels are only multiplied.
Above a knee, a parabola leads from that line to a fixed point just below white, and brighter levels
stay as they are. A lifted sky therefore keeps its detail, and a burnt-out one stays white when it
is darkened. The nearer the gain is to 1, the higher the knee lies.

Levels count from black.
"""

from fishstream.system.vector import Value, clamp, maximum, minimum, sqrt, where

# The curve's slope at the fixed point, for a gain above 1 and for one below.
LIFTED_SLOPE, DARKENED_SLOPE = 0.25, 3.0
HIGHEST_GAIN = 2.0  # with more, the parabola would turn down
NARROWEST_SHOULDER = 0.001
# B - Y for a unit of U, and R - Y for a unit of V, in BT.709. Other matrices are close enough,
# because the gains are measured with the same numbers.
CHROMA_SCALES = (1.8556, 1.5748)
LUMA_WEIGHTS = (0.0722, 0.7152, 0.2126)  # BGR


class ToneCurve:
    def __init__(self, gain: Value, fixed_point: Value) -> None:
        self._gain = gain = minimum(gain, HIGHEST_GAIN)
        self._fixed_point = fixed_point
        end_slope = where(gain > 1, gain * 0 + LIFTED_SLOPE, DARKENED_SLOPE)
        shoulder = clamp(2 * (gain - 1) / (gain - end_slope), NARROWEST_SHOULDER, 1) * fixed_point
        self._knee = fixed_point - shoulder
        self._curvature = (gain - 1) * fixed_point / (shoulder * shoulder)

    def apply(self, level: Value) -> Value:
        below = minimum(level, self._fixed_point)
        past_knee = maximum(below - self._knee, 0)
        return below * self._gain - self._curvature * past_knee * past_knee + (level - below)

    def invert(self, level: Value) -> Value:
        gain, below = self._gain, minimum(level, self._fixed_point)
        rise = maximum(below - gain * self._knee, 0)
        past_knee = 2 * rise / (gain + sqrt(maximum(gain * gain - 4 * self._curvature * rise, 0)))
        return (below + self._curvature * past_knee * past_knee) / gain + (level - below)

    def apply_to_chroma(
        self, chroma: Value, scale: Value | float, luma: Value, new_luma: Value
    ) -> Value:
        """U or V after blue or red has passed this curve, and luma has passed its own."""
        return (self.apply(luma + chroma * scale) - new_luma) * (1 / scale)
