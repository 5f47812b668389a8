"""Mixing in a second sample where lenses or faces meet, at the cost of that band only.

The band is cut into small tiles, which are packed side by side into one pair of maps.
"""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import UNSEEN, Maps
from fishstream.render.samplers import Sampling
from fishstream.system.vector import Value, View, loop, minimum, routine

TILE = 16
TILES_ACROSS = 256  # in the packed maps
FULL_WEIGHT = 255
TOP, LEFT, PACKED_TOP, PACKED_LEFT, WIDTH = range(5)  # the fields of a run of tiles


class Tiles(NamedTuple):
    corners: Array  # (count, 2): top and left in the output
    x: Array  # (count, TILE, TILE), like the two below
    y: Array
    weight: Array  # 0 to FULL_WEIGHT


def cut_tiles(maps: Maps, top: int) -> Tiles:
    """The tiles of a strip of maps, starting at row `top`, in which anything is mixed."""
    x, y, weight = map(_in_tiles, (maps.other_x, maps.other_y, maps.other_weight))
    is_used = weight.max(axis=2).max(axis=2) > 0
    weight = weight[is_used]
    x, y = (np.where(weight > 0, values[is_used], UNSEEN) for values in (x, y))
    corners = np.argwhere(is_used) * TILE + (top, 0)
    return Tiles(corners, x, y, np.rint(weight * FULL_WEIGHT).astype(np.uint8))


def _in_tiles(values: Array) -> Array:
    """Shaped (rows, columns, TILE, TILE), with zeros past the edges."""
    spare = [(0, -side % TILE) for side in values.shape]
    padded = np.pad(values, spare) if np.any(spare) else values
    return padded.reshape(len(padded) // TILE, TILE, -1, TILE).swapaxes(1, 2)


class Band:
    """Samples the tiles from a source plane and mixes them into an output plane."""

    def __init__(self, strips: list[Tiles], sampling: Sampling) -> None:
        tiles = Tiles(*map(np.concatenate, zip(*strips, strict=True)))
        self._runs = _runs(tiles.corners)
        self._weight = _pack(tiles.weight, 0)
        self._sample = sampling.sampler(_pack(tiles.x, UNSEEN), _pack(tiles.y, UNSEEN))
        self._shape = self._weight.shape
        self._packed: Array | None = None

    def mix(self, source: Array, out: Array) -> None:
        channels = source.shape[2] if source.ndim == 3 else 1
        if self._packed is None:
            self._packed = np.empty(self._shape + source.shape[2:], source.dtype)
            self._weight = self._weight.repeat(channels, axis=1)
            self._runs[:, [LEFT, PACKED_LEFT, WIDTH]] *= channels
        self._sample(source, self._packed)
        packed = self._packed.reshape(self._weight.shape)
        _mix(packed, self._weight, self._runs, _with_flat_rows(out))


def _with_flat_rows(picture: Array) -> Array:
    """A view, never a copy, in which each channel of a pixel is a column."""
    rows = picture.reshape(len(picture), -1)
    if not np.may_share_memory(rows, picture):
        raise ValueError("a picture must have no gaps within a row")
    return rows


def _pack(tiles: Array, filler: float | np.float32) -> Array:
    across = min(len(tiles), TILES_ACROSS)
    spare = np.full((-len(tiles) % across, TILE, TILE), filler, tiles.dtype)
    rows = np.concatenate([tiles, spare]).reshape(-1, across, TILE, TILE)
    return rows.swapaxes(1, 2).reshape(-1, across * TILE)


def _runs(corners: Array) -> Array:
    """Tiles that are neighbours both in the output and when packed are mixed in one go."""
    packed_corners = np.stack(np.divmod(np.arange(len(corners)), TILES_ACROSS), axis=1) * TILE
    places = np.hstack([corners, packed_corners])
    continues = (np.diff(places, axis=0) == (0, TILE, 0, TILE)).all(axis=1)
    firsts = np.flatnonzero(np.append(True, ~continues))
    widths = np.diff(firsts, append=len(corners)) * TILE
    return np.ascontiguousarray(np.column_stack([places[firsts], widths]), np.int64)


@routine
def _mix(packed: View, weights: View, runs: View, out: View) -> None:
    """Runs lie wholly in the packed arrays, and are cut off at the edges of `out`."""

    def mix(lanes: int | None, at: tuple[Value, Value], packed_at: tuple[Value, Value]) -> None:
        own, other = out.load(lanes, at), packed.load(lanes, packed_at)
        share = weights.load(lanes, packed_at).astype(np.float32) * (1 / FULL_WEIGHT)
        if out.dtype == np.float32:
            out[at] = own + share * (other - own)
        else:
            own, other = own.astype(np.float32), other.astype(np.float32)
            out[at] = (own + share * (other - own) + 0.5).astype(out.dtype)

    for run in loop(runs.shape[0]):
        top, left, packed_top, packed_left, width = runs[run].numbers(WIDTH + 1)
        width = minimum(width, out.shape[1] - left)
        in_vectors = width // TILE * TILE
        for down in loop(minimum(out.shape[0] - top, TILE)):
            for lanes, start, stop in ((TILE, 0, in_vectors), (None, in_vectors, width)):
                for across in loop(stop, start, lanes or 1):
                    mix(
                        lanes,
                        (top + down, left + across),
                        (packed_top + down, packed_left + across),
                    )
