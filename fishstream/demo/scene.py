"""A camera that strolls around the demo room."""

import math
from fractions import Fraction
from itertools import count

import cv2
import numpy as np

from fishstream.demo.walls import HEIGHT, PIXELS_PER_METRE, SIDE, WIDTH, room_texture
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.maps import STRIP_ROWS
from fishstream.geometry.space import Array, Size, rotation
from fishstream.geometry.trace.kernels import UNSEEN, kernel
from fishstream.media.read.source import Frames, Source, SourceInfo
from fishstream.profiles.resolve import camera_profile
from fishstream.system.threads import in_strips

SECONDS = 6  # for one lap, which loops
RATE = Fraction(30)
FISHEYE = Camera(lenses=(Lens(fov=190.0, radius=(0.49, 0.49)),))
FISHEYE_SIZE = (1440, 1440)
STROLL_RADIUS = 0.5  # metres
STROLL_CENTER = np.array([0, 0, -0.75])
SWAY = 16.0  # degrees
# A careless hand: its yaw, pitch and roll, and three tremors in each, with whole cycles in a lap.
CROOKED = np.array([0.0, 5.0, 9.0])
SHAKE_CYCLES = np.array([[7, 19, 41], [11, 23, 47], [5, 17, 37]])
SHAKE_DEGREES = np.array([2.5, 1.2, 0.4])
WALL_ROWS = int(HEIGHT * PIXELS_PER_METRE)


class DemoSource(Source):
    """The room through any camera with lenses."""

    def __init__(
        self, camera: Camera = FISHEYE, size: Size = FISHEYE_SIZE, shake: bool = False
    ) -> None:
        self._shake = shake
        self._rays = _rays_of(camera, size)
        self.info = SourceInfo(
            name="the demo room",
            kind="video",
            size=size,
            format=PixelFormat(),
            rate=RATE,
            duration=Fraction(SECONDS),
            declared=camera_profile(camera),
        )

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        for index in count(math.ceil(start * RATE)):
            time = index / RATE
            if time >= min(SECONDS, end or SECONDS):
                return
            yield Frame.of(self.picture(*self.pose_at(float(time))), time)

    def pose_at(self, time: float) -> tuple[Array, Array]:
        """Where the camera is, and the turn that takes its upright rays to the room's."""
        phase = 2 * math.pi * time / SECONDS
        eye = STROLL_CENTER + STROLL_RADIUS * np.array([math.sin(phase), 0, math.cos(phase)])
        turn = rotation(yaw=-SWAY * math.sin(phase))
        if self._shake:
            turn = turn @ rotation(*(CROOKED + np.sin(SHAKE_CYCLES * phase) @ SHAKE_DEGREES))
        return eye, turn

    def picture(self, eye: Array, turn: Array) -> Array:
        maps = np.empty((2, *self._rays.shape[:2]), np.float32)

        def cast(start: int, stop: int) -> None:
            _cast(self._rays[start:stop], turn, eye, maps[0, start:stop], maps[1, start:stop])

        in_strips(len(self._rays), cast, STRIP_ROWS)
        return cv2.remap(room_texture(), maps[0], maps[1], cv2.INTER_LINEAR)


def _rays_of(camera: Camera, size: Size) -> Array:
    """The ray of each pixel, or zero outside the circles."""
    pixels = np.stack(np.meshgrid(np.arange(size[0]), np.arange(size[1])), axis=-1)
    rays = np.zeros((size[1], size[0], 3), np.float32)
    for lens in camera.lenses:
        offsets = (pixels - lens.center_pixels(size)) / lens.radius_pixels(size)
        inside = np.hypot(offsets[..., 0], offsets[..., 1]) <= 1
        rays[inside] = lens.unproject(pixels[inside], size) @ camera.pose.T
    return rays


@kernel
def _cast(rays: Array, turn: Array, eye: Array, map_x: Array, map_y: Array) -> None:
    """Follow each ray from the eye to the first surface, and find that point in the texture."""
    for row in range(rays.shape[0]):
        for column in range(rays.shape[1]):
            a, b, c = rays[row, column, 0], rays[row, column, 1], rays[row, column, 2]
            if a == 0 and b == 0 and c == 0:
                map_x[row, column] = map_y[row, column] = UNSEEN
                continue
            x = turn[0, 0] * a + turn[0, 1] * b + turn[0, 2] * c
            y = turn[1, 0] * a + turn[1, 1] * b + turn[1, 2] * c
            z = turn[2, 0] * a + turn[2, 1] * b + turn[2, 2] * c
            to_side = (WIDTH / 2 - eye[0] * np.sign(x)) / max(abs(x), 1e-9)
            to_level = (HEIGHT / 2 - eye[1] * np.sign(y)) / max(abs(y), 1e-9)
            to_end = (WIDTH / 2 - eye[2] * np.sign(z)) / max(abs(z), 1e-9)
            distance = min(to_side, to_level, to_end)
            x, y, z = eye[0] + distance * x, eye[1] + distance * y, eye[2] + distance * z
            if distance == to_level:
                top, rows = 4 * WALL_ROWS + (SIDE if y > 0 else 0), SIDE
                right, down = x, -z * np.sign(y)
            elif distance == to_end:
                top, rows = (0 if z > 0 else 2) * WALL_ROWS, WALL_ROWS
                right, down = x * np.sign(z), y
            else:
                top, rows = (1 if x > 0 else 3) * WALL_ROWS, WALL_ROWS
                right, down = -z * np.sign(x), y
            map_x[row, column] = min(max(SIDE / 2 + right * PIXELS_PER_METRE, 0), SIDE - 1)
            map_y[row, column] = top + min(max(rows / 2 + down * PIXELS_PER_METRE, 0), rows - 1)
