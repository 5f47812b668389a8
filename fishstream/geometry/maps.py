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
from fishstream.geometry.view import View
from fishstream.system.threads import in_strips

STRIP_ROWS = 128
# Lenses are blended across their overlap, up to this width. More only doubles near objects.
BLEND_DEGREES = 8.0


class Tracer:
    """Follows rays, turned by `turn`, to one plane of a camera's frames."""

    def __init__(self, camera: Camera, turn: Array, plane: Plane, seam: str = "blend") -> None:
        self.mixes = True  # whether the `other` maps are filled
        self._kernel: Callable[[Array, Array, Array, np.float32, Maps], None]
        if camera.lenses:
            used = _lenses_in_use(camera, seam)
            self.mixes = len(used) == 2
            self._kernel = trace_lenses
            self._parts = pack_lenses(_to_corners(camera, plane.size), used, turn, plane)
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

    def empty_maps(self, shape: tuple[int, int]) -> Maps:
        return self.maps_around(*np.empty((2, *shape), np.float32))

    def maps_around(self, x: Array, y: Array) -> Maps:
        """Maps that hold `x` and `y`, with new room for the rest."""
        return Maps(x, y, *np.empty((3, *x.shape) if self.mixes else (3, 0, 0), np.float32))

    def fill(self, rays: Rays, maps: Maps) -> Maps:
        """Fill maps of the rays' shape, on the calling thread."""
        self._kernel(rays.across, rays.down, self._parts, np.float32(self._setting), maps)
        return maps

    def trace(self, rays: Rays) -> Maps:
        return self.fill(rays, self.empty_maps(rays.shape))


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
        tracer.fill(rays, Maps(*(part[start:stop] for part in maps)))

    in_strips(size[1], fill, STRIP_ROWS)
    return maps


def is_seen(map_x: Array) -> Array:
    return np.asarray(map_x != UNSEEN)
