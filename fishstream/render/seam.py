"""Mixing in a second sample where lenses or faces meet, at the cost of that band only.

The band is cut into small tiles, which are packed side by side into one pair of maps.
"""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.kernels import HALF, UNSEEN, ZERO, Maps, kernel
from fishstream.geometry.space import Array
from fishstream.render.samplers import Sampling

TILE = 16
TILES_ACROSS = 256  # in the packed maps
FULL_WEIGHT = 255


class Tiles(NamedTuple):
    corners: Array  # (count, 2): top and left in the output
    x: Array  # (count, TILE, TILE), like the two below
    y: Array
    weight: Array  # 0 to FULL_WEIGHT


def cut_tiles(maps: Maps, top: int) -> Tiles:
    """The tiles of a strip of maps, starting at row `top`, in which anything is mixed."""
    corners = _mixed_corners(maps.other_weight)
    x, y, weight = np.empty((3, len(corners), TILE, TILE), np.float32)
    _copy_tiles(maps.other_x, maps.other_y, maps.other_weight, corners, x, y, weight)
    return Tiles(corners + np.array([top, 0]), x, y, np.rint(weight * FULL_WEIGHT).astype(np.uint8))


@kernel
def _mixed_corners(weight: Array) -> Array:
    height, width = weight.shape
    corners = np.empty(((height // TILE + 1) * (width // TILE + 1), 2), np.int64)
    mixed = np.empty(width, np.bool_)
    count = 0
    for top in range(0, height, TILE):
        mixed[:] = False
        for row in range(top, min(top + TILE, height)):
            for column in range(width):
                mixed[column] |= weight[row, column] > 0
        for left in range(0, width, TILE):
            if mixed[left : left + TILE].any():
                corners[count, 0], corners[count, 1] = top, left
                count += 1
    return corners[:count]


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
        self._corners = tiles.corners
        self._weight = tiles.weight
        packed_x, packed_y = _pack(tiles.x), _pack(tiles.y)
        self._shape = packed_x.shape
        self._sample = sampling.sampler(packed_x, packed_y)

    def mix(self, source: Array, out: Array) -> None:
        packed = np.empty(self._shape + source.shape[2:], source.dtype)
        self._sample(source, packed)
        channels = source.shape[2] if source.ndim == 3 else 1
        rounding = ZERO if source.dtype.kind == "f" else HALF
        rows = out.reshape(len(out), -1)  # a view: only whole rows are apart in memory
        _mix(packed.reshape(len(packed), -1), self._weight, self._corners, channels, rounding, rows)


def _pack(tiles: Array) -> Array:
    across = min(len(tiles), TILES_ACROSS)
    padded = np.pad(tiles, ((0, -len(tiles) % across), (0, 0), (0, 0)), constant_values=UNSEEN)
    return padded.reshape(-1, across, TILE, TILE).swapaxes(1, 2).reshape(-1, across * TILE)


@kernel
def _mix(
    packed: Array, weight: Array, corners: Array, channels: int, rounding: np.float32, out: Array
) -> None:
    for tile in range(len(corners)):
        top, left = corners[tile, 0], corners[tile, 1] * channels
        packed_top = tile // TILES_ACROSS * TILE
        packed_left = tile % TILES_ACROSS * TILE * channels
        for down in range(min(TILE, out.shape[0] - top)):
            own = out[top + down, left : left + TILE * channels]
            other = packed[packed_top + down, packed_left:]
            for i in range(len(own)):
                share = weight[tile, down, i // channels] * np.float32(1 / FULL_WEIGHT)
                before = np.float32(own[i])
                own[i] = before + share * (np.float32(other[i]) - before) + rounding
