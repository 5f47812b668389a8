"""One output on its way: from its tasks, through its workspace, to its name."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError, UsageError
from fishstream.jobs.batch import pieces, serialize
from fishstream.jobs.batch.inputs import Item
from fishstream.jobs.batch.ledger import Ledger
from fishstream.jobs.batch.serialize import Identity
from fishstream.jobs.batch.shared_fits import Example
from fishstream.jobs.batch.tasks import Made, PieceTask, Task, WholeTask, motion_path
from fishstream.jobs.batch.workspace import Workspace, naming_the_output, staging_path
from fishstream.jobs.convert import NoFramesError, Progress, make_job
from fishstream.jobs.motion import measured, mention_motion_data
from fishstream.media.opening import open_source
from fishstream.media.read.filenames import first_file
from fishstream.media.read.probing import check_frame_count
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.write.numbering import numbered, remove_older
from fishstream.media.write.segments import concatenate_segments
from fishstream.media.write.sink import Job
from fishstream.media.write.stills import face_files, wants_face_files
from fishstream.motion.correction import Correction
from fishstream.system.outputs import cannot_write, check_output, commit, replacing

log = logging.getLogger(__name__)


class Assembly:
    """An output that one task makes whole."""

    def __init__(self, item: Item, order: ConvertConfig, example: Example | None = None) -> None:
        self.item = item
        self._order = order
        self._example = example
        self._identity = Identity.of(first_file(item.source))
        self._workspace = Workspace(item.output)

    def tasks(self) -> list[tuple[Task, float]]:
        """What is left to do, each with its share of the whole."""
        self._workspace.clear()
        return [(WholeTask(*self._basics(), self._order, self._example), 1.0)]

    def _basics(self) -> tuple[Path, Identity, Path, Path]:
        return self.item.source, self._identity, self.item.output, self._workspace.folder

    def assemble(self, results: Sequence[Made]) -> Made:
        return results[0]

    def deliver(self, made: Made, ledger: Ledger | None, replaceable: Collection[Path]) -> None:
        """Give the finished files their names."""
        targets = [self.item.output.with_name(path.name) for path in made.files]
        for target in targets:
            check_output(target, self._order.overwrite or target in replaceable, made.read)
        if ledger:
            ledger.record(self.item, self._identity, made.read, made.files)
        try:
            for path, target in zip(made.files, targets, strict=True):
                commit(path, target)
        except OSError as error:
            raise cannot_write(self.item.output, error) from None
        if self._order.overwrite and self.item.output.suffix.lower() in STILL_SUFFIXES:
            patterns = self.item.output, *face_files(self.item.output)
            remove_older([each for each in patterns if numbered(each, 1) in targets], made.frames)
        self._workspace.leave()

    def abandon(self) -> int:
        """Returns how many pieces are kept for another run."""
        self._workspace.leave()
        return 0


class AssemblyOfPieces(Assembly):
    def __init__(
        self, item: Item, order: ConvertConfig, length: Fraction, measuring: Progress | None
    ) -> None:
        super().__init__(item, order)
        self._measuring = measuring
        self._length = length
        self._split: pieces.Split | None = None
        self._job: Job
        self.count = 0
        self.reused = 0

    def tasks(self) -> list[tuple[Task, float]]:
        folder, order = self._workspace.folder, self._order
        with open_source(self.item.source, order.input_options) as source:
            split = pieces.load_or_plan(folder, source, order, self._length)
        if wants_face_files(split.settings):
            raise UsageError("--faces files writes stills, and --segment is for video")
        self._job = make_job(order, source.info, split.settings)
        whole = pieces.whole_pieces(folder, split)
        self._workspace.clear(keep=pieces.files_of(folder, whole) | self._motion_files(split))
        self._split = split
        with naming_the_output(folder, self.item.output):
            serialize.save(folder / pieces.SPLIT_NAME, split)
        if split.settings.stabilization:
            self._job = replace(self._job, correction=self._correction(split))
        else:
            mention_motion_data(source.info)
        spans = split.spans(order)
        self.count, self.reused = len(spans), len(whole)
        if whole:
            log.info(
                "%s: %d of %d pieces are done already", self.item.source, len(whole), len(spans)
            )
        common = serialize.digest(split), split.settings, split.origin
        return [
            (
                PieceTask(*self._basics(), replace(order, start=start, end=end), index, *common),
                self._share(start, end),
            )
            for index, (start, end) in enumerate(spans)
            if index not in whole
        ]

    def _correction(self, split: pieces.Split) -> Correction | None:
        """Measured once for the whole clip, so that the pieces join without a jump."""
        folder = self._workspace.folder
        path = motion_path(folder, serialize.digest(split))
        if kept := Correction.load(path):
            return kept
        with open_source(self.item.source, self._order.input_options) as source:
            job = measured(source, self._job, self.item.output, self._measuring)
        assert job.correction is not None
        with naming_the_output(folder, self.item.output), replacing(path) as temporary:
            job.correction.save(temporary)
        return job.correction

    def _motion_files(self, split: pieces.Split | None) -> set[Path]:
        path = motion_path(self._workspace.folder, serialize.digest(split))
        return {path} if path.exists() else set()

    def _share(self, start: Fraction, end: Fraction | None) -> float:
        duration = self._job.source.duration
        if duration is None:
            return 1.0
        last = min(self._order.end or duration, duration)
        return float((min(end or last, last) - start) / (last - self._order.start))

    def assemble(self, results: Sequence[Made]) -> Made:
        assert self._split is not None
        folder, item = self._workspace.folder, self.item
        if pieces.split_key(self._job.source, self._order, self._length) != self._split.key:
            self._split = replace(self._split, key="")  # so that none of its pieces is kept
            raise FishstreamError(f"{item.source} changed while it was being converted")
        whole = pieces.whole_pieces(folder, self._split)
        if len(whole) < self.count:
            raise FishstreamError(f"pieces of {item.output} have gone missing; run this again")
        videos = [(folder / note.file, note.timing) for note in whole.values() if note.file]
        if not videos:
            raise NoFramesError
        frames = sum(len(timing.packets) for _, timing in videos)
        self._check_against_source(frames)
        path = staging_path(folder, item.output)
        with naming_the_output(folder, item.output):
            concatenate_segments(videos, path, self._job, self._split.origin)
        check_frame_count(path, frames, item.output)
        return Made(frames, (path,), self._job.source.files)

    def _check_against_source(self, frames: int) -> None:
        if self._order.encoding.fps:  # it drops and repeats frames
            return
        span = self._order.start, self._order.end
        with open_source(self.item.source, self._order.input_options) as source:
            if frames >= (source.count(*span) or 0):
                return
            # Damage leaves packets that give no frame. Decoding tells, and warns of it.
            held = sum(1 for _ in source.frames(*span))
        if frames < held:
            self._split = self._split and replace(self._split, key="")  # no use to another run
            raise FishstreamError(
                f"the pieces hold only {frames} of the {held} frames of {self.item.source};"
                " convert it without --segment"
            )

    def abandon(self) -> int:
        folder = self._workspace.folder
        # Stopped before there was a plan, an earlier run's pieces may still be good.
        split = self._split or serialize.load(folder / pieces.SPLIT_NAME, pieces.Split)
        whole = pieces.whole_pieces(folder, split) if split else {}
        motion = self._motion_files(split)
        self._workspace.leave(
            keep=pieces.files_of(folder, whole) | motion if whole or motion else ()
        )
        return len(whole)
