"""What comes next when a key cycles through projections, grids or mounts."""

from dataclasses import replace
from typing import TypeVar

from fishstream.geometry.camera import MOUNT_PITCHES, Camera
from fishstream.geometry.grids import GRIDS
from fishstream.geometry.keyframes import Keyframe
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.view import View
from fishstream.settings import Settings

Item = TypeVar("Item")

ONE_VIEW = "one view"
OWN_GRID = "the profile's grid"


def after(current: Item, cycle: list[Item]) -> Item:
    return cycle[(cycle.index(current) + 1) % len(cycle)]


def possible_projections(current: str, keyframes: tuple[Keyframe, ...]) -> list[str]:
    """Without those that cannot be as wide as the keyframes ask."""
    needed = max((keyframe.fov for keyframe in keyframes), default=0)
    return [
        name
        for name, projection in PROJECTIONS.items()
        if name == current or (projection.max_fov or 0) >= needed
    ]


def with_possible_keyframes(settings: Settings) -> Settings:
    """No keyframe is left wider than the first view's projection can be."""
    widest = PROJECTIONS[settings.view.projection].max_fov
    keyframes = tuple(
        keyframe._replace(fov=min(keyframe.fov, widest) if widest else settings.view.fov)
        for keyframe in settings.keyframes
    )
    return replace(settings, keyframes=keyframes)


def next_grid(settings: Settings, initial: Settings) -> Settings:
    """One view, each built-in grid, and the grid of the profile if it has one."""
    cycle = list(dict.fromkeys([ONE_VIEW, *GRIDS, _arrangement(initial)]))
    wanted = after(_arrangement(settings), cycle)
    if wanted == _arrangement(initial):
        views = _remounted(initial, settings.camera)
        return replace(settings, views=views, columns=initial.columns, size=initial.size)
    if wanted == ONE_VIEW:
        views = (View.default("perspective", settings.camera),)
        return replace(settings, views=views, columns=None, size=None)
    views = _built_in(wanted, settings.camera)
    return replace(settings, views=views, columns=GRIDS[wanted][1], size=None)


def next_mount(settings: Settings, initial: Settings) -> Settings:
    camera = replace(settings.camera, mount=after(settings.camera.mount, list(MOUNT_PITCHES)))
    if _arrangement(settings) in GRIDS and initial.size is None:
        settings = replace(settings, size=None)  # a panorama has another shape on a wall
    return replace(settings, camera=camera, views=_remounted(settings, camera))


def _built_in(grid: str, camera: Camera) -> tuple[View, ...]:
    views = GRIDS[grid][0](camera)
    return tuple(replace(view, name=f"view{index + 1}") for index, view in enumerate(views))


def _arrangement(settings: Settings) -> str:
    """Known by the names of the views, which steering does not change."""
    names = [view.name for view in settings.views]
    for grid, (_, columns) in GRIDS.items():
        is_alike = names == [view.name for view in _built_in(grid, settings.camera)]
        if is_alike and settings.columns == columns:
            return grid
    return ONE_VIEW if len(names) == 1 else OWN_GRID


def _remounted(settings: Settings, camera: Camera) -> tuple[View, ...]:
    """The views as they would start out on the new mount, but with the FOVs that the user chose."""
    if camera.mount == settings.camera.mount:
        return settings.views
    arrangement = _arrangement(settings)
    if arrangement in GRIDS:
        return _built_in(arrangement, camera)
    views = []
    for view in settings.views:
        was, fresh = (View.default(view.projection, each) for each in (settings.camera, camera))
        # Views of a grid stay as far apart as they were.
        apart = view.pitch - was.pitch if arrangement == OWN_GRID else 0
        pitch = min(max(fresh.pitch + apart, -90.0), 90.0)
        views.append(replace(view, pitch=pitch, fov=fresh.fov if view.fov == was.fov else view.fov))
    return tuple(views)
