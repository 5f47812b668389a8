"""What the topics share: rows, interleaved timing, and test clips."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

import cv2
import imageio_ffmpeg
import numpy as np

Result = TypeVar("Result")

FISHSTREAM = [sys.executable, "-m", "fishstream"]
FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-nostdin", "-y"]
RATE = 30
LENS_FOV = 190
LAP_SECONDS = 2  # longer clips repeat one lap
BACK_GAIN = 0.96
BACK_SWAY = 0.1  # degrees
CODECS = {
    "h264": "-c:v libx264 -preset superfast",
    "hevc": "-c:v libx265 -preset ultrafast -x265-params log-level=error",
}


class Row(NamedTuple):
    measure: str
    result: str
    target: str = ""
    met: bool | None = None
    detail: str = ""


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float  # with the children that it waited for
    megabytes: float  # at its peak


# A child's peak memory counts its parent's, so commands are started by this small go-between.
LAUNCHER = """
import os, sys, time
began = time.perf_counter()
silent = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=silent)
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run(*command: object, environment: dict[str, str] | None = None) -> Usage:
    """Run a command to its end. It must succeed."""
    words = [sys.executable, "-S", "-c", LAUNCHER, *map(str, command)]
    figures = subprocess.check_output(words, env=os.environ | (environment or {}))
    return Usage(*map(float, figures.split()))


def seconds_of(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time of one call."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return median(times)


def interleaved(runs: int, *contenders: Callable[[], Result]) -> list[list[Result]]:
    """Each contender's results. They take turns, so that a noisy minute hits them alike."""
    rounds = [[contender() for contender in contenders] for _ in range(runs)]
    return [list(results) for results in zip(*rounds, strict=True)]


def ratio_row(
    measure: str,
    above: Sequence[float],
    below: Sequence[float],
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    unit: str = "s",
) -> Row:
    """The median of `above / below` over the rounds, with its spread."""
    ratios = [first / second for first, second in zip(above, below, strict=True)]
    middle = median(ratios)
    result = f"{middle:.2f}× ({min(ratios):.2f} to {max(ratios):.2f})"
    detail = f"{median(above):.4g} {unit} over {median(below):.4g} {unit}"
    if at_least is not None:
        return Row(measure, result, f"at least {at_least:g}×", middle >= at_least, detail)
    if at_most is not None:
        return Row(measure, result, f"at most {at_most:g}×", middle <= at_most, detail)
    return Row(measure, result, detail=detail)


def clip(
    folder: Path,
    seconds: int,
    size: tuple[int, int] = (3840, 1920),
    layout: str = "dual-fisheye",
    pixel_format: str = "yuv420p",
    codec: str = "h264",
) -> Path:
    """A textured, moving clip through ideal lenses of LENS_FOV degrees. Made once."""
    stem = f"{layout}-{size[0]}x{size[1]}-{pixel_format}-{codec}"
    lap, path = folder / f"{stem}-lap.mp4", folder / f"{stem}-{seconds}s.mp4"
    if not lap.exists():
        _film_lap(lap, size, layout, ["-pix_fmt", pixel_format, *CODECS[codec].split()])
    if not path.exists():
        frames = ["-frames:v", seconds * RATE]
        run(*FFMPEG, "-stream_loop", -1, "-i", lap, *frames, "-c", "copy", path)
    return path


def _film_lap(path: Path, size: tuple[int, int], layout: str, encoding: list[str]) -> None:
    """A camera that turns and nods inside a globe of many-scaled noise.

    A back lens is darker and sways by itself, so that there is exposure and parallax to correct.
    """
    from fishstream.frames import Frame, PixelFormat
    from fishstream.geometry.camera import Camera
    from fishstream.geometry.view import View
    from fishstream.render.warper import Renderer
    from fishstream.settings import Settings

    pixels = PixelFormat(is_yuv=True, channels=1, full_range=False, chroma_step=(2, 2))
    packed = cv2.cvtColor(textured_globe(size[1]), cv2.COLOR_BGR2YUV_I420)
    luma, chroma = packed[: size[1]], packed[size[1] :].reshape(2, size[1] // 2, -1)
    globe = Frame((luma, *chroma), pixels)
    darker = Frame((np.uint8(16.5 + (luma - 16.0) * BACK_GAIN), *chroma), pixels)

    def circle(seen: Frame, width: int, yaw: float, pitch: float) -> tuple[np.ndarray, ...]:
        view = View("fisheye", LENS_FOV, yaw, pitch)
        settings = Settings(Camera("equirect", ()), (view,), (width, size[1]), sampler="auto")
        return Renderer(settings, seen.size, pixels).render(seen).planes

    def picture(phase: float) -> Sequence[np.ndarray]:
        yaw, pitch = 6 * np.sin(phase), 3 * np.cos(phase)
        if layout == "fisheye":
            return circle(globe, size[0], yaw, pitch)
        back = circle(darker, size[0] // 2, yaw + 180 + BACK_SWAY * np.sin(3 * phase), -pitch)
        front = circle(globe, size[0] // 2, yaw, pitch)
        return [np.hstack(planes) for planes in zip(back, front, strict=True)]

    raw = ["-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", f"{size[0]}x{size[1]}", "-r", str(RATE)]
    as_cameras_do = ["-crf", "23", "-g", str(RATE), "-bf", "0"]
    unfinished = path.with_suffix(".part.mp4")
    command = [*FFMPEG, *raw, "-i", "-", *encoding, *as_cameras_do, str(unfinished)]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as encoder:
        for phase in np.linspace(0, 2 * np.pi, LAP_SECONDS * RATE, endpoint=False):
            encoder.stdin.writelines(plane.data for plane in picture(phase))
    unfinished.rename(path)


def textured_globe(height: int) -> np.ndarray:
    random = np.random.default_rng(1)
    globe = np.full((height, 2 * height, 3), 128, np.float32)
    for rows, strength in ((6, 30), (24, 24), (96, 18), (384, 10)):
        noise = random.normal(0, strength, (rows, 2 * rows, 1)) + random.normal(
            0, strength / 3, (rows, 2 * rows, 3)
        )
        globe += cv2.resize(
            noise.astype(np.float32), (2 * height, height), interpolation=cv2.INTER_CUBIC
        )
    return globe.clip(0, 255).astype(np.uint8)
