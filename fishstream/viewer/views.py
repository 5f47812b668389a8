"""Pure functions that make new views for the controls: the next grid or mount, and `look_at`."""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fishstream.geometry.camera import MOUNT_PITCHES, Camera
from fishstream.geometry.maps import RayMapper
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Pair, Plane, Size, rotation, wrap_degrees
from fishstream.geometry.view import GRIDS, Keyframe, View
from fishstream.settings import Settings

Item = TypeVar("Item")

# The two arrangements of views that are not in `GRIDS`.
SINGLE_VIEW = "one view"
CUSTOM_GRID = "the profile's grid"

SEARCH_POINTS = np.linspace(-1, 1, 241)  # along each side of a view
FINE_SEARCH_FOV = 4.0  # degrees
# A source point that is further than this fraction of the width from every ray is in the black.
MAX_SEARCH_ERROR = 0.01
SQUARE = (2, 2)  # a size of which only the aspect ratio matters


def clamp(value: float, low: float, high: float) -> float:
    return float(min(max(value, low), high))


def next_in_cycle(current: Item, cycle: list[Item]) -> Item:
    return cycle[(cycle.index(current) + 1) % len(cycle)]


def allowed_projections(current: str, keyframes: tuple[Keyframe, ...]) -> list[str]:
    """List the current projection, and those that can show the widest FOV of the keyframes."""
    needed_fov = max((keyframe.fov for keyframe in keyframes), default=0)
    return [
        name
        for name, projection in PROJECTIONS.items()
        if name == current or (projection.max_fov or 0) >= needed_fov
    ]


def limit_keyframe_fovs(settings: Settings) -> Settings:
    """Limit the FOV of each keyframe to what the first view's projection can show."""
    max_fov = PROJECTIONS[settings.view.projection].max_fov
    keyframes = tuple(
        keyframe._replace(fov=min(keyframe.fov, max_fov) if max_fov else settings.view.fov)
        for keyframe in settings.keyframes
    )
    return replace(settings, keyframes=keyframes)


def next_grid(settings: Settings, initial: Settings) -> Settings:
    """Cycle through a single view, each built-in grid, and the grid of `initial` if it has one."""
    cycle = list(dict.fromkeys([SINGLE_VIEW, *GRIDS, _grid_name(initial)]))
    wanted = next_in_cycle(_grid_name(settings), cycle)
    if wanted == _grid_name(initial):
        views = _views_for_mount(initial, settings.camera)
        return replace(settings, views=views, columns=initial.columns, size=initial.size)
    if wanted == SINGLE_VIEW:
        views = (View.default("perspective", settings.camera),)
        return replace(settings, views=views, columns=None, size=None)
    views = _built_in_views(wanted, settings.camera)
    return replace(settings, views=views, columns=GRIDS[wanted][1], size=None)


def next_mount(settings: Settings, initial: Settings) -> Settings:
    """Cycle through the mounts, and aim the views to suit the new one."""
    mount = next_in_cycle(settings.camera.mount, list(MOUNT_PITCHES))
    camera = replace(settings.camera, mount=mount)
    if _grid_name(settings) in GRIDS and initial.size is None:
        settings = replace(settings, size=None)  # a panorama has another shape on a wall
    return replace(settings, camera=camera, views=_views_for_mount(settings, camera))


def look_at(view: View, camera: Camera, size: Size, position: Pair, stabilizing: Array) -> View:
    """Centre a view on a point of the source. A panorama only changes its yaw.

    The point's ray is found by a coarse and then a fine search of the forward mapping, so no
    layout needs an inverse. If no lens sees the point, the view is returned unchanged.

    Args:
        size: The size of the source frame.
        position: The point, in fractions of that size.
        stabilizing: The rotation matrix that stabilization will add to the view.
    """
    point = Plane(size).locate(position)
    yaw, pitch, _ = _nearest_ray(View("equirect", 360), camera, size, point)
    narrow_view = View(fov=FINE_SEARCH_FOV, yaw=yaw, pitch=pitch)
    yaw, pitch, error = _nearest_ray(narrow_view, camera, size, point)
    if error > MAX_SEARCH_ERROR * size[0]:
        return view
    yaw, pitch = _yaw_and_pitch(stabilizing.T @ rotation(yaw, pitch)[:, 2])
    if PROJECTIONS[view.projection].is_directional:
        return replace(view, yaw=round(yaw, 2), pitch=round(pitch, 2))
    center_ray = view.rays(np.zeros(1), np.zeros(1), SQUARE, camera).vectors()[0, 0]
    center_yaw, _ = _yaw_and_pitch(center_ray)
    return replace(view, yaw=round(wrap_degrees(yaw - center_yaw), 2))


def _built_in_views(grid: str, camera: Camera) -> tuple[View, ...]:
    views = GRIDS[grid][0](camera)
    return tuple(replace(view, name=f"view{index + 1}") for index, view in enumerate(views))


def _grid_name(settings: Settings) -> str:
    """Recognise the grid by the names of its views, which steering does not change."""
    names = [view.name for view in settings.views]
    for grid, (_, columns) in GRIDS.items():
        grid_names = [view.name for view in _built_in_views(grid, settings.camera)]
        if names == grid_names and settings.columns == columns:
            return grid
    return SINGLE_VIEW if len(names) == 1 else CUSTOM_GRID


def _views_for_mount(settings: Settings, camera: Camera) -> tuple[View, ...]:
    """Give the views the default pitch and FOV of the camera's mount, but keep a chosen FOV."""
    if camera.mount == settings.camera.mount:
        return settings.views
    grid = _grid_name(settings)
    if grid in GRIDS:
        return _built_in_views(grid, camera)
    views = []
    for view in settings.views:
        old_default = View.default(view.projection, settings.camera)
        new_default = View.default(view.projection, camera)
        # The views of a grid keep their differences in pitch.
        offset = view.pitch - old_default.pitch if grid == CUSTOM_GRID else 0
        fov = new_default.fov if view.fov == old_default.fov else view.fov
        views.append(replace(view, pitch=clamp(new_default.pitch + offset, -90, 90), fov=fov))
    return tuple(views)


def _nearest_ray(
    view: View, camera: Camera, size: Size, point: Array
) -> tuple[float, float, float]:
    """Return the yaw and pitch of the view's ray that lands nearest a pixel, and its distance."""
    view_rotation = view.rotation_to(camera)
    rays = view.rays(SEARCH_POINTS, SEARCH_POINTS, SQUARE, camera)
    maps = RayMapper(camera, view_rotation, Plane(size), "cut").trace(rays)
    distances = np.hypot(maps.x - point[0], maps.y - point[1])
    best = np.unravel_index(distances.argmin(), distances.shape)
    yaw, pitch = _yaw_and_pitch(camera.pose @ view_rotation @ rays.vectors()[best])
    return yaw, pitch, float(distances[best])


def _yaw_and_pitch(ray: Array) -> Pair:
    x, y, z = ray
    return math.degrees(math.atan2(x, z)), math.degrees(math.atan2(-y, math.hypot(x, z)))
