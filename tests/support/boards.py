"""Pictures of a chessboard through a known lens, made without the product's geometry."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

SIZE = (800, 760)
CENTER = (404.3, 377.1)
RADIUS = 370.0
RIM = np.radians(110)
OVERSAMPLING = 2
PAPER, WALL = np.float32(220), np.float32(120)


def true_angle(radius):
    """A 220 degree lens that is none of the product's models: radians at a radius in pixels."""
    return np.arcsin(np.minimum(radius / RADIUS * np.sin(0.42 * RIM), 1)) / 0.42


@cache
def _rays():
    x, y = (
        (np.arange(side * OVERSAMPLING) + 0.5) / OVERSAMPLING - 0.5 - middle
        for side, middle in zip(SIZE, CENTER, strict=True)
    )
    x, y = np.meshgrid(x, y)
    radius = np.hypot(x, y)
    angle = true_angle(radius)
    rays = np.dstack([x / radius * np.sin(angle), y / radius * np.sin(angle), np.cos(angle)])
    return rays.astype(np.float32), radius <= RADIUS


def board_pictures(poses, board=(8, 6), seed=0):
    """Each pose is degrees off axis and around it, a tilt in x and y, and a distance in squares."""
    rays, inside = _rays()
    random = np.random.default_rng(seed)
    half = np.add(board, 1, dtype=np.float32) / 2
    for off_axis, around, tilt_x, tilt_y, distance in poses:
        aim = Rotation.from_euler("ZX", [around, off_axis], degrees=True)
        turn = (aim * Rotation.from_euler("xy", [tilt_x, tilt_y], degrees=True)).as_matrix()
        eye = (-aim.apply([0, 0, distance]) @ turn).astype(np.float32)
        local = rays @ turn.astype(np.float32)
        along = -eye[2] / np.maximum(local[..., 2], 1e-6)
        x, y = eye[0] + along * local[..., 0], eye[1] + along * local[..., 1]
        # Soft edges, so that a corner's place is not rounded to the samples.
        waves = np.clip(4 * np.sin(np.pi * np.array([x + half[0], y + half[1]])), -1, 1)
        squares = 125 - 95 * waves[0] * waves[1]
        beyond = np.maximum(np.abs(x) - half[0], np.abs(y) - half[1])
        picture = np.where(beyond < 0, squares, np.where(beyond < 0.7, PAPER, WALL)) * inside
        picture = cv2.resize(picture, SIZE, interpolation=cv2.INTER_AREA)
        noisy = cv2.GaussianBlur(picture, (0, 0), 0.6) + random.normal(0, 1.5, picture.shape)
        yield np.clip(noisy, 0, 255).astype(np.uint8)


def varied_poses(seed=0):
    """Boards in the middle, half way out, and with their last corners close to the rim."""
    random = np.random.default_rng(seed)
    rings = [(5, 4.5, 2), (45, 6, 4), (75, 7, 4), (88, 8.5, 5)]
    return [
        (off_axis, 360 * index / count + off_axis, *random.uniform(-20, 20, 2), distance)
        for off_axis, distance, count in rings
        for index in range(count)
    ]
