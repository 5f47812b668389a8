"""A picture's straight edges, as pieces of great circles."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.atlas import Atlas
from fishstream.motion.rotations import unit

PIXELS = 1_400_000  # in the atlas
BLOCK = 8  # pixels each way that make one edge
SCALES = 3
SOFTENING = 0.7  # pixels of blur, so that slanted edges are no staircases
FAINT = 2.0  # grey levels a pixel; a weaker edge may be noise
LEAST_STRAIGHTNESS = 0.3
STRAIGHTNESS_POWER = 4
MOST_EDGES = 6000
SLOPE_DENSITY = 40  # pixels in a radian, at which a skyline is sought
STEEP = 0.03  # of the root of brightness, a pixel; a steeper slope counts no more
SHORTEST_SEGMENT = 8  # pixels
MOST_SEGMENTS = 1000


class Segments(NamedTuple):
    """Lines that OpenCV's line segment detector finds. They are few, but point accurately."""

    rays: Array  # (n, 3), upright: the middle of each
    normals: Array  # of the great circle that it lies along
    lengths: Array  # in pixels
    weights: Array


class Edges(NamedTuple):
    """The direction of each small block of a picture, which texture has as well as lines."""

    rays: Array  # (n, 3), upright: where each is
    normals: Array  # of the great circle that it lies along
    weights: Array
    # The same picture, seen coarsely:
    places: Array  # (m, 3) rays
    slopes: Array  # across each, towards the brighter side, and up to 1 long
    light: Array  # one ray, towards the brighter half
    segments: Segments

    def weighted(self, trust: Callable[[Array], Array]) -> "Edges":
        """With each edge counted only as far as `trust` says of its ray, from 0 to 1."""
        segments = self.segments
        return self._replace(
            weights=self.weights * trust(self.rays),
            slopes=self.slopes * trust(self.places)[:, None],
            segments=segments._replace(weights=segments.weights * trust(segments.rays)),
        )


class EdgeFinder:
    def __init__(self, camera: Camera, frame_size: Size, pixels: int = PIXELS) -> None:
        atlas = self._atlas = Atlas(camera, frame_size, pixels)
        margins = [2**level * (BLOCK // 2 + 2) for level in range(SCALES)]
        self._usable = [atlas.usable & atlas.inner(atlas.seen, margin) for margin in margins]

    def edges(self, frame: Frame) -> Edges:
        picture = self._atlas.draw(self._atlas.shrink(frame))[0]
        segments = self._segments(picture)
        picture = picture.astype(np.float32)
        shading = self._shading(picture)
        found = []
        for level in range(SCALES):
            found.append(self._at_level(picture, level))
            picture = cv2.pyrDown(picture)
        points, angles, straightness = (np.concatenate(each) for each in zip(*found, strict=True))
        best = np.argsort(-straightness, kind="stable")[:MOST_EDGES]
        along = np.stack([-np.sin(angles[best]), np.cos(angles[best])], axis=-1)
        rays = self._atlas.rays(points[best])
        normals = unit(np.cross(rays, self._atlas.rays(points[best] + along / 10)))
        return Edges(rays, normals, straightness[best] ** STRAIGHTNESS_POWER, *shading, segments)

    def _segments(self, picture: Array) -> Segments:
        atlas = self._atlas
        found = cv2.createLineSegmentDetector().detect(picture)[0]
        ends = np.reshape([] if found is None else found, (-1, 2, 2)).astype(float)
        lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        columns, rows = ends.mean(axis=1).astype(int).T
        is_kept = atlas.usable[rows, columns] & (lengths > SHORTEST_SEGMENT)
        is_kept &= atlas.chart_of(ends[:, 0]) == atlas.chart_of(ends[:, 1])
        longest = np.argsort(-lengths[is_kept], kind="stable")[:MOST_SEGMENTS]
        starts, stops = atlas.rays(ends[is_kept][longest]).swapaxes(0, 1)
        normals = unit(np.cross(starts, stops))
        return Segments(
            unit(starts + stops), normals, lengths[is_kept][longest], np.ones(len(longest))
        )

    def _shading(self, picture: Array) -> tuple[Array, Array, Array]:
        step = max(round(self._atlas.density / SLOPE_DENSITY), 1)
        middles = slice(step // 2, None, step)
        coarse = np.sqrt(np.maximum(cv2.blur(picture, (step, step))[middles, middles], 0) / 255)
        x, y = _gradients(coarse)
        usable = self._usable[1][middles, middles]
        steepness = np.hypot(x, y) * usable
        greys = coarse[usable] - coarse[usable].sum() / max(usable.sum(), 1)
        light = unit(greys @ self._atlas.rays(np.argwhere(usable)[:, ::-1] * step + step // 2))
        best = np.argsort(-steepness, axis=None, kind="stable")[:MOST_EDGES]
        rows, columns = np.unravel_index(best, steepness.shape)
        points = np.stack([columns, rows], axis=-1) * step + step // 2
        uphill = unit(np.stack([x[rows, columns], y[rows, columns]], axis=-1))
        places = self._atlas.rays(points)
        slopes = unit(self._atlas.rays(points + uphill / 10) - places)
        return places, slopes * np.tanh(steepness[rows, columns, None] / STEEP), light

    def _at_level(self, picture: Array, level: int) -> tuple[Array, Array, Array]:
        """Each block's place, the angle of its gradient, and how well its pixels agree on that."""
        x, y = _gradients(picture)
        step = BLOCK // 2 if level else BLOCK
        middles = slice(step // 2, None, step)
        xx, yy, xy = (
            cv2.blur(product, (BLOCK + 1, BLOCK + 1))[middles, middles]
            for product in (x * x, y * y, x * y)
        )
        straightness = np.hypot(xx - yy, 2 * xy) / (xx + yy + FAINT**2)
        usable = self._usable[level][:: 2**level, :: 2**level][middles, middles]
        kept = usable & (straightness > LEAST_STRAIGHTNESS)
        points = 2**level * (np.argwhere(kept)[:, ::-1] * step + step // 2)
        return points, np.arctan2(2 * xy, xx - yy)[kept] / 2, straightness[kept]


def _gradients(picture: Array) -> list[Array]:
    picture = cv2.GaussianBlur(picture, (0, 0), SOFTENING)
    return [cv2.Scharr(picture, -1, *axis, scale=1 / 32) for axis in ((1, 0), (0, 1))]
