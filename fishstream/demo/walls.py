"""The demo room's six surfaces, painted into one picture. Lengths are in metres."""

from functools import cache

import cv2
import numpy as np

from fishstream.geometry.space import Array

WIDTH = 6.0  # and depth
HEIGHT = 3.0
PIXELS_PER_METRE = 200
SIDE = int(WIDTH * PIXELS_PER_METRE)

Colour = tuple[int, int, int]  # blue, green, red
Rectangle = tuple[float, float, float, float]  # left, top, width, height

WHITE, CREAM, INK = (248, 250, 252), (214, 232, 243), (70, 52, 38)
TEAL, CORAL, GOLD, BLUE = (143, 140, 32), (92, 116, 232), (92, 190, 240), (168, 106, 58)
WOOD, DARK_WOOD, LEAF, MEADOW = (96, 146, 196), (58, 88, 128), (92, 140, 62), (118, 186, 130)
SKY, HAZE = (232, 178, 98), (244, 232, 208)
ACCENTS = (CORAL, GOLD, BLUE, WHITE, TEAL, INK, LEAF)


class Surface:
    def __init__(self, height: float, colour: Colour) -> None:
        self.pixels = np.full((_pixels(height), SIDE, 3), colour, np.uint8)

    def area(self, rectangle: Rectangle) -> Array:
        left, top, width, height = rectangle
        rows = slice(_pixels(top), _pixels(top + height))
        return self.pixels[rows, _pixels(left) : _pixels(left + width)]

    def box(self, rectangle: Rectangle, colour: Colour) -> None:
        self.area(rectangle)[:] = colour

    def framed(self, rectangle: Rectangle, frame: Colour, inside: Colour, edge: float) -> None:
        left, top, width, height = rectangle
        shadow = self.area((left + 0.02, top + 0.03, width, height))
        shadow[:] = shadow * 0.78
        self.box(rectangle, frame)
        self.box((left + edge, top + edge, width - 2 * edge, height - 2 * edge), inside)

    def disc(self, x: float, y: float, radius: float, colour: Colour) -> None:
        cv2.circle(self.pixels, (_pixels(x), _pixels(y)), _pixels(radius), colour, -1, cv2.LINE_AA)

    def letters(self, text: str, baseline: float, height: float, colour: Colour) -> None:
        """Centred on the surface."""
        font, size, weight = cv2.FontFace("sans"), _pixels(height), 700
        width = cv2.getTextSize((0, 0), text, (0, 0), font, size, weight)[2]
        cv2.putText(
            self.pixels, text, ((SIDE - width) // 2, _pixels(baseline)), colour, font, size, weight
        )

    def lit(self) -> Array:
        """Darker towards the corners, as a room is."""
        down, across = (_corner_shade(length) for length in self.pixels.shape[:2])
        shaded = self.pixels * np.outer(down, across)[..., None].astype(np.float32)
        return np.asarray(cv2.GaussianBlur(shaded, (0, 0), 0.8).astype(np.uint8))


def _pixels(metres: float) -> int:
    return round(metres * PIXELS_PER_METRE)


def _corner_shade(length: int) -> Array:
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) / PIXELS_PER_METRE
    return np.asarray(1 - 0.22 * np.exp(-from_edge / 0.3))


def _wall(name: str, colour: Colour, lettering: Colour) -> Surface:
    wall = Surface(HEIGHT, colour)
    wall.box((0, 0, WIDTH, 0.1), WHITE)
    wall.box((0, 2.3, WIDTH, 0.7), WHITE)
    for left in np.arange(0.1, WIDTH, 0.75):
        wall.framed((float(left), 2.42, 0.55, 0.38), CREAM, WHITE, 0.025)
    wall.letters(name, 0.72, 0.45, lettering)
    return wall


def _window(wall: Surface, left: float) -> None:
    wall.framed((left, 0.6, 1.3, 1.5), WHITE, SKY, 0.07)
    glass = wall.area((left + 0.07, 0.67, 1.16, 1.36))
    down, across = np.mgrid[0 : 1 : 1j * glass.shape[0], 0 : 1 : 1j * glass.shape[1]]
    glass[:] = SKY + down[..., None] * np.subtract(HAZE, SKY)
    glass[down > 0.68 + 0.07 * np.sin(5 * across + left)] = MEADOW
    glass[down > 0.82 + 0.06 * np.sin(4 * across + 2 * left + 2)] = LEAF
    wall.box((left + 0.63, 0.6, 0.04, 1.5), WHITE)
    wall.box((left, 1.2, 1.3, 0.04), WHITE)


def _painting(wall: Surface, left: float, first_colour: int) -> None:
    wall.framed((left, 1.0, 0.9, 1.05), INK, WHITE, 0.04)
    for ring, radius in enumerate((0.32, 0.22, 0.11)):
        wall.disc(left + 0.45, 1.52, radius, ACCENTS[(first_colour + ring) % 3])


def _bookcase(wall: Surface, left: float) -> None:
    random = np.random.default_rng(round(10 * left))
    wall.framed((left, 0.95, 1.9, 2.05), WOOD, DARK_WOOD, 0.06)
    for shelf in (1.45, 1.95, 2.45, 2.94):
        wall.box((left, shelf, 1.9, 0.05), WOOD)
        for spine in np.arange(left + 0.1, left + 1.7, 0.1):
            tall = random.uniform(0.26, 0.4)
            wall.box(
                (float(spine), shelf - tall, 0.085, tall), ACCENTS[random.integers(len(ACCENTS))]
            )


def _walls() -> list[Surface]:
    front = _wall("FRONT", TEAL, WHITE)
    _window(front, 0.35)
    _window(front, 4.35)
    front.framed((1.95, 1.05, 2.1, 0.9), GOLD, INK, 0.04)
    front.letters("fishstream", 1.61, 0.32, WHITE)

    right = _wall("RIGHT", GOLD, INK)
    _bookcase(right, 0.6)
    _bookcase(right, 3.5)

    back = _wall("BACK", BLUE, WHITE)
    back.framed((2.4, 0.9, 1.2, 2.15), WHITE, WOOD, 0.08)
    back.disc(3.38, 2.0, 0.045, GOLD)
    _window(back, 0.5)
    _painting(back, 4.4, 0)

    left = _wall("LEFT", CORAL, WHITE)
    for index, position in enumerate((0.9, 2.55, 4.2)):
        _painting(left, position, index)
    return [front, right, back, left]


def _floor() -> Surface:
    floor = Surface(WIDTH, CREAM)
    for row, column in np.ndindex(12, 12):
        if (row + column) % 2:
            floor.box((column / 2, row / 2, 0.5, 0.5), (122, 104, 88))
    floor.framed((2, 1.5, 2, 1), WHITE, CORAL, 0.05)
    floor.letters("DOWN", 2.17, 0.45, WHITE)
    return floor


def _ceiling() -> Surface:
    ceiling = Surface(WIDTH, CREAM)
    for beam in np.arange(0.42, WIDTH, 1.0):
        ceiling.framed((0, float(beam), WIDTH, 0.16), DARK_WOOD, WOOD, 0.015)
    for x, y in ((1.5, 1), (4.5, 1), (1.5, 3), (4.5, 3), (1.5, 5), (4.5, 5)):
        ceiling.disc(x, y, 0.24, GOLD)
        ceiling.disc(x, y, 0.2, (255, 255, 255))
    ceiling.letters("UP", 4.17, 0.45, INK)
    return ceiling


@cache
def room_texture() -> Array:
    """From the top: the front, right, back and left walls, the ceiling, the floor."""
    return np.vstack([surface.lit() for surface in (*_walls(), _ceiling(), _floor())])
