"""All that one pass over a clip's pictures tells, in a few numbers a frame."""

import heapq
from array import array
from itertools import pairwise

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.level.edges import EdgeFinder, Edges
from fishstream.motion.level.scene import Sighting, find_down
from fishstream.motion.level.votes import (
    Levelling,
    Vote,
    is_confirmed,
    is_look_due,
    levelling,
    tilt_drift,
)
from fishstream.motion.picture.tracker import Reading, Tracker
from fishstream.motion.rotations import applied, shortest_turn
from fishstream.motion.shutter import Jolt
from fishstream.motion.smoothing import anchored
from fishstream.motion.track import Track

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
        self._looks: list[tuple[float, Sighting | None]] = []
        # A look is judged at the next one, when the tracker knows more of what rides with it.
        self._unjudged: tuple[float, Edges] | None = None
        self._unlooked: Frame | None = None  # the latest frame, for a last look
        self._lights = array("d")  # time and the ray towards the light, at each look
        self._latest: tuple[float, Reading] | None = None
        self._looked = -np.inf, 0.0  # the time and the age of the latest look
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
        is_due = reading.starts_shot or is_look_due(*np.subtract((time, reading.age), self._looked))
        if self._seeks_level and not reading.is_lost:
            self._unlooked = frame
            if is_due:
                self._looked = time, reading.age
                self._look(frame)

    def finish(self) -> None:
        """Looks at the last frame too, so that the track is checked to its end."""
        if self._unlooked:
            self._look(self._unlooked)
        self._judge()

    def _keep(self, time: float, reading: Reading) -> None:
        self._frames.extend((time, reading.age, *reading.chained.flat))
        if reading.tied is not None:
            self._ties.extend((time, *reading.tied.flat))

    def _look(self, frame: Frame) -> None:
        if self._finder is None or self._finder[0] != frame.size:
            self._finder = frame.size, EdgeFinder(self._camera, frame.size)
        self._judge()
        edges = self._finder[1].edges(frame)
        self._lights.extend((float(frame.time), *edges.light))
        self._unjudged, self._unlooked = (float(frame.time), edges), None

    def _judge(self) -> None:
        if self._unjudged:
            time, edges = self._unjudged
            self._looks.append((time, find_down(edges.weighted(self._tracker.trust_at))))
            self._unjudged = None

    def track(self) -> Track:
        frames, ties = np.reshape(self._frames, (-1, 11)), np.reshape(self._ties, (-1, 10))
        chain = Track(frames[:, 0], frames[:, 2:].reshape(-1, 3, 3))
        return anchored(chain, Track(ties[:, 0], ties[:, 1:].reshape(-1, 3, 3)), ANCHOR_SIGMA)

    def light(self, track: Track) -> Array:
        """Towards the brighter half of the track's world; shorter where the looks disagree."""
        looks = np.reshape(self._lights, (-1, 4))
        return np.asarray(applied(track.at(looks[:, 0]), looks[:, 1:]).mean(axis=0))

    def levelling(self, track: Track) -> Levelling | None:
        """For each frame of `track`. A shot that shows no vertical keeps its neighbour's."""
        shots = self._votes_by_shot(track)
        if not shots:
            return None
        ages = self._ages(track.times)
        parts = [levelling(votes, track[frames], ages[frames]) for frames, votes in shots]
        return Levelling(*map(np.concatenate, zip(*parts, strict=True)))

    def without_tilt_drift(self, track: Track) -> Track:
        """Turned back wherever the scene shows that its world has leant away within a shot."""
        turns = track.turns.copy()
        for frames, votes in self._votes_by_shot(track):
            first, downs = tilt_drift(votes, track.times[frames])
            turns[frames] = (
                shortest_turn(downs, np.broadcast_to(first, downs.shape)) @ turns[frames]
            )
        return Track(track.times, turns)

    def _ages(self, times: Array) -> Array:
        return np.asarray(np.interp(times, *np.reshape(self._frames, (-1, 11))[:, :2].T))

    def _votes_by_shot(self, track: Track) -> list[tuple[slice, list[Vote]]]:
        times = np.array([time for time, _ in self._looks])
        looks = [
            seen and Vote(time, age, turn @ seen.down, seen.doubt)
            for (time, seen), age, turn in zip(
                self._looks, self._ages(times), track.at(times), strict=True
            )
        ]
        votes = [
            vote
            for index, vote in enumerate(looks)
            if vote and is_confirmed(vote, looks[:index][-1:] + looks[index + 1 : index + 2])
        ]
        if not votes:
            return []
        frames = np.searchsorted(track.times, [vote.time for vote in votes])
        starts = np.searchsorted(track.times, self._shots)
        told = np.unique(starts[np.searchsorted(starts, frames, side="right") - 1])
        return [
            (slice(start, stop), votes[slice(*np.searchsorted(frames, [start, stop]))])
            for start, stop in pairwise([0, *told[1:], len(track)])
        ]
