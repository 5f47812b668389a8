"""One rectangle of one output plane, with the maps that fill it."""

import cv2
import numpy as np

from fishstream.geometry.maps import STRIP_ROWS, Tracer
from fishstream.geometry.space import Array, Plane
from fishstream.geometry.trace.kernels import Maps
from fishstream.render.regions import Region
from fishstream.render.samplers import WIDE_INTERPOLATIONS, Sampling
from fishstream.render.seam import Band, Tiles, cut_tiles
from fishstream.settings import Pane
from fishstream.system.threads import in_strips


class Patch:
    def __init__(
        self, pane: Pane, region: Region, plane: Plane, tracer: Tracer, sampling: Sampling
    ) -> None:
        """`plane` describes the pane's samples; `tracer` and `sampling` the source's."""
        columns, x = _samples(plane, 0, region.left, region.right, region.samples[0])
        rows, y = _samples(plane, 1, region.top, region.bottom, region.samples[1])
        self._area = (
            _moved(rows, pane.top // plane.step[1]),
            _moved(columns, pane.left // plane.step[0]),
        )
        self._shape = len(y), len(x)
        map_x, map_y = np.empty((2, *self._shape), np.float32)
        # A wide kernel would reach into the face packed next door, so edges are read bilinearly.
        redo_edges = sampling.interp in WIDE_INTERPOLATIONS and not pane.camera.lenses

        def fill(start: int, stop: int) -> list[Tiles]:
            rays = pane.view.rays(x, y[start:stop], pane.size, pane.camera)
            maps = tracer.fill(rays, tracer.maps_around(map_x[start:stop], map_y[start:stop]))
            if not tracer.mixes:
                return []
            layers = [_own_samples(maps), maps] if redo_edges else [maps]
            return [cut_tiles(layer, start) for layer in layers]

        strips = in_strips(len(y), fill, STRIP_ROWS)
        self._sample = sampling.sampler(map_x, map_y)
        band_sampling = sampling._replace(interp="linear") if redo_edges else sampling
        self._bands = [
            Band(list(layer), band_sampling)
            for layer in zip(*strips, strict=True)
            if sampling.interp != "nearest" or pane.camera.lenses
            if any(len(tiles.corners) for tiles in layer)
        ]

    def draw(self, source: Array, plane: Array) -> None:
        out = plane[self._area]
        is_supersampled = out.shape[:2] != self._shape
        canvas = np.empty(self._shape + out.shape[2:], out.dtype) if is_supersampled else out
        self._sample(source, canvas)
        for band in self._bands:
            band.mix(source, canvas)
        if is_supersampled:
            cv2.resize(canvas, (out.shape[1], out.shape[0]), out, interpolation=cv2.INTER_AREA)


def _samples(plane: Plane, axis: int, start: int, stop: int, each: int) -> tuple[slice, Array]:
    """A plane's samples between two pixels, and the positions of `each` points within each."""
    step = plane.step[axis]
    span = slice(start // step, -(-stop // step))
    points = (np.arange(span.start * each, span.stop * each) + 0.5) / each - 0.5
    return span, np.clip(plane.positions(axis, points), -1, 1)


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def _own_samples(maps: Maps) -> Maps:
    """Maps that replace each mixed pixel by its own sample."""
    return Maps(maps.x, maps.y, maps.x, maps.y, (maps.other_weight > 0).astype(np.float32))
