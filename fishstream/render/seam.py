"""Mixing in a second sample where lenses or faces meet, at the cost of that band only.

The band is cut into small tiles, which are packed side by side into one pair of maps.
"""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import HALF, UNSEEN, ZERO, Maps, kernel
from fishstream.render.rows import Rows
from fishstream.render.samplers import Sampling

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
    is_mixed = maps.other_weight > 0
    rows = np.array(
        [is_mixed[row : row + TILE].any(axis=0) for row in range(0, len(is_mixed), TILE)]
    )
    tiles = np.logical_or.reduceat(rows, np.arange(0, rows.shape[1], TILE), axis=1)
    corners = np.ascontiguousarray(np.argwhere(tiles) * TILE)
    x, y, weight = np.empty((3, len(corners), TILE, TILE), np.float32)
    _copy_tiles(maps.other_x, maps.other_y, maps.other_weight, corners, x, y, weight)
    return Tiles(corners + np.array([top, 0]), x, y, np.rint(weight * FULL_WEIGHT).astype(np.uint8))


@kernel
def _copy_tiles(
    x: Array, y: Array, weight: Array, corners: Array, to_x: Array, to_y: Array, to_weight: Array
) -> None:
    for tile in range(len(corners)):
        for down in range(TILE):
            for across in range(TILE):
                row, column = corners[tile, 0] + down, corners[tile, 1] + across
                inside = row < x.shape[0] and column < x.shape[1]
                mixed = inside and weight[row, column] > 0
                to_x[tile, down, across] = x[row, column] if mixed else UNSEEN
                to_y[tile, down, across] = y[row, column] if mixed else UNSEEN
                to_weight[tile, down, across] = weight[row, column] if mixed else ZERO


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
        rounding = ZERO if source.dtype.kind == "f" else HALF
        packed = self._packed.reshape(self._weight.shape)
        _mix(packed, self._weight, self._runs, rounding, Rows.of(out, writeable=True), out[0].size)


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
    return np.column_stack([places[firsts], np.diff(firsts, append=len(corners)) * TILE])


@kernel
def _mix(
    packed: Array, weight: Array, runs: Array, rounding: np.float32, out: Rows, width: int
) -> None:
    for run in runs:
        count = min(run[WIDTH], width - run[LEFT])
        for down in range(TILE):
            start = (run[TOP] + down) * out.pitch + run[LEFT]
            own = out.samples[start : start + count]  # empty below the last row
            other = packed[run[PACKED_TOP] + down][run[PACKED_LEFT] :]
            shares = weight[run[PACKED_TOP] + down][run[PACKED_LEFT] :]
            for i in range(len(own)):
                share = np.float32(shares[i]) * np.float32(1 / FULL_WEIGHT)
                before = np.float32(own[i])
                own[i] = before + share * (np.float32(other[i]) - before) + rounding
