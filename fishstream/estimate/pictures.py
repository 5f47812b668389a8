"""Prepares the few frames from which estimates are made: it crops, shrinks and averages them.

Cropping removes the plain bars that letterboxing or padding adds. The straight end of a bar looks
like a rim to the circle detector, and a bar hides the edges by which a panorama is recognised.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.ellipse import Circle
from fishstream.geometry.space import Array, Size

Pictures = Sequence[NDArray[np.uint8]]

MAX_SMALL_SIZE = 768
# A small picture's sides are multiples of this, so that the borders between eyes and between cube
# faces fall between pixels.
SIZE_MULTIPLE = 24

SAMPLES_PER_LINE = 128
BAR_TOLERANCE = 1.5  # levels by which compression changes a plain colour
# A bar ends where this fraction of a line has another colour. A caption covers less.
BAR_END_FRACTION = 0.25
RINGING_LINES = 16  # compression artefacts reach this far from the end of a bar
# Along this fraction of a bar's end, the largest step must lie on the same line. A circle touches
# far less of one line.
STRAIGHT_END_FRACTION = 0.35
MAX_BAR_CONTRAST = 0.15  # within a bar, as a fraction of the contrast at its end
# A line with less than this fraction of the next line's contrast is blended with the bar.
FULL_CONTRAST = 0.9


def check_pictures(pictures: Pictures) -> None:
    """Raise ValueError unless the pictures are 8-bit BGR, not empty, and of one size."""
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
    """Return the mean of the pictures as a small float BGR image.

    Each side is limited by itself, so the aspect ratio may change. Averaging fades noise and a
    moving scene, and keeps the rim.
    """
    check_pictures(pictures)
    width, height = (
        int(np.clip(side // SIZE_MULTIPLE * SIZE_MULTIPLE, SIZE_MULTIPLE, MAX_SMALL_SIZE))
        for side in size_of(pictures[0])
    )
    total = np.zeros((height, width, 3), np.float32)
    for picture in pictures:
        if picture.shape[1] > 2 * width:  # several times faster than an area average of everything
            picture = np.asarray(cv2.resize(picture, (2 * width, 2 * height)), np.uint8)
        total += cv2.resize(picture, (width, height), interpolation=cv2.INTER_AREA)
    return total / np.float32(len(pictures))


def crop_to_circle(picture: Array, size: Size, circle: Circle) -> Array:
    """Return the square around a circle, with black where the frame ends.

    `circle` is in the pixels of a frame of `size`. `picture` shows that frame at any scale.
    """
    scale = np.divide(size_of(picture), size)
    radii = np.multiply(circle.radius, scale)
    corner = np.add(circle.center, 0.5) * scale - radii
    side = int(np.clip(2 * radii.max(), SIZE_MULTIPLE, MAX_SMALL_SIZE))
    steps = 2 * radii / side
    to_picture = np.column_stack([np.diag(steps), corner + steps / 2 - 0.5])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(picture, to_picture, (side, side), flags=flags)


class CropBox(NamedTuple):
    """A rectangle of whole pixels, from (left, top) up to but excluding (right, bottom)."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def size(self) -> Size:
        return self.right - self.left, self.bottom - self.top

    def crop(self, pictures: Pictures) -> Pictures:
        return [picture[self.top : self.bottom, self.left : self.right] for picture in pictures]


class CroppedFrames:
    """A few frames that are cropped to the same box, and their small mean."""

    def __init__(self, frames: Pictures, box: CropBox) -> None:
        self.box = box
        self.frame_size = size_of(frames[0])
        self.pictures = box.crop(frames)
        self.mean = small_mean(self.pictures)

    def in_frame(self, circle: Circle) -> Circle:
        """Convert a circle from the coordinates of the box to those of the whole frame."""
        x, y = circle.center
        return replace(circle, center=(x + self.box.left, y + self.box.top))


def crop_bars(frames: Pictures) -> CroppedFrames:
    """Return the frames without their letterbox bars or padding."""
    return CroppedFrames(frames, _box_inside_bars(frames))


def _box_inside_bars(pictures: Pictures) -> CropBox:
    """Return the box that is left when all bars, including nested ones, are removed."""
    check_pictures(pictures)
    box = CropBox(0, 0, *size_of(pictures[0]))
    while True:
        cropped = box.crop(pictures)
        rows = _sampled_rows(cropped)
        columns = _sampled_rows([picture.swapaxes(0, 1) for picture in cropped])
        inner = CropBox(
            box.left + _bar_thickness(columns),
            box.top + _bar_thickness(rows),
            box.right - _bar_thickness(columns[::-1]),
            box.bottom - _bar_thickness(rows[::-1]),
        )
        if inner == box or min(inner.size) < SIZE_MULTIPLE:
            return box
        box = inner


def _sampled_rows(pictures: Pictures) -> Array:
    """Return samples of each row of the frames' mean, shaped (rows, channels, samples)."""
    step = max(pictures[0].shape[1] // SAMPLES_PER_LINE, 1)
    samples = [picture[:, step // 2 :: step].swapaxes(1, 2) for picture in pictures]
    return np.asarray(np.mean(samples, axis=0, dtype=np.float32))


def _bar_thickness(lines: Array) -> int:
    """Return how many of the first lines have one colour, or 0 if it has no straight end."""
    colour = np.median(lines[0], axis=1, keepdims=True)
    contrasts = np.abs(lines - colour).max(axis=1)
    fractions = np.mean(contrasts > BAR_TOLERANCE, axis=1)
    plain = int(np.argmax(fractions > BAR_END_FRACTION))
    start = max(plain - RINGING_LINES, 0)
    near = contrasts[start : plain + RINGING_LINES + 2]
    if len(near) < 3:
        return 0
    steps = np.diff(near[:-1], axis=0)
    votes = np.bincount(steps.argmax(axis=0), steps.max(axis=0) > BAR_TOLERANCE)
    end = start + int(votes.argmax()) + 1
    on_bar = np.median(contrasts[:end].mean(axis=1))
    first, second = contrasts[end : end + 2].mean(axis=1)
    if (
        votes.max() < STRAIGHT_END_FRACTION * contrasts.shape[1]
        or on_bar > MAX_BAR_CONTRAST * second
    ):
        return 0
    return end + int(first < FULL_CONTRAST * second)
