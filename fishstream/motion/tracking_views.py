"""Redraws what a camera sees as small undistorted views, so that all layouts are measured alike.

The views are stereographic and stacked in one column: one view for a single lens, and six for a
whole sphere. That projection preserves angles, so a corner looks the same wherever it moves.
"""

import math
from dataclasses import replace

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.cube import FACE_DIRECTIONS
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.space import Array, Plane, Rays, Size, rotation
from fishstream.motion.rotations import IDENTITY, inverse, rotate

CELL_SIZE = 20  # pixels; the sides of a view are whole numbers of cells
CUBE_HALF_EXTENT = 2 * math.tan(math.radians(54) / 2)  # a cube's face, with a margin for motion
MAX_SINGLE_VIEW_ANGLE = math.radians(115)  # off the axis; a camera that sees more gets six views
RIM = 9  # pixels next to the edge of the image, where a lens is dark and soft
CLEARANCE = 5  # pixels from that edge, so that a tracked patch lies wholly inside
PROBE_RAYS = 20000  # rays that are traced to measure what a camera sees
MAX_UPSCALE = 1.3  # a small frame is enlarged by at most this factor
BLUR = 0.3  # sigma against aliasing, in pixels of the views


class TrackingViews:
    """Maps between a camera's frames, a column of stereographic views, and upright rays.

    An upright ray has the camera's pose applied already. `pixels` is the wanted area of all views
    together. Three masks have the column's `shape`: `seen` marks what the camera covers, `clear`
    where a tracked patch fits, and `usable` where features may be detected.
    """

    def __init__(self, camera: Camera, frame_size: Size, pixels: int) -> None:
        if camera.layout == "stereo-fisheye":
            camera = replace(camera, eye=camera.eye or 0)
        self._camera = camera
        self._view_rotations, half_extent = _choose_views(camera, frame_size)
        source_resolution = camera.pixels_per_radian(frame_size)
        # The resolution at the centre of a view.
        self.pixels_per_radian = min(
            math.sqrt(pixels / (4 * len(self._view_rotations) * half_extent.prod())),
            source_resolution * MAX_UPSCALE,
        )
        self._view_size = CELL_SIZE * np.maximum(
            np.round(2 * half_extent * self.pixels_per_radian / CELL_SIZE), 3
        ).astype(int)
        self.shape = len(self._view_rotations) * int(self._view_size[1]), int(self._view_size[0])
        step = 2 ** max(int(math.log2(source_resolution / self.pixels_per_radian)), 0)
        self._plane = Plane(frame_size, (step, step))
        self._blur = BLUR * source_resolution / step / self.pixels_per_radian
        grid = np.stack(np.meshgrid(np.arange(self.shape[1]), np.arange(self.shape[0])), axis=-1)
        rays = self.rays(grid)
        self._rays = Rays.dense(*np.moveaxis(rays, -1, 0))
        self._unrotated_maps = self._maps(IDENTITY)
        self.seen = is_seen(self._unrotated_maps[0])
        self.clear = self.interior(self.seen, CLEARANCE)
        # Views overlap. Each ray belongs to the view whose centre is nearest.
        nearest = np.argmax(rays @ self._view_rotations[:, :, 2].T, axis=-1)
        self.usable = (nearest == self.view_index(grid)) & self.interior(self.seen, RIM)

    def view_index(self, points: Array) -> Array:
        """Return the index of the view that contains each pixel position."""
        return np.asarray(
            np.clip((points[..., 1] + 0.5) // self._view_size[1], 0, len(self._view_rotations) - 1),
            int,
        )

    def rays(self, points: Array) -> Array:
        """Unproject pixel positions (..., 2) to unit rays (..., 3)."""
        view = self.view_index(points)
        x = (points[..., 0] + (0.5 - self._view_size[0] / 2)) / self.pixels_per_radian
        y = (points[..., 1] + (0.5 - self._view_size[1] * (view + 0.5))) / self.pixels_per_radian
        quarter_square = (x * x + y * y) / 4
        rays = np.stack([x, y, 1 - quarter_square], axis=-1) / (1 + quarter_square)[..., None]
        return rotate(self._view_rotations[view], rays)

    def points(self, rays: Array) -> Array:
        """Project rays to pixel positions, each in the view that it belongs to."""
        view = np.argmax(rays @ self._view_rotations[:, :, 2].T, axis=-1)
        x, y, z = rotate(inverse(self._view_rotations[view]), rays).T
        scale = 2 * self.pixels_per_radian / np.maximum(1 + z, 1e-6)
        middle_x, middle_y = self._view_size[0] / 2, self._view_size[1] * (view + 0.5)
        return np.stack([middle_x + x * scale - 0.5, middle_y + y * scale - 0.5], axis=-1)

    def cells(self, points: Array) -> Array:
        """Return the index of the grid cell that contains each position, or is nearest to it."""
        last = np.array(self.shape[::-1]) // CELL_SIZE - 1
        column, row = np.clip(points // CELL_SIZE, 0, last).astype(int).T
        return np.asarray(row * (self.shape[1] // CELL_SIZE) + column)

    def interior(self, seen: Array, margin: int) -> Array:
        """Erode the mask `seen` by `margin` pixels, and also from the border of each view."""
        mask = seen.astype(np.uint8)
        mask[:: self._view_size[1]] = mask[-1] = mask[:, 0] = mask[:, -1] = 0
        return np.asarray(cv2.erode(mask, np.ones((2 * margin + 1,) * 2, np.uint8)) > 0)

    def downscale(self, frame: Frame) -> Array:
        """Return the frame's luma in 8 bits, at about the resolution of the views."""
        picture = frame.planes[0]
        remaining = self._plane.step[0]
        while remaining > 1:
            # A factor of 4 reads only the centre of each block, which saves half the time.
            factor = 4 if remaining == self._plane.step[0] >= 4 else 2
            height, width = (max(side // factor, 1) for side in picture.shape[:2])
            picture = cv2.resize(picture[: factor * height, : factor * width], (width, height))
            remaining //= factor
        if picture.ndim == 3:
            picture = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
        depth = frame.format.depth
        if picture.dtype.kind == "f":  # linear light
            picture, depth = 255 * np.sqrt(np.clip(np.nan_to_num(picture), 0, 1)), 8
        picture = cv2.GaussianBlur(picture, (0, 0), self._blur)
        if picture.dtype == np.uint8:
            return picture
        return cv2.convertScaleAbs(picture, alpha=2.0 ** (8 - depth))

    def draw(self, downscaled: Array, to_views: Array | None = None) -> tuple[Array, Array]:
        """Warp a downscaled frame into the views, and return them with the mask of what is seen.

        `to_views` is an optional rotation from the frame's rays to those of the views.
        """
        maps = self._unrotated_maps if to_views is None else self._maps(to_views)
        picture = cv2.remap(downscaled, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return picture, self.seen if to_views is None else is_seen(maps[0])

    def _maps(self, to_views: Array) -> tuple[Array, Array]:
        to_camera = inverse(to_views @ self._camera.pose)
        maps = RayMapper(self._camera, to_camera, self._plane, "cut").trace(self._rays)
        return maps.x, maps.y


def fibonacci_sphere(count: int) -> Array:
    """Return unit rays spread evenly over the sphere, from straight down to straight up."""
    y = 1 - (2 * np.arange(count) + 1) / count
    around = np.arange(count) * math.pi * (3 - math.sqrt(5))
    radius = np.sqrt(1 - y * y)
    return np.stack([radius * np.cos(around), y, radius * np.sin(around)], axis=-1)


def _choose_views(camera: Camera, frame_size: Size) -> tuple[Array, Array]:
    """Return the rotation of each view, and their common half width and half height."""
    lens_pose = camera.lenses[camera.eye or 0].pose if camera.lenses else IDENTITY
    rays = fibonacci_sphere(PROBE_RAYS)
    maps = RayMapper(camera, lens_pose, Plane(frame_size), "cut").trace(
        Rays.dense(*rays.T[:, None])
    )
    seen = rays[is_seen(maps.x[0])]
    if not len(seen) or seen[:, 2].min() < math.cos(MAX_SINGLE_VIEW_ANGLE):
        faces = np.array([rotation(*angles) for angles in FACE_DIRECTIONS.values()])
        return faces, np.full(2, CUBE_HALF_EXTENT)
    return (camera.pose @ lens_pose)[None], np.abs(2 * seen[:, :2] / (1 + seen[:, 2:])).max(axis=0)
