"""What the routines that fill the maps have in common. All is float32, LANES rays at a time."""

from collections.abc import Iterable, Iterator

import numpy as np

from fishstream.system.vector import Value, View, loop, maximum, minimum, where

LANES = 16
TINY = 1e-12
# An odd polynomial for the arctangent from 0 to 1, good to 3e-7; highest power first.
ARCTAN = (0.00681179, -0.03360421, 0.07962366, -0.13233341, 0.19807815, -0.33317368, 0.99999611)

Ray = list[Value]  # X, Y and Z


def each_run(across: View, down: View) -> Iterator[tuple[Value, Value, Ray]]:
    """The row, first column and rays of each run of LANES in a `Rays` at least that wide.

    A row's last run steps back to end with the row, so nothing is read or written beyond it.
    """
    (_, lines, width), (_, height) = across.shape, down.shape
    for row in loop(height):
        line = row * lines // height
        for start in loop(width, step=LANES):
            column = minimum(start, width - LANES)
            ray = [across.load(LANES, (axis, line, column)) * down[axis, row] for axis in range(3)]
            yield row, column, ray


def turned(ray: Ray, turn: View) -> Ray:
    x, y, z = ray
    return [turn[axis, 0] * x + turn[axis, 1] * y + turn[axis, 2] * z for axis in range(3)]


def polynomial(terms: Iterable[Value | float], x: Value) -> Value:
    """Highest power first."""
    highest, *others = terms
    total = Value.of(highest, np.float32)
    for term in others:
        total = total * x + term
    return total


def arctan2(y: Value, x: Value) -> Value:
    ratio = minimum(abs(x), abs(y)) / maximum(abs(x), abs(y), TINY)
    angle = polynomial(ARCTAN, ratio * ratio) * ratio
    angle = where(abs(y) > abs(x), np.pi / 2 - angle, angle)
    angle = where(x < 0, np.pi - angle, angle)
    return where(y < 0, -angle, angle)


def arctan(slope: Value) -> Value:
    return arctan2(slope, Value.of(1, np.float32))
