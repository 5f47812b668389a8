"""Rebuilding the maps after a key press, beside OpenCV's own fisheye maps."""

from dataclasses import replace
from itertools import count
from pathlib import Path

import cv2
import numpy as np

from benchmarks.common import Row, interleaved, ratio_row, seconds_of
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens import Lens
from fishstream.geometry.maps import build_maps
from fishstream.geometry.view import View

SIZE = (1920, 1080)
CENTER = (959.5, 539.5)
FOCAL = 500.0
DISTORTION = (0.03, -0.02, 0.003, -0.0005)
VIEW_FOCAL = 960.0  # 90 degrees across
REPEATS = 15


def _matrix(focal: float) -> np.ndarray:
    return np.array([[focal, 0, CENTER[0]], [0, focal, CENTER[1]], [0, 0, 1]])


def measure(folder: Path, runs: int) -> list[Row]:
    lens = Lens.calibrated("kannala-brandt", DISTORTION, (FOCAL, FOCAL), CENTER, SIZE)
    camera = Camera(lenses=(lens,))
    presses = count()

    def ours() -> object:
        return build_maps(camera, SIZE, replace(View(), yaw=next(presses) % 20), SIZE)

    def theirs() -> tuple[np.ndarray, np.ndarray]:
        lens = _matrix(FOCAL), np.array(DISTORTION)
        view = np.eye(3), _matrix(VIEW_FOCAL)
        return cv2.fisheye.initUndistortRectifyMap(*lens, *view, SIZE, cv2.CV_32FC1)

    error = np.abs(np.subtract(ours()[:2], theirs())).max()
    peer, own = interleaved(
        runs, lambda: 1000 * seconds_of(theirs, REPEATS), lambda: 1000 * seconds_of(ours, REPEATS)
    )
    name = "Map rebuild, 1920x1080, against `initUndistortRectifyMap`"
    return [
        ratio_row(name, peer, own, at_least=8, unit="ms"),
        Row("Both give the same maps", f"within {error:.4f} px", "0.01 px", bool(error < 0.01)),
    ]
