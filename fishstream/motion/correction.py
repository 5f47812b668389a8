"""The rotation that stabilizes and levels each frame, and its limits at the edge of a lens."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self
from zipfile import BadZipFile

import cv2
import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.framing import outline_of
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Plane, Rays, Size, euler_angles, rotation
from fishstream.motion.rolling_shutter import READOUT_PHASES, remove_rolling_shutter
from fishstream.motion.rotations import (
    DOWN,
    IDENTITY,
    from_rotvec,
    inverse,
    rotation_between,
    to_rotvec,
)
from fishstream.motion.sensors import Series
from fishstream.motion.track import OrientationTrack, gaussian_average, heading_track, smooth_track
from fishstream.motion.tracking_views import fibonacci_sphere
from fishstream.settings import Pane, Settings, StabilizationOptions

log = logging.getLogger(__name__)

# The rays that sample a view. The edge of a fisheye view is round, so it needs a finer grid.
GRID_STEPS = np.linspace(-1, 1, 25)
FINE_GRID_STEPS = np.linspace(-1, 1, 257)
# A view is enlarged by the first of these factors that fits. The margin covers the gaps between
# the rays, and the radius of the interpolation kernel.
MARGINS = (1.01, 1.003, 1.0, 0.998)
SPHERE_PROBES = 500  # rays that test whether a camera sees the whole sphere
BISECTION_STEPS = 10
CHUNK_FRAMES = 500  # frames that are checked at once
SMOOTHING_ROUNDS = 8
EXCESS_SIGMA = 0.25  # seconds over which an excess of correction is smoothed
BRIEF_EXCESS = 0.15  # an excess on less than this fraction of those frames is brief
MIN_WARNING_FRACTION = 0.1  # of the frames

# The names of the arrays in a saved correction, in the order of its fields.
STORED_NAMES = ("times", "vectors", "sweeps", "scan")


@dataclass(frozen=True, eq=False)
class MotionCorrection:
    """Holds the rotation to add to every view, over time. The default changes nothing."""

    times: Array = field(default_factory=lambda: np.zeros(1))  # rising, in seconds
    vectors: Array = field(default_factory=lambda: np.zeros((1, 3)))  # rotation vectors
    # These are set only if there is a rolling shutter to correct. See `rolling_shutter.py`.
    readout_rotations: Array = field(default_factory=lambda: np.empty(0))
    scan_direction: Array = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def of(
        cls,
        track: OrientationTrack,
        options: StabilizationOptions,
        down_vectors: Array | None = None,
    ) -> Self:
        """Compute the correction for a camera that rotated as `track` says.

        With `down_vectors`, one for each frame in the track's world, it also levels the horizon.
        """
        if down_vectors is None:
            target = _target_path(track, options)
        else:
            to_level = rotation_between(down_vectors, np.broadcast_to(DOWN, down_vectors.shape))
            headings = heading_track(OrientationTrack(track.times, to_level @ track.rotations))
            target = inverse(to_level) @ _target_path(headings, options)
        return cls(track.times, to_rotvec(inverse(track.rotations) @ target))

    def at(self, time: float) -> Array:
        """Return the matrix at `time`, by slerp. It multiplies a view's rotation from the left."""
        position = float(np.interp(time, self.times, np.arange(len(self.times))))
        first = from_rotvec(self.vectors[int(position)])
        if position == int(position):
            return first
        step = cv2.Rodrigues(first.T @ from_rotvec(self.vectors[int(position) + 1]))[0]
        return np.asarray(first @ from_rotvec(step.ravel() * (position % 1)))

    def limited_to_coverage(self, settings: Settings, frame_size: Size) -> Self:
        """Return a copy, reduced wherever it would bring black into a view that has none."""
        vectors = _limit_to_coverage(
            self.times, self.vectors, self.readout_rotations, settings, frame_size
        )
        return replace(self, vectors=vectors)

    def remove_rolling_shutter(self, frame: Frame, camera: Camera) -> Frame:
        """Return the corrected frame, or the same frame if there is no rolling shutter."""
        if not len(self.readout_rotations):
            return frame
        index = min(int(np.searchsorted(self.times, float(frame.time))), len(self.times) - 1)
        return remove_rolling_shutter(
            frame, camera, self.readout_rotations[index], self.scan_direction
        )

    def save(self, path: Path) -> None:
        """Write the correction as a numpy archive."""
        arrays = dict(zip(STORED_NAMES, vars(self).values(), strict=True))
        with path.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """Read a saved correction, or return None if the file is missing or damaged."""
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return cls(*(arrays[name] for name in STORED_NAMES))
        except (OSError, KeyError, ValueError, TypeError, EOFError, BadZipFile):
            return None


def rotate_views(settings: Settings, correction: Array) -> Settings:
    """Return the settings with every view rotated by the matrix `correction`.

    Keyframes must be resolved first, by `Settings.at`.
    """
    if np.array_equal(correction, IDENTITY):
        return settings
    views = []
    for view in settings.views:
        yaw, pitch, roll = euler_angles(correction @ rotation(view.yaw, view.pitch, view.roll))
        views.append(replace(view, yaw=yaw, pitch=pitch, roll=roll))
    return replace(settings, views=tuple(views))


def _target_path(track: OrientationTrack, options: StabilizationOptions) -> Array:
    """Return the orientations of the virtual camera: locked, smoothed or unchanged."""
    if options.lock_direction:
        return np.broadcast_to(track.rotations[0], track.rotations.shape)
    return smooth_track(track, options.sigma) if options.stabilize else track.rotations


class CameraCoverage:
    """Tests views against the part of the sphere that a camera sees.

    `has_edges` is false if the camera sees all of it, so that no rotation can show black.
    """

    def __init__(self, settings: Settings, frame_size: Size) -> None:
        self._size, self._axis = frame_size, settings.camera.pose[:, 2]
        cameras = {pane.camera for pane in settings.panes(frame_size)}
        self._mappers = [
            RayMapper(camera, camera.pose.T, Plane(frame_size), settings.seam) for camera in cameras
        ]
        # Two lenses that leave a gap at their seam are still a sphere.
        is_pair = settings.camera.layout == "dual-fisheye" and settings.seam in ("blend", "cut")
        self.has_edges = not is_pair and not self._sees(fibonacci_sphere(SPHERE_PROBES)[None])[0]

    def outline(self, settings: Settings) -> Array:
        """Return upright rays along the border of each view that shows no black uncorrected."""
        outlines = [np.empty((0, 3))]
        for pane in settings.panes(self._size):
            view = pane.view
            view_rotation = rotation(view.yaw, view.pitch, view.roll)
            # A panorama of all that the lens sees has no margin, and must not block the correction.
            margins = MARGINS if PROJECTIONS[view.projection].is_directional else MARGINS[:1]
            for margin in margins:
                rays, outline = _view_rays(pane, margin)
                if self._sees(rays[None] @ view_rotation.T)[0]:
                    outlines.append(outline @ view_rotation.T)
                    break
        return np.vstack(outlines)

    def limited(
        self, vectors: Array, outlines: Array, readout_rotations: Array | None = None
    ) -> Array:
        """Shorten rotation vectors (n, 3) by bisection until their outlines (n, rays, 3) fit.

        The roll about the lens's axis is reduced last, because it is the most visible and a
        circular image loses nothing by it. `readout_rotations` (n, any, 3, 3) are further rotations
        that parts of each frame may get.
        """
        rolls = np.outer(vectors @ self._axis, self._axis)

        def scaled(fractions: Array, indices: Array) -> Array:
            of_roll, of_rest = (np.clip(2 * fractions[:, None] - start, 0, 1) for start in (0, 1))
            return np.asarray(of_roll * rolls[indices] + of_rest * (vectors - rolls)[indices])

        def fits(tried: Array, indices: Array) -> Array:
            rotations = from_rotvec(tried)[:, None]
            if readout_rotations is not None:
                rotations = readout_rotations[indices] @ rotations
            rays = outlines[indices, None] @ inverse(rotations)
            return self._sees(np.concatenate(rays.swapaxes(0, 1), axis=1))

        over = np.flatnonzero(~fits(vectors, np.arange(len(vectors))))
        fractions = np.zeros(len(over))
        for step in range(1, BISECTION_STEPS + 1 if len(over) else 0):
            fractions += fits(scaled(fractions + 0.5**step, over), over) * 0.5**step
        limited = vectors.copy()
        limited[over] = scaled(fractions, over)
        return limited

    def _sees(self, rays: Array) -> Array:
        """Return, for each row of rays, whether the camera sees all of them."""
        if not rays.size:
            return np.ones(len(rays), bool)
        dense = Rays.dense(*np.moveaxis(rays, -1, 0))
        seen = [is_seen(mapper.trace(dense).x).all(axis=1) for mapper in self._mappers]
        return np.asarray(np.all(seen, axis=0))


def _view_rays(pane: Pane, margin: float) -> tuple[Array, Array]:
    """Return a grid of rays over a view enlarged by `margin`, and the rays along its border."""
    view, steps = pane.view, GRID_STEPS * margin
    if view.projection == "fisheye":
        view, steps = replace(view, fov=view.fov * margin), FINE_GRID_STEPS
    grid = view.rays(steps, steps, pane.size, pane.camera).vectors()
    is_drawn = grid.any(axis=-1) | (view.projection != "fisheye")
    return grid[is_drawn], grid[outline_of(is_drawn)]


def _limit_to_coverage(
    times: Array, vectors: Array, readout_rotations: Array, settings: Settings, frame_size: Size
) -> Array:
    """Reduce a correction until it shows no black: its low frequencies first, and then the rest.

    `readout_rotations` matter because rolling shutter correction also moves the picture's edge.
    """
    coverage = CameraCoverage(settings, frame_size)
    if not coverage.has_edges:
        return vectors
    outlines = _outlines(coverage, times, settings)

    def limited(rotations: Array) -> Array:
        parts = [slice(start, start + CHUNK_FRAMES) for start in range(0, len(times), CHUNK_FRAMES)]
        each = (
            coverage.limited(
                rotations[part],
                outlines[part],
                _extreme_row_rotations(readout_rotations[part], settings.camera),
            )
            for part in parts
        )
        return np.concatenate(list(each))

    allowed = limited(vectors)
    if np.mean(np.any(allowed != vectors, axis=1)) > MIN_WARNING_FRACTION:
        advice = "a narrower --fov allows more correction"
        log.warning("stabilization was reduced to avoid black borders; %s", advice)
    for _ in range(SMOOTHING_ROUNDS if len(times) > 1 else 0):
        is_over = np.any(allowed != vectors, axis=1, keepdims=True)
        if not is_over.any():
            break
        excess = gaussian_average(Series(times, vectors - allowed), EXCESS_SIGMA).at(times)
        # Smoothing flattens a brief excess, so that is scaled up again. A long one is not.
        excess_fraction = gaussian_average(Series(times, is_over), EXCESS_SIGMA).at(times)
        vectors = vectors - excess * (1 + BRIEF_EXCESS) / (excess_fraction + BRIEF_EXCESS)
        allowed = limited(vectors)
    return allowed


def _extreme_row_rotations(readout_rotations: Array, camera: Camera) -> Array | None:
    """Return the rotations of upright rays at the first, the middle and the last row of a frame."""
    if not len(readout_rotations):
        return None
    vectors = -readout_rotations[:, :: len(READOUT_PHASES) // 2] @ camera.pose.T
    return from_rotvec(vectors.reshape(-1, 3)).reshape(len(readout_rotations), -1, 3, 3)


def _outlines(coverage: CameraCoverage, times: Array, settings: Settings) -> Array:
    """Return the views' outline at each time, all padded to one length."""
    if not settings.keyframes:
        outline = coverage.outline(settings)
        return np.broadcast_to(outline, (len(times), *outline.shape))
    outlines = [coverage.outline(settings.at(time)).astype(np.float32) for time in times]
    longest = max(map(len, outlines))
    return np.array([np.resize(each, (longest, 3)) for each in outlines])
