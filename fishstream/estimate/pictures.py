"""The few frames that estimates are made from, and their small average."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.ellipse import Circle
from fishstream.geometry.space import Array, Size

Pictures = Sequence[NDArray[np.uint8]]

LONGEST_SIDE = 768
# Sides are multiples of this, so that the borders of eyes and cube faces fall between pixels.
SIDE_STEP = 24

SAMPLES = 128  # along each line
TOLERANCE = 1.5  # levels by which compression changes a plain colour
# A bar has ended when this share of a line has another colour. A caption covers less.
ENDING_SHARE = 0.25
RINGING_LINES = 16  # compression disturbs a bar this far from its end
# Along this share of a bar, the largest step lies on the same line. A circle touches far less.
STRAIGHT_SHARE = 0.35
MOST_BAR_CONTRAST = 0.15  # within a bar, as a share of the contrast at its end
FULL_CONTRAST = 0.9  # a line with less, compared with the next, is blended with the bar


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


class Box(NamedTuple):
    """Whole pixels from (left, top) up to but excluding (right, bottom)."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def size(self) -> Size:
        return self.right - self.left, self.bottom - self.top

    def crop(self, pictures: Pictures) -> Pictures:
        return [picture[self.top : self.bottom, self.left : self.right] for picture in pictures]


class Cropped:
    """The same box of a few frames, and its small mean."""

    def __init__(self, frames: Pictures, box: Box) -> None:
        self.box = box
        self.frame_size = size_of(frames[0])
        self.pictures = box.crop(frames)
        self.mean = small_mean(self.pictures)

    def in_frame(self, circle: Circle) -> Circle:
        """A circle in the box's pixels, moved to the whole frame's."""
        x, y = circle.center
        return replace(circle, center=(x + self.box.left, y + self.box.top))


def without_bars(frames: Pictures) -> Cropped:
    return Cropped(frames, _between_bars(frames))


def _between_bars(pictures: Pictures) -> Box:
    """The part of the frames that is left without their bars, which may be nested."""
    check_pictures(pictures)
    box = Box(0, 0, *size_of(pictures[0]))
    while True:
        cropped = box.crop(pictures)
        rows = _sampled_rows(cropped)
        columns = _sampled_rows([picture.swapaxes(0, 1) for picture in cropped])
        inner = Box(
            box.left + _bar_depth(columns),
            box.top + _bar_depth(rows),
            box.right - _bar_depth(columns[::-1]),
            box.bottom - _bar_depth(rows[::-1]),
        )
        if inner == box or min(inner.size) < SIDE_STEP:
            return box
        box = inner


def _sampled_rows(pictures: Pictures) -> Array:
    """The mean of the frames, shaped (rows, channels, samples)."""
    step = max(pictures[0].shape[1] // SAMPLES, 1)
    samples = [picture[:, step // 2 :: step].swapaxes(1, 2) for picture in pictures]
    return np.asarray(np.mean(samples, axis=0, dtype=np.float32))


def _bar_depth(lines: Array) -> int:
    """How many of the first lines are of one colour, if that colour ends along a straight line."""
    colour = np.median(lines[0], axis=1, keepdims=True)
    contrasts = np.abs(lines - colour).max(axis=1)
    shares = np.mean(contrasts > TOLERANCE, axis=1)
    plain = int(np.argmax(shares > ENDING_SHARE))
    start = max(plain - RINGING_LINES, 0)
    near = contrasts[start : plain + RINGING_LINES + 2]
    if len(near) < 3:
        return 0
    steps = np.diff(near[:-1], axis=0)
    votes = np.bincount(steps.argmax(axis=0), steps.max(axis=0) > TOLERANCE)
    end = start + int(votes.argmax()) + 1
    on_bar = np.median(contrasts[:end].mean(axis=1))
    first, second = contrasts[end : end + 2].mean(axis=1)
    if votes.max() < STRAIGHT_SHARE * contrasts.shape[1] or on_bar > MOST_BAR_CONTRAST * second:
        return 0
    return end + int(first < FULL_CONTRAST * second)
