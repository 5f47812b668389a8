"""Applies the values at a mesh's nodes to every sample of a lens's part of a plane."""

import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.render.stitch.changes import Changes, Corrections, changes_of
from fishstream.render.stitch.kernel import PART, correct_part
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.stage import nominal_white
from fishstream.render.stitch.tone import CHROMA_SCALES
from fishstream.system.threads import in_strips

LANES = 16
STRIP_NODES = 32


class Corrector:
    """Copies frames of one size and format, with corrections."""

    def __init__(self, meshes: list[Mesh], size: Size, pixels: PixelFormat) -> None:
        self._meshes = meshes
        # A frame's own planes may be the decoder's reference pictures, so they are only read.
        self._out = Frame.empty(size, pixels).planes
        for plane, black in zip(self._out, pixels.black, strict=True):
            plane.fill(black)  # what no output shows is never written
        self._parts = [
            [_Part(mesh, size, pixels, index) for mesh in meshes] for index in range(len(self._out))
        ]

    def apply(self, corrections: Corrections, frame: Frame) -> Frame:
        changes = [changes_of(lens, self._meshes, corrections.lenses) for lens in range(2)]
        for parts, source, out in zip(self._parts, frame.planes, self._out, strict=True):
            if source.shape != out.shape or source.dtype != out.dtype:
                raise ValueError("the frame's planes do not suit its format")
            planes = [_with_flat_rows(plane) for plane in (source, out, self._out[0])]
            for part, own in zip(parts, changes, strict=True):
                part.apply(own, corrections.fixed_point, planes)
        return Frame(self._out, frame.format, frame.time, frame.duration)


class _Part:
    """One lens's part of one plane."""

    def __init__(self, mesh: Mesh, size: Size, pixels: PixelFormat, index: int) -> None:
        self._index = index
        plane = pixels.planes(size)[index]
        self._steps = np.array([*plane.step, *plane.step, 1], np.float32)[:, None, None]
        self._channels = channels = 1 if pixels.is_yuv else pixels.channels
        first, last = np.minimum(
            plane.sample_bounds(mesh.region), np.subtract(plane.shape[::-1], 1)
        )
        (left, top), (width, height) = first.astype(int), (last + 1 - first).astype(int)
        rows, downs = _between_nodes(height, mesh.shape[0])
        self._tops = (top + np.searchsorted(rows, np.arange(mesh.shape[0]))).astype(np.int64)
        self._downs = np.pad(downs, (top, 0))
        self._columns = [each.repeat(channels) for each in _between_nodes(width, mesh.shape[1])]
        self._lanes = LANES if width * channels >= LANES else 1
        zero, black = pixels.black[index], pixels.black[0]
        self._white = nominal_white(pixels) - black
        self._is_yuv = pixels.is_yuv
        levels = zero, black, 2**pixels.depth - 1, (1, *CHROMA_SCALES)[index]
        self._record = np.array([(left * channels, plane.step, *levels)], PART)

    def apply(self, changes: Changes, fixed_point: float, planes: list[Array]) -> None:
        """From the first plane to the second. The third is the corrected luma."""
        places = changes.places
        if self._index:
            # Like the nodes, places count from the middle of the first sample.
            places = (places - (self._steps - 1) / 2) / self._steps
        gains = luma_gains = _with_flat_rows(changes.gains)
        if self._is_yuv:
            gains, luma_gains = (_with_flat_rows(changes.gains[..., n]) for n in (self._index, 0))
        shape = {"lanes": self._lanes, "channels": self._channels, "is_chroma": self._index > 0}

        def work(start: int, stop: int) -> None:
            grid = self._record, self._tops[start:], self._downs, *self._columns
            nodes = changes.kinds[start:stop], places[:, start:], gains[start:], luma_gains[start:]
            correct_part(*planes, *grid, *nodes, fixed_point * self._white, **shape)

        in_strips(len(changes.kinds), work, STRIP_NODES)


def _with_flat_rows(plane: Array) -> Array:
    """Each channel of a pixel as a column. It is a view, unless a row has gaps."""
    whole = plane if plane[0].flags.c_contiguous else np.ascontiguousarray(plane)
    return whole.reshape(len(plane), -1)


def _between_nodes(samples: int, nodes: int) -> tuple[Array, Array]:
    """Each sample's node, and the share of the next one. The outermost pairs reach to the ends."""
    places = (np.arange(samples) + 0.5) * nodes / samples - 0.5
    before = np.clip(np.floor(places), 0, nodes - 2)
    return before.astype(np.int32), (places - before).astype(np.float32)
