"""From keys, clicks, drags and the wheel to new settings. Knows no window."""

from collections.abc import Callable
from dataclasses import replace

from fishstream.geometry.keyframes import Keyframe
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size, wrap_degrees
from fishstream.geometry.view import View
from fishstream.settings import Settings
from fishstream.viewer import arrangements
from fishstream.viewer.arrangements import after
from fishstream.viewer.sightlines import aimed_at

FOV_STEP = 5.0
LENS_FOV_STEP = 1.0
TURN_STEP = 5.0  # at a FOV of 90 or more; narrower views turn by less
ROLL_STEP = 2.0
CIRCLE_STEP = 1 / 1000  # of the frame's height, and at least a pixel
NARROWEST_FOV = 5.0
SMALLEST_RADIUS = 8.0  # pixels
SAME_MOMENT = 0.002  # seconds; keyframes are saved to the millisecond
LENS_NAMES = ("front lens", "back lens")

PAN_KEYS = {"left": (-1, 0), "right": (1, 0), "up": (0, 1), "down": (0, -1)}
PAN_KEYS |= {"a": (-1, 0), "d": (1, 0), "w": (0, 1), "s": (0, -1)}
CENTER_KEYS = {"j": (-1, 0), "l": (1, 0), "i": (0, -1), "k": (0, 1)}
ZOOM_KEYS = {"+": 1, "=": 1, "-": -1, "_": -1}
LENS_FOV_KEYS = {"]": 1, "[": -1}
ROLL_KEYS = {"x": 1, "z": -1}
RADIUS_KEYS = {".": 1, ",": -1}
VIEW_KEYS = tuple("123456789")


class Controls:
    def __init__(self, settings: Settings, frame_size: Size) -> None:
        self.settings = self.initial = settings
        self.frame_size = frame_size
        self.time = 0.0  # of the frame on show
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
        elif key in LENS_FOV_KEYS:
            self._tune(lambda lens: _widened(lens, LENS_FOV_KEYS[key] * LENS_FOV_STEP))
        elif key in CENTER_KEYS:
            self._tune(lambda lens: self._moved(lens, *CENTER_KEYS[key]))
        elif key in RADIUS_KEYS:
            self._tune(lambda lens: self._grown(lens, RADIUS_KEYS[key]))
        elif key == "v":
            self._next_projection()
        elif key == "g":
            self._rearrange(arrangements.next_grid(self.settings, self.initial))
        elif key == "m":
            self._rearrange(arrangements.next_mount(self.settings, self.initial))
        elif key == "b" and len(self.settings.camera.lenses) == 2:
            self.tuned = after(self.tuned, [None, 0, 1])
        elif key in VIEW_KEYS[: len(self.settings.views)]:
            self.steered = VIEW_KEYS.index(key)
        elif key == "0":
            self._rearrange(replace(self.initial, keyframes=self.settings.keyframes))

    def turn(self, right: float, up: float) -> None:
        """By degrees."""
        yaw = wrap_degrees(self.view.yaw + right)
        pitch = _within(self.view.pitch + up, -90, 90)
        self._show(replace(self.view, yaw=round(yaw, 2), pitch=round(pitch, 2)))

    def drag(self, right: float, down: float) -> None:
        """By fractions of the picture's width. The scene follows the pointer."""
        degrees = self.view.fov * self.settings.grid[0]
        self.turn(-right * degrees, down * degrees)

    def zoom(self, steps: float) -> None:
        """Positive steps zoom in."""
        widest = PROJECTIONS[self.view.projection].max_fov
        if widest is not None:
            fov = _within(self.view.fov - steps * FOV_STEP, NARROWEST_FOV, widest)
            self._show(replace(self.view, fov=round(fov, 2)))

    def pick(self, x: float, y: float) -> None:
        """Steer the view at this point, given in fractions of the picture."""
        columns, rows = self.settings.grid
        pane = min(int(y * rows), rows - 1) * columns + min(int(x * columns), columns - 1)
        index = pane // 2 if self.settings.is_stereo else pane
        if 0 <= index < len(self.settings.views):
            self.steered = index

    def aim(self, x: float, y: float) -> None:
        """Look at this point, given in fractions of the source."""
        self._show(aimed_at(self.view, self.settings.camera, self.frame_size, (x, y)))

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

    def _next_projection(self) -> None:
        keyframes = self.settings.keyframes if self.steered == 0 else ()
        projection = arrangements.next_projection(self.view.projection, keyframes)
        view = View.default(projection, self.settings.camera)
        was_off_path = self.is_off_path
        self._show(replace(view, yaw=self.view.yaw, name=self.view.name))
        self.is_off_path = was_off_path
        if len(self.settings.views) == 1:
            self.settings = replace(self.settings, size=None)  # each projection has its own shape

    def _rearrange(self, settings: Settings) -> None:
        self.settings = arrangements.with_possible_keyframes(settings)
        self.steered = min(self.steered, len(settings.views) - 1)
        self.is_off_path = False

    def _tune(self, change: Callable[[Lens], Lens]) -> None:
        camera = self.settings.camera
        lenses = tuple(
            change(lens) if self.tuned in (None, index) else lens
            for index, lens in enumerate(camera.lenses)
        )
        self.settings = replace(self.settings, camera=replace(camera, lenses=lenses))

    @property
    def _circle_step(self) -> int:
        return max(round(self.frame_size[1] * CIRCLE_STEP), 1)

    def _moved(self, lens: Lens, right: int, down: int) -> Lens:
        x, y = lens.center_pixels(self.frame_size)
        x = _within(x + right * self._circle_step, 0, self.frame_size[0])
        y = _within(y + down * self._circle_step, 0, self.frame_size[1])
        return lens.with_circle(self.frame_size, (x, y), lens.radius_pixels(self.frame_size))

    def _grown(self, lens: Lens, steps: int) -> Lens:
        radius = lens.radius_pixels(self.frame_size)[0]
        factor = max(radius + steps * self._circle_step, SMALLEST_RADIUS) / radius
        return replace(lens, radius=(lens.radius[0] * factor, lens.radius[1] * factor))


def _widened(lens: Lens, degrees: float) -> Lens:
    widest = 360 if lens.coefficients else MODELS[lens.model].max_fov
    return lens.with_fov(_within(lens.fov + degrees, NARROWEST_FOV, widest))


def _within(value: float, low: float, high: float) -> float:
    return float(min(max(value, low), high))
