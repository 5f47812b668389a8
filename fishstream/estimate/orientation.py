"""Estimates from the scene how a camera is oriented.

For one lens this is the mount: whether it looks sideways, down or up. The up network sees a very
small picture and knows only generated scenes, so a weighted sum of cues from finer detail is added
to its log probabilities. Each cue is near 0 in an ordinary picture.

For two lenses it is the roll about their common axis. Their overlap cannot show that, since both
sensors may lie on their sides.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.networks import UP_DIRECTIONS, UP_INPUT_SIZE, up_scores
from fishstream.estimate.pictures import Pictures, size_of, small_mean
from fishstream.geometry.camera import Camera
from fishstream.geometry.cube import FACE_DIRECTIONS
from fishstream.geometry.maps import RayMapper
from fishstream.geometry.space import Array, Plane, Rays, euler_angles, rotation, wrap_degrees

MOUNT_UPS = {"wall": "top", "ceiling": "behind", "floor": "ahead"}
MIN_MARGIN = 0.1  # of the best mount over the next, in log probability

CUE_SIZE = 384  # pixels across the circle
FRAME_BORDER = 11  # pixels along the edge of the frame that are left out
# In radii. The rim itself is left out, since the lens barrel and captions can cover it.
MIDDLE_RADIUS, OUTER_RADIUS, USABLE_RADIUS = 0.5, 0.7, 0.9
HORIZON_BAND = 0.3
# Gradients and curvatures are taken of the square root of the levels, to even out the exposure.
DETAIL_WINDOW, MIN_DETAIL = 9, 0.02
SHARP_GRADIENT, USUAL_SHARP_FRACTION = 0.25, 0.25
BLOB_SIGMAS, BLOB_CURVATURE, USUAL_BLOBS = (1, 2, 4), 0.6, 3
CLIPPED_LEVEL, USUAL_CLIPPED_FRACTION = 240, 0.01
# The network answers "ceiling" too often, so the other two mounts get a bias.
WALL_BIAS, FLOOR_BIAS = 0.5, 0.25
MAX_EVIDENCE = 2.5  # that one cue can give

# The prior cost of each roll in degrees, in log probability.
ROLL_COSTS = {0: 0.0, 90: 0.5, -90: 0.5, 180: 1.5}
# A scene with no up, such as a cave, still favours some roll, but scores less than a random guess.
UNIFORM_LOG_PROBABILITY = -np.log(len(UP_DIRECTIONS))


class MountCues(NamedTuple):
    """The cues to the mount that need finer detail than the network sees."""

    horizon: float  # detail gathers along the horizon, which a wall camera has across its middle
    lights: float  # small blobs overhead are lamps and stars, while those on the ground are dark
    emptiness: float  # a sky or a ceiling has few sharp edges
    daylight: float  # the bright parts of a sky are bluer than what stands against it
    clipping: float  # lamps, the sun and the sky burn out more often than the ground does


WALL_WEIGHTS = MountCues(horizon=3.0, lights=0.0, emptiness=0.0, daylight=0.0, clipping=0.0)
# These weights count for a floor camera, and equally against a ceiling camera.
FLOOR_WEIGHTS = MountCues(horizon=0.0, lights=1.3, emptiness=0.7, daylight=1.3, clipping=0.5)


def likely_mount(views: Sequence[Array]) -> str | None:
    """Return "wall", "ceiling" or "floor", or None if the scene does not decide.

    `views` are the squares around the image circle in a few frames.
    """
    scores = mount_scores(views)
    *_, second, best = sorted(scores, key=lambda mount: scores[mount])
    return best if scores[best] - scores[second] > MIN_MARGIN else None


def mount_scores(views: Sequence[Array]) -> dict[str, float]:
    """Return each mount's log probability from the network, plus the weighted cues."""
    ups = up_scores(views)
    scores = {mount: ups[up] for mount, up in MOUNT_UPS.items()}
    if cues := mount_cues(views[len(views) // 2]):
        evidence = np.multiply([WALL_WEIGHTS, FLOOR_WEIGHTS], cues)
        wall, floor = evidence.clip(-MAX_EVIDENCE, MAX_EVIDENCE).sum(axis=1).tolist()
        scores["wall"] += wall + WALL_BIAS
        scores["floor"] += floor + FLOOR_BIAS
        scores["ceiling"] -= floor + FLOOR_BIAS
    return scores


def mount_cues(view: Array) -> MountCues | None:
    """Measure the cues. Return None if the view is blank or shows too little of the circle."""
    colours = cv2.resize(
        view.astype(np.float32), (CUE_SIZE, CUE_SIZE), interpolation=cv2.INTER_AREA
    )
    grey = cv2.cvtColor(colours, cv2.COLOR_BGR2GRAY)
    steps = (np.arange(CUE_SIZE, dtype=np.float32) + 0.5) / CUE_SIZE * 2 - 1
    radius = np.hypot(steps, steps[:, None])
    in_frame = (grey.any(axis=1)[:, None] & grey.any(axis=0)).astype(np.uint8)
    border = np.ones((FRAME_BORDER, FRAME_BORDER), np.uint8)
    usable = (cv2.erode(in_frame, border) > 0) & (radius < USABLE_RADIUS)
    middle = usable & (radius < MIDDLE_RADIUS)
    horizon = middle & (np.abs(steps[:, None]) < HORIZON_BAND)
    outer = usable & (radius > OUTER_RADIUS)
    if not (horizon.any() and outer.any()) or np.ptp(grey[usable]) < 1:
        return None

    roots = np.sqrt(grey + 4)
    smooth = cv2.GaussianBlur(roots, (0, 0), 1)
    gradients = _gradient_magnitude(smooth)
    detail = np.log(cv2.blur(gradients, (DETAIL_WINDOW, DETAIL_WINDOW)) + MIN_DETAIL)
    sharp_fraction = np.mean(gradients[middle] > SHARP_GRADIENT)
    clipped_fraction = np.mean(grey[usable] > CLIPPED_LEVEL)
    bright, dark = _count_blobs(roots, usable & ~outer)
    blue, _, red = colours[usable].T
    return MountCues(
        horizon=float(detail[horizon].mean() - detail[outer].mean()),
        lights=float(np.log((bright + USUAL_BLOBS) / (dark + USUAL_BLOBS))),
        emptiness=float(np.log(USUAL_SHARP_FRACTION / (sharp_fraction + 0.01))),
        daylight=_correlation(np.log(grey[usable] + 10), np.log((blue + 10) / (red + 10))),
        clipping=float(np.log(clipped_fraction / USUAL_CLIPPED_FRACTION + 0.3)),
    )


def _gradient_magnitude(picture: Array) -> Array:
    across = cv2.Sobel(picture, cv2.CV_32F, 1, 0, scale=1 / 8)
    down = cv2.Sobel(picture, cv2.CV_32F, 0, 1, scale=1 / 8)
    return np.asarray(cv2.magnitude(across, down))


def _count_blobs(picture: Array, region: Array) -> tuple[int, int]:
    """Count the bright and the dark blobs, by the eigenvalues of the Hessian at a few scales."""
    bright = np.zeros_like(picture)
    dark = np.zeros_like(picture)
    for sigma in BLOB_SIGMAS:
        smooth = cv2.GaussianBlur(picture, (0, 0), sigma)
        xx, xy, yy = (
            cv2.Sobel(smooth, cv2.CV_32F, 2 - order, order, scale=sigma**2 / 4)
            for order in range(3)
        )
        curvature = (xx + yy) / 2
        elongation = cv2.magnitude(xx - yy, 2 * xy)
        bright = np.maximum(bright, -curvature - elongation)
        dark = np.maximum(dark, curvature - elongation)
    return _count_peaks(bright, region), _count_peaks(dark, region)


def _count_peaks(strength: Array, region: Array) -> int:
    is_peak = strength == cv2.dilate(strength, np.ones((7, 7), np.uint8))
    return int(np.count_nonzero(is_peak & (strength > BLOB_CURVATURE) & region))


def _correlation(first: Array, second: Array) -> float:
    """Return the correlation, or nearly 0 if either hardly varies, as in a grey picture."""
    covariance = np.mean((first - first.mean()) * (second - second.mean()))
    return float(covariance / np.sqrt((first.var() + 1e-3) * (second.var() + 1e-3)))


def roll_upright(pictures: Pictures, camera: Camera) -> Camera:
    """Return the camera, rolled by the quarter turns that make the scene look upright."""
    scores = roll_scores([small_mean([picture]) for picture in pictures], camera)
    roll = max(ROLL_COSTS, key=lambda roll: scores[roll] - ROLL_COSTS[roll])
    if roll == 0 or scores[roll] < UNIFORM_LOG_PROBABILITY:
        return camera
    lenses = []
    for lens in camera.lenses:
        yaw, pitch, own_roll = euler_angles(rotation(roll=roll) @ lens.pose)
        yaw = lens.yaw + wrap_degrees(yaw - lens.yaw)
        lenses.append(replace(lens, yaw=yaw, pitch=pitch, roll=own_roll))
    return replace(camera, lenses=tuple(lenses))


def roll_scores(pictures: list[Array], camera: Camera) -> dict[int, float]:
    """Return how upright the scene looks after each roll about the front lens's axis.

    The score is the up network's mean log probability over fisheye views along all six axes.
    """
    steps = ((np.arange(4 * UP_INPUT_SIZE) + 0.5) / (4 * UP_INPUT_SIZE) - 0.5) * np.pi
    x, y = np.meshgrid(steps, steps)
    off_axis = np.hypot(x, y)
    sideways = np.sinc(off_axis / np.pi)
    rays = Rays.dense(x * sideways, y * sideways, np.cos(off_axis))
    totals = dict.fromkeys(ROLL_COSTS, 0.0)
    for direction in FACE_DIRECTIONS.values():
        mapper = RayMapper(camera, rotation(*direction), Plane(size_of(pictures[0])), "cut")
        maps = mapper.trace(rays)
        scores = up_scores(cv2.remap(each, maps.x, maps.y, cv2.INTER_LINEAR) for each in pictures)
        for roll in totals:
            up = rotation(*direction).T @ rotation(roll=-roll) @ UP_DIRECTIONS["top"]
            nearest = max(UP_DIRECTIONS, key=lambda name: up @ UP_DIRECTIONS[name])
            totals[roll] += scores[nearest] / len(FACE_DIRECTIONS)
    return totals
