"""The reference sampler, which takes every format and interpolation: full maps and `cv2.remap`.

Where lenses or faces meet, a second sample is blended in. So that this costs only the area of the
seam, the seam is cut into small tiles, which are packed side by side into one more pair of maps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cv2
import numpy as np

from fishstream.geometry.map_kernels import UNSEEN
from fishstream.geometry.maps import STRIP_ROWS, Maps, RayMapper, is_seen
from fishstream.geometry.space import Array
from fishstream.render.sampling import WIDE_INTERPOLATIONS, RaysAt, SamplingOptions
from fishstream.system.threads import in_strips
from fishstream.system.vector import (
    ArrayRef,
    KernelCompileError,
    Value,
    lerp,
    loop,
    minimum,
    vector_kernel,
)

CV2_INTERPOLATIONS = {
    "nearest": cv2.INTER_NEAREST,
    "linear": cv2.INTER_LINEAR,
    "cubic": cv2.INTER_CUBIC,
    "lanczos": cv2.INTER_LANCZOS4,
}
TILE = 16  # samples along each side
TILES_ACROSS = 256  # in the packed maps
FULL_WEIGHT = 255
TOP, LEFT, PACKED_TOP, PACKED_LEFT, WIDTH = RUN_FIELDS = range(5)  # of a run of tiles


class RemapSampler:
    """Draws an output of `shape` rows and columns, whose rays `rays_at` gives."""

    def __init__(
        self, mapper: RayMapper, rays_at: RaysAt, shape: tuple[int, int], options: SamplingOptions
    ) -> None:
        map_x, map_y = np.empty((2, *shape), np.float32)
        columns, rows = np.arange(shape[1]), np.arange(shape[0])
        blends = mapper.blends and not (options.has_faces and options.interp == "nearest")

        def fill(start: int, stop: int) -> list[SeamTiles]:
            maps = mapper.trace(rays_at(columns, rows[start:stop]))
            map_x[start:stop], map_y[start:stop] = maps.x, maps.y
            if not blends:
                return []
            # An extra layer first replaces the wide kernel's samples by bilinear ones.
            layers = [_resampling_maps(maps), maps] if options.has_linear_edges else [maps]
            return [cut_seam_tiles(layer, start) for layer in layers]

        strips = in_strips(len(rows), fill, STRIP_ROWS)
        self._remap = _remapper(map_x, map_y, options)
        seam_options = options._replace(interp="linear") if options.has_linear_edges else options
        self._blenders = [
            SeamBlender(list(layer), seam_options)
            for layer in zip(*strips, strict=True)
            if any(len(tiles.corners) for tiles in layer)
        ]

    def draw(self, sources: list[Array], outs: list[Array]) -> None:
        """Fill each output plane from the matching source plane."""
        for source, out in zip(sources, outs, strict=True):
            self._remap(source, out)
            for blender in self._blenders:
                blender.blend(source, out)


def _remapper(
    map_x: Array, map_y: Array, options: SamplingOptions
) -> Callable[[Array, Array], None]:
    """Return a function that applies the maps to a source plane, and fills an output plane."""
    flag = CV2_INTERPOLATIONS[options.interp]
    black = (options.black,) * 4

    def remap(source: Array, out: Array) -> None:
        cv2.remap(source, map_x, map_y, flag, out, cv2.BORDER_CONSTANT, black)

    if options.interp not in WIDE_INTERPOLATIONS:
        return remap
    unseen = ~is_seen(map_x)

    def remap_wide(source: Array, out: Array) -> None:
        # Taps past the frame's edge would ring against a black border.
        cv2.remap(source, map_x, map_y, flag, out, cv2.BORDER_REPLICATE)
        np.copyto(out, options.black, where=unseen if out.ndim == 2 else unseen[..., None])
        if options.max_level:  # these interpolations overshoot
            np.minimum(out, options.max_level, out=out)

    return remap_wide


def _resampling_maps(maps: Maps) -> Maps:
    """Return maps that blend each pixel on a seam fully to a new sample of its own position."""
    return Maps(maps.x, maps.y, maps.x, maps.y, (maps.other_weight > 0).astype(np.float32))


class SeamTiles(NamedTuple):
    """The second positions and their weights, for the tiles in which anything is blended."""

    corners: Array  # (count, 2): the top and the left in the output
    x: Array  # (count, TILE, TILE), like the two below
    y: Array
    weight: Array  # from 0 to FULL_WEIGHT


def cut_seam_tiles(maps: Maps, top: int) -> SeamTiles:
    """Cut the seam's tiles out of a strip of maps that starts at the output's row `top`."""
    x, y, weight = map(_as_tiles, (maps.other_x, maps.other_y, maps.other_weight))
    is_used = weight.max(axis=2).max(axis=2) > 0
    weight = weight[is_used]
    x, y = (np.where(weight > 0, values[is_used], UNSEEN) for values in (x, y))
    corners = np.argwhere(is_used) * TILE + (top, 0)
    return SeamTiles(corners, x, y, np.rint(weight * FULL_WEIGHT).astype(np.uint8))


def _as_tiles(values: Array) -> Array:
    """Reshape an array to (rows, columns, TILE, TILE), with zeros past its edges."""
    padding = [(0, -side % TILE) for side in values.shape]
    padded = np.pad(values, padding) if np.any(padding) else values
    return padded.reshape(len(padded) // TILE, TILE, -1, TILE).swapaxes(1, 2)


class SeamBlender:
    """Samples the seam's tiles from a source plane, and blends them into an output plane."""

    def __init__(self, strips: list[SeamTiles], options: SamplingOptions) -> None:
        tiles = SeamTiles(*map(np.concatenate, zip(*strips, strict=True)))
        self._runs = _find_runs(tiles.corners)
        self._weights = _pack(tiles.weight, 0)
        self._remap = _remapper(_pack(tiles.x, UNSEEN), _pack(tiles.y, UNSEEN), options)
        self._packed: Array | None = None

    def blend(self, source: Array, out: Array) -> None:
        if self._packed is None:  # the first source tells the dtype and the channels
            channels = source.shape[2] if source.ndim == 3 else 1
            self._packed = np.empty(self._weights.shape + source.shape[2:], source.dtype)
            self._weights = self._weights.repeat(channels, axis=1)
            self._runs[:, [LEFT, PACKED_LEFT, WIDTH]] *= channels
        self._remap(source, self._packed)
        packed = self._packed.reshape(self._weights.shape)
        arguments = packed, self._weights, self._runs, _flatten_channels(out)
        try:
            _blend_runs(*arguments)
        except KernelCompileError:
            _blend_runs_with_numpy(*arguments)


def _flatten_channels(picture: Array) -> Array:
    """Return a view, never a copy, in which each channel of a pixel is a column."""
    rows = picture.reshape(len(picture), -1)
    if not np.may_share_memory(rows, picture):
        raise ValueError("a picture must have no gaps within a row")
    return rows


def _pack(tiles: Array, filler: float | np.float32) -> Array:
    """Lay tiles out as one picture, with up to TILES_ACROSS in a row."""
    across = min(len(tiles), TILES_ACROSS)
    padding = np.full((-len(tiles) % across, TILE, TILE), filler, tiles.dtype)
    rows = np.concatenate([tiles, padding]).reshape(-1, across, TILE, TILE)
    return rows.swapaxes(1, 2).reshape(-1, across * TILE)


def _find_runs(corners: Array) -> Array:
    """Join tiles that are neighbours both in the output and when packed. Return RUN_FIELDS."""
    packed_corners = np.stack(np.divmod(np.arange(len(corners)), TILES_ACROSS), axis=1) * TILE
    positions = np.hstack([corners, packed_corners])
    continues = (np.diff(positions, axis=0) == (0, TILE, 0, TILE)).all(axis=1)
    firsts = np.flatnonzero(np.append(True, ~continues))
    widths = np.diff(firsts, append=len(corners)) * TILE
    return np.ascontiguousarray(np.column_stack([positions[firsts], widths]), np.int64)


@vector_kernel
def _blend_runs(packed: ArrayRef, weights: ArrayRef, runs: ArrayRef, out: ArrayRef) -> None:
    """Blend each run into `out`, up to its edges. The packed arrays hold every run in full."""
    for run in loop(runs.shape[0]):
        top, left, packed_top, packed_left, width = (runs[run, field] for field in RUN_FIELDS)
        width = minimum(width, out.shape[1] - left)
        vector_width = width // TILE * TILE
        for row in loop(minimum(out.shape[0] - top, TILE)):
            # Whole vectors come first, and then the remaining scalars.
            for lanes, start, stop in ((TILE, 0, vector_width), (None, vector_width, width)):
                for column in loop(stop, start, lanes or 1):
                    at = top + row, left + column
                    packed_at = packed_top + row, packed_left + column
                    own, other = out.load(lanes, at), packed.load(lanes, packed_at)
                    out[at] = _blend(own, other, weights.load(lanes, packed_at), out.dtype)


def _blend_runs_with_numpy(packed: Any, weights: Any, runs: Any, out: Any) -> None:
    for top, left, packed_top, packed_left, width in runs.tolist():
        own = out[top : top + TILE, left : left + width]
        area = np.s_[packed_top : packed_top + len(own), packed_left : packed_left + own.shape[1]]
        own[:] = _blend(own, packed[area], weights[area], out.dtype)


def _blend(own: Value, other: Value, weight: Value, dtype: np.dtype[Any]) -> Value:
    fraction = weight.astype(np.float32) * (1 / FULL_WEIGHT)
    if dtype == np.float32:
        return lerp(own, other, fraction)
    return (lerp(own.astype(np.float32), other.astype(np.float32), fraction) + 0.5).astype(dtype)
