"""Where the output is coarser than the source, and so needs several samples to a pixel."""

from functools import lru_cache
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.geometry.view import View
from fishstream.options.values import MAX_SIDE

Item = TypeVar("Item")

CELL = 128  # output pixels; the density is judged once for each square of this side
# Bilinear sampling copes with steps this much over one source pixel.
TOLERATED_EXCESS = 0.35
MOST_SAMPLES = 16  # along each side of a pixel
SPOTS = np.array([0.02, 0.5, 0.98])  # across a square, which may be partly black
PROBE = 1e-4  # a small step, where -1 to 1 spans the picture


class Region(NamedTuple):
    """A rectangle of a pane, in pixels, and how many samples each pixel takes in x and y."""

    left: int
    top: int
    right: int
    bottom: int
    samples: Size = (1, 1)


@lru_cache(maxsize=16)
def regions_of(view: View, size: Size, camera: Camera, frame_size: Size) -> tuple[Region, ...]:
    """Rectangles that cover a pane. Where nothing shrinks, that is one, sampled once."""
    lefts, tops = ([*range(0, length, CELL), length] for length in size)
    x, y = _probes(lefts), _probes(tops)
    middle = view.rays(x, y, size, camera).vectors()
    beside = view.rays(x + PROBE, y, size, camera).vectors()
    below = view.rays(x, y + PROBE, size, camera).vectors()
    radians = np.stack([_step(middle, beside), _step(middle, below)], axis=-1) * 2 / size
    coarsest = radians.reshape(len(tops) - 1, len(SPOTS), -1, len(SPOTS), 2).max(axis=(1, 3))
    needed = np.ceil(coarsest * camera.detail(frame_size) - TOLERATED_EXCESS)
    samples = np.clip(needed, 1, np.minimum(MOST_SAMPLES, MAX_SIDE // np.array(size)))

    regions = []
    for first_row, end_row, row in _runs(samples.astype(int).tolist()):
        for first, end, (across, down) in _runs(row):
            corners = lefts[first], tops[first_row], lefts[end], tops[end_row]
            regions.append(Region(*corners, (across, down)))
    return tuple(regions)


def _probes(edges: list[int]) -> Array:
    pixels = np.array(edges[:-1])[:, None] + np.diff(edges)[:, None] * SPOTS
    return np.asarray(2 * pixels.ravel() / edges[-1] - 1)


def _step(rays: Array, moved: Array) -> Array:
    """Radians per unit of position. A probe that crosses an edge of the picture counts as 0."""
    distance = np.linalg.norm(moved - rays, axis=-1)
    return np.where(distance < 100 * PROBE, distance / PROBE, 0)


def _runs(items: list[Item]) -> list[tuple[int, int, Item]]:
    """Start, end and value of each run of equal items."""
    runs, start = [], 0
    for value, run in groupby(items):
        end = start + len(list(run))
        runs.append((start, end, value))
        start = end
    return runs
