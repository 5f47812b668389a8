"""The unknowns of a pair of lenses, and how far each is expected to be from its start."""

from collections.abc import Set
from dataclasses import dataclass, replace

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size, angles_of, rotation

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
BEND = 0.03  # the k1 of a Kannala-Brandt lens; an equisolid one has about -0.04
BEND_LIMITS = (-0.07, 0.14)
ROUND_TOLERANCE = 0.02
UNKNOWNS = 14
CENTER_INDICES, BEND_INDEX = [2, 3, 6, 7], 13


@dataclass(frozen=True)
class PairModel:
    start: Camera
    size: Size
    fixed: Fixed
    bend: float | None = 0.0  # the k1 that is given to equidistant lenses; None for an unknown
    center_hold: float = 1.0  # how much more firmly than usual the centres keep to their start

    @property
    def holds(self) -> Array:
        """How firmly each unknown is drawn to 0."""
        holds = np.ones(UNKNOWNS)
        holds[CENTER_INDICES] = self.center_hold
        return holds

    def camera(self, unknowns: Array) -> Camera:
        scale, gap = unknowns[:2]
        bend = unknowns[BEND_INDEX] * BEND if self.bend is None else self.bend
        places, turn = unknowns[2:10].reshape(2, 4), unknowns[10:13]
        lenses = []
        for index, sign in enumerate((1, -1)):
            lens, fixed = self.start.lenses[index], self.fixed[index]
            lens = widened(lens, float(np.exp(scale * SCALE + sign * gap * SCALE_GAP)), fixed)
            if self.bend != 0:
                lens = _bent(lens, float(np.clip(bend, *BEND_LIMITS)), fixed)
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


def _bent(lens: Lens, k1: float, fixed: Set[str]) -> Lens:
    """An equidistant lens with a bend, which leaves the seam where it was in the picture."""
    bent = replace(lens, model="kannala-brandt", coefficients=(k1,), calibrated_fov=None)
    seam_radius = 180 / lens.fov
    if "fov" in fixed:
        return widened(bent, float(bent.curve(np.pi / 2)[0]) / seam_radius, fixed)
    # The same curve over the whole sphere shows at which angle the rim now lies.
    whole = replace(bent, fov=360.0)
    rim = whole.off_axis(whole.curve(np.pi / 2)[0] / seam_radius)
    return replace(bent, fov=2 * float(np.degrees(rim)))


def turned(lens: Lens, turn: Array) -> Lens:
    """Turned about its own axes."""
    yaw, pitch, roll = angles_of(lens.pose @ turn)
    nearest_yaw = yaw + 360 * round((lens.yaw - yaw) / 360)
    return replace(lens, yaw=nearest_yaw, pitch=pitch, roll=roll)
