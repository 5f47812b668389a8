"""Measuring how a source's camera turned, for stabilizing and levelling."""

import logging
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fishstream import pipeline
from fishstream.errors import UsageError
from fishstream.estimate.orientation import roll_scores
from fishstream.estimate.pictures import small_mean
from fishstream.geometry.camera import NO_MARGINS, Camera
from fishstream.geometry.space import rotation
from fishstream.media.pixels import to_bgr8
from fishstream.media.read.source import Source, SourceInfo
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.telemetry.reading import read_source_telemetry
from fishstream.media.telemetry.samples import Telemetry
from fishstream.media.urls import Name
from fishstream.media.write.numbering import SequencePattern
from fishstream.media.write.sink import Job
from fishstream.motion.correction import Correction
from fishstream.motion.findings import Findings
from fishstream.motion.rotations import to_vectors
from fishstream.motion.smoothing import REACH
from fishstream.motion.survey import Survey
from fishstream.settings import Settings, StabilizationOptions

if TYPE_CHECKING:
    from fishstream.jobs.convert import Progress

log = logging.getLogger(__name__)

GLANCE_SECONDS = 5.0  # of a data track, to tell what it holds
# In the logarithm of a chance. Of upright rooms, the most doubtful had -1.1 with a lead of 1.2.
LEAST_UPSIDE_DOWN, UPSIDE_DOWN_LEAD = -1.0, 2.5


def motion_data(info: SourceInfo, camera: Camera) -> dict[str, Any] | None:
    """What a file holds, for `info`."""
    telemetry = read_source_telemetry(info, until=GLANCE_SECONDS)
    holds = telemetry.kinds + ["pose"] * _is_posed(camera)
    return {"format": telemetry.format or "360 tags", "holds": holds} if holds else None


def mention_motion_data(info: SourceInfo) -> None:
    if info.is_real_time or not log.isEnabledFor(logging.INFO):
        return
    telemetry = read_source_telemetry(info, until=GLANCE_SECONDS)
    if telemetry.sensors:
        flags = "--level" if info.is_single_frame else "--stabilize and --level"
        log.info("%s holds motion data (%s), for %s", info.name, telemetry.format, flags)


def _is_posed(camera: Camera) -> bool:
    """Whether a tag gives its pitch or roll. Programs write 0 for both if they know neither."""
    return any(camera.tagged_pose[1:])


def measured(source: Source, job: Job, output: Name, progress: "Progress | None" = None) -> Job:
    """The job with its correction, if one is asked for and the source can be read twice."""
    info, settings = source.info, job.settings
    if (
        settings.stabilization.smoothness != StabilizationOptions.smoothness
        and not settings.stabilization.stabilize
    ):
        log.warning("--smoothness does nothing without --stabilize")
    if not settings.stabilization:
        mention_motion_data(info)
        return job
    if not info.can_read_twice:
        _refuse_without_data(info, settings.stabilization)
        return job
    end = job.end
    path = Path(output)
    if path.suffix.lower() in STILL_SUFFIXES and SequencePattern.of(path) is None:
        soon = job.start + math.ceil(
            REACH * settings.stabilization.sigma
        )  # all that one frame needs
        end = min(end or soon, soon)
    ends = [each for each in (end, info.duration) if each is not None]
    expected = round((min(ends) - job.start) * info.rate) if ends else None

    def report(done: int) -> None:
        if progress and info.has_timeline:
            progress(done, expected)

    report(0)
    correction = measure(source, settings.camera, settings.stabilization, report, job.start, end)
    if info.is_single_frame and settings.stabilization.level:
        correction = _right_way_up(source, settings, correction)
    return replace(job, correction=correction.kept_inside(settings, info.size))


def _right_way_up(source: Source, settings: Settings, correction: Correction) -> Correction:
    """Lines cannot tell up from down, so a network judges a stitched still that nothing else does.

    Two lenses were turned upright when they were fitted.
    """
    camera = settings.camera
    is_sphere = camera.layout == "equirect" and camera.margins == NO_MARGINS
    is_told = _is_posed(camera) or any(view.roll for view in settings.views)
    if not is_sphere or is_told or read_source_telemetry(source.info).sensors:
        return correction
    with closing(source.frames()) as frames:
        scores = roll_scores([small_mean([to_bgr8(next(frames))])], camera)
    if scores[180] < max(LEAST_UPSIDE_DOWN, scores[0] + UPSIDE_DOWN_LEAD):
        return correction
    log.warning("%s looks upside down, so it is turned over", source.info.name)
    turn = correction.at(0) @ rotation(roll=180)
    return replace(correction, vectors=to_vectors(turn[None]))


def _refuse_without_data(info: SourceInfo, options: StabilizationOptions) -> None:
    if options.motion == "camera":
        raise UsageError(f"{info.name} holds no motion data; leave out --motion camera")


def measure(
    source: Source,
    camera: Camera,
    options: StabilizationOptions,
    on_frame: Callable[[int], None] | None = None,
    start: Fraction = Fraction(0),
    end: Fraction | None = None,
) -> Correction:
    """Of a video from `start` to `end`, which is decoded once, or of a still."""
    info = source.info
    if info.is_single_frame and not options.level:
        log.info("%s is a still, which has no shake to remove; --level levels it", info.name)
        return Correction()
    telemetry = Telemetry() if options.motion == "picture" else read_source_telemetry(info)
    is_posed = options.motion != "picture" and _is_posed(camera)
    has_data = bool(telemetry.sensors)
    if not (has_data or is_posed):
        _refuse_without_data(info, options)
    if is_posed and not has_data and (info.is_single_frame or not options.removes_shake):
        return Correction()  # the camera's pose has levelled it already
    survey = Survey(camera, seeks_level=options.level or options.lock_direction)
    with closing(pipeline.prefetch(source.frames(start, end))) as frames:
        for count, frame in enumerate(frames, 1):
            survey.add(frame)
            if on_frame:
                on_frame(count)
    if not survey.count:
        return Correction()
    survey.finish()
    findings = Findings(info.name, camera, survey, telemetry.sensors, options.motion == "camera")
    downs = findings.downs(is_posed) if options.level else None
    track = findings.track
    if options.lock_direction and not options.level:
        track = survey.without_tilt_drift(track)
    correction = Correction.of(track, options, downs)
    return findings.with_shutter(correction, info.size) if options.removes_shake else correction
