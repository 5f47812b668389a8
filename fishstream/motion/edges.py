"""Detects a picture's straight edges, and describes each as a piece of a great circle."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.rotations import normalize
from fishstream.motion.tracking_views import TrackingViews

EDGE_VIEW_PIXELS = 1_400_000  # the area of the views that are searched
BLUR_SIGMA = 0.7  # pixels; it removes the staircase from slanted edges
MAX_EDGES = 6000

# The structure tensor.
BLOCK_SIZE = 8  # pixels each way that give one edge
SCALES = 3  # levels of the image pyramid
NOISE_GRADIENT = 2.0  # grey levels per pixel; a weaker edge may be noise
MIN_COHERENCE = 0.3
COHERENCE_POWER = 4  # an edge's weight is its coherence to this power

# The coarse gradients, which show a skyline.
SHADING_RESOLUTION = 40  # pixels per radian
SATURATING_GRADIENT = 0.03  # per pixel, of the square root of brightness; more adds no weight

MIN_SEGMENT_LENGTH = 8  # pixels
MAX_SEGMENTS = 1000


class LineSegments(NamedTuple):
    """Holds the results of OpenCV's line segment detector, which are few but accurate."""

    rays: Array  # (n, 3): the upright ray to each midpoint
    normals: Array  # of the great circle that each lies along
    lengths: Array  # in pixels
    weights: Array


class SceneEdges(NamedTuple):
    """Holds all the evidence about the vertical in one picture. The rays are upright."""

    # The orientations of small blocks, which describe texture as well as lines.
    rays: Array  # (n, 3): the position of each
    normals: Array  # of the great circle that each lies along
    weights: Array
    # The gradients of the same picture at a low resolution.
    gradient_rays: Array  # (m, 3): the position of each
    gradients: Array  # towards the brighter side, with a length of up to 1
    light_direction: Array  # one ray, towards the brighter half of the picture
    segments: LineSegments

    def weighted(self, weights_at: Callable[[Array], Array]) -> "SceneEdges":
        """Return a copy with each edge scaled by the weight, from 0 to 1, of its ray."""
        segments = self.segments
        return self._replace(
            weights=self.weights * weights_at(self.rays),
            gradients=self.gradients * weights_at(self.gradient_rays)[:, None],
            segments=segments._replace(weights=segments.weights * weights_at(segments.rays)),
        )


class EdgeDetector:
    """Detects edges in the frames of one camera, on tracking views with an area of `pixels`."""

    def __init__(self, camera: Camera, frame_size: Size, pixels: int = EDGE_VIEW_PIXELS) -> None:
        views = self._views = TrackingViews(camera, frame_size, pixels)
        margins = [2**level * (BLOCK_SIZE // 2 + 2) for level in range(SCALES)]
        self._usable = [views.usable & views.interior(views.seen, margin) for margin in margins]

    def detect(self, frame: Frame) -> SceneEdges:
        """Return the frame's line segments, block orientations and coarse gradients."""
        picture = self._views.draw(self._views.downscale(frame))[0]
        segments = self._segments(picture)
        picture = picture.astype(np.float32)
        shading = self._shading(picture)
        found = []
        for level in range(SCALES):
            found.append(self._structure_tensor(picture, level))
            picture = cv2.pyrDown(picture)
        points, angles, coherence = (np.concatenate(each) for each in zip(*found, strict=True))
        best = np.argsort(-coherence, kind="stable")[:MAX_EDGES]
        along = np.stack([-np.sin(angles[best]), np.cos(angles[best])], axis=-1)
        rays = self._views.rays(points[best])
        normals = normalize(np.cross(rays, self._views.rays(points[best] + along / 10)))
        return SceneEdges(rays, normals, coherence[best] ** COHERENCE_POWER, *shading, segments)

    def _segments(self, picture: Array) -> LineSegments:
        """Return the longest line segments that lie within one view."""
        views = self._views
        found = cv2.createLineSegmentDetector().detect(picture)[0]
        ends = np.reshape([] if found is None else found, (-1, 2, 2)).astype(float)
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        columns, rows = ends.mean(axis=1).astype(int).T
        is_kept = views.usable[rows, columns] & (lengths > MIN_SEGMENT_LENGTH)
        is_kept &= views.view_index(ends[:, 0]) == views.view_index(ends[:, 1])
        longest = np.argsort(-lengths[is_kept], kind="stable")[:MAX_SEGMENTS]
        starts, stops = views.rays(ends[is_kept][longest]).swapaxes(0, 1)
        normals = normalize(np.cross(starts, stops))
        return LineSegments(
            normalize(starts + stops), normals, lengths[is_kept][longest], np.ones(len(longest))
        )

    def _shading(self, picture: Array) -> tuple[Array, Array, Array]:
        """Return the rays and the vectors of the coarse gradients, and the light's direction."""
        step = max(round(self._views.pixels_per_radian / SHADING_RESOLUTION), 1)
        centres = slice(step // 2, None, step)
        coarse = np.sqrt(np.maximum(cv2.blur(picture, (step, step))[centres, centres], 0) / 255)
        x, y = _gradients(coarse)
        usable = self._usable[1][centres, centres]
        magnitude = np.hypot(x, y) * usable
        greys = coarse[usable] - coarse[usable].sum() / max(usable.sum(), 1)
        light_direction = normalize(
            greys @ self._views.rays(np.argwhere(usable)[:, ::-1] * step + step // 2)
        )
        best = np.argsort(-magnitude, axis=None, kind="stable")[:MAX_EDGES]
        rows, columns = np.unravel_index(best, magnitude.shape)
        points = np.stack([columns, rows], axis=-1) * step + step // 2
        direction = normalize(np.stack([x[rows, columns], y[rows, columns]], axis=-1))
        gradient_rays = self._views.rays(points)
        gradients = normalize(self._views.rays(points + direction / 10) - gradient_rays)
        return (
            gradient_rays,
            gradients * np.tanh(magnitude[rows, columns, None] / SATURATING_GRADIENT),
            light_direction,
        )

    def _structure_tensor(self, picture: Array, level: int) -> tuple[Array, Array, Array]:
        """Return each block's position, gradient angle and coherence, at one pyramid level."""
        x, y = _gradients(picture)
        step = BLOCK_SIZE // 2 if level else BLOCK_SIZE
        centres = slice(step // 2, None, step)
        xx, yy, xy = (
            cv2.blur(product, (BLOCK_SIZE + 1, BLOCK_SIZE + 1))[centres, centres]
            for product in (x * x, y * y, x * y)
        )
        coherence = np.hypot(xx - yy, 2 * xy) / (xx + yy + NOISE_GRADIENT**2)
        usable = self._usable[level][:: 2**level, :: 2**level][centres, centres]
        kept = usable & (coherence > MIN_COHERENCE)
        points = 2**level * (np.argwhere(kept)[:, ::-1] * step + step // 2)
        return points, np.arctan2(2 * xy, xx - yy)[kept] / 2, coherence[kept]


def _gradients(picture: Array) -> list[Array]:
    """Return the Scharr derivatives in x and y, after a slight blur."""
    picture = cv2.GaussianBlur(picture, (0, 0), BLUR_SIGMA)
    return [cv2.Scharr(picture, -1, *axis, scale=1 / 32) for axis in ((1, 0), (0, 1))]
