"""The unknowns of a pair of lenses, and how far each is expected to be from its start."""

from collections.abc import Set
from dataclasses import dataclass, replace

import numpy as np

from fishstream.estimate.curve import RIM_TERMS, curved
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size, euler_angles, rotation

# For each lens, the profile keys whose values must not change.
Fixed = tuple[Set[str], ...]

# Each unknown counts in these units, its likely error. The overlap shows only sums and differences
# of some unknowns, and then the units decide how a correction is shared out.
SCALE = 0.05  # of both FOVs, as a share
SCALE_GAP = 0.0015  # between the two FOVs
CENTER = 0.01  # in radii
# A tilted sensor or a rolling shutter leaves a circle slightly out of round, in any direction.
SQUEEZE = 0.003
ELLIPSE_SQUEEZE = 0.01  # of a circle that is an ellipse already
TILT, ROLL = 2.0, 5.0  # degrees
RIM_BEND = 0.3  # degrees; see `rim_bend`
ROUND_TOLERANCE = 0.02
UNKNOWNS = 14
CENTER_INDICES, RIM_INDEX = [2, 3, 6, 7], 13


@dataclass(frozen=True, eq=False)
class PairModel:
    start: Camera
    size: Size
    fixed: Fixed
    curve: Array | None = None  # the terms that are given to equidistant lenses
    center_hold: float = 1.0  # how much more firmly than usual the centres keep to their start

    @property
    def holds(self) -> Array:
        """How firmly each unknown is drawn to 0."""
        holds = np.ones(UNKNOWNS)
        holds[CENTER_INDICES] = self.center_hold
        return holds

    def terms(self, unknowns: Array) -> Array:
        """Of the curve. The overlap may change it at the rim, which is all that it shows."""
        return np.asarray(self.curve + unknowns[RIM_INDEX] * RIM_BEND * RIM_TERMS)

    def camera(self, unknowns: Array) -> Camera:
        scale, gap = unknowns[:2]
        places, turn = unknowns[2:10].reshape(2, 4), unknowns[10:13]
        lenses = []
        for index, sign in enumerate((1, -1)):
            lens, fixed = self.start.lenses[index], self.fixed[index]
            lens = widened(lens, float(np.exp(scale * SCALE + sign * gap * SCALE_GAP)), fixed)
            if self.curve is not None:
                lens = _with_curve(lens, self.terms(unknowns), fixed)
            lenses.append(self._placed(lens, places[index], fixed))
        if "roll" not in self.fixed[1]:
            lenses[1] = turned(lenses[1], rotation(*(turn * (TILT, TILT, ROLL))))
        return replace(self.start, lenses=tuple(lenses))

    def _placed(self, lens: Lens, place: Array, fixed: Set[str]) -> Lens:
        if "center" not in fixed:
            x, y = lens.center + place[:2] * CENTER * lens.radius
            lens = replace(lens, center=(float(x), float(y)))
        if "radius" in fixed:
            return lens
        wide, high = lens.radius_pixels(self.size)
        is_round = abs(wide / high - 1) < ROUND_TOLERANCE
        squeeze = float(np.exp(place[2] * (SQUEEZE if is_round else ELLIPSE_SQUEEZE)))
        shear = float(place[3] * SQUEEZE)
        radius = lens.radius[0] * squeeze, lens.radius[1] / squeeze
        return replace(lens, radius=radius, skew=(lens.skew[0] + shear, lens.skew[1] + shear))


def widened(lens: Lens, factor: float, fixed: Set[str]) -> Lens:
    """With more degrees to a pixel: by its FOV, or by its radius where the FOV is fixed."""
    if "fov" not in fixed:
        return lens.with_fov(lens.fov * factor)
    if "radius" not in fixed:
        return replace(lens, radius=(lens.radius[0] / factor, lens.radius[1] / factor))
    return lens


def _with_curve(lens: Lens, terms: Array, fixed: Set[str]) -> Lens:
    """The seam stays where it was in the picture. Under a fixed FOV the rim moves instead."""
    result = curved(lens, terms)
    if "fov" not in fixed:
        return result
    result = replace(result, fov=lens.fov, radius=lens.radius)
    return widened(result, float(result.curve(np.pi / 2)[0]) * lens.fov / 180, fixed)


def turned(lens: Lens, turn: Array) -> Lens:
    """Turned about its own axes."""
    yaw, pitch, roll = euler_angles(lens.pose @ turn)
    nearest_yaw = yaw + 360 * round((lens.yaw - yaw) / 360)
    return replace(lens, yaw=nearest_yaw, pitch=pitch, roll=roll)
