"""Applies the values at a mesh's nodes to every sample of a plane."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.geometry.trace.kernels import HALF, ONE, ZERO, clamp, kernel, part
from fishstream.render.rows import Rows
from fishstream.system.threads import in_strips

STRIP_ROWS = 256
LEAST_SHIFT = 0.1  # samples; less is not worth the softening


class Levels(NamedTuple):
    zero: np.float32  # what a gain leaves in place
    lowest: np.float32
    highest: np.float32
    rounding: np.float32


def widened(nodes: Array, width: int) -> Array:
    """Each row of nodes, stretched to a value for every sample in a row of the plane."""
    return cv2.resize(nodes, (width, len(nodes))).reshape(len(nodes), -1)


def amplify(source: Array, out: Array, gains: Array, levels: Levels) -> None:
    """Multiply a plane by `widened` gains."""
    rows = Rows.of(source), Rows.of(out, writeable=True)
    in_strips(len(out), lambda *strip: _amplify(*rows, gains, levels, *strip), STRIP_ROWS)


def amplify_chroma(
    source: Array, out: Array, gains: Array, levels: Levels, luma: Array, tints: Array, black: float
) -> None:
    """The same, and add tints in proportion to the luma, which has the chroma's size."""
    rows = Rows.of(source), Rows.of(out, writeable=True), Rows.of(luma)

    def work(start: int, stop: int) -> None:
        _amplify_chroma(*rows, gains, tints, levels, np.float32(black), start, stop)

    in_strips(len(out), work, STRIP_ROWS)


def displace(source: Array, out: Array, shifts: Array) -> None:
    """Copy a plane, reading each sample from as far away as the nodes' x and y say."""
    np.copyto(out, source)
    if min(source.shape[:2]) < 2:  # nothing to interpolate between
        return
    rows = Rows.of(source), Rows.of(out, writeable=True)
    channels = source.shape[2] if source.ndim == 3 else 1
    rounding = ZERO if source.dtype.kind == "f" else HALF

    def work(start: int, stop: int) -> None:
        _displace(*rows, source.shape[1], channels, shifts, rounding, start, stop)

    in_strips(len(out), work, STRIP_ROWS)


@part
def _between(row: int, height: int, node_rows: int) -> tuple[int, int, np.float32]:
    """The rows of nodes above and below a row of samples, and the share of the lower."""
    place = max((row + 0.5) * node_rows / height - 0.5, 0.0)
    above = int(place)
    return above, min(above + 1, node_rows - 1), np.float32(place - above)


@kernel
def _amplify(source: Rows, out: Rows, gains: Array, levels: Levels, start: int, stop: int) -> None:
    zero, lowest, highest, rounding = levels
    for row in range(start, stop):
        above, below, share = _between(row, out.height, len(gains))
        upper, lower = gains[above], gains[below]
        given, made = source.samples[row * source.pitch :], out.samples[row * out.pitch :]
        for i in range(len(upper)):
            gain = upper[i] + share * (lower[i] - upper[i])
            made[i] = clamp(zero + (np.float32(given[i]) - zero) * gain + rounding, lowest, highest)


@kernel
def _amplify_chroma(
    source: Rows,
    out: Rows,
    luma: Rows,
    gains: Array,
    tints: Array,
    levels: Levels,
    black: np.float32,
    start: int,
    stop: int,
) -> None:
    zero, lowest, highest, rounding = levels
    for row in range(start, stop):
        above, below, share = _between(row, out.height, len(gains))
        upper, lower, upper_tint, lower_tint = (
            gains[above],
            gains[below],
            tints[above],
            tints[below],
        )
        given, made = source.samples[row * source.pitch :], out.samples[row * out.pitch :]
        light = luma.samples[row * luma.pitch :]
        for i in range(len(upper)):
            gain = upper[i] + share * (lower[i] - upper[i])
            tint = upper_tint[i] + share * (lower_tint[i] - upper_tint[i])
            colour = np.float32(given[i]) - zero + tint * (np.float32(light[i]) - black)
            made[i] = clamp(zero + colour * gain + rounding, lowest, highest)


@kernel
def _displace(
    source: Rows,
    out: Rows,
    width: int,
    channels: int,
    shifts: Array,
    rounding: np.float32,
    start: int,
    stop: int,
) -> None:
    spacing = width / shifts.shape[1]
    x, y = np.empty(width, np.float32), np.empty(width, np.float32)
    corners, taps = np.empty(width, np.uint32), np.empty((4, width), source.samples.dtype)
    for row in range(start, stop):
        above, below, share = _between(row, out.height, len(shifts))
        upper, lower = shifts[above], shifts[below]
        left_x = left_y = ZERO
        # Samples that move are collected in runs, which are long enough to vectorise.
        run = first = 0
        for node in range(len(upper) + 2):
            own = min(node, len(upper) - 1)
            right_x = upper[own, 0] + share * (lower[own, 0] - upper[own, 0])
            right_y = upper[own, 1] + share * (lower[own, 1] - upper[own, 1])
            beyond = min(int((node + 0.5) * spacing + 0.5), width)
            moves = max(abs(left_x), abs(left_y), abs(right_x), abs(right_y)) > LEAST_SHIFT
            if moves and first < width:
                per_sample = ONE / np.float32(max(beyond - first, 1))
                for i in range(np.uint32(first), np.uint32(beyond)):
                    along = (np.float32(i) - np.float32(first) + HALF) * per_sample
                    x[i] = np.float32(i) + left_x + along * (right_x - left_x)
                    y[i] = np.float32(row) + left_y + along * (right_y - left_y)
            else:
                if run < first:
                    made = out.samples[row * out.pitch + run * channels :]
                    places = x[run:first], y[run:first]
                    _read(source, width, channels, places, corners, taps, rounding, made)
                run = beyond
            first, left_x, left_y = beyond, right_x, right_y


@part
def _read(
    source: Rows,
    width: int,
    channels: int,
    places: tuple[Array, Array],
    corners: Array,
    taps: Array,
    rounding: np.float32,
    made: Array,
) -> None:
    """Bilinear samples, in passes of which only the fetching is not vectorised."""
    x, y = places
    for i in range(len(x)):
        across = clamp(x[i], ZERO, np.float32(width - 1))
        below = clamp(y[i], ZERO, np.float32(source.height - 1))
        left = min(np.float32(np.floor(across)), np.float32(width - 2))
        top = min(np.float32(np.floor(below)), np.float32(source.height - 2))
        corners[i] = np.int32(top) * np.int32(source.pitch) + np.int32(left) * np.int32(channels)
        x[i], y[i] = across - left, below - top
    # Unsigned indices spare numba its test for negative ones.
    right, down = np.uint64(channels), np.uint64(source.pitch)
    upper_left, upper_right, lower_left, lower_right = taps[0], taps[1], taps[2], taps[3]
    for channel in range(channels):
        given = source.samples[channel:]
        for i in range(len(x)):
            at = corners[i]
            upper_left[i], upper_right[i] = given[at], given[at + right]
            lower_left[i], lower_right[i] = given[at + down], given[at + down + right]
        blended = made if channels == 1 else upper_left
        for i in range(len(x)):
            upper, lower = np.float32(upper_left[i]), np.float32(lower_left[i])
            upper += x[i] * (np.float32(upper_right[i]) - upper)
            lower += x[i] * (np.float32(lower_right[i]) - lower)
            blended[i] = upper + y[i] * (lower - upper) + rounding
        for i in range(len(x) if channels > 1 else 0):
            made[i * channels + channel] = blended[i]
