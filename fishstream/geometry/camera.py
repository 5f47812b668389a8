"""Describes a source: the layout of its frames, its lenses, and how the camera is mounted."""

import math
from dataclasses import dataclass

import numpy as np

from fishstream.geometry.cube import Face, faces_of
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
Margins = tuple[float, float, float, float]  # left, top, right, bottom, in fractions of the sphere
Pose = tuple[float, float, float]  # yaw, pitch and roll, in degrees

NO_MARGINS: Margins = (0, 0, 0, 0)
FRONT_HALF: Margins = (0.25, 0, 0.25, 0)
EQUIRECT_LAYOUTS = ("equirect", "half-equirect")
SIDE_BY_SIDE, TOP_BOTTOM = "side-by-side", "top-bottom"
EYES = {"left": 0, "right": 1, "both": None}
MOUNT_PITCHES = {"wall": 0.0, "ceiling": -90.0, "floor": 90.0}
SEAMS = ("blend", "cut", "front", "back")

DUAL_FISHEYE_FOV = 190.0
PERSPECTIVE_FOV = 90.0
WHOLE_PICTURE = np.array([[0.0, 0.0], [1.0, 1.0]])
MIN_COVERAGE = 0.001  # the fraction of the sphere's width and height that margins must leave


@dataclass(frozen=True)
class Camera:
    """All that is needed to find the source pixel that shows a ray."""

    layout: str = "fisheye"
    lenses: tuple[Lens, ...] = (Lens(),)  # front then back, or left eye then right eye
    mount: str = "wall"
    eye: int | None = None  # the index of the only eye or lens that is used
    # The rest describes a picture that is already stitched.
    stereo: str | None = None  # how two eyes share the frame
    is_right_eye_first: bool = False
    tagged_pose: Pose = (0.0, 0.0, 0.0)  # how a player would rotate it, by its metadata
    margins: Margins = NO_MARGINS  # what an equirect picture leaves out
    padding: float = 0.0  # on each side of a cubemap's face, in fractions of its width

    @property
    def pose(self) -> Array:
        """The rotation from the camera's rays to the upright world's."""
        return np.asarray(rotation(*self.tagged_pose) @ rotation(pitch=MOUNT_PITCHES[self.mount]))

    @property
    def packing(self) -> str | None:
        """How two eyes are packed into the frame, or None for a mono camera."""
        if self.layout != "stereo-fisheye":
            return self.stereo
        return TOP_BOTTOM if self.is_stacked else SIDE_BY_SIDE

    @property
    def is_stacked(self) -> bool:
        """Whether two lenses lie one above the other."""
        return len(self.lenses) == 2 and self.region(0)[:, 0].tolist() == [0, 1]

    @property
    def fov(self) -> float:
        """The whole camera's field of view in degrees."""
        if self.layout == "half-equirect":
            return 180.0
        if self.layout == "dual-fisheye" or not self.lenses:
            return 360.0
        return self.lenses[0].fov

    def pixels_per_radian(self, size: Size) -> float:
        """Return the mean angular resolution of frames of `size`, along the finer axis."""
        if self.lenses:
            return max(max(lens.radius_pixels(size)) / lens.max_theta for lens in self.lenses)
        face = self.faces(size)[0]
        if self.layout in EQUIRECT_LAYOUTS:
            width, height = (face.square[1] - face.square[0]) * size
            return float(max(width / (2 * math.pi), height / math.pi))
        return float((face.cell[1, 1] - face.cell[0, 1]) * size[1] / (math.pi / 2))

    def faces(self, size: Size) -> list[Face]:
        """Return the faces of a stitched picture. An equirect is one face, for the whole sphere."""
        corner, extent = np.zeros(2), np.ones(2)
        if self.stereo:
            axis = int(self.stereo == TOP_BOTTOM)
            corner[axis] = 0.5 * (bool(self.eye) != self.is_right_eye_first)
            extent[axis] = 0.5
        width, height = np.maximum(np.rint(extent * size), 1).astype(int).tolist()
        if self.layout in EQUIRECT_LAYOUTS:
            faces = [self._equirect_face()]
        else:
            faces = faces_of(self.layout, (width, height))
        return [_placed(_unpadded(face, self.padding), corner, extent) for face in faces]

    def _equirect_face(self) -> Face:
        margins = FRONT_HALF if self.layout == "half-equirect" else self.margins
        before, after = np.reshape(margins, (2, 2))
        coverage = np.maximum(1 - before - after, MIN_COVERAGE)
        return Face(np.eye(3), (WHOLE_PICTURE - before) / coverage, WHOLE_PICTURE)

    def region(self, index: int) -> Array:
        """Return two corners, as fractions, of the part of the frame that belongs to one lens."""
        corners = WHOLE_PICTURE.copy()
        if len(self.lenses) == 2:
            own, other = self.lenses[index], self.lenses[1 - index]
            apart = np.subtract(other.center, own.center)
            axis = np.argmax(np.abs(apart))
            low, high = sorted((own.center[axis], other.center[axis]))
            # Cameras crop each circle to its half of the frame, wherever its centre is.
            corners[int(apart[axis] > 0), axis] = 0.5 if low < 0.5 < high else (low + high) / 2
        return corners


def _unpadded(face: Face, padding: float) -> Face:
    inset = (face.square[1] - face.square[0]) * padding
    return face._replace(square=face.square + np.array([inset, -inset]))


def _placed(face: Face, corner: Array, extent: Array) -> Face:
    """Convert a face from fractions of one eye's picture to fractions of the frame."""
    square, cell = corner + face.square * extent, corner + face.cell * extent
    return face._replace(square=square, cell=cell, overlap=face.overlap * extent[0])


def default_lenses(
    layout: str, size: Size, pixel_aspect: float = 1.0, stacked: bool = False
) -> tuple[Lens, ...]:
    """Return a layout's ideal lenses, each with its circle inscribed in its part of the frame.

    Args:
        pixel_aspect: The width of a pixel over its height.
        stacked: Whether two circles lie one above the other, and not side by side.
    """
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
