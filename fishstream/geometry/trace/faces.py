"""The map kernels for sources that are already stitched: equirectangular pictures and cubes.

Bilinear sampling across an edge needs pixels from two places in the picture. The kernels give
both, with a weight, just as for the seam between two lenses, so no frame has to be padded.
"""

import numpy as np

from fishstream.geometry.cube import Face
from fishstream.geometry.space import Array, Plane
from fishstream.geometry.trace.kernels import (
    HALF,
    HALF_PI,
    ONE,
    PI,
    QUARTER_PI,
    TINY,
    TWO,
    UNSEEN,
    ZERO,
    Maps,
    arctan2,
    clamp,
    kernel,
    part,
    turn_row,
)

# Within this many samples of a face's edge, Lanczos would read from the face packed next to it.
EDGE_GUARD = np.float32(4)
NEAR_EDGE = np.float32(1e-6)  # a weight that marks those samples and changes nothing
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
        record["guard"] = ZERO if np.ptp(face.cell, axis=0).min() == 1 else EDGE_GUARD
        record["equiangular"] = face.equiangular
        record["repeat"] = face.repeat * plane.scale[0]
    return records


@kernel
def trace_globe(across: Array, down: Array, faces: Array, wraps: np.float32, maps: Maps) -> None:
    """Fill the maps for an equirectangular picture, given as one face. It may be cropped."""
    globe = faces[0]
    center_x, center_y = globe["center"][0], globe["center"][1]
    half_width, half_height = globe["half_size"][0], globe["half_size"][1]
    first_x, first_y = globe["samples"][0, 0], globe["samples"][0, 1]
    last_x, last_y = globe["samples"][1, 0], globe["samples"][1, 1]
    left, top = globe["edges"][0, 0], globe["edges"][0, 1]
    right, bottom = globe["edges"][1, 0], globe["edges"][1, 1]
    rays = np.empty((3, maps.x.shape[1]), np.float32)
    x, y, z = rays[0], rays[1], rays[2]
    for row in range(maps.x.shape[0]):
        for axis in range(3):
            turn_row(across, down, row, globe["turn"], rays[axis], axis)
        u, v = maps.x[row], maps.y[row]
        for i in range(len(u)):
            level = np.sqrt(x[i] * x[i] + z[i] * z[i])
            at_x = center_x + half_width * arctan2(x[i], z[i]) / PI
            at_y = center_y + half_height * arctan2(y[i], level) / HALF_PI
            inside = (left <= at_x) & (at_x <= right) & (top <= at_y) & (at_y <= bottom)
            seen = inside & (level + abs(y[i]) > 0)
            u[i] = at_x if seen else UNSEEN
            v[i] = at_y if seen else UNSEEN

        other_u, other_v, weight = maps.other_x[row], maps.other_y[row], maps.other_weight[row]
        weight[:] = 0
        for i in range(len(u)):
            clearance = min(u[i] - first_x, last_x - u[i], v[i] - first_y, last_y - v[i])
            if u[i] == UNSEEN or clearance >= globe["guard"]:
                continue
            inside_u, inside_v = clamp(u[i], first_x, last_x), clamp(v[i], first_y, last_y)
            if inside_v != v[i]:  # over the pole, the row goes on half a turn away
                opposite = first_x + (inside_u - first_x + half_width) % (TWO * half_width)
                is_pole = abs(v[i] - center_y) > half_height - ONE
                other_u[i] = min(opposite, last_x)
                weight[i] = abs(v[i] - inside_v) if wraps and is_pole else ZERO
            else:
                other_u[i] = first_x + last_x - inside_u
                weight[i] = abs(u[i] - inside_u) if wraps else ZERO
            if globe["guard"]:  # the other eye lies next door
                weight[i] = max(weight[i], NEAR_EDGE)
            u[i], v[i], other_v[i] = inside_u, inside_v, inside_v


@part
def on_face(face: np.void, rays: Array, i: int) -> tuple[np.float32, np.float32, np.float32]:
    """Where a face shows a ray, as if no columns were repeated, and how far from its edge."""
    right, down, outward = rays[0, i], rays[1, i], max(rays[2, i], TINY)
    if face["equiangular"]:
        x, y = arctan2(right, outward) / QUARTER_PI, arctan2(down, outward) / QUARTER_PI
    else:
        x, y = right / outward, down / outward
    half_width, half_height = face["half_size"][0], face["half_size"][1]
    margin = min((ONE - abs(x)) * half_width, (ONE - abs(y)) * half_height)
    return x * half_width, y * half_height, margin


@part
def in_cell(
    face: np.void, x: np.float32, y: np.float32, side: np.float32
) -> tuple[np.float32, np.float32]:
    """The sample to read, taking repeated columns from the left (-1) or the right (1) copy."""
    samples = face["samples"]
    u = face["center"][0] + x + side * HALF * face["repeat"]
    v = face["center"][1] + y
    return clamp(u, samples[0, 0], samples[1, 0]), clamp(v, samples[0, 1], samples[1, 1])


@part
def two_nearest(rays: Array, i: int) -> tuple[int, int]:
    """The face that a ray goes through, and the one that it comes closest to."""
    nearest = 0
    for index in range(len(rays)):
        if rays[index, 2, i] > rays[nearest, 2, i]:
            nearest = index
    second = 1 if nearest == 0 else 0
    for index in range(len(rays)):
        if index != nearest and rays[index, 2, i] > rays[second, 2, i]:
            second = index
    return nearest, second


@kernel
def trace_cube(across: Array, down: Array, faces: Array, blends: np.float32, maps: Maps) -> None:
    """Fill the maps for six faces. Repeated columns are cross-faded if `blends` is set."""
    rays = np.empty((len(faces), 3, maps.x.shape[1]), np.float32)
    for row in range(maps.x.shape[0]):
        for index in range(len(faces)):
            for axis in range(3):
                turn_row(across, down, row, faces[index]["turn"], rays[index, axis], axis)
        for i in range(maps.x.shape[1]):
            nearest, second = two_nearest(rays, i)
            face = faces[nearest]
            x, y, margin = on_face(face, rays[nearest], i)
            side = np.copysign(ONE, x)
            u, v = in_cell(face, x, y, side)
            other_u, other_v, weight = u, v, ZERO
            if rays[nearest, 2, i] <= 0:
                u, v = UNSEEN, UNSEEN
            elif blends and abs(x) < HALF * face["repeat"] - HALF:
                other_u, other_v = in_cell(face, x, y, -side)
                weight = HALF - abs(x) / (face["repeat"] - ONE)
            elif margin < EDGE_GUARD:
                x, y, _ = on_face(faces[second], rays[second], i)
                other_u, other_v = in_cell(faces[second], x, y, np.copysign(ONE, x))
                weight = max(HALF - margin, NEAR_EDGE)
            maps.x[row, i], maps.y[row, i] = u, v
            maps.other_x[row, i], maps.other_y[row, i] = other_u, other_v
            maps.other_weight[row, i] = weight
