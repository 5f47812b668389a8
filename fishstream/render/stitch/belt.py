"""The belt of the sphere around the seam, unrolled so that two lenses can be compared in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.space import Array, Plane, Rays

SEAM_DEGREES = 90.0  # off the front lens's axis
# Detail is the difference of two blurs, in pixels of the belt.
FINE_BLUR, COARSE_BLUR = 0.8, 2.5
RIM_LENGTH = 81  # what stays the same for this many columns is a rim, not the scene
CONTRAST_WINDOW = (31, 21)
NOISE = 1.0  # in levels of 255; fainter detail is not raised to full contrast
SHADOW = 25.0  # in levels of 255; it keeps noise in the dark from counting as a difference
# Differences are natural logarithms. One this broad, in pixels, and this small is exposure.
EXPOSURE_COLUMNS, MOST_LOCAL_EXPOSURE = 41, 0.15
MOST_DIFFERENCE = 0.5
TINY = 1e-6


class Sight(NamedTuple):
    """Where one lens sees each pixel of a belt."""

    x: Array
    y: Array

    @property
    def seen(self) -> Array:
        return is_seen(self.x)

    def read(self, plane: Array) -> Array:
        return cv2.remap(plane, self.x, self.y, cv2.INTER_LINEAR).astype(np.float32)


@dataclass(frozen=True)
class Belt:
    """Columns go round the front lens's axis, and rows lead from that lens to the back one."""

    step: float  # degrees from one pixel to the next
    reach: float  # degrees on either side of the seam

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * round(self.reach / self.step), round(360 / self.step)

    @property
    def offsets(self) -> Array:
        """Each row's degrees past the seam."""
        rows = self.shape[0]
        return (np.arange(rows) - (rows - 1) / 2) * self.step

    def rays(self, columns: Array, rows: Array) -> Rays:
        """The rays of a grid of places in the belt, as the front lens has them."""
        around = np.radians((columns + 0.5) * self.step)
        off_axis = np.radians(SEAM_DEGREES + self.offsets[0] + rows * self.step)
        across = np.cos(around), np.sin(around), 1.0
        return Rays.separable(across, (np.sin(off_axis), np.sin(off_axis), np.cos(off_axis)))

    def locate(self, rays: Array) -> tuple[Array, Array]:
        """The column and the row of each of the front lens's rays (..., 3)."""
        x, y, z = np.moveaxis(rays, -1, 0)
        around = np.degrees(np.arctan2(y, x)) % 360
        offset = np.degrees(np.arctan2(np.hypot(x, y), z)) - SEAM_DEGREES
        return around / self.step - 0.5, (offset - self.offsets[0]) / self.step

    @cached_property
    def _all_rays(self) -> Rays:
        return self.rays(np.arange(self.shape[1]), np.arange(self.shape[0]))

    def sights(self, camera: Camera, plane: Plane) -> list[Sight]:
        """Of the front lens, then of the back one."""
        tracers = [
            RayMapper(camera, camera.lenses[0].pose, plane, side) for side in ("front", "back")
        ]
        return [Sight(*tracer.trace(self._all_rays)[:2]) for tracer in tracers]


def inside(seen: Array, rows: int) -> Array:
    """As 0 or 1: the pixels of a belt that are at least so many rows away from any unseen one."""
    return cv2.erode(seen.astype(np.float32), np.ones((2 * rows + 1, 1), np.uint8))


def blurred(picture: Array, sigma: float) -> Array:
    side = 2 * round(2.5 * sigma) + 1
    return cv2.GaussianBlur(picture, (side, side), sigma)


def smoothed_around(columns: Array, sigma: float) -> Array:
    """Values for each column of a belt, blurred around the seam."""
    thrice = cv2.GaussianBlur(np.concatenate([columns] * 3)[None], (0, 1), sigma)
    return np.asarray(thrice[0, len(columns) : -len(columns)])


def ramp(values: Array, ends: tuple[float, float]) -> Array:
    """0 at the first end and 1 at the second, and no more or less beyond them."""
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1), np.float32)


def log_difference(front: Array, back: Array, shared: Array) -> Array:
    """How unlike two grey belts are, whatever their exposure. 0 where only one sees."""
    ratio = np.log((front + SHADOW) / (back + SHADOW))
    sample = ratio[::2, ::8][shared[::2, ::8] > 0]
    ratio = (ratio - (np.median(sample) if sample.size else 0)) * shared
    window = EXPOSURE_COLUMNS, 1
    local = np.clip(ratio, -MOST_LOCAL_EXPOSURE, MOST_LOCAL_EXPOSURE)
    ratio -= cv2.blur(local, window) / (cv2.blur(shared, window) + TINY)
    return np.asarray(np.minimum(np.abs(ratio), MOST_DIFFERENCE) * shared)


class Detailer:
    """The fine detail of grey belts at even contrast, whatever their exposure. 0 off the mask."""

    def __init__(self, mask: Array, rim_length: int = RIM_LENGTH) -> None:
        self._mask = mask
        self._rim_window = rim_length, 1
        self._fine_share = mask / (blurred(mask, FINE_BLUR) + TINY)
        self._coarse_share = mask / (blurred(mask, COARSE_BLUR) + TINY)
        self._rim_share = mask / (cv2.blur(mask, self._rim_window) + TINY)
        self._window_share = mask / (cv2.blur(mask, CONTRAST_WINDOW) + TINY)

    def __call__(self, strip: Array) -> Array:
        masked = strip * self._mask
        fine = blurred(masked, FINE_BLUR) * self._fine_share
        fine -= blurred(masked, COARSE_BLUR) * self._coarse_share
        fine -= cv2.blur(fine, self._rim_window) * self._rim_share
        power = cv2.blur(fine * fine, CONTRAST_WINDOW) * self._window_share
        return np.asarray(fine / np.sqrt(np.abs(power) + NOISE**2))
