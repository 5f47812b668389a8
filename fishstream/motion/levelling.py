"""Estimates down for every frame of a track, from observations of the scene or from a sensor.

The scene is observed only now and then, and the track carries down between the observations. A
track can drift or slip. So it is trusted only between two observations that agree with each other
through it. Elsewhere it may tilt the picture no further than the nearest observations did.

A gravity sensor has unknown axes. Gravity is constant in the world, which rules out most choices of
axes if the camera tilts at all. The gyro's axes or the scene decide among the rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.gyro_sync import AXIS_PERMUTATIONS, GyroSync
from fishstream.motion.rotations import DOWN, angle_between, normalize, rotate
from fishstream.motion.sensors import Sensors, Series
from fishstream.motion.track import OrientationTrack, gaussian_average, running_median

# Observations of the scene. `age` is the tracker's measure of likely drift.
OBSERVATION_INTERVAL = 2.0  # seconds
MIN_OBSERVATION_INTERVAL = 0.5  # seconds, while the camera rotates or moves fast
CONSENSUS_ANGLE = math.radians(4)  # two observations within this angle agree
MEAN_SHIFT_ROUNDS = 3
CONSENSUS_AGE = 15.0  # the drift over this much age is less than the error of one observation
FADE_AGE = 300.0  # this far from any observation, a track may have drifted anywhere
RELIABLE_UNCERTAINTY = math.radians(3)  # a more certain observation needs no confirmation
MEDIAN_SECONDS = 10.0  # without other evidence, a camera is taken to be level over this time
TILT_SIGMA = 5.0  # seconds over which a tilt is compared with its uncertainty
TILT_DRIFT_SIGMA = 1.0  # seconds over which the drift of a locked view is smoothed
MIN_WARNING_TILT = math.radians(2)

# The gravity sensor.
GRAVITY_SIGMA = 2.0  # seconds over which footsteps, bumps and curves average out
CHECK_SIGMA = 0.2  # seconds of smoothing, when the axes are compared
MAX_CHECKS = 3000  # frames on which the axes are compared
# Axes remain candidates up to this factor times the least variation, plus this angle.
VARIATION_MARGIN = 1.25, math.radians(0.2)
GRAVITY_TOLERANCE = math.radians(4)  # two estimates of down within this angle agree
USUAL_SIGN_WEIGHT = 0.5  # compared with 1 each for an upright camera and for light from above


class DownObservation(NamedTuple):
    """Holds the direction of down that the scene showed at one time."""

    time: float
    age: float  # see `TrackerResult.age`
    down: Array  # in the track's world
    uncertainty: float  # in radians


class LevellingResult(NamedTuple):
    """Holds the direction of down for each frame of a track."""

    down_vectors: Array  # in the track's world, at each of its times
    is_distrusted: Array  # true where the track's tilt was limited


def is_observation_due(seconds: float, age_increase: float) -> bool:
    """Return whether to observe the scene, given the time and the age since the last time."""
    may_have_drifted = seconds >= MIN_OBSERVATION_INTERVAL and age_increase >= CONSENSUS_AGE
    return seconds >= OBSERVATION_INTERVAL or may_have_drifted


def is_confirmed(
    observation: DownObservation, neighbours: Sequence[DownObservation | None]
) -> bool:
    """Return whether an observation is certain enough, or agrees with one of its neighbours.

    Texture sometimes looks like a horizon by chance, but seldom twice in the same place.
    `neighbours` are the observations just before and after it, with None for one that failed.
    """
    if observation.uncertainty < RELIABLE_UNCERTAINTY or not neighbours:
        return True
    return any(
        each and angle_between(observation.down, each.down) < CONSENSUS_ANGLE for each in neighbours
    )


def consensus_down(observations: Sequence[DownObservation], age: float) -> Array:
    """Return the mode of the observations near `age`, by weighted mean shift.

    A mean would not do, because a few observations may have mistaken a wall for the floor.
    """
    _, ages, down_vectors, uncertainties = (
        np.array(each) for each in zip(*observations, strict=True)
    )
    distances = ((ages - age) / CONSENSUS_AGE) ** 2
    weights = np.exp((distances.min() - distances) / 2) / uncertainties**2
    is_relevant = weights > weights.max() / 1000
    down_vectors, weights = down_vectors[is_relevant], weights[is_relevant]

    def support(candidates: Array) -> Array:
        return np.asarray(
            weights / (1 + 2 * (1 - candidates @ down_vectors.T) / CONSENSUS_ANGLE**2) ** 2
        )

    down = down_vectors[np.argmax(support(down_vectors).sum(axis=1))]
    for _ in range(MEAN_SHIFT_ROUNDS):
        down = normalize(support(down) @ down_vectors)
    return np.asarray(down)


def median_down_vectors(track: OrientationTrack) -> Array:
    """Return the running median of the camera's own down axis, in the track's world.

    A median follows a drift or a slip of the track exactly, so neither of them tilts the picture.
    """
    camera_down = Series(track.times, rotate(track.rotations, DOWN))
    return normalize(running_median(camera_down, MEDIAN_SECONDS).at(track.times))


def level_shot(
    observations: Sequence[DownObservation], track: OrientationTrack, ages: Array
) -> LevellingResult:
    """Interpolate down over one shot, and limit the tilt where the observations disagree.

    `track` and `ages` have one entry for each frame of the shot.
    """
    times, baseline = track.times, median_down_vectors(track)
    observed_times, observed_ages, observed_down, uncertainties = (
        np.array(each) for each in zip(*_consensus(observations), strict=True)
    )
    tilts = normalize(Series(observed_times, observed_down).at(times)) - baseline
    magnitudes = np.maximum(np.linalg.norm(tilts, axis=1), 1e-9)

    before = np.maximum(np.searchsorted(observed_times, times, side="right") - 1, 0)
    after = np.minimum(np.searchsorted(observed_times, times), len(observed_times) - 1)
    is_consistent = (before < after) & (
        angle_between(observed_down[before], observed_down[after]) < CONSENSUS_ANGLE
    )
    gaps = np.minimum(np.abs(ages - observed_ages[before]), np.abs(ages - observed_ages[after]))
    observed_tilts = np.interp(observed_times, times, magnitudes)
    allowed = np.interp(times, observed_times, observed_tilts) * np.exp(-((gaps / FADE_AGE) ** 2))
    fractions = np.where(is_consistent, 1, np.minimum(allowed / magnitudes, 1))
    down_vectors = normalize(baseline + tilts * fractions[:, None])
    down_vectors = _suppress_uncertain_tilt(
        down_vectors, track, np.interp(times, observed_times, uncertainties)
    )
    return LevellingResult(down_vectors, magnitudes * (1 - fractions) > MIN_WARNING_TILT)


def _consensus(observations: Sequence[DownObservation]) -> list[DownObservation]:
    """Replace each observation by its local consensus. Drop outliers, unless none would remain."""
    agreed = [
        observation._replace(down=consensus_down(observations, observation.age))
        for observation in observations
    ]
    pairs = zip(observations, agreed, strict=True)
    inliers = [new for old, new in pairs if angle_between(old.down, new.down) < CONSENSUS_ANGLE]
    return inliers or agreed


def _suppress_uncertain_tilt(
    down_vectors: Array, track: OrientationTrack, uncertainties: Array
) -> Array:
    """Where the tilt is within its uncertainty, leave its mean and correct only its variation."""
    tilts = down_vectors - rotate(track.rotations, DOWN)
    squares = np.sum(tilts**2, axis=1)
    slow = gaussian_average(
        Series(track.times, np.column_stack([tilts, squares, uncertainties])), TILT_SIGMA
    )
    *mean_tilt, mean_square, mean_uncertainty = slow.at(track.times).T
    confidence = np.interp(np.sqrt(mean_square) / mean_uncertainty, (1, 1.25), (0, 1))
    return normalize(down_vectors - (1 - confidence[:, None]) * np.transpose(mean_tilt))


def tilt_drift(observations: Sequence[DownObservation], times: Array) -> tuple[Array, Array]:
    """Return down at the first observation, and where it has drifted to at each of `times`.

    Only the part of the drift that exceeds the observations' uncertainty is counted.
    """
    observed_times, _, down_vectors, uncertainties = (
        np.array(each) for each in zip(*_consensus(observations), strict=True)
    )
    drifts = down_vectors - down_vectors[0]
    magnitudes = np.maximum(np.linalg.norm(drifts, axis=1), 1e-9)
    confidence = np.maximum(1 - np.hypot(uncertainties, uncertainties[0]) / magnitudes, 0)
    certain_drifts = Series(observed_times, drifts * confidence[:, None])
    slow = gaussian_average(Series(times, certain_drifts.at(times)), TILT_DRIFT_SIGMA)
    return down_vectors[0], normalize(down_vectors[0] + slow.at(times))


class GravityEstimate(NamedTuple):
    """Holds the direction of down from a sensor, and whether the picture confirms its axes."""

    down_vectors: Array  # in the track's world, at each of its times
    is_confirmed: bool


def gravity_series(sensors: Sensors) -> Series:
    """Return down in the sensor's axes, from the gravity log or else from the accelerometer."""
    return sensors.gravity or Series(sensors.acceleration.times, -sensors.acceleration.values)


def estimate_gravity(
    gravity: Series,
    track: OrientationTrack,
    pose: Array,
    sync: GyroSync | None,
    scene: Array | None,
    light_direction: Array,
) -> GravityEstimate | None:
    """Return down from a sensor, in the axes that fit the picture best.

    `pose` is the camera's pose. `scene` holds the down vectors from the scene, if it gave any.
    `light_direction` points to the brighter half of the track's world. Return None if the sensor
    does not cover the track.
    """
    times = sync.video_times(gravity.times) if sync else gravity.times
    gravity = Series.of(times, gravity.values)
    if not _covers(gravity, track):
        return None
    choices = _steadiest_axes(gravity, track, pose)
    shares_axes = sync is not None and (np.rint(sync.axes) == choices).all((1, 2)).any()
    if sync and shares_axes:
        # Rounded, because the fine alignment is unreliable if the camera rotated about one axis.
        choices = np.rint([sync.axes, -sync.axes])
    candidates = np.array([_gravity_in_world(gravity, track, pose @ axes) for axes in choices])
    camera_down = rotate(track.rotations, DOWN)
    errors = np.median(angle_between(candidates, camera_down if scene is None else scene), axis=1)
    best = candidates[np.argmin(errors)]
    cosines = np.median(np.abs(np.sum(candidates * best, axis=-1)), axis=1)
    if np.all(cosines > math.cos(GRAVITY_TOLERANCE)):
        # Only the sign is unknown. Cameras are usually upright, and light usually comes from above.
        # An accelerometer usually has the signs of its gyro, unless the gyro's axes are mirrored.
        is_usual = shares_axes and np.linalg.det(choices[0]) > 0
        sign_score = np.mean(np.sum(candidates[0] * (camera_down - light_direction), axis=1))
        sign_score += USUAL_SIGN_WEIGHT * is_usual
        has_right_sign = np.sum(best * candidates[0]) * sign_score > 0
        return GravityEstimate(best if has_right_sign else -best, is_confirmed=True)
    return GravityEstimate(best, scene is not None and bool(errors.min() < GRAVITY_TOLERANCE))


def _covers(gravity: Series, track: OrientationTrack) -> bool:
    """Return whether the sensor has nonzero readings from about the track's start to its end."""
    if not gravity or np.median(np.linalg.norm(gravity.values, axis=1)) == 0:
        return False
    margin = 2 * GRAVITY_SIGMA
    return bool(
        gravity.times[0] < track.times[0] + margin and gravity.times[-1] > track.times[-1] - margin
    )


def _steadiest_axes(gravity: Series, track: OrientationTrack, pose: Array) -> Array:
    """Return the permutations of the axes under which gravity varies least in the world."""
    gravity = gaussian_average(gravity, CHECK_SIGMA / 10)
    picked = slice(None, None, len(track) // MAX_CHECKS + 1)
    times, rotations = track.times[picked], track.rotations[picked] @ pose
    variations = []
    for axes in AXIS_PERMUTATIONS:
        down_vectors = Series(times, rotate(rotations, gravity.at(times) @ axes.T))
        fast, slow = (
            normalize(gaussian_average(down_vectors, sigma).at(times))
            for sigma in (CHECK_SIGMA, GRAVITY_SIGMA)
        )
        variations.append(np.mean(angle_between(fast, slow)))
    factor, margin = VARIATION_MARGIN
    return np.asarray(AXIS_PERMUTATIONS[np.array(variations) < factor * min(variations) + margin])


def _gravity_in_world(gravity: Series, track: OrientationTrack, axes: Array) -> Array:
    """Rotate the readings into the track's world, and smooth them there."""
    gravity = gaussian_average(gravity, CHECK_SIGMA / 10)
    down_vectors = Series(track.times, rotate(track.rotations @ axes, gravity.at(track.times)))
    return normalize(gaussian_average(down_vectors, GRAVITY_SIGMA).at(track.times))
