"""Helpers for rotation matrices, either one (3, 3) or a stack (n, 3, 3), and for unit rays.

Angles are in radians. A rotation vector is an axis whose length is the angle. Conversions go to
scipy and OpenCV. The rest is written in numpy, because it works on stacks of plain matrices, and
because every command loads this module and must not wait for scipy.
"""

from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.space import Array

DOWN = np.array([0.0, 1.0, 0.0])
IDENTITY = np.eye(3)


def _scipy() -> Any:
    """Return scipy's `Rotation`, whose import takes longer than the rest of a command's start."""
    from scipy.spatial.transform import Rotation

    return Rotation


def from_rotvec(vectors: Array) -> Array:
    """Convert rotation vectors to matrices."""
    if vectors.ndim == 1:
        return np.asarray(cv2.Rodrigues(vectors)[0])
    return np.asarray(_scipy().from_rotvec(vectors).as_matrix())


def to_rotvec(rotations: Array) -> Array:
    """Convert matrices to rotation vectors."""
    return np.asarray(_scipy().from_matrix(rotations).as_rotvec())


def from_quaternions(quaternions: Array) -> Array:
    """Convert quaternions (x, y, z, w) to matrices."""
    return np.asarray(_scipy().from_quat(quaternions).as_matrix())


def to_quaternions(rotations: Array) -> Array:
    """Convert a sequence of matrices to quaternions (x, y, z, w) that can be interpolated.

    Both q and -q stand for one rotation. The sign that is nearer to the previous sample is chosen.
    """
    quaternions = _scipy().from_matrix(rotations).as_quat()
    signs = np.where(np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0, -1, 1)
    return np.asarray(quaternions * np.cumprod([1, *signs])[:, None])


def inverse(rotations: Array) -> Array:
    return rotations.swapaxes(-1, -2)


def nearest_rotation(matrix: Array) -> Array:
    """Return the rotation nearest to a 3 x 3 matrix (orthogonal Procrustes, by SVD)."""
    left, _, right = np.linalg.svd(matrix)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return np.asarray(left @ right)


def rotate(rotations: Array, rays: Array) -> Array:
    """Multiply each ray by its own matrix."""
    return np.asarray(np.einsum("...ij,...j->...i", rotations, rays))


def rotation_angle(rotations: Array) -> Array:
    """Return the angle of each rotation, from its chordal distance to the identity."""
    chord = np.linalg.norm(rotations - IDENTITY, axis=(-2, -1)) / np.sqrt(8)
    return np.asarray(2 * np.arcsin(np.minimum(chord, 1)))


def normalize(vectors: Array) -> Array:
    """Scale each vector to length 1. A zero vector stays zero."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))


def angle_between(first: Array, second: Array) -> Array:
    """Return the angle between unit rays. Unlike an arccosine, it is accurate near zero."""
    return np.asarray(2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1)))


def rotation_between(start: Array, end: Array) -> Array:
    """Return the smallest rotation that takes the unit ray `start` to `end`."""
    axis = np.cross(start, end)
    # For opposite rays, any perpendicular axis will do.
    across = np.cross(start, IDENTITY[np.argmin(np.abs(start), axis=-1)])
    axis = np.where(np.linalg.norm(axis, axis=-1, keepdims=True) > 1e-9, axis, across)
    return from_rotvec(normalize(axis) * angle_between(start, end)[..., None])


def yaw_rotation(heading_track: ArrayLike) -> Array:
    """Return rotations about the vertical axis by the angles `headings`."""
    return from_rotvec(np.multiply.outer(heading_track, DOWN))


def cumulative_product(steps: Array) -> Array:
    """Return the products of the first 1, 2, ... n matrices, by a scan in log2(n) rounds."""
    rotations = steps.copy()
    span = 1
    while span < len(rotations):
        rotations[span:] = rotations[:-span] @ rotations[span:]
        span *= 2
    return rotations
