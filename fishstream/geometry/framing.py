"""The two FOVs that follow from what the camera sees: `fit` and `all`."""

from dataclasses import replace

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import Tracer, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Plane, Size
from fishstream.geometry.view import View

GRID = np.linspace(-1, 1, 129)
NARROWEST = 1.0
COARSE_STEP = 2.0
FINE_STEP = 0.05


def automatic_fov(
    mode: str, camera: Camera, frame_size: Size, view: View, size: Size
) -> float | None:
    """`fit`: the widest FOV with no black. `all`: the narrowest that leaves out nothing.

    None if no FOV will do, because the view looks at black.
    """
    tracer = Tracer(camera, view.turn(camera), Plane(frame_size), "cut")
    widest = PROJECTIONS[view.projection].max_fov or view.fov

    def seen_and_drawn(fov: float) -> tuple[Array, Array]:
        rays = replace(view, fov=fov).rays(GRID, GRID, size, camera)
        return is_seen(tracer.trace(rays).x), np.asarray(rays.vectors().any(axis=-1))

    def is_narrow_enough(fov: float) -> bool:
        seen, drawn = seen_and_drawn(fov)
        if mode == "fit":
            return bool(seen[drawn].all())
        return bool(seen[_outline(drawn)].any())

    fov = float(widest)
    while not is_narrow_enough(fov):
        fov -= COARSE_STEP
        if fov < NARROWEST:
            return None
    while fov < widest and is_narrow_enough(fov + FINE_STEP):
        fov += FINE_STEP
    return round(min(fov if mode == "fit" else fov + FINE_STEP, widest), 2)


def _outline(mask: Array) -> Array:
    padded = np.pad(mask, 1)
    inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
    return np.asarray(mask & ~inner)
