"""The public face of the fast sampler: checks its arguments and shares out the work."""

import numpy as np
from numpy.typing import NDArray

from fishstream.render.fast.kernel import compiled_kernel, sample_strip
from fishstream.render.fast.tables import (
    BLOCK,
    MAX_SOURCE_SIDE,
    Table,
    build_table,
    compiled_builder,
)
from fishstream.system.threads import in_strips

# Enough work to dwarf the cost of handing it to a thread, yet two strips in a quarter of 1080p.
_STRIP_PIXELS = 1 << 18


class FastSampler:
    """Applies one pair of maps to any number of 8-bit planes, from any number of threads.

    The result is within two levels of `cv2.remap` with `INTER_LINEAR`, `BORDER_CONSTANT` and
    `fill` as the border value. A pixel whose position is NaN or infinite gets `fill`.
    """

    def __init__(
        self,
        map_x: NDArray[np.float32],
        map_y: NDArray[np.float32],
        source_shape: tuple[int, int],
        fill: int,
    ) -> None:
        _check_maps(map_x, map_y)
        height, width = source_shape
        if not (0 < height <= MAX_SOURCE_SIDE and 0 < width <= MAX_SOURCE_SIDE):
            raise ValueError(f"source sides must be 1 to {MAX_SOURCE_SIDE}, not {source_shape}")
        if not 0 <= fill <= np.iinfo(np.uint8).max:
            raise ValueError(f"fill must be 0 to 255, not {fill}")
        self._source_shape = (int(height), int(width))
        self._out_shape = map_x.shape
        self._fill = int(fill)
        out_height, out_width = map_x.shape
        self._strip_rows = BLOCK * max(1, _STRIP_PIXELS // (BLOCK * out_width))

        # Compile here, or each of the pool's threads would do it.
        compiled_builder()
        compiled_kernel()

        def build(start: int, stop: int) -> Table:
            return build_table(map_x[start:stop], map_y[start:stop], self._source_shape)

        self._tables = in_strips(out_height, build, self._strip_rows)

    def __call__(self, source: NDArray[np.uint8], out: NDArray[np.uint8]) -> None:
        """Warps `source` into `out`. Either may have any row stride; they should not overlap."""
        _check_plane("source", source, self._source_shape)
        _check_plane("out", out, self._out_shape)
        if not out.flags.writeable:
            raise ValueError("out is read-only")

        def sample(start: int, stop: int) -> None:
            table = self._tables[start // self._strip_rows]
            sample_strip(source, out[start:stop], self._fill, table)

        in_strips(len(out), sample, self._strip_rows)


def _check_maps(map_x: NDArray[np.float32], map_y: NDArray[np.float32]) -> None:
    if map_x.dtype != np.float32 or map_y.dtype != np.float32:
        raise ValueError(f"maps must be float32, not {map_x.dtype} and {map_y.dtype}")
    if map_x.ndim != 2 or map_x.size == 0 or map_x.shape != map_y.shape:
        raise ValueError(
            f"maps must be 2-D, alike and not empty, but are {map_x.shape} and {map_y.shape}"
        )


def _check_plane(name: str, plane: NDArray[np.uint8], shape: tuple[int, ...]) -> None:
    if plane.dtype != np.uint8:
        raise ValueError(f"{name} must be uint8, not {plane.dtype}")
    if plane.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {plane.shape}")
    if plane.shape[1] > 1 and plane.strides[1] != 1:
        raise ValueError(f"{name} must have a column stride of 1, not {plane.strides[1]}")
