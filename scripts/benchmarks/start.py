"""How soon the first frame is there, with the compiled code cached and without."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import Row, interleaved, ratio_row
from benchmarks.whole import stitching

FIRST_RUN_AIM = 10  # seconds


def measure(folder: Path, runs: int) -> list[Row]:
    contest = stitching(folder, 6)
    # With the sampler that a whole clip would get, although one frame does not pay for it.
    one_frame = ["--duration", 0.01, "--sampler", "numba"]

    def first_run_ever() -> float:
        with tempfile.TemporaryDirectory() as empty:
            return contest.ours(*one_frame, environment={"NUMBA_CACHE_DIR": empty}).seconds

    contest.ours(*one_frame)
    peer, own, cold = interleaved(
        runs,
        lambda: contest.ffmpeg("-frames:v", 1).seconds,
        lambda: contest.ours(*one_frame).seconds,
        first_run_ever,
    )
    spread = f"{median(cold):.1f} s ({min(cold):.1f} to {max(cold):.1f})"
    return [
        ratio_row("Start to first frame written, 3840x1920", peer, own, at_least=1),
        Row("The same on the first run ever", spread, "under 10 s", median(cold) < FIRST_RUN_AIM),
    ]
