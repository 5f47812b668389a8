"""Output projections, which give the ray that each pixel shows.

To add one, write its `rays(x, y, canvas)` and list it in `PROJECTIONS`. `x` holds the columns
and `y` the rows, each from -1 at one edge of the picture to 1 at the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fishstream.geometry.cube import Face, cubemap_faces, eac_faces
from fishstream.geometry.space import Array, Rays, Size

FULL_TURN = 2 * math.pi
# The default size of a view that magnifies its edges would grow without bound. It is limited to
# the side, in radians, of a square that has as many pixels as the whole sphere.
MAX_SPAN = math.sqrt(FULL_TURN * math.pi)


class Canvas(NamedTuple):
    """What a projection knows about the picture that it fills. Angles are in radians."""

    size: Size
    fov: float
    mount: str = "wall"
    camera_fov: float = math.pi
    faces: str = "3x2"

    def y_in_x_units(self, y: Array) -> Array:
        """Scale `y` by the aspect ratio, so that pixels are square."""
        return np.asarray(y * (self.size[1] / self.size[0]))


def perspective(x: Array, y: Array, canvas: Canvas) -> Rays:
    half_width = math.tan(canvas.fov / 2)
    return Rays.separable((x * half_width, 1, 1), (1, canvas.y_in_x_units(y) * half_width, 1))


def _spherical(longitude: Array, below: Array) -> Rays:
    """Return the rays for each column's longitude and each row's angle below the horizon."""
    is_valid = np.abs(below) <= math.pi / 2
    horizontal = np.cos(below) * is_valid
    across = (np.sin(longitude), 1, np.cos(longitude))
    return Rays.separable(across, (horizontal, np.sin(below) * is_valid, horizontal))


def _strip(x: Array, y: Array, canvas: Canvas) -> Rays:
    """Return the part of an equirect around the horizon, with square pixels."""
    return _spherical(x * canvas.fov / 2, canvas.y_in_x_units(y) * canvas.fov / 2)


def equirect(x: Array, y: Array, canvas: Canvas) -> Rays:
    if canvas.fov < FULL_TURN:
        return _strip(x, y, canvas)
    return _spherical(x * math.pi, y * math.pi / 2)


def half_equirect(x: Array, y: Array, canvas: Canvas) -> Rays:
    return _spherical(x * math.pi / 2, y * math.pi / 2)


def panorama(x: Array, y: Array, canvas: Canvas) -> Rays:
    """Unroll the image circle from its east point. On a wall, show a strip along the horizon."""
    if canvas.mount == "wall":
        return _strip(x, y, canvas)
    downward = 1 if canvas.mount == "ceiling" else -1
    off_axis = (1 - downward * y) * canvas.camera_fov / 4
    return _spherical(x * canvas.fov / 2 - math.pi / 2, downward * (math.pi / 2 - off_axis))


def cylindrical(x: Array, y: Array, canvas: Canvas) -> Rays:
    longitude = x * canvas.fov / 2
    height = canvas.y_in_x_units(y) * canvas.fov / 2
    return Rays.separable((np.sin(longitude), 1, np.cos(longitude)), (1, height, 1))


def mercator(x: Array, y: Array, canvas: Canvas) -> Rays:
    stretched = canvas.y_in_x_units(y) * canvas.fov / 2
    return _spherical(x * canvas.fov / 2, 2 * np.arctan(np.tanh(stretched / 2)))


def panini(x: Array, y: Array, canvas: Canvas) -> Rays:
    half_width = 2 * math.tan(canvas.fov / 4)
    longitude = 2 * np.arctan(x * half_width / 2)
    across = (np.sin(longitude), (1 + np.cos(longitude)) / 2, np.cos(longitude))
    return Rays.separable(across, (1, canvas.y_in_x_units(y) * half_width, 1))


def stereographic(x: Array, y: Array, canvas: Canvas) -> Rays:
    half_width = math.tan(canvas.fov / 4)
    right = (x * half_width).astype(np.float32)
    down = (canvas.y_in_x_units(y)[:, None] * half_width).astype(np.float32)
    return Rays.dense(right, down, (1 - right**2 - down**2) / 2)


def _circle(x: Array, y: Array, fov: float) -> tuple[Array, Array, Array]:
    """Return the X, Y and Z of an equidistant fisheye of radius 1, with zero rays outside it."""
    right, down = x.astype(np.float32), y.astype(np.float32)[:, None]
    radius = np.maximum(np.sqrt(right**2 + down**2), np.float32(1e-9))
    angle = radius * np.float32(fov / 2)
    inside = radius <= 1
    spread = np.sin(angle) / radius * inside
    return right * spread, down * spread, np.cos(angle) * inside


def fisheye(x: Array, y: Array, canvas: Canvas) -> Rays:
    return Rays.dense(*_circle(x, canvas.y_in_x_units(y), canvas.fov))


def dual_fisheye(x: Array, y: Array, canvas: Canvas) -> Rays:
    facing = np.where(x >= 0, 1, -1).astype(np.float32)  # the right circle is the front
    right, down, forward = _circle(2 * x - facing, 2 * canvas.y_in_x_units(y), canvas.fov)
    return Rays.dense(right * facing, down, forward * facing)


def _cube(x: Array, y: Array, faces: list[Face]) -> Rays:
    rays = np.zeros((3, len(y), len(x)), np.float32)
    for face in faces:
        columns, right = _on_face(x, face, axis=0)
        rows, down = _on_face(y, face, axis=1)
        to_right, to_down, outward = face.pose.T.astype(np.float32)[:, :, None, None]
        rays[:, rows, columns] = to_right * right + (to_down * down[:, None] + outward)
    return Rays.dense(*rays)


def _on_face(positions: Array, face: Face, axis: int) -> tuple[slice, Array]:
    """Return which of the rising positions lie in a face's cell, and their coordinates on it."""
    fractions = np.clip((positions + 1) / 2, 0, 1 - 1e-9)
    inside = slice(*np.searchsorted(fractions, face.cell[:, axis]))
    start, stop = face.square[:, axis]
    along = 2 * (fractions[inside] - start) / (stop - start) - 1
    along = np.tan(along * math.pi / 4) if face.equiangular else along
    return inside, along.astype(np.float32)


def cubemap(x: Array, y: Array, canvas: Canvas) -> Rays:
    return _cube(x, y, cubemap_faces(canvas.faces))


def eac(x: Array, y: Array, canvas: Canvas) -> Rays:
    return _cube(x, y, eac_faces(canvas.size))


def _flat_span(fov: float) -> float:
    return min(2 * math.tan(fov / 2), MAX_SPAN)


def _conformal_span(fov: float) -> float:
    return min(4 * math.tan(fov / 4), MAX_SPAN)


@dataclass(frozen=True)
class Projection:
    """A projection's function, and the defaults and limits of its views."""

    rays: Callable[[Array, Array, Canvas], Rays]
    fov: float  # the default, in degrees
    max_fov: float | None  # None where the FOV is fixed
    aspect: float  # the default width over height
    # Returns the picture's width for a FOV in radians, in units of one radian at its centre.
    span: Callable[[float], float] = float
    pitch: float = 0.0  # the default
    # It shows only a part of the scene, so by default it looks down from a ceiling.
    is_directional: bool = False


WIDESCREEN = 16 / 9

PROJECTIONS = {
    "perspective": Projection(perspective, 90, 175, WIDESCREEN, _flat_span, is_directional=True),
    "equirect": Projection(equirect, 360, 360, 2),
    "panorama": Projection(panorama, 360, 360, 4),
    "half-equirect": Projection(half_equirect, 180, None, 1),
    "cubemap": Projection(cubemap, 270, None, 3 / 2),
    "eac": Projection(eac, 270, None, 3 / 2),
    "stereographic": Projection(stereographic, 180, 350, 1, _conformal_span),
    "little-planet": Projection(stereographic, 270, 350, 1, _conformal_span, pitch=-90),
    "fisheye": Projection(fisheye, 180, 360, 1),
    "dual-fisheye": Projection(dual_fisheye, 180, 360, 2, lambda fov: 2 * fov),
    "cylindrical": Projection(cylindrical, 180, 360, 2),
    "panini": Projection(panini, 150, 320, WIDESCREEN, _conformal_span, is_directional=True),
    "mercator": Projection(mercator, 360, 360, 2),
}
