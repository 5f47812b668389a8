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


def from_vectors(vectors: Array) -> Array:
    """From an axis whose length is the angle."""
    if vectors.ndim == 1:
        return np.asarray(cv2.Rodrigues(vectors)[0])
    return np.asarray(_scipy().from_rotvec(vectors).as_matrix())


def to_vectors(turns: Array) -> Array:
    return np.asarray(_scipy().from_matrix(turns).as_rotvec())


def from_quaternions(quaternions: Array) -> Array:
    return np.asarray(_scipy().from_quat(quaternions).as_matrix())


def to_quaternions(turns: Array) -> Array:
    """Of the two that stand for each turn, the one nearer to the one before."""
    quaternions = _scipy().from_matrix(turns).as_quat()
    flips = np.where(np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0, -1, 1)
    return np.asarray(quaternions * np.cumprod([1, *flips])[:, None])


def inverse(turns: Array) -> Array:
    return turns.swapaxes(-1, -2)


def nearest_turn(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return np.asarray(left @ right)


def applied(turns: Array, rays: Array) -> Array:
    """Each ray turned by its own rotation."""
    return np.asarray(np.einsum("...ij,...j->...i", turns, rays))


def angle_of(turns: Array) -> Array:
    chord = np.linalg.norm(turns - IDENTITY, axis=(-2, -1)) / np.sqrt(8)
    return np.asarray(2 * np.arcsin(np.minimum(chord, 1)))


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30))


def angle_between(first: Array, second: Array) -> Array:
    """Of unit rays."""
    return np.asarray(2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1)))


def shortest_turn(start: Array, end: Array) -> Array:
    """The smallest rotation that takes one unit ray to another."""
    axis = np.cross(start, end)
    # Opposite rays may turn about any axis across them.
    across = np.cross(start, IDENTITY[np.argmin(np.abs(start), axis=-1)])
    axis = np.where(np.linalg.norm(axis, axis=-1, keepdims=True) > 1e-9, axis, across)
    return from_vectors(unit(axis) * angle_between(start, end)[..., None])


def about_vertical(headings: ArrayLike) -> Array:
    return from_vectors(np.multiply.outer(headings, DOWN))


def running_product(steps: Array) -> Array:
    """The first step, the first two, and so on, in as many rounds as the count has bits."""
    turns = steps.copy()
    span = 1
    while span < len(turns):
        turns[span:] = turns[:-span] @ turns[span:]
        span *= 2
    return turns
