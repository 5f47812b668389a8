"""Ray-traces boxes and ellipsoids, as seen from the origin. Y points down."""

import numba
import numpy as np

from .sampling import PATTERN_SIZE

PRIMITIVE = np.dtype(
    [
        ("is_round", "?"),
        ("center", "f4", 3),
        ("axes", "f4", (3, 3)),  # unit rows
        ("half", "f4", 3),  # of its size along each axis
        ("colours", "f4", (2, 3)),  # where its pattern is 0 and 1
        ("pattern", "i4"),
        ("period", "f4"),  # of the pattern, in metres
        ("holes", "f4"),  # it is see-through where its pattern is below this
        ("glow", "f4"),
    ]
)
FAR = 1e9
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def _dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _local(primitive, vector):
    """Return the vector in the primitive's axes, in which that is a unit sphere or cube."""
    axes, half = primitive.axes, primitive.half
    x = (axes[0, 0] * vector[0] + axes[0, 1] * vector[1] + axes[0, 2] * vector[2]) / half[0]
    y = (axes[1, 0] * vector[0] + axes[1, 1] * vector[1] + axes[1, 2] * vector[2]) / half[1]
    z = (axes[2, 0] * vector[0] + axes[2, 1] * vector[1] + axes[2, 2] * vector[2]) / half[2]
    return x, y, z


@compiled
def _along(start, ray, distance):
    return start[0] + distance * ray[0], start[1] + distance * ray[1], start[2] + distance * ray[2]


@compiled
def _entry_distance(is_round, start, ray):
    """Return the distance at which a ray enters the unit sphere or cube, or FAR."""
    if is_round:
        middle = -_dot(start, ray) / _dot(ray, ray)
        nearest = _along(start, ray, middle)
        depth = 1 - _dot(nearest, nearest)
        return middle - np.sqrt(depth / _dot(ray, ray)) if depth > 0 else FAR
    entry, leaving = -FAR, FAR
    for axis in range(3):
        rate = 1 / (ray[axis] + 1e-12)
        entry = max(entry, -start[axis] * rate - abs(rate))
        leaving = min(leaving, -start[axis] * rate + abs(rate))
    return entry if entry < leaving else FAR


@compiled
def _mirrored(periods):
    """Return the pixel index in a texture that repeats by mirroring."""
    return int(abs((periods + 0.4) % 2 - 1) * (PATTERN_SIZE - 0.01))


@compiled
def _first_hit(primitives, bounds, patterns, start, ray, limit):
    """Return the index of the first hit or -1, its distance, its local normal and its texel."""
    hit, normal, texel = -1, (0.0, 0.0, 0.0), 0.0
    for index in range(len(primitives)):
        away = start[0] - bounds[index, 0], start[1] - bounds[index, 1], start[2] - bounds[index, 2]
        if _dot(away, away) - min(_dot(away, ray), 0) ** 2 > bounds[index, 3]:
            continue
        primitive = primitives[index]
        origin, direction = _local(primitive, away), _local(primitive, ray)
        distance = _entry_distance(primitive.is_round, origin, direction)
        if not 1e-3 < distance < limit:
            continue
        x, y, z = _along(origin, direction, distance)
        wide, high, deep = primitive.half[0], primitive.half[1], primitive.half[2]
        if abs(y) > max(abs(x), abs(z)):
            u, v, facing = x * wide, z * deep, (0.0, np.sign(y), 0.0)
        elif abs(x) > abs(z):
            u, v, facing = z * deep, y * high, (np.sign(x), 0.0, 0.0)
        else:
            u, v, facing = x * wide, y * high, (0.0, 0.0, np.sign(z))
        column, row = _mirrored(u / primitive.period), _mirrored(v / primitive.period)
        if patterns[primitive.pattern, row, column] >= primitive.holes:
            hit, limit, texel = index, distance, patterns[primitive.pattern, row, column]
            normal = (x, y, z) if primitive.is_round else facing
    return hit, limit, normal, texel


@compiled
def _trace(primitives, bounds, patterns, rays, sky, lamp, light, ambient, haze):
    picture = sky.copy()
    eye = (0.0, 0.0, 0.0)
    for pixel in range(len(rays)):
        ray = rays[pixel, 0], rays[pixel, 1], rays[pixel, 2]
        hit, distance, facing, texel = _first_hit(primitives, bounds, patterns, eye, ray, FAR)
        if hit < 0:
            continue
        primitive = primitives[hit]
        axes = primitive.axes
        normal = _dot(axes[:, 0], facing), _dot(axes[:, 1], facing), _dot(axes[:, 2], facing)
        point = _along(eye, ray, distance * 0.998)
        to_lamp = _along(lamp, point, -1.0)
        lamp_distance = np.sqrt(_dot(to_lamp, to_lamp))
        to_lamp = _along(eye, to_lamp, 1 / lamp_distance)
        direct = max(_dot(normal, to_lamp), 0) * 2 / (1 + lamp_distance**2 / (_dot(lamp, lamp) + 4))
        if (
            direct > 0
            and _first_hit(primitives, bounds, patterns, point, to_lamp, lamp_distance)[0] >= 0
        ):
            direct = 0
        clear = np.exp(-distance * haze)
        for channel in range(3):
            paint = (
                primitive.colours[0, channel] * (1 - texel) + primitive.colours[1, channel] * texel
            )
            lit = light[channel] * direct + ambient[0] - ambient[1] * normal[1] + primitive.glow
            picture[pixel, channel] = clear * paint * lit + (1 - clear) * sky[pixel, channel]
    return picture


def trace(primitives, patterns, rays, sky, lamp, light, ambient, haze):
    """Return linear BGR for each ray. `ambient` is a level, and the extra for upward faces."""
    primitives = np.array(primitives, PRIMITIVE)
    bounds = np.column_stack([primitives["center"], (primitives["half"] ** 2).sum(axis=1)]).astype(
        float
    )
    lamp = tuple(map(float, lamp))
    return _trace(primitives, bounds, patterns, rays, sky, lamp, light, np.array(ambient), haze)
