"""What a worker is given to do. A task holds paths and settings, never frames."""

import shutil
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.jobs.batch import serialize
from fishstream.jobs.batch.pieces import Note, note_path
from fishstream.jobs.batch.serialize import Identity
from fishstream.jobs.batch.shared_fits import Example, SharedFits
from fishstream.jobs.batch.workspace import fresh_name, naming_the_output, staging_path
from fishstream.jobs.convert import Converter, NoFramesError, Progress, make_job, plan_job
from fishstream.jobs.motion import measured
from fishstream.media.opening import open_source
from fishstream.media.read.filenames import first_file
from fishstream.media.write.outputs import check_target, open_sink
from fishstream.media.write.segments import SegmentSink, SegmentTiming
from fishstream.motion.correction import Correction
from fishstream.settings import Settings
from fishstream.system.messages import collect_warnings


@dataclass
class Tools:
    """What a worker keeps from one task to the next."""

    converter: Converter = field(default_factory=Converter)
    fits: SharedFits = field(default_factory=SharedFits)


class Made(NamedTuple):
    frames: int
    files: tuple[Path, ...] = ()  # in the workspace, under their final names
    read: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Task(ABC):
    source: Path
    identity: Identity
    output: Path
    workspace: Path
    order: ConvertConfig

    def run(self, tools: Tools, progress: Progress) -> Made:
        with collect_warnings([]) as warnings:
            return self._run(tools, progress)._replace(warnings=tuple(warnings))

    @abstractmethod
    def _run(self, tools: Tools, progress: Progress) -> Made: ...


@dataclass(frozen=True)
class WholeTask(Task):
    example: Example | None = None  # for a still

    def _run(self, tools: Tools, progress: Progress) -> Made:
        path = staging_path(self.workspace, self.output)
        try:
            with naming_the_output(self.workspace, self.output):
                return self._convert(path, tools, progress)
        except BaseException:
            shutil.rmtree(path.parent, ignore_errors=True)
            raise

    def _convert(self, path: Path, tools: Tools, progress: Progress) -> Made:
        request = self.order
        with open_source(self.source, request.input_options) as source:
            check_target(path, source, overwrite=False)
            settings = self.example and tools.fits.settings(source, request, self.example)
            job = plan_job(source, self.order, settings, path)
            # No frame is made yet, but a task that has been cancelled finds out as it reports.
            job = measured(source, job, path, lambda _, expected: progress(0, expected))
            frames = tools.converter.run(source, job, open_sink(path, job), progress)
        return Made(frames, tuple(sorted(path.parent.iterdir())), source.info.files)


@dataclass(frozen=True)
class PieceTask(Task):
    """The order's start and end are the piece's."""

    index: int
    split: str
    settings: Settings
    origin: Fraction

    def _run(self, tools: Tools, progress: Progress) -> Made:
        order = self.order
        path = self.workspace / f"piece-{self.index:05}-{fresh_name()}{self.output.suffix}"
        note = Note(self.split, None, None, SegmentTiming())
        with (
            naming_the_output(self.workspace, self.output),
            open_source(self.source, order.input_options) as source,
        ):
            job = make_job(order, source.info, self.settings)
            if self.settings.stabilization:
                job = replace(job, correction=self._correction())
            sink = SegmentSink(path, job, self.origin)
            try:
                tools.converter.run(source, job, sink, progress)
                note = replace(note, file=path.name, identity=Identity.of(path), timing=sink.timing)
            except NoFramesError:
                pass  # a gap in the recording
            if not self.identity.is_in(first_file(self.source)):
                raise FishstreamError(f"{self.source} changed while it was being converted")
            serialize.save(note_path(self.workspace, self.index), note)
        return Made(len(note.timing.packets))

    def _correction(self) -> Correction:
        correction = Correction.load(motion_path(self.workspace, self.split))
        if correction is None:
            raise FishstreamError(f"the motion of {self.source} has gone missing; run this again")
        return correction


def motion_path(workspace: Path, split: str) -> Path:
    """Where the whole clip's motion is kept, for its pieces and for a resumed run."""
    return workspace / f"motion-{split}.npz"
