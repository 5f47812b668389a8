"""Rotations as matrices, one (3, 3) or many (n, 3, 3). Angles are in radians."""

from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.space import Array

DOWN = np.array([0.0, 1.0, 0.0])
IDENTITY = np.eye(3)


def _scipy() -> Any:
    """Imported late, since it takes longer than the rest of a command's start."""
    from scipy.spatial.transform import Rotation

    return Rotation


def from_rotvec(vectors: Array) -> Array:
    """From an axis whose length is the angle."""
    if vectors.ndim == 1:
        return np.asarray(cv2.Rodrigues(vectors)[0])
    return np.asarray(_scipy().from_rotvec(vectors).as_matrix())


def to_rotvec(rotations: Array) -> Array:
    return np.asarray(_scipy().from_matrix(rotations).as_rotvec())


def from_quaternions(quaternions: Array) -> Array:
    return np.asarray(_scipy().from_quat(quaternions).as_matrix())


def to_quaternions(rotations: Array) -> Array:
    """Of the two that stand for each turn, the one nearer to the one before."""
    quaternions = _scipy().from_matrix(rotations).as_quat()
    signs = np.where(np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0, -1, 1)
    return np.asarray(quaternions * np.cumprod([1, *signs])[:, None])


def inverse(rotations: Array) -> Array:
    return rotations.swapaxes(-1, -2)


def nearest_rotation(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return np.asarray(left @ right)


def rotate(rotations: Array, rays: Array) -> Array:
    """Each ray turned by its own rotation."""
    return np.asarray(np.einsum("...ij,...j->...i", rotations, rays))


def rotation_angle(rotations: Array) -> Array:
    chord = np.linalg.norm(rotations - IDENTITY, axis=(-2, -1)) / np.sqrt(8)
    return np.asarray(2 * np.arcsin(np.minimum(chord, 1)))


def normalize(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))


def angle_between(first: Array, second: Array) -> Array:
    """Of unit rays."""
    return np.asarray(2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1)))


def rotation_between(start: Array, end: Array) -> Array:
    """The smallest rotation that takes one unit ray to another."""
    axis = np.cross(start, end)
    # Opposite rays may turn about any axis across them.
    across = np.cross(start, IDENTITY[np.argmin(np.abs(start), axis=-1)])
    axis = np.where(np.linalg.norm(axis, axis=-1, keepdims=True) > 1e-9, axis, across)
    return from_rotvec(normalize(axis) * angle_between(start, end)[..., None])


def yaw_rotation(heading_track: ArrayLike) -> Array:
    return from_rotvec(np.multiply.outer(heading_track, DOWN))


def cumulative_product(steps: Array) -> Array:
    """The first step, the first two, and so on, in as many rounds as the count has bits."""
    rotations = steps.copy()
    span = 1
    while span < len(rotations):
        rotations[span:] = rotations[:-span] @ rotations[span:]
        span *= 2
    return rotations
