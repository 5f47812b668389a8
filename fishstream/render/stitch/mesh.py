"""A coarse mesh over one lens's part of the frame. Corrections are worked out at its nodes."""

from functools import cached_property

import cv2
import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size
from fishstream.render.stitch.belt import SEAM_DEGREES, Belt

NODES_PER_RADIUS = 80
LEAST_SPACING = 2  # pixels
MOST_NODES = 192  # along a side


class Mesh:
    """The nodes lie like the pixels of a small copy of the lens's part."""

    def __init__(self, camera: Camera, index: int, size: Size) -> None:
        self._lens = camera.lenses[index]
        self._other_lens = camera.lenses[1 - index]
        self._front_pose = camera.lenses[0].pose
        self._size = size
        self.region = np.clip(camera.region(index), 0, 1)
        self.side = 1 if index == 0 else -1  # the sign of belt rows that lead to this lens's rim
        corner = self.region[0] * size
        extent = np.maximum(np.ptp(self.region, axis=0) * size, 1)
        spacing = max(min(self._lens.radius_pixels(size)) / NODES_PER_RADIUS, LEAST_SPACING)
        counts = np.clip(np.rint(extent / spacing), 2, MOST_NODES).astype(int)
        lines = [(np.arange(count) + 0.5) / count for count in counts]
        pixels = np.stack(np.meshgrid(*lines), axis=-1) * extent + corner - 0.5
        self.pixels = pixels.astype(np.float32)
        self.shape: tuple[int, int] = pixels.shape[:2]
        self._to_nodes = np.column_stack(
            [np.diag(counts / extent), -pixels[0, 0] * counts / extent]
        )
        self.radii = self.radii_of(pixels, Plane(size))
        self._rays = self._lens.unproject(pixels, size) @ self._front_pose
        self._places: dict[Belt, tuple[Array, Array]] = {}

    def radii_of(self, samples: Array, plane: Plane) -> Array:
        """How far places (..., 2) in a plane are from the centre, up to 1 at the rim."""
        offsets = (samples - plane.locate(self._lens.center)) / (plane.scale * self._lens.radius)
        return np.asarray(np.minimum(np.hypot(offsets[..., 0], offsets[..., 1]), 1), np.float32)

    def read(self, values: Array, pixels: Array) -> Array:
        """Values at the nodes, for other places in the frame."""
        nodes = cv2.transform(pixels, self._to_nodes)
        found = cv2.remap(values, nodes, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        return np.atleast_3d(found)

    @cached_property
    def twins(self) -> Array:
        """Where the other lens has what each node shows. Past its rim, a place on that."""
        lens = self._other_lens
        x, y, z = np.moveaxis(self._rays @ self._front_pose.T @ lens.pose, -1, 0)
        around, off_axis = (
            np.arctan2(y, x),
            np.minimum(np.arctan2(np.hypot(x, y), z), lens.max_theta),
        )
        sideways = np.sin(off_axis)
        rays = np.dstack([sideways * np.cos(around), sideways * np.sin(around), np.cos(off_axis)])
        return lens.project(rays @ lens.pose.T, self._size).astype(np.float32)

    @cached_property
    def depth(self) -> Array:
        """Each node's degrees from the seam, positive towards this lens's axis."""
        off_axis = np.degrees(np.arccos(np.clip(self._rays[..., 2], -1, 1)))
        return np.asarray(self.side * (SEAM_DEGREES - off_axis), np.float32)

    @cached_property
    def room(self) -> Array:
        """Each node's degrees from the rim."""
        return np.degrees(self._lens.max_theta - self._lens.theta_at(self.radii)).astype(np.float32)

    @cached_property
    def is_shown(self) -> Array:
        """Whether each node is in the circle or next to it."""
        return cv2.dilate((self.radii < 1).astype(np.uint8), np.ones((3, 3), np.uint8)) > 0

    def fade(self, start: float, end: float) -> Array:
        """1 up to `start` degrees from the seam, easing to 0 at `end`."""
        share = np.clip((end - self.depth) / (end - start), 0, 1)
        return np.asarray(share * share * (3 - 2 * share))

    def look_up(self, values: Array, belt: Belt) -> Array:
        """Values laid out as a belt, at each node. The first and last rows reach on for ever."""
        if belt not in self._places:
            columns, rows = belt.locate(self._rays)
            rows = np.clip(rows, 0, belt.shape[0] - 1)
            self._places[belt] = columns.astype(np.float32), rows.astype(np.float32)
        found = cv2.remap(values, *self._places[belt], cv2.INTER_LINEAR, None, cv2.BORDER_WRAP)
        return np.atleast_3d(found)

    @cached_property
    def pixels_per_degree(self) -> tuple[Array, Array]:
        """How each node moves in the frame for a degree along the seam, and for one across it."""
        nudge = 1e-3
        along = np.cross((0, 0, 1), self._rays)
        across = np.cross(along, self._rays)
        across /= np.maximum(np.linalg.norm(across, axis=-1, keepdims=True), nudge)
        rays = np.stack([self._rays, self._rays + nudge * along, self._rays + nudge * across])
        pixels = self._lens.project(rays @ self._front_pose.T, self._size)
        rates = np.radians((pixels[1:] - pixels[0]) / nudge).astype(np.float32)
        return rates[0], rates[1]
