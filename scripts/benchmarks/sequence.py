"""Stills to video: memory at 100 and at 10,000 pictures, and the time beside ffmpeg."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.common import FFMPEG, FISHSTREAM, LENS_FOV, Row, clip, interleaved, ratio_row, run

SIZE = (1280, 640)
FEW, SOME, MANY = 100, 1000, 10_000
DIFFERENT = 30  # pictures; the others are links to these
ENCODING = ["-preset", "ultrafast", "-crf", "20", "-pix_fmt", "yuv420p"]


def pictures(folder: Path, count: int) -> Path:
    pattern = folder / f"sequence-{count}" / "%05d.jpg"
    if not pattern.parent.exists():
        pattern.parent.mkdir()
        run(*FFMPEG, "-i", clip(folder, 1, SIZE), "-q:v", 3, "-start_number", 0, pattern)
        for number in range(DIFFERENT, count):
            os.link(str(pattern) % (number % DIFFERENT), str(pattern) % number)
    return pattern


def measure(folder: Path, runs: int) -> Iterator[Row]:
    output = folder / "sequence.mp4"
    lenses = ["--from", "dual-fisheye", "--lens-fov", LENS_FOV, "--no-fit", "--sampler", "numba"]
    options = [*lenses, "--preset", "ultrafast", "-q", "--overwrite", "-o", output]
    few, some, many = (
        partial(run, *FISHSTREAM, "convert", pictures(folder, count), *options)
        for count in (FEW, SOME, MANY)
    )
    warp = f"v360=dfisheye:e:ih_fov={LENS_FOV}:iv_fov={LENS_FOV}:w={SIZE[0]}:h={SIZE[1]}"
    peer = partial(run, *FFMPEG, "-i", pictures(folder, SOME), "-vf", warp, *ENCODING, output)
    few()  # compiles the kernels
    theirs, ours = ([each.seconds for each in it] for it in interleaved(runs, peer, some))
    yield ratio_row(f"{SOME} JPEGs of 1280x640 to video: speed beside ffmpeg", theirs, ours)
    name = f"Peak memory at {MANY:,} pictures, over that at {FEW}"
    yield ratio_row(name, [many().megabytes], [few().megabytes], at_most=1.1, unit="MB")
