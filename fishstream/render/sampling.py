"""Decides how frames are sampled: by which sampler, with which interpolation, and how densely."""

import math
import platform
from collections.abc import Callable
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from fishstream.frames import PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Rays, Size
from fishstream.geometry.view import View
from fishstream.options.values import MAX_SIDE
from fishstream.render.interpolation import TAPS
from fishstream.settings import Settings

Item = TypeVar("Item")
RaysAt = Callable[[Array, Array], Rays]  # takes rising columns and rows, in a sampler's output

WIDE_INTERPOLATIONS = {"cubic": 2, "lanczos": 4}  # with the radii of their kernels, in samples
FLOAT_DEPTH = 32
TESTED_MACHINES = ("x86_64", "amd64", "aarch64", "arm64")  # for the grid sampler

# Supersampling prevents aliasing where the output is coarser than the source.
BLOCK = 128  # output pixels; each square of this side gets one supersampling factor
TOLERATED_EXCESS = 0.35  # bilinear sampling copes with steps of this much over one source pixel
MAX_SUPERSAMPLING = 16  # along each side of a pixel
BLOCK_PROBES = np.array([0.02, 0.5, 0.98])  # several across a block, which may be partly black
DIFFERENCE_STEP = 1e-4  # for finite differences, where -1 to 1 spans the picture
MAX_DERIVATIVE = 100  # a larger difference has crossed an edge in the projection


class SamplingOptions(NamedTuple):
    """How one plane of the source is read."""

    black: int
    max_level: int | None  # set if the dtype has room for more, as with 10 bits in 16
    interp: str
    has_faces: bool = False  # the source is an equirect or a cube, and has no lenses

    @property
    def kernel_radius(self) -> int:
        return WIDE_INTERPOLATIONS.get(self.interp, 1)

    @property
    def has_linear_edges(self) -> bool:
        """Whether a face's edges are read bilinearly, as a wide kernel would read the next face."""
        return self.has_faces and self.interp in WIDE_INTERPOLATIONS


class Region(NamedTuple):
    """A rectangle of a pane in pixels, and the number of samples for each pixel in x and y."""

    left: int
    top: int
    right: int
    bottom: int
    supersampling: Size = (1, 1)


def choose_sampler(asked: str, frames: int | None) -> str:
    """Resolve `--sampler auto` to OpenCV for a single picture. `frames` is None if not known."""
    return "opencv" if asked == "auto" and frames == 1 else asked


def uses_grid_sampler(settings: Settings, size: Size, pixels: PixelFormat) -> bool:
    """Return whether source frames of this size and format go to the grid sampler.

    The answer depends on nothing that changes during a job, so all frames and segments match.
    """
    is_planar = pixels.depth <= 16 and (pixels.is_yuv or pixels.channels == 1)
    if not is_planar or settings.interp not in TAPS:
        return False
    if min(pixels.planes(size)[-1].shape) < TAPS[settings.interp]:
        return False
    if settings.sampler == "auto":
        return platform.machine().lower() in TESTED_MACHINES
    return settings.sampler == "numba"


def choose_interpolation(settings: Settings, frame_size: Size, pixels: PixelFormat) -> str:
    """Resolve `--interp auto` to cubic where that is visibly sharper and there is time for it."""
    if settings.interp != "auto":
        return settings.interp
    if pixels.depth == FLOAT_DEPTH:  # beside the sun, cubic would undershoot to negative light
        return "linear"
    if settings.source_kind == "video":
        return "cubic" if _magnifies_source(settings, frame_size) else "linear"
    return "cubic" if settings.source_kind == "still" else "linear"


def _magnifies_source(settings: Settings, frame_size: Size) -> bool:
    """Return whether a directional view has more pixels than the source has in the same angle.

    The narrowest keyframe decides for all, so that sharpness does not jump during a zoom.
    """
    if settings.keyframes:
        narrowest = min(settings.keyframes, key=lambda keyframe: keyframe.fov)
        settings = settings.at(narrowest.time)
    for pane in settings.panes(frame_size):
        source_pixels = pane.camera.pixels_per_radian(frame_size) * math.radians(pane.view.fov)
        if PROJECTIONS[pane.view.projection].is_directional and pane.size[0] > source_pixels:
            return True
    return False


@lru_cache(maxsize=16)
def supersampling_regions(
    view: View, size: Size, camera: Camera, frame_size: Size
) -> tuple[Region, ...]:
    """Divide a pane of `size` into rectangles that each have one supersampling factor.

    The factor follows from the angle between neighbouring output pixels. A pane that is nowhere
    coarser than the source is one rectangle, with one sample for each pixel.
    """
    lefts, tops = ([*range(0, length, BLOCK), length] for length in size)
    x, y = _probe_positions(lefts), _probe_positions(tops)
    rays = view.rays(x, y, size, camera).vectors()
    beside = view.rays(x + DIFFERENCE_STEP, y, size, camera).vectors()
    below = view.rays(x, y + DIFFERENCE_STEP, size, camera).vectors()
    radians = np.stack([_derivative(rays, beside), _derivative(rays, below)], axis=-1) * 2 / size
    probes = len(BLOCK_PROBES)
    coarsest = radians.reshape(len(tops) - 1, probes, -1, probes, 2).max(axis=(1, 3))
    needed = np.ceil(coarsest * camera.pixels_per_radian(frame_size) - TOLERATED_EXCESS)
    factors = np.clip(needed, 1, np.minimum(MAX_SUPERSAMPLING, MAX_SIDE // np.array(size)))

    regions = []
    for first_row, end_row, row in _runs(factors.astype(int).tolist()):
        for first, end, (factor_x, factor_y) in _runs(row):
            corners = lefts[first], tops[first_row], lefts[end], tops[end_row]
            regions.append(Region(*corners, (factor_x, factor_y)))
    return tuple(regions)


def _probe_positions(edges: list[int]) -> Array:
    """Return the probes of the blocks between these edges, from -1 to 1."""
    pixels = np.array(edges[:-1])[:, None] + np.diff(edges)[:, None] * BLOCK_PROBES
    return np.asarray(2 * pixels.ravel() / edges[-1] - 1)


def _derivative(rays: Array, moved: Array) -> Array:
    """Return the radians for each unit of position, or 0 where the step crosses an edge."""
    distance = np.linalg.norm(moved - rays, axis=-1)
    return np.where(distance < MAX_DERIVATIVE * DIFFERENCE_STEP, distance / DIFFERENCE_STEP, 0)


def _runs(items: list[Item]) -> list[tuple[int, int, Item]]:
    """Return the start, the end and the value of each run of equal items."""
    runs = []
    start = 0
    for value, run in groupby(items):
        end = start + len(list(run))
        runs.append((start, end, value))
        start = end
    return runs
