"""The layouts of several views that security cameras offer."""

from dataclasses import replace

from fishstream.geometry.camera import Camera
from fishstream.geometry.view import View

# Yaw and pitch of four views that share the scene in front of a wall. Any further apart, they
# would leave a blind spot straight ahead; any wider, their corners would pass a 180 degree rim.
WALL_QUARTERS = ((-36.0, 22.0), (36.0, 22.0), (-36.0, -22.0), (36.0, -22.0))


def _looks_all_round(camera: Camera) -> bool:
    return camera.mount != "wall" or camera.fov == 360


def double_panorama(camera: Camera) -> tuple[View, ...]:
    """The panorama cut in two."""
    whole = View.default("panorama", camera)
    yaws = (-whole.fov / 4, whole.fov / 4)
    if camera.mount == "wall" and _looks_all_round(camera):
        yaws = (0.0, 180.0)
    return tuple(replace(whole, fov=whole.fov / 2, yaw=yaw) for yaw in yaws)


def quad(camera: Camera) -> tuple[View, ...]:
    view = View.default("perspective", camera)
    if _looks_all_round(camera):
        return tuple(replace(view, yaw=yaw) for yaw in (0.0, 90.0, 180.0, -90.0))
    return tuple(replace(view, fov=80.0, yaw=yaw, pitch=pitch) for yaw, pitch in WALL_QUARTERS)


# Each grid's views, and how many stand in a row.
GRIDS = {"double-panorama": (double_panorama, 1), "quad": (quad, 2)}
