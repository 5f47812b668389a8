"""The one pass that copies a plane with its corrections: a shift, the other lens, and a gain.

It works on blocks that are one vector wide and reach from one row of a mesh's nodes to the next.
Nothing is bounds-checked: `planes.py` builds the tables, and every place read is clamped.
"""

from collections.abc import Callable

import numpy as np

from fishstream.render.stitch.tone import ToneCurve
from fishstream.system.vector import (
    ArrayRef,
    Value,
    clamp,
    constant,
    if_then,
    loop,
    minimum,
    stack_array,
    vector_kernel,
    where,
)

# A cell is left out, only amplified, also shifted, or also mixed with the other lens.
HIDDEN, STILL, SHIFTED, MIXED = range(4)
X, Y, OTHER_X, OTHER_Y, OTHER_WEIGHT = PLACE_FIELDS = range(5)  # of a node
BYTES_AHEAD = 128

# A sample is one channel of a pixel.
PART = np.dtype(
    [
        ("left", "i8"),  # the first sample of the lens's part
        ("luma_step", "i8", 2),  # luma samples to one of this plane's, in x and y
        ("zero", "f4"),  # what a gain leaves in place
        ("black", "f4"),  # of the luma
        ("highest", "f4"),
        ("chroma_scale", "f4"),
    ]
)


@vector_kernel
def correct_part(
    source: ArrayRef,
    out: ArrayRef,
    luma: ArrayRef,  # corrected already
    parts: ArrayRef,  # one PART
    tops: ArrayRef,  # the first row after each row of nodes, and the end
    downs: ArrayRef,  # for each row of the plane: the share of the lower node
    columns: ArrayRef,  # for each sample in a row of the part: the node to its left,
    acrosses: ArrayRef,  # and the share of the next one
    kinds: ArrayRef,
    places: ArrayRef,
    gains: ArrayRef,
    luma_gains: ArrayRef,  # for chroma
    fixed_point: Value,  # of the tone curve
    *,
    lanes: int,
    channels: int,
    is_chroma: bool,
) -> None:
    part, fixed_point = parts[0], fixed_point.astype(np.float32)
    ends, line = stack_array(len(PLACE_FIELDS), 2, lanes), stack_array(lanes)
    for node_row in loop(kinds.shape[0]):
        for start in loop(columns.shape[0], step=lanes):
            first = minimum(start, columns.shape[0] - lanes)  # the last block steps back
            left = part["left"] + first
            nodes, across = columns.load(lanes, first), acrosses.load(lanes, first)
            samples = first.astype(np.int32) + np.arange(lanes)
            channel = samples - samples // channels * channels
            kind = kinds[node_row].gather(nodes)
            is_shifted, is_mixed = ~(kind < SHIFTED).all(), ~(kind < MIXED).all()

            with if_then(~kind.equals(HIDDEN).all()):
                at = node_row, nodes * channels + channel, across, channels
                gain, luma_gain = _between(*_ends(gains, *at)), _between(*_ends(luma_gains, *at))
                with if_then(is_shifted):
                    for field in loop(where(is_mixed, constant(len(PLACE_FIELDS)), OTHER_X)):
                        found = _ends(places[field], node_row, nodes, across, 1)
                        ends[field, 0], ends[field, 1] = found

                for row in loop(tops[node_row + 1], tops[node_row]):
                    down = downs[row]
                    for plane in source, out:  # the CPU cannot foresee so many rows
                        plane[row].offset(left * plane.strides[1] + BYTES_AHEAD).prefetch()
                    line[0] = _as_float(source.load(lanes, (row, left)))
                    with if_then(is_shifted):
                        line[0] = _moved(source, ends, down, is_mixed, channel, channels)
                    level = line.load(lanes) - part["zero"]
                    if out.dtype == np.float32:  # floats do not clip
                        out[row, left] = level * gain(down)
                        continue
                    curve = ToneCurve(gain(down), fixed_point)
                    if is_chroma:
                        new_luma = _light(luma, part, row, left, lanes)
                        old_luma = ToneCurve(luma_gain(down), fixed_point).invert(new_luma)
                        scale = constant(part["chroma_scale"])
                        level = curve.apply_to_chroma(level, scale, old_luma, new_luma)
                    else:
                        level = curve.apply(level)
                    out[row, left] = _rounded(level, part, out)


def _moved(
    source: ArrayRef, ends: ArrayRef, down: Value, is_mixed: Value, channel: Value, channels: int
) -> Value:
    """A row of a block from its shifted places, with the other lens's share."""
    levels = stack_array(2, channel.lanes or 1)

    def field(index: Value | int) -> Value:
        upper, lower = (ends.load(channel.lanes, (index, end)) for end in range(2))
        return _between(upper, lower)(down)

    for lens in loop(where(is_mixed, constant(2), 1)):
        x, y = (field(lens * OTHER_X + axis) for axis in (X, Y))
        levels[lens] = _read(source, x, y, channel, channels)
    with if_then(is_mixed):
        own, other = (levels.load(channel.lanes, lens) for lens in range(2))
        levels[0] = _between(own, other)(clamp(field(OTHER_WEIGHT), 0, 1))
    return levels.load(channel.lanes, 0)


def _rounded(level: Value, part: ArrayRef, out: ArrayRef) -> Value:
    return clamp(level + (part["zero"] + 0.5), 0, part["highest"]).astype(out.dtype)


def _light(luma: ArrayRef, part: ArrayRef, row: Value, left: Value, lanes: int) -> Value:
    across, down = part["luma_step"]
    found = Value.from_lanes([luma[row * down, (left + lane) * across] for lane in range(lanes)])
    return _as_float(found) - constant(part["black"])


def _between(first: Value, second: Value) -> Callable[[Value], Value]:
    rise = second - first
    return lambda share: first + share * rise


def _ends(values: ArrayRef, row: Value, nodes: Value, across: Value, step: int) -> list[Value]:
    """A block's values at the row of nodes above it, and at that below."""
    lines = values[row], values[row + 1]
    return [_between(line.gather(nodes), line.gather(nodes + step))(across) for line in lines]


def _read(source: ArrayRef, x: Value, y: Value, channel: Value, channels: int) -> Value:
    """Bilinear. The plane is at least two pixels each way."""
    firsts, shares = [], []
    for place, length in (x, source.shape[1] // channels), (y, source.shape[0]):
        last = (length - 1).astype(np.float32)
        inside = clamp(place, 0, last)
        firsts.append(minimum(inside, last - 1).astype(np.int32))
        shares.append(inside - firsts[-1].astype(np.float32))
    lefts = firsts[X] * channels + channel
    corners = [
        (firsts[Y][lane].astype(np.int64), lefts[lane].astype(np.int64))
        for lane in range(x.lanes or 0)
    ]

    def tap(down: int, right: int) -> Value:
        return _as_float(
            Value.from_lanes([source[top + down, left + right] for top, left in corners])
        )

    upper, lower = (_between(tap(down, 0), tap(down, channels))(shares[X]) for down in range(2))
    return _between(upper, lower)(shares[Y])


def _as_float(samples: Value) -> Value:
    return samples if samples.is_float else samples.astype(np.float32)
