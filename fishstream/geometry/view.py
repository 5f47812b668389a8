"""Views of the scene: a single view, a path through keyframes, and grids of several views."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.cube import ARRANGEMENTS, grid_of
from fishstream.geometry.projections import PROJECTIONS, Canvas
from fishstream.geometry.space import Array, Rays, Size, rotation, wrap_degrees

FACE_LAYOUTS = (*ARRANGEMENTS, "files")
PORTRAIT_ASPECT = 1.15  # a frame whose height is over this times its width counts as portrait
WALL_PANORAMA_HEIGHT = 90.0  # degrees
# A directional view starts half way from the horizon to the lens axis, where most of a room is.
DEFAULT_PITCHES = {"wall": 0.0, "ceiling": -45.0, "floor": 45.0}
# The FOV, yaw and pitch of four views that share the scene in front of a wall. Further apart, they
# would leave a blind spot straight ahead. Wider, their corners would pass a rim at 180 degrees.
WALL_QUAD_FOV = 80.0
WALL_QUAD_DIRECTIONS = ((-36.0, 22.0), (36.0, 22.0), (-36.0, -22.0), (36.0, -22.0))


@dataclass(frozen=True)
class View:
    """An output projection with its FOV and its direction in the upright world, in degrees."""

    projection: str = "perspective"
    fov: float = 90.0  # horizontal
    yaw: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0
    faces: str = "3x2"  # how a cubemap is laid out
    name: str = "main"

    @classmethod
    def default(cls, projection: str, camera: Camera) -> "View":
        """Return a projection's view of this camera when no FOV or direction is given."""
        defaults = PROJECTIONS[projection]
        pitch = DEFAULT_PITCHES[camera.mount] if defaults.is_directional else defaults.pitch
        is_strip = projection == "panorama" and camera.mount == "wall"
        return cls(projection, camera.fov if is_strip else float(defaults.fov), pitch=float(pitch))

    @property
    def arrangement(self) -> str:
        """How a cubemap's faces are rendered. Six separate files are cut from a strip."""
        return "strip" if self.faces == "files" else self.faces

    def rotation_to(self, camera: Camera) -> Array:
        """Return the matrix from this view's rays to the camera's."""
        return camera.pose.T @ rotation(self.yaw, self.pitch, self.roll)

    def rays(self, x: Array, y: Array, size: Size, camera: Camera) -> Rays:
        """Return the unrotated rays of a grid of points in an output of `size`.

        Args:
            x: The columns in rising order, from -1 at the left edge to 1 at the right edge.
            y: The rows in rising order, from -1 at the top edge to 1 at the bottom edge.
        """
        fov, camera_fov = math.radians(self.fov), math.radians(camera.fov)
        canvas = Canvas(size, fov, camera.mount, camera_fov, self.arrangement)
        return PROJECTIONS[self.projection].rays(x, y, canvas)

    def natural_size(self, camera: Camera, frame_size: Size) -> tuple[float, float]:
        """Return the output size that keeps the source's resolution, not yet rounded."""
        resolution = camera.pixels_per_radian(frame_size)
        projection = PROJECTIONS[self.projection]
        if self.projection == "panorama" and camera.mount != "wall":
            radius = resolution * math.radians(camera.fov / 2)
            return 4 * radius * self.fov / 360, radius
        if self.projection == "cubemap":
            columns, rows = grid_of(self.arrangement)
            face = 2 * round(resolution * math.pi / 4)
            return face * columns, face * rows
        width = resolution * projection.span(math.radians(self.fov))
        if self.projection == "panorama":
            return width, resolution * math.radians(min(WALL_PANORAMA_HEIGHT, self.fov * 2 / 3))
        is_portrait = self.is_portrait(camera, frame_size)
        return width, width / (1 / projection.aspect if is_portrait else projection.aspect)

    def is_portrait(self, camera: Camera, frame_size: Size) -> bool:
        """Return whether this is a perspective view through one lens, of a portrait frame."""
        is_flat = self.projection == "perspective" and len(camera.lenses) == 1
        is_upright = frame_size[1] > PORTRAIT_ASPECT * frame_size[0]
        return is_flat and is_upright and camera.mount == "wall"


class Keyframe(NamedTuple):
    """The direction and the FOV of a view at one moment, in degrees."""

    time: float  # seconds from the start of the source
    yaw: float
    pitch: float
    roll: float
    fov: float


def view_at(view: View, keyframes: tuple[Keyframe, ...], time: float) -> View:
    """Interpolate the keyframes with a monotone cubic Hermite spline, and apply them to a view.

    The path eases out of the first keyframe and into the last, and never overshoots one. Between
    two equal keyframes the view is exactly still, so its maps are kept.
    """
    times, values, slopes = _spline(keyframes)
    after = bisect_right(times, time)
    if after in (0, len(times)):
        angles = values[max(after - 1, 0)]
    else:
        before = after - 1
        duration = times[after] - times[before]
        t = (time - times[before]) / duration
        tangents = t * (1 - t) * duration * ((1 - t) * slopes[before] - t * slopes[after])
        angles = values[before] + t**2 * (3 - 2 * t) * (values[after] - values[before]) + tangents
    yaw, pitch, roll, fov = angles.tolist()
    return replace(view, yaw=wrap_degrees(yaw), pitch=pitch, roll=wrap_degrees(roll), fov=fov)


@lru_cache(maxsize=4)
def _spline(keyframes: tuple[Keyframe, ...]) -> tuple[list[float], Array, Array]:
    """Return the keyframes' times, their four angles, and the slopes of those angles."""
    table = np.array(keyframes)
    times, values = table[:, 0], table[:, 1:]
    # Yaw and roll take the short way round.
    values[:, [0, 2]] = np.unwrap(values[:, [0, 2]], period=360, axis=0)
    speeds = np.diff(values, axis=0) / np.diff(times)[:, None]
    arriving, leaving = speeds[:-1], speeds[1:]
    slopes = np.zeros_like(values)
    # The harmonic mean keeps the curve between its keyframes. At an extremum the slope is 0.
    product = arriving * leaving
    np.divide(2 * product, arriving + leaving, out=slopes[1:-1], where=product > 0)
    return times.tolist(), values, slopes


def _double_panorama(camera: Camera) -> tuple[View, ...]:
    """Return the two halves of the panorama."""
    whole = View.default("panorama", camera)
    yaws = (-whole.fov / 4, whole.fov / 4)
    if camera.mount == "wall" and _sees_whole_horizon(camera):
        yaws = (0.0, 180.0)
    return tuple(replace(whole, fov=whole.fov / 2, yaw=yaw) for yaw in yaws)


def _quad(camera: Camera) -> tuple[View, ...]:
    """Return four perspective views that share the scene."""
    view = View.default("perspective", camera)
    if _sees_whole_horizon(camera):
        return tuple(replace(view, yaw=yaw) for yaw in (0.0, 90.0, 180.0, -90.0))
    view = replace(view, fov=WALL_QUAD_FOV)
    return tuple(replace(view, yaw=yaw, pitch=pitch) for yaw, pitch in WALL_QUAD_DIRECTIONS)


def _sees_whole_horizon(camera: Camera) -> bool:
    return camera.mount != "wall" or camera.fov == 360


# The grids that security cameras offer: a function that makes the views, and the columns.
GRIDS = {"double-panorama": (_double_panorama, 1), "quad": (_quad, 2)}
