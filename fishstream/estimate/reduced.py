"""The few frames that estimates are made from, and their small average."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.rim.ellipse import Circle
from fishstream.geometry.space import Array, Size

Pictures = Sequence[NDArray[np.uint8]]

LONGEST_SIDE = 768
# Sides are multiples of this, so that the borders of eyes and cube faces fall between pixels.
SIDE_STEP = 24


def check_pictures(pictures: Pictures) -> None:
    if len(pictures) == 0:
        raise ValueError("at least one picture is needed")
    for picture in pictures:
        if picture.dtype != np.uint8 or picture.ndim != 3 or picture.shape[2] != 3:
            raise ValueError("pictures must be 8-bit with three channels")
        if picture.size == 0 or picture.shape != pictures[0].shape:
            raise ValueError("pictures must all have the same size, and not be empty")


def size_of(picture: Array) -> Size:
    return picture.shape[1], picture.shape[0]


def small_mean(pictures: Pictures) -> Array:
    """Float BGR, stretched towards a square. Noise and a moving scene fade, and the rim stays."""
    check_pictures(pictures)
    width, height = (
        int(np.clip(side // SIDE_STEP * SIDE_STEP, SIDE_STEP, LONGEST_SIDE))
        for side in size_of(pictures[0])
    )
    total = np.zeros((height, width, 3), np.float32)
    for picture in pictures:
        if picture.shape[1] > 2 * width:  # several times faster than an area average of everything
            picture = np.asarray(cv2.resize(picture, (2 * width, 2 * height)), np.uint8)
        total += cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)
    return total / np.float32(len(pictures))


def around_circle(picture: Array, size: Size, circle: Circle) -> Array:
    """The square around a circle of a frame of this size, black where the frame ends."""
    scale = np.divide(size_of(picture), size)
    radii = np.multiply(circle.radius, scale)
    corner = np.add(circle.center, 0.5) * scale - radii
    side = int(np.clip(2 * radii.max(), SIDE_STEP, LONGEST_SIDE))
    steps = 2 * radii / side
    to_picture = np.column_stack([np.diag(steps), corner + steps / 2 - 0.5])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(picture, to_picture, (side, side), flags=flags)
