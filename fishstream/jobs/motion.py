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
from fishstream.motion.analysis import MotionAnalysis, MotionFusion
from fishstream.motion.correction import MotionCorrection
from fishstream.motion.rotations import to_rotvec
from fishstream.motion.track import GAUSSIAN_RADIUS
from fishstream.settings import Settings, StabilizationOptions

if TYPE_CHECKING:
    from fishstream.jobs.convert import Progress

log = logging.getLogger(__name__)

PROBE_SECONDS = 5.0  # of a data track, to tell what it holds
# In the logarithm of a chance. Of upright rooms, the most doubtful had -1.1 with a lead of 1.2.
MIN_UPSIDE_DOWN_SCORE, UPSIDE_DOWN_MARGIN = -1.0, 2.5


def describe_motion_data(info: SourceInfo, camera: Camera) -> dict[str, Any] | None:
    """What a file holds, for `info`."""
    telemetry = read_source_telemetry(info, until=PROBE_SECONDS)
    holds = telemetry.kinds + ["pose"] * _has_pose_tag(camera)
    return {"format": telemetry.format or "360 tags", "holds": holds} if holds else None


def mention_motion_data(info: SourceInfo) -> None:
    if info.is_real_time or not log.isEnabledFor(logging.INFO):
        return
    telemetry = read_source_telemetry(info, until=PROBE_SECONDS)
    if telemetry.sensors:
        flags = "--level" if info.is_single_frame else "--stabilize and --level"
        log.info("%s holds motion data (%s), for %s", info.name, telemetry.format, flags)


def _has_pose_tag(camera: Camera) -> bool:
    """Whether a tag gives its pitch or roll. Programs write 0 for both if they know neither."""
    return any(camera.tagged_pose[1:])


def with_motion_correction(
    source: Source, job: Job, output: Name, progress: "Progress | None" = None
) -> Job:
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
        needed_until = job.start + math.ceil(
            GAUSSIAN_RADIUS * settings.stabilization.sigma
        )  # all that one frame needs
        end = min(end or needed_until, needed_until)
    ends = [each for each in (end, info.duration) if each is not None]
    expected = round((min(ends) - job.start) * info.rate) if ends else None

    def report(done: int) -> None:
        if progress and info.has_timeline:
            progress(done, expected)

    report(0)
    correction = measure(source, settings.camera, settings.stabilization, report, job.start, end)
    if info.is_single_frame and settings.stabilization.level:
        correction = _correct_upside_down(source, settings, correction)
    return replace(job, correction=correction.limited_to_coverage(settings, info.size))


def _correct_upside_down(
    source: Source, settings: Settings, correction: MotionCorrection
) -> MotionCorrection:
    """Lines cannot tell up from down, so a network judges a stitched still that nothing else does.

    Two lenses were turned upright when they were fitted.
    """
    camera = settings.camera
    is_sphere = camera.layout == "equirect" and camera.margins == NO_MARGINS
    has_known_roll = _has_pose_tag(camera) or any(view.roll for view in settings.views)
    if not is_sphere or has_known_roll or read_source_telemetry(source.info).sensors:
        return correction
    with closing(source.frames()) as frames:
        scores = roll_scores([small_mean([to_bgr8(next(frames))])], camera)
    if scores[180] < max(MIN_UPSIDE_DOWN_SCORE, scores[0] + UPSIDE_DOWN_MARGIN):
        return correction
    log.warning("%s looks upside down, so it is turned over", source.info.name)
    inverted = correction.at(0) @ rotation(roll=180)
    return replace(correction, vectors=to_rotvec(inverted[None]))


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
) -> MotionCorrection:
    """Of a video from `start` to `end`, which is decoded once, or of a still."""
    info = source.info
    if info.is_single_frame and not options.level:
        log.info("%s is a still, which has no shake to remove; --level levels it", info.name)
        return MotionCorrection()
    telemetry = Telemetry() if options.motion == "picture" else read_source_telemetry(info)
    has_pose_tag = options.motion != "picture" and _has_pose_tag(camera)
    has_data = bool(telemetry.sensors)
    if not (has_data or has_pose_tag):
        _refuse_without_data(info, options)
    if has_pose_tag and not has_data and (info.is_single_frame or not options.removes_shake):
        return MotionCorrection()  # the camera's pose has levelled it already
    analysis = MotionAnalysis(camera, finds_vertical=options.level or options.lock_direction)
    with closing(pipeline.prefetch(source.frames(start, end))) as frames:
        for count, frame in enumerate(frames, 1):
            analysis.add(frame)
            if on_frame:
                on_frame(count)
    if not analysis.frame_count:
        return MotionCorrection()
    analysis.finish()
    fusion = MotionFusion(
        info.name, camera, analysis, telemetry.sensors, options.motion == "camera"
    )
    down_vectors = fusion.down_vectors(has_pose_tag) if options.level else None
    track = fusion.track
    if options.lock_direction and not options.level:
        track = analysis.without_tilt_drift(track)
    correction = MotionCorrection.of(track, options, down_vectors)
    return (
        fusion.with_rolling_shutter(correction, info.size) if options.removes_shake else correction
    )
