"""Steadying from past frames only."""

import math
from collections import deque

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion import rotations
from fishstream.motion.correction import steadied
from fishstream.motion.inside import Bounds
from fishstream.motion.level.edges import EdgeFinder
from fishstream.motion.level.scene import find_down
from fishstream.motion.level.votes import Vote, agreed_down
from fishstream.motion.picture.tracker import Reading, Tracker
from fishstream.motion.rotations import DOWN, IDENTITY
from fishstream.motion.smoothing import facing
from fishstream.settings import Settings, StabilizationOptions

LONGEST_STEP = 2.0  # seconds between frames; more, or a step back, is a seek
LOOK_SECONDS = 2.0
LOOK_PIXELS = 500_000  # a larger atlas would hold a frame up
MOST_VOTES = 16
SETTLE_SECONDS = 0.4  # for a new tie or a new vertical to take effect


class LiveSteadier:
    def __init__(self) -> None:
        self._run: _Run | None = None

    @property
    def is_level(self) -> bool:
        """Whether the vertical has been found."""
        return self._run is not None and self._run.down is not None

    def steady(self, frame: Frame, settings: Settings) -> Settings:
        """The settings to warp the next frame with. The same frame may come again."""
        return steadied(settings, self.turn(frame, settings))

    def turn(self, frame: Frame, settings: Settings) -> Array:
        """What `steady` adds to every view, as `Correction.at` gives it for a file."""
        options = settings.stabilization
        if not options:
            self._run = None
            return IDENTITY
        if self._run is None or not self._run.goes_on(frame, settings.camera):
            self._run = _Run(frame, settings.camera)
        return self._run.turn(frame, settings, options)


class _Run:
    """Frames of one camera, without a jump in time."""

    def __init__(self, frame: Frame, camera: Camera) -> None:
        self._camera, self._size, self._time = camera, frame.size, float(frame.time)
        self._tracker = Tracker(camera)
        self._reading = self._tracker.follow(frame)
        self._finder: EdgeFinder | None = None
        self._bounds: tuple[tuple[Settings, Size], Bounds, Array] | None = None
        self._votes: deque[Vote] = deque(maxlen=MOST_VOTES)
        self._next_look = -math.inf
        self._drift = self._wanted_drift = IDENTITY
        self.down: Array | None = None  # in the tracker's world
        self._wanted_down = DOWN
        # Two easings in a row follow the camera without a kink.
        self._leading = self._target = IDENTITY

    def goes_on(self, frame: Frame, camera: Camera) -> bool:
        is_next = 0 <= frame.time - self._time <= LONGEST_STEP
        return is_next and (camera, frame.size) == (self._camera, self._size)

    def turn(self, frame: Frame, settings: Settings, options: StabilizationOptions) -> Array:
        elapsed, self._time = float(frame.time) - self._time, float(frame.time)
        if elapsed:
            self._reading = self._tracker.follow(frame)
        settling = _share(elapsed, SETTLE_SECONDS)
        actual = self._orientation(self._reading, settling)
        if options.level:
            self._seek_level(frame, actual, settling, is_new=bool(elapsed))
        goal = self._levelled(actual) if options.level else actual
        if not options.removes_shake:
            self._leading = self._target = goal
        elif not options.lock_direction:
            following = _share(elapsed, options.sigma / 2)
            self._leading = _towards(self._leading, goal, following)
            self._target = _towards(self._target, self._leading, following)
        target = self._levelled(self._target) if options.level else self._target
        return self._inside(actual.T @ target, settings)

    def _orientation(self, reading: Reading, settling: float) -> Array:
        if reading.tied is not None:
            self._wanted_drift = reading.tied @ reading.chained.T
        self._drift = _towards(self._drift, self._wanted_drift, settling)
        return np.asarray(self._drift @ reading.chained)

    def _seek_level(self, frame: Frame, actual: Array, settling: float, is_new: bool) -> None:
        if self._reading.starts_shot and is_new:
            self._votes.clear()
            self._next_look = -math.inf
        if self._time >= self._next_look and not self._reading.is_lost:
            self._next_look = self._time + LOOK_SECONDS
            self._finder = self._finder or EdgeFinder(self._camera, self._size, LOOK_PIXELS)
            sighting = find_down(self._finder.edges(frame))
            if sighting:
                self._votes.append(Vote(self._reading.age, actual @ sighting.down, sighting.score))
                self._wanted_down = agreed_down(list(self._votes), self._reading.age)
                self.down = self._wanted_down if self.down is None else self.down
        if self.down is not None:
            self.down = rotations.unit(self.down + settling * (self._wanted_down - self.down))

    def _levelled(self, turn: Array) -> Array:
        if self.down is None:
            return turn
        leveller = rotations.shortest_turn(self.down, DOWN)
        return np.asarray(leveller.T @ rotations.about_vertical(np.angle(facing(leveller @ turn))))

    def _inside(self, turn: Array, settings: Settings) -> Array:
        if self._bounds is None or self._bounds[0] != (settings, self._size):
            bounds = Bounds(settings, self._size)
            outline = bounds.outline(settings) if bounds.has_edges else np.empty((0, 3))
            self._bounds = (settings, self._size), bounds, outline
        _, bounds, outline = self._bounds
        vector = rotations.to_vectors(turn)
        return rotations.from_vectors(vector * bounds.shares(vector[None], outline[None])[0])


def _share(elapsed: float, lag: float) -> float:
    return 1 - math.exp(-elapsed / lag)


def _towards(start: Array, end: Array, share: float) -> Array:
    step = rotations.from_vectors(share * rotations.to_vectors(start.T @ end))
    return rotations.nearest_turn(start @ step)
