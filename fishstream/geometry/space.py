"""The basic types of the geometry: rotations, grids of rays and the planes of a picture.

X points right, Y down and Z forward. The centre of the top-left pixel is (0, 0).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Size = tuple[int, int]  # width, height
Pair = tuple[float, float]  # x, y


def rotation(yaw: float = 0.0, pitch: float = 0.0, roll: float = 0.0) -> Array:
    """Return the matrix from the rays of an object that is rotated by these degrees to the world's.

    Yaw looks right, pitch then looks up, and roll then tips the object clockwise.
    """
    angles = np.radians([yaw, pitch, roll])
    cos_yaw, cos_pitch, cos_roll = np.cos(angles)
    sin_yaw, sin_pitch, sin_roll = np.sin(angles)
    right = np.array([[cos_yaw, 0, sin_yaw], [0, 1, 0], [-sin_yaw, 0, cos_yaw]])
    up = np.array([[1, 0, 0], [0, cos_pitch, -sin_pitch], [0, sin_pitch, cos_pitch]])
    clockwise = np.array([[cos_roll, -sin_roll, 0], [sin_roll, cos_roll, 0], [0, 0, 1]])
    return np.asarray(right @ up @ clockwise)


def euler_angles(matrix: Array) -> tuple[float, float, float]:
    """Return a matrix's yaw, pitch and roll in degrees. This is the inverse of `rotation`."""
    cos_pitch = np.hypot(matrix[0, 2], matrix[2, 2])
    pitch = np.arctan2(-matrix[1, 2], cos_pitch)
    if cos_pitch < 1e-9:  # gimbal lock: straight up or down, yaw and roll share an axis
        yaw, roll = np.arctan2(-matrix[2, 0], matrix[0, 0]), 0.0
    else:
        yaw, roll = np.arctan2(matrix[0, 2], matrix[2, 2]), np.arctan2(matrix[1, 0], matrix[1, 1])
    return float(np.degrees(yaw)), float(np.degrees(pitch)), float(np.degrees(roll))


def wrap_degrees(angle: float) -> float:
    """Return the equivalent angle above -180 and up to 180."""
    return 180 - (180 - angle) % 360


class Rays(NamedTuple):
    """A grid of rays, stored as `column_factors * row_factors`.

    The rays need not have unit length. A zero ray is drawn black.

    Most projections are a product of one factor per column and one per row, so their
    trigonometry is done once for each column and row, and not for each pixel.
    """

    # float32 (3, lines, width). Each line serves an equal number of consecutive rows.
    column_factors: Array
    row_factors: Array  # float32 (3, height)

    @classmethod
    def separable(cls, across: tuple[ArrayLike, ...], down: tuple[ArrayLike, ...]) -> "Rays":
        """Make rays from the X, Y and Z factors of each column (`across`) and row (`down`)."""
        columns = np.array(np.broadcast_arrays(*across), np.float32)
        rows = np.array(np.broadcast_arrays(*down), np.float32)
        return cls(columns.reshape(3, 1, -1), rows)

    @classmethod
    def dense(cls, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> "Rays":
        """Make rays from the X, Y and Z of each pixel."""
        pixels = np.array(np.broadcast_arrays(x, y, z), np.float32, order="C")
        return cls(pixels, np.ones(pixels.shape[:2], np.float32))

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_factors.shape[1], self.column_factors.shape[2]

    def vectors(self) -> Array:
        """Return the unit rays in float64, with the shape (height, width, 3)."""
        products = self.column_factors * self.row_factors[:, :, None]
        rays = np.moveaxis(products, 0, -1).astype(np.float64)
        length = np.linalg.norm(rays, axis=-1, keepdims=True)
        return np.asarray(rays / np.maximum(length, 1e-30))


class Plane(NamedTuple):
    """The subsampling and the siting of one plane of a picture, luma or chroma."""

    size: Size  # of the picture
    step: Size = (1, 1)  # picture pixels from one sample to the next
    offset: Pair = (0.0, 0.0)  # picture pixels from the middle of a block to its sample

    @property
    def shape(self) -> tuple[int, int]:
        return -(-self.size[1] // self.step[1]), -(-self.size[0] // self.step[0])

    @property
    def scale(self) -> Array:
        """The picture's width and height in samples, not rounded."""
        return np.asarray(np.divide(self.size, self.step))

    def locate(self, fraction: ArrayLike) -> Array:
        """Convert points from fractions of the picture to sample coordinates."""
        return np.asarray(
            np.asarray(fraction) * self.scale - 0.5 - np.divide(self.offset, self.step)
        )

    def sample_bounds(self, corners: ArrayLike) -> Array:
        """Return the first and last sample of a rectangle whose corners are given as fractions."""
        first, beyond = np.floor(np.asarray(corners) * self.scale + 0.5)
        return np.array([first, np.maximum(beyond - 1, first)])

    def positions(self, axis: int, samples: Array) -> Array:
        """Normalize sample coordinates on x (axis 0) or y (1), so that the edges are -1 and 1."""
        pixels = (samples + 0.5) * self.step[axis] + self.offset[axis]
        return np.asarray(2 * pixels / self.size[axis] - 1)
