"""The telemetry of a take's files, on the take's clock."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fishstream.media.read.source import Part
from fishstream.media.telemetry.samples import Telemetry
from fishstream.motion.rotations import angle_of, from_quaternions, inverse, to_quaternions
from fishstream.motion.sensors import Series

LONGEST_STEP = math.radians(10)  # across a join; more means that the file has a world of its own


def joined(parts: Sequence[tuple[Part, Telemetry]]) -> Telemetry:
    """A camera may log beyond the ends of a file, so each has a say only in its own time."""
    edges = [-math.inf, *(float(part.start) for part, _ in parts[1:]), math.inf]
    spans = [
        (own, float(part.shift), edges[n], edges[n + 1]) for n, (part, own) in enumerate(parts)
    ]

    def pieces(name: str) -> list[Series]:
        cut = (_cut(getattr(own.sensors, name), *span) for own, *span in spans)
        return [each for each in cut if each]

    fixes = tuple(
        fix._replace(time=fix.time + shift)
        for own, shift, start, end in spans
        for fix in own.fixes
        if start <= fix.time + shift < end
    )
    first = next((own for _, own in parts if own.holds), Telemetry())
    sensors = replace(
        first.sensors,
        gyro=_in_a_row(pieces("gyro")),
        acceleration=_in_a_row(pieces("acceleration")),
        gravity=_in_a_row(pieces("gravity")),
        orientation=_in_a_row(_in_one_world(pieces("orientation"))),
    )
    return replace(first, sensors=sensors, fixes=fixes)


def _cut(series: Series, shift: float, start: float, end: float) -> Series:
    times = series.times + shift
    is_own = (start <= times) & (times < end)
    return Series(times[is_own], series.values[is_own])


def _in_a_row(pieces: Sequence[Series]) -> Series:
    if not pieces:
        return Series()
    times = np.concatenate([each.times for each in pieces])
    return Series(times, np.vstack([each.values for each in pieces]))


def _in_one_world(pieces: Sequence[Series]) -> list[Series]:
    result = list(pieces[:1])
    for piece in pieces[1:]:
        turns = from_quaternions(piece.values)
        step = from_quaternions(result[-1].values[-1]) @ inverse(turns[0])
        is_new_world = angle_of(step) > LONGEST_STEP
        result.append(Series(piece.times, to_quaternions(step @ turns)) if is_new_world else piece)
    return result
