"""Maps: for each output pixel, the source position that it shows."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fishstream.geometry.camera import GLOBES, Camera
from fishstream.geometry.space import Array, Plane, Rays, Size
from fishstream.geometry.trace.faces import pack_faces, trace_cube, trace_globe
from fishstream.geometry.trace.kernels import UNSEEN, Maps
from fishstream.geometry.trace.lenses import pack_lenses, trace_lenses
from fishstream.geometry.trace.rays import LANES
from fishstream.geometry.view import View
from fishstream.system.threads import in_strips

STRIP_ROWS = 128
# Lenses are blended across their overlap, up to this width. More only doubles near objects.
BLEND_DEGREES = 8.0


class Tracer:
    """Follows rays, turned by `turn`, to one plane of a camera's frames."""

    def __init__(
        self, camera: Camera, turn: Array, plane: Plane, seam: str = "blend", kernel_radius: int = 1
    ) -> None:
        """`kernel_radius` is that of the interpolation that will read the maps, in samples."""
        self.mixes = True  # whether the `other` maps are filled
        self._kernel: Callable[[Array, Array, Array, float, Array], None]
        if camera.lenses:
            used = _lenses_in_use(camera, seam)
            self.mixes = len(used) == 2
            self._kernel = trace_lenses
            camera = _to_corners(camera, plane.size)
            self._parts = pack_lenses(camera, used, turn, plane, kernel_radius)
            self._setting = math.radians(BLEND_DEGREES) if seam == "blend" else 0.0
        elif camera.layout in GLOBES:
            self._kernel = trace_globe
            self._parts = pack_faces(camera.faces(plane.size), turn, plane)
            left, _, right, _ = camera.margins
            self._setting = float(camera.layout == "equirect" and left + right == 0)
        else:
            self._kernel = trace_cube
            self._parts = pack_faces(camera.faces(plane.size), turn, plane)
            self._setting = float(seam == "blend")

    @property
    def fields(self) -> int:
        return len(Maps._fields) if self.mixes else 2

    def empty_maps(self, shape: tuple[int, int]) -> Array:
        """The fields of `Maps` that are filled, along a first axis."""
        return np.empty((self.fields, *shape), np.float32)

    def fill(self, rays: Rays, maps: Array) -> Array:
        """Fill `empty_maps`, or some of their rows, on the calling thread."""
        height, width = rays.shape
        if maps.shape != (self.fields, height, width):
            raise ValueError(f"maps of shape {maps.shape} cannot hold {rays.shape} rays")
        if width < LANES:
            padded = rays._replace(across=np.pad(rays.across, ((0, 0), (0, 0), (0, LANES - width))))
            maps[:] = self.fill(padded, self.empty_maps(padded.shape))[..., :width]
        else:
            self._kernel(rays.across, rays.down, self._parts, self._setting, maps)
        return maps

    def trace(self, rays: Rays) -> Maps:
        return Maps.of(self.fill(rays, self.empty_maps(rays.shape)))


def _lenses_in_use(camera: Camera, seam: str) -> list[int]:
    every = list(range(len(camera.lenses)))
    if camera.eye is not None:
        return [camera.eye]
    return {"front": every[:1], "back": every[-1:]}.get(seam, every)


def _to_corners(camera: Camera, size: Size) -> Camera:
    """A flat picture's FOV is measured across its width, but it is seen out to its corners."""
    if camera.layout != "perspective" or camera.lenses[0].model != "pinhole":
        return camera
    lens = camera.lenses[0]
    grow = math.hypot(*size) / size[0]
    fov = 2 * math.degrees(math.atan(grow * math.tan(math.radians(lens.fov / 2))))
    radius = (lens.radius[0] * grow, lens.radius[1] * grow)
    return replace(camera, lenses=(replace(lens, fov=fov, radius=radius),))


def build_maps(
    camera: Camera, frame_size: Size, view: View, size: Size, seam: str = "blend"
) -> Maps:
    """Whole maps of one view, for full-resolution planes."""
    tracer = Tracer(camera, view.turn(camera), Plane(frame_size), seam)
    plane = Plane(size)
    maps = tracer.empty_maps(plane.shape)
    x = plane.positions(0, np.arange(size[0]))

    def fill(start: int, stop: int) -> None:
        rays = view.rays(x, plane.positions(1, np.arange(start, stop)), size, camera)
        tracer.fill(rays, maps[:, start:stop])

    in_strips(size[1], fill, STRIP_ROWS)
    return Maps.of(maps)


def is_seen(map_x: Array) -> Array:
    return np.asarray(map_x != UNSEEN)
