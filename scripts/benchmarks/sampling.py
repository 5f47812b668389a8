"""Stills from a video: one frame in 30 beside decoding alone, and memory against their number."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import FISHSTREAM, RATE, Row, Usage, clip, interleaved, ratio_row, run

SECONDS = 30
DECODE = """
import sys, av
with av.open(sys.argv[1]) as file:
    file.streams.video[0].codec_context.thread_type = "AUTO"
    for frame in file.decode(video=0):
        pass
"""


def stills(source: Path, folder: Path, *options: object) -> Usage:
    lenses = "--from", "dual-fisheye", "--no-fit"
    output = "--quiet", "--overwrite", "-o", folder / "%05d.jpg"
    return run(*FISHSTREAM, "convert", source, *lenses, *options, *output)


def measure(folder: Path, runs: int) -> Iterator[Row]:
    source = clip(folder, SECONDS)
    contenders = (
        lambda: stills(source, folder / "sampled", "--fps", 1),
        lambda: run(sys.executable, "-c", DECODE, source),
    )
    contenders[0]()  # compiles
    own, decoding = interleaved(runs, *contenders)
    name = f"3840x1920, {SECONDS} s, one frame in {RATE} to JPEG, against decoding alone"
    for label, field in ("time", "seconds"), ("CPU time", "cpu_seconds"):
        above, below = ([getattr(each, field) for each in side] for side in (own, decoding))
        yield ratio_row(f"{name}: {label}", above, below, at_most=1.5)

    small = clip(folder, 10_000 // RATE + 1, (640, 320))
    few, many = (
        stills(small, folder / f"stills-{count}", "--fps", RATE, "--duration", count / RATE)
        for count in (100, 10_000)
    )
    name = "Peak memory for 10,000 stills of 640x320, against 100"
    yield ratio_row(name, [many.megabytes], [few.megabytes], at_most=1.1, unit="MB")
