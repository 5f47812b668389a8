"""What one window or page shows of a session: the output, one tile, the source, or a look around.

None of that choice is shared with other viewers, or saved.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.geometry.space import Pair, Size
from fishstream.geometry.view import View
from fishstream.settings import Settings
from fishstream.viewer.controls import PAN_KEYS, ROLL_KEYS, VIEW_KEYS, ZOOM_KEYS, Controls
from fishstream.viewer.pictures import alone, fitted, shape_in
from fishstream.viewer.session import Scene, Session

LOOK_KEYS = {*PAN_KEYS, *ROLL_KEYS, *ZOOM_KEYS}
OUTPUT_KEYS = {"v", "g"}  # they end a look around, which would hide what they do


class WatchOnlyError(FishstreamError):
    def __str__(self) -> str:
        return "this token can only watch"


def opens_looking_around(settings: Settings, request: ConvertConfig) -> bool:
    """A 360 source does, unless flags ask for a view or a profile holds a flat one."""
    if settings.camera.fov < 360 or request.flags.views or settings.keyframes:
        return False
    return settings.is_spherical or not request.profile.views


class Viewport:
    """Places are fractions of `size`, in the middle of which the picture lies."""

    def __init__(
        self, session: Session, size: Size, is_looking: bool = False, can_steer: bool = True
    ) -> None:
        self.session = session
        self.is_looking = is_looking
        self.can_steer = can_steer
        self.shows_source = False
        self.held: Scene | None = None  # its frame stays on show while the source plays on
        self.size = (1, 1)
        self._enlarged: str | None = None  # a view's name
        camera = session.controls.settings.camera
        ahead = View.default("perspective", camera)
        self._look = Controls(Settings(camera, (ahead,)), session.source.info.size)
        self.resize(size)

    def resize(self, size: Size) -> None:
        """A look around keeps its angle along the longer side, as when a phone is turned."""
        with self.session.steering():
            factor = _width_share(self.size) / _width_share(size)
            self.size = size
            if not math.isclose(factor, 1):
                self._look.magnify(factor)

    @property
    def enlarged(self) -> int | None:
        """Which view of a grid is shown alone."""
        names = [view.name for view in self.session.controls.settings.views]
        return names.index(self._enlarged) if self._enlarged in names else None

    @property
    def shows_output(self) -> bool:
        """Whether the picture is the one that all viewers share."""
        return not (self.is_looking or self.shows_source or self.held) and self.enlarged is None

    def scene(self) -> Scene:
        with self.session.lock:
            scene = self.session.scene()
            if self.held:
                held = self.held._replace(steered=scene.steered, tuned=scene.tuned)
                scene = held._replace(settings=scene.settings)
            if self.is_looking:
                return scene._replace(settings=self._look_settings(scene.settings), steered=0)
            if self.enlarged is None or self.shows_source:
                return scene
            tile = alone(scene.settings, scene.frame.size, self.enlarged)
            size = shape_in(scene.settings.output_size(scene.frame.size), tile, scene.frame.size)
            return scene._replace(settings=replace(tile, size=size), steered=0)

    def picture_size(self, scene: Scene) -> Size:
        if self.shows_source:
            return fitted(scene.frame.size, self.size)
        return shape_in(self.size, scene.settings, scene.frame.size)

    @contextmanager
    def steering(self) -> Iterator[Controls]:
        """The controls of the view on show."""
        with self.session.steering() as controls:
            if self.is_looking:
                self._look.settings = self._look_settings(controls.shown)
                self._look.frame_size = controls.frame_size
                self._look.stabilization_turn = controls.stabilization_turn
                yield self._look
                return
            self.require_steering()
            if self.enlarged is not None:
                controls.steered = self.enlarged
            yield controls

    def require_steering(self) -> None:
        if not self.can_steer:
            raise WatchOnlyError

    def press(self, key: str) -> None:
        with self.session.steering():
            if key == "o":
                self.shows_source = not self.shows_source
            elif key == "u":
                self.is_looking, self.shows_source = not self.is_looking, False
            elif key in LOOK_KEYS:
                with self.steering() as controls:
                    controls.press(key)
            else:
                self._press_for_all(key)

    def steer(self, index: int) -> None:
        """Show this view of the output, and steer it."""
        with self.session.steering() as controls:
            controls.steered, self.is_looking = index, False
            if self.enlarged is not None:
                self._enlarged = controls.view.name

    def project(self, projection: str) -> None:
        """Give the output's steered view this projection, and show it."""
        self.require_steering()
        self.is_looking = False
        with self.steering() as controls:
            controls.project(projection)

    def point(self, place: Pair) -> None:
        """Aim the view at this place in the source, or steer the tile there."""
        if self.shows_source:
            with self.steering() as controls:
                controls.aim(*self._in_picture(place))
        else:
            self.pick(place)

    def pick(self, place: Pair) -> None:
        if self.can_steer and self._shows_grid:
            with self.steering() as controls:
                controls.pick(*self._in_picture(place))

    def drag(self, moved: Pair) -> None:
        """By fractions of the width, in both directions."""
        with self.steering() as controls:
            scene = self.scene()
            tile_width = self.picture_size(scene)[0] / scene.settings.grid[0]
            scale = self.size[0] / tile_width / controls.settings.grid[0]
            controls.drag(moved[0] * scale, moved[1] * scale)

    def toggle_tile(self, place: Pair) -> bool:
        """Enlarge the tile at this place, or go back to the grid. False if there is no grid."""
        with self.session.steering() as controls:
            if self._shows_grid:
                index = controls.view_at(*self._in_picture(place))
                self._enlarged = None if index is None else controls.settings.views[index].name
                return True
            is_enlarged = self.enlarged is not None and not (self.is_looking or self.shows_source)
            self._enlarged = None
            return is_enlarged

    @property
    def _shows_grid(self) -> bool:
        return not self.shows_source and len(self.scene().settings.views) > 1

    def _press_for_all(self, key: str) -> None:
        controls = self.session.controls
        if key == "0":
            self._look.press(key)
            self._look.magnify(1 / _width_share(self.size))
        self.require_steering()
        if key == "e" and self.is_looking and self.session.timeline:
            controls.adopt(self._look.view)
            self.is_looking = False
        self.is_looking &= key not in OUTPUT_KEYS
        if self.enlarged is not None:
            controls.steered = self.enlarged
        if key == "g":
            self._enlarged = None
        self.session.press(key)
        if key in VIEW_KEYS and self.enlarged is not None:
            self.steer(controls.steered)

    def _look_settings(self, output: Settings) -> Settings:
        camera = replace(output.camera, eye=0) if output.is_stereo else output.camera
        size = max(self.size[0] // 2 * 2, 2), max(self.size[1] // 2 * 2, 2)  # as video needs
        return replace(output, camera=camera, views=(self._look.view,), size=size, columns=None)

    def _in_picture(self, place: Pair) -> Pair:
        width, height = self.picture_size(self.scene())
        x = (place[0] - 0.5) * self.size[0] / width + 0.5
        y = (place[1] - 0.5) * self.size[1] / height + 0.5
        return x, y


def _width_share(size: Size) -> float:
    return size[0] / max(size)
