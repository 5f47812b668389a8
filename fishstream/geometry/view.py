"""A view of the scene: a projection, how wide it is, and where it looks."""

import math
from dataclasses import dataclass

from fishstream.geometry.camera import Camera
from fishstream.geometry.cube import ARRANGEMENTS, grid_of
from fishstream.geometry.projections import PROJECTIONS, Canvas
from fishstream.geometry.space import Array, Rays, Size, rotation

FACE_LAYOUTS = (*ARRANGEMENTS, "files")
PORTRAIT_ASPECT = 1.15
WALL_PANORAMA_HEIGHT = 90.0  # degrees
# Half way from the horizon to the lens axis, where most of a room is.
AIMED_PITCHES = {"wall": 0.0, "ceiling": -45.0, "floor": 45.0}


@dataclass(frozen=True)
class View:
    projection: str = "perspective"
    fov: float = 90.0  # horizontal, in degrees
    yaw: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0
    faces: str = "3x2"  # how a cubemap is laid out
    name: str = "main"

    @classmethod
    def default(cls, projection: str, camera: Camera) -> "View":
        """How a projection starts out on this camera."""
        kind = PROJECTIONS[projection]
        pitch = AIMED_PITCHES[camera.mount] if kind.aimed else kind.pitch
        is_strip = projection == "panorama" and camera.mount == "wall"
        return cls(projection, camera.fov if is_strip else float(kind.fov), pitch=float(pitch))

    @property
    def arrangement(self) -> str:
        """Six files are cut from a strip."""
        return "strip" if self.faces == "files" else self.faces

    def turn(self, camera: Camera) -> Array:
        """Takes the view's rays to the camera's."""
        return camera.pose.T @ rotation(self.yaw, self.pitch, self.roll)

    def rays(self, x: Array, y: Array, size: Size, camera: Camera) -> Rays:
        """The rays at rising columns `x` and rows `y`, each from -1 to 1 across the picture."""
        fov, camera_fov = math.radians(self.fov), math.radians(camera.fov)
        canvas = Canvas(size, fov, camera.mount, camera_fov, self.arrangement)
        return PROJECTIONS[self.projection].rays(x, y, canvas)

    def natural_size(self, camera: Camera, frame_size: Size) -> tuple[float, float]:
        """The size that keeps the source's detail, not yet rounded."""
        detail = camera.detail(frame_size)
        kind = PROJECTIONS[self.projection]
        if self.projection == "panorama" and camera.mount != "wall":
            radius = detail * math.radians(camera.fov / 2)
            return 4 * radius * self.fov / 360, radius
        if self.projection == "cubemap":
            columns, rows = grid_of(self.arrangement)
            face = 2 * round(detail * math.pi / 4)
            return face * columns, face * rows
        width = detail * kind.span(math.radians(self.fov))
        if self.projection == "panorama":
            return width, detail * math.radians(min(WALL_PANORAMA_HEIGHT, self.fov * 2 / 3))
        aspect = 1 / kind.aspect if self.is_portrait(camera, frame_size) else kind.aspect
        return width, width / aspect

    def is_portrait(self, camera: Camera, frame_size: Size) -> bool:
        """A flat view through one lens stands upright if the frame does."""
        is_flat = self.projection == "perspective" and len(camera.lenses) == 1
        is_upright = frame_size[1] > PORTRAIT_ASPECT * frame_size[0]
        return is_flat and is_upright and camera.mount == "wall"
