"""Builds maps, which give the source position that each output pixel shows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fishstream.geometry.camera import EQUIRECT_LAYOUTS, Camera
from fishstream.geometry.cube import Face
from fishstream.geometry.lens import TABLE_STEPS
from fishstream.geometry.map_kernels import (
    EDGE_GUARD,
    FACE,
    LANES,
    LENS,
    POLYNOMIAL_TERMS,
    UNSEEN,
    trace_cube,
    trace_equirect,
    trace_lenses,
)
from fishstream.geometry.space import Array, Plane, Rays, Size
from fishstream.geometry.view import View
from fishstream.system.threads import in_strips

STRIP_ROWS = 128  # that one thread maps at a time
# Lenses are blended across their overlap, up to this width. More only doubles near objects.
BLEND_DEGREES = 8.0
# Where two lenses only touch, the interpolation kernel stays this many samples inside a rim.
# Otherwise the black beyond the rim would be mixed in, and draw a line down the seam.
RIM_SAMPLES = 0.5
UNLIMITED_RADIUS = 2.0
EDGE_TOLERANCE = 0.02  # samples by which float32 may put a ray past the edge of a picture

# The entries of a lens's tables, as fractions of its `max_theta`. The last is there twice.
TABLE_FRACTIONS = np.minimum(np.arange(TABLE_STEPS + 2) / TABLE_STEPS, 1)
# The least-squares fit of a polynomial to some entries of the table of radii.
FITTED_ENTRIES = slice(None, None, 32)
VANDERMONDE = np.vander(2 * TABLE_FRACTIONS[FITTED_ENTRIES] - 1, POLYNOMIAL_TERMS)
VANDERMONDE_INVERSE = np.linalg.pinv(VANDERMONDE)
POLYNOMIAL_TOLERANCE = 1e-6  # of the circle's radius


class Maps(NamedTuple):
    """For each output pixel, a source position as for `cv2.remap`, and a second one to blend in.

    The three `other` arrays are empty if nothing is blended.
    """

    x: Array
    y: Array
    other_x: Array
    other_y: Array
    other_weight: Array  # from 0 to 0.5

    @classmethod
    def of(cls, fields: Array) -> "Maps":
        """Split an array whose first axis holds all five fields, or only the first two."""
        missing = np.empty((len(cls._fields) - len(fields), 0, 0), np.float32)
        return cls(*fields, *missing)


class RayMapper:
    """Rotates rays and projects them into one plane of a camera's frames.

    Args:
        rotation: The matrix from the rays that will be given to the camera's rays.
        plane: The plane of the source, in whose samples the maps count.
        seam: How two lenses are joined; one of `camera.SEAMS`.
        kernel_radius: The radius in samples of the interpolation that will read the maps.
    """

    def __init__(
        self,
        camera: Camera,
        rotation: Array,
        plane: Plane,
        seam: str = "blend",
        kernel_radius: int = 1,
    ) -> None:
        self.blends = True  # whether the `other` maps are filled
        self._kernel: Callable[[Array, Array, Array, float, Array], None]
        if camera.lenses:
            used = _lenses_in_use(camera, seam)
            self.blends = len(used) == 2
            self._kernel = trace_lenses
            camera = _extended_to_corners(camera, plane.size)
            self._records = _pack_lenses(camera, used, rotation, plane, kernel_radius)
            self._parameter = math.radians(BLEND_DEGREES) if seam == "blend" else 0.0
        elif camera.layout in EQUIRECT_LAYOUTS:
            self._kernel = trace_equirect
            self._records = _pack_faces(camera.faces(plane.size), rotation, plane)
            left, _, right, _ = camera.margins
            self._parameter = float(camera.layout == "equirect" and left + right == 0)
        else:
            self._kernel = trace_cube
            self._records = _pack_faces(camera.faces(plane.size), rotation, plane)
            self._parameter = float(seam == "blend")

    @property
    def _field_count(self) -> int:
        return len(Maps._fields) if self.blends else 2

    def trace(self, rays: Rays) -> Maps:
        """Return the maps for a grid of rays, computed on the calling thread."""
        return Maps.of(self.fill(rays, self.empty_maps(rays.shape)))

    def empty_maps(self, shape: tuple[int, int]) -> Array:
        """Allocate one array for the fields of `Maps` that this mapper fills."""
        return np.empty((self._field_count, *shape), np.float32)

    def fill(self, rays: Rays, maps: Array) -> Array:
        """Trace the rays into an array from `empty_maps`, or into some of its rows."""
        height, width = rays.shape
        if maps.shape != (self._field_count, height, width):
            raise ValueError(f"maps of shape {maps.shape} cannot hold {rays.shape} rays")
        if width < LANES:
            padding = (0, 0), (0, 0), (0, LANES - width)
            padded = Rays(np.pad(rays.column_factors, padding), rays.row_factors)
            maps[:] = self.fill(padded, self.empty_maps(padded.shape))[..., :width]
        else:
            self._kernel(*rays, self._records, self._parameter, maps)
        return maps


def build_maps(
    camera: Camera, frame_size: Size, view: View, size: Size, seam: str = "blend"
) -> Maps:
    """Return the full-resolution maps from frames of `frame_size` to a view of `size`."""
    mapper = RayMapper(camera, view.rotation_to(camera), Plane(frame_size), seam)
    plane = Plane(size)
    maps = mapper.empty_maps(plane.shape)
    x = plane.positions(0, np.arange(size[0]))

    def fill(start: int, stop: int) -> None:
        rays = view.rays(x, plane.positions(1, np.arange(start, stop)), size, camera)
        mapper.fill(rays, maps[:, start:stop])

    in_strips(size[1], fill, STRIP_ROWS)
    return Maps.of(maps)


def is_seen(map_x: Array) -> Array:
    """Return the mask of the pixels for which the source has a picture."""
    return np.asarray(map_x != UNSEEN)


def _lenses_in_use(camera: Camera, seam: str) -> list[int]:
    if camera.eye is not None:
        return [camera.eye]
    indices = list(range(len(camera.lenses)))
    return {"front": indices[:1], "back": indices[-1:]}.get(seam, indices)


def _extended_to_corners(camera: Camera, size: Size) -> Camera:
    """Widen the circle of a perspective source, whose FOV is horizontal, out to its corners."""
    if camera.layout != "perspective" or camera.lenses[0].model != "pinhole":
        return camera
    lens = camera.lenses[0]
    scale = math.hypot(*size) / size[0]
    fov = 2 * math.degrees(math.atan(scale * math.tan(math.radians(lens.fov / 2))))
    radius = (lens.radius[0] * scale, lens.radius[1] * scale)
    return replace(camera, lenses=(replace(lens, fov=fov, radius=radius),))


def _pack_lenses(
    camera: Camera, used: Sequence[int], rotation: Array, plane: Plane, kernel_radius: int
) -> Array:
    """Return a LENS record for each lens whose index is in `used`."""
    records = _pack_intrinsics(camera, tuple(used), plane, kernel_radius).copy()
    records["rotation"] = [camera.lenses[index].pose.T @ rotation for index in used]
    return records


@lru_cache(maxsize=16)  # the rotation may change on every frame, but these do not
def _pack_intrinsics(
    camera: Camera, used: tuple[int, ...], plane: Plane, kernel_radius: int
) -> Array:
    records = np.zeros(len(used), LENS)
    for record, index in zip(records, used, strict=True):
        lens = camera.lenses[index]
        radius = plane.scale * lens.radius
        radii, weights, record["tangential"] = lens.curve(TABLE_FRACTIONS * lens.max_theta)
        record["radius_table"] = radii
        record["tangential_table"] = weights
        record["polynomial"] = polynomial = VANDERMONDE_INVERSE @ radii[FITTED_ENTRIES]
        residual = np.abs(VANDERMONDE @ polynomial - radii[FITTED_ENTRIES]).max()
        record["has_polynomial"] = residual < POLYNOMIAL_TOLERANCE
        record["center"] = plane.locate(lens.center)
        record["to_samples"] = radius[:, None] * lens.shear
        record["radians_per_sample"] = lens.max_theta / radius
        record["region"] = plane.locate(camera.region(index))
        record["sample_bounds"] = plane.sample_bounds(camera.region(index))
        record["max_theta"] = lens.max_theta
        record["max_radius"] = _max_radius(camera, float(radius.min()), kernel_radius)
    return records


def _max_radius(camera: Camera, radius: float, kernel_radius: int) -> float:
    """Return the fraction that may be read of a circle whose radius is so many samples.

    Only two lenses that barely overlap are limited, because blending hides the rims of others.
    """
    inset = min((kernel_radius + RIM_SAMPLES) / radius, 1)
    overlap = sum(lens.max_theta for lens in camera.lenses) / np.pi - 1
    return 1 - inset if camera.layout == "dual-fisheye" and overlap < inset else UNLIMITED_RADIUS


def _pack_faces(faces: list[Face], rotation: Array, plane: Plane) -> Array:
    """Return a FACE record for each face."""
    records = np.zeros(len(faces), FACE)
    for record, face in zip(records, faces, strict=True):
        width, height = face.square[1] - face.square[0]
        record["rotation"] = face.pose.T @ rotation
        record["center"] = plane.locate(face.square.mean(axis=0))
        record["half_size"] = np.array([width - face.overlap, height]) * plane.scale / 2
        record["sample_bounds"] = plane.sample_bounds(face.cell)
        record["edges"] = plane.locate(face.cell) + np.array([[-EDGE_TOLERANCE], [EDGE_TOLERANCE]])
        record["guard"] = 0 if np.ptp(face.cell, axis=0).min() == 1 else EDGE_GUARD
        record["equiangular"] = face.equiangular
        record["overlap"] = face.overlap * plane.scale[0]
    return records
