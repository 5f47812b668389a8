"""The warp alone, beside v360, on each instruction path. Set-up is left out of both."""

import platform
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from benchmarks.common import FFMPEG, LENS_FOV, Row, clip, interleaved, ratio_row
from benchmarks.contest import v360_to_equirect

SIZE = (3840, 1920)
DISTINCT_FRAMES = 12  # more than fit in the CPU's caches
FRAMES = 48
TARGETS = {"yuv420p": 3.5, "yuv420p10le": 2.5}
# The sampler, and the x86 CPU that numba compiles for; None is this one. The first is judged.
PATHS = {
    "this CPU": ("numba", None),
    "AVX2": ("numba", "haswell"),
    "SSE2": ("numba", "generic"),
    "`cv2.remap`": ("opencv", None),
}


def _v360_milliseconds(source: Path) -> float:
    """From the times at which FFmpeg hands on the first and the last of frames held in memory."""
    repeated = f"trim=end_frame={DISTINCT_FRAMES},loop=-1:{DISTINCT_FRAMES}"
    filters = f"{repeated},{v360_to_equirect(SIZE)},crop=2:2,format=yuv420p"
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

    from fishstream.cli.app import tune_process
    from fishstream.config import ConvertConfig
    from fishstream.frames import Frame
    from fishstream.jobs.plan import make_plan
    from fishstream.media.opening import open_source
    from fishstream.render.warper import Renderer

    tune_process()
    options = {"layout": "dual-fisheye", "lens_fov": LENS_FOV, "size": SIZE, "fit": False}
    with open_source(source) as opened:
        settings = replace(
            make_plan(opened, ConvertConfig.from_options(options)).settings, sampler=sampler
        )
        frames = list(islice(opened.frames(), DISTINCT_FRAMES))
    renderer = Renderer(settings, SIZE, frames[0].format)
    outs = [renderer.render(frame, Frame.empty(SIZE, renderer.format)) for frame in frames[:4]]
    began = time.perf_counter()
    for frame, out in islice(zip(cycle(frames), cycle(outs)), FRAMES):
        renderer.render(frame, out)
    milliseconds = 1000 * (time.perf_counter() - began) / FRAMES
    print(milliseconds)


def _our_milliseconds(source: Path, sampler: str, cpu: str | None) -> float:
    target = [f"NUMBA_CPU_NAME={cpu}", "NUMBA_CPU_FEATURES="] if cpu else []
    command = ["env", *target, sys.executable, "-m", __name__, source, sampler]
    return float(subprocess.check_output(command))


def measure(folder: Path, runs: int) -> Iterator[Row]:
    """A single run, as with --quick, takes only this CPU's path."""
    names = list(PATHS)[:1]
    if runs > 1:
        names = [name for name in PATHS if platform.machine() == "x86_64" or not PATHS[name][1]]
    for (pixel_format, target), bits in zip(TARGETS.items(), (8, 10), strict=True):
        source = clip(folder, 6, pixel_format=pixel_format)
        contenders = [partial(_our_milliseconds, source, *PATHS[name]) for name in names]
        peer, *results = interleaved(runs, partial(_v360_milliseconds, source), *contenders)
        for name, own in zip(names, results, strict=True):
            least = target if name == names[0] else None
            yield ratio_row(
                f"Warp alone, {bits} bits: {name}", peer, own, at_least=least, unit="ms"
            )


if __name__ == "__main__":
    _time_our_warp(Path(sys.argv[1]), sys.argv[2])
