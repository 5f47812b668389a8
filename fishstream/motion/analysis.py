"""All that one pass over a clip's pictures tells, in a few numbers a frame."""

import heapq
import logging
from array import array
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fishstream.frames import Frame
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.motion.correction import MotionCorrection
from fishstream.motion.edges import EdgeDetector, SceneEdges
from fishstream.motion.gyro_sync import GyroSync, synchronize, unverified_sync
from fishstream.motion.levelling import (
    DownObservation,
    LevellingResult,
    estimate_gravity,
    gravity_series,
    is_confirmed,
    is_observation_due,
    level_shot,
    median_down_vectors,
    tilt_drift,
)
from fishstream.motion.rolling_shutter import JerkSample, find_scan_direction, readout_rotations_of
from fishstream.motion.rotations import DOWN, IDENTITY, angle_between, rotate, rotation_between
from fishstream.motion.sensors import Sensors
from fishstream.motion.track import OrientationTrack, complementary_filter
from fishstream.motion.tracker import RotationTracker, TrackerResult
from fishstream.motion.vertical import VerticalEstimate, estimate_vertical

KEYFRAME_SIGMA = 0.3  # seconds
MAX_JERK_SAMPLES = 16


class MotionAnalysis:
    """Frames that could not be followed are left out, so that tracks glide over them."""

    def __init__(self, camera: Camera, finds_vertical: bool) -> None:
        self._camera, self._finds_vertical = camera, finds_vertical
        self._tracker = RotationTracker(camera)
        self._detector: tuple[Size, EdgeDetector] | None = None
        self._frames = array("d")  # of each: time, age, and the chained turn
        self._keyframe_matches = array("d")  # time and the tied turn
        self._shot_starts: list[float] = []  # when each starts
        self._estimates: list[tuple[float, VerticalEstimate | None]] = []
        # A look is judged at the next one, when the tracker knows more of what rides with it.
        self._pending_edges: tuple[float, SceneEdges] | None = None
        self._unobserved_frame: Frame | None = None  # the latest frame, for a last look
        self._light_directions = array("d")  # time and the ray towards the light, at each look
        self._latest: tuple[float, TrackerResult] | None = None
        self._last_observed = -np.inf, 0.0  # the time and the age of the latest look
        self._times = array("d")  # of every frame
        self._jerk_samples: list[
            tuple[float, float, JerkSample]
        ] = []  # a heap, by jerk and then time
        self.lost_frames = 0

    @property
    def frame_count(self) -> int:
        return len(self._times)

    @property
    def times(self) -> Array:
        return np.array(self._times)

    @property
    def jerk_samples(self) -> list[JerkSample]:
        return [sample for *_, sample in self._jerk_samples]

    def add(self, frame: Frame) -> None:
        time = float(frame.time)
        if self._latest and time <= self._latest[0]:
            return
        result = self._tracker.update(frame)
        self._times.append(time)
        self.lost_frames += result.is_lost
        if result.starts_shot and self._latest and self._latest[1].is_lost:
            self.lost_frames -= 1  # it is the new shot's first frame
            self._record(*self._latest)
            self._shot_starts.append(self._latest[0])
        elif result.starts_shot:
            self._shot_starts.append(time)
        if self._latest and self._tracker.pairs and self._tracker.jerk:
            sample = JerkSample((self._latest[0], time), self._tracker.pairs)
            push = (
                heapq.heappush if len(self._jerk_samples) < MAX_JERK_SAMPLES else heapq.heappushpop
            )
            push(self._jerk_samples, (self._tracker.jerk, time, sample))
        self._latest = time, result
        if not result.is_lost:
            self._record(time, result)
        is_due = result.starts_shot or is_observation_due(
            *np.subtract((time, result.age), self._last_observed)
        )
        if self._finds_vertical and not result.is_lost:
            self._unobserved_frame = frame
            if is_due:
                self._last_observed = time, result.age
                self._observe(frame)

    def finish(self) -> None:
        """Looks at the last frame too, so that the track is checked to its end."""
        if self._unobserved_frame:
            self._observe(self._unobserved_frame)
        self._evaluate_pending()

    def _record(self, time: float, result: TrackerResult) -> None:
        self._frames.extend((time, result.age, *result.chained.flat))
        if result.keyframe_based is not None:
            self._keyframe_matches.extend((time, *result.keyframe_based.flat))

    def _observe(self, frame: Frame) -> None:
        if self._detector is None or self._detector[0] != frame.size:
            self._detector = frame.size, EdgeDetector(self._camera, frame.size)
        self._evaluate_pending()
        edges = self._detector[1].detect(frame)
        self._light_directions.extend((float(frame.time), *edges.light_direction))
        self._pending_edges, self._unobserved_frame = (float(frame.time), edges), None

    def _evaluate_pending(self) -> None:
        if self._pending_edges:
            time, edges = self._pending_edges
            self._estimates.append(
                (time, estimate_vertical(edges.weighted(self._tracker.weights_at)))
            )
            self._pending_edges = None

    def track(self) -> OrientationTrack:
        frames, matches = (
            np.reshape(self._frames, (-1, 11)),
            np.reshape(self._keyframe_matches, (-1, 10)),
        )
        chain = OrientationTrack(frames[:, 0], frames[:, 2:].reshape(-1, 3, 3))
        return complementary_filter(
            chain, OrientationTrack(matches[:, 0], matches[:, 1:].reshape(-1, 3, 3)), KEYFRAME_SIGMA
        )

    def light_direction(self, track: OrientationTrack) -> Array:
        """Towards the brighter half of the track's world; shorter where the looks disagree."""
        samples = np.reshape(self._light_directions, (-1, 4))
        return np.asarray(rotate(track.at(samples[:, 0]), samples[:, 1:]).mean(axis=0))

    def levelling(self, track: OrientationTrack) -> LevellingResult | None:
        """For each frame of `track`. A shot that shows no vertical keeps its neighbour's."""
        shots = self._observations_by_shot(track)
        if not shots:
            return None
        ages = self._ages(track.times)
        parts = [
            level_shot(observations, track[frames], ages[frames]) for frames, observations in shots
        ]
        return LevellingResult(*map(np.concatenate, zip(*parts, strict=True)))

    def without_tilt_drift(self, track: OrientationTrack) -> OrientationTrack:
        """Turned back wherever the scene shows that its world has leant away within a shot."""
        rotations = track.rotations.copy()
        for frames, observations in self._observations_by_shot(track):
            first, down_vectors = tilt_drift(observations, track.times[frames])
            rotations[frames] = (
                rotation_between(down_vectors, np.broadcast_to(first, down_vectors.shape))
                @ rotations[frames]
            )
        return OrientationTrack(track.times, rotations)

    def _ages(self, times: Array) -> Array:
        return np.asarray(np.interp(times, *np.reshape(self._frames, (-1, 11))[:, :2].T))

    def _observations_by_shot(
        self, track: OrientationTrack
    ) -> list[tuple[slice, list[DownObservation]]]:
        times = np.array([time for time, _ in self._estimates])
        samples = [
            estimate and DownObservation(time, age, rotation @ estimate.down, estimate.uncertainty)
            for (time, estimate), age, rotation in zip(
                self._estimates, self._ages(times), track.at(times), strict=True
            )
        ]
        observations = [
            observation
            for index, observation in enumerate(samples)
            if observation
            and is_confirmed(observation, samples[:index][-1:] + samples[index + 1 : index + 2])
        ]
        if not observations:
            return []
        frames = np.searchsorted(track.times, [observation.time for observation in observations])
        starts = np.searchsorted(track.times, self._shot_starts)
        observed_starts = np.unique(starts[np.searchsorted(starts, frames, side="right") - 1])
        return [
            (slice(start, stop), observations[slice(*np.searchsorted(frames, [start, stop]))])
            for start, stop in pairwise([0, *observed_starts[1:], len(track)])
        ]


# The best of the picture and the camera's data. Whatever it has to do without, it says.

log = logging.getLogger(__name__)

MIN_WARNING_SECONDS = 0.5  # seconds
NEGLIGIBLE_TILT = 1e-6  # radians


class MotionFusion:
    """With `force_sensors`, the sensors are used even where the picture does not bear them out."""

    def __init__(
        self,
        name: str,
        camera: Camera,
        analysis: MotionAnalysis,
        sensors: Sensors,
        force_sensors: bool,
    ) -> None:
        self._name, self._camera, self._analysis = name, camera, analysis
        self._sensors, self._force_sensors = sensors, force_sensors
        self.track = analysis.track()
        self._sync = self._synchronize(self.track) if analysis.frame_count > 1 else None
        if self._sync:
            self.track = self._sync.track(self.track, analysis.times, camera.pose)
        elif analysis.lost_frames:
            seconds = analysis.lost_frames * np.median(np.diff(analysis.times))
            if seconds >= MIN_WARNING_SECONDS or analysis.lost_frames >= len(self.track):
                message = "%.1f s of %s show too little to follow, and are not steadied"
                log.warning(message, seconds, name)

    def _synchronize(self, optical: OrientationTrack) -> GyroSync | None:
        sensors = self._sensors
        if not (sensors.gyro or sensors.orientation):
            return None
        found = synchronize(sensors, optical, self._camera.pose)
        if found and found.is_good:
            log.info("%s: its %s data agrees with the picture, and is used", self._name, found.kind)
            return found
        found = (found or unverified_sync(sensors)) if self._force_sensors else None
        outcome = "it is used as asked" if found else "the picture is used"
        message = "the motion data of %s could not be matched to its picture; %s"
        log.warning(message, self._name, outcome)
        return found

    def with_rolling_shutter(self, correction: MotionCorrection, size: Size) -> MotionCorrection:
        """A stitched picture has lost its sensor's rows, so it is left as it is."""
        readout, times, sync = self._sensors.readout, self.track.times, self._sync
        if not (readout and sync and self._camera.lenses):
            return correction
        readout_rotations = readout_rotations_of(sync.log(IDENTITY), sync.log_times(times), readout)
        scan_direction = find_scan_direction(
            self._analysis.jerk_samples, times, readout_rotations, self._camera, size
        )
        if scan_direction is None:
            log.info("%s shows no rolling shutter to correct", self._name)
            return correction
        log.info("%s: correcting a rolling shutter of %.1f ms", self._name, 1000 * readout)
        return replace(
            correction, readout_rotations=readout_rotations, scan_direction=scan_direction
        )

    def down_vectors(self, has_pose_tag: bool) -> Array | None:
        """In the track's world, for each of its times."""
        scene = self._analysis.levelling(self.track)
        if (gravity := self._gravity(scene and scene.down_vectors)) is not None:
            return gravity
        if has_pose_tag:
            return median_down_vectors(self.track)
        if scene is None:
            message = "%s shows too few uprights and no horizon, so it is not levelled"
            log.warning(message, self._name)
            return None
        times = self.track.times
        if len(times) == 1 and angle_between(scene.down_vectors[0], DOWN) < NEGLIGIBLE_TILT:
            log.warning("%s shows no reliable tilt, so it is not levelled", self._name)
            return None
        seconds = np.diff(times) @ scene.is_distrusted[1:]
        if seconds >= MIN_WARNING_SECONDS:
            message = "the scene does not confirm the tilt of %.1f s of %s, which are levelled less"
            log.warning(message, seconds, self._name)
        return scene.down_vectors

    def _gravity(self, scene: Array | None) -> Array | None:
        readings = gravity_series(self._sensors)
        if not readings:
            return None
        light_direction = self._analysis.light_direction(self.track)
        found = estimate_gravity(
            readings, self.track, self._camera.pose, self._sync, scene, light_direction
        )
        if found and found.is_confirmed:
            return found.down_vectors
        guess = found.down_vectors if found and self._force_sensors else None
        outcome = "it is not used" if guess is None else "its axes are a guess"
        message = "the gravity in %s could not be matched to its picture; %s"
        log.warning(message, self._name, outcome)
        return guess
