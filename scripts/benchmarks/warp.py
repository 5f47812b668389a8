"""The warp alone, beside v360, on each instruction path. Set-up is left out of both."""

import os
import subprocess
import sys
import time
from itertools import cycle, islice
from pathlib import Path

from benchmarks.common import FFMPEG, LENS_FOV, Row, clip, interleaved, ratio_row
from benchmarks.whole import v360_to_equirect

SIZE = (3840, 1920)
DISTINCT_FRAMES = 12  # more than fit in the CPU's caches
FRAMES = 60
# The sampler, and the CPU that numba compiles for; None is this one.
PATHS = [("numba", None), ("numba", "haswell"), ("numba", "generic"), ("opencv", None)]


def _v360_milliseconds(source: Path) -> float:
    """From the times at which FFmpeg hands on the first and the last of frames held in memory."""
    repeated = f"trim=end_frame={DISTINCT_FRAMES},loop=-1:{DISTINCT_FRAMES}"
    filters = f"{repeated},{v360_to_equirect(SIZE)},crop=2:2"
    frames = ["-frames:v", str(DISTINCT_FRAMES + FRAMES), "-fps_mode", "passthrough"]
    output = ["-flush_packets", "1", "-threads", "1", "-f", "rawvideo", "-"]
    all_cores = ["-filter_threads", "0"]  # or the filters would take the encoder's one thread
    command = [*FFMPEG, *all_cores, "-i", str(source), "-vf", filters, *frames, *output]
    arrivals = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0) as process:
        while process.stdout.read(6):  # one 2x2 frame
            arrivals.append(time.perf_counter())
    return 1000 * (arrivals[-1] - arrivals[-1 - FRAMES]) / FRAMES


def _time_our_warp(source: Path, sampler: str) -> None:
    from dataclasses import replace

    from fishstream.frames import Frame
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.profiles.options import read_options
    from fishstream.render.renderer import Renderer

    options = {"layout": "dual-fisheye", "lens_fov": LENS_FOV, "size": SIZE, "fit": False}
    with open_source(source) as opened:
        settings = replace(make_plan(opened, read_options(options)).settings, sampler=sampler)
        frames = list(islice(opened.frames(), DISTINCT_FRAMES))
    renderer = Renderer(settings, SIZE, frames[0].format)
    outs = [renderer.render(frame, Frame.empty(SIZE, renderer.format)) for frame in frames[:4]]
    began = time.perf_counter()
    for frame, out in islice(zip(cycle(frames), cycle(outs)), FRAMES):
        renderer.render(frame, out)
    milliseconds = 1000 * (time.perf_counter() - began) / FRAMES
    print(
        os.environ.get("NUMBA_CPU_NAME", "native") if sampler == "numba" else "cv2.remap",
        milliseconds,
    )


def measure(folder: Path, runs: int) -> list[Row]:
    source = clip(folder, 6)

    def ours(sampler: str, cpu: str | None) -> list[str]:
        target = [f"NUMBA_CPU_NAME={cpu}", "NUMBA_CPU_FEATURES="] if cpu else []
        command = ["env", *target, sys.executable, "-m", __name__, source, sampler]
        return subprocess.check_output(command, text=True).split()

    contenders = [lambda path=path: ours(*path) for path in PATHS]
    peer, *results = interleaved(runs, lambda: _v360_milliseconds(source), *contenders)
    rows = []
    for path, timings in zip(PATHS, results, strict=True):
        name = f"Warp alone against `v360`: {timings[0][0]}"
        own = [float(milliseconds) for _, milliseconds in timings]
        rows.append(
            ratio_row(name, peer, own, at_least=2.5 if path == PATHS[0] else None, unit="ms")
        )
    return rows


if __name__ == "__main__":
    _time_our_warp(Path(sys.argv[1]), sys.argv[2])
