"""Corrects a rolling shutter, where the camera rotates while its sensor is read row by row.

A frame's readout rotation holds one rotation vector for each of `READOUT_PHASES`, in the camera's
axes. Each takes the rays of that moment to those of the middle row. The scan direction is the
direction (x, y) in which the readout crosses the frame.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size
from fishstream.motion.features import RayPairs
from fishstream.motion.rotation_fit import fit_pure_rotation, ransac_rotation, residuals
from fishstream.motion.rotations import inverse, normalize, rotate, to_rotvec
from fishstream.motion.sensors import Series
from fishstream.motion.track import OrientationTrack

READOUT_PHASES = np.linspace(-0.5, 0.5, 7)  # fractions of the readout time, from the middle row
SCAN_DIRECTIONS = np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])  # down, up, right and left
MAX_ERROR_RATIO = 0.99  # a correction must reduce the corners' error below this fraction
NOISE = 1e-3  # the error of a well-tracked corner, in radians
MESH_NODES = 48  # along each side of a lens's region of the frame
DIFFERENCE_STEP = 1e-4  # radians, for derivatives by finite differences


class JerkSample(NamedTuple):
    """Holds two frames with a change of angular velocity, which makes a rolling shutter visible."""

    times: tuple[float, float]
    pairs: RayPairs


def readout_rotations_of(log: OrientationTrack, times: Array, readout: float) -> Array:
    """Return the readout rotations of n frames, with the shape (n, phases, 3).

    `times` are the log's times of the middle rows, and `readout` is the readout time in seconds.
    """
    to_middle = inverse(log.at(times))
    vectors = [to_rotvec(to_middle @ log.at(times + moment * readout)) for moment in READOUT_PHASES]
    return np.stack(vectors, axis=1).astype(np.float32)


def find_scan_direction(
    jerk_samples: list[JerkSample],
    times: Array,
    readout_rotations: Array,
    camera: Camera,
    size: Size,
) -> Array | None:
    """Return the scan direction whose correction lets a pure rotation fit the corners best.

    Return None if no direction helps, as when the camera has corrected the video itself.
    """

    def rigid_fit_error(scan_direction: Array) -> float:
        total = 0.0
        for sample in jerk_samples:
            frames = np.searchsorted(times, sample.times)
            before, after = (
                _correct_rays(
                    rays @ camera.pose, readout_rotations[index], scan_direction, camera, size
                )
                for rays, index in zip(sample.pairs[:2], frames, strict=True)
            )
            pairs = sample.pairs._replace(before=before, after=after)
            weights = np.ones(len(before))
            rotation = ransac_rotation(pairs, weights, NOISE)
            rotation = fit_pure_rotation(pairs, weights, rotation, NOISE)
            total += np.median(residuals(pairs, rotation))
        return total

    errors = [rigid_fit_error(scan_direction) for scan_direction in SCAN_DIRECTIONS]
    is_better = min(errors) < MAX_ERROR_RATIO * rigid_fit_error(np.zeros(2))
    return SCAN_DIRECTIONS[np.argmin(errors)] if is_better else None


def _correct_rays(
    rays: Array, readout_rotation: Array, scan_direction: Array, camera: Camera, size: Size
) -> Array:
    """Rotate each ray to where it would be if it had been read with the middle row."""
    axes = np.array([lens.pose[:, 2] for lens in camera.lenses])
    is_stereo = camera.layout == "stereo-fisheye"
    lens_indices = (
        np.full(len(rays), camera.eye or 0) if is_stereo else np.argmax(rays @ axes.T, axis=1)
    )
    moments = np.zeros(len(rays))
    for index, lens in enumerate(camera.lenses):
        region = camera.region(index) * size
        positions = lens.project(rays[lens_indices == index], size) + 0.5 - region.mean(axis=0)
        moments[lens_indices == index] = positions / np.ptp(region, axis=0) @ scan_direction
    return normalize(rays + np.cross(Series(READOUT_PHASES, readout_rotation).at(moments), rays))


def remove_rolling_shutter(
    frame: Frame, camera: Camera, readout_rotation: Array, scan_direction: Array
) -> Frame:
    """Warp a frame as if every row had been read at the same time as the middle one."""
    outputs = [np.empty_like(samples) for samples in frame.planes]
    for index in range(len(camera.lenses)):
        positions, jacobians = _mesh(camera, index, frame.size)
        shifts = rotate(
            jacobians, Series(READOUT_PHASES, readout_rotation).at(positions @ scan_direction)
        )
        planes = frame.format.planes(frame.size)
        for plane, samples, output in zip(planes, frame.planes, outputs, strict=True):
            (left, top), (right, bottom) = plane.sample_bounds(camera.region(index)).astype(int)
            part = np.s_[top : bottom + 1, left : right + 1]
            output[part] = _shift_plane(samples[part], shifts, plane)
    return replace(frame, planes=tuple(outputs), owner=None)


@lru_cache(2)
def _mesh(camera: Camera, index: int, size: Size) -> tuple[Array, Array]:
    """Return a grid over a lens's region, and each node's Jacobian (2, 3) of pixels by rotation.

    The nodes' positions are fractions of the region, measured from its centre.
    """
    lens, region = camera.lenses[index], camera.region(index) * size
    line = (np.arange(MESH_NODES) + 0.5) / MESH_NODES - 0.5
    positions = np.stack(np.meshgrid(line, line), axis=-1)
    rays = lens.unproject(region.mean(axis=0) + positions * np.ptp(region, axis=0) - 0.5, size)
    rotated = [
        lens.project(rays - DIFFERENCE_STEP * np.cross(axis, rays), size) for axis in np.eye(3)
    ]
    differences = np.stack(rotated, axis=-1) - lens.project(rays, size)[..., None]
    return positions, differences / DIFFERENCE_STEP


def _shift_plane(samples: Array, shifts: Array, plane: Plane) -> Array:
    """Remap one plane by a coarse grid of shifts, which are in pixels of the full frame."""
    height, width = samples.shape[:2]
    x, y = (
        cv2.resize((shifts[..., axis] / plane.step[axis]).astype(np.float32), (width, height))
        for axis in (0, 1)
    )
    np.add(x, np.arange(width, dtype=np.float32), out=x)
    np.add(y, np.arange(height, dtype=np.float32)[:, None], out=y)
    # Luma is resampled again by the main warp, so it must stay sharp here.
    method = cv2.INTER_CUBIC if plane.step == (1, 1) else cv2.INTER_LINEAR
    return np.asarray(cv2.remap(samples, x, y, method, borderMode=cv2.BORDER_REPLICATE))
