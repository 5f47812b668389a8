"""A coarse mesh over each lens's part of the frame, and the corrections at its nodes."""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size
from fishstream.render.stitch.strip import SEAM_DEGREES, OverlapStrip
from fishstream.render.stitch.tone import LUMA_WEIGHTS

NODES_PER_RADIUS = 80
MIN_SPACING = 2  # pixels
MAX_NODES = 192  # along a side
DIFFERENCE_STEP = 1e-3  # radians, for finite differences
# From the gains of blue, green and red to those of luma, blue and red.
YUV_GAINS = np.array([LUMA_WEIGHTS, (1, 0, 0), (0, 0, 1)])


class Mesh:
    """The nodes of one lens. They lie like the pixels of a small copy of its part of the frame."""

    def __init__(self, camera: Camera, index: int, size: Size) -> None:
        self._lens = camera.lenses[index]
        self._other_lens = camera.lenses[1 - index]
        self._front_pose = camera.lenses[0].pose
        self._size = size
        self.region = np.clip(camera.region(index), 0, 1)
        self.side = 1 if index == 0 else -1  # the direction of a strip's rows towards this rim
        corner = self.region[0] * size
        extent = np.maximum(np.ptp(self.region, axis=0) * size, 1)
        spacing = max(min(self._lens.radius_pixels(size)) / NODES_PER_RADIUS, MIN_SPACING)
        counts = np.clip(np.rint(extent / spacing), 2, MAX_NODES).astype(int)
        lines = [(np.arange(count) + 0.5) / count for count in counts]
        pixels = np.stack(np.meshgrid(*lines), axis=-1) * extent + corner - 0.5
        self.pixels = pixels.astype(np.float32)  # the position of each node in the frame
        self.shape: tuple[int, int] = pixels.shape[:2]
        self._pixels_to_nodes = np.column_stack(
            [np.diag(counts / extent), -pixels[0, 0] * counts / extent]
        )
        self.radii = self.radii_of(pixels, Plane(size))
        self._rays = self._lens.unproject(pixels, size) @ self._front_pose
        self._strip_maps: dict[OverlapStrip, tuple[Array, Array]] = {}

    def radii_of(self, samples: Array, plane: Plane) -> Array:
        """Return the distance of positions (..., 2) from the centre, up to 1 at the rim."""
        offsets = (samples - plane.locate(self._lens.center)) / (plane.scale * self._lens.radius)
        return np.asarray(np.minimum(np.hypot(offsets[..., 0], offsets[..., 1]), 1), np.float32)

    def interpolate(self, values: Array, pixels: Array) -> Array:
        """Interpolate values that are given at the nodes, at other pixels of the frame."""
        nodes = cv2.transform(pixels, self._pixels_to_nodes)
        found = cv2.remap(values, nodes, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        return np.atleast_3d(found)

    def sample_strip(self, values: Array, strip: OverlapStrip) -> Array:
        """Sample a strip at each node. Its first and last rows extend to the lenses' axes."""
        if strip not in self._strip_maps:
            columns, rows = strip.locate(self._rays)
            rows = np.clip(rows, 0, strip.shape[0] - 1)
            self._strip_maps[strip] = columns.astype(np.float32), rows.astype(np.float32)
        found = cv2.remap(values, *self._strip_maps[strip], cv2.INTER_LINEAR, None, cv2.BORDER_WRAP)
        return np.atleast_3d(found)

    def fade(self, start: float, end: float) -> Array:
        """Return a smoothstep that is 1 up to `start` degrees from the seam, and 0 from `end`."""
        t = np.clip((end - self.seam_distance) / (end - start), 0, 1)
        return np.asarray(t * t * (3 - 2 * t))

    @cached_property
    def pixels_in_other_lens(self) -> Array:
        """Where the other lens shows each node's ray. Rays past its rim are clamped to the rim."""
        lens = self._other_lens
        x, y, z = np.moveaxis(self._rays @ self._front_pose.T @ lens.pose, -1, 0)
        phi = np.arctan2(y, x)
        theta = np.minimum(np.arctan2(np.hypot(x, y), z), lens.max_theta)
        sin_theta = np.sin(theta)
        rays = np.dstack([sin_theta * np.cos(phi), sin_theta * np.sin(phi), np.cos(theta)])
        return lens.project(rays @ lens.pose.T, self._size).astype(np.float32)

    @cached_property
    def seam_distance(self) -> Array:
        """Each node's degrees from the seam, positive towards this lens's axis."""
        off_axis = np.degrees(np.arccos(np.clip(self._rays[..., 2], -1, 1)))
        return np.asarray(self.side * (SEAM_DEGREES - off_axis), np.float32)

    @cached_property
    def rim_distance(self) -> Array:
        """Each node's degrees from the rim."""
        return np.degrees(self._lens.max_theta - self._lens.theta_at(self.radii)).astype(np.float32)

    @cached_property
    def is_shown(self) -> Array:
        """Whether each node is in the image circle or next to it."""
        return cv2.dilate((self.radii < 1).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0

    @cached_property
    def pixels_per_degree(self) -> tuple[Array, Array]:
        """How each node moves in the frame for a degree along the seam, and for one across it."""
        step = DIFFERENCE_STEP
        along = np.cross((0, 0, 1), self._rays)
        across = np.cross(along, self._rays)
        across /= np.maximum(np.linalg.norm(across, axis=-1, keepdims=True), step)
        rays = np.stack([self._rays, self._rays + step * along, self._rays + step * across])
        pixels = self._lens.project(rays @ self._front_pose.T, self._size)
        rates = np.radians((pixels[1:] - pixels[0]) / step).astype(np.float32)
        return rates[0], rates[1]


class DisplacementField(NamedTuple):
    """What aligns one lens with the other, at each node of its mesh."""

    shifts: Array  # where each node is read from, in pixels from the node itself
    other_weight: Array  # from 0 to 1: how far the other lens's picture replaces this one


class LensCorrection(NamedTuple):
    """All that is done to one lens, at each node of its mesh."""

    shifts: Array  # this and the next are as in `DisplacementField`
    other_weight: Array
    gains: Array  # on the encoded levels of each channel; in YUV, of luma, blue and red


class StitchCorrections(NamedTuple):
    """All that is done to one frame."""

    lenses: list[LensCorrection]  # front, then back
    fixed_point: float  # of the tone curve, as a fraction of white


def combine_corrections(
    mesh: Mesh, gains: Array | None, displacement: DisplacementField | None, pixels: PixelFormat
) -> LensCorrection:
    """Join a lens's BGR or grey gains with its displacement, for frames of this format."""
    if gains is None:
        gains = np.ones((*mesh.shape, 3 if pixels.is_yuv else min(pixels.channels, 3)), np.float32)
    elif displacement:  # vignetting belongs to the position at which a pixel was recorded
        gains = mesh.interpolate(gains, mesh.pixels + displacement.shifts)
    if pixels.is_yuv:
        gains = cv2.transform(gains, YUV_GAINS)
    elif pixels.channels == 4:
        gains = np.dstack([gains, np.ones(mesh.shape, np.float32)])
    if displacement is None:
        return LensCorrection(np.zeros_like(mesh.pixels), np.zeros(mesh.shape, np.float32), gains)
    return LensCorrection(*displacement, gains)


def interpolate_corrections(
    before: StitchCorrections, after: StitchCorrections, progress: float
) -> StitchCorrections:
    """Interpolate linearly, from `before` at a progress of 0 to `after` at 1."""

    def mix(first: Array, second: Array) -> Array:
        return cv2.addWeighted(first, 1 - progress, second, progress, 0).reshape(first.shape)

    pairs = zip(before.lenses, after.lenses, strict=True)
    # The tone curve's effect is proportional to the reciprocal of its fixed point.
    fixed_point = 1 / ((1 - progress) / before.fixed_point + progress / after.fixed_point)
    return StitchCorrections([LensCorrection(*map(mix, *pair)) for pair in pairs], fixed_point)
