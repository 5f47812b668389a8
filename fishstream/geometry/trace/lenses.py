"""The map kernel for fisheye lenses.

A model reaches it as a table from angle to radius, so no model needs code here. Looking up a table
is the one step that vectors do badly, so a polynomial stands in wherever it fits the table exactly.
"""

from collections.abc import Sequence

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import TABLE_STEPS
from fishstream.geometry.space import Array, Plane
from fishstream.geometry.trace.kernels import (
    HALF,
    ONE,
    PI,
    TINY,
    TWO,
    UNSEEN,
    ZERO,
    Maps,
    arctan2,
    clamp,
    kernel,
    part,
    turn_row,
)

RIM_TOLERANCE = np.float32(1e-5)  # radians; closes the crack between two 180 degree lenses
# Where two lenses only touch, nothing is read within this many samples of a rim, as the black
# beyond it would be mixed in and draw a line down the seam.
RIM_SAMPLES = 1.5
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
        ("has_series", "?"),
        ("series", "f4", SERIES_TERMS),  # from -1 on the axis to 1 at the rim; highest power first
        ("radius_table", "f4", TABLE_STEPS + 2),
        ("tangential_table", "f4", TABLE_STEPS + 2),
    ],
    align=True,
)


def pack_lenses(camera: Camera, used: Sequence[int], turn: Array, plane: Plane) -> Array:
    """The lenses numbered in `used`, as the kernel reads them."""
    records = np.zeros(len(used), LENS)
    for record, index in zip(records, used, strict=True):
        lens = camera.lenses[index]
        radius = plane.scale * lens.radius
        radii, weights, record["tangential"] = lens.curve(TABLE_FRACTIONS * lens.reach)
        record["radius_table"], record["tangential_table"] = radii, weights
        record["series"] = series = SERIES_FIT @ radii[SERIES_NODES]
        misfit = np.abs(SERIES_POWERS @ series - radii[SERIES_NODES]).max()
        record["has_series"] = misfit < SERIES_TOLERANCE
        record["turn"] = lens.pose.T @ turn
        record["center"] = plane.locate(lens.center)
        record["to_samples"] = radius[:, None] * lens.shear
        record["radians_per_sample"] = lens.reach / radius
        record["region"] = plane.locate(camera.region(index))
        record["samples"] = plane.whole_samples(camera.region(index))
        record["reach"] = lens.reach
        record["outermost"] = _outermost(camera, float(radius.min()))
    return records


def _outermost(camera: Camera, radius: float) -> float:
    """As a share of a radius of so many samples. Blending hides the rims of lenses that overlap."""
    inset = min(RIM_SAMPLES / radius, 1)
    spare = sum(lens.reach for lens in camera.lenses) / np.pi - 1
    return 1 - inset if camera.layout == "dual-fisheye" and spare < inset else UNLIMITED


@part
def to_polar(x: Array, y: Array, z: Array) -> None:
    """In place: the cosine and sine around the axis, and the angle off it."""
    for i in range(len(x)):
        off_axis = np.sqrt(x[i] * x[i] + y[i] * y[i])
        inverse = ONE / max(off_axis, TINY)
        angle = arctan2(off_axis, z[i])
        x[i] = x[i] * inverse if off_axis > 0 else ONE
        y[i] *= inverse
        z[i] = angle if off_axis + abs(z[i]) > 0 else TWO * PI


@part
def look_up(table: Array, per_radian: np.float32, angle: Array, out: Array) -> None:
    for i in range(len(out)):
        position = min(angle[i] * per_radian, np.float32(TABLE_STEPS))
        step = np.uint32(position)
        out[i] = table[step] + (position - np.float32(step)) * (table[step + 1] - table[step])


@part
def sum_series(series: Array, reach: np.float32, angle: Array, out: Array) -> None:
    scale = TWO / reach
    for i in range(len(out)):
        x = min(angle[i] * scale - ONE, ONE)
        total = ZERO
        for term in range(SERIES_TERMS):
            total = total * x + series[term]
        out[i] = total


@part
def lens_row(lens: np.void, rays: Array, u: Array, v: Array, margin: Array) -> None:
    """Where one lens sees a row of rays, and how many radians inside its edge. Spoils `rays`."""
    cos, sin, angle = rays[0], rays[1], rays[2]
    to_polar(cos, sin, angle)
    reach = lens["reach"]
    per_radian = np.float32(TABLE_STEPS) / reach
    if lens["has_series"]:
        sum_series(lens["series"], reach, angle, margin)
    else:
        look_up(lens["radius_table"], per_radian, angle, margin)
    outermost = lens["outermost"]
    for i in range(len(u)):
        radius = min(margin[i], outermost)
        u[i] = radius * cos[i]
        v[i] = radius * sin[i]

    p1, p2 = lens["tangential"][0], lens["tangential"][1]
    if p1 != 0 or p2 != 0:
        look_up(lens["tangential_table"], per_radian, angle, margin)
        for i in range(len(u)):
            shared = TWO * (p1 * sin[i] + p2 * cos[i])
            u[i] += margin[i] * (shared * cos[i] + p2)
            v[i] += margin[i] * (shared * sin[i] + p1)

    scale, region, samples = lens["to_samples"], lens["region"], lens["samples"]
    xx, xy, yx, yy = scale[0, 0], scale[0, 1], scale[1, 0], scale[1, 1]
    left, top, right, bottom = region[0, 0], region[0, 1], region[1, 0], region[1, 1]
    first_x, first_y, last_x, last_y = samples[0, 0], samples[0, 1], samples[1, 0], samples[1, 1]
    center_x, center_y = lens["center"][0], lens["center"][1]
    radians_x, radians_y = lens["radians_per_sample"][0], lens["radians_per_sample"][1]
    for i in range(len(u)):
        x = center_x + xx * u[i] + xy * v[i]
        y = center_y + yx * u[i] + yy * v[i]
        inside_x = min(x - left, right - x) * radians_x
        inside_y = min(y - top, bottom - y) * radians_y
        margin[i] = min(reach - angle[i], inside_x, inside_y) + RIM_TOLERANCE
        u[i] = clamp(x, first_x, last_x) if margin[i] >= 0 else UNSEEN
        v[i] = clamp(y, first_y, last_y) if margin[i] >= 0 else UNSEEN


@part
def keep_deeper(own: Array, other: Array, lead: Array) -> None:
    """Swap the two lenses' coordinates where the other one sees the ray further from its edge."""
    for i in range(len(own)):
        first, second = own[i], other[i]
        own[i] = first if lead[i] >= 0 else second
        other[i] = second if lead[i] >= 0 else first


@part
def weigh_seam(front: Array, back: Array, blend: np.float32, weight: Array) -> None:
    """From both lenses' margins, the weight of the lesser one. Leaves the front's lead in it."""
    for i in range(len(weight)):
        lead = front[i] - back[i]
        width = max(min(front[i] + back[i], blend), TINY)
        share = max(HALF - HALF * abs(lead) / width, ZERO)
        eased = share * share * (np.float32(3) - TWO * share)
        weight[i] = eased if min(front[i], back[i], blend) > 0 else ZERO
        front[i] = lead


@kernel
def trace_lenses(across: Array, down: Array, lenses: Array, blend: np.float32, maps: Maps) -> None:
    """Fill the maps for one lens, or for two that are blended over `blend` radians."""
    rays = np.empty((3, maps.x.shape[1]), np.float32)
    margins = np.empty((2, maps.x.shape[1]), np.float32)
    for row in range(maps.x.shape[0]):
        for index in range(len(lenses)):
            for axis in range(3):
                turn_row(across, down, row, lenses[index]["turn"], rays[axis], axis)
            u = maps.x[row] if index == 0 else maps.other_x[row]
            v = maps.y[row] if index == 0 else maps.other_y[row]
            lens_row(lenses[index], rays, u, v, margins[index])
        if len(lenses) == 2:
            weigh_seam(margins[0], margins[1], blend, maps.other_weight[row])
            keep_deeper(maps.x[row], maps.other_x[row], margins[0])
            keep_deeper(maps.y[row], maps.other_y[row], margins[0])
