"""Plans a batch from the arguments of `convert`, and runs it. A file that fails stops no other."""

import logging
import os
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from queue import SimpleQueue

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError, UsageError
from fishstream.jobs.batch.executors import (
    InlineExecutor,
    ProcessExecutor,
    TaskExecutor,
    as_fishstream_error,
)
from fishstream.jobs.batch.inputs import BatchItem, OutputSuffixes, list_items, single_item
from fishstream.jobs.batch.record import BatchRecord
from fishstream.jobs.batch.report import (
    BatchProgress,
    BatchProgressTracker,
    ItemOutcome,
    TaskProgress,
)
from fishstream.jobs.batch.segments import SegmentedOutputBuilder
from fishstream.jobs.batch.shared_fits import ReferenceStill, ReferenceStillPicker
from fishstream.jobs.batch.tasks import OutputBuilder, TaskResult
from fishstream.jobs.convert import Progress
from fishstream.media.opening import open_source
from fishstream.media.read.filenames import expand_name
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.write.encoders import MUXERS, check_encoding
from fishstream.media.write.outputs import check_target
from fishstream.options import values
from fishstream.pipeline import Interrupted
from fishstream.system.interrupts import get_interruptibly
from fishstream.system.messages import collect_warnings
from fishstream.system.outputs import check_output, is_locked_by_windows
from fishstream.system.threads import thread_count

log = logging.getLogger(__name__)

MAX_JOBS = 4096
RESUME_ADVICE = "run the same command again to resume"


@dataclass(frozen=True)
class Parallelism:
    """Says how the work is divided. None of it changes the frames."""

    jobs: int = 1
    segment_seconds: Fraction | None = None
    scheduler: str | None = None


def parse_parallelism(jobs: str | None, segment: str | None, scheduler: str | None) -> Parallelism:
    """Check the values of --jobs, --segment and --scheduler."""
    if jobs is not None and scheduler is not None:
        raise UsageError("--jobs is for this machine; with --scheduler the cluster's workers count")
    job_count = 1 if jobs is None else values.parsed("--jobs", values.whole(1, MAX_JOBS), jobs)
    seconds = None
    if segment is not None:
        seconds = Fraction(str(values.parsed("--segment", values.positive_seconds, segment)))
    return Parallelism(job_count, seconds, scheduler)


def plan_file_batch(
    source: str, output: str, config: ConvertConfig, parallelism: Parallelism
) -> "Batch":
    """Plan one input into a named file. It is refused whenever a plain conversion would be."""
    with open_source(source, config.input_options) as opened:
        check_target(output, opened, config.overwrite)
    info = opened.info
    item = single_item(_worker_path(source, parallelism), _worker_path(output, parallelism))
    if not item.source.is_file() or len(info.files) > 1:
        partners = tuple(path for path in info.files if path != Path(source))
        item = BatchItem(item.source, item.output, partners, is_still=info.is_single_frame)
    if parallelism.segment_seconds and info.has_timeline and info.input is None:
        log.warning("%s is a sequence of stills, so it is not cut into segments", source)
        parallelism = replace(parallelism, segment_seconds=None)
    return Batch([item], _with_worker_paths(config, parallelism), parallelism, record=None)


def plan_folder_batch(
    inputs: Sequence[str],
    output: str,
    config: ConvertConfig,
    parallelism: Parallelism,
    suffixes: OutputSuffixes,
    recursive: bool,
) -> "Batch":
    """Plan files and folders into an output folder, skipping what its record shows as finished."""
    folder = _worker_path(output, parallelism)
    named = [_worker_path(name, parallelism) for name in inputs]
    paths = [path for name in named for path in ([name] if name.is_dir() else expand_name(name))]
    is_named_as_file = folder.suffix.lower() in (*MUXERS, *STILL_SUFFIXES)
    if is_named_as_file and not folder.is_dir() and not output.endswith(("/", os.sep)):
        raise UsageError(
            f"a folder or several inputs go into a folder, and {output} names a file;"
            " stills can make one video, and --join makes one of the files of a take"
        )
    if config.input_options.back and (len(paths) > 1 or paths[0].is_dir()):
        raise UsageError("--back is for one input; in a batch, lens pairs are found by their names")
    items, passed_over = list_items(paths, folder, suffixes, recursive, config.input_options.join)
    worker_config = _with_worker_paths(config, parallelism)
    return Batch(items, worker_config, parallelism, BatchRecord(config), passed_over)


def _worker_path(name: str | Path, parallelism: Parallelism) -> Path:
    """Return a path that a worker can use. A cluster's workers have their own working folder."""
    if not name:
        raise UsageError("a file name is empty")
    return Path(name) if parallelism.scheduler is None else Path(name).absolute()


def _with_worker_paths(config: ConvertConfig, parallelism: Parallelism) -> ConvertConfig:
    options = config.input_options
    back = options.back and _worker_path(options.back, parallelism)
    following = tuple(_worker_path(path, parallelism) for path in options.following)
    return config.with_input_options(back=back, following=following)


@dataclass(eq=False)
class _ActiveItem:
    """An item whose tasks are being submitted or run."""

    outcome: ItemOutcome
    builder: OutputBuilder
    futures: dict["Future[TaskResult]", TaskProgress] = field(default_factory=dict)
    results: list[TaskResult] = field(default_factory=list)
    is_fully_submitted: bool = False


class Batch:
    """A list of conversions. Creating it decides what to skip or refuse, and writes nothing.

    Without a `record`, nothing is skipped. `passed_over` is only kept for the report.
    """

    def __init__(
        self,
        items: Sequence[BatchItem],
        config: ConvertConfig,
        parallelism: Parallelism,
        record: BatchRecord | None,
        passed_over: Sequence[Path] = (),
    ) -> None:
        self.passed_over = passed_over
        self._config = config
        self._parallelism = parallelism
        self._record = record
        self._replaceable: set[Path] = set()  # earlier outputs that need no --overwrite
        self._active: list[_ActiveItem] = []
        self._done_tasks: SimpleQueue[tuple[_ActiveItem, Future[TaskResult]]] = SimpleQueue()
        self._tracker: BatchProgressTracker
        self._motion_progress: Progress | None = None
        for suffix in {item.output.suffix for item in items}:
            check_encoding(config.encoding, suffix)  # a bad --codec fails the whole batch
        self.outcomes = [self._plan(item) for item in items]

    def _plan(self, item: BatchItem) -> ItemOutcome:
        """Decide whether an item is converted, skipped or refused."""
        if item.problem:
            return ItemOutcome(item, "failed", FishstreamError(item.problem))
        output = item.output
        try:
            if self._record and not self._config.overwrite:
                if self._record.is_finished(item):
                    return ItemOutcome(item, "skipped")
                self._replaceable.update(self._record.replaceable(item))
            may_replace = self._config.overwrite or output in self._replaceable
            can_replace = may_replace and output.is_file() and not is_locked_by_windows(output)
            if output.exists() and not can_replace:
                check_output(output, may_replace)  # which raises an error with the reason
        except (FishstreamError, OSError) as error:
            return ItemOutcome(item, "failed", as_fishstream_error(error))
        return ItemOutcome(item)

    def run(self, progress: BatchProgress, measuring: Progress | None = None) -> None:
        """Convert the planned items, and update `outcomes`.

        Args:
            progress: Follows the whole batch.
            measuring: Follows the motion analysis of a video that is cut into segments.
        """
        self._motion_progress = measuring
        planned = sum(outcome.status == "planned" for outcome in self.outcomes)
        if not planned:
            return
        self._tracker = BatchProgressTracker(self.outcomes, progress)
        executor = self._make_executor(planned)
        kept_segments = 0
        try:
            try:
                self._convert_all(executor)
            finally:
                executor.close()
                kept_segments = sum(active.builder.abort() for active in self._active)
        except KeyboardInterrupt:
            has_converted = any(outcome.status == "converted" for outcome in self.outcomes)
            raise Interrupted(RESUME_ADVICE if kept_segments or has_converted else "") from None

    def _make_executor(self, item_count: int) -> TaskExecutor:
        jobs, is_segmented = self._parallelism.jobs, bool(self._parallelism.segment_seconds)
        if self._parallelism.scheduler is not None:
            from fishstream.jobs.batch.cluster import DaskExecutor

            return DaskExecutor(self._parallelism.scheduler, self._config.input_options.timeout)
        if jobs > thread_count():
            log.info("there are %d cores to use, so --jobs is limited to that", thread_count())
        if jobs > 1 and len(self.outcomes) == 1 and not is_segmented:
            log.info("--jobs divides one video only with --segment")
        processes = min(jobs, thread_count(), jobs if is_segmented else item_count)
        return InlineExecutor() if processes == 1 else ProcessExecutor(processes)

    def _convert_all(self, executor: TaskExecutor) -> None:
        picker = ReferenceStillPicker()
        for outcome in self.outcomes:
            item = outcome.item
            # Finished stills count too, so that a resumed batch picks the same references.
            shares_fit = item.is_still and len(self.outcomes) > 1
            reference = picker.reference_for(item.source) if shares_fit else None
            if outcome.status == "planned":
                self._start(outcome, reference, executor)
                self._collect(max_active=executor.max_active_items - 1)
        self._collect(max_active=0)

    def _start(
        self, outcome: ItemOutcome, reference: ReferenceStill | None, executor: TaskExecutor
    ) -> None:
        """Submit all the tasks of one item."""
        item = outcome.item
        try:
            active = _ActiveItem(outcome, self._make_builder(item, reference))
        except FishstreamError as error:
            outcome.fail(error)
            self._tracker.finish(item)
            return
        self._active.append(active)
        try:
            with collect_warnings(outcome.warnings, this_thread_only=True):
                tasks = active.builder.remaining_tasks()
            self._tracker.advance(item, 1 - sum(share for _, share in tasks))
            for task, share in tasks:
                progress = TaskProgress(self._tracker, item, share)
                future = executor.submit(task, progress)
                active.futures[future] = progress
                future.add_done_callback(lambda done: self._done_tasks.put((active, done)))
                self._collect()
                if outcome.error:
                    break
        except Exception as error:
            self._fail(active, error)
        active.is_fully_submitted = True
        self._finish_if_done(active)

    def _make_builder(self, item: BatchItem, reference: ReferenceStill | None) -> OutputBuilder:
        config, seconds = self._config, self._parallelism.segment_seconds
        if self._record:  # a folder's takes are already known, so no file looks for its chapters
            chapters = item.later_chapters
            config = config.with_input_options(join=bool(chapters), following=chapters)
        if seconds and not item.is_still and item.output.suffix.lower() in MUXERS:
            return SegmentedOutputBuilder(item, config, seconds, self._motion_progress)
        return OutputBuilder(item, config, reference)

    def _collect(self, max_active: int | None = None) -> None:
        """Take the results of finished tasks, waiting until at most `max_active` items are left."""
        while not self._done_tasks.empty() or (
            max_active is not None and len(self._active) > max_active
        ):
            active, future = get_interruptibly(self._done_tasks)
            progress = active.futures.pop(future)
            try:
                result = future.result()
                progress(result.frames, result.frames)
                active.results.append(result)
                active.outcome.warnings += result.warnings
            except Exception as error:
                self._fail(active, error)
            self._finish_if_done(active)

    def _fail(self, active: _ActiveItem, error: Exception) -> None:
        """Keep an item's first error, and cancel its other tasks."""
        if active.outcome.error is None:
            active.outcome.fail(as_fishstream_error(error))
            for future in reversed(active.futures):
                future.cancel()

    def _finish_if_done(self, active: _ActiveItem) -> None:
        """Once an item has no task left, move its output into place or clean up after it."""
        if active.futures or not active.is_fully_submitted:
            return
        outcome, builder = active.outcome, active.builder
        outcome.segments = builder.segment_count
        outcome.segments_reused = builder.segments_reused
        try:
            if outcome.error is None:
                with collect_warnings(outcome.warnings, this_thread_only=True):
                    result = builder.combine(active.results)
                builder.commit(result, self._record, self._replaceable)
                outcome.status = "converted"
                outcome.frames = result.frames
        except Exception as error:
            self._fail(active, error)
        if outcome.error and (kept := builder.abort()):
            advice = f"{kept} finished segment(s) are kept; {RESUME_ADVICE}"
            outcome.fail(FishstreamError(f"{outcome.error}; {advice}"))
        self._active.remove(active)
        self._tracker.finish(outcome.item)
