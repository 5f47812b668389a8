"""Measures a clip's motion in one pass over its frames, and fuses it with the sensors' data."""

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

log = logging.getLogger(__name__)

KEYFRAME_SIGMA = 0.3  # seconds over which keyframe matches correct the chained steps
MAX_JERK_SAMPLES = 16
MIN_WARNING_SECONDS = 0.5  # a shorter loss of tracking or of levelling is not reported
NEGLIGIBLE_TILT = 1e-6  # radians
FRAME_COLUMNS = 11  # the time, the age and a 3 x 3 matrix
MATCH_COLUMNS = 10  # the time and a 3 x 3 matrix


class MotionAnalysis:
    """Tracks a clip and keeps a few numbers for each frame. Call `add` for each, then `finish`.

    Frames on which tracking failed are left out, so the track interpolates over them. With
    `finds_vertical`, the scene is also searched for the vertical at intervals.
    """

    def __init__(self, camera: Camera, finds_vertical: bool) -> None:
        self._camera = camera
        self._finds_vertical = finds_vertical
        self._tracker = RotationTracker(camera)
        self._latest: tuple[float, TrackerResult] | None = None
        self._times = array("d")  # of every frame
        self._frames = array("d")  # rows of time, age and chained rotation
        self._keyframe_matches = array("d")  # rows of time and keyframe-based rotation
        self._shot_starts: list[float] = []
        # A heap, ordered by jerk and then by time.
        self._jerk_samples: list[tuple[float, float, JerkSample]] = []
        self.lost_frames = 0

        self._detector: tuple[Size, EdgeDetector] | None = None
        self._estimates: list[tuple[float, VerticalEstimate | None]] = []
        self._light_directions = array("d")  # rows of time and the ray towards the light
        self._last_observed = -np.inf, 0.0  # the time and the age of the latest observation
        self._unobserved_frame: Frame | None = None  # the latest frame, kept for `finish`
        # Edges are evaluated one observation later, when the tracker knows better which parts
        # of the picture are attached to the camera.
        self._pending_edges: tuple[float, SceneEdges] | None = None

    @property
    def frame_count(self) -> int:
        return len(self._times)

    @property
    def times(self) -> Array:
        return np.array(self._times)

    @property
    def jerk_samples(self) -> list[JerkSample]:
        """Return the pairs of frames in which a rolling shutter would be most visible."""
        return [sample for *_, sample in self._jerk_samples]

    def add(self, frame: Frame) -> None:
        """Analyse the next frame. A frame whose time does not advance is ignored."""
        time = float(frame.time)
        if self._latest and time <= self._latest[0]:
            return
        result = self._tracker.update(frame)
        self._times.append(time)
        self.lost_frames += result.is_lost
        if result.starts_shot and self._latest and self._latest[1].is_lost:
            self.lost_frames -= 1  # the previous frame was the first of the new shot
            self._record(*self._latest)
            self._shot_starts.append(self._latest[0])
        elif result.starts_shot:
            self._shot_starts.append(time)
        if self._latest and self._tracker.pairs and self._tracker.jerk:
            sample = JerkSample((self._latest[0], time), self._tracker.pairs)
            has_room = len(self._jerk_samples) < MAX_JERK_SAMPLES
            push = heapq.heappush if has_room else heapq.heappushpop
            push(self._jerk_samples, (self._tracker.jerk, time, sample))
        self._latest = time, result
        if not result.is_lost:
            self._record(time, result)
        last_time, last_age = self._last_observed
        is_due = result.starts_shot or is_observation_due(time - last_time, result.age - last_age)
        if self._finds_vertical and not result.is_lost:
            self._unobserved_frame = frame
            if is_due:
                self._last_observed = time, result.age
                self._observe(frame)

    def finish(self) -> None:
        """Observe the last frame too, so that the track is checked to its end."""
        if self._unobserved_frame:
            self._observe(self._unobserved_frame)
        self._evaluate_pending()

    def _record(self, time: float, result: TrackerResult) -> None:
        self._frames.extend((time, result.age, *result.chained.flat))
        if result.keyframe_based is not None:
            self._keyframe_matches.extend((time, *result.keyframe_based.flat))

    def _observe(self, frame: Frame) -> None:
        """Evaluate the previous observation, and detect this frame's edges for the next one."""
        if self._detector is None or self._detector[0] != frame.size:
            self._detector = frame.size, EdgeDetector(self._camera, frame.size)
        self._evaluate_pending()
        edges = self._detector[1].detect(frame)
        self._light_directions.extend((float(frame.time), *edges.light_direction))
        self._pending_edges, self._unobserved_frame = (float(frame.time), edges), None

    def _evaluate_pending(self) -> None:
        if self._pending_edges:
            time, edges = self._pending_edges
            estimate = estimate_vertical(edges.weighted(self._tracker.weights_at))
            self._estimates.append((time, estimate))
            self._pending_edges = None

    def track(self) -> OrientationTrack:
        """Return the optical track: the chained steps, with keyframe matches against drift."""
        frames = np.reshape(self._frames, (-1, FRAME_COLUMNS))
        matches = np.reshape(self._keyframe_matches, (-1, MATCH_COLUMNS))
        chained = OrientationTrack(frames[:, 0], frames[:, 2:].reshape(-1, 3, 3))
        keyframe_based = OrientationTrack(matches[:, 0], matches[:, 1:].reshape(-1, 3, 3))
        return complementary_filter(chained, keyframe_based, KEYFRAME_SIGMA)

    def light_direction(self, track: OrientationTrack) -> Array:
        """Return the mean direction of the light in the track's world, shorter if it varies."""
        samples = np.reshape(self._light_directions, (-1, 4))
        return np.asarray(rotate(track.at(samples[:, 0]), samples[:, 1:]).mean(axis=0))

    def levelling(self, track: OrientationTrack) -> LevellingResult | None:
        """Return down for each frame of `track`, or None if the scene never showed it.

        A shot that shows no vertical uses that of its neighbour.
        """
        shots = self._observations_by_shot(track)
        if not shots:
            return None
        ages = self._ages(track.times)
        parts = [
            level_shot(observations, track[frames], ages[frames]) for frames, observations in shots
        ]
        return LevellingResult(*map(np.concatenate, zip(*parts, strict=True)))

    def without_tilt_drift(self, track: OrientationTrack) -> OrientationTrack:
        """Return `track` without the drift in tilt that the scene reveals within each shot."""
        rotations = track.rotations.copy()
        for frames, observations in self._observations_by_shot(track):
            first, down_vectors = tilt_drift(observations, track.times[frames])
            to_first = rotation_between(down_vectors, np.broadcast_to(first, down_vectors.shape))
            rotations[frames] = to_first @ rotations[frames]
        return OrientationTrack(track.times, rotations)

    def _ages(self, times: Array) -> Array:
        frames = np.reshape(self._frames, (-1, FRAME_COLUMNS))
        return np.asarray(np.interp(times, frames[:, 0], frames[:, 1]))

    def _observations_by_shot(
        self, track: OrientationTrack
    ) -> list[tuple[slice, list[DownObservation]]]:
        """Return each shot's frames and its confirmed observations, in the world of `track`.

        A shot with no observations is joined to its neighbour.
        """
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


class MotionFusion:
    """Chooses between the sensors' motion and the optical motion, and warns on each fallback.

    `track` is the chosen orientation track, and `name` names the source in messages. With
    `force_sensors`, the sensors are used even if the picture does not confirm them.
    """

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
                message = "%.1f s of %s have too little detail to track, and are not stabilized"
                log.warning(message, seconds, name)

    def _synchronize(self, optical: OrientationTrack) -> GyroSync | None:
        """Return the synchronized sensor log, or None if the optical track is to be used."""
        sensors = self._sensors
        if not (sensors.gyro or sensors.orientation):
            return None
        found = synchronize(sensors, optical, self._camera.pose)
        if found and found.is_good:
            log.info(
                "%s: its %s data matches the motion in the picture, and is used",
                self._name,
                found.kind,
            )
            return found
        found = (found or unverified_sync(sensors)) if self._force_sensors else None
        outcome = (
            "it is used anyway because of --motion camera"
            if found
            else "motion is measured from the picture instead"
        )
        message = "the motion data of %s could not be matched to its picture; %s"
        log.warning(message, self._name, outcome)
        return found

    def with_rolling_shutter(self, correction: MotionCorrection, size: Size) -> MotionCorrection:
        """Add rolling shutter correction, if the sensors allow it and the picture needs it.

        A stitched picture no longer has the sensor's rows, so it is not corrected.
        """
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
        """Return down in the track's world for each frame, or None if it is unknown.

        The gravity sensor is preferred, then the file's pose tag, and then the scene.
        """
        scene = self._analysis.levelling(self.track)
        if (gravity := self._gravity(scene and scene.down_vectors)) is not None:
            return gravity
        if has_pose_tag:
            return median_down_vectors(self.track)
        if scene is None:
            message = "%s shows no horizon and too few vertical lines, so it is not levelled"
            log.warning(message, self._name)
            return None
        times = self.track.times
        if len(times) == 1 and angle_between(scene.down_vectors[0], DOWN) < NEGLIGIBLE_TILT:
            log.warning("no reliable tilt was detected in %s, so it is not levelled", self._name)
            return None
        seconds = np.diff(times) @ scene.is_distrusted[1:]
        if seconds >= MIN_WARNING_SECONDS:
            message = (
                "levelling was reduced for %.1f s of %s, where the tilt could not be confirmed"
            )
            log.warning(message, seconds, self._name)
        return scene.down_vectors

    def _gravity(self, scene: Array | None) -> Array | None:
        """Return down from the sensor, or None if it cannot be matched to the picture."""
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
        outcome = "it is not used" if guess is None else "it is used with guessed axes"
        message = "the gravity data of %s could not be matched to its picture; %s"
        log.warning(message, self._name, outcome)
        return guess
