"""The telemetry of a take's files, on the take's clock."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.read.source import Part
from fishstream.media.telemetry.samples import Fix, Telemetry
from fishstream.motion.rotations import angle_of, from_quaternions, inverse, to_quaternions
from fishstream.motion.sensors import Series

LONGEST_STEP = math.radians(10)  # across a join; more means that the file has a world of its own


def joined(parts: Sequence[tuple[Part, Telemetry]]) -> Telemetry:
    def pieces(name: str) -> list[Series]:
        logs = [(part, getattr(own.sensors, name)) for part, own in parts]
        return _trimmed([(part, series) for part, series in logs if series])

    first = next((own for _, own in parts if own.holds), Telemetry())
    sensors = replace(
        first.sensors,
        gyro=_in_a_row(pieces("gyro")),
        acceleration=_in_a_row(pieces("acceleration")),
        gravity=_in_a_row(pieces("gravity")),
        orientation=_in_a_row(_in_one_world(pieces("orientation"))),
    )
    return replace(first, sensors=sensors, fixes=_fixes(parts))


def _fixes(parts: Sequence[tuple[Part, Telemetry]]) -> tuple[Fix, ...]:
    """Each stands in a series by its number."""
    fixes = [fix for _, own in parts for fix in own.fixes]
    numbers = count()
    numbered = [
        (part, Series.of([fix.time for fix in own.fixes], [[next(numbers)] for _ in own.fixes]))
        for part, own in parts
        if own.fixes
    ]
    kept = _in_a_row(_trimmed(numbered))
    pairs = zip(kept.times.tolist(), kept.values, strict=True)
    return tuple(fixes[int(number)]._replace(time=time) for time, (number,) in pairs)


def _trimmed(logs: Sequence[tuple[Part, Series]]) -> list[Series]:
    """On the take's clock. Where two overlap, as a camera logs beyond a file, the join decides."""
    pieces: list[Series] = []
    for part, series in logs:
        piece = Series(series.times + float(part.shift), series.values)
        if pieces:
            before = pieces.pop()
            cut = max(piece.times[0], min(float(part.start), before.times[-1]))
            pieces += filter(None, [_only(before, before.times < cut)])
            piece = _only(piece, piece.times >= cut)
        pieces += filter(None, [piece])
    return pieces


def _only(series: Series, is_kept: Array) -> Series:
    return Series(series.times[is_kept], series.values[is_kept])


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
