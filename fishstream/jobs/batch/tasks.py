"""Defines the tasks that workers run, and how a task's files become an output.

A task holds paths and settings, never frames, so it can be sent to another process or machine. It
writes into a hidden staging folder beside the output.
"""

import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Collection, Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.jobs.batch.inputs import BatchItem
from fishstream.jobs.batch.record import BatchRecord, FileFingerprint, digest
from fishstream.jobs.batch.shared_fits import ReferenceStill, SharedFits
from fishstream.jobs.convert import Converter, Progress, plan_job
from fishstream.jobs.motion import with_motion_correction
from fishstream.media.opening import open_source
from fishstream.media.read.filenames import first_file
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.write.numbering import numbered, remove_older
from fishstream.media.write.outputs import check_target, open_sink
from fishstream.media.write.stills import face_files
from fishstream.system.messages import collect_warnings
from fishstream.system.outputs import OutputLock, cannot_write, check_output, commit


@dataclass
class WorkerCache:
    """Holds the maps and the fits that a worker reuses from one task to the next."""

    converter: Converter = field(default_factory=Converter)
    fits: SharedFits = field(default_factory=SharedFits)


class TaskResult(NamedTuple):
    """Says what a task has written and read."""

    frames: int
    written: tuple[Path, ...] = ()  # in the staging folder, with their final file names
    read: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Task(ABC):
    """A unit of work for one output."""

    source: Path
    fingerprint: FileFingerprint  # of the source, when the work on this output began
    output: Path
    staging_folder: Path
    config: ConvertConfig

    def run(self, cache: WorkerCache, progress: Progress) -> TaskResult:
        """Do the work, and collect its warnings in the result."""
        with collect_warnings([]) as warnings:
            return self._run(cache, progress)._replace(warnings=tuple(warnings))

    @abstractmethod
    def _run(self, cache: WorkerCache, progress: Progress) -> TaskResult: ...


@dataclass(frozen=True)
class WholeFileTask(Task):
    """Converts a whole input."""

    reference: ReferenceStill | None = None  # whose fit this still may share

    def _run(self, cache: WorkerCache, progress: Progress) -> TaskResult:
        path = new_staging_path(self.staging_folder, self.output)
        try:
            with naming_output_in_errors(self.staging_folder, self.output):
                return self._convert(path, cache, progress)
        except BaseException:
            shutil.rmtree(path.parent, ignore_errors=True)
            raise

    def _convert(self, path: Path, cache: WorkerCache, progress: Progress) -> TaskResult:
        with open_source(self.source, self.config.input_options) as source:
            check_target(path, source, overwrite=False)
            settings = self.reference and cache.fits.settings(source, self.config, self.reference)
            job = plan_job(source, self.config, settings, path)
            # The motion analysis writes no frame. It reports anyway, to notice a cancellation.
            job = with_motion_correction(
                source, job, path, lambda _, expected: progress(0, expected)
            )
            frames = cache.converter.run(source, job, open_sink(path, job), progress)
        return TaskResult(frames, tuple(sorted(path.parent.iterdir())), source.info.files)


class OutputBuilder:
    """Makes one output with a single task, and holds its staging folder meanwhile.

    The batch calls `remaining_tasks`, runs those, and then calls `combine` and `commit`. After any
    failure it calls `abort`.
    """

    segment_count: int | None = None
    segments_reused: int | None = None

    def __init__(
        self, item: BatchItem, config: ConvertConfig, reference: ReferenceStill | None = None
    ) -> None:
        self._item = item
        self._config = config
        self._reference = reference
        self._fingerprint = FileFingerprint.of(first_file(item.source))
        self._staging = StagingFolder(item.output)

    def remaining_tasks(self) -> list[tuple[Task, float]]:
        """Return the tasks to run, each with its share of the work on the whole output."""
        self._staging.clear()
        task = WholeFileTask(
            source=self._item.source,
            fingerprint=self._fingerprint,
            output=self._item.output,
            staging_folder=self._staging.path,
            config=self._config,
            reference=self._reference,
        )
        return [(task, 1.0)]

    def combine(self, results: Sequence[TaskResult]) -> TaskResult:
        """Make the complete output in the staging folder from the results of the tasks."""
        return results[0]

    def commit(
        self, result: TaskResult, record: BatchRecord | None, replaceable: Collection[Path]
    ) -> None:
        """Record the output, and move its files into place. `replaceable` need no --overwrite."""
        output, overwrite = self._item.output, self._config.overwrite
        targets = [output.with_name(path.name) for path in result.written]
        for target in targets:
            check_output(target, overwrite or target in replaceable, result.read)
        if record:
            record.add(self._item, self._fingerprint, result.read, result.written)
        try:
            for path, target in zip(result.written, targets, strict=True):
                commit(path, target)
        except OSError as error:
            raise cannot_write(output, error) from None
        if overwrite and output.suffix.lower() in STILL_SUFFIXES:
            patterns = output, *face_files(output)
            remove_older([each for each in patterns if numbered(each, 1) in targets], result.frames)
        self._staging.release()

    def abort(self) -> int:
        """Clean up, and return the number of segments that are kept for another run."""
        self._staging.release()
        return 0


class StagingFolder:
    """The hidden folder in which an output is made, which one run at a time can lock.

    Its name depends only on the output's name, so a resumed run finds it again.
    """

    def __init__(self, output: Path) -> None:
        self.path = output.with_name(f".fishstream-{digest(output.name)}")
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            with ExitStack() as on_failure:
                self._lock = on_failure.enter_context(OutputLock(output))
                self.path.mkdir(exist_ok=True)
                on_failure.pop_all()
        except OSError as error:
            raise cannot_write(output, error) from None

    def clear(self, keep: Container[Path] = ()) -> None:
        """Delete everything in it but the files in `keep`."""
        with suppress(OSError):
            for path in list(self.path.iterdir()):
                if path.is_dir():
                    shutil.rmtree(path, ignore_errors=True)
                elif path not in keep:
                    path.unlink(missing_ok=True)

    def release(self, keep: Container[Path] = ()) -> None:
        """Unlock the output, and remove the folder unless there are files to keep."""
        self.clear(keep)
        if not keep:
            shutil.rmtree(self.path, ignore_errors=True)
        self._lock.release()


def attempt_id() -> str:
    """Return a random name, since a worker that a cluster has given up on may still be writing."""
    return secrets.token_hex(4)


def new_staging_path(staging_folder: Path, output: Path) -> Path:
    """Create an empty subfolder, and return the output's file name in it."""
    folder = staging_folder / attempt_id()
    try:
        folder.mkdir()
    except OSError as error:
        raise cannot_write(output, error) from None
    return folder / output.name


@contextmanager
def naming_output_in_errors(staging_folder: Path, output: Path) -> Iterator[None]:
    """Report a failure to write in the staging folder as a failure to write the output."""
    try:
        yield
    except FishstreamError as error:
        message = str(error)
        if not message.startswith(f"cannot write {staging_folder}"):
            raise
        raise FishstreamError(f"cannot write {output}: {message.rpartition(': ')[2]}") from None
