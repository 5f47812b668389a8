"""One still through the library, maps included, beside the Python packages that do the same."""

from pathlib import Path

import py360convert
from defisheye import Defisheye

from benchmarks.common import Row, interleaved, ratio_row, seconds_of, textured_globe
from fishstream import Dewarper


def measure(folder: Path, runs: int) -> list[Row]:
    globe = textured_globe(1920)
    circle = Dewarper(layout="equirect", to="fisheye", size=(1920, 1920))(globe)
    yaws = iter(range(1, 1000))  # a new one each time, since py360convert keeps its maps
    flat = {"layout": "equirect", "fov": 90, "size": (1920, 1080)}
    square = {"layout": "fisheye", "fit": False, "fov": 120, "size": (1920, 1920)}
    contests = {
        "3840x1920 panorama to 1920x1080, against py360convert": (
            lambda: py360convert.e2p(globe, (90, 58.7), next(yaws), 0, (1080, 1920)),
            lambda: Dewarper(yaw=next(yaws), **flat)(globe),
        ),
        "1920x1920 fisheye to perspective, against defisheye": (
            lambda: Defisheye(circle, dtype="linear", format="circular", pfov=120).convert(),
            lambda: Dewarper(**square)(circle),
        ),
    }
    rows = []
    for name, works in contests.items():
        if len({work().shape for work in works}) != 1:
            raise AssertionError(f"{name}: the two pictures differ in size")
        timers = [lambda work=work: 1000 * seconds_of(work, 3) for work in works]
        rows.append(ratio_row(name, *interleaved(runs, *timers), unit="ms"))
    return rows
