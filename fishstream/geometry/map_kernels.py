"""The kernels that project rays into a source: through lenses, or onto an equirect or a cube.

They compute in float32, on LANES rays at a time, and also run on numpy arrays if they cannot be
compiled. `maps.py` prepares their arguments. All positions are in samples of the source's plane,
and a rectangle is two corners.

Each ray gets a position, and may get a second one with a weight. That blends two lenses at their
seam. It also gives bilinear sampling across the edge of an equirect or of a cube's face, where the
neighbouring samples lie elsewhere in the picture, so that no frame has to be padded.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fishstream.geometry.lens import TABLE_STEPS
from fishstream.system.vector import (
    ArrayRef,
    Value,
    Variables,
    clamp,
    constant,
    if_else,
    is_compiling,
    lerp,
    loop,
    maximum,
    minimum,
    portable_kernel,
    sqrt,
    where,
)

X, Y, OTHER_X, OTHER_Y, WEIGHT = range(5)  # the fields of `Maps`, along the first axis of an array
UNSEEN = np.float32(-16384)  # the coordinate of a ray that the source does not show

LANES = 16
EPSILON = 1e-12
# An odd polynomial for the arctangent from 0 to 1, accurate to 3e-7. The highest power is first.
ARCTAN = (0.00681179, -0.03360421, 0.07962366, -0.13233341, 0.19807815, -0.33317368, 0.99999611)
RIM_TOLERANCE = 1e-5  # radians; it closes the crack between two lenses of 180 degrees
POLYNOMIAL_TERMS = 10
# Within this many samples of a face's edge, Lanczos would read from the face packed next to it.
EDGE_GUARD = 4
NEAR_EDGE_WEIGHT = 1e-6  # marks those samples, and is too small to change them

# A lens model arrives as a table from theta to radius, so no model needs code here. A gather is
# slow, so a polynomial replaces the table wherever it fits exactly.
LENS = np.dtype(
    [
        ("rotation", "f4", (3, 3)),  # from the view's rays to the lens's
        ("center", "f4", 2),
        ("to_samples", "f4", (2, 2)),  # from a circle of radius 1
        ("tangential", "f4", 2),  # p1 and p2
        ("max_theta", "f4"),
        ("max_radius", "f4"),  # the largest that is read, as a fraction of the circle's
        ("radians_per_sample", "f4", 2),
        ("region", "f4", (2, 2)),  # the lens's part of the frame
        ("sample_bounds", "f4", (2, 2)),  # the first and the last sample in that part
        ("has_polynomial", "i4"),
        ("polynomial", "f4", POLYNOMIAL_TERMS),  # of -1 on the axis to 1 at the rim
        ("radius_table", "f4", TABLE_STEPS + 2),
        ("tangential_table", "f4", TABLE_STEPS + 2),
    ],
    align=True,
)
FACE = np.dtype(
    [
        ("rotation", "f4", (3, 3)),  # from the view's rays to the face's
        ("center", "f4", 2),
        ("half_size", "f4", 2),
        ("sample_bounds", "f4", (2, 2)),  # the first and the last sample of the face
        ("edges", "f4", (2, 2)),  # a ray that lands outside these is unseen
        ("guard", "f4"),  # EDGE_GUARD, or 0 if nothing is packed next to the face
        ("equiangular", "f4"),
        ("overlap", "f4"),  # see `Face`
    ]
)

Ray = list[Value]  # X, Y and Z


class _LensHit(NamedTuple):
    """Where a lens shows a ray."""

    u: Value
    v: Value
    margin: Value  # radians inside the lens's edge; negative if the lens does not see the ray


class _FaceHit(NamedTuple):
    """Where a ray meets the plane of one face of a cube."""

    depth: Value  # along the face's normal; greatest for the face that the ray goes through
    u: Value
    v: Value
    margin: Value  # samples from the face's edge
    overlap_u: Value  # the same point in the other copy of overlapping columns
    overlap_weight: Value  # above 0 only in those columns


@portable_kernel
def trace_lenses(
    columns: ArrayRef, rows: ArrayRef, lenses: ArrayRef, blend_width: Value, maps: ArrayRef
) -> None:
    """Fill the maps for one lens, or for two that are blended over `blend_width` radians."""
    fields = range(len(_LensHit._fields))
    hits = Variables(2, len(fields), lanes=LANES)

    def hit_of(lens: int) -> _LensHit:
        return _LensHit(*(hits[lens, field] for field in fields))

    for row, column, ray in _ray_vectors(columns, rows):
        for index in loop(lenses.shape[0]):
            for field, values in enumerate(_project_through_lens(lenses[index], ray)):
                hits[index, field] = values
        front = hit_of(0)
        for is_pair in if_else(lenses.shape[0] > 1):
            own, other_fields = front, []
            if is_pair:
                back = hit_of(1)
                is_front = front.margin >= back.margin
                own = _LensHit(*(where(is_front, *pair) for pair in zip(front, back, strict=True)))
                other_fields = [
                    where(is_front, back.u, front.u),
                    where(is_front, back.v, front.v),
                    _blend_weight(front.margin, back.margin, blend_width),
                ]
            position = [where(own.margin >= 0, each, UNSEEN) for each in (own.u, own.v)]
            for field, values in enumerate(position + other_fields):
                maps[field, row, column] = values


def _project_through_lens(lens: ArrayRef, ray: Ray) -> _LensHit:
    """Project a ray. One that is past the lens's edge gets a position on that edge."""
    x, y, z = _rotate(ray, lens["rotation"])
    off_axis = sqrt(x * x + y * y)
    inverse = 1 / maximum(off_axis, EPSILON)
    cos, sin = where(off_axis > 0, x * inverse, 1), y * inverse
    theta = where(off_axis + abs(z) > 0, _arctan2(off_axis, z), 2 * np.pi)  # a zero ray is unseen
    u, v = _distort(lens, cos, sin, theta * (1 / lens["max_theta"]))

    margin = lens["max_theta"] - theta
    position = []
    for axis in X, Y:
        from_u, from_v = lens["to_samples"][axis]
        at = lens["center"][axis] + from_u * u + from_v * v
        inside = minimum(at - lens["region"][0, axis], lens["region"][1, axis] - at)
        margin = minimum(margin, inside * lens["radians_per_sample"][axis])
        position.append(clamp(at, lens["sample_bounds"][0, axis], lens["sample_bounds"][1, axis]))
    return _LensHit(position[X], position[Y], margin + RIM_TOLERANCE)


def _distort(lens: ArrayRef, cos: Value, sin: Value, fraction: Value) -> tuple[Value, Value]:
    """Return where a ray at a fraction of `max_theta` lands, in a circle of radius 1."""
    point = Variables(2, lanes=LANES)
    for has_polynomial in if_else(lens["has_polynomial"] > 0):
        if has_polynomial:
            radius = _horner(lens["polynomial"], minimum(2 * fraction - 1, 1))
        else:
            radius = _interpolate_table(lens["radius_table"], fraction)
        radius = minimum(radius, lens["max_radius"])
        point[X], point[Y] = radius * cos, radius * sin

    p1, p2 = lens["tangential"]
    for has_tangential in if_else(abs(p1) + abs(p2) > 0):
        if has_tangential:
            strength = _interpolate_table(lens["tangential_table"], fraction)
            shared = 2 * (p1 * sin + p2 * cos)
            point[X] = point[X] + strength * (shared * cos + p2)
            point[Y] = point[Y] + strength * (shared * sin + p1)
    return point[X], point[Y]


def _interpolate_table(table: ArrayRef, fraction: Value) -> Value:
    position = clamp(fraction, 0, 1) * TABLE_STEPS  # clamping keeps the reads in the table
    index = position.astype(np.int32)
    return lerp(table[index], table[index + 1], position - index.astype(np.float32))


def _blend_weight(front_margin: Value, back_margin: Value, blend_width: Value) -> Value:
    """Return the weight of the lens that sees the ray nearer its edge: a smoothstep up to 0.5."""
    width = clamp(front_margin + back_margin, EPSILON, maximum(blend_width, EPSILON))
    linear = maximum(0.5 - 0.5 * abs(front_margin - back_margin) / width, 0)
    eased = linear * linear * (3 - 2 * linear)
    return where(minimum(front_margin, back_margin, blend_width) > 0, eased, 0)


@portable_kernel
def trace_equirect(
    columns: ArrayRef, rows: ArrayRef, faces: ArrayRef, wraps: Value, maps: ArrayRef
) -> None:
    """Fill the maps for an equirect, given as one face. `wraps` is 1, or 0 if it is cropped."""
    face = faces[0]
    center_x, center_y = face["center"]
    half_width, half_height = face["half_size"]
    (first_x, first_y), (last_x, last_y) = face["sample_bounds"]
    (left, top), (right, bottom) = face["edges"]
    for row, column, ray in _ray_vectors(columns, rows):
        x, y, z = _rotate(ray, face["rotation"])
        horizontal = sqrt(x * x + z * z)
        u = center_x + half_width / np.pi * _arctan2(x, z)
        v = center_y + half_height / (np.pi / 2) * _arctan2(y, horizontal)
        seen = (left <= u) & (u <= right) & (top <= v) & (v <= bottom) & (horizontal + abs(y) > 0)
        own_u, own_v = clamp(u, first_x, last_x), clamp(v, first_y, last_y)

        # Over a pole the row continues 180 degrees away. Past one side it continues at the other.
        is_past_rows = abs(v - own_v) > 0
        opposite = own_u + where(own_u - first_x < half_width, half_width, -half_width)
        other_u = where(is_past_rows, minimum(opposite, last_x), first_x + last_x - own_u)
        over_pole = where(abs(v - center_y) > half_height - 1, abs(v - own_v), 0)
        weight = wraps * where(is_past_rows, over_pole, abs(u - own_u))
        margin = minimum(u - first_x, last_x - u, v - first_y, last_y - v)
        is_near_edge = (margin < face["guard"]) & (face["guard"] > 0)
        weight = where(is_near_edge, maximum(weight, NEAR_EDGE_WEIGHT), weight)

        for field, values in enumerate([own_u, own_v, other_u, own_v]):
            maps[field, row, column] = where(seen, values, UNSEEN)
        maps[WEIGHT, row, column] = where(seen, weight, 0)


@portable_kernel
def trace_cube(
    columns: ArrayRef, rows: ArrayRef, faces: ArrayRef, blends: Value, maps: ArrayRef
) -> None:
    """Fill the maps for six faces. Overlapping columns are cross-faded if `blends` is 1."""
    fields = range(len(_FaceHit._fields))
    best = Variables(2, len(fields), lanes=LANES)  # the face that a ray goes through, and the next

    def best_two() -> list[_FaceHit]:
        return [_FaceHit(*(best[rank, field] for field in fields)) for rank in range(2)]

    for row, column, ray in _ray_vectors(columns, rows):
        for field in fields:
            best[0, field] = best[1, field] = -np.inf
        for index in loop(faces.shape[0]):
            new = _project_onto_face(faces[index], ray)
            first, second = best_two()
            beats_first, beats_second = new.depth > first.depth, new.depth > second.depth
            for field in fields:
                best[0, field] = where(beats_first, new[field], first[field])
                runner_up = where(beats_second, new[field], second[field])
                best[1, field] = where(beats_first, first[field], runner_up)

        own, neighbour = best_two()
        fades = own.overlap_weight * blends > 0
        edge_weight = where(own.margin < EDGE_GUARD, maximum(0.5 - own.margin, NEAR_EDGE_WEIGHT), 0)
        other = where(fades, own.overlap_u, neighbour.u), where(fades, own.v, neighbour.v)
        seen = own.depth > 0
        for field, values in enumerate([own.u, own.v, *other]):
            maps[field, row, column] = where(seen, values, UNSEEN)
        maps[WEIGHT, row, column] = where(seen, where(fades, own.overlap_weight, edge_weight), 0)


def _project_onto_face(face: ArrayRef, ray: Ray) -> _FaceHit:
    right, down, depth = _rotate(ray, face["rotation"])
    x, y = (side / maximum(depth, EPSILON) for side in (right, down))
    x, y = (where(face["equiangular"] > 0, _arctan(at) / (np.pi / 4), at) for at in (x, y))
    half_width, half_height = face["half_size"]
    margin = minimum((1 - abs(x)) * half_width, (1 - abs(y)) * half_height)
    x, y = x * half_width, y * half_height

    def position(from_center: Value, axis: int) -> Value:
        bounds = face["sample_bounds"]
        return clamp(face["center"][axis] + from_center, bounds[0, axis], bounds[1, axis])

    overlap = face["overlap"]
    shift = where(x < 0, -0.5, 0.5) * overlap
    fade = where(abs(x) < 0.5 * overlap - 0.5, 0.5 - abs(x) / (overlap - 1), 0)
    u, v = position(x + shift, X), position(y, Y)
    return _FaceHit(depth, u, v, margin, position(x - shift, X), fade)


def _ray_vectors(columns: ArrayRef, rows: ArrayRef) -> Iterator[tuple[Any, Any, Ray]]:
    """Yield the row, the first column and the rays of each vector, from the factors of `Rays`.

    The rays must be at least LANES wide. A row's last vector overlaps the one before it, so that
    nothing is read or written past the row. Without the compiler, all rays come in one step.
    """
    if not is_compiling():
        column_factors, row_factors = np.asarray(columns), np.asarray(rows)
        row_count = row_factors.shape[1]
        line_of_row = np.arange(row_count) * column_factors.shape[1] // row_count
        yield np.s_[:], np.s_[:], list(column_factors[:, line_of_row] * row_factors[..., None])
        return
    (_, lines, width), (_, height) = columns.shape, rows.shape
    for row in loop(height):
        line = row * lines // height
        for start in loop(width, step=LANES):
            column = minimum(start, width - LANES)
            ray = [columns.load(LANES, (axis, line, column)) * rows[axis, row] for axis in range(3)]
            yield row, column, ray


def _rotate(ray: Ray, matrix: ArrayRef) -> Ray:
    x, y, z = ray
    return [matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z for axis in range(3)]


def _horner(coefficients: Iterable[Value | float], x: Value) -> Value:
    """Evaluate a polynomial whose highest power comes first."""
    highest, *others = coefficients
    total = constant(highest, np.float32)
    for coefficient in others:
        total = total * x + coefficient
    return total


def _arctan2(y: Value, x: Value) -> Value:
    ratio = minimum(abs(x), abs(y)) / maximum(abs(x), abs(y), EPSILON)
    angle = _horner(ARCTAN, ratio * ratio) * ratio
    angle = where(abs(y) > abs(x), np.pi / 2 - angle, angle)
    angle = where(x < 0, np.pi - angle, angle)
    return where(y < 0, -angle, angle)


def _arctan(slope: Value) -> Value:
    return _arctan2(slope, constant(1, np.float32))
