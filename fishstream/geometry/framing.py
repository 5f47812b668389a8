"""Chooses views from what a camera sees: an automatic FOV, and a rig for photogrammetry."""

from dataclasses import replace

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Plane, Size, euler_angles, rotation
from fishstream.geometry.view import View

# The search for a FOV. Angles are in degrees.
PROBES = np.linspace(-1, 1, 129)  # the columns and the rows of a view that are tested
MIN_FOV = 1.0
COARSE_STEP = 2.0
FINE_STEP = 0.05

# A rig is a set of overlapping perspective views that together cover a camera's picture.
RIG_FOV = 90.0
RIM_DEGREES = 2.0  # the edge of a lens is dark and soft, so a rig leaves it out
MIN_TILT, MAX_TILT = 10.0, 50.0  # of the views around a lens's axis
TILT_DIRECTIONS = {"left": (-1, 0), "right": (1, 0), "up": (0, 1), "down": (0, -1)}
# The pitch and the first yaw of each ring of views on a sphere.
RINGS = {"level": (0.0, 0), "up": (35.0, 45), "down": (-35.0, 45)}


def automatic_fov(
    mode: str, camera: Camera, frame_size: Size, view: View, size: Size, room: float = 0.0
) -> float | None:
    """Search for a view's FOV in degrees. Return None if the view looks at black with any FOV.

    Args:
        mode: "fit" is the widest FOV that shows no black, and "all" is the narrowest that leaves
            out nothing of the source.
        size: The size of the output.
        room: With "fit", the degrees by which the camera may rotate about any axis before black
            appears. Stabilization needs this.
    """
    to_camera = view.rotation_to(camera)
    rotations = [to_camera]
    if room and mode == "fit":
        shakes = room * np.vstack([np.eye(3), -np.eye(3)])
        rotations += [rotation(*angles) @ to_camera for angles in shakes]
    mappers = [RayMapper(camera, each, Plane(frame_size), "cut") for each in rotations]
    max_fov = PROJECTIONS[view.projection].max_fov or view.fov

    def is_narrow_enough(fov: float) -> bool:
        rays = replace(view, fov=fov).rays(PROBES, PROBES, size, camera)
        has_ray = np.asarray(rays.vectors().any(axis=-1))
        if mode == "fit":
            return all(is_seen(mapper.trace(rays).x)[has_ray].all() for mapper in mappers)
        return bool(is_seen(mappers[0].trace(rays).x)[outline_of(has_ray)].any())

    fov = float(max_fov)
    while not is_narrow_enough(fov):
        fov -= COARSE_STEP
        if fov < MIN_FOV:
            return None
    while fov < max_fov and is_narrow_enough(fov + FINE_STEP):
        fov += FINE_STEP
    return round(min(fov if mode == "fit" else fov + FINE_STEP, max_fov), 2)


def outline_of(mask: Array) -> Array:
    """Return the pixels of a mask that have one of their four neighbours outside it."""
    padded = np.pad(mask, 1)
    inner = padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]
    return np.asarray(mask & ~inner)


def coverage_mask(view: View, size: Size, camera: Camera, frame_size: Size, samples: Size) -> Array:
    """Return where the camera sees a view of `size`, as a mask whose own size is `samples`."""
    x, y = ((np.arange(count) + 0.5) * 2 / count - 1 for count in samples)
    mapper = RayMapper(camera, view.rotation_to(camera), Plane(frame_size), "cut")
    return is_seen(mapper.trace(view.rays(x, y, size, camera)).x)


def views_of_sphere(fov: float) -> list[View]:
    """Return the rig for a whole sphere: three rings of four views."""
    return [
        View(fov=fov, yaw=float(yaw), pitch=pitch, name=f"{name}-{yaw:03}")
        for name, (pitch, first_yaw) in RINGS.items()
        for yaw in range(first_yaw, 360, 90)
    ]


def views_of_lens(camera: Camera, index: int, fov: float) -> list[View]:
    """Return the rig for one lens: a view along its axis, and four that almost reach its rim.

    The four are left out if the lens is hardly wider than one view. No view has a roll.
    """
    lens = camera.lenses[index]
    lens_name = "back" if index and camera.layout == "dual-fisheye" else "front"
    tilt = min((lens.fov - fov) / 2 - RIM_DEGREES, MAX_TILT)
    directions = {lens_name: (0, 0)}
    if tilt >= MIN_TILT:
        directions |= {f"{lens_name}-{side}": each for side, each in TILT_DIRECTIONS.items()}
    axis = camera.pose @ rotation(lens.yaw, lens.pitch)
    views = []
    for name, (right, up) in directions.items():
        yaw, pitch, _ = euler_angles(axis @ rotation(tilt * right, tilt * up))
        views.append(View("perspective", min(fov, lens.fov), yaw, pitch, name=name))
    return views
