"""What two lenses show of the same things, in a few frames."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.reduced import Pictures
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size
from fishstream.render.stitch.belt import Belt, Detailer, inside
from fishstream.system.threads import in_strips

RIM_DEGREES = 1.0  # next to the rim the picture is dark and smeared
# Pictures are halved until a belt's pixel spans no more than this many of theirs.
MOST_PIXELS_PER_STEP = 2.0
JUDGED_BELT = Belt(step=0.25, reach=3.0)
# An overlap that covers less of the judged belt than this is marked down, as it agrees by chance.
FULL_COVER = 0.25


class Detail(NamedTuple):
    """Belts of fine detail, shaped (frames, rows, columns), and where they hold any."""

    front: Array
    back: Array
    front_mask: Array
    back_mask: Array


class Overlap:
    def __init__(self, pictures: Pictures) -> None:
        self.size: Size = pictures[0].shape[1], pictures[0].shape[0]
        self._pyramid = [[cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY) for picture in pictures]]

    def pixels_per_degree(self, camera: Camera) -> float:
        return math.radians(camera.pixels_per_radian(self.size))

    def greys(self, camera: Camera, step: float) -> list[Array]:
        """The frames, small enough to be sampled every `step` degrees."""
        excess = self.pixels_per_degree(camera) * step / MOST_PIXELS_PER_STEP
        level = max(math.ceil(math.log2(excess)), 0)
        while len(self._pyramid) <= level:
            self._pyramid.append([_halved(grey) for grey in self._pyramid[-1]])
        return self._pyramid[level]

    def detail(self, camera: Camera, belt: Belt, shared_only: bool = True) -> Detail:
        greys = self.greys(camera, belt.step)
        sights = belt.sights(camera, Plane((greys[0].shape[1], greys[0].shape[0])))
        masks = [inside(sight.seen, round(RIM_DEGREES / belt.step)) for sight in sights]
        if shared_only:  # with one mask, its border bends the detail of both lenses alike
            masks = [masks[0] * masks[1]] * 2

        def of_lens(lens: int, _: int) -> Array:
            detail = Detailer(masks[lens])
            return np.stack([detail(sights[lens].read(grey)) for grey in greys])

        front, back = in_strips(2, of_lens, 1)
        return Detail(front, back, *masks)

    def agreement(self, camera: Camera, belt: Belt = JUDGED_BELT) -> float:
        """The correlation of the lenses' detail at the seam: 1 at best, near 0 a degree apart."""
        front, back, mask, _ = self.detail(camera, belt)
        return correlation(front, back) * min(float(mask.mean()) / FULL_COVER, 1.0)


def correlation(one: Array, other: Array) -> float:
    """Of two pictures of detail."""
    power = math.sqrt(float(np.sum(one * one)) * float(np.sum(other * other)))
    return float(np.sum(one * other)) / (power + 1)  # the 1 keeps a blank picture at 0


def _halved(grey: Array) -> Array:
    size = max(grey.shape[1] // 2, 1), max(grey.shape[0] // 2, 1)
    # At half size this is the mean of four pixels, and unlike INTER_AREA it is quick at odd sizes.
    return cv2.resize(grey, size, interpolation=cv2.INTER_LINEAR)
