"""A generated video of a room, so that fishstream can be tried with no camera and no download.

The room is a box. Its six surfaces are painted into one texture, and each frame is ray-cast from a
camera that moves in a circle. Lengths are in metres.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import count

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.map_kernels import UNSEEN
from fishstream.geometry.maps import STRIP_ROWS
from fishstream.geometry.space import Array, Size, rotation
from fishstream.media.read.source import Frames, Source, SourceInfo
from fishstream.profiles.resolve import camera_profile
from fishstream.system.compiling import scalar_kernel
from fishstream.system.threads import in_strips

SECONDS = 6  # the length of one lap; the video loops without a jump
RATE = Fraction(30)
FISHEYE = Camera(lenses=(Lens(fov=190.0, radius=(0.49, 0.49)),))
FISHEYE_SIZE = (1440, 1440)
PATH_RADIUS = 0.5  # metres
PATH_CENTER = np.array([0, 0, -0.75])
YAW_AMPLITUDE = 16.0  # degrees
# Camera shake is a constant yaw, pitch and roll, plus three sine waves in each of them. Every wave
# has a whole number of cycles in a lap.
SHAKE_OFFSET = np.array([0.0, 5.0, 9.0])
SHAKE_CYCLES = np.array([[7, 19, 41], [11, 23, 47], [5, 17, 37]])
SHAKE_DEGREES = np.array([2.5, 1.2, 0.4])

ROOM_WIDTH = 6.0  # and depth
ROOM_HEIGHT = 3.0
PIXELS_PER_METRE = 200
TEXTURE_WIDTH = int(ROOM_WIDTH * PIXELS_PER_METRE)
WALL_ROWS = int(ROOM_HEIGHT * PIXELS_PER_METRE)

_Colour = tuple[int, int, int]  # blue, green, red
_Rectangle = tuple[float, float, float, float]  # left, top, width, height

WHITE, CREAM, INK = (248, 250, 252), (214, 232, 243), (70, 52, 38)
TEAL, CORAL, GOLD, BLUE = (143, 140, 32), (92, 116, 232), (92, 190, 240), (168, 106, 58)
WOOD, DARK_WOOD, LEAF, MEADOW = (96, 146, 196), (58, 88, 128), (92, 140, 62), (118, 186, 130)
SKY, HAZE = (232, 178, 98), (244, 232, 208)
ACCENTS = (CORAL, GOLD, BLUE, WHITE, TEAL, INK, LEAF)


class DemoSource(Source):
    """A video source that shows the room through any camera with lenses, with optional shake."""

    def __init__(
        self, camera: Camera = FISHEYE, size: Size = FISHEYE_SIZE, shake: bool = False
    ) -> None:
        self._shake = shake
        self._rays = _pixel_rays(camera, size)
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
        """Return the camera's position, and the rotation from its upright rays to the room's."""
        phase = 2 * math.pi * time / SECONDS
        position = PATH_CENTER + PATH_RADIUS * np.array([math.sin(phase), 0, math.cos(phase)])
        orientation = rotation(yaw=-YAW_AMPLITUDE * math.sin(phase))
        if self._shake:
            orientation = orientation @ rotation(
                *(SHAKE_OFFSET + np.sin(SHAKE_CYCLES * phase) @ SHAKE_DEGREES)
            )
        return position, orientation

    def picture(self, position: Array, orientation: Array) -> Array:
        """Render a BGR frame from a pose such as `pose_at` returns."""
        maps = np.empty((2, *self._rays.shape[:2]), np.float32)

        def cast(start: int, stop: int) -> None:
            _cast_rays(
                self._rays[start:stop],
                orientation,
                position,
                maps[0, start:stop],
                maps[1, start:stop],
            )

        in_strips(len(self._rays), cast, STRIP_ROWS)
        return cv2.remap(_room_texture(), maps[0], maps[1], cv2.INTER_LINEAR)


def _pixel_rays(camera: Camera, size: Size) -> Array:
    """Return the ray of each pixel, or zero outside the image circles."""
    pixels = np.stack(np.meshgrid(np.arange(size[0]), np.arange(size[1])), axis=-1)
    rays = np.zeros((size[1], size[0], 3), np.float32)
    for lens in camera.lenses:
        offsets = (pixels - lens.center_pixels(size)) / lens.radius_pixels(size)
        inside = np.hypot(offsets[..., 0], offsets[..., 1]) <= 1
        rays[inside] = lens.unproject(pixels[inside], size) @ camera.pose.T
    return rays


@scalar_kernel
def _cast_rays(
    rays: Array, orientation: Array, position: Array, map_x: Array, map_y: Array
) -> None:
    """Follow each ray to the first surface, and store that point's place in the texture."""
    for row in range(rays.shape[0]):
        for column in range(rays.shape[1]):
            a, b, c = rays[row, column, 0], rays[row, column, 1], rays[row, column, 2]
            if a == 0 and b == 0 and c == 0:
                map_x[row, column] = map_y[row, column] = UNSEEN
                continue
            x = orientation[0, 0] * a + orientation[0, 1] * b + orientation[0, 2] * c
            y = orientation[1, 0] * a + orientation[1, 1] * b + orientation[1, 2] * c
            z = orientation[2, 0] * a + orientation[2, 1] * b + orientation[2, 2] * c
            to_side_wall = (ROOM_WIDTH / 2 - position[0] * np.sign(x)) / max(abs(x), 1e-9)
            to_floor_or_ceiling = (ROOM_HEIGHT / 2 - position[1] * np.sign(y)) / max(abs(y), 1e-9)
            to_end_wall = (ROOM_WIDTH / 2 - position[2] * np.sign(z)) / max(abs(z), 1e-9)
            distance = min(to_side_wall, to_floor_or_ceiling, to_end_wall)
            x, y, z = (
                position[0] + distance * x,
                position[1] + distance * y,
                position[2] + distance * z,
            )
            # Find the surface's rows in the texture, and the point's offset from their centre.
            if distance == to_floor_or_ceiling:
                top, rows = 4 * WALL_ROWS + (TEXTURE_WIDTH if y > 0 else 0), TEXTURE_WIDTH
                right, down = x, -z * np.sign(y)
            elif distance == to_end_wall:
                top, rows = (0 if z > 0 else 2) * WALL_ROWS, WALL_ROWS
                right, down = x * np.sign(z), y
            else:
                top, rows = (1 if x > 0 else 3) * WALL_ROWS, WALL_ROWS
                right, down = -z * np.sign(x), y
            map_x[row, column] = min(
                max(TEXTURE_WIDTH / 2 + right * PIXELS_PER_METRE, 0), TEXTURE_WIDTH - 1
            )
            map_y[row, column] = top + min(max(rows / 2 + down * PIXELS_PER_METRE, 0), rows - 1)


class _RoomSurface:
    """A wall, the floor or the ceiling, with drawing methods that measure in metres."""

    def __init__(self, height: float, colour: _Colour) -> None:
        self.pixels = np.full((_pixels(height), TEXTURE_WIDTH, 3), colour, np.uint8)

    def area(self, rectangle: _Rectangle) -> Array:
        left, top, width, height = rectangle
        rows = slice(_pixels(top), _pixels(top + height))
        return self.pixels[rows, _pixels(left) : _pixels(left + width)]

    def box(self, rectangle: _Rectangle, colour: _Colour) -> None:
        self.area(rectangle)[:] = colour

    def framed(self, rectangle: _Rectangle, frame: _Colour, inside: _Colour, edge: float) -> None:
        """Draw a rectangle with a border that is `edge` wide, and a drop shadow."""
        left, top, width, height = rectangle
        shadow = self.area((left + 0.02, top + 0.03, width, height))
        shadow[:] = shadow * 0.78
        self.box(rectangle, frame)
        self.box((left + edge, top + edge, width - 2 * edge, height - 2 * edge), inside)

    def disc(self, x: float, y: float, radius: float, colour: _Colour) -> None:
        cv2.circle(self.pixels, (_pixels(x), _pixels(y)), _pixels(radius), colour, -1, cv2.LINE_AA)

    def text(self, text: str, baseline: float, height: float, colour: _Colour) -> None:
        """Draw text, centred horizontally on the surface."""
        font, size, weight = cv2.FontFace("sans"), _pixels(height), 700
        width = cv2.getTextSize((0, 0), text, (0, 0), font, size, weight)[2]
        cv2.putText(
            self.pixels,
            text,
            ((TEXTURE_WIDTH - width) // 2, _pixels(baseline)),
            colour,
            font,
            size,
            weight,
        )

    def shaded_pixels(self) -> Array:
        """Return the surface darkened towards its edges, as the corners of a room are."""
        down, across = (_corner_shading(length) for length in self.pixels.shape[:2])
        shaded = self.pixels * np.outer(down, across)[..., None].astype(np.float32)
        return np.asarray(cv2.GaussianBlur(shaded, (0, 0), 0.8).astype(np.uint8))


def _pixels(metres: float) -> int:
    return round(metres * PIXELS_PER_METRE)


def _corner_shading(length: int) -> Array:
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) / PIXELS_PER_METRE
    return np.asarray(1 - 0.22 * np.exp(-from_edge / 0.3))


def _wall(name: str, colour: _Colour, lettering: _Colour) -> _RoomSurface:
    """Paint a wall with its panels and its name."""
    wall = _RoomSurface(ROOM_HEIGHT, colour)
    wall.box((0, 0, ROOM_WIDTH, 0.1), WHITE)
    wall.box((0, 2.3, ROOM_WIDTH, 0.7), WHITE)
    for left in np.arange(0.1, ROOM_WIDTH, 0.75):
        wall.framed((float(left), 2.42, 0.55, 0.38), CREAM, WHITE, 0.025)
    wall.text(name, 0.72, 0.45, lettering)
    return wall


def _window(wall: _RoomSurface, left: float) -> None:
    """Paint a window with a view of hills."""
    wall.framed((left, 0.6, 1.3, 1.5), WHITE, SKY, 0.07)
    glass = wall.area((left + 0.07, 0.67, 1.16, 1.36))
    down, across = np.mgrid[0 : 1 : 1j * glass.shape[0], 0 : 1 : 1j * glass.shape[1]]
    glass[:] = SKY + down[..., None] * np.subtract(HAZE, SKY)
    glass[down > 0.68 + 0.07 * np.sin(5 * across + left)] = MEADOW
    glass[down > 0.82 + 0.06 * np.sin(4 * across + 2 * left + 2)] = LEAF
    wall.box((left + 0.63, 0.6, 0.04, 1.5), WHITE)
    wall.box((left, 1.2, 1.3, 0.04), WHITE)


def _painting(wall: _RoomSurface, left: float, first_colour: int) -> None:
    wall.framed((left, 1.0, 0.9, 1.05), INK, WHITE, 0.04)
    for ring, radius in enumerate((0.32, 0.22, 0.11)):
        wall.disc(left + 0.45, 1.52, radius, ACCENTS[(first_colour + ring) % 3])


def _bookcase(wall: _RoomSurface, left: float) -> None:
    random = np.random.default_rng(round(10 * left))
    wall.framed((left, 0.95, 1.9, 2.05), WOOD, DARK_WOOD, 0.06)
    for shelf in (1.45, 1.95, 2.45, 2.94):
        wall.box((left, shelf, 1.9, 0.05), WOOD)
        for spine in np.arange(left + 0.1, left + 1.7, 0.1):
            book_height = random.uniform(0.26, 0.4)
            wall.box(
                (float(spine), shelf - book_height, 0.085, book_height),
                ACCENTS[random.integers(len(ACCENTS))],
            )


def _walls() -> list[_RoomSurface]:
    """Paint the front, right, back and left walls."""
    front = _wall("FRONT", TEAL, WHITE)
    _window(front, 0.35)
    _window(front, 4.35)
    front.framed((1.95, 1.05, 2.1, 0.9), GOLD, INK, 0.04)
    front.text("fishstream", 1.61, 0.32, WHITE)

    right = _wall("RIGHT", GOLD, INK)
    _bookcase(right, 0.6)
    _bookcase(right, 3.5)

    back = _wall("BACK", BLUE, WHITE)
    back.framed((2.4, 0.9, 1.2, 2.15), WHITE, WOOD, 0.08)
    back.disc(3.38, 2.0, 0.045, GOLD)
    _window(back, 0.5)
    _painting(back, 4.4, 0)

    left = _wall("LEFT", CORAL, WHITE)
    for index, offset in enumerate((0.9, 2.55, 4.2)):
        _painting(left, offset, index)
    return [front, right, back, left]


def _floor() -> _RoomSurface:
    floor = _RoomSurface(ROOM_WIDTH, CREAM)
    for row, column in np.ndindex(12, 12):
        if (row + column) % 2:
            floor.box((column / 2, row / 2, 0.5, 0.5), (122, 104, 88))
    floor.framed((2, 1.5, 2, 1), WHITE, CORAL, 0.05)
    floor.text("DOWN", 2.17, 0.45, WHITE)
    return floor


def _ceiling() -> _RoomSurface:
    ceiling = _RoomSurface(ROOM_WIDTH, CREAM)
    for beam in np.arange(0.42, ROOM_WIDTH, 1.0):
        ceiling.framed((0, float(beam), ROOM_WIDTH, 0.16), DARK_WOOD, WOOD, 0.015)
    for x, y in ((1.5, 1), (4.5, 1), (1.5, 3), (4.5, 3), (1.5, 5), (4.5, 5)):
        ceiling.disc(x, y, 0.24, GOLD)
        ceiling.disc(x, y, 0.2, (255, 255, 255))
    ceiling.text("UP", 4.17, 0.45, INK)
    return ceiling


@cache
def _room_texture() -> Array:
    """Stack the front, right, back and left walls, the ceiling and the floor, from the top down."""
    return np.vstack([surface.shaded_pixels() for surface in (*_walls(), _ceiling(), _floor())])
