"""The fast sampler, for planes of 8 to 16 bits with bilinear or cubic interpolation.

It interpolates sparse maps while it samples. No full maps are built or read, so a view may rotate
on every frame. This module checks the arguments of `grid_kernel.py`, and runs it in strips.

Exposure and parallax are corrected in the same pass, so that the source is read once and never
copied. The stitcher gives its corrections on a mesh over each lens's picture. They are looked up
at every position in the maps, which gives new maps with shifted positions and with gains.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.map_kernels import OTHER_X, OTHER_Y, UNSEEN, WEIGHT, X, Y
from fishstream.geometry.maps import RayMapper
from fishstream.geometry.space import Array, Plane
from fishstream.render.grid import NODE_STEPS, SparseMaps, trace_sparse_maps
from fishstream.render.grid_kernel import CORRECTED_FIELDS, PARAMETERS, sample_cells
from fishstream.render.interpolation import CELL, JUST_UNDER_ONE, TAPS
from fishstream.render.sampling import RaysAt, SamplingOptions
from fishstream.render.stitch.mesh import LensCorrection
from fishstream.system.threads import in_strips, thread_count
from fishstream.system.vector import (
    ArrayRef,
    Value,
    Variables,
    clamp,
    constant,
    if_then,
    lerp,
    loop,
    minimum,
    stack_array,
    transposed,
    vector_kernel,
    where,
)

# Each strip costs a fraction of a millisecond in Python, and its corrected maps cost memory.
MIN_STRIP_CELLS, MAX_STRIP_CELLS = 1024, 8192
MAX_SOURCE_BYTES = 2**31  # offsets into a source plane have 32 bits
LANES = 8  # a node of a mesh is one such vector, and this many positions are looked up at once

# Where one lens's mesh lies in a plane. Positions are in samples, and pairs are x and y.
MESH_LAYOUT = np.dtype(
    [
        ("sample_bounds", "f4", (2, 2)),  # the first and the last sample of the lens's part
        ("scale", "f4", 2),  # this and `offset` convert samples to nodes
        ("offset", "f4", 2),
        ("last_node", "f4", 2),
        ("first_index", "f4"),  # of this mesh in the packed nodes
        ("samples_per_pixel", "f4", 2),
    ]
)


class PackedMeshes(NamedTuple):
    """Both lenses' corrections for one plane, as a kernel reads them."""

    nodes: Array  # float32 (count, LANES): the front lens's row by row, then the back lens's
    layouts: Array  # a MESH_LAYOUT for each lens


class PlaneCorrections(NamedTuple):
    """What one plane needs in order to be corrected while it is sampled."""

    meshes: PackedMeshes
    luma_black: int
    fixed_point: float  # of the tone curve, in levels above black
    luma: Array  # the output's luma over the same area, at any size; it is drawn before chroma


class _MeshNode(NamedTuple):
    shift_x: Value
    shift_y: Value
    other_weight: Value
    gain: Value
    blue_gain: Value
    red_gain: Value
    padding: Value
    more_padding: Value


class GridSampler:
    """Draws an output of `shape` rows and columns, whose rays `rays_at` gives."""

    def __init__(
        self, mapper: RayMapper, rays_at: RaysAt, shape: tuple[int, int], options: SamplingOptions
    ) -> None:
        self._maps = trace_sparse_maps(mapper, rays_at, shape)
        self._options = options

    def draw(
        self, sources: list[Array], outs: list[Array], corrections: PlaneCorrections | None = None
    ) -> None:
        """Fill each output plane from the matching source plane."""
        sample(self._maps, sources, outs, self._options, corrections)


def sample(
    maps: SparseMaps,
    sources: list[Array],
    outs: list[Array],
    options: SamplingOptions,
    corrections: PlaneCorrections | None = None,
) -> None:
    """Draw luma, or U and V. Planes may have any row stride, but both outputs need the same."""
    taps = TAPS[options.interp]
    sources = _addressable(sources)
    luma = corrections.luma if corrections else outs[0]
    _check_arguments(maps, sources, outs, luma, taps)
    max_level = options.max_level or np.iinfo(sources[0].dtype).max
    linear_above = 0 if options.has_linear_edges else np.inf
    tone_levels = (corrections.luma_black, corrections.fixed_point) if corrections else (0, 0)
    luma_step = np.divide(luma.shape, outs[0].shape)[::-1]

    def draw_strip(start: int, stop: int) -> None:
        strip = maps.rows(start, stop)
        if corrections:
            nodes = _corrected(strip.nodes, corrections.meshes)
            strip = SparseMaps(strip.cell_types, nodes, _corrected(strip.tiles, corrections.meshes))
        targets = [out[start * CELL : stop * CELL] for out in outs]
        record = options.black, max_level, linear_above, *tone_levels, luma_step, start * CELL
        parameters = np.array([record], PARAMETERS)
        sample_cells(sources, targets, *strip, parameters, luma, taps=taps, planes=len(outs))

    rows, columns = maps.cell_types.shape
    cells_per_row = columns * len(sources)
    cells = np.clip(rows * cells_per_row / thread_count(), MIN_STRIP_CELLS, MAX_STRIP_CELLS)
    in_strips(rows, draw_strip, math.ceil(cells / cells_per_row))


def _addressable(planes: list[Array]) -> list[Array]:
    """Copy planes unless they have equal strides, no gaps in a row, and 32-bit offsets.

    A decoder's planes need no copy.
    """
    pitch, step = planes[0].strides
    fits = abs(pitch) * len(planes[0]) < MAX_SOURCE_BYTES
    if fits and step == planes[0].itemsize and planes[-1].strides == (pitch, step):
        return planes
    return [np.ascontiguousarray(plane) for plane in planes]


def _check_arguments(
    maps: SparseMaps, sources: list[Array], outs: list[Array], luma: Array, taps: int
) -> None:
    """Raise ValueError for whatever would make the kernel read or write out of bounds."""
    cell_types, nodes, tiles = maps
    types = {plane.dtype for plane in (*sources, *outs, luma)}
    if types not in ({np.dtype(np.uint8)}, {np.dtype(np.uint16)}) or len(sources) != len(outs):
        raise ValueError("each source needs an output, and all must be uint8 or all uint16")
    if min(sources[0].shape) < taps or sources[0].nbytes >= MAX_SOURCE_BYTES:
        raise ValueError(f"a source cannot have the shape {sources[0].shape}")
    if luma.size == 0:
        raise ValueError("the luma is empty")
    for out in outs:
        cells = tuple(-(-side // CELL) for side in out.shape)
        if cells != cell_types.shape or not out.flags.writeable:
            raise ValueError("an output must be writable, and have the grid's shape")
    fields = len(nodes)
    if (
        fields not in (Y + 1, WEIGHT + 1, CORRECTED_FIELDS)
        or nodes.shape != (fields, *(count * NODE_STEPS + 1 for count in cell_types.shape))
        or tiles.shape != (fields, max(cell_types.max() + 1, 0) * CELL, CELL)
    ):
        raise ValueError("the parts of the grid do not belong together")


def pack_meshes(
    corrections: list[LensCorrection], camera: Camera, planes: Sequence[Plane]
) -> list[PackedMeshes]:
    """Pack both lenses' corrections for each of the source's planes. They share the nodes."""
    shapes = [correction.other_weight.shape for correction in corrections]
    if min(map(min, shapes)) < 2:
        raise ValueError("a mesh needs at least two nodes along each side")
    starts = np.cumsum([0, *map(np.prod, shapes)])
    nodes = np.empty((starts[-1], LANES), np.float32)
    layouts = np.empty((len(planes), len(corrections)), MESH_LAYOUT)
    for lens, (correction, shape) in enumerate(zip(corrections, shapes, strict=True)):
        spare_lanes = LANES - _MeshNode._fields.index("gain") - correction.gains.shape[2]
        padding = [correction.gains[..., 0]] * spare_lanes
        own_nodes = nodes[starts[lens] : starts[lens + 1]].reshape(*shape, LANES)
        cv2.merge([*correction, *padding], own_nodes)
        region = np.clip(camera.region(lens), 0, 1)
        counts = np.array(shape[::-1])
        for index, plane in enumerate(planes):
            corner, far_corner = plane.locate(region)
            scale = counts / (far_corner - corner)
            placement = plane.sample_bounds(region), scale, -corner * scale - 0.5, counts - 1
            layouts[index, lens] = *placement, starts[lens], np.divide(1, plane.step)
    return [PackedMeshes(nodes, pair) for pair in layouts]


def _corrected(maps: Array, meshes: PackedMeshes) -> Array:
    """Return the nodes or the tiles of sparse maps, with the corrections in them."""
    width = maps.shape[2]
    if width < LANES:
        maps = np.pad(maps, ((0, 0), (0, 0), (0, LANES - width)))
    out = np.empty((CORRECTED_FIELDS, *maps.shape[1:]), np.float32)
    _correct_maps(maps, *meshes, out)
    return out[..., :width]


@vector_kernel
def _correct_maps(maps: ArrayRef, nodes: ArrayRef, layouts: ArrayRef, out: ArrayRef) -> None:
    """Shift the positions of maps that are at least LANES wide, and add gains to them."""
    has_other = maps.shape[0] > WEIGHT
    scale_x, scale_y = layouts[0]["samples_per_pixel"]
    found = Variables(2, LANES, lanes=LANES)  # the corrections at the own and the other position

    def found_nodes() -> list[_MeshNode]:
        return [_MeshNode(*(found[which, field] for field in range(LANES))) for which in range(2)]

    for row in loop(maps.shape[1]):
        for start in loop(maps.shape[2], step=LANES):
            at = row, minimum(start, maps.shape[2] - LANES)  # the last vector overlaps
            x, y = maps[X].load(LANES, at), maps[Y].load(LANES, at)
            other_x, other_y, blend = (
                maps[where(has_other, field, constant(X))].load(LANES, at)
                for field in (OTHER_X, OTHER_Y, WEIGHT)
            )
            blend = where(has_other, blend, 0)
            for field, values in enumerate(_interpolate_mesh(nodes, layouts, x, y)):
                found[0, field] = found[1, field] = values
            own, _ = found_nodes()
            seam_effects = blend + own.other_weight + abs(own.shift_x) + abs(own.shift_y)
            with if_then(has_other & ~(seam_effects <= 0).all()):
                for field, values in enumerate(_interpolate_mesh(nodes, layouts, other_x, other_y)):
                    found[1, field] = values

            own, other = found_nodes()
            weight = blend + (1 - blend) * own.other_weight - blend * other.other_weight
            weight = where(has_other, weight, 0)
            fields = [
                where(x > UNSEEN, x + own.shift_x * scale_x, x),
                y + own.shift_y * scale_y,
                other_x + other.shift_x * scale_x,
                other_y + other.shift_y * scale_y,
                weight,
                _blend_gains(own.gain, other.gain, weight),
                _blend_gains(own.blue_gain, other.blue_gain, weight),
                _blend_gains(own.red_gain, other.red_gain, weight),
            ]
            for field, values in enumerate(fields):
                out[field][at] = values


def _blend_gains(own: Value, other: Value, weight: Value) -> Value:
    """Return the weighted harmonic mean, because the lenses are blended before the gain acts."""
    return own * other / lerp(other, own, weight)


def _interpolate_mesh(nodes: ArrayRef, layouts: ArrayRef, x: Value, y: Value) -> _MeshNode:
    """Interpolate bilinearly, in the mesh of the lens whose part holds each position."""
    front, back = layouts[0], layouts[1]
    (left, top), (right, bottom) = front["sample_bounds"]
    is_front = (x > left - 0.5) & (x < right + 0.5) & (y > top - 0.5) & (y < bottom + 0.5)

    def of_lens(name: str, axis: int) -> Value:
        return where(is_front, front[name][axis], back[name][axis])

    floors = []
    fractions = stack_array(2, LANES)
    for axis, position in enumerate((x, y)):
        node = position * of_lens("scale", axis) + of_lens("offset", axis)
        node = clamp(node, 0, of_lens("last_node", axis) * JUST_UNDER_ONE)  # keeps reads in bounds
        floors.append(node.astype(np.int32).astype(np.float32))
        fractions[axis] = node - floors[axis]
    columns = of_lens("last_node", X) + 1
    first_index = where(is_front, front["first_index"], back["first_index"])
    upper = first_index + floors[Y] * columns + floors[X]
    indices = stack_array(2, LANES, dtype=np.int32)
    indices[0], indices[1] = upper.astype(np.int32), (upper + columns).astype(np.int32)

    # Each position gives one vector of fields. Transposing gives one vector for each field.
    found = []
    for lane in range(LANES):
        rows = []
        for row in range(2):
            node_bytes = LANES * nodes.dtype.itemsize
            pair = nodes[0].offset(indices[row, lane].astype(np.int64) * node_bytes)
            rows.append(lerp(pair.load(LANES, 0), pair.load(LANES, LANES), fractions[X, lane]))
        found.append(lerp(rows[0], rows[1], fractions[Y, lane]))
    return _MeshNode(*transposed(found))
