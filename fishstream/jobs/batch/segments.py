"""Converts a video in segments, which can run in parallel and survive an interrupted run.

The staging folder holds the plan, the clip's measured motion if it is stabilized, and for each
finished segment its video and a manifest. They are only a cache: any that cannot be read, or that
belong to another plan, are made again.
"""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from fishstream import __version__
from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError, UsageError
from fishstream.jobs.batch.inputs import BatchItem
from fishstream.jobs.batch.record import (
    FileFingerprint,
    config_digest,
    digest,
    load_json,
    save_json,
)
from fishstream.jobs.batch.tasks import (
    OutputBuilder,
    Task,
    TaskResult,
    WorkerCache,
    attempt_id,
    naming_output_in_errors,
    new_staging_path,
)
from fishstream.jobs.convert import NoFramesError, Progress, lead_in_seconds, make_job, plan_job
from fishstream.jobs.motion import mention_motion_data, with_motion_correction
from fishstream.media.opening import open_source
from fishstream.media.read.filenames import first_file
from fishstream.media.read.probing import check_frame_count, cut_times
from fishstream.media.read.source import Source, SourceInfo, SourcePart
from fishstream.media.write.segments import (
    LIBRARY_VERSION,
    SegmentSink,
    SegmentTiming,
    concatenate_segments,
)
from fishstream.media.write.sink import Job
from fishstream.media.write.stills import wants_face_files
from fishstream.motion.correction import MotionCorrection
from fishstream.settings import Settings
from fishstream.system.outputs import replacing

log = logging.getLogger(__name__)

PLAN_NAME = "plan.json"


@dataclass(frozen=True)
class SegmentPlan:
    """Says where a video is cut, and how its segments are rendered."""

    key: str  # a digest of the inputs, options and versions that the segments depend on
    settings: Settings  # with the fit, which a resumed run must not repeat
    origin: Fraction  # the source's time at the start of the output
    cuts: tuple[Fraction, ...]


@dataclass(frozen=True)
class SegmentManifest:
    """Describes a finished segment. It is written after the video, so it proves that complete."""

    plan_digest: str
    file: str | None  # None if the segment's span holds no frame
    fingerprint: FileFingerprint | None
    timing: SegmentTiming


class SegmentedOutputBuilder(OutputBuilder):
    """Makes one video with a task for each segment of about `seconds`, and concatenates them."""

    def __init__(
        self,
        item: BatchItem,
        config: ConvertConfig,
        seconds: Fraction,
        motion_progress: Progress | None,
    ) -> None:
        super().__init__(item, config)
        self._seconds = seconds
        self._motion_progress = motion_progress
        self._plan: SegmentPlan | None = None
        self._job: Job

    def remaining_tasks(self) -> list[tuple[Task, float]]:
        folder, item, config = self._staging.path, self._item, self._config
        with open_source(item.source, config.input_options) as source:
            plan = _load_or_make_plan(folder, source, config, self._seconds)
        if wants_face_files(plan.settings):
            raise UsageError("--faces files writes stills, and --segment is for video")
        self._job = make_job(config, source.info, plan.settings)
        finished = _finished_segments(folder, plan)
        self._staging.clear(keep=_reusable_files(folder, plan, finished))
        self._plan = plan
        with naming_output_in_errors(folder, item.output):
            save_json(folder / PLAN_NAME, plan)
        if plan.settings.stabilization:
            self._job = replace(self._job, correction=self._load_or_measure_motion(plan))
        else:
            mention_motion_data(source.info)
        spans = list(zip((config.start, *plan.cuts), (*plan.cuts, config.end), strict=True))
        self.segment_count = len(spans)
        self.segments_reused = len(finished)
        if finished:
            message = "%s: %d of %d segments are already finished"
            log.info(message, item.source, len(finished), len(spans))
        plan_digest = digest(plan)
        tasks: list[tuple[Task, float]] = []
        for index, (start, end) in enumerate(spans):
            if index not in finished:
                task = SegmentTask(
                    source=item.source,
                    fingerprint=self._fingerprint,
                    output=item.output,
                    staging_folder=folder,
                    config=replace(config, start=start, end=end),
                    index=index,
                    plan_digest=plan_digest,
                    settings=plan.settings,
                    origin=plan.origin,
                )
                tasks.append((task, self._share_of_output(start, end)))
        return tasks

    def _load_or_measure_motion(self, plan: SegmentPlan) -> MotionCorrection:
        """Measure the motion once for the whole clip, so that the segments join without a jump."""
        folder, output = self._staging.path, self._item.output
        path = _motion_path(folder, digest(plan))
        if stored := MotionCorrection.load(path):
            return stored
        with open_source(self._item.source, self._config.input_options) as source:
            job = with_motion_correction(source, self._job, output, self._motion_progress)
        assert job.correction is not None
        with naming_output_in_errors(folder, output), replacing(path) as temporary:
            job.correction.save(temporary)
        return job.correction

    def _share_of_output(self, start: Fraction, end: Fraction | None) -> float:
        duration = self._job.source.duration
        if duration is None:
            return 1.0
        output_end = min(self._config.end or duration, duration)
        segment_end = min(end or output_end, output_end)
        return float((segment_end - start) / (output_end - self._config.start))

    def combine(self, results: Sequence[TaskResult]) -> TaskResult:
        assert self._plan is not None and self.segment_count is not None
        folder, item = self._staging.path, self._item
        if _plan_key(self._job.source, self._config, self._seconds) != self._plan.key:
            self._invalidate_segments()
            raise FishstreamError(f"{item.source} changed while it was being converted")
        finished = _finished_segments(folder, self._plan)
        if len(finished) < self.segment_count:
            raise FishstreamError(f"segments of {item.output} are missing; run this again")
        videos = [(folder / each.file, each.timing) for each in finished.values() if each.file]
        if not videos:
            raise NoFramesError
        frames = sum(len(timing.packets) for _, timing in videos)
        self._check_frame_count(frames)
        path = new_staging_path(folder, item.output)
        with naming_output_in_errors(folder, item.output):
            concatenate_segments(videos, path, self._job, self._plan.origin)
        check_frame_count(path, frames, item.output)
        return TaskResult(frames, (path,), self._job.source.files)

    def _check_frame_count(self, frames: int) -> None:
        """Fail if the segments hold fewer frames than the source does."""
        if self._config.encoding.fps:  # it drops and repeats frames
            return
        span = self._config.start, self._config.end
        with open_source(self._item.source, self._config.input_options) as source:
            if frames >= (source.count(*span) or 0):
                return
            # Damaged packets give no frame. Only decoding shows that, and it also warns of them.
            decoded = sum(1 for _ in source.frames(*span))
        if frames < decoded:
            self._invalidate_segments()
            raise FishstreamError(
                f"the segments hold only {frames} of the {decoded} frames of {self._item.source};"
                " convert it without --segment"
            )

    def _invalidate_segments(self) -> None:
        """Change the plan's digest, so that `abort` keeps no segment for another run."""
        assert self._plan is not None
        self._plan = replace(self._plan, key="")

    def abort(self) -> int:
        folder = self._staging.path
        # If this run stopped before it had a plan, an earlier run's segments may still be good.
        plan = self._plan or load_json(folder / PLAN_NAME, SegmentPlan)
        if plan is None:
            return super().abort()
        finished = _finished_segments(folder, plan)
        is_worth_keeping = finished or _motion_path(folder, digest(plan)).exists()
        self._staging.release(_reusable_files(folder, plan, finished) if is_worth_keeping else ())
        return len(finished)


@dataclass(frozen=True)
class SegmentTask(Task):
    """Converts the segment between the `start` and the `end` of its config."""

    index: int
    plan_digest: str
    settings: Settings
    origin: Fraction

    def _run(self, cache: WorkerCache, progress: Progress) -> TaskResult:
        folder = self.staging_folder
        path = folder / f"segment-{self.index:05}-{attempt_id()}{self.output.suffix}"
        with (
            naming_output_in_errors(folder, self.output),
            open_source(self.source, self.config.input_options) as source,
        ):
            job = make_job(self.config, source.info, self.settings)
            if self.settings.stabilization:
                job = replace(job, correction=self._load_motion())
            sink = SegmentSink(path, job, self.origin)
            try:
                cache.converter.run(source, job, sink, progress)
                fingerprint = FileFingerprint.of(path)
                manifest = SegmentManifest(self.plan_digest, path.name, fingerprint, sink.timing)
            except NoFramesError:  # the segment lies in a gap in the recording
                manifest = SegmentManifest(self.plan_digest, None, None, SegmentTiming())
            if not self.fingerprint.matches_content(first_file(self.source)):
                raise FishstreamError(f"{self.source} changed while it was being converted")
            save_json(_manifest_path(folder, self.index), manifest)
        return TaskResult(len(manifest.timing.packets))

    def _load_motion(self) -> MotionCorrection:
        correction = MotionCorrection.load(_motion_path(self.staging_folder, self.plan_digest))
        if correction is None:
            message = f"the measured motion of {self.source} is missing; run this again"
            raise FishstreamError(message)
        return correction


def _load_or_make_plan(
    folder: Path, source: Source, config: ConvertConfig, seconds: Fraction
) -> SegmentPlan:
    key = _plan_key(source.info, config, seconds)
    plan = load_json(folder / PLAN_NAME, SegmentPlan)
    if plan and plan.key == key:
        return plan
    if any(folder.glob("segment-*.json")):
        message = "%s starts again, since its segments are from another input, options or version"
        log.info(message, source.info.name)
    job = plan_job(source, config)
    return SegmentPlan(key, job.settings, _output_origin(source, job), _choose_cuts(job, seconds))


def _plan_key(source: SourceInfo, config: ConvertConfig, seconds: Fraction) -> str:
    fingerprints = [FileFingerprint.of(path) for path in source.files]
    return digest(__version__, LIBRARY_VERSION, fingerprints, config_digest(config), seconds)


def _output_origin(source: Source, job: Job) -> Fraction:
    """Return the source's time at the start of the output, as a single run would choose it."""
    if not job.start:
        return Fraction(0)
    with closing(source.frames(job.start, job.end)) as frames:
        for frame in frames:
            return frame.time
    raise NoFramesError


def _choose_cuts(job: Job, seconds: Fraction) -> tuple[Fraction, ...]:
    """Return cut times about `seconds` apart, or none if the source cannot be cut."""
    info = job.source
    if info.duration is None:
        log.warning("%s does not say how long it is, so it is not cut into segments", info.name)
        return ()
    parts = info.parts or (SourcePart(info, Fraction(0), Fraction(0), info.duration),)
    obstacles = (part.info.input.scan.seek_problem for part in parts if part.info.input)
    if obstacle := next(filter(None, obstacles), None):
        log.warning("%s %s, so it is not cut into segments", info.name, obstacle)
        return ()
    end = min(job.end or info.duration, info.duration)
    seconds = max(seconds, 1 / info.rate)
    lead_in = lead_in_seconds(job.settings)
    cuts = [cut for part in parts for cut in _cuts_in_part(part, job.start, end, seconds, lead_in)]
    longest = max(last - first for first, last in pairwise((job.start, *cuts, end)))
    if longest > 2 * seconds + lead_in:
        log.info("%s has few keyframes, so segments are up to %.1f s long", info.name, longest)
    return tuple(cuts)


def _cuts_in_part(
    part: SourcePart, start: Fraction, end: Fraction, seconds: Fraction, lead_in: Fraction
) -> list[Fraction]:
    """Return the cuts in one file of a take. It begins with a keyframe, so that is a cut too."""
    first, last = max(start, part.start), min(end, part.end)
    if part.info.input is None or first >= last:
        return []
    inner = cut_times(part.info.input, first - part.shift, last - part.shift, seconds, lead_in)
    cuts = [cut + part.shift for cut in inner]
    return [first, *cuts] if first > start else cuts


def _finished_segments(folder: Path, plan: SegmentPlan) -> dict[int, SegmentManifest]:
    """Return the manifests of this plan's segments that are finished and intact, by index."""
    plan_digest = digest(plan)
    finished = {}
    for index in range(len(plan.cuts) + 1):
        manifest = load_json(_manifest_path(folder, index), SegmentManifest)
        if manifest and manifest.plan_digest == plan_digest and _is_intact(folder, manifest):
            finished[index] = manifest
    return finished


def _is_intact(folder: Path, manifest: SegmentManifest) -> bool:
    if manifest.file is None or manifest.fingerprint is None:
        return not manifest.timing.packets
    return manifest.fingerprint.matches_content(folder / manifest.file)


def _reusable_files(
    folder: Path, plan: SegmentPlan, finished: dict[int, SegmentManifest]
) -> set[Path]:
    """Return the files of the staging folder that a run with this plan can use."""
    videos = [folder / manifest.file for manifest in finished.values() if manifest.file]
    manifests = [_manifest_path(folder, index) for index in finished]
    return {folder / PLAN_NAME, _motion_path(folder, digest(plan)), *videos, *manifests}


def _manifest_path(folder: Path, index: int) -> Path:
    return folder / f"segment-{index:05}.json"


def _motion_path(folder: Path, plan_digest: str) -> Path:
    return folder / f"motion-{plan_digest}.npz"
