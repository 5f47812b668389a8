"""The maps' fields, and what plain numba kernels have in common: float32 and few branches."""

from typing import NamedTuple, cast

import numpy as np
from numba.extending import register_jitable

from fishstream.geometry.space import Array
from fishstream.system.compiling import Function, compiled, private_options

OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}}
UNSEEN = np.float32(-16384)  # the coordinate of a ray that no lens sees


class Maps(NamedTuple):
    """For each output pixel: where to read it, and a second place to mix in with a weight."""

    x: Array
    y: Array
    other_x: Array
    other_y: Array
    other_weight: Array  # 0 to 0.5; the three `other` arrays are empty where nothing is mixed

    @classmethod
    def of(cls, fields: Array) -> "Maps":
        """From an array that holds all the fields, or only the first two."""
        missing = np.empty((len(cls._fields) - len(fields), 0, 0), np.float32)
        return cls(*fields, *missing)


X, Y, OTHER_X, OTHER_Y, WEIGHT = range(len(Maps._fields))


def kernel(function: Function) -> Function:
    """A routine that Python calls."""
    return compiled(function, **OPTIONS)


def part(function: Function) -> Function:
    """A routine that only kernels call, which compiles faster."""
    options = OPTIONS | private_options(no_cfunc_wrapper=True)
    return cast(Function, register_jitable(**options)(function))
