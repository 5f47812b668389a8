"""Axes, rotations and rays. X points right, Y down and Z forward."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Size = tuple[int, int]  # width, height
Pair = tuple[float, float]  # x, y


def rotation(yaw: float = 0.0, pitch: float = 0.0, roll: float = 0.0) -> Array:
    """The matrix that takes the rays of something turned by these degrees to its parent's."""
    angles = np.radians([yaw, pitch, roll])
    cos_yaw, cos_pitch, cos_roll = np.cos(angles)
    sin_yaw, sin_pitch, sin_roll = np.sin(angles)
    right = np.array([[cos_yaw, 0, sin_yaw], [0, 1, 0], [-sin_yaw, 0, cos_yaw]])
    up = np.array([[1, 0, 0], [0, cos_pitch, -sin_pitch], [0, sin_pitch, cos_pitch]])
    clockwise = np.array([[cos_roll, -sin_roll, 0], [sin_roll, cos_roll, 0], [0, 0, 1]])
    return np.asarray(right @ up @ clockwise)


def angles_of(matrix: Array) -> tuple[float, float, float]:
    """Yaw, pitch and roll in degrees: the inverse of `rotation`."""
    level = np.hypot(matrix[0, 2], matrix[2, 2])
    pitch = np.arctan2(-matrix[1, 2], level)
    if level < 1e-9:  # straight up or down, where yaw and roll are the same turn
        yaw, roll = np.arctan2(-matrix[2, 0], matrix[0, 0]), 0.0
    else:
        yaw, roll = np.arctan2(matrix[0, 2], matrix[2, 2]), np.arctan2(matrix[1, 0], matrix[1, 1])
    return float(np.degrees(yaw)), float(np.degrees(pitch)), float(np.degrees(roll))


def wrap_degrees(angle: float) -> float:
    """The same direction, above -180 and up to 180."""
    return 180 - (180 - angle) % 360


class Rays(NamedTuple):
    """A grid of rays of any length, held as `across * down`. A zero ray is drawn black.

    Most projections are a product of one factor per column and one per row, so their
    trigonometry is done once a line and not once a pixel.
    """

    across: Array  # float32 (3, lines, width); each line serves an equal share of the rows
    down: Array  # float32 (3, height)

    @classmethod
    def separable(cls, across: tuple[ArrayLike, ...], down: tuple[ArrayLike, ...]) -> "Rays":
        """From the X, Y and Z factors of each column and of each row."""
        columns = np.array(np.broadcast_arrays(*across), np.float32)
        rows = np.array(np.broadcast_arrays(*down), np.float32)
        return cls(columns.reshape(3, 1, -1), rows)

    @classmethod
    def dense(cls, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> "Rays":
        """From the X, Y and Z of each pixel."""
        pixels = np.array(np.broadcast_arrays(x, y, z), np.float32, order="C")
        return cls(pixels, np.ones(pixels.shape[:2], np.float32))

    @property
    def shape(self) -> tuple[int, int]:
        return self.down.shape[1], self.across.shape[2]

    def vectors(self) -> Array:
        """Unit rays, shaped (height, width, 3)."""
        rays = np.moveaxis(self.across * self.down[:, :, None], 0, -1).astype(np.float64)
        length = np.linalg.norm(rays, axis=-1, keepdims=True)
        return np.asarray(rays / np.maximum(length, 1e-30))


class Plane(NamedTuple):
    """Where the samples of one plane, luma or chroma, sit in a picture."""

    size: Size  # of the picture
    step: Size = (1, 1)  # picture pixels from one sample to the next
    offset: Pair = (0.0, 0.0)  # picture pixels from the middle of a block to its sample

    @property
    def shape(self) -> tuple[int, int]:
        return -(-self.size[1] // self.step[1]), -(-self.size[0] // self.step[0])

    @property
    def scale(self) -> Array:
        """Samples across the whole picture, in x and y."""
        return np.asarray(np.divide(self.size, self.step))

    def locate(self, fraction: ArrayLike) -> Array:
        """The sample coordinates of a point given in fractions of the picture."""
        return np.asarray(
            np.asarray(fraction) * self.scale - 0.5 - np.divide(self.offset, self.step)
        )

    def whole_samples(self, corners: ArrayLike) -> Array:
        """The first and the last sample in a rectangle given by two corners, in fractions."""
        first, beyond = np.floor(np.asarray(corners) * self.scale + 0.5)
        return np.array([first, np.maximum(beyond - 1, first)])

    def positions(self, axis: int, samples: Array) -> Array:
        """Sample coordinates along x (0) or y (1) as -1 to 1, from edge to edge."""
        pixels = (samples + 0.5) * self.step[axis] + self.offset[axis]
        return np.asarray(2 * pixels / self.size[axis] - 1)
