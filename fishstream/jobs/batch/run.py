"""A batch from its plan to its end. One file's failure stays its own."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from queue import SimpleQueue

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.jobs.batch.assembly import Assembly, AssemblyOfPieces
from fishstream.jobs.batch.inputs import Item
from fishstream.jobs.batch.ledger import Ledger
from fishstream.jobs.batch.report import BatchProgress, Outcome, Tally, TaskProgress
from fishstream.jobs.batch.runners import Runner, ThisProcess, as_failure
from fishstream.jobs.batch.shared_fits import Example, Examples
from fishstream.jobs.batch.tasks import Made
from fishstream.jobs.convert import Progress
from fishstream.media.write.encoders import MUXERS, check_encoding
from fishstream.pipeline import Interrupted
from fishstream.system.interrupts import get_interruptibly
from fishstream.system.messages import collect_warnings
from fishstream.system.outputs import check_output, is_locked_by_windows
from fishstream.system.threads import thread_count

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Spread:
    """How the work is divided. None of it changes the frames."""

    jobs: int = 1
    segment: Fraction | None = None
    scheduler: str | None = None


@dataclass(eq=False)
class _UnderWay:
    outcome: Outcome
    assembly: Assembly
    futures: dict["Future[Made]", TaskProgress] = field(default_factory=dict)
    results: list[Made] = field(default_factory=list)
    is_submitted: bool = False


class Batch:
    """Planned when it is created, which writes nothing. Without a ledger nothing is skipped."""

    def __init__(
        self,
        items: Sequence[Item],
        order: ConvertConfig,
        spread: Spread,
        ledger: Ledger | None,
        passed_over: Sequence[Path] = (),
    ) -> None:
        self.passed_over = passed_over
        self._order = order
        self._spread = spread
        self._ledger = ledger
        self._replaceable: set[Path] = set()
        self._under_way: list[_UnderWay] = []
        self._ended: SimpleQueue[tuple[_UnderWay, Future[Made]]] = SimpleQueue()
        self._tally: Tally
        self._measuring: Progress | None = None
        for suffix in {item.output.suffix for item in items}:
            check_encoding(order.encoding, suffix)  # a bad --codec is no one file's fault
        self.outcomes = [self._plan(item) for item in items]

    def _plan(self, item: Item) -> Outcome:
        if item.problem:
            return Outcome(item, "failed", FishstreamError(item.problem))
        try:
            if self._ledger and not self._order.overwrite:
                if self._ledger.is_finished(item):
                    return Outcome(item, "skipped")
                self._replaceable.update(self._ledger.replaceable(item))
            may_replace = self._order.overwrite or item.output in self._replaceable
            can_replace = (
                may_replace and item.output.is_file() and not is_locked_by_windows(item.output)
            )
            if item.output.exists() and not can_replace:
                check_output(item.output, may_replace)  # for its reason to refuse
        except (FishstreamError, OSError) as error:
            return Outcome(item, "failed", as_failure(error))
        return Outcome(item)

    def run(self, progress: BatchProgress, measuring: Progress | None = None) -> None:
        self._measuring = measuring
        planned = sum(outcome.status == "planned" for outcome in self.outcomes)
        if not planned:
            return
        self._tally = Tally(self.outcomes, progress)
        runner = self._runner(planned)
        kept = 0
        try:
            try:
                self._work(runner)
            finally:
                runner.close()
                kept = sum(each.assembly.abandon() for each in self._under_way)
        except KeyboardInterrupt:
            is_worth_resuming = kept or any(each.status == "converted" for each in self.outcomes)
            advice = "the same command carries on from what is finished"
            raise Interrupted(advice if is_worth_resuming else "") from None

    def _runner(self, files: int) -> Runner:
        spread = self._spread
        if spread.scheduler is not None:
            from fishstream.jobs.batch.cluster import Cluster

            return Cluster(spread.scheduler, self._order.input_options.timeout)
        if spread.jobs > thread_count():
            log.info("there are %d cores to use, so --jobs is held to that", thread_count())
        if spread.jobs > 1 and len(self.outcomes) == 1 and not spread.segment:
            log.info("--jobs divides one video only with --segment")
        count = min(spread.jobs, thread_count(), spread.jobs if spread.segment else files)
        if count == 1:
            return ThisProcess()
        from fishstream.jobs.batch.processes import Processes

        return Processes(count)

    def _work(self, runner: Runner) -> None:
        examples = Examples()
        for outcome in self.outcomes:
            item = outcome.item
            # Finished stills count too, so that a resumed batch picks the same examples.
            is_example = item.is_still and len(self.outcomes) > 1
            example = examples.of(item.source) if is_example else None
            if outcome.status == "planned":
                self._begin(outcome, example, runner)
                self._collect(down_to=runner.files_at_once - 1)
        self._collect(down_to=0)

    def _begin(self, outcome: Outcome, example: Example | None, runner: Runner) -> None:
        item = outcome.item
        try:
            work = _UnderWay(outcome, self._assembly(item, example))
        except FishstreamError as error:
            outcome.fail(error)
            self._tally.finish(item)
            return
        self._under_way.append(work)
        try:
            with collect_warnings(outcome.warnings, this_thread_only=True):
                tasks = work.assembly.tasks()
            self._tally.add(item, 1 - sum(share for _, share in tasks))
            for task, share in tasks:
                progress = TaskProgress(self._tally, item, share)
                future = runner.submit(task, progress)
                work.futures[future] = progress
                future.add_done_callback(lambda ended: self._ended.put((work, ended)))
                self._collect()
                if outcome.error:
                    break
        except Exception as error:
            self._fail(work, error)
        work.is_submitted = True
        self._end_if_ready(work)

    def _assembly(self, item: Item, example: Example | None) -> Assembly:
        length, order = self._spread.segment, self._order
        if self._ledger:  # a folder's takes are known, so no file looks for its chapters
            order = order.with_input_options(join=bool(item.following), following=item.following)
        if length and not item.is_still and item.output.suffix.lower() in MUXERS:
            return AssemblyOfPieces(item, order, length, self._measuring)
        return Assembly(item, order, example)

    def _collect(self, down_to: int | None = None) -> None:
        """Take in the tasks that have ended, and wait until only so many files are under way."""
        while not self._ended.empty() or (down_to is not None and len(self._under_way) > down_to):
            work, future = get_interruptibly(self._ended)
            progress = work.futures.pop(future)
            try:
                made = future.result()
                progress(made.frames, made.frames)
                work.results.append(made)
                work.outcome.warnings += made.warnings
            except Exception as error:
                self._fail(work, error)
            self._end_if_ready(work)

    def _fail(self, work: _UnderWay, error: Exception) -> None:
        if work.outcome.error is None:
            work.outcome.fail(as_failure(error))
            for future in reversed(work.futures):
                future.cancel()

    def _end_if_ready(self, work: _UnderWay) -> None:
        if work.futures or not work.is_submitted:
            return
        outcome, assembly = work.outcome, work.assembly
        if isinstance(assembly, AssemblyOfPieces) and assembly.count:
            outcome.pieces, outcome.pieces_reused = assembly.count, assembly.reused
        try:
            if outcome.error is None:
                with collect_warnings(outcome.warnings, this_thread_only=True):
                    made = assembly.assemble(work.results)
                assembly.deliver(made, self._ledger, self._replaceable)
                outcome.status, outcome.frames = "converted", made.frames
        except Exception as error:
            self._fail(work, error)
        if outcome.error and (kept := assembly.abandon()):
            advice = f"{kept} finished piece(s) are kept, and the same command carries on"
            outcome.fail(FishstreamError(f"{outcome.error}; {advice}"))
        self._under_way.remove(work)
        self._tally.finish(outcome.item)
