"""All that one pass over a clip's pictures tells, in a few numbers a frame."""

import heapq
from array import array
from itertools import pairwise

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.level.edges import EdgeFinder
from fishstream.motion.level.scene import Sighting, find_down
from fishstream.motion.level.votes import Vote, downs_at
from fishstream.motion.picture.tracker import Reading, Tracker
from fishstream.motion.rotations import applied
from fishstream.motion.shutter import Jolt
from fishstream.motion.smoothing import anchored
from fishstream.motion.track import Track

LOOK_SECONDS = 2.0  # between looks for the vertical
ANCHOR_SIGMA = 0.3  # seconds
MOST_JOLTS = 16


class Survey:
    """Frames that could not be followed are left out, so that tracks glide over them."""

    def __init__(self, camera: Camera, seeks_level: bool) -> None:
        self._camera, self._seeks_level = camera, seeks_level
        self._tracker = Tracker(camera)
        self._finder: tuple[Size, EdgeFinder] | None = None
        self._frames = array("d")  # of each: time, age, and the chained turn
        self._ties = array("d")  # time and the tied turn
        self._shots: list[float] = []  # when each starts
        self._sightings: list[tuple[float, Sighting]] = []
        self._lights = array("d")  # time and the ray towards the light, at each look
        self._latest: tuple[float, Reading] | None = None
        self._next_look = -np.inf
        self._times = array("d")  # of every frame
        self._jolts: list[tuple[float, float, Jolt]] = []  # a heap, by jerk and then time
        self.lost = 0

    @property
    def count(self) -> int:
        return len(self._times)

    @property
    def times(self) -> Array:
        return np.array(self._times)

    @property
    def jolts(self) -> list[Jolt]:
        return [jolt for *_, jolt in self._jolts]

    def add(self, frame: Frame) -> None:
        time = float(frame.time)
        if self._latest and time <= self._latest[0]:
            return
        reading = self._tracker.follow(frame)
        self._times.append(time)
        self.lost += reading.is_lost
        if reading.starts_shot and self._latest and self._latest[1].is_lost:
            self.lost -= 1  # it is the new shot's first frame
            self._keep(*self._latest)
            self._shots.append(self._latest[0])
        elif reading.starts_shot:
            self._shots.append(time)
        if self._latest and self._tracker.pairs and self._tracker.jerk:
            jolt = Jolt((self._latest[0], time), self._tracker.pairs)
            keep = heapq.heappush if len(self._jolts) < MOST_JOLTS else heapq.heappushpop
            keep(self._jolts, (self._tracker.jerk, time, jolt))
        self._latest = time, reading
        if not reading.is_lost:
            self._keep(time, reading)
        is_due = reading.starts_shot or time >= self._next_look
        if self._seeks_level and is_due and not reading.is_lost:
            self._look(frame)

    def _keep(self, time: float, reading: Reading) -> None:
        self._frames.extend((time, reading.age, *reading.chained.flat))
        if reading.tied is not None:
            self._ties.extend((time, *reading.tied.flat))

    def _look(self, frame: Frame) -> None:
        if self._finder is None or self._finder[0] != frame.size:
            self._finder = frame.size, EdgeFinder(self._camera, frame.size)
        edges = self._finder[1].edges(frame)
        self._lights.extend((float(frame.time), *edges.light))
        sighting = find_down(edges)
        self._next_look = float(frame.time) + LOOK_SECONDS
        if sighting:
            self._sightings.append((float(frame.time), sighting))

    def track(self) -> Track:
        frames, ties = np.reshape(self._frames, (-1, 11)), np.reshape(self._ties, (-1, 10))
        chain = Track(frames[:, 0], frames[:, 2:].reshape(-1, 3, 3))
        return anchored(chain, Track(ties[:, 0], ties[:, 1:].reshape(-1, 3, 3)), ANCHOR_SIGMA)

    @property
    def doubt(self) -> float:
        """How far off the scene's vertical may be, in radians."""
        return min(sighting.doubt for _, sighting in self._sightings)

    def light(self, track: Track) -> Array:
        """Towards the brighter half of the track's world; shorter where the looks disagree."""
        looks = np.reshape(self._lights, (-1, 4))
        return np.asarray(applied(track.at(looks[:, 0]), looks[:, 1:]).mean(axis=0))

    def downs(self, track: Track) -> Array | None:
        """In the world of `track`, for each frame. A shot that shows none keeps its neighbour's."""
        if not self._sightings:
            return None
        ages = np.interp(track.times, *np.reshape(self._frames, (-1, 11))[:, :2].T)
        frames = np.searchsorted(track.times, [time for time, _ in self._sightings])
        seen = applied(track.turns[frames], np.array([each.down for _, each in self._sightings]))
        scores = [each.score for _, each in self._sightings]
        votes = [Vote(*each) for each in zip(ages[frames], seen, scores, strict=True)]
        starts = np.searchsorted(track.times, self._shots)
        told = np.unique(starts[np.searchsorted(starts, frames, side="right") - 1])
        downs = np.empty((len(track), 3))
        for start, stop in pairwise([0, *told[1:], len(track)]):
            first, beyond = np.searchsorted(frames, [start, stop])
            downs[start:stop] = downs_at(votes[first:beyond], ages[start:stop])
        return downs
