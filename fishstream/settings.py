"""Everything that decides the picture. Settings are immutable: new settings make new maps."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fishstream.errors import UsageError
from fishstream.geometry.camera import TOP_BOTTOM, Camera
from fishstream.geometry.space import Size
from fishstream.geometry.view import Keyframe, View, view_at
from fishstream.options.table import DEFAULTS
from fishstream.options.values import is_within_limits, too_large

# The frame's own width is kept if it is no more than this much above what the detail needs.
SPARE_WIDTH = 1.15


class Pane(NamedTuple):
    """A rectangle of the output that shows one view through one camera."""

    left: int
    top: int
    size: Size
    camera: Camera
    view: View


@dataclass(frozen=True)
class StabilizationOptions:
    """How the camera's motion is to be corrected. It is false if no correction is asked for."""

    stabilize: bool = DEFAULTS["stabilize"]
    smoothness: float = DEFAULTS["smoothness"]  # seconds over which the view follows the camera
    lock_direction: bool = DEFAULTS["lock_direction"]  # stabilizes, and never follows
    level: bool = DEFAULTS["level"]
    motion: str = DEFAULTS["motion"]  # where the motion is read from

    def __bool__(self) -> bool:
        return self.removes_shake or self.level

    @property
    def removes_shake(self) -> bool:
        return self.stabilize or self.lock_direction

    @property
    def sigma(self) -> float:
        """The smoothing Gaussian's sigma in seconds. Two thirds of it lie within `smoothness`."""
        return self.smoothness / 2


@dataclass(frozen=True)
class Vignetting:
    """At a fraction r of its radius, a lens loses `stops * r**exponent` stops of light."""

    stops: tuple[float, float, float] = (0.0, 0.0, 0.0)  # of red, green and blue
    exponent: float = 6.0


@dataclass(frozen=True)
class Settings:
    """A camera, the views of it, and how they are rendered, with every default filled in."""

    camera: Camera
    views: tuple[View, ...]  # more than one make a grid
    size: Size | None = None  # of the whole output; None keeps the source's detail
    columns: int | None = None  # of the grid
    interp: str = DEFAULTS["interp"]
    seam: str = DEFAULTS["seam"]
    match_exposure: bool = False  # between two lenses
    vignetting: Vignetting | None = None  # of both lenses; matching their exposure corrects it
    parallax: bool = False
    stabilization: StabilizationOptions = field(default_factory=StabilizationOptions)
    mirror: bool = False  # frames are flipped as they are read, and the lenses refer to those
    keyframes: tuple[Keyframe, ...] = ()  # in order of time; they steer the first view
    sampler: str = "opencv"  # both samplers give the same picture, to within two levels
    source_kind: str = "live"  # or "still" or "video"; it decides what `interp="auto"` takes
    view_lenses: tuple[int | None, ...] = ()  # for each view, the one lens that it is cut from

    @property
    def view(self) -> View:
        return self.views[0]

    @property
    def is_stereo(self) -> bool:
        """Whether the output has a pane for each eye."""
        return self.camera.packing is not None and self.camera.eye is None

    @property
    def is_spherical(self) -> bool:
        """Whether players should wrap the output around the viewer."""
        if len(self.views) > 1:
            return False
        is_whole_sphere = self.view.projection == "equirect" and self.view.fov == 360
        return is_whole_sphere or self.view.projection == "half-equirect"

    @property
    def grid(self) -> Size:
        """The number of panes across and down."""
        count = len(self._cameras_and_views())
        if self.is_spherical and self.camera.stereo == TOP_BOTTOM and not self.columns:
            return 1, count
        columns = min(self.columns or math.ceil(math.sqrt(count)), count)
        return columns, math.ceil(count / columns)

    def _cameras_and_views(self) -> list[tuple[Camera, View]]:
        if self.view_lenses:
            pairs = zip(self.view_lenses, self.views, strict=True)
            camera = self.camera
            return [(camera if at is None else replace(camera, eye=at), view) for at, view in pairs]
        cameras = [self.camera]
        if self.is_stereo:
            cameras = [replace(self.camera, eye=eye) for eye in (0, 1)]
        return [(camera, view) for view in self.views for camera in cameras]

    def output_size(self, frame_size: Size) -> Size:
        size = self.size or self._natural_size(frame_size)
        if not is_within_limits(size):
            raise UsageError(f"the output would be {too_large(size)}; give a smaller --size")
        return size

    def _natural_size(self, frame_size: Size) -> Size:
        width, height = self.view.natural_size(self.camera, frame_size)
        if self.view.projection == "equirect":
            fits = width - 1 <= frame_size[0] <= width * SPARE_WIDTH
            height = _even((frame_size[0] if fits else width) / 2)
            width = 2 * height
        columns, rows = self.grid
        return _even(width) * columns, _even(height) * rows

    def panes(self, frame_size: Size) -> list[Pane]:
        """Return the output's panes, row by row. They start on even pixels, as chroma needs."""
        width, height = self.output_size(frame_size)
        columns, rows = self.grid
        if width < 2 * columns - 1 or height < 2 * rows - 1:
            raise UsageError(f"--size {width}x{height} is too small for {columns}x{rows} views")
        lefts = [width * column // columns // 2 * 2 for column in range(columns)] + [width]
        tops = [height * row // rows // 2 * 2 for row in range(rows)] + [height]
        panes = []
        for index, (camera, view) in enumerate(self._cameras_and_views()):
            row, column = divmod(index, columns)
            size = lefts[column + 1] - lefts[column], tops[row + 1] - tops[row]
            panes.append(Pane(lefts[column], tops[row], size, camera, view))
        return panes

    def at(self, time: float) -> "Settings":
        """Return the settings with the view that the keyframes give at `time`, and no keyframes."""
        if not self.keyframes:
            return self
        view = view_at(self.view, self.keyframes, time)
        return replace(self, keyframes=()).with_view(view)

    def with_view(self, view: View, index: int = 0) -> "Settings":
        return replace(self, views=(*self.views[:index], view, *self.views[index + 1 :]))


def _even(length: float) -> int:
    return max(2 * round(length / 2), 2)
