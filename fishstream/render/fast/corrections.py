"""Exposure and parallax in the sampling pass, so that the source is read once and never copied.

The stitcher gives them on a mesh over each lens's picture. `correct` looks them up wherever a grid
reads that picture, and makes a grid whose positions are shifted and which has gains as well.
`stitch/kernel.py` applies the same corrections to the source, for the general sampler.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane
from fishstream.geometry.trace.kernels import OTHER_X, OTHER_Y, UNSEEN, WEIGHT, X, Y
from fishstream.render.fast.grid import Grid
from fishstream.render.fast.taps import JUST_UNDER_ONE
from fishstream.render.stitch.changes import Correction
from fishstream.system.vector import (
    Value,
    View,
    clamp,
    loop,
    minimum,
    routine,
    scratch,
    transposed,
    when,
    where,
)

# The fields that follow those of `Maps`: the gains of luma, of blue and of red.
GAIN, CHROMA_GAIN = WEIGHT + 1, WEIGHT + 2
FIELDS = CHROMA_GAIN + 2
LANES = 8  # a node of a mesh is one vector, and so many are looked up at once

# Places are in samples of one kind of plane, and pairs are x and y.
MESH = np.dtype(
    [
        ("samples", "f4", (2, 2)),  # the first and the last of the lens's part
        ("scale", "f4", 2),  # with `offset`, from samples to nodes
        ("offset", "f4", 2),
        ("last", "f4", 2),
        ("start", "f4"),  # the number of the first node
        ("per_pixel", "f4", 2),
    ]
)


class Node(NamedTuple):
    shift_x: Value
    shift_y: Value
    other_weight: Value
    gain: Value
    blue_gain: Value
    red_gain: Value
    unused: Value
    also_unused: Value


class Meshes(NamedTuple):
    """Both lenses' corrections, for one kind of plane."""

    nodes: Array  # float32 (count, LANES): the front lens's row by row, then the back one's
    layouts: Array  # a MESH for each


def pack_meshes(
    corrections: list[Correction], camera: Camera, planes: Sequence[Plane]
) -> list[Meshes]:
    """For each kind of plane."""
    shapes = [each.other_weight.shape for each in corrections]
    if min(map(min, shapes)) < 2:
        raise ValueError("a mesh needs two nodes each way")
    starts = np.cumsum([0, *map(np.prod, shapes)])
    nodes = np.empty((starts[-1], LANES), np.float32)
    layouts = np.empty((len(planes), len(corrections)), MESH)
    for lens, (each, shape) in enumerate(zip(corrections, shapes, strict=True)):
        filler = [each.gains[..., 0]] * (LANES - Node._fields.index("gain") - each.gains.shape[2])
        cv2.merge([*each, *filler], nodes[starts[lens] : starts[lens + 1]].reshape(*shape, LANES))
        region, counts = np.clip(camera.region(lens), 0, 1), np.array(shape[::-1])
        for index, plane in enumerate(planes):
            corner, far_corner = plane.locate(region)
            scale = counts / (far_corner - corner)
            placing = plane.whole_samples(region), scale, -corner * scale - 0.5, counts - 1
            layouts[index, lens] = *placing, starts[lens], np.divide(1, plane.step)
    return [Meshes(nodes, pair) for pair in layouts]


def corrected(grid: Grid, meshes: Meshes) -> Grid:
    nodes, tiles = (_corrected(maps, meshes) for maps in (grid.nodes, grid.tiles))
    return Grid(grid.kinds, nodes, tiles)


def _corrected(maps: Array, meshes: Meshes) -> Array:
    width = maps.shape[2]
    if width < LANES:
        maps = np.pad(maps, ((0, 0), (0, 0), (0, LANES - width)))
    out = np.empty((FIELDS, *maps.shape[1:]), np.float32)
    _correct(maps, *meshes, out)
    return out[..., :width]


@routine
def _correct(maps: View, nodes: View, layouts: View, out: View) -> None:
    """The maps are at least LANES wide. A row's last run steps back to end with the row."""
    has_two = maps.shape[0] > WEIGHT
    per_x, per_y = layouts[0]["per_pixel"].numbers(2)
    found = scratch(2, LANES, LANES)

    def nodes_found() -> list[Node]:
        return [Node(*(found[turn].load(LANES, f) for f in range(LANES))) for turn in range(2)]

    for row in loop(maps.shape[1]):
        for start in loop(maps.shape[2], step=LANES):
            at = row, minimum(start, maps.shape[2] - LANES)
            x, y = maps[X].load(LANES, at), maps[Y].load(LANES, at)
            other_x, other_y, share = (
                maps[where(has_two, field, Value.of(X))].load(LANES, at)
                for field in (OTHER_X, OTHER_Y, WEIGHT)
            )
            share = where(has_two, share, 0)
            for field, values in enumerate(_look_up(nodes, layouts, x, y)):
                found[0, field] = found[1, field] = values
            own, _ = nodes_found()
            unrest = share + own.other_weight + abs(own.shift_x) + abs(own.shift_y)
            with when(has_two & ~(unrest <= 0).all()):  # near the seam
                for field, values in enumerate(_look_up(nodes, layouts, other_x, other_y)):
                    found[1, field] = values

            own, other = nodes_found()
            weight = share + (1 - share) * own.other_weight - share * other.other_weight
            weight = where(has_two, weight, 0)
            fields = [
                where(x > UNSEEN, x + own.shift_x * per_x, x),
                y + own.shift_y * per_y,
                other_x + other.shift_x * per_x,
                other_y + other.shift_y * per_y,
                weight,
                _between_gains(own.gain, other.gain, weight),
                _between_gains(own.blue_gain, other.blue_gain, weight),
                _between_gains(own.red_gain, other.red_gain, weight),
            ]
            for field, values in enumerate(fields):
                out[field][at] = values


def _between_gains(own: Value, other: Value, weight: Value) -> Value:
    """The lenses are mixed before they are amplified, which the harmonic mean makes up for."""
    return own * other / (other + weight * (own - other))


def _look_up(nodes: View, layouts: View, x: Value, y: Value) -> Node:
    """Bilinear, in the mesh of the lens whose part holds each place. Clamping keeps reads in it."""
    front, back = layouts[0], layouts[1]
    (left, top), (right, bottom) = (front["samples"][end].numbers(2) for end in range(2))
    is_front = (x > left - 0.5) & (x < right + 0.5) & (y > top - 0.5) & (y < bottom + 0.5)

    def of_lens(name: str, axis: int) -> Value:
        return where(is_front, front[name][axis], back[name][axis])

    firsts, shares = [], scratch(2, LANES)
    for axis, place in enumerate((x, y)):
        node = place * of_lens("scale", axis) + of_lens("offset", axis)
        node = clamp(node, 0, of_lens("last", axis) * JUST_UNDER_ONE)
        firsts.append(node.astype(np.int32).astype(np.float32))
        shares[axis] = node - firsts[axis]
    columns = of_lens("last", X) + 1
    upper = where(is_front, front["start"], back["start"]) + firsts[Y] * columns + firsts[X]
    numbers = scratch(2, LANES, dtype=np.int32)
    numbers[0], numbers[1] = upper.astype(np.int32), (upper + columns).astype(np.int32)

    found = []
    for lane in range(LANES):
        lines = []
        for line in range(2):
            pair = nodes[0].moved(numbers[line, lane].astype(np.int64) * (LANES * 4))
            before, after = pair.load(LANES, 0), pair.load(LANES, LANES)
            lines.append(before + shares[X, lane] * (after - before))
        found.append(lines[0] + shares[Y, lane] * (lines[1] - lines[0]))
    return Node(*transposed(found))
