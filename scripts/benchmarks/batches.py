"""What pieces, large batches and a moving view cost."""

import shutil
from pathlib import Path

import cv2
import numpy as np

from benchmarks.common import FISHSTREAM, RATE, Row, Usage, clip, interleaved, ratio_row, run

SPLIT_SECONDS = 60
SPLIT_SIZE = (1280, 640)
SEGMENT_SECONDS = 10
MOST_SPLIT_RUNS = 3  # they are long, and CPU times vary little
FEW_STILLS, MANY_STILLS = 100, 1000
STILL_SIDE = 320
FULL_SECONDS = 4
FLIGHT = f"""version = 1
[[keyframe]]
time = 0
yaw = -100
[[keyframe]]
time = {FULL_SECONDS}
yaw = 60
pitch = 20
"""


def measure(folder: Path, runs: int) -> list[Row]:
    return [
        *splitting(folder, runs),
        many_stills(folder, runs),
        moving_view(folder, runs),
        *cost_of_a_frame(folder),
    ]


def convert(source: Path, output: Path, *options: object) -> Usage:
    return run(*FISHSTREAM, "convert", source, "-o", output, "--overwrite", "--quiet", *options)


def splitting(folder: Path, runs: int) -> list[Row]:
    """With the defaults: the lenses fitted, their exposure matched, and H.264."""
    source, output = clip(folder, SPLIT_SECONDS, SPLIT_SIZE), folder / "split.mp4"
    convert(source, output, "--duration", 10)  # compiles the kernels
    pieces = ["--segment", SEGMENT_SECONDS]
    single, in_turn, at_once = (
        [usage.cpu_seconds for usage in usages]
        for usages in interleaved(
            min(runs, MOST_SPLIT_RUNS),
            lambda: convert(source, output),
            lambda: convert(source, output, *pieces),
            lambda: convert(source, output, *pieces, "--jobs", 2),
        )
    )
    what = f"CPU time for {SPLIT_SECONDS} s of {SPLIT_SIZE[0]}x{SPLIT_SIZE[1]}"
    name = f"{what}, --segment {SEGMENT_SECONDS}"
    return [
        ratio_row(f"{name}, over a single run", in_turn, single, at_most=1.1),
        ratio_row(f"{name} --jobs 2, over a single run", at_once, single, at_most=1.1),
    ]


def many_stills(folder: Path, runs: int) -> Row:
    """The time to start and fit is taken off, or it would flatter the larger batch."""
    output = folder / "stills-out"

    def seconds_for(count: int) -> float:
        shutil.rmtree(output, ignore_errors=True)
        return convert(stills(folder, count), output).cpu_seconds

    seconds_for(2)
    counts = (2, FEW_STILLS, MANY_STILLS)
    starts, *totals = interleaved(runs, *(lambda n=n: seconds_for(n) for n in counts))
    few, many = (
        [1000 * (total - start) / (count - 2) for total, start in zip(each, starts, strict=True)]
        for count, each in zip(counts[1:], totals, strict=True)
    )
    name = f"CPU time per still, {MANY_STILLS:,} over {FEW_STILLS}"
    return ratio_row(name, many, few, at_most=1.1, unit="ms")


def stills(folder: Path, count: int) -> Path:
    """A folder of one fisheye camera's pictures."""
    path = folder / f"fisheye-stills-{count}"
    path.mkdir(exist_ok=True)
    random = np.random.default_rng(1)
    shape, middle = (STILL_SIDE, STILL_SIDE, 3), (STILL_SIDE // 2, STILL_SIDE // 2)
    circle = cv2.circle(np.zeros(shape, np.uint8), middle, STILL_SIDE * 9 // 20, (1, 1, 1), -1)
    for number in range(len(list(path.iterdir())), count):
        scene = cv2.resize(random.integers(60, 250, (20, 20, 3), np.uint8), shape[:2])
        cv2.imwrite(str(path / f"{number:04}.jpg"), scene * circle)
    return path


def moving_view(folder: Path, runs: int) -> Row:
    source, output = clip(folder, FULL_SECONDS), folder / "view.mp4"
    flight = folder / "flight.toml"
    flight.write_text(FLIGHT)
    view = ["--to", "perspective", "--size", "1920x1080", "--no-fit", "--from", "dual-fisheye"]
    convert(source, output, *view, "--profile", flight, "--duration", 0.2)
    fixed, moving = (
        [FULL_SECONDS * RATE / usage.seconds for usage in usages]
        for usages in interleaved(
            runs,
            lambda: convert(source, output, *view),
            lambda: convert(source, output, *view, "--profile", flight),
        )
    )
    name = "Speed of a moving 1920x1080 view over a fixed one"
    return ratio_row(name, moving, fixed, at_least=0.7, unit="fps")


def cost_of_a_frame(folder: Path) -> list[Row]:
    """The figures from which docs/guides/cluster.md estimates a cluster's need for storage."""
    source, output = clip(folder, FULL_SECONDS), folder / "cost.mp4"
    start = convert(source, output, "--duration", 1 / RATE / 2).cpu_seconds
    whole = convert(source, output).cpu_seconds
    cpu = (whole - start) / (FULL_SECONDS * RATE - 1)
    read, written = (8 * path.stat().st_size / FULL_SECONDS / 1e6 for path in (source, output))
    name = "3840x1920 to equirect in H.264"
    return [
        Row(f"CPU time per frame, {name}", f"{1000 * cpu:.0f} ms", detail="one run"),
        Row(f"Bit rates, {name}", f"{read:.0f} Mbit/s in, {written:.0f} Mbit/s out"),
    ]
