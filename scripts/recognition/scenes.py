"""Generates random rooms, streets, woods and open country, as equirectangular pictures."""

from functools import cache

import cv2
import numpy as np

from fishstream.geometry.space import rotation

from .ray_tracer import trace
from .sampling import PATTERN_KINDS, PATTERN_SIZE, Sampler, pattern_number, patterns

SIZE = (384, 192)
MOUNTS = ("wall", "ceiling", "floor")
# Linear BGR.
LEAVES, BARK, SKIN = (0.025, 0.09, 0.05), (0.05, 0.07, 0.1), (0.2, 0.28, 0.45)
BLUE, PALE, AURORA = (0.9, 0.42, 0.17), (1.0, 0.92, 0.85), (0.6, 2.0, 0.4)
GROUNDS = ((0.04, 0.14, 0.08), (0.1, 0.17, 0.25), (0.14, 0.14, 0.14), (0.25, 0.26, 0.27))

all_patterns = cache(patterns)


def sphere_rays(size):
    longitude = ((np.arange(size[0]) + 0.5) / size[0] - 0.5) * 2 * np.pi
    down = ((np.arange(size[1])[:, None] + 0.5) / size[1] - 0.5) * np.pi
    parts = np.cos(down) * np.sin(longitude), np.sin(down), np.cos(down) * np.cos(longitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def mount_of(seed):
    """Return the mount of the scene with this seed, which decides where its camera stands."""
    return MOUNTS[seed % len(MOUNTS)]


def scene(seed, size=SIZE):
    """Render a level panorama in 8-bit BGR."""
    rng, mount = Sampler(1, seed), mount_of(seed)
    is_indoors = rng.bernoulli(0.3 if mount == "floor" else 0.5)
    heights = {"wall": (0.5, 2.5), "ceiling": (2, 5 if is_indoors else 14), "floor": (0.3, 1.5)}
    world = World(rng, rng.log_uniform(*heights[mount]))
    rays = sphere_rays(size).reshape(-1, 3)
    is_night = rng.bernoulli(0.4 if mount == "floor" else 0.1)
    sky, sun, light = sky_and_sun(rng, all_patterns(), rays, is_night and not is_indoors)
    if is_indoors:
        lamp = world.room(headroom=0.1 if mount == "ceiling" else rng.log_uniform(0.8, 4))
        light = rng.surface_colour(0.9, 1) ** 0.3 * rng.log_uniform(0.2, 1.5)
        lighting = lamp, light, (0.5, rng.uniform(-0.1, 0.25)), 0.0
    else:
        world.country(openness=rng.log_uniform(1, 8 if mount == "floor" else 2))
        level = rng.log_uniform(0.05, 1.5) if is_night else rng.log_uniform(0.5, 1.2)
        lighting = sun * 1e4, light, (0.6 * level, 0.35 * level), rng.log_uniform(1e-4, 4e-3)
    world.holder(mount)
    picture = trace(world.primitives, all_patterns(), rays, sky, *lighting).reshape(*size[::-1], 3)
    exposure = rng.log_uniform(0.25, 0.7) / np.percentile(picture, 80)
    picture = cv2.GaussianBlur(picture * exposure, (3, 3), 0.5)
    return (np.tanh(picture) ** (1 / 2.2) * 255).astype(np.uint8)


class World:
    """Collects a scene's primitives. Positions are in metres: right, above the ground, ahead."""

    def __init__(self, rng, eye_height):
        self.rng = rng
        self.eye_height = eye_height
        self.primitives = []

    def add(self, place, half, colour=None, kind=None, period=None, turn=(0, 0, 0), **material):
        rng = self.rng
        colour = rng.surface_colour() if colour is None else np.array(colour)
        other = rng.jitter(colour, 0.2) * rng.log_uniform(*material.get("contrast", (0.15, 1.2)))
        center = place[0], self.eye_height - place[1], place[2]
        shape = material.get("is_round", False), center, rotation(*turn).T, half
        pattern = pattern_number(rng, kind or rng.choice(PATTERN_KINDS))
        surface = (colour, other), pattern, period or rng.log_uniform(1.5, 10)
        self.primitives.append(
            (*shape, *surface, material.get("holes", -1), material.get("glow", 0))
        )

    def spot(self, nearest, farthest):
        angle = self.rng.uniform(0, 2 * np.pi)
        return self.rng.log_uniform(nearest, farthest) * np.array([np.cos(angle), np.sin(angle)])

    def room(self, headroom):
        """Add a furnished room, and return the position of its light."""
        rng = self.rng
        height = max(self.eye_height + headroom, 2.3)
        half = rng.log_uniform(1.5, 7, 2) * (height / 2.5) ** 0.7
        middle = half * rng.uniform(-0.7, 0.7, 2)
        plain = {"contrast": rng.choice([(0.85, 1), (0.4, 1)])}
        self.add((0, -1, 0), (99, 1, 99), rng.surface_colour(0.04, 0.55), contrast=(0.35, 1))
        self.add((0, height + 1, 0), (99, 1, 99), rng.surface_colour(0.3, 0.9) ** 0.7, **plain)
        wall_paint = rng.surface_colour(0.2)
        for axis, side in (0, -1), (0, 1), (1, -1), (1, 1):
            self._wall(middle, half, height, axis, side, rng.jitter(wall_paint, 0.15))
        for _ in range(int(rng.log_uniform(4, 45))):
            x, z = middle + half * np.sin(rng.uniform(-1.5, 1.5, 2))
            self._furniture(x, z)
        for _ in range(rng.choice([0, 1, 2, 8])):
            self.person(*(middle + half * rng.uniform(-0.8, 0.8, 2)))
        lamp = {
            "glow": rng.log_uniform(2, 20),
            "is_round": rng.bernoulli(0.3),
            "contrast": (0.9, 1),
        }
        lamp_size = rng.log_uniform(0.06, 0.35), 0.04, rng.log_uniform(0.1, 0.7)
        has_beams = rng.bernoulli(0.25)
        for x in np.linspace(-1, 1, rng.integer(3, 6))[1:-1] * half[0] + middle[0]:
            for z in np.linspace(-1, 1, rng.integer(3, 6))[1:-1] * half[1] + middle[1]:
                self.add((x, height, z), lamp_size, (0.9, 0.9, 0.9), **lamp)
            if has_beams:
                self.add((x + 0.7, height, 0), (0.1, 0.15, 99), wall_paint)
        x, z = middle + half * rng.uniform(-0.8, 0.8, 2)
        return x, self.eye_height - height + rng.uniform(0.2, 1.2), z

    def _wall(self, middle, half, height, axis, side, surface_colour):
        rng = self.rng

        def hang(along, level, wide, high, deep, *colour, **material):
            order = 1 - 2 * axis
            place = (middle[axis] + side * half[axis], level, middle[1 - axis] + along)
            self.add(place[::order], (deep, high, wide)[::order], *colour, **material)

        hang(
            0, 0, 99, 99, 0.01, surface_colour, contrast=rng.choice([(0.9, 1), (0.9, 1), (0.3, 1)])
        )
        for _ in range(rng.integer(0, 7)):
            along, wide = half[1 - axis] * rng.uniform(-1, 1), rng.log_uniform(0.2, 1.1)
            what = rng.choice(["window", "picture", "cupboard", "cupboard"])
            if what == "window":
                glow = rng.log_uniform(1, 12)
                hang(along, 0.6 * height, wide, 0.25 * height, 0.02, (1, 0.9, 0.8), glow=glow)
            elif what == "picture":
                hang(along, rng.uniform(1.2, 2), wide / 2, rng.log_uniform(0.15, 0.5), 0.04)
            else:
                hang(along, 0, wide, rng.uniform(0.7, 2.2), rng.log_uniform(0.03, 0.6))

    def _furniture(self, x, z):
        rng = self.rng
        wide, deep = rng.log_uniform(0.15, 0.9, 2)
        high = rng.log_uniform(0.3, 1.3)
        turn = (rng.choice([0, rng.uniform(0, 90)]), 0, 0)
        if rng.bernoulli(0.6):
            self.add((x, 0, z), (wide, high, deep), turn=turn, is_round=rng.bernoulli(0.2))
        else:
            self.add((x, high, z), (wide, 0.03, deep), turn=turn)
            self.add((x, 0, z), (0.04, high, 0.04))
        for _ in range(rng.integer(0, 2)):
            place = np.array([x, high, z]) + rng.normal(0.5, 3) * (wide, 0, deep)
            self.add(place, rng.log_uniform(0.05, 0.3, 3), turn=turn, is_round=rng.bernoulli(0.4))

    def person(self, x, z):
        self.add((x, 0.5, z), (0.17, 0.6, 0.14), self.rng.surface_colour(0.01, 0.2), is_round=True)
        self.add((x, 1.15, z), (0.26, 0.42, 0.17), is_round=True)
        self.add((x, 1.63, z), (0.1, 0.13, 0.1), self.rng.jitter(SKIN), is_round=True)

    def country(self, openness):
        """Add an outdoor scene. Objects keep `openness` times their usual distance."""
        rng = self.rng
        ground = rng.jitter(rng.choice(GROUNDS)) if rng.bernoulli(0.8) else rng.surface_colour()
        kind = rng.choice(["noise", None], [3, 1])
        self.add(
            (0, -1, 0), (3e3, 1, 3e3), ground, kind, rng.log_uniform(4, 50), contrast=(0.2, 0.9)
        )
        for layer in range(rng.integer(0, 8)):  # roads, lawns and markings
            x, z = self.spot(1, 30)
            half = rng.log_uniform(0.1, 8), 0.01 * (layer + 1), rng.log_uniform(2, 100)
            turn = (rng.choice([0, 90, rng.uniform(0, 180)]), 0, 0)
            self.add((x, 0, z), half, rng.jitter(rng.choice(GROUNDS), 0.5), turn=turn)
        for _ in range(rng.choice([0, 4, 12])):  # hills
            x, z = self.spot(200, 900)
            half = np.hypot(x, z) * rng.log_uniform(0.15, 0.6, 3) * (1, 0.3, 1)
            self.add((x, 0, z), half, rng.jitter(ground), "noise", 300, is_round=True)
        for _ in range(rng.choice([0, 0, 3, 12, 30])):  # buildings
            x, z = self.spot(12 * openness, 70 * openness)
            wide, deep = np.minimum(rng.log_uniform(3, 15, 2), 0.55 * np.hypot(x, z))
            half = wide, rng.log_uniform(3, 30), deep
            self.add((x, 0, z), half, None, "windows", rng.log_uniform(15, 40), contrast=(0.1, 0.7))
        trees = rng.choice([0, 4, 15, 40, 60])
        leaves, holes = rng.jitter(LEAVES, 0.4), rng.uniform(0.25, 0.7)
        for _ in range(trees):
            self._tree(
                *self.spot((2 if trees > 15 else 6) * openness, 40 * openness), leaves, holes
            )
        for _ in range(rng.choice([0, 3, 12, 25])):  # cars, rocks and bushes
            x, z = self.spot(3 * openness, 30 * openness)
            half = rng.log_uniform(0.5, 1.3) * np.array([0.9, 1.2, 2])
            material = {"is_round": rng.bernoulli(0.5), "turn": (rng.choice([0, 90, 30]), 0, 0)}
            self.add((x, 0, z), half, rng.choice([None, rng.jitter(leaves)]), **material)
        for _ in range(rng.integer(0, 4)):  # posts
            x, z = self.spot(2, 20)
            self.add((x, 0, z), (0.06, rng.log_uniform(1, 9), 0.06))
        for _ in range(rng.choice([0, 0, 2, 8])):
            self.person(*self.spot(0.8 * openness, 12 * openness))

    def _tree(self, x, z, leaves, holes):
        rng = self.rng
        height = rng.log_uniform(4, 20)
        trunk = height * np.array([0.015, 1, 0.015])
        lean = (0, *rng.normal(4, 2))
        self.add((x, 0, z), trunk, rng.jitter(BARK, 0.5), "noise", turn=lean, is_round=True)
        for _ in range(2):
            place = np.array([x, height * rng.uniform(0.4, 0.9), z])
            place += rng.normal(0.08 * height, 3)
            material = {"is_round": True, "holes": holes, "contrast": (1.5, 4)}
            half = height * rng.log_uniform(0.15, 0.35, 3)
            self.add(
                place, half, rng.jitter(leaves) / 2, "noise", rng.log_uniform(3, 10), **material
            )

    def holder(self, mount):
        """Add the pole, hand or vehicle that carries the camera, and perhaps a person beside it."""
        rng = self.rng
        if rng.bernoulli(0.3):
            x, z = self.spot(0.3, 1.2)
            self.add((x, 0, z), (0.07, self.eye_height + rng.uniform(-0.3, 0.5), 0.07))
        if mount != "ceiling" and rng.bernoulli(0.3):
            half = rng.log_uniform(0.05, 0.5), 0.05, rng.log_uniform(0.05, 0.8)
            surface_colour = rng.choice([None, rng.jitter(SKIN)])
            self.add(
                (0, self.eye_height - rng.log_uniform(0.1, 0.5), 0),
                half,
                surface_colour,
                is_round=True,
            )
        if rng.bernoulli(0.2):
            self.person(*self.spot(0.45, 1.2))


def sky_and_sun(rng, patterns, rays, is_night):
    """Return the sky along each ray, the direction of the sun or the moon, and its light."""
    height = np.abs(rays[:, 1:2])
    sun = np.array([rng.normal(1), -rng.log_uniform(0.1, 3), rng.normal(1)])
    sun /= np.linalg.norm(sun)
    zenith = rng.surface_colour(0.2, 0.9) ** 0.5 if is_night else rng.jitter(BLUE)
    horizon = zenith * rng.jitter(1.6, 0.5) if is_night else rng.jitter(PALE, 0.25)
    sky = zenith + (horizon - zenith) * np.exp(-height * rng.log_uniform(2, 10))

    places = rays[:, ::2] / (height + rng.log_uniform(0.1, 0.5)) * rng.log_uniform(10, 70, 2)
    columns, rows = (places + PATTERN_SIZE / 2).astype(int).T % PATTERN_SIZE
    density = patterns[pattern_number(rng, "noise"), rows, columns][:, None]
    cover = rng.uniform(-0.4, 0.5 if is_night else 1.3)
    clouds = np.clip((density + cover - 0.9) * rng.log_uniform(1.5, 8), 0, 1)
    is_aurora = is_night and rng.bernoulli(0.3)
    cloud = rng.jitter(AURORA if is_aurora else (1.7, 1.65, 1.6), 0.15)
    sky += clouds * (cloud * (1 - rng.uniform(0, 0.8) * density) - sky)

    if is_night:
        stars = rng.generator.integers(0, len(rays), int(rng.log_uniform(10, 1500)))
        sky[stars] += rng.log_uniform(0.5, 15, (len(stars), 1))
    if rng.bernoulli(0.3 if is_night else 0.7):
        away = 1 - rays @ sun
        sky += (rng.log_uniform(0.001, 0.05) / (away + 3e-4) ** 0.9)[:, None]
    is_sunny = not is_night and cover < 0.8
    light = rng.jitter((0.85, 1, 1.1), 0.1) * (rng.log_uniform(0.7, 3) if is_sunny else 0.05)
    return sky * (1 if is_night else rng.log_uniform(0.7, 2)), sun, light
