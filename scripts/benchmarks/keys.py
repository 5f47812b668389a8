"""Only the key press of the `live` topic, for the quick run."""

from pathlib import Path

from benchmarks.common import Row, clip
from benchmarks.live import SIZE, window_rows


def measure(folder: Path, runs: int) -> list[Row]:
    rows = window_rows(clip(folder, 2, SIZE, "fisheye"), seconds=1 + runs)
    return [row for row in rows if row.measure.startswith(("Key press", "Of that"))] or rows
