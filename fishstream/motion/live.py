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
from fishstream.motion.level.scene import Sighting, find_down
from fishstream.motion.level.votes import (
    AGREEMENT,
    FADE,
    SURE,
    Vote,
    agreed_down,
    is_confirmed,
    is_look_due,
)
from fishstream.motion.picture.tracker import Tracker
from fishstream.motion.rotations import DOWN, IDENTITY, angle_between
from fishstream.motion.smoothing import facing
from fishstream.settings import Settings, StabilizationOptions

LONGEST_STEP = 2.0  # seconds between frames; more, or a step back, is a seek
NEVER = -math.inf, 0.0  # as the time and the age of the latest look
LOOK_PIXELS = 500_000  # a larger atlas would hold a frame up
MOST_VOTES = 16
TIE_SECONDS = 0.25  # for a new tie to take effect
SETTLE_SECONDS = 0.4  # and a new vertical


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
        self._vertical = _Vertical()
        self._looked = NEVER
        self._drift = IDENTITY
        self.down: Array | None = None  # in the tracker's world
        # Two easings in a row follow the camera without a kink.
        self._leading = self._target = IDENTITY

    def goes_on(self, frame: Frame, camera: Camera) -> bool:
        is_next = 0 <= frame.time - self._time <= LONGEST_STEP
        return is_next and (camera, frame.size) == (self._camera, self._size)

    def turn(self, frame: Frame, settings: Settings, options: StabilizationOptions) -> Array:
        elapsed, self._time = float(frame.time) - self._time, float(frame.time)
        if elapsed:
            self._reading = self._tracker.follow(frame)
        actual = self._orientation(elapsed)
        if options.level:
            self._seek_level(frame, elapsed)
        goal = self._levelled(actual) if options.level else actual
        if not options.removes_shake:
            self._leading = self._target = goal
        elif not options.lock_direction:
            following = _share(elapsed, options.sigma / 2)
            self._leading = _towards(self._leading, goal, following)
            self._target = _towards(self._target, self._leading, following)
        target = self._levelled(self._target) if options.level else self._target
        return self._inside(actual.T @ target, settings)

    def _orientation(self, elapsed: float) -> Array:
        """The shake of the tracker's steps, on the course of its ties."""
        chained = self._reading.chained
        wanted = self._tracker.orientation @ chained.T
        self._drift = _towards(self._drift, wanted, _share(elapsed, TIE_SECONDS))
        return np.asarray(self._drift @ chained)

    def _seek_level(self, frame: Frame, elapsed: float) -> None:
        actual = self._tracker.orientation
        if self._reading.starts_shot and elapsed:
            self._vertical = _Vertical()
            self._looked = NEVER
        now = self._time, self._reading.age
        if is_look_due(*np.subtract(now, self._looked)) and not self._reading.is_lost:
            self._looked = now
            self._finder = self._finder or EdgeFinder(self._camera, self._size, LOOK_PIXELS)
            seen = find_down(self._finder.edges(frame).weighted(self._tracker.trust_at))
            self._vertical.hear(seen, actual, self._time, self._reading.age)
        wanted = self._vertical.down(actual, self._reading.age)
        if wanted is not None:
            start = wanted if self.down is None else self.down
            self.down = rotations.unit(start + _share(elapsed, SETTLE_SECONDS) * (wanted - start))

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
        return rotations.from_vectors(bounds.limited(vector[None], outline[None])[0])


class _Vertical:
    """Down in the tracker's world, from past looks at the scene, as `votes.py` has it."""

    def __init__(self) -> None:
        self._votes: deque[Vote] = deque(maxlen=MOST_VOTES)
        self._tilts: deque[float] = deque(maxlen=MOST_VOTES)  # of the camera, at each vote
        self._previous: list[Vote | None] = []  # what the look before showed
        self._agreed = DOWN
        self._is_borne_out = False  # whether the latest look found down where the track had it

    def hear(self, seen: Sighting | None, actual: Array, time: float, age: float) -> None:
        vote = seen and Vote(time, age, actual @ seen.down, seen.doubt)
        previous, self._previous = self._previous, [vote]
        self._is_borne_out = False
        if not (vote and is_confirmed(vote, previous)):
            return
        own = actual @ DOWN
        if angle_between(vote.down, own) < vote.doubt:  # it is as level as the scene can tell
            vote = vote._replace(down=own)
        had = self._agreed if self._votes else vote.down
        self._is_borne_out = bool(angle_between(vote.down, had) < max(AGREEMENT, vote.doubt))
        if not self._is_borne_out and vote.doubt < SURE:  # the track has slipped
            self._votes.clear()
        self._votes.append(vote)
        self._tilts.append(float(angle_between(vote.down, own)))
        self._agreed = agreed_down(self._votes, age)

    def down(self, actual: Array, age: float) -> Array | None:
        """A track that the scene has not confirmed may tilt no further than the scene did."""
        if not self._votes:
            return None
        if self._is_borne_out:
            return self._agreed
        own = actual @ DOWN
        allowed = max(self._tilts) * math.exp(-(((age - self._votes[-1].age) / FADE) ** 2))
        share = min(allowed / max(float(angle_between(self._agreed, own)), 1e-9), 1)
        return rotations.unit(own + share * (self._agreed - own))


def _share(elapsed: float, lag: float) -> float:
    return 1 - math.exp(-elapsed / lag)


def _towards(start: Array, end: Array, share: float) -> Array:
    step = rotations.from_vectors(share * rotations.to_vectors(start.T @ end))
    return rotations.nearest_turn(start @ step)
