"""How far a batch is, and what became of each file."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

from fishstream.errors import FishstreamError
from fishstream.jobs.batch.inputs import Item

# Called with the files done, the share of all work done, and the frames made.
BatchProgress = Callable[[int, float, int], None]


@dataclass
class Outcome:
    item: Item
    status: Literal["planned", "converted", "skipped", "failed"] = "planned"
    error: FishstreamError | None = None
    frames: int | None = None
    pieces: int | None = None
    pieces_reused: int | None = None
    warnings: list[str] = field(default_factory=list)

    def fail(self, error: FishstreamError) -> None:
        self.status, self.error = "failed", error

    def as_json(self) -> dict[str, object]:
        return {
            "input": str(self.item.source),
            "output": str(self.item.output),
            "status": self.status,
            "error": self.error and str(self.error),
            "warnings": list(dict.fromkeys(self.warnings)),
            "frames": self.frames,
            "pieces": self.pieces,
            "pieces_reused": self.pieces_reused,
        }


class Tally:
    """Adds up the progress of tasks on any thread. A file's work is reckoned by its bytes."""

    def __init__(self, outcomes: Sequence[Outcome], show: BatchProgress) -> None:
        planned = [outcome.item for outcome in outcomes if outcome.status == "planned"]
        self._weights = {item: _weight(item) for item in planned}
        self._total = sum(self._weights.values())
        self._show = show
        self._lock = threading.Lock()
        self._files = len(outcomes) - len(planned)
        self._finished_weight = 0
        self._shares: dict[Item, float] = {}  # of the files that are under way
        self._frames = 0

    def add(self, item: Item, share: float, frames: int = 0) -> None:
        with self._lock:
            self._shares[item] = self._shares.get(item, 0.0) + share
            self._frames += frames
            self._report()

    def finish(self, item: Item) -> None:
        with self._lock:
            self._shares.pop(item, None)
            self._finished_weight += self._weights[item]
            self._files += 1
            self._report()

    def _report(self) -> None:
        begun = sum(self._weights[item] * share for item, share in self._shares.items())
        self._show(self._files, (self._finished_weight + begun) / self._total, self._frames)


class TaskProgress:
    """One task's part in a tally."""

    def __init__(self, tally: Tally, item: Item, share: float) -> None:
        self._tally = tally
        self._item = item
        self._share = share
        self._part = 0.0
        self._frames = 0

    def __call__(self, done: int, expected: int | None) -> None:
        part = min(done / expected, 1.0) if expected else 0.0
        self._tally.add(self._item, (part - self._part) * self._share, done - self._frames)
        self._part, self._frames = part, done


def _weight(item: Item) -> int:
    with suppress(OSError):
        return 1 + sum(path.stat().st_size for path in (item.source, *item.partners))
    return 1
