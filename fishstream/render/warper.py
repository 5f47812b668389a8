"""Warps frames to the views in the settings.

A `Warper` keeps a `Renderer` for as long as the settings stay the same. The renderer divides each
output plane into rectangles, and gives each one a `GridSampler` or a `RemapSampler`. A sampler
builds its maps once, and then draws every frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import RayMapper
from fishstream.geometry.space import Array, Plane, Rays, Size
from fishstream.geometry.view import View
from fishstream.render.grid_sampler import GridSampler, PlaneCorrections, pack_meshes
from fishstream.render.remap_sampler import RemapSampler
from fishstream.render.sampling import (
    Region,
    SamplingOptions,
    choose_interpolation,
    supersampling_regions,
    uses_grid_sampler,
)
from fishstream.render.stitch.stitcher import TICKS_PER_SECOND, WINDOW_TICKS, StitchConfig, Stitcher
from fishstream.render.stitch.tone import nominal_white
from fishstream.settings import Pane, Settings
from fishstream.system.threads import in_strips
from fishstream.system.vector import KernelCompileError

Allocator = Callable[[Size, PixelFormat], Frame]

# A warped frame depends on no frame that is older than this.
HISTORY_SECONDS = WINDOW_TICKS / TICKS_PER_SECOND
WARM_UP_SIZE = (32, 32)


class Warper:
    """Warps a run of frames. Maps are rebuilt only for new settings, a new size or a new format.

    Args:
        allocate: Makes the frames that are drawn into.
    """

    def __init__(self, allocate: Allocator = Frame.empty) -> None:
        self._allocate = allocate
        self._built_for: tuple[Settings, Size, PixelFormat] | None = None
        self._renderer: Renderer | None = None
        self._stitcher: Stitcher | None = None

    def warp(self, frame: Frame, settings: Settings) -> Frame:
        """Return a new frame that shows this one as the settings ask."""
        renderer = self.prepare(settings, frame.size, frame.format)
        out = self._allocate(renderer.size, renderer.format)
        return renderer.render(frame, out, self._stitcher_for(frame, settings))

    def prepare(self, settings: Settings, size: Size, pixels: PixelFormat) -> "Renderer":
        """Build the maps for source frames of this size and format, unless they exist already."""
        wanted = (settings, size, pixels)
        if self._renderer is None or wanted != self._built_for:
            self._renderer = None  # free the old maps first
            self._renderer = Renderer(*wanted)
            self._built_for = wanted
        return self._renderer

    def observe(self, frame: Frame, settings: Settings) -> None:
        """Measure the seam in a frame that precedes the first one to be warped."""
        self._stitcher_for(frame, settings).observe(frame)

    def forget(self) -> None:
        """Drop what is smoothed over time, so that the next frame counts as the first."""
        if self._stitcher:
            self._stitcher.forget()

    def _stitcher_for(self, frame: Frame, settings: Settings) -> Stitcher:
        config = StitchConfig.of(frame, settings)
        if self._stitcher is None or self._stitcher.config != config:
            self._stitcher = Stitcher(config)
        return self._stitcher


class Renderer:
    """Holds the maps for fixed settings and for source frames of one size and format.

    If a kernel of the grid sampler cannot be compiled, it changes to the remap sampler.
    """

    def __init__(self, settings: Settings, frame_size: Size, pixels: PixelFormat) -> None:
        settings = replace(settings, interp=choose_interpolation(settings, frame_size, pixels))
        self._settings = settings
        self._frame_size = frame_size
        self._source_format = pixels
        self.size = settings.output_size(frame_size)
        # Players assume that chroma is sited on the left column of its block.
        self.format = replace(pixels, chroma_offset=((1 - pixels.chroma_step[0]) / 2, 0.0))
        self._panes = settings.panes(frame_size)
        # The planes of a group share their maps: U and V do.
        self._plane_groups = [slice(0, 1), slice(1, 3)] if pixels.is_yuv else [slice(0, 1)]
        try:
            self._build(uses_grid_sampler(settings, frame_size, pixels))
        except KernelCompileError:
            self._build(uses_grid=False)

    def render(
        self, frame: Frame, out: Frame | None = None, stitcher: Stitcher | None = None
    ) -> Frame:
        """Warp a frame, into `out` if that is given, and with the stitcher's corrections."""
        out = out or Frame.empty(self.size, self.format)
        columns, rows = self._settings.grid
        if len(self._panes) < columns * rows:
            for plane, black in zip(out.planes, self.format.black, strict=True):
                plane.fill(black)
        try:
            self._draw(frame, out, stitcher)
        except KernelCompileError:
            self._build(uses_grid=False)
            self._draw(frame, out, stitcher)
        return replace(out, time=frame.time, duration=frame.duration)

    def _draw(self, frame: Frame, out: Frame, stitcher: Stitcher | None) -> None:
        # The grid sampler corrects while it samples. The other one needs a corrected source.
        corrections: Sequence[PlaneCorrections | None] = [None] * len(self._plane_groups)
        if stitcher and not self.uses_grid:
            frame = stitcher.stitch(frame)
        elif stitcher and (measured := stitcher.corrections(frame)):
            planes = frame.format.planes(frame.size)[: len(self._plane_groups)]
            black = self.format.black[0]
            fixed_point = measured.fixed_point * (nominal_white(self.format) - black)
            meshes = pack_meshes(measured.lenses, stitcher.config.camera, planes)
            corrections = [PlaneCorrections(m, black, fixed_point, out.planes[0]) for m in meshes]
        for group, rectangles, own in zip(
            self._plane_groups, self._rectangles, corrections, strict=True
        ):
            _draw_all(rectangles, list(frame.planes[group]), list(out.planes[group]), own)

    def _build(self, uses_grid: bool) -> None:
        self.uses_grid = uses_grid
        self._rectangles = [self._build_plane(group.start) for group in self._plane_groups]

    def _build_plane(self, index: int) -> list["_Rectangle"]:
        """Build the maps of all panes for the plane with this index."""
        settings, pixels = self._settings, self._source_format
        source_plane = pixels.planes(self._frame_size)[index]
        max_level = 2**pixels.depth - 1 if 8 < pixels.depth < 16 else None
        rectangles = []
        for pane in self._panes:
            camera = pane.camera
            options = SamplingOptions(
                pixels.black[index], max_level, settings.interp, has_faces=not camera.lenses
            )
            rotation = pane.view.rotation_to(camera)
            mapper = RayMapper(camera, rotation, source_plane, settings.seam, options.kernel_radius)
            plane = self.format.planes(pane.size)[index]
            for region in self._regions(pane):
                rectangles.append(_Rectangle(pane, region, plane, mapper, options, self.uses_grid))
        return rectangles

    def _regions(self, pane: Pane) -> tuple[Region, ...]:
        if self._settings.interp == "nearest":
            return (Region(0, 0, *pane.size),)
        # The direction does not change the density of rays. Leaving it out keeps the cache useful.
        unrotated = replace(pane.view, yaw=0.0, pitch=0.0, roll=0.0)
        return supersampling_regions(unrotated, pane.size, pane.camera, self._frame_size)


class _Rectangle:
    """One region of a pane in one group of output planes, with the sampler that fills it.

    A supersampled region is drawn on a larger canvas, which is then shrunk by area averaging.
    """

    def __init__(
        self,
        pane: Pane,
        region: Region,
        plane: Plane,
        mapper: RayMapper,
        options: SamplingOptions,
        uses_grid: bool,
    ) -> None:
        """`plane` describes the pane's samples. `mapper` and `options` describe the source's."""
        self._pane = pane
        self._plane = plane
        self._factors = factor_x, factor_y = region.supersampling
        step_x, step_y = plane.step
        left, right = region.left // step_x, -(-region.right // step_x)
        top, bottom = region.top // step_y, -(-region.bottom // step_y)
        self._corner = left, top
        pane_left, pane_top = pane.left // step_x, pane.top // step_y
        self._area = np.s_[pane_top + top : pane_top + bottom, pane_left + left : pane_left + right]
        self._luma_area = np.s_[
            pane.top + region.top : pane.top + region.bottom,
            pane.left + region.left : pane.left + region.right,
        ]
        self._canvas_shape = (bottom - top) * factor_y, (right - left) * factor_x
        sampler_class = GridSampler if uses_grid else RemapSampler
        self._sampler = sampler_class(mapper, self._rays_at, self._canvas_shape, options)

    def draw(
        self, sources: list[Array], planes: list[Array], corrections: PlaneCorrections | None
    ) -> None:
        """Fill this rectangle in each output plane from the matching source plane."""
        outs = canvases = [plane[self._area] for plane in planes]
        if self._factors != (1, 1):
            canvases = [np.empty(self._canvas_shape + out.shape[2:], out.dtype) for out in outs]
        if corrections and isinstance(self._sampler, GridSampler):
            corrections = corrections._replace(luma=corrections.luma[self._luma_area])
            self._sampler.draw(sources, canvases, corrections)
        else:
            self._sampler.draw(sources, canvases)
        if canvases is not outs:
            for canvas, out in zip(canvases, outs, strict=True):
                cv2.resize(canvas, (out.shape[1], out.shape[0]), out, interpolation=cv2.INTER_AREA)

    def _rays_at(self, columns: Array, rows: Array) -> Rays:
        """Return the view's rays at these columns and rows of the canvas."""
        x, y = (
            self._plane.positions(axis, self._corner[axis] + (at + 0.5) / self._factors[axis] - 0.5)
            for axis, at in enumerate((columns, rows))
        )
        pane = self._pane
        return pane.view.rays(x.clip(-1, 1), y.clip(-1, 1), pane.size, pane.camera)


def _draw_all(
    rectangles: list[_Rectangle],
    sources: list[Array],
    planes: list[Array],
    corrections: PlaneCorrections | None,
) -> None:
    """Draw rectangles in parallel, because a small one cannot use all cores by itself."""
    in_strips(len(rectangles), lambda at, _: rectangles[at].draw(sources, planes, corrections), 1)


def warm_up(pixels: PixelFormat, sampler: str) -> None:
    """Compile or load the kernels that frames of this format usually need, on a tiny frame."""
    settings = Settings(Camera(), (View(),), WARM_UP_SIZE, sampler=sampler)
    Renderer(settings, WARM_UP_SIZE, pixels).render(Frame.empty(WARM_UP_SIZE, pixels))
