"""The time map of a conversion: which source frames are used, and when the output shows them.

`apply_time_map` runs before any frame is warped. It serves `--fps` and `--every`, and is the place
for any other change of timing.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from itertools import chain, count, pairwise
from pathlib import Path
from typing import NamedTuple

import cv2

from fishstream.config import OutputOptions
from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.read.source import Frames, SourceInfo
from fishstream.media.telemetry.reading import read_source_telemetry
from fishstream.media.telemetry.route import GpsRoute
from fishstream.media.write.outputs import is_numbered, is_one_picture
from fishstream.media.write.sink import Job, Sink

log = logging.getLogger(__name__)

# A still is taken within this share of the way to the next moment, and within these seconds.
NEAR_SHARE, NEAR_SECONDS = 0.25, 0.5
OFF_MOMENT_COST = 0.1  # a frame at the edge of that tolerance must be this much sharper
MEASURED_ROWS = 128
LEAST_TICKS = 10_000  # in a second of a video's clock
LONGEST_LIVE_GAP = 1  # seconds; a longer one is a lost signal, and is not filled


class Moment(NamedTuple):
    """A time at which a still is wanted."""

    time: float
    tolerance: float  # the seconds on each side within which a frame may be taken for it


def expected_frames(job: Job) -> int | None:
    """Return how many frames the job will write, or None if that is not known."""
    if job.source.is_single_frame:
        return 1
    if job.encoding.every:
        return None
    ends = [end for end in (job.end, job.source.duration) if end is not None]
    return max(round((min(ends) - job.start) * job.source.rate), 1) if ends else None


def with_output_rate(source: SourceInfo, encoding: OutputOptions) -> SourceInfo:
    """Return the source's description with the output's frame rate, as a sink needs it."""
    if encoding.fps is None:
        return source
    ticks = encoding.fps.numerator * math.ceil(LEAST_TICKS / encoding.fps.numerator)
    return replace(source, rate=encoding.fps, time_base=Fraction(1, ticks))


def check_sampling(encoding: OutputOptions, output: Path) -> None:
    """Refuse `--fps` and `--every` for an output that they do not suit."""
    if encoding.every and encoding.fps:
        raise UsageError("give either --fps or --every")
    if encoding.every and not (encoding.colmap or is_numbered(output)):
        raise UsageError("--every writes numbered stills; name an output such as street/%05d.jpg")
    if encoding.fps and is_one_picture(output) and not encoding.colmap:
        raise UsageError("--fps needs a video or numbered stills, such as frames/%05d.jpg")


def apply_time_map(frames: Frames, source: SourceInfo, job: Job, sink: Sink) -> Frames:
    """Return the frames that the sink gets, with their times in the output."""
    fps, metres = job.encoding.fps, job.encoding.every
    if metres:
        return _sharpest(frames, _along_route(source, job, metres), 1 / source.rate)
    if fps is None or source.is_single_frame:
        return frames
    if sink.is_video:
        return _at_rate(frames, source, job, getattr(sink, "origin", None))
    if fps > source.rate and source.has_timeline:
        log.info("%s has only %.4g frames a second; each is written once", source.name, source.rate)
    tolerance = min(NEAR_SHARE / fps, NEAR_SECONDS)
    moments = (Moment(float(job.start + index / fps), tolerance) for index in count())
    return _sharpest(frames, moments, 1 / source.rate)


def render_at_source_time(render: Callable[[Frame], Frame]) -> Callable[[Frame], Frame]:
    """Wrap `render`, so that it sees each frame once, at its time in the source."""
    last: tuple[Fraction, Frame] | None = None

    def render_once(frame: Frame) -> Frame:
        nonlocal last
        if frame.source_time is None:
            return render(frame)
        if last is None or last[0] != frame.source_time:
            last = frame.source_time, render(replace(frame, time=frame.source_time))
        return replace(last[1], time=frame.time, duration=frame.duration)

    return render_once


def _at_rate(frames: Frames, source: SourceInfo, job: Job, origin: Fraction | None) -> Frames:
    """Resample to a constant rate by the nearest frame. Segments share `origin`, so they join."""
    step, frame_interval = 1 / job.source.rate, 1 / source.rate
    slack = min(step, frame_interval) / 2
    is_live = source.is_real_time
    tick = 0

    def first_tick(time: Fraction) -> int:
        return max(math.ceil((time - slack - (origin or 0)) / step), 0)

    def shown(frame: Frame, until: Fraction) -> Iterator[Frame]:
        nonlocal tick
        while tick < first_tick(until):
            yield replace(
                frame, time=(origin or 0) + tick * step, duration=step, source_time=frame.time
            )
            tick += 1

    with closing(frames):
        previous = next(frames, None)
        if previous is None:
            return
        origin = previous.time if origin is None else origin
        tick = first_tick(job.start)
        for frame in chain([previous], frames):
            if is_live and frame.time - previous.time > LONGEST_LIVE_GAP + frame_interval:
                tick = max(tick, first_tick(frame.time))
            yield from shown(previous, frame.time)
            if is_live:  # waiting for the next frame would delay this one
                yield from shown(frame, frame.time + frame_interval)
            previous = frame
    is_cut = job.end is not None and job.end < (source.duration or 0)
    ending = previous.time + (previous.duration or frame_interval)
    yield from shown(previous, job.end if job.end and is_cut else ending)


def _along_route(source: SourceInfo, job: Job, metres: float) -> Iterator[Moment]:
    """Return the times at which the GPS track has moved a further `metres`."""
    if not (fixes := read_source_telemetry(source).fixes):
        raise FishstreamError(f"--every needs a GPS track, and {source.name} has none; try --fps")
    route = GpsRoute(fixes)
    end = min((each for each in (job.end, source.duration) if each is not None), default=math.inf)
    steps = [time for time in route.times_at_spacing(metres, float(job.start)) if time < end]
    times = [time for time in steps if route.is_known(time)]
    if not times:
        raise FishstreamError(f"{source.name} has no GPS fix in the part that is converted")
    if len(times) < len(steps) or not (
        route.is_known(float(job.start)) and route.is_known(float(end))
    ):
        log.warning("parts of %s have no GPS fix, and give no pictures", source.name)
    gaps = [after - before for before, after in pairwise([-math.inf, *times, math.inf])]
    if min(gaps) < 1 / source.rate:
        log.warning("in places the frames of %s are over %g m apart", source.name, metres)
    tolerances = (min(NEAR_SHARE * min(pair), NEAR_SECONDS) for pair in pairwise(gaps))
    return map(Moment, times, tolerances)


def _sharpest(frames: Frames, moments: Iterable[Moment], frame_interval: Fraction) -> Frames:
    """Yield the sharpest frame near each moment, or else the nearest. No frame comes twice."""
    moments = iter(moments)
    moment = next(moments, None)
    best: tuple[float, Frame] | None = None
    previous: Frame | None = None
    used = Fraction(-1)
    with closing(frames):
        for frame in frames:
            while moment and frame.time > moment.time + moment.tolerance:
                chosen = best[1] if best else _nearer(previous or frame, frame, moment)
                if chosen.time > used:
                    used = chosen.time
                    yield chosen
                moment, best = next(moments, None), None
            if moment is None:
                return
            distance = abs(frame.time - moment.time)
            if distance < moment.tolerance and frame.time > used:
                score = sharpness(frame) * (1 - OFF_MOMENT_COST * distance / moment.tolerance)
                best = best if best and best[0] >= score else (score, frame)
            previous = frame
    if moment and previous and previous.time > used:
        is_inside = moment.time < previous.time + (previous.duration or frame_interval) * Fraction(
            3, 4
        )
        if is_inside:
            yield best[1] if best else previous


def _nearer(first: Frame, second: Frame, moment: Moment) -> Frame:
    return min(first, second, key=lambda frame: abs(frame.time - moment.time))


def sharpness(frame: Frame) -> float:
    """Return Brenner's focus measure, taken in x and y on a few rows. It is always above 0."""
    plane = frame.planes[0]
    if min(frame.size) < 3:
        return 1.0
    step = max(len(plane) // MEASURED_ROWS, 1)
    above, below = plane[:-2:step], plane[2::step]
    across = cv2.norm(above[:, :-2], above[:, 2:], cv2.NORM_L2SQR)
    return 1.0 + across + cv2.norm(above, below, cv2.NORM_L2SQR)
