"""The map kernel for fisheye lenses.

A model reaches it as a table from angle to radius, so no model needs code here. Looking up a table
is the one step that vectors do badly, so a polynomial stands in wherever it fits the table exactly.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import TABLE_STEPS
from fishstream.geometry.space import Array, Plane
from fishstream.geometry.trace.kernels import UNSEEN
from fishstream.geometry.trace.rays import LANES, TINY, Ray, arctan2, each_run, polynomial, turned
from fishstream.system.vector import (
    Value,
    View,
    clamp,
    either,
    loop,
    maximum,
    minimum,
    routine,
    scratch,
    sqrt,
    when,
    where,
)

RIM_TOLERANCE = 1e-5  # radians; closes the crack between two 180 degree lenses
# Where two lenses only touch, the interpolation kernel stays this many samples inside a rim, as
# the black beyond it would be mixed in and draw a line down the seam.
RIM_SAMPLES = 0.5
TABLE_FRACTIONS = np.minimum(np.arange(TABLE_STEPS + 2) / TABLE_STEPS, 1)
UNLIMITED = 2.0
SERIES_TERMS = 10
SERIES_TOLERANCE = 1e-6  # of the circle's radius
SERIES_NODES = slice(None, None, 32)  # the entries of the table that it is fitted to
SERIES_POWERS = np.vander(2 * TABLE_FRACTIONS[SERIES_NODES] - 1, SERIES_TERMS)
SERIES_FIT = np.linalg.pinv(SERIES_POWERS)

# Positions are in samples of the plane being read; rectangles are two corners.
LENS = np.dtype(
    [
        ("turn", "f4", (3, 3)),  # takes the view's rays to the lens's
        ("center", "f4", 2),
        ("to_samples", "f4", (2, 2)),
        ("tangential", "f4", 2),
        ("reach", "f4"),
        ("outermost", "f4"),  # the largest radius that is read
        ("radians_per_sample", "f4", 2),
        ("region", "f4", (2, 2)),
        ("samples", "f4", (2, 2)),
        ("has_series", "i4"),
        ("series", "f4", SERIES_TERMS),  # from -1 on the axis to 1 at the rim; highest power first
        ("radius_table", "f4", TABLE_STEPS + 2),
        ("tangential_table", "f4", TABLE_STEPS + 2),
    ],
    align=True,
)


def pack_lenses(
    camera: Camera, used: Sequence[int], turn: Array, plane: Plane, kernel_radius: int
) -> Array:
    """The lenses numbered in `used`, as the kernel reads them."""
    records = _unturned(camera, tuple(used), plane, kernel_radius).copy()
    records["turn"] = [camera.lenses[index].pose.T @ turn for index in used]
    return records


@lru_cache(maxsize=16)  # a view may turn on every frame
def _unturned(camera: Camera, used: tuple[int, ...], plane: Plane, kernel_radius: int) -> Array:
    records = np.zeros(len(used), LENS)
    for record, index in zip(records, used, strict=True):
        lens = camera.lenses[index]
        radius = plane.scale * lens.radius
        radii, weights, record["tangential"] = lens.curve(TABLE_FRACTIONS * lens.reach)
        record["radius_table"], record["tangential_table"] = radii, weights
        record["series"] = series = SERIES_FIT @ radii[SERIES_NODES]
        misfit = np.abs(SERIES_POWERS @ series - radii[SERIES_NODES]).max()
        record["has_series"] = misfit < SERIES_TOLERANCE
        record["center"] = plane.locate(lens.center)
        record["to_samples"] = radius[:, None] * lens.shear
        record["radians_per_sample"] = lens.reach / radius
        record["region"] = plane.locate(camera.region(index))
        record["samples"] = plane.whole_samples(camera.region(index))
        record["reach"] = lens.reach
        record["outermost"] = _outermost(camera, float(radius.min()), kernel_radius)
    return records


def _outermost(camera: Camera, radius: float, kernel_radius: int) -> float:
    """As a share of a radius of so many samples. Blending hides the rims of lenses that overlap."""
    inset = min((kernel_radius + RIM_SAMPLES) / radius, 1)
    spare = sum(lens.reach for lens in camera.lenses) / np.pi - 1
    return 1 - inset if camera.layout == "dual-fisheye" and spare < inset else UNLIMITED


def _look_up(table: View, fraction: Value) -> Value:
    position = clamp(fraction, 0, 1) * TABLE_STEPS  # which keeps the reads in the table
    step = position.astype(np.int32)
    before, after = table.look_up(step), table.look_up(step + 1)
    return before + (position - step.astype(np.float32)) * (after - before)


def _on_circle(lens: View, cos: Value, sin: Value, fraction: Value) -> tuple[Value, Value]:
    """Where a ray at a fraction of the lens's reach lands, in a circle of radius 1."""
    place = scratch(2, LANES)
    for has_series in either(lens["has_series"] > 0):
        if has_series:
            radius = polynomial(lens["series"].numbers(SERIES_TERMS), minimum(2 * fraction - 1, 1))
        else:
            radius = _look_up(lens["radius_table"], fraction)
        radius = minimum(radius, lens["outermost"])
        place[0], place[1] = radius * cos, radius * sin

    p1, p2 = lens["tangential"].numbers(2)
    with when(abs(p1) + abs(p2) > 0):
        strength = _look_up(lens["tangential_table"], fraction)
        shared = 2 * (p1 * sin + p2 * cos)
        place[0] = place.load(LANES, 0) + strength * (shared * cos + p2)
        place[1] = place.load(LANES, 1) + strength * (shared * sin + p1)
    return place.load(LANES, 0), place.load(LANES, 1)


def _through_lens(lens: View, ray: Ray) -> tuple[Value, Value, Value]:
    """Where a lens sees a ray, and how many radians inside its edge. Past that, a place on it."""
    x, y, z = turned(ray, lens["turn"])
    off_axis = sqrt(x * x + y * y)
    inverse = 1 / maximum(off_axis, TINY)
    cos, sin = where(off_axis > 0, x * inverse, 1), y * inverse
    angle = where(off_axis + abs(z) > 0, arctan2(off_axis, z), 2 * np.pi)
    u, v = _on_circle(lens, cos, sin, angle * (1 / lens["reach"]))

    margin, place = lens["reach"] - angle, []
    for axis in range(2):
        from_u, from_v = lens["to_samples"][axis].numbers(2)
        at = lens["center"][axis] + from_u * u + from_v * v
        inside = minimum(at - lens["region"][0, axis], lens["region"][1, axis] - at)
        margin = minimum(margin, inside * lens["radians_per_sample"][axis])
        place.append(clamp(at, lens["samples"][0, axis], lens["samples"][1, axis]))
    return place[0], place[1], margin + RIM_TOLERANCE


def _lesser_weight(front: Value, back: Value, blend: Value) -> Value:
    """From both lenses' margins, the weight of the one that sees the ray nearer its edge."""
    width = clamp(front + back, TINY, maximum(blend, TINY))
    share = maximum(0.5 - 0.5 * abs(front - back) / width, 0)
    eased = share * share * (3 - 2 * share)
    return where(minimum(front, back, blend) > 0, eased, 0)


@routine
def trace_lenses(across: View, down: View, lenses: View, blend: Value, maps: View) -> None:
    """Fill the maps for one lens, or for two that are blended over `blend` radians."""
    sights = scratch(2, 3, LANES)
    for row, column, ray in each_run(across, down):
        for index in loop(lenses.shape[0]):
            for field, values in enumerate(_through_lens(lenses[index], ray)):
                sights[index, field] = values
        front, back = ([sights[index].load(LANES, field) for field in range(3)] for index in (0, 1))
        for is_pair in either(lenses.shape[0] > 1):
            own, more = front, []
            if is_pair:
                front_leads = front[2] >= back[2]
                own = [where(front_leads, *pair) for pair in zip(front, back, strict=True)]
                other = [where(front_leads, back[axis], front[axis]) for axis in range(2)]
                more = [*other, _lesser_weight(front[2], back[2], blend)]
            place = [where(own[2] >= 0, own[axis], UNSEEN) for axis in range(2)]
            for field, values in enumerate(place + more):
                maps[field, row, column] = values
