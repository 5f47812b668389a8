"""Rolling shutter: a sensor reads its rows one after another, while the camera turns.

A sweep is that turn at a few moments of one readout: vectors in the camera's axes, which take
each moment's rays to those of the middle row. A scan is the way that the readout crosses a frame.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size
from fishstream.motion import rotations
from fishstream.motion.picture import fitting
from fishstream.motion.picture.matching import Pairs
from fishstream.motion.sensors import Series
from fishstream.motion.track import Track

MOMENTS = np.linspace(-0.5, 0.5, 7)  # in readouts, from the middle row
SCANS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])  # down, up, right and left
LEAST_GAIN = 0.99  # of what corners miss by, with no correction
NOISE = 1e-3  # radians
NODES = 48  # along each side of a lens's part of the frame
NUDGE = 1e-4  # radians


class Jolt(NamedTuple):
    """Two frames between which the camera changed its pace, so that a rolling shutter shows."""

    times: tuple[float, float]
    pairs: Pairs


def sweeps_of(log: Track, times: Array, readout: float) -> Array:
    """(n, moments, 3), for frames whose middle rows were read at `times` of the log."""
    to_middle = rotations.inverse(log.at(times))
    each = [rotations.to_vectors(to_middle @ log.at(times + it * readout)) for it in MOMENTS]
    return np.stack(each, axis=1).astype(np.float32)


def find_scan(
    jolts: list[Jolt], times: Array, sweeps: Array, camera: Camera, size: Size
) -> Array | None:
    """The scan that makes the picture most rigid. None if none helps, as after a correction."""

    def bending(scan: Array) -> float:
        total = 0.0
        for jolt in jolts:
            frames = np.searchsorted(times, jolt.times)
            before, after = (
                _straightened(rays @ camera.pose, sweeps[index], scan, camera, size)
                for rays, index in zip(jolt.pairs[:2], frames, strict=True)
            )
            pairs = jolt.pairs._replace(before=before, after=after)
            trust = np.ones(len(before))
            turn = fitting.likeliest_turn(pairs, trust, NOISE)
            turn = fitting.apparent_turn(pairs, trust, turn, NOISE)
            total += np.median(fitting.misses(pairs, turn))
        return total

    bendings = [bending(scan) for scan in SCANS]
    is_better = min(bendings) < LEAST_GAIN * bending(np.zeros(2))
    return SCANS[np.argmin(bendings)] if is_better else None


def _straightened(rays: Array, sweep: Array, scan: Array, camera: Camera, size: Size) -> Array:
    axes = np.array([lens.pose[:, 2] for lens in camera.lenses])
    is_stereo = camera.layout == "stereo-fisheye"
    through = np.full(len(rays), camera.eye or 0) if is_stereo else np.argmax(rays @ axes.T, axis=1)
    moments = np.zeros(len(rays))
    for index, lens in enumerate(camera.lenses):
        region = camera.region(index) * size
        places = lens.project(rays[through == index], size) + 0.5 - region.mean(axis=0)
        moments[through == index] = places / np.ptp(region, axis=0) @ scan
    return rotations.unit(rays + np.cross(Series(MOMENTS, sweep).at(moments), rays))


def unrolled(frame: Frame, camera: Camera, sweep: Array, scan: Array) -> Frame:
    """The frame as if every row had been read with the middle one."""
    outputs = [np.empty_like(samples) for samples in frame.planes]
    for index in range(len(camera.lenses)):
        places, slopes = _mesh(camera, index, frame.size)
        shifts = rotations.applied(slopes, Series(MOMENTS, sweep).at(places @ scan))
        planes = frame.format.planes(frame.size)
        for plane, samples, output in zip(planes, frame.planes, outputs, strict=True):
            (left, top), (right, bottom) = plane.sample_bounds(camera.region(index)).astype(int)
            part = np.s_[top : bottom + 1, left : right + 1]
            output[part] = _shifted(samples[part], shifts, plane)
    return replace(frame, planes=tuple(outputs), owner=None)


@lru_cache(2)
def _mesh(camera: Camera, index: int, size: Size) -> tuple[Array, Array]:
    """Nodes over a lens's part, from its middle, and the pixels (2, 3) that a turn moves each."""
    lens, region = camera.lenses[index], camera.region(index) * size
    line = (np.arange(NODES) + 0.5) / NODES - 0.5
    places = np.stack(np.meshgrid(line, line), axis=-1)
    rays = lens.unproject(region.mean(axis=0) + places * np.ptp(region, axis=0) - 0.5, size)
    turned = [lens.project(rays - NUDGE * np.cross(axis, rays), size) for axis in np.eye(3)]
    return places, (np.stack(turned, axis=-1) - lens.project(rays, size)[..., None]) / NUDGE


def _shifted(samples: Array, shifts: Array, plane: Plane) -> Array:
    height, width = samples.shape[:2]
    x, y = (
        cv2.resize((shifts[..., axis] / plane.step[axis]).astype(np.float32), (width, height))
        for axis in (0, 1)
    )
    np.add(x, np.arange(width, dtype=np.float32), out=x)
    np.add(y, np.arange(height, dtype=np.float32)[:, None], out=y)
    # Brightness is sampled once more on its way out, so it must not be softened here.
    method = cv2.INTER_CUBIC if plane.step == (1, 1) else cv2.INTER_LINEAR
    return np.asarray(cv2.remap(samples, x, y, method, borderMode=cv2.BORDER_REPLICATE))
