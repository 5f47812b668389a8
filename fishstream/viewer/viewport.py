"""What one window or page shows of a session: the output, one tile, the source, or a look-around.

In look-around mode a viewer has a perspective view of its own, as in a 360 player. A viewport's
mode is not shared with other viewers, and is not saved.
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
from fishstream.viewer.rendering import fit_output, fit_size, single_view_settings
from fishstream.viewer.session import RenderState, Session

LOOK_AROUND_KEYS = {*PAN_KEYS, *ROLL_KEYS, *ZOOM_KEYS}
OUTPUT_KEYS = {"v", "g"}  # these leave look-around mode, which would hide their effect

# The help of the window and the page. Under each heading, a row has keys and their action.
KeyHelp = dict[str, tuple[tuple[str, str], ...]]
KEY_HELP: KeyHelp = {
    "Field of view": (
        ("+  -  wheel", "zoom the view"),
        ("]  [", "change the lens FOV"),
    ),
    "Look": (
        ("drag  arrows  WASD", "pan and tilt"),
        ("Z  X", "roll"),
        ("U", "look around / show output"),
        ("F11", "full screen"),
    ),
    "Output": (
        ("V", "next projection"),
        ("G", "next grid"),
        ("1-9  click", "select a tile to steer"),
        ("double click", "enlarge a tile"),
        ("M", "next mount"),
        ("0", "reset"),
    ),
    "Lens": (
        ("O", "show the source"),
        ("I  J  K  L", "move the image circle"),
        (".  ,", "resize the image circle"),
        ("B", "select a lens to tune"),
        ("F", "fit the lenses again"),
    ),
    "Play": (
        ("Space  N", "pause / next frame"),
        ("T  Y  Home", "back / forward / to start"),
    ),
    "Motion": (
        (";", "stabilize"),
        ("/", "level the horizon"),
    ),
    "Reframe": (
        ("E  Backspace", "add / remove a keyframe"),
        ("PgUp  PgDn", "previous / next keyframe"),
    ),
    "Save": (
        ("Enter", "save the profile"),
        ("P", "save a snapshot"),
        ("R", "start or stop recording"),
    ),
}


class WatchOnlyError(FishstreamError):
    """A viewer with a watch token tried to change something that all viewers share."""

    def __str__(self) -> str:
        return "this token can only watch"


def starts_in_look_around(settings: Settings, config: ConvertConfig) -> bool:
    """Tell whether a viewer starts in look-around mode.

    It does for a 360 source, unless there are flags for the view, keyframes, or a flat view in
    the profile.
    """
    if settings.camera.fov < 360 or config.flags.views or settings.keyframes:
        return False
    return settings.is_spherical or not config.profile.views


class Viewport:
    """One viewer's mode and size. It sends each input to the shared controls or to its own.

    Positions are fractions of `size`. The picture is centred in that area, and may be smaller.
    """

    def __init__(
        self, session: Session, size: Size, is_looking_around: bool = False, can_steer: bool = True
    ) -> None:
        self.session = session
        self.is_looking_around = is_looking_around
        self.can_steer = can_steer
        self.shows_source = False
        self.frozen: RenderState | None = None  # its frame is shown while the source plays on
        self.size = (1, 1)
        self._enlarged_name: str | None = None
        camera = session.controls.settings.camera
        forward = View.default("perspective", camera)
        self._look_around = Controls(Settings(camera, (forward,)), session.source.info.size)
        self.resize(size)

    def resize(self, size: Size) -> None:
        """Set the size. A look-around keeps its FOV along the longer side, as on a turned phone."""
        with self.session.edit_controls():
            factor = _width_over_longer_side(self.size) / _width_over_longer_side(size)
            self.size = size
            if not math.isclose(factor, 1):
                self._look_around.magnify(factor)

    @property
    def enlarged_view(self) -> int | None:
        """The index of the grid's view that is shown alone, if there is one."""
        names = [view.name for view in self.session.controls.settings.views]
        return names.index(self._enlarged_name) if self._enlarged_name in names else None

    @property
    def shows_output(self) -> bool:
        """Whether the picture is the one that all viewers share."""
        is_private = self.is_looking_around or self.shows_source or self.frozen
        return not is_private and self.enlarged_view is None

    def render_state(self) -> RenderState:
        """Return the session's state, changed to show what this viewer has chosen."""
        with self.session.lock:
            state = self.session.render_state()
            if self.frozen:
                state = self.frozen._replace(
                    settings=state.settings,
                    selected_view=state.selected_view,
                    selected_lens=state.selected_lens,
                )
            if self.is_looking_around:
                settings = self._look_around_settings(state.settings)
                return state._replace(settings=settings, selected_view=0)
            if self.enlarged_view is None or self.shows_source:
                return state
            frame_size = state.frame.size
            tile = single_view_settings(state.settings, frame_size, self.enlarged_view)
            size = fit_output(state.settings.output_size(frame_size), tile, frame_size)
            return state._replace(settings=replace(tile, size=size), selected_view=0)

    def picture_size(self, state: RenderState) -> Size:
        """Return the size of the picture inside the viewport, without black bars."""
        if self.shows_source:
            return fit_size(state.frame.size, self.size)
        return fit_output(self.size, state.settings, state.frame.size)

    @contextmanager
    def edit_controls(self) -> Iterator[Controls]:
        """Give the controls of the view that is shown: the look-around's, or the shared ones."""
        with self.session.edit_controls() as controls:
            if self.is_looking_around:
                self._look_around.settings = self._look_around_settings(controls.current_settings)
                self._look_around.frame_size = controls.frame_size
                self._look_around.stabilizing_rotation = controls.stabilizing_rotation
                yield self._look_around
                return
            self.check_can_steer()
            if self.enlarged_view is not None:
                controls.selected_view = self.enlarged_view
            yield controls

    def check_can_steer(self) -> None:
        if not self.can_steer:
            raise WatchOnlyError

    def press(self, key: str) -> None:
        """Handle a key, given as a lower-case character or a name. Most go on to the session."""
        with self.session.edit_controls():
            if key == "o":
                self.shows_source = not self.shows_source
            elif key == "u":
                self.is_looking_around = not self.is_looking_around
                self.shows_source = False
            elif key in LOOK_AROUND_KEYS:
                with self.edit_controls() as controls:
                    controls.press(key)
            else:
                self._press_shared_key(key)

    def select_view(self, index: int) -> None:
        """Show the output, and select this view of it."""
        with self.session.edit_controls() as controls:
            controls.selected_view = index
            self.is_looking_around = False
            if self.enlarged_view is not None:
                self._enlarged_name = controls.view.name

    def set_projection(self, projection: str) -> None:
        """Show the output, and give its selected view this projection."""
        self.check_can_steer()
        self.is_looking_around = False
        with self.edit_controls() as controls:
            controls.set_projection(projection)

    def click(self, position: Pair) -> None:
        """On the source, aim the view at this position. On a grid, select the tile there."""
        if self.shows_source:
            with self.edit_controls() as controls:
                controls.look_at(*self._to_picture_position(position))
        else:
            self.select_view_at(position)

    def select_view_at(self, position: Pair) -> None:
        if self.can_steer and self._shows_grid:
            with self.edit_controls() as controls:
                controls.select_view_at(*self._to_picture_position(position))

    def drag(self, offset: Pair) -> None:
        """Pan the view that is shown. Both parts of `offset` are fractions of the width."""
        with self.edit_controls() as controls:
            state = self.render_state()
            tile_width = self.picture_size(state)[0] / state.settings.grid[0]
            scale = self.size[0] / tile_width / controls.settings.grid[0]
            controls.drag(offset[0] * scale, offset[1] * scale)

    def toggle_tile(self, position: Pair) -> bool:
        """Enlarge the tile at a position, or return to the grid. Return False without a grid."""
        with self.session.edit_controls() as controls:
            if self._shows_grid:
                index = controls.view_at(*self._to_picture_position(position))
                self._enlarged_name = None if index is None else controls.settings.views[index].name
                return True
            hides_output = self.is_looking_around or self.shows_source
            showed_tile = self.enlarged_view is not None and not hides_output
            self._enlarged_name = None
            return showed_tile

    @property
    def _shows_grid(self) -> bool:
        return not self.shows_source and len(self.render_state().settings.views) > 1

    def _press_shared_key(self, key: str) -> None:
        """Pass a key to the session, and keep this viewport's mode consistent with its effect."""
        controls = self.session.controls
        if key == "0":  # a viewer who can only watch may still reset the look-around
            self._look_around.press(key)
            self._look_around.magnify(1 / _width_over_longer_side(self.size))
        self.check_can_steer()
        if key == "e" and self.is_looking_around and self.session.timeline:
            # A keyframe belongs to the output, so the look-around becomes the output.
            controls.set_only_view(self._look_around.view)
            self.is_looking_around = False
        if key in OUTPUT_KEYS:
            self.is_looking_around = False
        if self.enlarged_view is not None:
            controls.selected_view = self.enlarged_view
        if key == "g":
            self._enlarged_name = None
        self.session.press(key)
        if key in VIEW_KEYS and self.enlarged_view is not None:
            self.select_view(controls.selected_view)

    def _look_around_settings(self, output: Settings) -> Settings:
        """Return the output's settings with this viewer's own view and size, for one eye."""
        camera = replace(output.camera, eye=0) if output.is_stereo else output.camera
        width, height = (max(side // 2 * 2, 2) for side in self.size)  # video needs even sides
        views = (self._look_around.view,)
        return replace(output, camera=camera, views=views, size=(width, height), columns=None)

    def _to_picture_position(self, position: Pair) -> Pair:
        """Convert fractions of the viewport to fractions of the picture."""
        width, height = self.picture_size(self.render_state())
        x = (position[0] - 0.5) * self.size[0] / width + 0.5
        y = (position[1] - 0.5) * self.size[1] / height + 0.5
        return x, y


def _width_over_longer_side(size: Size) -> float:
    return size[0] / max(size)
