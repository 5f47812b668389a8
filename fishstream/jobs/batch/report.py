"""Tracks the progress of a batch, and holds the outcome of each of its files."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from fishstream.errors import FishstreamError
from fishstream.jobs.batch.inputs import BatchItem

# It is called with the number of files done, the fraction of all work done, and the frames written.
BatchProgress = Callable[[int, float, int], None]


@dataclass
class ItemOutcome:
    """Says what has happened to one item of a batch."""

    item: BatchItem
    status: Literal["planned", "converted", "skipped", "failed"] = "planned"
    error: FishstreamError | None = None
    frames: int | None = None
    segments: int | None = None
    segments_reused: int | None = None  # from an earlier run
    warnings: list[str] = field(default_factory=list)

    def fail(self, error: FishstreamError) -> None:
        self.status = "failed"
        self.error = error

    def as_json(self) -> dict[str, object]:
        """Return its entry in `convert --json`, whose keys are released."""
        return {
            "input": str(self.item.source),
            "output": str(self.item.output),
            "status": self.status,
            "error": self.error and str(self.error),
            "warnings": list(dict.fromkeys(self.warnings)),
            "frames": self.frames,
            "pieces": self.segments,
            "pieces_reused": self.segments_reused,
        }


class BatchProgressTracker:
    """Adds up the progress of tasks on any thread, and weights each item by its size in bytes."""

    def __init__(self, outcomes: Sequence[ItemOutcome], callback: BatchProgress) -> None:
        planned = [outcome.item for outcome in outcomes if outcome.status == "planned"]
        self._weights = {item: _weight(item) for item in planned}
        self._total_weight = sum(self._weights.values())
        self._callback = callback
        self._lock = threading.Lock()
        self._finished_items = len(outcomes) - len(planned)
        self._finished_weight = 0
        self._fractions: dict[BatchItem, float] = {}  # done of each item that is in progress
        self._frames = 0

    def advance(self, item: BatchItem, fraction: float, frames: int = 0) -> None:
        """Count a further fraction of an item as done, and further frames as written."""
        with self._lock:
            self._fractions[item] = self._fractions.get(item, 0.0) + fraction
            self._frames += frames
            self._report()

    def finish(self, item: BatchItem) -> None:
        with self._lock:
            self._fractions.pop(item, None)
            self._finished_weight += self._weights[item]
            self._finished_items += 1
            self._report()

    def _report(self) -> None:
        partly_done = sum(self._weights[item] * done for item, done in self._fractions.items())
        fraction = (self._finished_weight + partly_done) / self._total_weight
        self._callback(self._finished_items, fraction, self._frames)


class TaskProgress:
    """Passes the progress of one task, which is `share` of an item's work, to the tracker."""

    def __init__(self, tracker: BatchProgressTracker, item: BatchItem, share: float) -> None:
        self._tracker = tracker
        self._item = item
        self._share = share
        self._fraction = 0.0
        self._frames = 0

    def __call__(self, frames: int, expected: int | None) -> None:
        fraction = min(frames / expected, 1.0) if expected else 0.0
        gained = (fraction - self._fraction) * self._share
        self._tracker.advance(self._item, gained, frames - self._frames)
        self._fraction = fraction
        self._frames = frames


def _weight(item: BatchItem) -> int:
    with suppress(OSError):
        return 1 + sum(path.stat().st_size for path in (item.source, *item.partners))
    return 1
