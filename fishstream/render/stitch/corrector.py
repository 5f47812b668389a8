"""Copies a frame with its corrections in one pass: a shift, a blend with the other lens, a gain.

`_LensPart._correct_with_numpy` is the plain form of that pass, and the fallback. The kernel does
the same on blocks that are one vector wide and reach from one row of a mesh's nodes to the next,
and skips the steps that a block does not need. Nothing in it is bounds-checked: `_LensPart` builds
its tables, and it clamps every position that it reads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.map_kernels import OTHER_X, WEIGHT, X, Y
from fishstream.geometry.space import Array, Size
from fishstream.render.stitch.mesh import LensCorrection, Mesh, StitchCorrections
from fishstream.render.stitch.tone import CHROMA_SCALES, ToneCurve, nominal_white
from fishstream.system.threads import in_strips
from fishstream.system.vector import (
    ArrayRef,
    KernelCompileError,
    Value,
    clamp,
    constant,
    if_then,
    lerp,
    loop,
    minimum,
    stack_array,
    vector_kernel,
    where,
)

LANES = 16
STRIP_NODES = 32  # rows of nodes for each thread
PREFETCH_BYTES_AHEAD = 128
MAP_FIELDS = WEIGHT + 1
# A cell between four nodes is skipped, or only amplified, or also shifted, or also blended.
HIDDEN, UNSHIFTED, SHIFTED, BLENDED = range(4)

# A sample is one channel of a pixel.
PART = np.dtype(
    [
        ("left", "i8"),  # the first sample of the lens's part
        ("luma_step", "i8", 2),  # luma samples for each of this plane's, in x and y
        ("zero", "f4"),  # the level that a gain does not change
        ("luma_black", "f4"),
        ("max_level", "f4"),
        ("chroma_scale", "f4"),
    ]
)


class SourceCorrector:
    """Makes corrected copies of frames of one size and format, in a buffer that it reuses."""

    def __init__(self, meshes: list[Mesh], size: Size, pixels: PixelFormat) -> None:
        self._meshes = meshes
        # A frame's own planes may be the decoder's reference pictures, so they are only read.
        self._out = Frame.empty(size, pixels).planes
        for plane, black in zip(self._out, pixels.black, strict=True):
            plane.fill(black)  # the kernel never writes what no output shows
        self._parts = [
            [_LensPart(mesh, size, pixels, index) for mesh in meshes]
            for index in range(len(self._out))
        ]

    def apply(self, corrections: StitchCorrections, frame: Frame) -> Frame:
        lenses = [_node_maps(lens, self._meshes, corrections.lenses) for lens in range(2)]
        for parts, source, out in zip(self._parts, frame.planes, self._out, strict=True):
            if source.shape != out.shape or source.dtype != out.dtype:
                raise ValueError("the frame's planes do not match its format")
            for part, nodes in zip(parts, lenses, strict=True):
                part.correct(nodes, corrections.fixed_point, source, out, self._out[0])
        return Frame(self._out, frame.format, frame.time, frame.duration)


class _NodeMaps(NamedTuple):
    """A lens's correction as maps at its nodes, with the other lens's contribution."""

    cell_types: Array
    maps: Array  # the fields of `Maps`, in pixels
    gains: Array


def _node_maps(lens: int, meshes: list[Mesh], corrections: list[LensCorrection]) -> _NodeMaps:
    mesh, own = meshes[lens], corrections[lens]
    positions = other_positions = mesh.pixels + own.shifts
    gains = own.gains
    is_blended = own.other_weight > 0
    if is_blended.any():
        other_shifts, _, other_gains = (
            meshes[1 - lens].interpolate(values, mesh.pixels_in_other_lens)
            for values in corrections[1 - lens]
        )
        other_positions = mesh.pixels_in_other_lens + other_shifts
        gains = gains + own.other_weight[..., None] * (other_gains - gains)

    is_shifted = (own.shifts[..., 0] != 0) | (own.shifts[..., 1] != 0)
    types = np.where(is_blended, BLENDED, np.where(is_shifted, SHIFTED, UNSHIFTED)).astype(np.int32)
    types *= mesh.is_shown
    # A cell needs all that any of its four nodes needs.
    types = np.maximum(types[:-1], types[1:])
    cell_types = np.maximum(types[:, :-1], types[:, 1:])
    maps = np.stack([*cv2.split(positions), *cv2.split(other_positions), own.other_weight])
    return _NodeMaps(cell_types, maps, gains)


class _LensPart:
    """One lens's part of the plane with this index."""

    def __init__(self, mesh: Mesh, size: Size, pixels: PixelFormat, index: int) -> None:
        plane = pixels.planes(size)[index]
        self._index = index
        self._is_yuv = pixels.is_yuv
        self._channels = channels = 1 if pixels.is_yuv else pixels.channels
        self._steps = np.array([*plane.step, *plane.step, 1], np.float32)[:, None, None]
        last_sample = np.subtract(plane.shape[::-1], 1)
        first, last = np.minimum(plane.sample_bounds(mesh.region), last_sample)
        (left, top), (width, height) = first.astype(int), (last + 1 - first).astype(int)
        self._columns = np.arange(left, left + width)
        node_rows, row_fractions = _locate_in_mesh(height, mesh.shape[0])
        first_rows = top + np.searchsorted(node_rows, np.arange(mesh.shape[0]))
        self._first_rows = first_rows.astype(np.int64)
        self._row_fractions = np.pad(row_fractions, (top, 0))
        self._column_tables = [
            table.repeat(channels) for table in _locate_in_mesh(width, mesh.shape[1])
        ]
        self._lanes = LANES if width * channels >= LANES else 1
        self._white = nominal_white(pixels) - pixels.black[0]
        chroma_scale = (1, *CHROMA_SCALES)[index]
        levels = pixels.black[index], pixels.black[0], 2**pixels.depth - 1, chroma_scale
        self._record = np.array([(left * channels, plane.step, *levels)], PART)

    def correct(
        self, nodes: _NodeMaps, fixed_point: float, source: Array, out: Array, luma: Array
    ) -> None:
        """Fill this part of `out`. Chroma depends on `luma`, which is corrected already."""
        maps = nodes.maps
        if self._index:  # from pixels to chroma samples; both count from the first one's centre
            maps = (maps - (self._steps - 1) / 2) / self._steps
        gains = luma_gains = _flatten_channels(nodes.gains)
        if self._is_yuv:
            gains, luma_gains = (_flatten_channels(nodes.gains[..., n]) for n in (self._index, 0))
        fixed_point = np.trunc(np.float32(fixed_point * self._white))  # a whole level
        planes = [_flatten_channels(plane) for plane in (source, out, luma)]
        layout = {"lanes": self._lanes, "channels": self._channels, "is_chroma": self._index > 0}

        def correct_strip(start: int, stop: int) -> None:
            tables = self._first_rows[start:], self._row_fractions, *self._column_tables
            cell_types = nodes.cell_types[start:stop]
            values = cell_types, maps[:, start:], gains[start:], luma_gains[start:]
            _correct_blocks(*planes, self._record, *tables, *values, fixed_point, **layout)

        try:
            in_strips(len(nodes.cell_types), correct_strip, STRIP_NODES)
        except KernelCompileError:
            with np.errstate(all="ignore"):
                self._correct_with_numpy(maps, gains, luma_gains, fixed_point, source, out, luma)

    def _correct_with_numpy(
        self,
        maps: Array,
        gains: Array,
        luma_gains: Array,
        fixed_point: Any,
        source: Array,
        out: Array,
        luma: Array,
    ) -> None:
        part = self._record[0]
        step_x, step_y = part["luma_step"]
        columns = self._columns
        node_columns, across = (table[:: self._channels] for table in self._column_tables)
        source = source.astype(np.float32)
        gains, luma_gains = (each.reshape(*maps.shape[1:], -1) for each in (gains, luma_gains))

        def upsample(values: Any, node_row: int, rows: Array) -> Any:
            """Interpolate (rows, columns, channels) of nodes bilinearly."""
            pair = values[node_row : node_row + 2]
            fractions: Any = across[:, None], self._row_fractions[rows, None, None]
            ends = lerp(pair[:, node_columns], pair[:, node_columns + 1], fractions[0])
            return lerp(ends[0], ends[1], fractions[1])

        def remap(x: Array, y: Array) -> Any:
            return np.atleast_3d(
                cv2.remap(source, x, y, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
            )

        for node_row in np.flatnonzero(np.diff(self._first_rows)).tolist():
            rows = np.arange(*self._first_rows[node_row : node_row + 2])
            at = node_row, rows
            x, y, other_x, other_y, weight = cv2.split(upsample(np.moveaxis(maps, 0, -1), *at))
            blend: Any = weight.clip(0, 1)[..., None]
            level = lerp(remap(x, y), remap(other_x, other_y), blend)
            lumas: Any = None
            if self._index:
                new_luma = luma[np.ix_(rows * step_y, columns * step_x)][..., None]
                lumas = upsample(luma_gains, *at), new_luma
            corrected = _apply_gain(
                level, upsample(gains, *at), lumas, fixed_point, part, out.dtype
            )
            np.atleast_3d(out)[np.ix_(rows, columns)] = corrected


def _flatten_channels(plane: Array) -> Array:
    """Make each channel of a pixel a column. This is a view, unless a row has gaps."""
    whole = plane if plane[0].flags.c_contiguous else np.ascontiguousarray(plane)
    return whole.reshape(len(plane), -1)


def _locate_in_mesh(samples: int, nodes: int) -> tuple[Array, Array]:
    """Return the node before each sample and the next one's weight. The ends are extrapolated."""
    positions = (np.arange(samples) + 0.5) * nodes / samples - 0.5
    before = np.clip(np.floor(positions), 0, nodes - 2)
    return before.astype(np.int32), (positions - before).astype(np.float32)


def _apply_gain(
    level: Value,
    gain: Value,
    luma: tuple[Value, Value] | None,
    fixed_point: Value,
    part: ArrayRef,
    dtype: np.dtype[Any],
) -> Value:
    """Return the samples to store. For chroma, `luma` is the luma's gain and corrected samples."""
    zero: Value = part["zero"]
    level = level - zero
    if dtype == np.float32:  # floats do not clip
        return level * gain
    curve = ToneCurve(gain, fixed_point)
    if luma:
        luma_gain, luma_samples = luma
        new_luma = luma_samples.astype(np.float32) - part["luma_black"]
        luma_curve = ToneCurve(luma_gain, fixed_point)
        level = curve.apply_to_chroma(level, part["chroma_scale"], luma_curve, new_luma)
    else:
        level = curve.apply(level)
    return clamp(level + (zero + 0.5), 0, part["max_level"]).astype(dtype)


@vector_kernel
def _correct_blocks(
    source: ArrayRef,
    out: ArrayRef,
    luma: ArrayRef,
    records: ArrayRef,  # one PART
    first_rows: ArrayRef,  # the plane's first row after each row of nodes, and the end
    row_fractions: ArrayRef,  # for each row of the plane, the weight of the lower node
    node_columns: ArrayRef,  # for each sample in a row of the part, the node to its left
    column_fractions: ArrayRef,  # and the weight of the node to its right
    cell_types: ArrayRef,
    maps: ArrayRef,
    gains: ArrayRef,
    luma_gains: ArrayRef,
    fixed_point: Value,
    *,
    lanes: int,
    channels: int,
    is_chroma: bool,
) -> None:
    """Correct the rows of one lens's part that lie in these cells."""
    part = records[0]
    map_ends = stack_array(MAP_FIELDS, 2, lanes)  # at the nodes above a block, and below it
    level = stack_array(lanes)
    for node_row in loop(cell_types.shape[0]):
        for start in loop(node_columns.shape[0], step=lanes):
            first = minimum(start, node_columns.shape[0] - lanes)  # the last block overlaps
            left = part["left"] + first
            nodes, across = node_columns.load(lanes, first), column_fractions.load(lanes, first)
            samples = first.astype(np.int32) + np.arange(lanes)
            channel = samples - samples // channels * channels
            types = cell_types[node_row].gather(nodes)
            is_shifted, is_blended = ~(types < SHIFTED).all(), ~(types < BLENDED).all()

            with if_then(~types.equals(HIDDEN).all()):
                at = node_row, nodes * channels + channel, across, channels
                gain, luma_gain = (_line(*_block_ends(each, *at)) for each in (gains, luma_gains))
                with if_then(is_shifted):
                    for field in loop(where(is_blended, constant(MAP_FIELDS), OTHER_X)):
                        ends = _block_ends(maps[field], node_row, nodes, across, 1)
                        map_ends[field, 0], map_ends[field, 1] = ends

                for row in loop(first_rows[node_row + 1], first_rows[node_row]):
                    down = row_fractions[row]
                    for plane in source, out:  # the CPU cannot follow so many rows by itself
                        ahead = left * plane.strides[1] + PREFETCH_BYTES_AHEAD
                        plane[row].offset(ahead).prefetch()
                    level[0] = _as_float(source.load(lanes, (row, left)))
                    with if_then(is_shifted):
                        level[0] = _resample(source, map_ends, down, is_blended, channel, channels)
                    lumas = None
                    if is_chroma:
                        lumas = luma_gain(down), _read_luma(luma, part, row, left, lanes)
                    out[row, left] = _apply_gain(
                        level.load(lanes), gain(down), lumas, fixed_point, part, out.dtype
                    )


def _resample(
    source: ArrayRef,
    map_ends: ArrayRef,
    down: Value,
    is_blended: Value,
    channel: Value,
    channels: int,
) -> Value:
    """Read a row of a block from its shifted positions, and blend in the other lens."""
    lanes = channel.lanes or 1
    levels = stack_array(2, lanes)

    def field(index: Value | int) -> Value:
        return lerp(map_ends.load(lanes, (index, 0)), map_ends.load(lanes, (index, 1)), down)

    for lens in loop(where(is_blended, constant(2), 1)):
        x, y = (field(lens * OTHER_X + axis) for axis in (X, Y))
        levels[lens] = _read_bilinear(source, x, y, channel, channels)
    with if_then(is_blended):
        levels[0] = lerp(levels.load(lanes, 0), levels.load(lanes, 1), clamp(field(WEIGHT), 0, 1))
    return levels.load(lanes, 0)


def _read_luma(luma: ArrayRef, part: ArrayRef, row: Value, left: Value, lanes: int) -> Value:
    step_x, step_y = part["luma_step"]
    return Value.from_lanes([luma[row * step_y, (left + lane) * step_x] for lane in range(lanes)])


def _line(first: Value, second: Value) -> Callable[[Value], Value]:
    """Return `lerp` as a function of the weight, with the difference computed only once."""
    difference = second - first
    return lambda weight: first + weight * difference


def _block_ends(
    values: ArrayRef, node_row: Value, nodes: Value, across: Value, step: int
) -> list[Value]:
    """Interpolate a block's values along the row of nodes above it, and along the row below."""
    rows = values[node_row], values[node_row + 1]
    return [lerp(row.gather(nodes), row.gather(nodes + step), across) for row in rows]


def _read_bilinear(source: ArrayRef, x: Value, y: Value, channel: Value, channels: int) -> Value:
    """Sample a plane that is at least two pixels wide and high. Positions are clamped to it."""
    floors, fractions = [], []
    for position, length in (x, source.shape[1] // channels), (y, source.shape[0]):
        last = (length - 1).astype(np.float32)
        clamped = clamp(position, 0, last)
        floors.append(minimum(clamped, last - 1).astype(np.int32))
        fractions.append(clamped - floors[-1].astype(np.float32))
    lefts = floors[X] * channels + channel
    corners = [
        (floors[Y][lane].astype(np.int64), lefts[lane].astype(np.int64))
        for lane in range(x.lanes or 0)
    ]

    def tap(down: int, right: int) -> Value:
        samples = [source[top + down, left + right] for top, left in corners]
        return _as_float(Value.from_lanes(samples))

    upper, lower = (lerp(tap(down, 0), tap(down, channels), fractions[X]) for down in range(2))
    return lerp(upper, lower, fractions[Y])


def _as_float(samples: Value) -> Value:
    return samples if samples.is_float else samples.astype(np.float32)
