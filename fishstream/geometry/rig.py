"""Overlapping perspective views that share a camera's whole picture, for photogrammetry."""

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import Tracer, is_seen
from fishstream.geometry.space import Array, Plane, Size, angles_of, rotation
from fishstream.geometry.view import View

RIG_FOV = 90.0
RIM = 2.0  # degrees at the edge of a lens, which are dark and soft
LEAST_TILT, MOST_TILT = 10.0, 50.0  # of the views around a lens's axis
AROUND_AXIS = {"left": (-1, 0), "right": (1, 0), "up": (0, 1), "down": (0, -1)}
# Three rings, by their pitch and their first yaw.
RINGS = {"level": (0.0, 0), "up": (35.0, 45), "down": (-35.0, 45)}


def views_of_sphere(fov: float) -> list[View]:
    return [
        View(fov=fov, yaw=float(yaw), pitch=pitch, name=f"{name}-{yaw:03}")
        for name, (pitch, first) in RINGS.items()
        for yaw in range(first, 360, 90)
    ]


def views_of_lens(camera: Camera, index: int, fov: float) -> list[View]:
    """One along its axis, and four around that which reach almost to its rim. All are upright."""
    lens = camera.lenses[index]
    name = "back" if index and camera.layout == "dual-fisheye" else "front"
    tilt = min((lens.fov - fov) / 2 - RIM, MOST_TILT)
    aims = {name: (0, 0)}
    if tilt >= LEAST_TILT:
        aims |= {f"{name}-{side}": aim for side, aim in AROUND_AXIS.items()}
    axis = camera.pose @ rotation(lens.yaw, lens.pitch)
    return [
        View("perspective", min(fov, lens.fov), *_upright(axis, tilt * x, tilt * y), name=name)
        for name, (x, y) in aims.items()
    ]


def _upright(axis: Array, right: float, up: float) -> tuple[float, float, float]:
    yaw, pitch, _ = angles_of(axis @ rotation(right, up))
    return yaw, pitch, 0.0


def seen_in(view: View, size: Size, camera: Camera, frame_size: Size, samples: Size) -> Array:
    """Whether the camera sees each of so many points across and down a view."""
    x, y = ((np.arange(count) + 0.5) * 2 / count - 1 for count in samples)
    tracer = Tracer(camera, view.turn(camera), Plane(frame_size), "cut")
    return is_seen(tracer.trace(view.rays(x, y, size, camera)).x)
