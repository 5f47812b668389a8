"""From keys, clicks, drags and the wheel to new settings. Knows no window."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.keyframes import Keyframe
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size, wrap_degrees
from fishstream.geometry.view import View
from fishstream.settings import Settings
from fishstream.viewer import arrangements
from fishstream.viewer.arrangements import after
from fishstream.viewer.sightlines import aimed_at
from fishstream.viewer.tuning import LENS_KEYS, NARROWEST_FOV, tuned, within

FOV_STEP = 5.0
TURN_STEP = 5.0  # at a FOV of 90 or more; narrower views turn by less
ROLL_STEP = 2.0
SAME_MOMENT = 0.002  # seconds; keyframes are saved to the millisecond
LENS_NAMES = ("front lens", "back lens")
# A picture's width is in proportion to tan(FOV / this). In other projections it is to the FOV.
TANGENT_DIVISORS = {"perspective": 2, "stereographic": 4, "little-planet": 4, "panini": 4}

PAN_KEYS = {"left": (-1, 0), "right": (1, 0), "up": (0, 1), "down": (0, -1)}
PAN_KEYS |= {"a": (-1, 0), "d": (1, 0), "w": (0, 1), "s": (0, -1)}
ZOOM_KEYS = {"+": 1, "=": 1, "-": -1, "_": -1}
ROLL_KEYS = {"x": 1, "z": -1}
VIEW_KEYS = tuple("123456789")


class Controls:
    def __init__(self, settings: Settings, frame_size: Size) -> None:
        self.settings = self.initial = settings
        self.frame_size = frame_size
        self.time = 0.0  # of the frame on show
        self.stabilization_turn: tuple[float, ...] | None = None  # of that frame
        self.steered = 0  # which view the keys move
        self.tuned: int | None = None  # which lens the keys tune; None for all
        self.is_off_path = False  # steered away from where the keyframes lead

    @property
    def shown(self) -> Settings:
        """The fixed settings of this moment."""
        if self.is_off_path:
            return replace(self.settings, keyframes=())
        return self.settings.at(self.time)

    @property
    def view(self) -> View:
        return self.shown.views[self.steered]

    @property
    def tuned_name(self) -> str:
        if self.tuned is not None:
            return LENS_NAMES[self.tuned]
        return "both lenses" if len(self.settings.camera.lenses) == 2 else "lens"

    @property
    def projections(self) -> list[str]:
        """Those that the steered view can take."""
        keyframes = self.settings.keyframes if self.steered == 0 else ()
        return arrangements.possible_projections(self.view.projection, keyframes)

    def press(self, key: str) -> None:
        """A key by its character in lower case, or `left`, `right`, `up` or `down`."""
        if key in PAN_KEYS:
            step = TURN_STEP * min(self.view.fov / 90, 1)
            self.turn(PAN_KEYS[key][0] * step, PAN_KEYS[key][1] * step)
        elif key in ZOOM_KEYS:
            self.zoom(ZOOM_KEYS[key])
        elif key in ROLL_KEYS:
            roll = wrap_degrees(self.view.roll + ROLL_KEYS[key] * ROLL_STEP)
            self._show(replace(self.view, roll=roll))
        elif key in LENS_KEYS:
            self._tune(key)
        elif key == "v":
            self.project(after(self.view.projection, self.projections))
        elif key == "g":
            self._rearrange(arrangements.next_grid(self.settings, self.initial))
        elif key == "m":
            self._rearrange(arrangements.next_mount(self.settings, self.initial))
        elif key in (";", "/"):
            self._toggle_steadying(is_level_key=key == "/")
        elif key == "b" and len(self.settings.camera.lenses) == 2:
            self.tuned = after(self.tuned, [None, 0, 1])
        elif key in VIEW_KEYS[: len(self.settings.views)]:
            self.steered = VIEW_KEYS.index(key)
        elif key == "0":
            self._rearrange(replace(self.initial, keyframes=self.settings.keyframes))

    def turn(self, right: float, up: float) -> None:
        """By degrees."""
        yaw = wrap_degrees(self.view.yaw + right)
        pitch = within(self.view.pitch + up, -90, 90)
        self._show(replace(self.view, yaw=round(yaw, 2), pitch=round(pitch, 2)))

    def drag(self, right: float, down: float) -> None:
        """By fractions of the picture's width. The scene follows the pointer."""
        degrees = self.view.fov * self.settings.grid[0]
        self.turn(-right * degrees, down * degrees)

    def zoom(self, steps: float) -> None:
        """Positive steps zoom in."""
        self._widen_to(self.view.fov - steps * FOV_STEP)

    def magnify(self, factor: float) -> None:
        """Make the scene this many times as large, as two fingers that spread do."""
        divisor = TANGENT_DIVISORS.get(self.view.projection)
        if divisor is None:
            self._widen_to(self.view.fov / factor)
        else:
            tangent = math.tan(math.radians(self.view.fov / divisor))
            self._widen_to(divisor * math.degrees(math.atan(tangent / factor)))

    def set_angle(self, name: str, degrees: float) -> None:
        """The view's `yaw`, `pitch`, `roll` or `fov`."""
        view = self.view
        widest = PROJECTIONS[view.projection].max_fov
        if name == "fov" and widest is None and degrees != view.fov:
            raise UsageError(f"{view.projection} has a fixed fov")
        limits = {"pitch": (-90.0, 90.0), "fov": (NARROWEST_FOV, widest or view.fov)}
        if name not in limits:
            degrees = wrap_degrees(degrees)
        elif not limits[name][0] <= degrees <= limits[name][1]:
            raise UsageError(f"{name} takes {limits[name][0]:g} to {limits[name][1]:g} degrees")
        angle: dict[str, Any] = {name: degrees}
        self._show(replace(view, **angle))

    def project(self, projection: str) -> None:
        if projection not in self.projections:
            raise UsageError(f"projection takes one of: {', '.join(self.projections)}")
        if projection == self.view.projection:
            return
        view = View.default(projection, self.settings.camera)
        was_off_path = self.is_off_path
        self._show(replace(view, yaw=self.view.yaw, name=self.view.name))
        self.is_off_path = was_off_path
        if len(self.settings.views) == 1:
            self.settings = replace(self.settings, size=None)  # each projection has its own shape

    def adopt(self, view: View) -> None:
        """Make this the only view."""
        settings = self.settings
        is_alike = [each.projection for each in settings.views] == [view.projection]
        size = settings.size if is_alike else None
        self._rearrange(replace(settings, views=(view,), columns=None, size=size))
        self.is_off_path = bool(settings.keyframes)

    def view_at(self, x: float, y: float) -> int | None:
        """Which view is at this point, given in fractions of the picture."""
        if not (0 <= x <= 1 and 0 <= y <= 1):
            return None
        columns, rows = self.settings.grid
        pane = min(int(y * rows), rows - 1) * columns + min(int(x * columns), columns - 1)
        index = pane // 2 if self.settings.is_stereo else pane
        return index if index < len(self.settings.views) else None

    def pick(self, x: float, y: float) -> None:
        """Steer the view at this point."""
        if (index := self.view_at(x, y)) is not None:
            self.steered = index

    def aim(self, x: float, y: float) -> None:
        """Look at this point, given in fractions of the source."""
        turn = np.reshape(self.stabilization_turn or np.eye(3), (3, 3))
        self._show(aimed_at(self.view, self.settings.camera, self.frame_size, (x, y), turn))

    def mark(self) -> Keyframe:
        """Make what the first view shows the keyframe of this moment."""
        view = self.shown.view
        aim = (round(angle, 2) for angle in (view.yaw, view.pitch, view.roll, view.fov))
        marked = Keyframe(round(self.time, 3), *aim)
        others = [each for each in self.settings.keyframes if not self._is_now(each)]
        self.settings = replace(self.settings, keyframes=tuple(sorted([*others, marked])))
        self.is_off_path = False
        return marked

    def unmark(self) -> Keyframe | None:
        """Remove the keyframe of this moment, or else the one before, or else the first."""
        keyframes = self.settings.keyframes
        if not keyframes:
            return None
        passed = [each for each in keyframes if each.time < self.time + SAME_MOMENT]
        removed = passed[-1] if passed else keyframes[0]
        kept = tuple(each for each in keyframes if each is not removed)
        self.settings = replace(self.settings.with_view(self.shown.view), keyframes=kept)
        self.is_off_path = False
        return removed

    def _is_now(self, keyframe: Keyframe) -> bool:
        return abs(keyframe.time - self.time) < SAME_MOMENT

    def _show(self, view: View) -> None:
        settings = self.settings
        is_reshaped = (view.projection, view.fov) != (self.view.projection, self.view.fov)
        if self.steered == 0 and is_reshaped and len(settings.views) > 1:
            # A grid takes its size from its first view, and the others must not change with it.
            settings = replace(settings, size=settings.output_size(self.frame_size))
        self.settings = settings.with_view(view, self.steered)
        self.is_off_path |= self.steered == 0 and bool(settings.keyframes)

    def _widen_to(self, fov: float) -> None:
        widest = PROJECTIONS[self.view.projection].max_fov
        if widest is not None:
            self._show(replace(self.view, fov=round(within(fov, NARROWEST_FOV, widest), 2)))

    def _toggle_steadying(self, is_level_key: bool) -> None:
        steadying = self.settings.stabilization
        if is_level_key:
            steadying = replace(steadying, level=not steadying.level)
        elif steadying.removes_shake:
            steadying = replace(steadying, stabilize=False, lock_direction=False)
        elif self.initial.stabilization.removes_shake:
            steadying = replace(self.initial.stabilization, level=steadying.level)
        else:
            steadying = replace(steadying, stabilize=True)
        self.settings = replace(self.settings, stabilization=steadying)

    def _rearrange(self, settings: Settings) -> None:
        self.settings = arrangements.with_possible_keyframes(settings)
        self.steered = min(self.steered, len(settings.views) - 1)
        self.is_off_path = False

    def _tune(self, key: str) -> None:
        camera = self.settings.camera
        lenses = tuple(
            tuned(lens, key, self.frame_size) if self.tuned in (None, index) else lens
            for index, lens in enumerate(camera.lenses)
        )
        self.settings = replace(self.settings, camera=replace(camera, lenses=lenses))
