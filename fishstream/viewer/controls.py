"""Turn keys, clicks, drags and the wheel into new settings, for the window and the page alike."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fishstream.chain import settings_at
from fishstream.errors import UsageError
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size, wrap_degrees
from fishstream.geometry.view import Keyframe, View
from fishstream.settings import Settings
from fishstream.viewer import views

# Angles are in degrees.
MIN_FOV = 5.0
VIEW_FOV_STEP = 5.0
PAN_STEP = 5.0  # at a FOV of 90 or more; narrower views move by less
ROLL_STEP = 2.0
LENS_FOV_STEP = 1.0
CIRCLE_STEP = 1 / 1000  # as a fraction of the frame's height, and at least one pixel
MIN_RADIUS = 8.0  # pixels
TIME_TOLERANCE = 0.002  # seconds; keyframes are saved to the millisecond
LENS_NAMES = ("front lens", "back lens")
# In these projections the width of the image plane is proportional to tan(FOV / divisor). In the
# others it is proportional to the FOV.
TANGENT_DIVISORS = {"perspective": 2, "stereographic": 4, "little-planet": 4, "panini": 4}

PAN_KEYS = {"left": (-1, 0), "right": (1, 0), "up": (0, 1), "down": (0, -1)}
PAN_KEYS |= {"a": (-1, 0), "d": (1, 0), "w": (0, 1), "s": (0, -1)}
ZOOM_KEYS = {"+": 1, "=": 1, "-": -1, "_": -1}
ROLL_KEYS = {"x": 1, "z": -1}
VIEW_KEYS = tuple("123456789")
LENS_FOV_KEYS = {"]": 1, "[": -1}
CENTER_KEYS = {"j": (-1, 0), "l": (1, 0), "i": (0, -1), "k": (0, 1)}
RADIUS_KEYS = {".": 1, ",": -1}
LENS_KEYS = {*LENS_FOV_KEYS, *CENTER_KEYS, *RADIUS_KEYS}


class Controls:
    """Holds the settings, and replaces them with new ones for each action of the user."""

    def __init__(self, settings: Settings, frame_size: Size) -> None:
        self.settings = settings
        self.initial = settings  # what the reset key restores
        # The session keeps these three up to date for the current frame.
        self.frame_size = frame_size
        self.time = 0.0
        self.stabilizing_rotation: tuple[float, ...] | None = None
        self.selected_view = 0  # the view that the keys move
        self.selected_lens: int | None = None  # the lens that the keys tune; None means all
        self.overrides_keyframes = False  # the user has moved the view away from the keyframes

    @property
    def current_settings(self) -> Settings:
        """The settings at the time of the current frame, without keyframes."""
        settings = self.settings
        if self.overrides_keyframes:
            settings = replace(settings, keyframes=())
        return settings_at(settings, self.time)

    @property
    def view(self) -> View:
        """The selected view as it is now."""
        return self.current_settings.views[self.selected_view]

    @property
    def selected_lens_name(self) -> str:
        if self.selected_lens is not None:
            return LENS_NAMES[self.selected_lens]
        return "both lenses" if len(self.settings.camera.lenses) == 2 else "lens"

    @property
    def projections(self) -> list[str]:
        """The projections that the selected view can have."""
        keyframes = self.settings.keyframes if self.selected_view == 0 else ()
        return views.allowed_projections(self.view.projection, keyframes)

    def press(self, key: str) -> None:
        """Handle a key, given as a lower-case character, or as `left`, `right`, `up` or `down`."""
        if key in PAN_KEYS:
            right, up = PAN_KEYS[key]
            step = PAN_STEP * min(self.view.fov / 90, 1)
            self.pan(right * step, up * step)
        elif key in ZOOM_KEYS:
            self.zoom(ZOOM_KEYS[key])
        elif key in ROLL_KEYS:
            roll = wrap_degrees(self.view.roll + ROLL_KEYS[key] * ROLL_STEP)
            self._set_view(replace(self.view, roll=roll))
        elif key in LENS_KEYS:
            self._tune_lenses(key)
        elif key == "v":
            self.set_projection(views.next_in_cycle(self.view.projection, self.projections))
        elif key == "g":
            self._replace_settings(views.next_grid(self.settings, self.initial))
        elif key == "m":
            self._replace_settings(views.next_mount(self.settings, self.initial))
        elif key == ";":
            self._toggle_stabilization()
        elif key == "/":
            self._toggle_levelling()
        elif key == "b" and len(self.settings.camera.lenses) == 2:
            self.selected_lens = views.next_in_cycle(self.selected_lens, [None, 0, 1])
        elif key in VIEW_KEYS[: len(self.settings.views)]:
            self.selected_view = VIEW_KEYS.index(key)
        elif key == "0":
            self._replace_settings(replace(self.initial, keyframes=self.settings.keyframes))

    def pan(self, right: float, up: float) -> None:
        """Pan and tilt the selected view by these angles in degrees."""
        yaw = wrap_degrees(self.view.yaw + right)
        pitch = views.clamp(self.view.pitch + up, -90, 90)
        self._set_view(replace(self.view, yaw=round(yaw, 2), pitch=round(pitch, 2)))

    def drag(self, right: float, down: float) -> None:
        """Pan so that the scene follows the pointer. Both are fractions of the picture's width."""
        degrees = self.view.fov * self.settings.grid[0]
        self.pan(-right * degrees, down * degrees)

    def zoom(self, steps: float) -> None:
        """Change the FOV in fixed steps. Positive steps zoom in."""
        self._set_fov(self.view.fov - steps * VIEW_FOV_STEP)

    def magnify(self, factor: float) -> None:
        """Make the scene this many times as large, as a pinch gesture does."""
        divisor = TANGENT_DIVISORS.get(self.view.projection)
        if divisor is None:
            self._set_fov(self.view.fov / factor)
        else:
            tangent = math.tan(math.radians(self.view.fov / divisor))
            self._set_fov(divisor * math.degrees(math.atan(tangent / factor)))

    def set_angle(self, name: str, degrees: float) -> None:
        """Set the selected view's `yaw`, `pitch`, `roll` or `fov`, or refuse an impossible one."""
        view = self.view
        max_fov = PROJECTIONS[view.projection].max_fov
        if name == "fov" and max_fov is None and degrees != view.fov:
            raise UsageError(f"the {view.projection} projection has a fixed fov")
        limits = {"pitch": (-90.0, 90.0), "fov": (MIN_FOV, max_fov or view.fov)}
        if name in limits:
            low, high = limits[name]
            if not low <= degrees <= high:
                raise UsageError(f"{name} must be from {low:g} to {high:g} degrees")
        else:
            degrees = wrap_degrees(degrees)
        change: dict[str, Any] = {name: degrees}
        self._set_view(replace(view, **change))

    def set_projection(self, projection: str) -> None:
        """Replace the selected view by the default one of this projection, with the same yaw."""
        if projection not in self.projections:
            raise UsageError(f"projection must be one of: {', '.join(self.projections)}")
        if projection == self.view.projection:
            return
        view = View.default(projection, self.settings.camera)
        overrode_keyframes = self.overrides_keyframes
        self._set_view(replace(view, yaw=self.view.yaw, name=self.view.name))
        self.overrides_keyframes = overrode_keyframes
        if len(self.settings.views) == 1:
            self.settings = replace(self.settings, size=None)  # each projection has its own shape

    def set_only_view(self, view: View) -> None:
        """Replace all views by this one. The output size is kept if the projection is the same."""
        settings = self.settings
        is_same_projection = [each.projection for each in settings.views] == [view.projection]
        size = settings.size if is_same_projection else None
        self._replace_settings(replace(settings, views=(view,), columns=None, size=size))
        self.overrides_keyframes = bool(settings.keyframes)

    def view_at(self, x: float, y: float) -> int | None:
        """Return the index of the view at a point, which is in fractions of the picture."""
        if not (0 <= x <= 1 and 0 <= y <= 1):
            return None
        columns, rows = self.settings.grid
        pane = min(int(y * rows), rows - 1) * columns + min(int(x * columns), columns - 1)
        index = pane // 2 if self.settings.is_stereo else pane
        return index if index < len(self.settings.views) else None

    def select_view_at(self, x: float, y: float) -> None:
        if (index := self.view_at(x, y)) is not None:
            self.selected_view = index

    def look_at(self, x: float, y: float) -> None:
        """Centre the selected view on a point, which is in fractions of the source frame."""
        rotation = np.reshape(self.stabilizing_rotation or np.eye(3), (3, 3))
        camera = self.settings.camera
        self._set_view(views.look_at(self.view, camera, self.frame_size, (x, y), rotation))

    def add_keyframe(self) -> Keyframe:
        """Store the first view as the keyframe of the current time, in place of any old one."""
        view = self.current_settings.view
        angles = (round(angle, 2) for angle in (view.yaw, view.pitch, view.roll, view.fov))
        added = Keyframe(round(self.time, 3), *angles)
        others = [
            each for each in self.settings.keyframes if abs(each.time - self.time) >= TIME_TOLERANCE
        ]
        self.settings = replace(self.settings, keyframes=tuple(sorted([*others, added])))
        self.overrides_keyframes = False
        return added

    def remove_keyframe(self) -> Keyframe | None:
        """Remove the last keyframe at or before the current time, or else the first one."""
        keyframes = self.settings.keyframes
        if not keyframes:
            return None
        passed = [each for each in keyframes if each.time < self.time + TIME_TOLERANCE]
        removed = passed[-1] if passed else keyframes[0]
        kept = tuple(each for each in keyframes if each is not removed)
        self.settings = replace(self.settings.with_view(self.current_settings.view), keyframes=kept)
        self.overrides_keyframes = False
        return removed

    def _set_view(self, view: View) -> None:
        """Replace the selected view. If keyframes steer that view, this overrides them."""
        settings = self.settings
        changes_shape = (view.projection, view.fov) != (self.view.projection, self.view.fov)
        if self.selected_view == 0 and changes_shape and len(settings.views) > 1:
            # A grid takes its size from its first view, and the others must not change with it.
            settings = replace(settings, size=settings.output_size(self.frame_size))
        self.settings = settings.with_view(view, self.selected_view)
        if self.selected_view == 0 and settings.keyframes:
            self.overrides_keyframes = True

    def _set_fov(self, fov: float) -> None:
        """Set the FOV, within the projection's limits. A fixed FOV is left alone."""
        max_fov = PROJECTIONS[self.view.projection].max_fov
        if max_fov is not None:
            self._set_view(replace(self.view, fov=round(views.clamp(fov, MIN_FOV, max_fov), 2)))

    def _toggle_stabilization(self) -> None:
        """Turn stabilization off, or on with the options that the session started with."""
        current, initial = self.settings.stabilization, self.initial.stabilization
        if current.removes_shake:
            stabilization = replace(current, stabilize=False, lock_direction=False)
        elif initial.removes_shake:
            stabilization = replace(initial, level=current.level)
        else:
            stabilization = replace(current, stabilize=True)
        self.settings = replace(self.settings, stabilization=stabilization)

    def _toggle_levelling(self) -> None:
        current = self.settings.stabilization
        stabilization = replace(current, level=not current.level)
        self.settings = replace(self.settings, stabilization=stabilization)

    def _replace_settings(self, settings: Settings) -> None:
        """Take settings that may have other views, and keep the keyframes and selection valid."""
        self.settings = views.limit_keyframe_fovs(settings)
        self.selected_view = min(self.selected_view, len(settings.views) - 1)
        self.overrides_keyframes = False

    def _tune_lenses(self, key: str) -> None:
        camera = self.settings.camera
        lenses = tuple(
            _tune_lens(lens, key, self.frame_size) if self.selected_lens in (None, index) else lens
            for index, lens in enumerate(camera.lenses)
        )
        self.settings = replace(self.settings, camera=replace(camera, lenses=lenses))


def _tune_lens(lens: Lens, key: str, frame_size: Size) -> Lens:
    """Move the lens's FOV, centre or radius by one step, for a key in `LENS_KEYS`."""
    if key in LENS_FOV_KEYS:
        max_fov = 360 if lens.coefficients else MODELS[lens.model].max_fov
        fov = lens.fov + LENS_FOV_KEYS[key] * LENS_FOV_STEP
        return lens.with_fov(views.clamp(fov, MIN_FOV, max_fov))
    step = max(round(frame_size[1] * CIRCLE_STEP), 1)
    radii = lens.radius_pixels(frame_size)
    if key in CENTER_KEYS:
        x, y = lens.center_pixels(frame_size)
        right, down = CENTER_KEYS[key]
        x = views.clamp(x + right * step, 0, frame_size[0])
        y = views.clamp(y + down * step, 0, frame_size[1])
        return lens.with_circle(frame_size, (x, y), radii)
    factor = max(radii[0] + RADIUS_KEYS[key] * step, MIN_RADIUS) / radii[0]
    return replace(lens, radius=(lens.radius[0] * factor, lens.radius[1] * factor))
