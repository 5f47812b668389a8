"""The largest frames that cameras record, and a slower encoder, with no flags."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, interleaved, ratio_row
from benchmarks.contest import megabytes, speed_row, stitching


def measure(folder: Path, runs: int) -> Iterator[Row]:
    contests = {
        "5760x2880 10-bit HEVC, 4 s": stitching(folder, 4, (5760, 2880), "yuv420p10le", "hevc"),
        "7680x3840, 4 s": stitching(folder, 4, (7680, 3840)),
        "3840x1920, x264 `veryfast`, 6 s": stitching(folder, 6)._replace(preset="veryfast"),
    }
    for name, contest in contests.items():
        contest.ours("--duration", 0.1)  # compiles, if that is still to do
        peer, floor, own = interleaved(runs, contest.ffmpeg, contest.floor, contest.ours)
        yield speed_row(name, contest, peer, own, None, floor)
        yield ratio_row(
            "Its peak memory, over ffmpeg's", megabytes(own), megabytes(peer), unit="MB"
        )
