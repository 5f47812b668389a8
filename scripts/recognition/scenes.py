"""Random rooms, streets, woods and open country, as equirectangular pictures."""

from functools import cache

import cv2
import numpy as np

from fishstream.geometry.space import rotation

from .chance import PATTERN_KINDS, Chance, pattern_number, patterns
from .sky import sky_and_sun
from .tracer import trace

SIZE = (384, 192)
MOUNTS = ("wall", "ceiling", "floor")
# Linear BGR.
LEAVES, BARK, SKIN = (0.025, 0.09, 0.05), (0.05, 0.07, 0.1), (0.2, 0.28, 0.45)
GROUNDS = ((0.04, 0.14, 0.08), (0.1, 0.17, 0.25), (0.14, 0.14, 0.14), (0.25, 0.26, 0.27))

all_patterns = cache(patterns)


def sphere_rays(size):
    longitude = ((np.arange(size[0]) + 0.5) / size[0] - 0.5) * 2 * np.pi
    down = ((np.arange(size[1])[:, None] + 0.5) / size[1] - 0.5) * np.pi
    parts = np.cos(down) * np.sin(longitude), np.sin(down), np.cos(down) * np.cos(longitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def mount_of(seed):
    """The camera stands where one with this mount would."""
    return MOUNTS[seed % len(MOUNTS)]


def scene(seed, size=SIZE):
    """A level panorama in 8-bit BGR."""
    chance, mount = Chance(1, seed), mount_of(seed)
    is_indoors = chance.happens(0.3 if mount == "floor" else 0.5)
    heights = {"wall": (0.5, 2.5), "ceiling": (2, 5 if is_indoors else 14), "floor": (0.3, 1.5)}
    world = World(chance, chance.scale(*heights[mount]))
    rays = sphere_rays(size).reshape(-1, 3)
    is_night = chance.happens(0.4 if mount == "floor" else 0.1)
    sky, sun, light = sky_and_sun(chance, all_patterns(), rays, is_night and not is_indoors)
    if is_indoors:
        lamp = world.room(headroom=0.1 if mount == "ceiling" else chance.scale(0.8, 4))
        light = chance.paint(0.9, 1) ** 0.3 * chance.scale(0.2, 1.5)
        lighting = lamp, light, (0.5, chance.between(-0.1, 0.25)), 0.0
    else:
        world.country(openness=chance.scale(1, 8 if mount == "floor" else 2))
        level = chance.scale(0.05, 1.5) if is_night else chance.scale(0.5, 1.2)
        lighting = sun * 1e4, light, (0.6 * level, 0.35 * level), chance.scale(1e-4, 4e-3)
    world.holder(mount)
    picture = trace(world.things, all_patterns(), rays, sky, *lighting).reshape(*size[::-1], 3)
    exposure = chance.scale(0.25, 0.7) / np.percentile(picture, 80)
    picture = cv2.GaussianBlur(picture * exposure, (3, 3), 0.5)
    return (np.tanh(picture) ** (1 / 2.2) * 255).astype(np.uint8)


class World:
    """Places are in metres: across, above the ground, and ahead."""

    def __init__(self, chance, eye_height):
        self.chance = chance
        self.eye_height = eye_height
        self.things = []

    def add(self, place, half, colour=None, kind=None, period=None, turn=(0, 0, 0), **looks):
        chance = self.chance
        colour = chance.paint() if colour is None else np.array(colour)
        other = chance.near(colour, 0.2) * chance.scale(*looks.get("contrast", (0.15, 1.2)))
        center = place[0], self.eye_height - place[1], place[2]
        shape = looks.get("is_round", False), center, rotation(*turn).T, half
        pattern = pattern_number(chance, kind or chance.pick(PATTERN_KINDS))
        surface = (colour, other), pattern, period or chance.scale(1.5, 10)
        self.things.append((*shape, *surface, looks.get("holes", -1), looks.get("glow", 0)))

    def spot(self, nearest, farthest):
        angle = self.chance.between(0, 2 * np.pi)
        return self.chance.scale(nearest, farthest) * np.array([np.cos(angle), np.sin(angle)])

    def room(self, headroom):
        """Returns where the light comes from."""
        chance = self.chance
        height = max(self.eye_height + headroom, 2.3)
        half = chance.scale(1.5, 7, 2) * (height / 2.5) ** 0.7
        middle = half * chance.between(-0.7, 0.7, 2)
        plain = {"contrast": chance.pick([(0.85, 1), (0.4, 1)])}
        self.add((0, -1, 0), (99, 1, 99), chance.paint(0.04, 0.55), contrast=(0.35, 1))
        self.add((0, height + 1, 0), (99, 1, 99), chance.paint(0.3, 0.9) ** 0.7, **plain)
        wall_paint = chance.paint(0.2)
        for axis, side in (0, -1), (0, 1), (1, -1), (1, 1):
            self._wall(middle, half, height, axis, side, chance.near(wall_paint, 0.15))
        for _ in range(int(chance.scale(4, 45))):
            x, z = middle + half * np.sin(chance.between(-1.5, 1.5, 2))
            self._furniture(x, z)
        for _ in range(chance.pick([0, 1, 2, 8])):
            self.person(*(middle + half * chance.between(-0.8, 0.8, 2)))
        lamp = {"glow": chance.scale(2, 20), "is_round": chance.happens(0.3), "contrast": (0.9, 1)}
        lamp_size = chance.scale(0.06, 0.35), 0.04, chance.scale(0.1, 0.7)
        has_beams = chance.happens(0.25)
        for x in np.linspace(-1, 1, chance.count(3, 6))[1:-1] * half[0] + middle[0]:
            for z in np.linspace(-1, 1, chance.count(3, 6))[1:-1] * half[1] + middle[1]:
                self.add((x, height, z), lamp_size, (0.9, 0.9, 0.9), **lamp)
            if has_beams:
                self.add((x + 0.7, height, 0), (0.1, 0.15, 99), wall_paint)
        x, z = middle + half * chance.between(-0.8, 0.8, 2)
        return x, self.eye_height - height + chance.between(0.2, 1.2), z

    def _wall(self, middle, half, height, axis, side, paint):
        chance = self.chance

        def hang(along, level, wide, high, deep, *colour, **looks):
            order = 1 - 2 * axis
            place = (middle[axis] + side * half[axis], level, middle[1 - axis] + along)
            self.add(place[::order], (deep, high, wide)[::order], *colour, **looks)

        hang(0, 0, 99, 99, 0.01, paint, contrast=chance.pick([(0.9, 1), (0.9, 1), (0.3, 1)]))
        for _ in range(chance.count(0, 7)):
            along, wide = half[1 - axis] * chance.between(-1, 1), chance.scale(0.2, 1.1)
            what = chance.pick(["window", "picture", "cupboard", "cupboard"])
            if what == "window":
                glow = chance.scale(1, 12)
                hang(along, 0.6 * height, wide, 0.25 * height, 0.02, (1, 0.9, 0.8), glow=glow)
            elif what == "picture":
                hang(along, chance.between(1.2, 2), wide / 2, chance.scale(0.15, 0.5), 0.04)
            else:
                hang(along, 0, wide, chance.between(0.7, 2.2), chance.scale(0.03, 0.6))

    def _furniture(self, x, z):
        chance = self.chance
        wide, deep = chance.scale(0.15, 0.9, 2)
        high = chance.scale(0.3, 1.3)
        turn = (chance.pick([0, chance.between(0, 90)]), 0, 0)
        if chance.happens(0.6):
            self.add((x, 0, z), (wide, high, deep), turn=turn, is_round=chance.happens(0.2))
        else:
            self.add((x, high, z), (wide, 0.03, deep), turn=turn)
            self.add((x, 0, z), (0.04, high, 0.04))
        for _ in range(chance.count(0, 2)):
            place = np.array([x, high, z]) + chance.about(0.5, 3) * (wide, 0, deep)
            self.add(place, chance.scale(0.05, 0.3, 3), turn=turn, is_round=chance.happens(0.4))

    def person(self, x, z):
        self.add((x, 0.5, z), (0.17, 0.6, 0.14), self.chance.paint(0.01, 0.2), is_round=True)
        self.add((x, 1.15, z), (0.26, 0.42, 0.17), is_round=True)
        self.add((x, 1.63, z), (0.1, 0.13, 0.1), self.chance.near(SKIN), is_round=True)

    def country(self, openness):
        """Things keep `openness` times their usual distance, as around an all-sky camera."""
        chance = self.chance
        ground = chance.near(chance.pick(GROUNDS)) if chance.happens(0.8) else chance.paint()
        kind = chance.pick(["noise", None], [3, 1])
        self.add((0, -1, 0), (3e3, 1, 3e3), ground, kind, chance.scale(4, 50), contrast=(0.2, 0.9))
        for layer in range(chance.count(0, 8)):  # roads, lawns and markings
            x, z = self.spot(1, 30)
            half = chance.scale(0.1, 8), 0.01 * (layer + 1), chance.scale(2, 100)
            turn = (chance.pick([0, 90, chance.between(0, 180)]), 0, 0)
            self.add((x, 0, z), half, chance.near(chance.pick(GROUNDS), 0.5), turn=turn)
        for _ in range(chance.pick([0, 4, 12])):  # hills
            x, z = self.spot(200, 900)
            half = np.hypot(x, z) * chance.scale(0.15, 0.6, 3) * (1, 0.3, 1)
            self.add((x, 0, z), half, chance.near(ground), "noise", 300, is_round=True)
        for _ in range(chance.pick([0, 0, 3, 12, 30])):  # buildings
            x, z = self.spot(12 * openness, 70 * openness)
            wide, deep = np.minimum(chance.scale(3, 15, 2), 0.55 * np.hypot(x, z))
            half = wide, chance.scale(3, 30), deep
            self.add((x, 0, z), half, None, "windows", chance.scale(15, 40), contrast=(0.1, 0.7))
        trees = chance.pick([0, 4, 15, 40, 60])
        leaves, holes = chance.near(LEAVES, 0.4), chance.between(0.25, 0.7)
        for _ in range(trees):
            self._tree(
                *self.spot((2 if trees > 15 else 6) * openness, 40 * openness), leaves, holes
            )
        for _ in range(chance.pick([0, 3, 12, 25])):  # cars, rocks and bushes
            x, z = self.spot(3 * openness, 30 * openness)
            half = chance.scale(0.5, 1.3) * np.array([0.9, 1.2, 2])
            looks = {"is_round": chance.happens(0.5), "turn": (chance.pick([0, 90, 30]), 0, 0)}
            self.add((x, 0, z), half, chance.pick([None, chance.near(leaves)]), **looks)
        for _ in range(chance.count(0, 4)):  # posts
            x, z = self.spot(2, 20)
            self.add((x, 0, z), (0.06, chance.scale(1, 9), 0.06))
        for _ in range(chance.pick([0, 0, 2, 8])):
            self.person(*self.spot(0.8 * openness, 12 * openness))

    def _tree(self, x, z, leaves, holes):
        chance = self.chance
        height = chance.scale(4, 20)
        trunk = height * np.array([0.015, 1, 0.015])
        lean = (0, *chance.about(4, 2))
        self.add((x, 0, z), trunk, chance.near(BARK, 0.5), "noise", turn=lean, is_round=True)
        for _ in range(2):
            place = np.array([x, height * chance.between(0.4, 0.9), z])
            place += chance.about(0.08 * height, 3)
            looks = {"is_round": True, "holes": holes, "contrast": (1.5, 4)}
            half = height * chance.scale(0.15, 0.35, 3)
            self.add(place, half, chance.near(leaves) / 2, "noise", chance.scale(3, 10), **looks)

    def holder(self, mount):
        """The pole, hand or vehicle that carries the camera, and whoever stands beside it."""
        chance = self.chance
        if chance.happens(0.3):
            x, z = self.spot(0.3, 1.2)
            self.add((x, 0, z), (0.07, self.eye_height + chance.between(-0.3, 0.5), 0.07))
        if mount != "ceiling" and chance.happens(0.3):
            half = chance.scale(0.05, 0.5), 0.05, chance.scale(0.05, 0.8)
            paint = chance.pick([None, chance.near(SKIN)])
            self.add((0, self.eye_height - chance.scale(0.1, 0.5), 0), half, paint, is_round=True)
        if chance.happens(0.2):
            self.person(*self.spot(0.45, 1.2))
