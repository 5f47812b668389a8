"""Stabilizes and levels a live source with causal filters, which use past frames only."""

import math
from collections import deque

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.correction import CameraCoverage, rotate_views
from fishstream.motion.edges import EdgeDetector
from fishstream.motion.levelling import (
    CONSENSUS_ANGLE,
    FADE_AGE,
    RELIABLE_UNCERTAINTY,
    DownObservation,
    consensus_down,
    is_confirmed,
    is_observation_due,
)
from fishstream.motion.rotations import (
    DOWN,
    IDENTITY,
    angle_between,
    from_rotvec,
    nearest_rotation,
    normalize,
    rotation_between,
    to_rotvec,
    yaw_rotation,
)
from fishstream.motion.track import heading_phasor
from fishstream.motion.tracker import RotationTracker
from fishstream.motion.vertical import VerticalEstimate, estimate_vertical
from fishstream.settings import Settings, StabilizationOptions

MAX_FRAME_INTERVAL = 2.0  # seconds; a longer gap between frames, or a step back, is a seek
NEVER = -math.inf, 0.0  # the time and the age of the latest observation, before there is one
EDGE_PIXELS = 500_000  # edge detection on larger views would delay a frame
MAX_OBSERVATIONS = 16
KEYFRAME_TIME_CONSTANT = 0.25  # seconds for a new keyframe match to take effect
VERTICAL_TIME_CONSTANT = 0.4  # seconds for a new vertical to take effect


class LiveStabilizer:
    """Computes each frame's correction as it arrives. A seek or a new camera restarts it."""

    def __init__(self) -> None:
        self._clip: _ContinuousClip | None = None

    @property
    def is_level(self) -> bool:
        """Return whether the vertical has been found."""
        return self._clip is not None and self._clip.down is not None

    def stabilize(self, frame: Frame, settings: Settings) -> Settings:
        """Return the settings to warp `frame` with. The same frame may be passed again."""
        return rotate_views(settings, self.rotation(frame, settings))

    def rotation(self, frame: Frame, settings: Settings) -> Array:
        """Return the rotation to add to every view, as `MotionCorrection.at` does for a file."""
        options = settings.stabilization
        if not options:
            self._clip = None
            return IDENTITY
        if self._clip is None or not self._clip.continues_with(frame, settings.camera):
            self._clip = _ContinuousClip(frame, settings.camera)
        return self._clip.rotation(frame, settings, options)


class _ContinuousClip:
    """Holds the filters' state for consecutive frames of one camera, with no jump in time."""

    def __init__(self, frame: Frame, camera: Camera) -> None:
        self._camera, self._size, self._time = camera, frame.size, float(frame.time)
        self._tracker = RotationTracker(camera)
        self._result = self._tracker.update(frame)
        self._detector: EdgeDetector | None = None
        self._coverage: tuple[tuple[Settings, Size], CameraCoverage, Array] | None = None
        self._vertical = _VerticalFilter()
        self._last_observed = NEVER
        self._drift = IDENTITY
        self.down: Array | None = None  # in the tracker's world
        # Two first-order low-pass filters in series keep the angular velocity continuous.
        self._intermediate = self._target = IDENTITY

    def continues_with(self, frame: Frame, camera: Camera) -> bool:
        is_next = 0 <= frame.time - self._time <= MAX_FRAME_INTERVAL
        return is_next and (camera, frame.size) == (self._camera, self._size)

    def rotation(self, frame: Frame, settings: Settings, options: StabilizationOptions) -> Array:
        """Track `frame`, advance the virtual camera, and return the rotation between the two."""
        elapsed, self._time = float(frame.time) - self._time, float(frame.time)
        if elapsed:
            self._result = self._tracker.update(frame)
        orientation = self._orientation(elapsed)
        if options.level:
            self._update_vertical(frame, elapsed)
        goal = self._levelled(orientation) if options.level else orientation
        if not options.removes_shake:
            self._intermediate = self._target = goal
        elif not options.lock_direction:
            factor = _smoothing_factor(elapsed, options.sigma / 2)
            self._intermediate = _slerp(self._intermediate, goal, factor)
            self._target = _slerp(self._target, self._intermediate, factor)
        target = self._levelled(self._target) if options.level else self._target
        return self._limit_to_coverage(orientation.T @ target, settings)

    def _orientation(self, elapsed: float) -> Array:
        """Return the chained steps, pulled towards the keyframe matches (complementary filter)."""
        chained = self._result.chained
        wanted = self._tracker.orientation @ chained.T
        self._drift = _slerp(
            self._drift, wanted, _smoothing_factor(elapsed, KEYFRAME_TIME_CONSTANT)
        )
        return np.asarray(self._drift @ chained)

    def _update_vertical(self, frame: Frame, elapsed: float) -> None:
        """Observe the scene if that is due, and move `down` smoothly towards the new estimate."""
        orientation = self._tracker.orientation
        if self._result.starts_shot and elapsed:
            self._vertical = _VerticalFilter()
            self._last_observed = NEVER
        last_time, last_age = self._last_observed
        is_due = is_observation_due(self._time - last_time, self._result.age - last_age)
        if is_due and not self._result.is_lost:
            self._last_observed = self._time, self._result.age
            self._detector = self._detector or EdgeDetector(self._camera, self._size, EDGE_PIXELS)
            edges = self._detector.detect(frame).weighted(self._tracker.weights_at)
            estimate = estimate_vertical(edges)
            self._vertical.add(estimate, orientation, self._time, self._result.age)
        wanted = self._vertical.down(orientation, self._result.age)
        if wanted is not None:
            start = wanted if self.down is None else self.down
            factor = _smoothing_factor(elapsed, VERTICAL_TIME_CONSTANT)
            self.down = normalize(start + factor * (wanted - start))

    def _levelled(self, rotation: Array) -> Array:
        """Return the level orientation with the same heading, once down is known."""
        if self.down is None:
            return rotation
        to_level = rotation_between(self.down, DOWN)
        return np.asarray(to_level.T @ yaw_rotation(np.angle(heading_phasor(to_level @ rotation))))

    def _limit_to_coverage(self, rotation: Array, settings: Settings) -> Array:
        """Reduce a rotation until it brings no black into the views."""
        if self._coverage is None or self._coverage[0] != (settings, self._size):
            coverage = CameraCoverage(settings, self._size)
            outline = coverage.outline(settings) if coverage.has_edges else np.empty((0, 3))
            self._coverage = (settings, self._size), coverage, outline
        _, coverage, outline = self._coverage
        vector = to_rotvec(rotation)
        return from_rotvec(coverage.limited(vector[None], outline[None])[0])


class _VerticalFilter:
    """Estimates down in the tracker's world from past observations, by `levelling.py`'s rules."""

    def __init__(self) -> None:
        self._observations: deque[DownObservation] = deque(maxlen=MAX_OBSERVATIONS)
        self._tilts: deque[float] = deque(maxlen=MAX_OBSERVATIONS)  # at each observation
        self._previous: list[DownObservation | None] = []  # the previous observation, if any
        self._consensus = DOWN
        self._is_consistent = False  # whether the latest observation agreed with the track

    def add(
        self, estimate: VerticalEstimate | None, orientation: Array, time: float, age: float
    ) -> None:
        """Add one frame's estimate, or None if the frame showed no vertical."""
        observation = estimate and DownObservation(
            time, age, orientation @ estimate.down, estimate.uncertainty
        )
        previous, self._previous = self._previous, [observation]
        self._is_consistent = False
        if not (observation and is_confirmed(observation, previous)):
            return
        camera_down = orientation @ DOWN
        uncertainty = observation.uncertainty
        if angle_between(observation.down, camera_down) < uncertainty:  # no reliable tilt
            observation = observation._replace(down=camera_down)
        expected = self._consensus if self._observations else observation.down
        error = angle_between(observation.down, expected)
        self._is_consistent = bool(error < max(CONSENSUS_ANGLE, uncertainty))
        if not self._is_consistent and uncertainty < RELIABLE_UNCERTAINTY:  # the track has slipped
            self._observations.clear()
        self._observations.append(observation)
        self._tilts.append(float(angle_between(observation.down, camera_down)))
        self._consensus = consensus_down(self._observations, age)

    def down(self, orientation: Array, age: float) -> Array | None:
        """Return down, or None before the first observation.

        A track that the scene has not confirmed may tilt no further than the scene did.
        """
        if not self._observations:
            return None
        if self._is_consistent:
            return self._consensus
        camera_down = orientation @ DOWN
        age_increase = age - self._observations[-1].age
        allowed = max(self._tilts) * math.exp(-((age_increase / FADE_AGE) ** 2))
        fraction = min(allowed / max(float(angle_between(self._consensus, camera_down)), 1e-9), 1)
        return normalize(camera_down + fraction * (self._consensus - camera_down))


def _smoothing_factor(elapsed: float, time_constant: float) -> float:
    """Return the weight of a new sample in an exponential moving average."""
    return 1 - math.exp(-elapsed / time_constant)


def _slerp(start: Array, end: Array, fraction: float) -> Array:
    """Interpolate between two rotations along the shorter arc."""
    step = from_rotvec(fraction * to_rotvec(start.T @ end))
    return nearest_rotation(start @ step)
