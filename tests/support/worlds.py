"""Rooms and streets whose geometry is known, and a ray tracer that shares no code with the product.

X points right, Y down and Z forward, in metres. A camera starts at the origin, and its path along
Z is kept clear. Light is linear BGR, in which 1 is the camera's white.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import cv2
import numba
import numpy as np

PLAIN, GRAIN, TILES, POSTERS = range(4)
TEXTURE_SIZE, MIPMAP_LEVELS = 256, 8
SKY_SIZE = (1024, 512)
CAMERA_HEIGHT = 1.5
FAR = 1e6
SOLID = np.dtype(
    [
        ("is_round", "?"),
        ("center", "f8", 3),
        ("half_size", "f8", 3),
        ("colour", "f8", 3),
        ("texture", "i8"),
        ("period", "f8"),  # of the texture, in metres
    ]
)


@dataclass(frozen=True, eq=False)
class World:
    sky: np.ndarray  # equirectangular, and infinitely far
    solids: list = field(default_factory=list)
    carried: list = field(default_factory=list)  # solids that move and turn with the camera

    def with_solids(self, *solids):
        return replace(self, solids=[*self.solids, *solids])

    def with_carried(self, *solids):
        return replace(self, carried=[*self.carried, *solids])

    def trace(self, position, rotation, origin, rays, pixel_angle):
        """The light and the distance along unit `rays` from `origin`, in the camera's axes.

        `rotation` takes the camera's axes to the world's. `pixel_angle` is in radians.
        """
        world_rays = rays @ rotation.T.astype(np.float32)
        light = sample_sphere(self.sky, world_rays)
        distance = np.full(rays.shape[:2], FAR, np.float32)
        in_world = self.solids, position + rotation @ origin, world_rays
        for solids, start, directions in in_world, (self.carried, origin, rays):
            start = np.asarray(start, np.float64)
            arguments = _textures(), start, directions, pixel_angle, light, distance
            _trace(np.array(solids, SOLID), *arguments)
        return light, distance


def box(center, size, colour, texture=GRAIN, period=1.0):
    return False, center, np.divide(size, 2), np.broadcast_to(colour, 3), texture, period


def ellipsoid(center, size, colour, texture=GRAIN, period=1.0):
    return True, *box(center, size, colour, texture, period)[1:]


def to_linear(picture):
    """From 8-bit sRGB."""
    level = picture.astype(np.float32) / 255
    return np.where(level < 0.04045, level / 12.92, ((level + 0.055) / 1.055) ** 2.4)


def to_srgb(light):
    """To levels from 0 to 255, not yet rounded."""
    light = light.clip(0, 1)
    return 255 * np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def sphere_rays(width):
    """The unit ray of each pixel of an equirectangular picture."""
    longitude = ((np.arange(width) + 0.5) / width - 0.5) * 2 * np.pi
    down = ((np.arange(width // 2)[:, None] + 0.5) / (width // 2) - 0.5) * np.pi
    parts = np.cos(down) * np.sin(longitude), np.sin(down), np.cos(down) * np.cos(longitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1).astype(np.float32)


def sample_sphere(picture, rays):
    height, width = picture.shape[:2]
    x, y, z = np.moveaxis(rays.astype(np.float32, copy=False), -1, 0)
    column = (np.arctan2(x, z) / np.float32(2 * np.pi) + 0.5) * width - 0.5
    row = (np.arctan2(y, np.hypot(x, z)) / np.float32(np.pi) + 0.5) * height - 0.5
    row = row.clip(0, height - 1)
    return cv2.remap(picture, column, row, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


def panorama(picture):
    """An 8-bit equirectangular picture as a world in which everything is far away."""
    return World(to_linear(picture))


def sky(weather="clear", seed=0):
    """A `clear` sky is blue with white clouds. An `overcast` one is grey, and almost white."""
    rays = sphere_rays(SKY_SIZE[0])
    height = np.abs(rays[..., 1:2])
    place = (rays[..., ::2] / (height + 0.25) * 30 + 37 * seed) % TEXTURE_SIZE
    clouds = _textures()[GRAIN, 2]
    clouds = cv2.remap(clouds, place, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)[..., None]
    if weather == "overcast":
        return np.repeat(0.72 + 0.25 * (clouds - 1), 3, axis=2).astype(np.float32)
    blue = np.array([0.88, 0.72, 0.6]) - np.sqrt(height) * [0.15, 0.35, 0.42]
    cover = np.clip(4 * (clouds - 1.05), 0, 1)
    return (blue * (1 - cover) + 0.9 * cover).astype(np.float32)


def room(seed=0, plain=False):
    """A furnished room, 5 to 8 metres wide. With `plain`, its walls and ceiling have no texture."""
    random = np.random.default_rng([1, seed])
    left, right, behind, ahead = random.uniform(2.5, 4, 4)
    top, floor = -random.uniform(1.1, 1.7), CAMERA_HEIGHT
    paint = random.uniform(0.4, 0.6) * random.uniform(0.9, 1.1, 3)
    finish = PLAIN if plain else GRAIN
    solids = [
        box((0, floor + 0.5, 0), (20, 1, 20), (0.12, 0.17, 0.22), TILES, 3),
        box((0, top - 0.5, 0), (20, 1, 20), 0.5, PLAIN if plain else TILES, 5),
    ]
    for axis, place in (0, -left), (0, right), (2, -behind), (2, ahead):
        center, size = np.zeros(3), np.full(3, 20.0)
        center[axis], size[axis] = place + np.sign(place) / 2, 1
        solids.append(box(center, size, paint, finish, 4))
        for _ in range(1 if plain else 5):  # cupboards and pictures
            size = random.uniform([0.4, 0.5, 0.4], [1.2, 2.2, 1.2])
            is_standing = random.random() < 0.5
            size[axis] = random.uniform(0.6, 1.2) if is_standing else 0.1
            center = random.uniform([-left, -0.6, -behind], [right, 0.3, ahead])
            center[axis] = place
            center[1] = floor - size[1] / 2 if is_standing else center[1]
            solids.append(_painted(random, center, size, period=2))
    return World(sky(), solids)


def street(seed=0, weather="clear", length=80):
    """A straight road between houses and trees, from 40 metres behind to `length` ahead."""
    random = np.random.default_rng([2, seed])
    solids = [box((0, CAMERA_HEIGHT + 0.5, 0), (4000, 1, 4000), 0.13, GRAIN, 5)]
    for side in -1, 1:
        along = -40.0
        while along < length:
            size = random.uniform([6, 3, 7], [10, 10, 14])
            across = side * (random.uniform(8, 16) + size[0] / 2)
            center = across, CAMERA_HEIGHT - size[1] / 2, along
            solids.append(_painted(random, center, size, period=14))
            if random.random() < 0.5:
                across, crown = side * random.uniform(4, 7), random.uniform(2, 4)
                solids.append(box((across, 0, along), (0.25, 3, 0.25), (0.04, 0.06, 0.09)))
                leaves = (0.04, 0.14, 0.07), GRAIN, 3
                solids.append(ellipsoid((across, -1 - crown / 2, along), [crown] * 3, *leaves))
            along += random.uniform(14, 24)
    return World(sky(weather, seed), solids)


def owner():
    """The head, body and arm of a person who holds the camera, for `World.with_carried`."""
    skin = (0.2, 0.28, 0.45)
    return [
        ellipsoid((0, 0.1, -0.6), (0.19, 0.26, 0.22), skin, GRAIN, 0.5),
        box((0, 0.85, -0.62), (0.5, 1.2, 0.26), (0.3, 0.15, 0.1), POSTERS, 1.2),
        box((0.08, 0.4, -0.25), (0.09, 0.09, 0.6), skin, GRAIN, 0.5),
    ]


def vehicle():
    """The roof of a car under the camera, for `World.with_carried`."""
    return [box((0, 0.85, -0.2), (1.5, 1.0, 2.6), (0.1, 0.1, 0.4), POSTERS, 2)]


def near_things(distance=0.7):
    """Things that cross the seam of a two-lens camera at the origin, for `World.with_solids`."""
    return [
        box((distance, 0.05, 0), (0.1, 0.6, 0.7), (0.35, 0.4, 0.3), POSTERS, 1.0),
        ellipsoid((-1.3 * distance, 0.2, 0.05), (0.4, 0.5, 0.4), (0.2, 0.28, 0.45), GRAIN, 0.7),
        box((0, 1.1 * distance, 0), (0.9, 0.05, 1.2), (0.15, 0.25, 0.35), TILES, 1.0),
    ]


def _painted(random, center, size, period):
    colour = random.uniform(0.12, 0.4) * random.uniform(0.7, 1.3, 3)
    return box(center, size, colour, random.choice([GRAIN, TILES, POSTERS]), period)


@cache
def _textures():
    """Reflectances around 1 that repeat at their edges, each with its ever more blurred copies."""
    random = np.random.default_rng(3)
    shape = TEXTURE_SIZE, TEXTURE_SIZE
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(TEXTURE_SIZE)] * 2))
    grain = np.fft.ifft2(np.fft.fft2(random.normal(size=shape)) / (frequency + 0.01) ** 1.2).real
    grain = np.exp(0.25 * (grain - grain.mean()) / grain.std())
    tiles = np.kron(random.uniform(0.7, 1.3, (8, 8)), np.ones((32, 32))) * grain**0.4
    for offset in 0, 1:
        tiles[offset::32] = tiles[:, offset::32] = 0.4
    posters = np.ones(shape)
    for _ in range(160):
        x, y, width, height = random.integers([0, 0, 5, 5], [TEXTURE_SIZE, TEXTURE_SIZE, 40, 40])
        posters[y : y + height, x : x + width] = random.uniform(0.25, 1.8)
    spectra = np.fft.fft2([np.ones(shape), grain, tiles, posters * grain**0.3])
    sigmas = 0.5 * 2.0 ** np.arange(MIPMAP_LEVELS)
    blurs = np.exp(-2 * (np.pi * sigmas[:, None, None] * frequency) ** 2)
    return np.fft.ifft2(spectra[:, None] * blurs).real.astype(np.float32)


compiled = numba.njit(cache=True, fastmath=True, error_model="numpy", nogil=True)


@compiled
def _entry(solid, start, x, y, z):
    """The distance to a solid along a ray, or FAR; and the axis that its surface faces there."""
    half = solid.half_size
    a = (start[0] - solid.center[0]) / half[0]
    b = (start[1] - solid.center[1]) / half[1]
    c = (start[2] - solid.center[2]) / half[2]
    x, y, z = x / half[0], y / half[1], z / half[2]
    if solid.is_round:
        speed = x * x + y * y + z * z
        middle = -(a * x + b * y + c * z) / speed
        depth = middle * middle - (a * a + b * b + c * c - 1) / speed
        if depth < 0 or middle < 0:
            return FAR, 0
        return middle - np.sqrt(depth), -1
    entry, leaving, facing = 0.0, FAR, 0
    for axis, (place, rate) in enumerate(((a, x), (b, y), (c, z))):
        inverse = 1 / (rate + 1e-12)
        near = -place * inverse - abs(inverse)
        leaving = min(leaving, -place * inverse + abs(inverse))
        if near > entry:
            entry, facing = near, axis
    return (entry if 0 < entry < leaving else FAR), facing


@compiled
def _bilinear(texture, u, v):
    column, row = int(np.floor(u)), int(np.floor(v))
    across, down = u - column, v - row
    left, right = column % TEXTURE_SIZE, (column + 1) % TEXTURE_SIZE
    top, bottom = row % TEXTURE_SIZE, (row + 1) % TEXTURE_SIZE
    upper = texture[top, left] * (1 - across) + texture[top, right] * across
    lower = texture[bottom, left] * (1 - across) + texture[bottom, right] * across
    return upper * (1 - down) + lower * down


@compiled
def _reflectance(solid, textures, point, facing, footprint):
    """Trilinear mipmapping. `footprint` is the width of a pixel on the surface, in metres."""
    x, y, z = point
    u, v = ((z, y), (x, z), (x, y), (x + z, y + 0.5 * (x - z)))[facing]
    density = TEXTURE_SIZE / solid.period
    level = min(np.log2(max(footprint * density, 1.0)), MIPMAP_LEVELS - 1.001)
    mipmaps, lower = textures[solid.texture], int(level)
    sharp = _bilinear(mipmaps[lower], u * density, v * density)
    soft = _bilinear(mipmaps[lower + 1], u * density, v * density)
    return sharp + (level - lower) * (soft - sharp)


@compiled
def _trace(solids, textures, start, rays, pixel_angle, light, distances):
    for row, column in np.ndindex(*distances.shape):
        x, y, z = rays[row, column, 0], rays[row, column, 1], rays[row, column, 2]
        distance, hit, facing = float(distances[row, column]), -1, 0
        for index in range(len(solids)):
            entry, axis = _entry(solids[index], start, x, y, z)
            if entry < distance:
                distance, hit, facing = entry, index, axis
        if hit < 0:
            continue
        solid = solids[hit]
        point = start[0] + distance * x, start[1] + distance * y, start[2] + distance * z
        slant = 1.0 if facing < 0 else max(abs(rays[row, column, facing]), 0.05)
        footprint = distance * pixel_angle / np.sqrt(slant)
        shading = (0.85, 1.15, 1.0, 1.0)[facing]
        value = shading * _reflectance(solid, textures, point, facing, footprint)
        distances[row, column] = distance
        for channel in range(3):
            light[row, column, channel] = value * solid.colour[channel]
