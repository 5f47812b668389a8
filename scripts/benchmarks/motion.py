"""What measuring a camera's motion costs, and how true it stays over a minute."""

import math
import sys
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np

from benchmarks.common import (
    FFMPEG,
    LENS_FOV,
    RATE,
    Row,
    clip,
    interleaved,
    ratio_row,
    run,
    seconds_of,
)
from fishstream.demo import DemoSource
from fishstream.frames import Frame
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.space import rotation
from fishstream.jobs.motion import measure as measure_motion
from fishstream.media.opening import open_source
from fishstream.media.read.source import Frames
from fishstream.motion.rotations import rotation_angle
from fishstream.settings import StabilizationOptions

SHORT, LONG = 6, 60  # seconds
CAMERA_BIT_RATE = 60_000_000
RIG_SIZE = (768, 384)
SWING_SECONDS = 6
MEASURE_A_FILE = """
import sys
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.jobs.motion import measure
from fishstream.media.opening import open_source
from fishstream.settings import Steadying
with open_source(sys.argv[1]) as source:
    camera = Camera("dual-fisheye", default_lenses("dual-fisheye", source.info.size))
    measure(source, camera, Steadying(stabilize=True))
"""


def measure(folder: Path, runs: int) -> list[Row]:
    light = clip(folder, SHORT)
    costs = [row for path in (_as_a_camera_records(light), light) for row in _costs(path, runs)]
    return [*costs, _memory(folder), *_rig()]


def _as_a_camera_records(source: Path) -> Path:
    """With a sensor's noise and a camera's bit rate, which decoding takes longer over."""
    path = source.with_stem(f"{source.stem}-noisy")
    if not path.exists():
        encoding = ["-preset", "superfast", "-b:v", CAMERA_BIT_RATE, "-g", RATE, "-bf", 0]
        run(*FFMPEG, "-i", source, "-vf", "noise=alls=4:allf=t", *encoding, path)
    return path


def _pair(size: tuple[int, int]) -> Camera:
    lenses = default_lenses("dual-fisheye", size)
    return Camera("dual-fisheye", tuple(lens.with_fov(LENS_FOV) for lens in lenses))


def _costs(path: Path, runs: int) -> list[Row]:
    name = f"Measuring 3840x1920 at {path.stat().st_size * 8 / SHORT / 1e6:.0f} Mbit/s"
    with open_source(path) as source:
        camera = _pair(source.info.size)

        def measuring(level: bool) -> float:
            options = StabilizationOptions(stabilize=True, level=level)
            return seconds_of(lambda: measure_motion(source, camera, options))

        measuring(level=True)  # loads the kernels
        decoding, plain, level = interleaved(
            runs,
            lambda: seconds_of(lambda: sum(1 for _ in source.frames())),
            lambda: measuring(level=False),
            lambda: measuring(level=True),
        )
    return [
        ratio_row(f"{name}, over decoding it", plain, decoding, at_most=1.5),
        ratio_row("The same with `--level`", level, decoding),
    ]


def _memory(folder: Path) -> Row:
    short, long = (
        run(sys.executable, "-c", MEASURE_A_FILE, clip(folder, seconds)).megabytes
        for seconds in (SHORT, LONG)
    )
    name = f"Memory to measure {LONG} s, over {SHORT} s"
    return ratio_row(name, [long], [short], at_most=1.1, unit="MB")


class Rig(DemoSource):
    """Two lenses that shake and swing by 90 degrees, with a chequered mount below."""

    def turn_at(self, time: float) -> np.ndarray:
        swing = rotation(yaw=45 - 45 * math.cos(math.tau * time / SWING_SECONDS))
        return swing @ self.pose_at(time)[1]

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        width, height = RIG_SIZE
        squares = np.random.default_rng(0).choice(np.uint8([0, 255]), (height // 40, width // 8))
        mount = cv2.resize(squares, (width, height // 4), interpolation=cv2.INTER_NEAREST)
        for index in range(LONG * RATE):
            picture = self.picture(self.pose_at(0)[0], self.turn_at(index / RATE))
            picture[-len(mount) :] = mount[..., None]
            yield Frame.of(picture, Fraction(index, RATE))


def _rig() -> list[Row]:
    rig = Rig(_pair(RIG_SIZE), RIG_SIZE, shake=True)
    correction = measure_motion(
        rig, _pair(RIG_SIZE), StabilizationOptions(lock_direction=True, level=True)
    )
    seen = np.array([rig.turn_at(time) @ correction.at(time) for time in correction.times])
    wander = np.degrees(rotation_angle(seen[0].T @ seen)).max()
    lean = np.degrees(np.arccos(seen[:, 1, 1].min()))
    return [
        Row(f"Wander of a locked rig in {LONG} s", f"{wander:.2f}°", "under 1°", bool(wander < 1)),
        Row("Its lean", f"{lean:.2f}°", "under 2°", bool(lean < 2)),
    ]
