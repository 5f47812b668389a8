"""What the first run ever loses to compiling, and how soon a first picture is there."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from os import environ
from pathlib import Path
from shutil import which
from statistics import median

import numpy as np

from benchmarks.common import FISHSTREAM, Row, clip, interleaved, ratio_row
from benchmarks.contest import FLAT, seconds, stitching
from benchmarks.live import virtual_screen

FIRST_RUN_AIM = 3  # seconds
PATIENCE = 60
PICTURE_COLOURS = 300  # more than a window's frame and text have


def measure(folder: Path, runs: int) -> Iterator[Row]:
    contest, one_second = stitching(folder, 6), ("--duration", 1)
    webcam_like = clip(folder, 2, FLAT, "fisheye")
    contest.ours(*one_second)
    with tempfile.TemporaryDirectory() as caches:

        def uncached() -> dict[str, str]:
            return {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=caches)}

        peer, own, warm, cold = interleaved(
            runs,
            lambda: contest.ffmpeg("-frames:v", 1),
            lambda: contest.ours("--duration", 0.01),
            lambda: contest.ours(*one_second),
            lambda: contest.ours(*one_second, environment=uncached()),
        )
        yield ratio_row("One frame of 3840x1920 with no flags", seconds(peer), seconds(own))
        lost = np.subtract(seconds(cold), seconds(warm)).tolist()
        yield _first_run_row("What the first conversion ever loses", lost)
        name = "The first preview ever, to its first picture"
        if not which("Xvfb"):
            yield Row(name, "not measured", detail="Xvfb is not installed")
            return
        yield _first_run_row(name, [_first_picture(webcam_like, uncached()) for _ in range(runs)])


def _first_picture(source: Path, environment: dict[str, str]) -> float:
    """Seconds until a real window shows many colours. Xvfb keeps its screen in a file."""
    with tempfile.TemporaryDirectory() as folder, virtual_screen("-fbdir", folder):
        screen = np.memmap(next(Path(folder).iterdir()), np.uint32, "r")[1024::997]
        command = [*FISHSTREAM, "preview", source]
        began = time.perf_counter()
        with subprocess.Popen(
            command, env=environ | environment, stderr=subprocess.DEVNULL
        ) as process:
            try:
                while len(np.unique(screen)) < PICTURE_COLOURS:
                    if process.poll() is not None or time.perf_counter() > began + PATIENCE:
                        raise AssertionError("the preview showed no picture")
                    time.sleep(0.02)
                return time.perf_counter() - began
            finally:
                process.kill()


def _first_run_row(measure: str, times: list[float]) -> Row:
    spread = f"{median(times):.1f} s ({min(times):.1f} to {max(times):.1f})"
    return Row(measure, spread, f"under {FIRST_RUN_AIM} s", median(times) < FIRST_RUN_AIM)
