"""Down over time, from what the scene showed now and then, and from the track in between.

A track can drift or slip. It is believed between two looks at the scene that agree with each other
through it. Elsewhere it may tilt the picture no further than the nearest looks did.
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

OBSERVATION_INTERVAL = 2.0  # between looks for the vertical
MIN_OBSERVATION_INTERVAL = 0.5  # seconds between them, while the camera turns or travels fast
CONSENSUS_ANGLE = math.radians(4)
MEAN_SHIFT_ROUNDS = 3
CONSENSUS_AGE = 15.0  # of `age`: the drift within this is less than the error of one sighting
FADE_AGE = 300.0  # of `age`: this far from any sighting, a track may have drifted anywhere
RELIABLE_UNCERTAINTY = math.radians(3)  # a sighting with less doubt needs no other to confirm it
MEDIAN_SECONDS = 10.0  # over which a camera is taken to be level, where nothing tells otherwise
TILT_SIGMA = 5.0  # seconds over which a tilt is compared with its doubt
MIN_WARNING_TILT = math.radians(2)


class DownObservation(NamedTuple):
    time: float
    age: float  # the tracker's measure of how far it may have drifted since the start
    down: Array  # in the track's world
    uncertainty: float  # radians by which it may be off


class LevellingResult(NamedTuple):
    down_vectors: Array  # in the track's world, at each of its times
    is_distrusted: Array  # where the track asked for more tilt than it was allowed


def is_observation_due(seconds: float, age_increase: float) -> bool:
    """Whether to look at the scene again, this long and this much `age` after the last look."""
    return seconds >= OBSERVATION_INTERVAL or (
        seconds >= MIN_OBSERVATION_INTERVAL and age_increase >= CONSENSUS_AGE
    )


def is_confirmed(
    observation: DownObservation, neighbours: Sequence[DownObservation | None]
) -> bool:
    """Texture now and then looks like a horizon by chance, but seldom twice in the same place.

    `neighbours` are what the looks just before and after it showed, if there were any.
    """
    if observation.uncertainty < RELIABLE_UNCERTAINTY or not neighbours:
        return True
    return any(
        each and angle_between(observation.down, each.down) < CONSENSUS_ANGLE for each in neighbours
    )


def consensus_down(observations: Sequence[DownObservation], age: float) -> Array:
    """What most of the votes near `age` say. A few may have taken a wall for the floor."""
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
    """The camera's own down without its wobble.

    A median follows a drift or a slip of the track exactly, so neither of them tilts the picture.
    """
    camera_down = Series(track.times, rotate(track.rotations, DOWN))
    return normalize(running_median(camera_down, MEDIAN_SECONDS).at(track.times))


def level_shot(
    observations: Sequence[DownObservation], track: OrientationTrack, ages: Array
) -> LevellingResult:
    """For the frames of one shot, which `track` and `ages` describe."""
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
    allowed = np.interp(
        times, observed_times, np.interp(observed_times, times, magnitudes)
    ) * np.exp(-((gaps / FADE_AGE) ** 2))
    fractions = np.where(is_consistent, 1, np.minimum(allowed / magnitudes, 1))
    down_vectors = normalize(baseline + tilts * fractions[:, None])
    down_vectors = _suppress_uncertain_tilt(
        down_vectors, track, np.interp(times, observed_times, uncertainties)
    )
    return LevellingResult(down_vectors, magnitudes * (1 - fractions) > MIN_WARNING_TILT)


def _consensus(observations: Sequence[DownObservation]) -> list[DownObservation]:
    """Each vote as its neighbours correct it, without those that they outvote."""
    agreed = [
        observation._replace(down=consensus_down(observations, observation.age))
        for observation in observations
    ]
    pairs = zip(observations, agreed, strict=True)
    return [
        new for old, new in pairs if angle_between(old.down, new.down) < CONSENSUS_ANGLE
    ] or agreed


def _suppress_uncertain_tilt(
    down_vectors: Array, track: OrientationTrack, uncertainties: Array
) -> Array:
    """Where the camera is as level as the scene can tell, only its wobble is taken out."""
    tilts = down_vectors - rotate(track.rotations, DOWN)
    squares = np.sum(tilts**2, axis=1)
    slow = gaussian_average(
        Series(track.times, np.column_stack([tilts, squares, uncertainties])), TILT_SIGMA
    )
    *mean_tilt, mean_square, mean_uncertainty = slow.at(track.times).T
    confidence = np.interp(np.sqrt(mean_square) / mean_uncertainty, (1, 1.25), (0, 1))
    return normalize(down_vectors - (1 - confidence[:, None]) * np.transpose(mean_tilt))


def tilt_drift(observations: Sequence[DownObservation], times: Array) -> tuple[Array, Array]:
    """Down at the first vote, and where the track has surely carried it by each of `times`."""
    observed_times, _, down_vectors, uncertainties = (
        np.array(each) for each in zip(*_consensus(observations), strict=True)
    )
    drifts = down_vectors - down_vectors[0]
    magnitudes = np.maximum(np.linalg.norm(drifts, axis=1), 1e-9)
    confidence = np.maximum(1 - np.hypot(uncertainties, uncertainties[0]) / magnitudes, 0)
    slow = gaussian_average(
        Series(times, Series(observed_times, drifts * confidence[:, None]).at(times)), 1.0
    )
    return down_vectors[0], normalize(down_vectors[0] + slow.at(times))


# Down from a sensor, once it is known how the sensor's axes sit in the picture.
#
# Gravity stands still in the world, which rules out most axes if the camera tilts at all. The gyro's
# axes or the scene choose among the rest.

GRAVITY_SIGMA = 2.0  # seconds over which steps, bumps and curves average out
CHECK_SIGMA = 0.2
MAX_CHECKS = 3000
VARIATION_MARGIN = 1.25, math.radians(0.2)  # times the least wobble, and added to that
GRAVITY_TOLERANCE = math.radians(4)  # two estimates of down agree
USUAL_SIGN_WEIGHT = 0.5  # against 1 each for an upright camera and for the light


class GravityEstimate(NamedTuple):
    down_vectors: Array  # in the track's world, at each of its times
    is_confirmed: bool


def gravity_series(sensors: Sensors) -> Series:
    """Down, in the sensor's axes."""
    return sensors.gravity or Series(sensors.acceleration.times, -sensors.acceleration.values)


def estimate_gravity(
    gravity: Series,
    track: OrientationTrack,
    pose: Array,
    sync: GyroSync | None,
    scene: Array | None,
    light_direction: Array,
) -> GravityEstimate | None:
    """In the axes that suit the picture best. None if the sensor does not cover the track.

    `scene` has the downs that the scene told, if it did, and `light_direction` points to its bright half.
    """
    times = sync.video_times(gravity.times) if sync else gravity.times
    gravity = Series.of(times, gravity.values)
    if not _covers(gravity, track):
        return None
    choices = _steadiest_axes(gravity, track, pose)
    shares_axes = sync is not None and (np.rint(sync.axes) == choices).all((1, 2)).any()
    if sync and shares_axes:
        # The fine part of the gyro's axes is a poor guess if the camera turned about one only.
        choices = np.rint([sync.axes, -sync.axes])
    candidates = np.array([_gravity_in_world(gravity, track, pose @ axes) for axes in choices])
    camera_down = rotate(track.rotations, DOWN)
    errors = np.median(angle_between(candidates, camera_down if scene is None else scene), axis=1)
    best = candidates[np.argmin(errors)]
    if np.all(
        np.median(np.abs(np.sum(candidates * best, axis=-1)), axis=1) > math.cos(GRAVITY_TOLERANCE)
    ):
        # Only the sign is open. Cameras are mostly upright, light comes mostly from above, and an
        # accelerometer mostly counts as its gyro does, unless that is mirrored.
        is_usual = shares_axes and np.linalg.det(choices[0]) > 0
        sign_score = (
            np.mean(np.sum(candidates[0] * (camera_down - light_direction), axis=1))
            + USUAL_SIGN_WEIGHT * is_usual
        )
        return GravityEstimate(
            best if np.sum(best * candidates[0]) * sign_score > 0 else -best, True
        )
    return GravityEstimate(best, scene is not None and bool(errors.min() < GRAVITY_TOLERANCE))


def _covers(gravity: Series, track: OrientationTrack) -> bool:
    if not gravity or np.median(np.linalg.norm(gravity.values, axis=1)) == 0:
        return False
    margin = 2 * GRAVITY_SIGMA
    return bool(
        gravity.times[0] < track.times[0] + margin and gravity.times[-1] > track.times[-1] - margin
    )


def _steadiest_axes(gravity: Series, track: OrientationTrack, pose: Array) -> Array:
    """Those in which gravity wobbles least in the world."""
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
    gravity = gaussian_average(gravity, CHECK_SIGMA / 10)
    down_vectors = Series(track.times, rotate(track.rotations @ axes, gravity.at(track.times)))
    return normalize(gaussian_average(down_vectors, GRAVITY_SIGMA).at(track.times))
