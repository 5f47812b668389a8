"""Planes as kernels take them."""

from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array


class Rows(NamedTuple):
    """A picture as one run of memory. numba vectorises only that, and not rows with gaps."""

    samples: Array
    pitch: int
    height: int

    @classmethod
    def of(cls, picture: Array, writeable: bool = False) -> "Rows":
        if not picture[0].flags.c_contiguous or picture.strides[0] < 0:
            picture = np.ascontiguousarray(picture)
        pitch = picture.strides[0] // picture.itemsize
        length = (len(picture) - 1) * pitch + picture[0].size
        run = np.lib.stride_tricks.as_strided(
            picture, (length,), (picture.itemsize,), writeable=writeable
        )
        return cls(run, pitch, len(picture))
