"""The two FOVs that follow from what the camera sees: `fit` and `all`."""

from dataclasses import replace

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import Tracer, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Plane, Size, rotation
from fishstream.geometry.view import View

GRID = np.linspace(-1, 1, 129)
NARROWEST = 1.0
COARSE_STEP = 2.0
FINE_STEP = 0.05


def automatic_fov(
    mode: str, camera: Camera, frame_size: Size, view: View, size: Size, room: float = 0.0
) -> float | None:
    """`fit`: the widest FOV with no black. `all`: the narrowest that leaves out nothing.

    A view that fits leaves `room` degrees for the camera to turn, about any axis.
    None if no FOV will do, because the view looks at black.
    """
    tracer = Tracer(camera, view.turn(camera), Plane(frame_size), "cut")
    shaken = [
        Tracer(camera, turn @ view.turn(camera), Plane(frame_size), "cut")
        for turn in (_turns_by(room) if room and mode == "fit" else ())
    ]
    widest = PROJECTIONS[view.projection].max_fov or view.fov

    def is_narrow_enough(fov: float) -> bool:
        rays = replace(view, fov=fov).rays(GRID, GRID, size, camera)
        drawn = np.asarray(rays.vectors().any(axis=-1))
        if mode == "fit":
            return all(is_seen(each.trace(rays).x)[drawn].all() for each in (tracer, *shaken))
        return bool(is_seen(tracer.trace(rays).x)[outline_of(drawn)].any())

    fov = float(widest)
    while not is_narrow_enough(fov):
        fov -= COARSE_STEP
        if fov < NARROWEST:
            return None
    while fov < widest and is_narrow_enough(fov + FINE_STEP):
        fov += FINE_STEP
    return round(min(fov if mode == "fit" else fov + FINE_STEP, widest), 2)


def _turns_by(degrees: float) -> list[Array]:
    """Both ways about each axis."""
    angles = degrees * np.vstack([np.eye(3), -np.eye(3)])
    return [rotation(*each) for each in angles]


def outline_of(mask: Array) -> Array:
    """The places of a mask that lie on its edge."""
    padded = np.pad(mask, 1)
    inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
    return np.asarray(mask & ~inner)
