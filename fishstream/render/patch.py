"""One rectangle of one kind of output plane, with the maps that fill it."""

from abc import ABC, abstractmethod

import cv2
import numpy as np

from fishstream.geometry.maps import STRIP_ROWS, Tracer
from fishstream.geometry.space import Array, Plane, Rays
from fishstream.geometry.trace.kernels import Maps
from fishstream.render import fast
from fishstream.render.fast import Stitching
from fishstream.render.regions import Region
from fishstream.render.samplers import WIDE_INTERPOLATIONS, Sampling
from fishstream.render.seam import Band, Tiles, cut_tiles
from fishstream.settings import Pane
from fishstream.system.threads import in_strips


class Patch(ABC):
    def __init__(
        self, pane: Pane, region: Region, plane: Plane, tracer: Tracer, sampling: Sampling
    ) -> None:
        """`plane` describes the pane's samples; `tracer` and `sampling` the source's."""
        self._pane, self._plane, self._sampling = pane, plane, sampling
        self._samples = across, down = region.samples
        left, right = region.left // plane.step[0], -(-region.right // plane.step[0])
        top, bottom = region.top // plane.step[1], -(-region.bottom // plane.step[1])
        self._corner = left, top
        pane_left, pane_top = pane.left // plane.step[0], pane.top // plane.step[1]
        self._area = np.s_[pane_top + top : pane_top + bottom, pane_left + left : pane_left + right]
        self._luma_area = np.s_[
            pane.top + region.top : pane.top + region.bottom,
            pane.left + region.left : pane.left + region.right,
        ]
        self._shape = (bottom - top) * down, (right - left) * across  # of the canvas
        # A wide kernel would reach into the face packed next door, so edges are read bilinearly.
        self._has_linear_edges = sampling.interp in WIDE_INTERPOLATIONS and not pane.camera.lenses
        self._trace(tracer)

    def draw(self, sources: list[Array], planes: list[Array], stitching: Stitching | None) -> None:
        """Fill the rectangle in planes that share their maps. Only a `GridPatch` can stitch."""
        if stitching:
            stitching = stitching._replace(luma=stitching.luma[self._luma_area])
        outs = [plane[self._area] for plane in planes]
        if self._samples == (1, 1):
            self._paint(sources, outs, stitching)
            return
        canvases = [np.empty(self._shape + out.shape[2:], out.dtype) for out in outs]
        self._paint(sources, canvases, stitching)
        for canvas, out in zip(canvases, outs, strict=True):
            cv2.resize(canvas, (out.shape[1], out.shape[0]), out, interpolation=cv2.INTER_AREA)

    def _rays_at(self, columns: Array, rows: Array) -> Rays:
        """At places on the canvas, which has several samples to a pixel where the view shrinks."""
        x, y = (
            self._plane.positions(axis, self._corner[axis] + (at + 0.5) / self._samples[axis] - 0.5)
            for axis, at in enumerate((columns, rows))
        )
        pane = self._pane
        return pane.view.rays(x.clip(-1, 1), y.clip(-1, 1), pane.size, pane.camera)

    @abstractmethod
    def _trace(self, tracer: Tracer) -> None: ...

    @abstractmethod
    def _paint(
        self, sources: list[Array], canvases: list[Array], stitching: Stitching | None
    ) -> None: ...


class RemapPatch(Patch):
    """Full maps and `cv2.remap`: the reference, which takes every format and interpolation."""

    def _trace(self, tracer: Tracer) -> None:
        map_x, map_y = np.empty((2, *self._shape), np.float32)
        columns, rows = np.arange(self._shape[1]), np.arange(self._shape[0])

        def fill(start: int, stop: int) -> list[Tiles]:
            maps = tracer.trace(self._rays_at(columns, rows[start:stop]))
            map_x[start:stop], map_y[start:stop] = maps.x, maps.y
            if not tracer.mixes:
                return []
            layers = [_own_samples(maps), maps] if self._has_linear_edges else [maps]
            return [cut_tiles(layer, start) for layer in layers]

        strips = in_strips(len(rows), fill, STRIP_ROWS)
        sampling = self._sampling
        self._sample = sampling.sampler(map_x, map_y)
        band_sampling = sampling._replace(interp="linear") if self._has_linear_edges else sampling
        self._bands = [
            Band(list(layer), band_sampling)
            for layer in zip(*strips, strict=True)
            if sampling.interp != "nearest" or self._pane.camera.lenses
            if any(len(tiles.corners) for tiles in layer)
        ]

    def _paint(
        self, sources: list[Array], canvases: list[Array], stitching: Stitching | None
    ) -> None:
        for source, canvas in zip(sources, canvases, strict=True):
            self._sample(source, canvas)
            for band in self._bands:
                band.mix(source, canvas)


class GridPatch(Patch):
    """A coarse grid and the fast sampler."""

    def _trace(self, tracer: Tracer) -> None:
        self._grid = fast.trace_grid(tracer, self._rays_at, self._shape)

    def _paint(
        self, sources: list[Array], canvases: list[Array], stitching: Stitching | None
    ) -> None:
        black, highest, interp = self._sampling
        fast.sample(
            self._grid,
            sources,
            canvases,
            interp=interp,
            black=black,
            highest=highest or np.iinfo(sources[0].dtype).max,
            linear_where_mixed=self._has_linear_edges,
            stitching=stitching,
        )


def _own_samples(maps: Maps) -> Maps:
    """Maps that replace each mixed pixel by its own sample."""
    return Maps(maps.x, maps.y, maps.x, maps.y, (maps.other_weight > 0).astype(np.float32))
