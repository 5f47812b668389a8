"""The camera's orientation from the picture alone, frame by frame.

Two measurements are kept. Steps between neighbouring frames catch the shake, but add up to drift
and take a little travel for a turn. Ties to a key frame are rarer, and do neither.

What rides with the camera is never learnt from an apparent turn that is mostly travel. Trees that
stream past make the picture seem to turn, and the sky would then seem to ride along.
"""

import math
from typing import NamedTuple

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.features import NO_RAYS, FeatureFrame, RayPairs
from fishstream.motion.rotation_fit import (
    SIGNIFICANT_SHIFT,
    downweight_attached,
    fit_egomotion,
    fit_pure_rotation,
    moving_weights,
    ransac_rotation,
    residuals,
)
from fishstream.motion.rotations import (
    IDENTITY,
    from_rotvec,
    nearest_rotation,
    rotation_angle,
    to_rotvec,
)
from fishstream.motion.tracking_views import CELL_SIZE, TrackingViews

TRACKING_PIXELS = 200_000  # in the atlas
NOISE = 0.15  # pixels by which a good corner may be off
SMALL_ROTATION = math.radians(2)  # corners are followed through this much without redrawing
INLIER_THRESHOLD = 12  # in `NOISE`: a corner this near to where it should be supports a turn
MIN_PAIRS = 12
ENOUGH_PAIRS, ENOUGH_FRACTION = 100, 0.8  # with fewer followed, new corners are sought at once
MIN_INLIER_FRACTION = 0.12  # of a frame's corners, that must support a turn

POLE_WEIGHT = 0.2
# In `NOISE`: how much travel a step may take for a turn. A little hides the bob of a walk.
MAX_PARALLAX_ROTATION = 8
BIAS_FRAMES = 30  # over which that is averaged

KEYFRAME_MATCH_INTERVAL = 6  # corners are topped up as often
KEYFRAME_MIN_FRACTION = 0.35  # a key frame is kept while this share of its corners is found
KEYFRAME_MAX_PARALLAX = 3.0  # and while travel has moved the typical one by fewer pixels
ROTATION_PER_AGE = math.radians(2)  # a lens that is off mismeasures this by a key frame's own error

LEARNING_RATE = 0.15  # how much one frame changes the opinion of a cell
# In `NOISE`: from these turns on, one step or one tie is enough to tell the mount.
CLEAR_STEP_ROTATION, CLEAR_KEYFRAME_ROTATION = 14, 6
MIN_WEIGHT = 0.02


class TrackerResult(NamedTuple):
    """Both turns take the frame's upright rays to those of the first frame."""

    chained: Array  # all the steps so far
    keyframe_based: Array | None  # by way of the key frames, where this frame was tied to one
    age: float  # grows with the likely drift: by 1 for each key frame, and more if it turned
    is_lost: bool = False  # nothing could be followed into this frame, so `chained` stood still
    starts_shot: bool = False  # nothing links this frame to those before the last loss


class _Step(NamedTuple):
    """Both turns take a frame's rays to those of the frame before."""

    camera: Array  # how the camera turned
    apparent: Array  # what leaves the picture stillest


class RotationTracker:
    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._size: Size | None = None
        self._chained = IDENTITY
        self._drift = IDENTITY  # from the chain to the latest tie
        self._age = 0.0
        self.jerk = 0.0  # radians by which the latest step differs from the one before
        self.pairs: RayPairs | None = None  # that the latest step rests on

    def _start(self, frame: Frame) -> TrackerResult:
        self._size = frame.size
        self._views = TrackingViews(self._camera, frame.size, TRACKING_PIXELS)
        self._noise = NOISE / self._views.pixels_per_radian
        # For each cell, how much it seems to show something fixed to the camera, from 0 to 1.
        self._attached = np.zeros(math.prod(self._views.shape) // CELL_SIZE**2)
        self._previous = self._keyframe = FeatureFrame(self._views, frame)
        self._keyframe.detect_corners(NO_RAYS)
        self._keyframe_rotation: Array = self._drift @ self._chained
        self._since_keyframe = IDENTITY  # the last tie to it, and the own steps after that
        self._step = IDENTITY
        self.jerk = 0.0
        self._bias, self._step_count = np.zeros(3), 0
        self._frames_since_match = 0  # frames
        self._is_lost = False
        return TrackerResult(self._chained, self._keyframe_rotation, self._age, starts_shot=True)

    def update(self, frame: Frame) -> TrackerResult:
        if frame.size != self._size:
            return self._start(frame)
        current = FeatureFrame(self._views, frame)
        step = self._step_between(self._previous, current)
        self._previous = current
        self.jerk = 0.0 if step is None else float(rotation_angle(self._step.T @ step.apparent))
        self._step = IDENTITY if step is None else step.apparent
        self._chained = self._chained @ self._step
        if step is not None:
            self._since_keyframe = self._since_keyframe @ step.camera
        self._is_lost |= step is None
        self._frames_since_match += 1
        if self._frames_since_match < KEYFRAME_MATCH_INTERVAL and not self._is_lost:
            return TrackerResult(self._chained, None, self._age)
        return self._match_keyframe(current, has_stepped=step is not None)

    @property
    def orientation(self) -> Array:
        """Of the latest frame: the last tie, and the camera's own steps since then."""
        return np.asarray(self._keyframe_rotation @ self._since_keyframe)

    def weights_at(self, rays: Array) -> Array:
        """From 1 where upright rays show the world, to 0 where they show the camera's mount."""
        return self._cell_weights(self._views.cells(self._views.points(rays)))

    def _step_between(self, previous: FeatureFrame, current: FeatureFrame) -> _Step | None:
        guesses = [self._step, None] if rotation_angle(self._step) > SMALL_ROTATION else [None]
        for guess in guesses:
            pairs = previous.track_into(current, guess)
            initial = self._initial_rotation(pairs)
            if initial is None:
                continue
            if rotation_angle(initial if guess is None else guess.T @ initial) > SMALL_ROTATION:
                pairs = previous.track_into(current, initial)
                initial = self._initial_rotation(pairs)
            step = None if initial is None else self._fit_step(pairs, initial)
            if step is not None:
                self.pairs = pairs
                has_enough = len(pairs.cells) > max(
                    ENOUGH_FRACTION * pairs.corner_count, ENOUGH_PAIRS
                )
                is_due = (
                    self._frames_since_match + 1 >= KEYFRAME_MATCH_INTERVAL
                    or self._is_lost
                    or not has_enough
                )
                (current.detect_corners if is_due else current.keep_corners)(pairs.after)
                return step
        current.detect_corners(NO_RAYS)
        return None

    def _initial_rotation(self, pairs: RayPairs) -> Array | None:
        if len(pairs.cells) < MIN_PAIRS:
            return None
        horizon_weights = moving_weights(pairs, self._cell_weights(pairs.cells), self._noise)
        return ransac_rotation(pairs, horizon_weights, self._noise)

    def _fit_step(self, pairs: RayPairs, initial: Array) -> _Step | None:
        camera = fit_egomotion(
            pairs, self._cell_weights(pairs.cells), initial, self._noise
        ).rotation
        weights = self._weights_given(pairs, camera, CLEAR_STEP_ROTATION)
        # People look near the horizon, so that is where the picture should be stillest.
        horizon_weights = weights * np.maximum(1 - pairs.before[:, 1] ** 2, POLE_WEIGHT)
        apparent = fit_pure_rotation(pairs, horizon_weights, camera, self._noise)
        excess = to_rotvec(apparent @ camera.T)
        fraction = 1 / (1 + (np.linalg.norm(excess) / (MAX_PARALLAX_ROTATION * self._noise)) ** 4)
        errors = residuals(pairs, from_rotvec(fraction * excess) @ camera)
        if not _has_enough_inliers(pairs, weights, errors / self._noise):
            return None
        is_mostly_rotation = 2 * np.linalg.norm(excess) < rotation_angle(camera)
        self._update_attached(pairs, apparent if is_mostly_rotation else camera)
        # What lasts is steady travel, which must not add up to a turn.
        self._step_count += 1
        self._bias += (fraction * excess - self._bias) / min(self._step_count, BIAS_FRAMES)
        return _Step(camera, from_rotvec(fraction * excess - self._bias) @ camera)

    def _cell_weights(self, cells: Array) -> Array:
        return np.asarray(np.maximum((1 - self._attached[cells]) ** 2, MIN_WEIGHT))

    def _weights_given(self, pairs: RayPairs, rotation: Array, threshold: float) -> Array:
        """Amid parallax, some corners stay put by chance. Only a clear turn tells the mount."""
        weights = self._cell_weights(pairs.cells)
        if rotation_angle(rotation) < threshold * self._noise:
            return weights
        return downweight_attached(pairs, weights, rotation, self._noise)

    def _update_attached(self, pairs: RayPairs, rotation: Array) -> None:
        """Where the turn should have moved a corner, see whether it moved."""
        expected = np.linalg.norm(pairs.before @ rotation - pairs.before, axis=1)
        is_attached = residuals(pairs, IDENTITY) < residuals(pairs, rotation) / 2
        # A small error in the turn must teach nothing, however long it lasts.
        rate = LEARNING_RATE * np.minimum(expected / (SIGNIFICANT_SHIFT * self._noise), 1) ** 4
        self._attached[pairs.cells] += rate * (is_attached - self._attached[pairs.cells])

    def _match_keyframe(self, current: FeatureFrame, has_stepped: bool) -> TrackerResult:
        pairs = self._keyframe.track_into(current, self._since_keyframe)
        rotation = self._rotation_from_keyframe(pairs, self._since_keyframe)
        if rotation is None and not has_stepped:
            return TrackerResult(self._chained, None, self._age, is_lost=True)
        was_lost, self._is_lost, self._frames_since_match = self._is_lost, False, 0
        if rotation is not None:
            self._since_keyframe = rotation
        keyframe_based = nearest_rotation(self.orientation)
        if was_lost:  # the chain has missed what happened meanwhile
            self._chained = nearest_rotation(self._drift.T @ keyframe_based)
        self._drift = keyframe_based @ self._chained.T
        if rotation is None or self._needs_new_keyframe(pairs, rotation):
            self._age += 1 + float(rotation_angle(self._since_keyframe)) / ROTATION_PER_AGE
            self._keyframe, self._keyframe_rotation, self._since_keyframe = (
                current,
                keyframe_based,
                IDENTITY,
            )
        return TrackerResult(
            self._chained, keyframe_based, self._age, starts_shot=was_lost and rotation is None
        )

    def _rotation_from_keyframe(self, pairs: RayPairs, expected: Array) -> Array | None:
        start = self._initial_rotation(pairs) if self._is_lost else expected
        if start is None or len(pairs.cells) < MIN_PAIRS:
            return None
        # As travel wears a key frame, what rides along may be most of what is still found.
        weights = self._weights_given(pairs, start, CLEAR_KEYFRAME_ROTATION)
        fit = fit_egomotion(pairs, weights, start, self._noise)
        # Travel explains many a chance match, so after a loss the turn alone must explain them.
        errors = residuals(pairs, fit.rotation) if self._is_lost else fit.errors * 3
        return fit.rotation if _has_enough_inliers(pairs, weights, errors / self._noise) else None

    def _needs_new_keyframe(self, pairs: RayPairs, rotation: Array) -> bool:
        weights = self._cell_weights(pairs.cells)
        is_moved = (
            residuals(pairs, rotation) * self._views.pixels_per_radian > KEYFRAME_MAX_PARALLAX
        )
        return bool(
            len(weights) < KEYFRAME_MIN_FRACTION * pairs.corner_count
            or weights @ is_moved > weights.sum() / 2
        )


def _has_enough_inliers(pairs: RayPairs, weights: Array, errors: Array) -> bool:
    """Whether enough of the corners that show the world agree. `errors` are in `NOISE`."""
    attached = len(weights) - weights.sum()
    min_inliers = max(MIN_PAIRS, MIN_INLIER_FRACTION * (pairs.corner_count - attached))
    return bool(weights[errors < INLIER_THRESHOLD].sum() >= min_inliers)
