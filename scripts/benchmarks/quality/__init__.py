"""Judges each automatic correction against the truth, and against the same command without it.

Each part is a module with `measure(folder, sheets)`, which yields rows and saves contact sheets.
`scripts/bench quality` runs them all, and `scripts/bench quality.seams` runs one.
"""

import importlib
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row

ROOT = Path(__file__).parents[3]
SHEETS = ROOT / "build" / "quality"
PARTS = tuple(part.name for part in pkgutil.iter_modules(__path__) if part.name != "sheets")

sys.path.append(str(ROOT / "tests"))  # the tests and the benchmark film the same rigs


def measure(folder: Path, runs: int, parts: tuple[str, ...] = PARTS) -> Iterator[Row]:
    """The results are repeatable, so `runs` is not used."""
    SHEETS.mkdir(parents=True, exist_ok=True)
    for part in parts:
        yield from importlib.import_module(f"{__name__}.{part}").measure(folder, SHEETS)
    yield Row("Contact sheets", str(SHEETS))
