"""How soon the first frame is there, with the compiled code cached and without."""

import tempfile
from pathlib import Path
from statistics import median

from benchmarks.common import FISHSTREAM, Row, interleaved, ratio_row, run
from benchmarks.whole import stitching

FIRST_RUN_AIM = 10  # seconds


def measure(folder: Path, runs: int) -> list[Row]:
    contest = stitching(folder, 6)
    # With the sampler that a whole clip would get, although one frame does not pay for it.
    one_frame = ["--duration", 0.01, "--sampler", "numba"]
    output = ["-o", folder / "first.mp4", "--overwrite", "--quiet"]
    fitting = [*FISHSTREAM, "convert", contest.source, *output, *one_frame]

    def uncached() -> dict[str, str]:
        return {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=caches)}

    contest.ours(*one_frame)
    with tempfile.TemporaryDirectory() as caches:
        peer, own, cold, cold_fitting = interleaved(
            runs,
            lambda: contest.ffmpeg("-frames:v", 1).seconds,
            lambda: contest.ours(*one_frame).seconds,
            lambda: contest.ours(*one_frame, environment=uncached()).seconds,
            lambda: run(*fitting, environment=uncached()).seconds,
        )
    return [
        ratio_row("Start to first frame written, 3840x1920", peer, own, at_least=1),
        _first_run_row("The same on the first run ever", cold),
        _first_run_row("The first run ever, with fitting and exposure", cold_fitting),
    ]


def _first_run_row(measure: str, seconds: list[float]) -> Row:
    spread = f"{median(seconds):.1f} s ({min(seconds):.1f} to {max(seconds):.1f})"
    return Row(measure, spread, f"under {FIRST_RUN_AIM} s", median(seconds) < FIRST_RUN_AIM)
