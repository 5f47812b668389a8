"""The overlap of two lenses, unrolled into a strip in which their pictures can be compared."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.space import Array, Plane, Rays

SEAM_DEGREES = 90.0  # off the front lens's axis
# Detail is a difference of Gaussians, with these sigmas in pixels of the strip.
FINE_BLUR, COARSE_BLUR = 0.8, 2.5
RIM_LENGTH = 81  # what stays the same for this many columns is a rim, not the scene
CONTRAST_WINDOW = (31, 21)
NOISE = 1.0  # in levels of 255; fainter detail is not raised to full contrast
SHADOW_OFFSET = 25.0  # in levels of 255; it keeps noise in the dark from counting as a difference
# Differences are natural logarithms. One that is this many columns wide and this small is
# taken for a difference in exposure.
EXPOSURE_COLUMNS, MAX_LOCAL_EXPOSURE = 41, 0.15
MAX_DIFFERENCE = 0.5
TINY = 1e-6


class StripMap(NamedTuple):
    """The position at which one lens shows each pixel of a strip, as for `cv2.remap`."""

    x: Array
    y: Array

    @property
    def seen(self) -> Array:
        return is_seen(self.x)

    def read(self, plane: Array) -> Array:
        return cv2.remap(plane, self.x, self.y, cv2.INTER_LINEAR).astype(np.float32)


@dataclass(frozen=True)
class OverlapStrip:
    """An equirectangular band around the seam, whose pole is the front lens's axis.

    Columns go round that axis, and rows lead from the front lens to the back one.
    """

    step: float  # degrees from one pixel to the next
    half_width: float  # degrees on either side of the seam

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * round(self.half_width / self.step), round(360 / self.step)

    @property
    def offsets(self) -> Array:
        """Each row's degrees past the seam."""
        rows = self.shape[0]
        return (np.arange(rows) - (rows - 1) / 2) * self.step

    def rays(self, columns: Array, rows: Array) -> Rays:
        """Return the rays of a grid of positions in the strip, in the front lens's coordinates."""
        around = np.radians((columns + 0.5) * self.step)
        off_axis = np.radians(SEAM_DEGREES + self.offsets[0] + rows * self.step)
        across = np.cos(around), np.sin(around), 1.0
        return Rays.separable(across, (np.sin(off_axis), np.sin(off_axis), np.cos(off_axis)))

    def locate(self, rays: Array) -> tuple[Array, Array]:
        """Return the column and the row of each of the front lens's rays (..., 3)."""
        x, y, z = np.moveaxis(rays, -1, 0)
        around = np.degrees(np.arctan2(y, x)) % 360
        offset = np.degrees(np.arctan2(np.hypot(x, y), z)) - SEAM_DEGREES
        return around / self.step - 0.5, (offset - self.offsets[0]) / self.step

    @cached_property
    def _all_rays(self) -> Rays:
        return self.rays(np.arange(self.shape[1]), np.arange(self.shape[0]))

    def maps(self, camera: Camera, plane: Plane) -> list[StripMap]:
        """Return the maps from a plane of the source to this strip, for the front and back lens."""
        mappers = [
            RayMapper(camera, camera.lenses[0].pose, plane, side) for side in ("front", "back")
        ]
        return [StripMap(*mapper.trace(self._all_rays)[:2]) for mapper in mappers]


def erode_rows(seen: Array, rows: int) -> Array:
    """Return 1 for the pixels of a strip that have no unseen one within so many rows, else 0."""
    return cv2.erode(seen.astype(np.float32), np.ones((2 * rows + 1, 1), np.uint8))


def blurred(picture: Array, sigma: float) -> Array:
    side = 2 * round(2.5 * sigma) + 1
    return cv2.GaussianBlur(picture, (side, side), sigma)


def blur_around_seam(columns: Array, sigma: float) -> Array:
    """Blur one value for each column of a strip, with a Gaussian that wraps around."""
    thrice = cv2.GaussianBlur(np.concatenate([columns] * 3)[None], (0, 1), sigma)
    return np.asarray(thrice[0, len(columns) : -len(columns)])


def ramp(values: Array, ends: tuple[float, float]) -> Array:
    """Map values linearly to 0 at the first end and 1 at the second, and clip them there."""
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1), np.float32)


def log_difference(front: Array, back: Array, shared: Array) -> Array:
    """Return the absolute log ratio of two grey strips, without their difference in exposure.

    It is 0 outside the mask `shared`.
    """
    ratio = np.log((front + SHADOW_OFFSET) / (back + SHADOW_OFFSET))
    sample = ratio[::2, ::8][shared[::2, ::8] > 0]
    ratio = (ratio - (np.median(sample) if sample.size else 0)) * shared
    window = EXPOSURE_COLUMNS, 1
    local = np.clip(ratio, -MAX_LOCAL_EXPOSURE, MAX_LOCAL_EXPOSURE)
    ratio -= cv2.blur(local, window) / (cv2.blur(shared, window) + TINY)
    return np.asarray(np.minimum(np.abs(ratio), MAX_DIFFERENCE) * shared)


class DetailFilter:
    """A band-pass filter with local contrast normalization for grey strips, within a mask.

    Its result does not depend on the exposure, and is 0 outside the mask.
    """

    def __init__(self, mask: Array, rim_length: int = RIM_LENGTH) -> None:
        self._mask = mask
        self._rim_window = rim_length, 1
        self._fine_scale = mask / (blurred(mask, FINE_BLUR) + TINY)
        self._coarse_scale = mask / (blurred(mask, COARSE_BLUR) + TINY)
        self._rim_scale = mask / (cv2.blur(mask, self._rim_window) + TINY)
        self._window_scale = mask / (cv2.blur(mask, CONTRAST_WINDOW) + TINY)

    def __call__(self, strip: Array) -> Array:
        masked = strip * self._mask
        fine = blurred(masked, FINE_BLUR) * self._fine_scale
        fine -= blurred(masked, COARSE_BLUR) * self._coarse_scale
        fine -= cv2.blur(fine, self._rim_window) * self._rim_scale
        power = cv2.blur(fine * fine, CONTRAST_WINDOW) * self._window_scale
        return np.asarray(fine / np.sqrt(np.abs(power) + NOISE**2))
