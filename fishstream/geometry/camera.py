"""What a frame holds: its layout, its lenses, and how the camera is mounted."""

import math
from dataclasses import dataclass

import numpy as np

from fishstream.geometry.cube import face_size
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size, rotation

# How many lenses each layout has.
LAYOUTS = {
    "fisheye": 1,
    "dual-fisheye": 2,
    "stereo-fisheye": 2,
    "perspective": 1,
    "equirect": 0,
    "half-equirect": 0,
    "cubemap": 0,
    "eac": 0,
    "gopro-max": 0,
}
LONGITUDE_SPANS = {"equirect": 2 * math.pi, "half-equirect": math.pi}
MOUNT_PITCHES = {"wall": 0.0, "ceiling": -90.0, "floor": 90.0}
SEAMS = ("blend", "cut", "front", "back")

DUAL_FISHEYE_FOV = 190.0
PERSPECTIVE_FOV = 90.0


@dataclass(frozen=True)
class Camera:
    layout: str = "fisheye"
    lenses: tuple[Lens, ...] = (Lens(),)  # front then back, or left eye then right eye
    mount: str = "wall"
    eye: int | None = None  # the one lens to look through, of a stereo pair

    @property
    def pose(self) -> Array:
        """Takes the camera's rays to the upright world's."""
        return rotation(pitch=MOUNT_PITCHES[self.mount])

    @property
    def fov(self) -> float:
        """Degrees seen across the camera's axis."""
        if self.layout == "half-equirect":
            return 180.0
        if self.layout == "dual-fisheye" or not self.lenses:
            return 360.0
        return self.lenses[0].fov

    def detail(self, size: Size) -> float:
        """Source pixels per radian."""
        if self.lenses:
            return max(max(lens.radius_pixels(size)) / lens.reach for lens in self.lenses)
        if self.layout in LONGITUDE_SPANS:
            return max(size[0] / LONGITUDE_SPANS[self.layout], size[1] / math.pi)
        return face_size(self.layout, size) / (math.pi / 2)

    def region(self, index: int) -> Array:
        """Two corners, in fractions, of the part of the frame that one lens may be read from."""
        corners = np.array([[0.0, 0.0], [1.0, 1.0]])
        if len(self.lenses) == 2:
            own, other = self.lenses[index], self.lenses[1 - index]
            apart = np.subtract(other.center, own.center)
            axis = np.argmax(np.abs(apart))
            low, high = sorted((own.center[axis], other.center[axis]))
            # Cameras crop each circle to its half of the frame, wherever its centre is.
            corners[int(apart[axis] > 0), axis] = 0.5 if low < 0.5 < high else (low + high) / 2
        return corners


def default_lenses(
    layout: str, size: Size, pixel_aspect: float = 1.0, stacked: bool = False
) -> tuple[Lens, ...]:
    """Ideal lenses, each inscribed in its part of the frame."""
    count = LAYOUTS[layout]
    if count == 0:
        return ()
    width, height = size[0] * pixel_aspect, size[1]
    if layout == "perspective":
        return (Lens("pinhole", PERSPECTIVE_FOV, radius=(0.5, 0.5 * width / height)),)
    cell = (width, height / count) if stacked else (width / count, height)
    radius = (min(cell) / 2 / width, min(cell) / 2 / height)
    if count == 1:
        return (Lens(radius=radius),)
    first, second = ((0.5, 0.25), (0.5, 0.75)) if stacked else ((0.25, 0.5), (0.75, 0.5))
    if layout == "stereo-fisheye":
        return Lens(center=first, radius=radius), Lens(center=second, radius=radius)
    front, back = (first, second) if stacked else (second, first)
    return (
        Lens(fov=DUAL_FISHEYE_FOV, center=front, radius=radius),
        Lens(fov=DUAL_FISHEYE_FOV, center=back, radius=radius, yaw=180.0),
    )
