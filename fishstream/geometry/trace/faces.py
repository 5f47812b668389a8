"""The map kernels for sources that are already stitched: equirectangular pictures and cubes.

Bilinear sampling across an edge needs pixels from two places in the picture. The kernels give
both, with a weight, just as for the seam between two lenses, so no frame has to be padded.
"""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.cube import Face
from fishstream.geometry.space import Array, Plane
from fishstream.geometry.trace.kernels import UNSEEN, WEIGHT
from fishstream.geometry.trace.rays import LANES, TINY, Ray, arctan, arctan2, each_run, turned
from fishstream.system.vector import (
    Value,
    View,
    clamp,
    loop,
    maximum,
    minimum,
    routine,
    scratch,
    sqrt,
    where,
)

# Within this many samples of a face's edge, Lanczos would read from the face packed next to it.
EDGE_GUARD = 4
NEAR_EDGE = 1e-6  # a weight that marks those samples and changes nothing
ROUNDING = 0.02  # samples by which float32 may put a ray past the edge of a picture

# Positions are in samples of the plane being read.
FACE = np.dtype(
    [
        ("turn", "f4", (3, 3)),
        ("center", "f4", 2),
        ("half_size", "f4", 2),
        ("samples", "f4", (2, 2)),
        ("edges", "f4", (2, 2)),
        ("guard", "f4"),
        ("equiangular", "f4"),
        ("repeat", "f4"),
    ]
)


def pack_faces(faces: list[Face], turn: Array, plane: Plane) -> Array:
    """The faces as the kernels read them."""
    records = np.zeros(len(faces), FACE)
    for record, face in zip(records, faces, strict=True):
        width, height = face.square[1] - face.square[0]
        record["turn"] = face.pose.T @ turn
        record["center"] = plane.locate(face.square.mean(axis=0))
        record["half_size"] = np.array([width - face.repeat, height]) * plane.scale / 2
        record["samples"] = plane.whole_samples(face.cell)
        record["edges"] = plane.locate(face.cell) + np.array([[-ROUNDING], [ROUNDING]])
        record["guard"] = 0 if np.ptp(face.cell, axis=0).min() == 1 else EDGE_GUARD
        record["equiangular"] = face.equiangular
        record["repeat"] = face.repeat * plane.scale[0]
    return records


@routine
def trace_globe(across: View, down: View, faces: View, wraps: Value, maps: View) -> None:
    """Fill the maps for an equirectangular picture, given as one face. It may be cropped."""
    globe = faces[0]
    center_x, center_y = globe["center"].numbers(2)
    half_width, half_height = globe["half_size"].numbers(2)
    (first_x, first_y), (last_x, last_y) = (globe["samples"][end].numbers(2) for end in range(2))
    (left, top), (right, bottom) = (globe["edges"][end].numbers(2) for end in range(2))
    for row, column, ray in each_run(across, down):
        x, y, z = turned(ray, globe["turn"])
        level = sqrt(x * x + z * z)
        u = center_x + half_width / np.pi * arctan2(x, z)
        v = center_y + half_height / (np.pi / 2) * arctan2(y, level)
        seen = (left <= u) & (u <= right) & (top <= v) & (v <= bottom) & (level + abs(y) > 0)
        own_u, own_v = clamp(u, first_x, last_x), clamp(v, first_y, last_y)

        # Over the pole, the row goes on half a turn away. Past one side, it goes on at the other.
        past_rows = abs(v - own_v) > 0
        opposite = own_u + where(own_u - first_x < half_width, half_width, -half_width)
        other_u = where(past_rows, minimum(opposite, last_x), first_x + last_x - own_u)
        over_pole = where(abs(v - center_y) > half_height - 1, abs(v - own_v), 0)
        weight = wraps * where(past_rows, over_pole, abs(u - own_u))
        clearance = minimum(u - first_x, last_x - u, v - first_y, last_y - v)
        is_guarded = (clearance < globe["guard"]) & (globe["guard"] > 0)
        weight = where(is_guarded, maximum(weight, NEAR_EDGE), weight)

        for field, values in enumerate([own_u, own_v, other_u, own_v]):
            maps[field, row, column] = where(seen, values, UNSEEN)
        maps[WEIGHT, row, column] = where(seen, weight, 0)


class Sight(NamedTuple):
    """How one face of a cube shows a ray."""

    outward: Value  # greatest on the face that the ray goes through
    u: Value
    v: Value
    margin: Value  # samples from the face's edge
    copy_u: Value  # the same place in the other copy of repeated columns
    copy_weight: Value  # over 0 only in those columns


def _on_face(face: View, ray: Ray) -> Sight:
    right, down, outward = turned(ray, face["turn"])
    x, y = (side / maximum(outward, TINY) for side in (right, down))
    x, y = (where(face["equiangular"] > 0, arctan(at) / (np.pi / 4), at) for at in (x, y))
    half_width, half_height = face["half_size"].numbers(2)
    margin = minimum((1 - abs(x)) * half_width, (1 - abs(y)) * half_height)
    x, y = x * half_width, y * half_height

    def in_cell(offset: Value, axis: int) -> Value:
        samples = face["samples"]
        return clamp(face["center"][axis] + offset, samples[0, axis], samples[1, axis])

    repeat = face["repeat"]
    shift = where(x < 0, -0.5, 0.5) * repeat
    fade = where(abs(x) < 0.5 * repeat - 0.5, 0.5 - abs(x) / (repeat - 1), 0)
    return Sight(outward, in_cell(x + shift, 0), in_cell(y, 1), margin, in_cell(x - shift, 0), fade)


@routine
def trace_cube(across: View, down: View, faces: View, blends: Value, maps: View) -> None:
    """Fill the maps for six faces. Repeated columns are cross-faded if `blends` is set."""
    fields = range(len(Sight._fields))
    best = scratch(2, len(fields), LANES)  # the face that a ray goes through, and the runner-up

    def two_best() -> list[Sight]:
        return [Sight(*(best[rank].load(LANES, field) for field in fields)) for rank in range(2)]

    for row, column, ray in each_run(across, down):
        for field in fields:
            best[0, field] = best[1, field] = np.full(LANES, -np.inf)
        for index in loop(faces.shape[0]):
            new, (first, second) = _on_face(faces[index], ray), two_best()
            wins, places = new.outward > first.outward, new.outward > second.outward
            for field in fields:
                best[0, field] = where(wins, new[field], first[field])
                best[1, field] = where(wins, first[field], where(places, new[field], second[field]))

        own, beside = two_best()
        fades = own.copy_weight * blends > 0
        at_edge = where(own.margin < EDGE_GUARD, maximum(0.5 - own.margin, NEAR_EDGE), 0)
        other = where(fades, own.copy_u, beside.u), where(fades, own.v, beside.v)
        seen = own.outward > 0
        for field, values in enumerate([own.u, own.v, *other]):
            maps[field, row, column] = where(seen, values, UNSEEN)
        maps[WEIGHT, row, column] = where(seen, where(fades, own.copy_weight, at_edge), 0)
