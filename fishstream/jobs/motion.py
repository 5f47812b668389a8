"""Measuring how a source's camera turned, and choosing between its own data and the picture."""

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
from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array
from fishstream.media.opening import Name
from fishstream.media.read.source import Source, SourceInfo
from fishstream.media.read.stills import STILL_SUFFIXES
from fishstream.media.telemetry.reading import telemetry_of
from fishstream.media.telemetry.samples import Telemetry
from fishstream.media.write.numbering import Numbering
from fishstream.media.write.sink import Job
from fishstream.motion.agreement import Agreement, agree, unchecked
from fishstream.motion.correction import Correction
from fishstream.motion.level.gravity import gravity_downs, pull_of
from fishstream.motion.live import LiveSteadier
from fishstream.motion.rotations import DOWN, IDENTITY, angle_between, applied, unit
from fishstream.motion.sensors import Series
from fishstream.motion.shutter import find_scan, sweeps_of
from fishstream.motion.smoothing import REACH, averaged
from fishstream.motion.survey import Survey
from fishstream.motion.track import Track
from fishstream.render.warper import Warper
from fishstream.settings import Steadying

if TYPE_CHECKING:
    from fishstream.jobs.convert import Progress

log = logging.getLogger(__name__)

GLANCE_SECONDS = 5.0  # of a data track, to tell what it holds
POSE_SIGMA = 2.0  # seconds over which a tagged pose is taken to be the camera's mean
NOTABLE_LOSS = 0.5  # seconds


def motion_data(info: SourceInfo, camera: Camera) -> dict[str, Any] | None:
    """What a file holds, for `info`."""
    telemetry = telemetry_of(info, until=GLANCE_SECONDS)
    holds = telemetry.holds + ["pose"] * _is_posed(camera)
    return {"format": telemetry.format or "360 tags", "holds": holds} if holds else None


def mention_motion_data(info: SourceInfo) -> None:
    if info.kind == "live" or not log.isEnabledFor(logging.INFO):
        return
    telemetry = telemetry_of(info, until=GLANCE_SECONDS)
    if telemetry.sensors:
        flags = "--level" if info.kind == "still" else "--stabilize and --level"
        log.info("%s holds motion data (%s), for %s", info.name, telemetry.format, flags)


def _is_posed(camera: Camera) -> bool:
    """Whether a tag gives its pitch or roll. Programs write 0 for both if they know neither."""
    return any(camera.tagged_pose[1:])


def measured(source: Source, job: Job, output: Name, progress: "Progress | None" = None) -> Job:
    """The job with its correction, if one is asked for and the source can be read twice."""
    info, settings = source.info, job.settings
    if not settings.steadying:
        mention_motion_data(info)
        return job
    if info.kind == "live" or (info.input is not None and not info.files):
        _refuse_without_data(info, settings.steadying)
        return job
    end = job.end
    path = Path(output)
    if path.suffix.lower() in STILL_SUFFIXES and Numbering.of(path) is None:
        soon = job.start + math.ceil(REACH * settings.steadying.sigma)  # all that one frame needs
        end = min(end or soon, soon)
    ends = [each for each in (end, info.duration) if each is not None]
    expected = round((min(ends) - job.start) * info.rate) if ends else None

    def report(done: int) -> None:
        if progress and info.kind == "video":
            progress(done, expected)

    report(0)
    correction = measure(source, settings.camera, settings.steadying, report, job.start, end)
    return replace(job, correction=correction.kept_inside(settings, info.size))


def renderer_of(job: Job, warper: Warper) -> Callable[[Frame], Frame]:
    """The render stage. What could not be measured ahead is steadied from past frames."""
    live = LiveSteadier() if job.correction is None else None

    def render(frame: Frame) -> Frame:
        settings = job.settings_at(float(frame.time))
        return warper.warp(unrolled(frame, job), live.steady(frame, settings) if live else settings)

    return render


def unrolled(frame: Frame, job: Job) -> Frame:
    """The frame without its rolling shutter, if the job corrects one."""
    return job.correction.unrolled(frame, job.settings.camera) if job.correction else frame


def _refuse_without_data(info: SourceInfo, options: Steadying) -> None:
    if options.motion == "camera":
        raise UsageError(f"{info.name} holds no motion data; leave out --motion camera")


def measure(
    source: Source,
    camera: Camera,
    options: Steadying,
    on_frame: Callable[[int], None] | None = None,
    start: Fraction = Fraction(0),
    end: Fraction | None = None,
) -> Correction:
    """Of a video from `start` to `end`, which is decoded once, or of a still."""
    info = source.info
    if info.kind == "still" and not options.level:
        log.info("%s is a still, which has no shake to remove; --level levels it", info.name)
        return Correction()
    telemetry = Telemetry() if options.motion == "picture" else telemetry_of(info)
    is_posed = options.motion != "picture" and _is_posed(camera)
    has_data = bool(telemetry.sensors)
    if not (has_data or is_posed):
        _refuse_without_data(info, options)
    if is_posed and not has_data and (info.kind == "still" or not options.removes_shake):
        return Correction()  # the camera's pose has levelled it already
    survey = Survey(camera, seeks_level=options.level)
    with closing(pipeline.ahead(source.frames(start, end))) as frames:
        for count, frame in enumerate(frames, 1):
            survey.add(frame)
            if on_frame:
                on_frame(count)
    if not survey.count:
        return Correction()
    findings = _Findings(info, camera, telemetry, survey, must=options.motion == "camera")
    downs = findings.downs(is_posed) if options.level else None
    correction = Correction.of(findings.track, options, downs)
    return findings.with_shutter(correction) if options.removes_shake else correction


class _Findings:
    """The best of the picture and the camera's data. It says whatever it has to do without."""

    def __init__(
        self, info: SourceInfo, camera: Camera, telemetry: Telemetry, survey: Survey, must: bool
    ) -> None:
        self._name, self._size = info.name, info.size
        self._camera, self._pose = camera, camera.pose
        self._telemetry, self._survey, self._must = telemetry, survey, must
        self.track = picture = survey.track()
        self.agreement = self._agreement(picture) if survey.count > 1 else None
        if self.agreement:
            self.track = self.agreement.track(picture, survey.times, camera.pose)
        elif (lost := survey.lost / info.rate) >= NOTABLE_LOSS or len(picture) <= survey.lost:
            message = "%.1f s of %s show too little to follow, and are not steadied"
            log.warning(message, lost, info.name)

    def _agreement(self, picture: Track) -> Agreement | None:
        sensors = self._telemetry.sensors
        if not (sensors.gyro or sensors.orientation):
            return None
        found = agree(sensors, picture, self._pose)
        if found and found.is_good:
            message = "%s: steadied by its %s %s, which agrees with the picture"
            log.info(message, self._name, self._telemetry.format, found.kind)
            return found
        found = (found or unchecked(sensors)) if self._must else None
        outcome = "it is used as asked" if found else "the picture is used"
        message = "the %s data of %s could not be matched to its picture; %s"
        log.warning(message, self._telemetry.format, self._name, outcome)
        return found

    def with_shutter(self, correction: Correction) -> Correction:
        """A stitched picture has lost its sensor's rows, so it is left as it is."""
        readout, times = self._telemetry.sensors.readout, self.track.times
        if not (readout and self.agreement and self._camera.lenses):
            return correction
        sweeps = sweeps_of(self.agreement.log(IDENTITY), self.agreement.log_times(times), readout)
        scan = find_scan(self._survey.jolts, times, sweeps, self._camera, self._size)
        if scan is None:
            log.info("%s shows no rolling shutter to correct", self._name)
            return correction
        log.info("%s: correcting a rolling shutter of %.1f ms", self._name, 1000 * readout)
        return replace(correction, sweeps=sweeps, scan=scan)

    def downs(self, is_posed: bool) -> Array | None:
        """In the track's world, for each of its times."""
        track, pull = self.track, pull_of(self._telemetry.sensors)
        scene = self._survey.downs(track)
        own = applied(track.turns, DOWN)
        if pull:
            downs = gravity_downs(pull, track, self._pose, self.agreement, scene, self._must)
            if downs is not None:
                return downs
            message = "the gravity in %s could not be matched to its picture, and is not used"
            log.warning(message, self._name)
        if is_posed:
            return unit(averaged(Series(track.times, own), POSE_SIGMA).at(track.times))
        if scene is None:
            log.warning(
                "%s shows too few uprights and no horizon, so it is not levelled", self._name
            )
        elif angle_between(scene, own).max() < self._survey.doubt:
            log.warning("%s is as level as its picture can tell, and is left so", self._name)
            return None
        return scene
