"""Visual odometry for rotation: the camera's orientation from its frames alone.

The tracker keeps two estimates. Steps between neighbouring frames capture the shake, but they
accumulate drift and mistake a little translation for rotation. Matches against a keyframe are less
frequent, and have neither fault.

It also learns which grid cells show something attached to the camera, such as its mount. It never
learns that from an apparent rotation that is mostly parallax: trees that stream past make the
picture seem to rotate, and the sky would then seem attached.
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

TRACKING_PIXELS = 200_000  # the area of the tracking views
NOISE = 0.15  # the error of a well-tracked corner, in pixels
SMALL_ROTATION = math.radians(2)  # corners are tracked through this much without redrawing
INLIER_THRESHOLD = 12  # in units of `NOISE`
MIN_PAIRS = 12
MIN_INLIER_FRACTION = 0.12  # of a frame's corners
# If fewer corners than either of these are tracked, new ones are detected at once.
ENOUGH_PAIRS = 100
ENOUGH_FRACTION = 0.8

POLE_WEIGHT = 0.2  # of a corner straight up or down, against 1 on the horizon
# How much parallax a step may treat as rotation, in units of `NOISE`. A little of it hides the
# bobbing of a walk.
MAX_PARALLAX_ROTATION = 8
BIAS_FRAMES = 30  # the mean of that parallax over this many frames is subtracted

KEYFRAME_MATCH_INTERVAL = 6  # frames; new corners are detected as often
KEYFRAME_MIN_FRACTION = 0.35  # a keyframe is kept while this fraction of its corners is found
KEYFRAME_MAX_PARALLAX = 3.0  # and while their median parallax is under this many pixels
# Over this rotation, an inexact lens model adds as much drift as one keyframe does.
ROTATION_PER_AGE = math.radians(2)
EPIPOLAR_ERROR_FACTOR = 3  # makes the inlier threshold stricter for epipolar errors

LEARNING_RATE = 0.15  # how much one frame changes a cell's score for being attached
# In units of `NOISE`. From these rotations on, one step or one keyframe match is enough to
# recognize attached corners.
CLEAR_STEP_ROTATION = 14
CLEAR_KEYFRAME_ROTATION = 6
MIN_WEIGHT = 0.02  # of a cell that seems attached


class TrackerResult(NamedTuple):
    """Holds one frame's orientation. Both rotations take its upright rays to the first frame's."""

    chained: Array  # the product of all steps so far
    keyframe_based: Array | None  # None if this frame was not matched against a keyframe
    age: float  # a measure of likely drift: 1 for each keyframe so far, and more for rotation
    is_lost: bool = False  # tracking failed on this frame, so `chained` did not change
    starts_shot: bool = False  # nothing links this frame to those before the last loss


class _Step(NamedTuple):
    """Holds two estimates of the rotation from a frame's rays to the previous frame's."""

    camera: Array  # the camera's true rotation
    apparent: Array  # the rotation that minimizes the motion in the picture


class RotationTracker:
    """Tracks a camera's orientation. Call `update` with each frame in order."""

    def __init__(self, camera: Camera) -> None:
        self._camera = camera
        self._size: Size | None = None
        self._chained = IDENTITY
        self._drift = IDENTITY  # from the chained orientation to the keyframe-based one
        self._age = 0.0
        self.jerk = 0.0  # radians by which the latest step differs from the one before
        self.pairs: RayPairs | None = None  # the correspondences of the latest step

    def _start(self, frame: Frame) -> TrackerResult:
        """Start a new shot with `frame` as its keyframe, and keep the orientation so far."""
        self._size = frame.size
        self._views = TrackingViews(self._camera, frame.size, TRACKING_PIXELS)
        self._noise = NOISE / self._views.pixels_per_radian
        # A score from 0 to 1 for each cell, of whether it shows something attached to the camera.
        self._attached = np.zeros(math.prod(self._views.shape) // CELL_SIZE**2)
        self._previous = self._keyframe = FeatureFrame(self._views, frame)
        self._keyframe.detect_corners(NO_RAYS)
        self._keyframe_rotation: Array = self._drift @ self._chained
        self._since_keyframe = IDENTITY  # the latest match, and the camera's steps after that
        self._step = IDENTITY
        self.jerk = 0.0
        self._bias, self._step_count = np.zeros(3), 0
        self._frames_since_match = 0
        self._is_lost = False
        return TrackerResult(self._chained, self._keyframe_rotation, self._age, starts_shot=True)

    def update(self, frame: Frame) -> TrackerResult:
        """Track the next frame. A change of size starts a new shot."""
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
        """Return the latest keyframe match, followed by the camera's true steps since then."""
        return np.asarray(self._keyframe_rotation @ self._since_keyframe)

    def weights_at(self, rays: Array) -> Array:
        """Return a weight for each upright ray: 1 for the scene, and near 0 for attached things."""
        return self._cell_weights(self._views.cells(self._views.points(rays)))

    def _step_between(self, previous: FeatureFrame, current: FeatureFrame) -> _Step | None:
        """Estimate the step between two frames, or return None if tracking fails.

        This also gives `current` its corners. After a large step, the same step is tried first as a
        guess.
        """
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
                self._pass_corners_on(pairs, current)
                return step
        current.detect_corners(NO_RAYS)
        return None

    def _pass_corners_on(self, pairs: RayPairs, current: FeatureFrame) -> None:
        """Give `current` the tracked corners, and new ones if few are left or a match is due."""
        has_enough = len(pairs.cells) > max(ENOUGH_FRACTION * pairs.corner_count, ENOUGH_PAIRS)
        is_match_due = self._frames_since_match + 1 >= KEYFRAME_MATCH_INTERVAL or self._is_lost
        if is_match_due or not has_enough:
            current.detect_corners(pairs.after)
        else:
            current.keep_corners(pairs.after)

    def _initial_rotation(self, pairs: RayPairs) -> Array | None:
        """Estimate a rough rotation by RANSAC, or return None if there are too few pairs."""
        if len(pairs.cells) < MIN_PAIRS:
            return None
        weights = moving_weights(pairs, self._cell_weights(pairs.cells), self._noise)
        return ransac_rotation(pairs, weights, self._noise)

    def _fit_step(self, pairs: RayPairs, initial: Array) -> _Step | None:
        """Fit the true and the apparent rotation, or return None if too few pairs are inliers."""
        cell_weights = self._cell_weights(pairs.cells)
        camera = fit_egomotion(pairs, cell_weights, initial, self._noise).rotation
        weights = self._weights_given(pairs, camera, CLEAR_STEP_ROTATION)
        # People look near the horizon, so that is where the picture should move least.
        horizon_weights = weights * np.maximum(1 - pairs.before[:, 1] ** 2, POLE_WEIGHT)
        apparent = fit_pure_rotation(pairs, horizon_weights, camera, self._noise)
        excess = to_rotvec(apparent @ camera.T)
        fraction = 1 / (1 + (np.linalg.norm(excess) / (MAX_PARALLAX_ROTATION * self._noise)) ** 4)
        errors = residuals(pairs, from_rotvec(fraction * excess) @ camera)
        if not _has_enough_inliers(pairs, weights, errors / self._noise):
            return None
        is_mostly_rotation = 2 * np.linalg.norm(excess) < rotation_angle(camera)
        self._update_attached(pairs, apparent if is_mostly_rotation else camera)
        # A lasting excess comes from constant translation, and must not add up to a rotation.
        self._step_count += 1
        self._bias += (fraction * excess - self._bias) / min(self._step_count, BIAS_FRAMES)
        return _Step(camera, from_rotvec(fraction * excess - self._bias) @ camera)

    def _cell_weights(self, cells: Array) -> Array:
        return np.asarray(np.maximum((1 - self._attached[cells]) ** 2, MIN_WEIGHT))

    def _weights_given(self, pairs: RayPairs, rotation: Array, threshold: float) -> Array:
        """Return the pairs' weights, reduced for the corners that `rotation` shows to be attached.

        With parallax, some corners are static by chance. So only a rotation above `threshold`, in
        units of `NOISE`, reduces any weight.
        """
        weights = self._cell_weights(pairs.cells)
        if rotation_angle(rotation) < threshold * self._noise:
            return weights
        return downweight_attached(pairs, weights, rotation, self._noise)

    def _update_attached(self, pairs: RayPairs, rotation: Array) -> None:
        """Update each cell's score by whether its corner moved as `rotation` predicts."""
        expected = np.linalg.norm(pairs.before @ rotation - pairs.before, axis=1)
        is_attached = residuals(pairs, IDENTITY) < residuals(pairs, rotation) / 2
        # A small error in the rotation must not change the scores, however long it lasts.
        rate = LEARNING_RATE * np.minimum(expected / (SIGNIFICANT_SHIFT * self._noise), 1) ** 4
        self._attached[pairs.cells] += rate * (is_attached - self._attached[pairs.cells])

    def _match_keyframe(self, current: FeatureFrame, has_stepped: bool) -> TrackerResult:
        """Match `current` against the keyframe, and make it the new keyframe if one is needed."""
        pairs = self._keyframe.track_into(current, self._since_keyframe)
        rotation = self._rotation_from_keyframe(pairs, self._since_keyframe)
        if rotation is None and not has_stepped:
            return TrackerResult(self._chained, None, self._age, is_lost=True)
        was_lost = self._is_lost
        self._is_lost = False
        self._frames_since_match = 0
        if rotation is not None:
            self._since_keyframe = rotation
        keyframe_based = nearest_rotation(self.orientation)
        if was_lost:  # the chained steps lack the rotation during the loss
            self._chained = nearest_rotation(self._drift.T @ keyframe_based)
        self._drift = keyframe_based @ self._chained.T
        if rotation is None or self._needs_new_keyframe(pairs, rotation):
            self._age += 1 + float(rotation_angle(self._since_keyframe)) / ROTATION_PER_AGE
            self._keyframe = current
            self._keyframe_rotation = keyframe_based
            self._since_keyframe = IDENTITY
        return TrackerResult(
            self._chained, keyframe_based, self._age, starts_shot=was_lost and rotation is None
        )

    def _rotation_from_keyframe(self, pairs: RayPairs, expected: Array) -> Array | None:
        """Fit the rotation since the keyframe, or return None if too few pairs are inliers."""
        start = self._initial_rotation(pairs) if self._is_lost else expected
        if start is None or len(pairs.cells) < MIN_PAIRS:
            return None
        # After much translation, most of the corners that are still found may be attached ones.
        weights = self._weights_given(pairs, start, CLEAR_KEYFRAME_ROTATION)
        fit = fit_egomotion(pairs, weights, start, self._noise)
        # Translation can explain many false matches, so after a loss only rotation is allowed.
        errors = (
            residuals(pairs, fit.rotation) if self._is_lost else fit.errors * EPIPOLAR_ERROR_FACTOR
        )
        return fit.rotation if _has_enough_inliers(pairs, weights, errors / self._noise) else None

    def _needs_new_keyframe(self, pairs: RayPairs, rotation: Array) -> bool:
        """Return whether the keyframe has lost too many corners, or shows too much parallax."""
        weights = self._cell_weights(pairs.cells)
        parallax = residuals(pairs, rotation) * self._views.pixels_per_radian
        has_few_corners = len(weights) < KEYFRAME_MIN_FRACTION * pairs.corner_count
        has_parallax = weights @ (parallax > KEYFRAME_MAX_PARALLAX) > weights.sum() / 2
        return bool(has_few_corners or has_parallax)


def _has_enough_inliers(pairs: RayPairs, weights: Array, errors: Array) -> bool:
    """Return whether enough corners of the scene are inliers, given errors in units of `NOISE`."""
    attached = len(weights) - weights.sum()
    min_inliers = max(MIN_PAIRS, MIN_INLIER_FRACTION * (pairs.corner_count - attached))
    return bool(weights[errors < INLIER_THRESHOLD].sum() >= min_inliers)
