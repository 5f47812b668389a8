"""What the numba routines that fill the maps have in common.

All is float32, and each row is worked in short passes without branches, so that the compiler
turns them into vector instructions.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from numba.extending import register_jitable

from fishstream.geometry.space import Array
from fishstream.system.compiling import Function, compiled, private_options

OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}}
UNSEEN = np.float32(-16384)  # the coordinate of a ray that no lens sees
ZERO, HALF, ONE, TWO = (np.float32(value) for value in (0, 0.5, 1, 2))
PI, HALF_PI, QUARTER_PI = (np.float32(math.pi / part) for part in (1, 2, 4))
TINY = np.float32(1e-12)
# An odd polynomial for the arctangent from 0 to 1, good to 3e-7; highest power first.
ARCTAN = np.array(
    [0.00681179, -0.03360421, 0.07962366, -0.13233341, 0.19807815, -0.33317368, 0.99999611],
    np.float32,
)


class Maps(NamedTuple):
    """For each output pixel: where to read it, and a second place to mix in with a weight."""

    x: Array
    y: Array
    other_x: Array
    other_y: Array
    other_weight: Array  # 0 to 0.5; the three `other` arrays are empty where nothing is mixed


def kernel(function: Function) -> Function:
    """A routine that Python calls."""
    return compiled(function, **OPTIONS)


def part(function: Function) -> Function:
    """A routine that only kernels call, which compiles faster."""
    options = OPTIONS | private_options(no_cfunc_wrapper=True)
    return cast(Function, register_jitable(**options)(function))


@part
def arctan2(y: np.float32, x: np.float32) -> np.float32:
    ratio = min(abs(x), abs(y)) / max(abs(x), abs(y), TINY)
    series = ZERO
    for index in range(len(ARCTAN)):
        series = series * (ratio * ratio) + ARCTAN[index]
    angle = series * ratio
    angle = HALF_PI - angle if abs(y) > abs(x) else angle
    angle = PI - angle if x < 0 else angle
    return -angle if y < 0 else angle


@part
def clamp(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    return min(max(value, low), high)


@part
def turn_row(across: Array, down: Array, row: int, turn: Array, out: Array, axis: int) -> None:
    """One coordinate of a row's rays, after the rotation."""
    line = min(row, across.shape[1] - 1)
    from_x = turn[axis, 0] * down[0, row]
    from_y = turn[axis, 1] * down[1, row]
    from_z = turn[axis, 2] * down[2, row]
    x, y, z = across[0, line], across[1, line], across[2, line]
    for i in range(len(out)):
        out[i] = from_x * x[i] + from_y * y[i] + from_z * z[i]
