"""Measures a source's camera motion before a conversion, for stabilizing and levelling."""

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

PROBE_SECONDS = 5.0  # of a data track are read to list what it holds
# A still is turned over if its log-probability of being upside down is at least this, and exceeds
# that of being upright by this margin. The worst upright room had -1.1, with a margin of 1.2.
MIN_UPSIDE_DOWN_SCORE = -1.0
UPSIDE_DOWN_MARGIN = 2.5


def with_motion_correction(
    source: Source, job: Job, output: Name, progress: "Progress | None" = None
) -> Job:
    """Return the job with its correction, if it needs one and the source can be read twice.

    `output` decides how much is measured: a single still needs only the start of the clip.
    """
    info, settings = source.info, job.settings
    options = settings.stabilization
    if options.smoothness != StabilizationOptions.smoothness and not options.stabilize:
        log.warning("--smoothness has no effect without --stabilize")
    if not options:
        mention_motion_data(info)
        return job
    if not info.can_read_twice:
        _refuse_without_data(info, options)
        return job
    end = job.end
    path = Path(output)
    if path.suffix.lower() in STILL_SUFFIXES and SequencePattern.of(path) is None:
        # Later frames are outside the smoothing window of the one that is written.
        needed_until = job.start + math.ceil(GAUSSIAN_RADIUS * options.sigma)
        end = min(end or needed_until, needed_until)
    ends = [each for each in (end, info.duration) if each is not None]
    expected = round((min(ends) - job.start) * info.rate) if ends else None

    def report(done: int) -> None:
        if progress and info.has_timeline:
            progress(done, expected)

    report(0)
    correction = measure(source, settings.camera, options, report, job.start, end)
    if info.is_single_frame and options.level:
        correction = _correct_upside_down(source, settings, correction)
    return replace(job, correction=correction.limited_to_coverage(settings, info.size))


def measure(
    source: Source,
    camera: Camera,
    options: StabilizationOptions,
    on_frame: Callable[[int], None] | None = None,
    start: Fraction = Fraction(0),
    end: Fraction | None = None,
) -> MotionCorrection:
    """Decode a video once from `start` to `end`, or a still, and return its correction.

    `on_frame` is called with the number of frames analysed so far.
    """
    info = source.info
    if info.is_single_frame and not options.level:
        log.info("%s is a still, so it has no shake to remove; use --level to level it", info.name)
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


def describe_motion_data(info: SourceInfo, camera: Camera) -> dict[str, Any] | None:
    """Return the format and kinds of a file's motion data, or None if it has none."""
    telemetry = read_source_telemetry(info, until=PROBE_SECONDS)
    holds = telemetry.kinds + ["pose"] * _has_pose_tag(camera)
    return {"format": telemetry.format or "360 tags", "holds": holds} if holds else None


def mention_motion_data(info: SourceInfo) -> None:
    """Tell the user if a file has motion data that stabilizing or levelling could use."""
    if info.is_real_time or not log.isEnabledFor(logging.INFO):
        return
    telemetry = read_source_telemetry(info, until=PROBE_SECONDS)
    if telemetry.sensors:
        flags = "--level" if info.is_single_frame else "--stabilize and --level"
        log.info("%s holds motion data (%s), which %s can use", info.name, telemetry.format, flags)


def _has_pose_tag(camera: Camera) -> bool:
    """Return whether a tag gives the pitch or roll. Programs write 0 when they know neither."""
    return any(camera.tagged_pose[1:])


def _correct_upside_down(
    source: Source, settings: Settings, correction: MotionCorrection
) -> MotionCorrection:
    """Add a roll of 180 degrees if a neural network finds an equirectangular still upside down.

    Lines alone cannot tell up from down. The network is used only if no tag, sensor or option gives
    the roll. A pair of lenses was already turned upright when it was fitted.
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
    log.warning("%s looks upside down, so it is rotated by 180 degrees", source.info.name)
    inverted = correction.at(0) @ rotation(roll=180)
    return replace(correction, vectors=to_rotvec(inverted[None]))


def _refuse_without_data(info: SourceInfo, options: StabilizationOptions) -> None:
    """Raise an error if `--motion camera` was given. Call this for a source with no motion data."""
    if options.motion == "camera":
        raise UsageError(f"{info.name} holds no motion data; leave out --motion camera")
