"""A clip of a minute beside ffmpeg, and memory against a tenth of it."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, interleaved, ratio_row
from benchmarks.contest import megabytes, speed_row, stitching


def measure(folder: Path, runs: int) -> Iterator[Row]:
    short, long = stitching(folder, 6), stitching(folder, 60)
    tenth = short.ours()
    peer, own = interleaved(runs, long.ffmpeg, long.ours)
    yield speed_row("3840x1920, `ultrafast`, 60 s", long, peer, own, 1.25)
    name = "Peak memory at ten times the length"
    yield ratio_row(name, megabytes(own), [tenth.megabytes] * runs, at_most=1.1, unit="MB")
