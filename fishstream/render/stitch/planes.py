"""Applies the values at a mesh's nodes to every sample of a lens's part of a plane."""

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.geometry.trace.kernels import HALF, ZERO
from fishstream.render.rows import Rows
from fishstream.render.stitch import kernel
from fishstream.render.stitch.changes import Changes, Correction, changes_of
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.stage import nominal_white
from fishstream.system.threads import in_strips

RUN_STEP = 16  # runs start and end on multiples of this many samples, which vectors divide
STRIPS = 4
LARGEST_FLOAT = np.finfo(np.float32).max


class Corrector:
    """Copies frames of one size and format, with corrections."""

    def __init__(self, meshes: list[Mesh], size: Size, pixels: PixelFormat) -> None:
        self._meshes = meshes
        self._parts = [
            (lens, _LensPlanes(mesh, size, pixels, indices))
            for indices in ([[0], [1, 2]] if pixels.is_yuv else [[0]])
            for lens, mesh in enumerate(meshes)
        ]
        self._taken: list[Correction] | None = None
        # A frame's own planes may be the decoder's reference pictures, so they are only read.
        self._out = Frame.empty(size, pixels).planes
        for plane, black in zip(self._out, pixels.black, strict=True):
            plane.fill(black)  # what no output shows is never written
        self._out_rows = [Rows.of(plane, writeable=True) for plane in self._out]

    def apply(self, corrections: list[Correction], frame: Frame) -> Frame:
        if corrections is not self._taken:
            changes = [changes_of(lens, self._meshes, corrections) for lens in range(2)]
            for lens, part in self._parts:
                part.take(changes[lens])
            self._taken = corrections
        rows = [Rows.of(plane) for plane in frame.planes]
        for _, part in self._parts:
            part.apply(rows, self._out_rows)
        return Frame(self._out, frame.format, frame.time, frame.duration)


class _LensPlanes:
    """One lens's part of the first plane, or of both chroma planes."""

    def __init__(self, mesh: Mesh, size: Size, pixels: PixelFormat, indices: list[int]) -> None:
        self._pixels = pixels
        self._indices = indices
        self._plane = pixels.planes(size)[indices[0]]
        self._is_chroma = indices[0] > 0
        channels = 1 if pixels.is_yuv else pixels.channels
        (left, top), (right, bottom) = self._plane.whole_samples(mesh.region).astype(int).tolist()
        self._width = right + 1 - left
        rows, downs = _between_nodes(bottom + 1 - top, mesh.shape[0])
        columns, acrosses = _between_nodes(self._width, mesh.shape[1])
        self._grid = kernel.Grid(
            left=left * channels,
            tops=top + np.searchsorted(rows, np.arange(mesh.shape[0])),
            downs=np.pad(downs, (top, 0)),
            nodes=columns.repeat(channels),
            acrosses=acrosses.repeat(channels),
            lanes=np.tile(np.arange(channels, dtype=np.int32), self._width),
            channels=channels,
            width=self._plane.shape[1],
        )
        self._tones: list[kernel.Tones] = []

    def take(self, changes: Changes) -> None:
        """Get ready to apply these changes to any number of frames."""
        self._runs = self._runs_of(changes.kinds)
        self._nodes = changes.places
        if self._is_chroma:
            # Like the nodes, places count from the middle of the first sample.
            steps = np.array([*self._plane.step * 2, 1], np.float32)[:, None, None]
            self._nodes = (changes.places - (steps - 1) / 2) / steps
        self._tones = self._tones_of(changes)

    def apply(self, source: list[Rows], out: list[Rows]) -> None:
        """Chroma follows the luma in `out`, so that comes first."""
        luma = kernel.Luma(out[0], *(self._plane.step if self._is_chroma else (0, 0)))

        def work(start: int, stop: int) -> None:
            runs = self._runs[start:stop]
            for index, tones in zip(self._indices, self._tones, strict=True):
                planes = source[index], out[index], luma
                kernel.correct_runs(*planes, self._grid, self._nodes, tones, runs)

        in_strips(len(self._runs), work, len(self._runs) // STRIPS + 1)

    def _runs_of(self, kinds: Array) -> Array:
        """From what each cell between four nodes needs."""
        cells = self._grid.nodes
        starts = np.arange(0, len(cells), RUN_STEP)
        firsts, lasts = cells[starts], cells[np.minimum(starts + RUN_STEP, len(cells)) - 1]
        spanned = (np.minimum(firsts + step, lasts) for step in range((lasts - firsts).max() + 1))
        needs = np.maximum.reduce([kinds[:, columns] for columns in spanned])
        rows, edges = np.nonzero(np.diff(needs, prepend=-1, append=-1))
        kept = np.flatnonzero(edges < len(starts))
        places = np.minimum(edges * RUN_STEP, len(cells))
        runs = np.column_stack(
            [needs[rows[kept], edges[kept]], rows[kept], places[kept], places[kept + 1]]
        )
        return np.asarray(runs[runs[:, kernel.KIND] != kernel.HIDDEN])

    def _tones_of(self, changes: Changes) -> list[kernel.Tones]:
        pixels = self._pixels
        zero, black = np.float32(pixels.black[self._indices[0]]), np.float32(pixels.black[0])
        if pixels.depth == 32:  # nothing is clipped, so no level stands for burnt-out
            white = np.float32(0)
            levels = zero, black, -LARGEST_FLOAT, -LARGEST_FLOAT, LARGEST_FLOAT, ZERO
        else:
            white = np.float32(nominal_white(pixels) - black)
            levels = zero, black, white, ZERO, np.float32(2**pixels.depth - 1), HALF
        gains = self._stretched(changes.gains)
        extras = [changes.tints[..., index - 1] for index in self._indices if index]
        if not self._is_chroma:
            extras = [white - white * kernel.HIGHLIGHT_SLOPE * changes.whites]
        return [kernel.Tones(gains, self._stretched(extra), *levels) for extra in extras]

    def _stretched(self, nodes: Array) -> Array:
        return cv2.resize(nodes, (self._width, len(nodes))).reshape(len(nodes), -1)


def _between_nodes(samples: int, nodes: int) -> tuple[Array, Array]:
    """Each sample's node, and the share of the next one. The outermost pairs reach to the ends."""
    places = (np.arange(samples) + 0.5) * nodes / samples - 0.5
    before = np.clip(np.floor(places), 0, nodes - 2)
    return before.astype(np.uint32), (places - before).astype(np.float32)
