"""Steadying from past frames only."""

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

MAX_FRAME_INTERVAL = 2.0  # seconds between frames; more, or a step back, is a seek
NEVER = -math.inf, 0.0  # as the time and the age of the latest look
EDGE_PIXELS = 500_000  # a larger atlas would hold a frame up
MAX_OBSERVATIONS = 16
KEYFRAME_TIME_CONSTANT = 0.25  # for a new tie to take effect
VERTICAL_TIME_CONSTANT = 0.4  # and a new vertical


class LiveStabilizer:
    def __init__(self) -> None:
        self._clip: _ContinuousClip | None = None

    @property
    def is_level(self) -> bool:
        """Whether the vertical has been found."""
        return self._clip is not None and self._clip.down is not None

    def stabilize(self, frame: Frame, settings: Settings) -> Settings:
        """The settings to warp the next frame with. The same frame may come again."""
        return rotate_views(settings, self.rotation(frame, settings))

    def rotation(self, frame: Frame, settings: Settings) -> Array:
        """What `stabilize` adds to every view, as `Correction.at` gives it for a file."""
        options = settings.stabilization
        if not options:
            self._clip = None
            return IDENTITY
        if self._clip is None or not self._clip.continues_with(frame, settings.camera):
            self._clip = _ContinuousClip(frame, settings.camera)
        return self._clip.rotation(frame, settings, options)


class _ContinuousClip:
    """Frames of one camera, without a jump in time."""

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
        # Two easings in a row follow the camera without a kink.
        self._intermediate = self._target = IDENTITY

    def continues_with(self, frame: Frame, camera: Camera) -> bool:
        is_next = 0 <= frame.time - self._time <= MAX_FRAME_INTERVAL
        return is_next and (camera, frame.size) == (self._camera, self._size)

    def rotation(self, frame: Frame, settings: Settings, options: StabilizationOptions) -> Array:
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
        """The shake of the tracker's steps, on the course of its ties."""
        chained = self._result.chained
        wanted = self._tracker.orientation @ chained.T
        self._drift = _slerp(
            self._drift, wanted, _smoothing_factor(elapsed, KEYFRAME_TIME_CONSTANT)
        )
        return np.asarray(self._drift @ chained)

    def _update_vertical(self, frame: Frame, elapsed: float) -> None:
        orientation = self._tracker.orientation
        if self._result.starts_shot and elapsed:
            self._vertical = _VerticalFilter()
            self._last_observed = NEVER
        now = self._time, self._result.age
        if is_observation_due(*np.subtract(now, self._last_observed)) and not self._result.is_lost:
            self._last_observed = now
            self._detector = self._detector or EdgeDetector(self._camera, self._size, EDGE_PIXELS)
            estimate = estimate_vertical(
                self._detector.detect(frame).weighted(self._tracker.weights_at)
            )
            self._vertical.add(estimate, orientation, self._time, self._result.age)
        wanted = self._vertical.down(orientation, self._result.age)
        if wanted is not None:
            start = wanted if self.down is None else self.down
            self.down = normalize(
                start + _smoothing_factor(elapsed, VERTICAL_TIME_CONSTANT) * (wanted - start)
            )

    def _levelled(self, rotation: Array) -> Array:
        if self.down is None:
            return rotation
        to_level = rotation_between(self.down, DOWN)
        return np.asarray(to_level.T @ yaw_rotation(np.angle(heading_phasor(to_level @ rotation))))

    def _limit_to_coverage(self, rotation: Array, settings: Settings) -> Array:
        if self._coverage is None or self._coverage[0] != (settings, self._size):
            coverage = CameraCoverage(settings, self._size)
            outline = coverage.outline(settings) if coverage.has_edges else np.empty((0, 3))
            self._coverage = (settings, self._size), coverage, outline
        _, coverage, outline = self._coverage
        vector = to_rotvec(rotation)
        return from_rotvec(coverage.limited(vector[None], outline[None])[0])


class _VerticalFilter:
    """Down in the tracker's world, from past looks at the scene, as `votes.py` has it."""

    def __init__(self) -> None:
        self._observations: deque[DownObservation] = deque(maxlen=MAX_OBSERVATIONS)
        self._tilts: deque[float] = deque(maxlen=MAX_OBSERVATIONS)  # of the camera, at each vote
        self._previous: list[DownObservation | None] = []  # what the look before showed
        self._consensus = DOWN
        self._is_consistent = False  # whether the latest look found down where the track had it

    def add(
        self, estimate: VerticalEstimate | None, orientation: Array, time: float, age: float
    ) -> None:
        observation = estimate and DownObservation(
            time, age, orientation @ estimate.down, estimate.uncertainty
        )
        previous, self._previous = self._previous, [observation]
        self._is_consistent = False
        if not (observation and is_confirmed(observation, previous)):
            return
        camera_down = orientation @ DOWN
        if (
            angle_between(observation.down, camera_down) < observation.uncertainty
        ):  # it is as level as the scene can tell
            observation = observation._replace(down=camera_down)
        expected = self._consensus if self._observations else observation.down
        self._is_consistent = bool(
            angle_between(observation.down, expected)
            < max(CONSENSUS_ANGLE, observation.uncertainty)
        )
        if (
            not self._is_consistent and observation.uncertainty < RELIABLE_UNCERTAINTY
        ):  # the track has slipped
            self._observations.clear()
        self._observations.append(observation)
        self._tilts.append(float(angle_between(observation.down, camera_down)))
        self._consensus = consensus_down(self._observations, age)

    def down(self, orientation: Array, age: float) -> Array | None:
        """A track that the scene has not confirmed may tilt no further than the scene did."""
        if not self._observations:
            return None
        if self._is_consistent:
            return self._consensus
        camera_down = orientation @ DOWN
        allowed = max(self._tilts) * math.exp(
            -(((age - self._observations[-1].age) / FADE_AGE) ** 2)
        )
        fraction = min(allowed / max(float(angle_between(self._consensus, camera_down)), 1e-9), 1)
        return normalize(camera_down + fraction * (self._consensus - camera_down))


def _smoothing_factor(elapsed: float, time_constant: float) -> float:
    return 1 - math.exp(-elapsed / time_constant)


def _slerp(start: Array, end: Array, fraction: float) -> Array:
    step = from_rotvec(fraction * to_rotvec(start.T @ end))
    return nearest_rotation(start @ step)
