"""A small average of a few frames, on which the searches run, and the padding around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from fishstream.estimate.rim.ellipse import Circle, Floats, Mask

Pictures = Sequence[NDArray[np.uint8]]

REDUCED_PIXELS = 180_000
SMALLEST_SIDE = 24
# Padding is one colour, give or take this many levels of compression noise.
PADDING_TOLERANCE = 1.5
# A band with a caption on it is still padding if this much of each line is bare ...
CAPTIONED_BARE_SHARE = 0.5
# ... and it ends along a straight line this long, which no circle does.
STRAIGHT_END_SHARE = 0.45


@dataclass(frozen=True)
class Box:
    """Whole pixels from (left, top) up to but excluding (right, bottom)."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.bottom - self.top

    def cut(self, picture: Floats) -> Floats:
        return picture[self.top : self.bottom, self.left : self.right]

    def holds(self, points: Floats, margin: float = 0.0) -> Mask:
        """Which points, given as rows of (x, y), lie at least `margin` inside."""
        past_start = points >= (self.left + margin, self.top + margin)
        before_end = points <= (self.right - 1 - margin, self.bottom - 1 - margin)
        return np.asarray((past_start & before_end).all(axis=-1))

    def split(self, middle: int, stacked: bool) -> tuple["Box", "Box"]:
        """The front lens's part (right, or top when stacked), then the back lens's."""
        if stacked:
            upper = Box(self.left, self.top, self.right, middle)
            return upper, Box(self.left, middle, self.right, self.bottom)
        right = Box(middle, self.top, self.right, self.bottom)
        return right, Box(self.left, self.top, middle, self.bottom)


@dataclass(frozen=True)
class Reduced:
    """The frames' mean as float BGR, and how many full-size pixels one of its pixels spans."""

    picture: Floats
    scale: tuple[float, float]

    @property
    def frame(self) -> Box:
        return Box(0, 0, self.picture.shape[1], self.picture.shape[0])

    def enlarge(self, circle: Circle) -> Circle:
        across, down = self.scale
        center = ((circle.center[0] + 0.5) * across - 0.5, (circle.center[1] + 0.5) * down - 0.5)
        if circle.radius[0] == circle.radius[1]:
            # The two scales differ by rounding, which must not turn a circle into an ellipse.
            across = down = (across + down) / 2
        return Circle(center, (circle.radius[0] * across, circle.radius[1] * down))

    def enlarge_box(self, box: Box) -> Box:
        across, down = self.scale
        left, right = round(box.left * across), round(box.right * across)
        return Box(left, round(box.top * down), right, round(box.bottom * down))


def check_pictures(pictures: Pictures) -> None:
    if len(pictures) == 0:
        raise ValueError("at least one picture is needed")
    for picture in pictures:
        if picture.dtype != np.uint8 or picture.ndim != 3 or picture.shape[2] != 3:
            raise ValueError("pictures must be 8-bit with three channels")
        if picture.size == 0 or picture.shape != pictures[0].shape:
            raise ValueError("pictures must all have the same size, and not be empty")


def reduce_pictures(pictures: Pictures) -> Reduced:
    """Average the frames: noise and a moving scene fade, and the rim stays."""
    check_pictures(pictures)
    height, width = pictures[0].shape[:2]
    factor = max(1.0, (width * height / REDUCED_PIXELS) ** 0.5)
    size = (max(1, round(width / factor)), max(1, round(height / factor)))
    # Sampling to twice the size first is several times faster than an area average of everything.
    double = (2 * size[0], 2 * size[1])
    total = np.zeros((size[1], size[0], 3), np.float32)
    for picture in pictures:
        sampled = cv2.resize(picture, double) if factor > 1 else picture
        total += cv2.resize(sampled, size, interpolation=cv2.INTER_AREA)
    return Reduced(total / np.float32(len(pictures)), (width / size[0], height / size[1]))


def strongest_channel(values: Floats) -> Floats:
    """The same as `values.max(axis=-1)`, which is many times slower on so short an axis."""
    return np.asarray(np.maximum(np.maximum(values[..., 0], values[..., 1]), values[..., 2]))


def without_padding(picture: Floats, box: Box) -> Box:
    """Shrink the box past bands of one colour. Bands may be nested and differ in colour."""
    while min(box.width, box.height) >= SMALLEST_SIDE:
        rows = box.cut(picture)
        columns = rows.swapaxes(0, 1)
        left = box.left + _band_depth(columns)
        top = box.top + _band_depth(rows)
        right = max(left, box.right - _band_depth(columns[::-1]))
        bottom = max(top, box.bottom - _band_depth(rows[::-1]))
        inner = Box(left, top, right, bottom)
        if inner == box:
            break
        box = inner
    return box


def _band_depth(lines: Floats) -> int:
    """How many of the first lines are padding, with the line in which it blends away."""
    color = np.median(lines[0], axis=0)

    def bare_share(index: int) -> float:
        return float(np.mean(strongest_channel(np.abs(lines[index] - color)) <= PADDING_TOLERANCE))

    shares: list[float] = []
    while len(shares) < len(lines) and (share := bare_share(len(shares))) >= CAPTIONED_BARE_SHARE:
        shares.append(share)
    depth = len(shares)
    if 0 < depth < len(lines) - 1 and shares[-1] - bare_share(depth + 1) >= STRAIGHT_END_SHARE:
        return depth + 1
    depth = next((index for index, share in enumerate(shares) if share < 1), depth)
    return depth + 1 if depth else 0
