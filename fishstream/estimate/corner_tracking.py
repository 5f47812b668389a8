"""Follows corners through one lens while the camera turns, with the Lucas-Kanade method.

Each frame is turned back to the last keyframe before it is compared. A patch then keeps its shape
as it crosses the lens, and the only drift is one small error for each keyframe.

A *point* is a place in the lens's picture as a vector from the centre, in nominal radians.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from fishstream.estimate.pictures import size_of
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size

WORKING_RADIUS = 360  # pixels
USABLE_REACH = 0.97  # of the radius
SHADING = 13, 13  # anything wider counts as lighting, and is taken out
NEUTRAL = 128
DETAIL_GAIN = 2.0
WINDOW, LEVELS = 13, 3
STOP = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02
MOST_CORNERS, FEWEST_CORNERS = 400, 30
CORNER_QUALITY = 0.003  # of the best corner
CORNER_SPACING = 0.06  # of the radius
MOST_RETURN_MISS = 0.4  # pixels, when a corner is followed back to the keyframe
GRID_STEP = 8  # pixels between the places where the rotation is worked out
ROTATION_ROUNDS = 5
KEYFRAME_ANGLE = np.radians(20)
# Travel loses corners too. If so many go before the camera has turned this far, the shot ends.
LEAST_KEPT, LEAST_KEYFRAME_ANGLE = 0.4, np.radians(8)
# A corner that moves less than this share of what the rotation asks is carried with the camera.
LEAST_MOVEMENT = 0.3
# A frame is skipped if the camera should have turned less than this, for up to so many seconds.
LEAST_STEP, LONGEST_SKIP = np.radians(1.0), 0.15
TINY = 1e-9


@dataclass(frozen=True, eq=False)
class KeyView:
    """The corners that one lens sees in one keyframe."""

    rotation: Array  # roughly takes its rays to those of the first keyframe of its shot
    velocity: Array  # a rotation vector in the lens's axes, in radians a second
    tracks: Array  # a number for each corner, which is the same in every keyframe
    points: Array


Shot = list[KeyView]  # keyframes that follow each other without a break


def rays_of(points: Array, angles: Array | None = None) -> Array:
    """Unit rays. They are `angles` off the axis, or else as an equidistant lens has them."""
    nominal = np.maximum(np.linalg.norm(points, axis=-1), TINY)
    angles = nominal if angles is None else angles
    sideways = points * (np.sin(angles) / nominal)[..., None]
    return np.concatenate([sideways, np.cos(angles)[..., None]], axis=-1)


def points_of(rays: Array) -> Array:
    """Where an equidistant lens shows rays of any length."""
    sideways = np.maximum(np.hypot(rays[..., 0], rays[..., 1]), TINY)
    return np.asarray(rays[..., :2] * (np.arctan2(sideways, rays[..., 2]) / sideways)[..., None])


class CornerTracker:
    """Takes the frames of a video in order, and collects `shots`."""

    def __init__(self, lens: Lens, size: Size) -> None:
        self.shots: list[Shot] = []
        self._lens = lens
        self._radius = int(np.clip(min(lens.radius_pixels(size)), WINDOW, WORKING_RADIUS))
        self._scale = self._radius / lens.max_theta  # pixels for each nominal radian
        side = 2 * self._radius + 1
        shrink = min(self._radius / min(lens.radius_pixels(size)), 1)
        self._small_size = max(round(size[0] * shrink), 1), max(round(size[1] * shrink), 1)
        in_frame = self._square(np.full(size[::-1], 255, np.uint8)) == 255
        offsets = np.arange(side) - self._radius
        in_circle = np.hypot(offsets, offsets[:, None]) < USABLE_REACH * self._radius
        self._inside = (in_frame & in_circle).astype(np.float32)
        self._inside_share = cv2.blur(self._inside, SHADING) + TINY
        window = np.ones((WINDOW, WINDOW), np.uint8)
        self._usable = cv2.erode(self._inside.astype(np.uint8), window)
        steps = (np.arange(side // GRID_STEP + 1) + 0.5) * GRID_STEP - 0.5
        self._grid_rays = self._rays(np.dstack(np.meshgrid(steps, steps)))

        self._track_count = 0
        self._time = -np.inf
        self._is_starting = False
        self._velocity: Array = np.zeros(3)
        # Of the last keyframe: its detail, and its corners that are still followed.
        self._key = np.empty(0)
        self._tracks, self._corners = np.empty(0, int), np.empty((0, 2), np.float32)
        # Of the last frame: where those corners are, and what takes its rays to the keyframe's.
        self._found, self._rotation = self._corners, np.eye(3)

    def wants(self, time: float) -> bool:
        elapsed = time - self._time
        if self._is_starting:  # its speed is not known yet
            return elapsed > 0
        return elapsed > LONGEST_SKIP or bool(elapsed * np.linalg.norm(self._velocity) > LEAST_STEP)

    def add(self, grey: Array, time: float) -> None:
        detail = self._detail(self._square(grey))
        if len(self._tracks) >= FEWEST_CORNERS:
            self._follow(detail, time - self._time)
        self._time = time

        angle = np.linalg.norm(cv2.Rodrigues(self._rotation)[0])
        is_lost = len(self._tracks) < FEWEST_CORNERS
        is_thin = is_lost or len(self._tracks) < LEAST_KEPT * len(self.shots[-1][-1].tracks)
        self._is_starting = is_lost or bool(is_thin and angle < LEAST_KEYFRAME_ANGLE)
        if self._is_starting:
            self.shots.append([])
            self._keep(np.zeros(len(self._tracks), bool))
            self._add_keyframe(detail, np.eye(3))
        elif is_thin or angle > KEYFRAME_ANGLE:
            self._drop_carried_corners()
            self._add_keyframe(detail, self.shots[-1][-1].rotation @ self._rotation)

    def _square(self, grey: Array) -> Array:
        """The circle, made round and brought to the working size."""
        small = cv2.resize(grey, self._small_size, interpolation=cv2.INTER_AREA)
        lens, size = self._lens, size_of(small)
        steps = np.diag(lens.radius_pixels(size)) @ lens.shear / self._radius
        corner = lens.center_pixels(size) - steps.sum(axis=1) * self._radius
        side = 2 * self._radius + 1
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(small, np.column_stack([steps, corner]), (side, side), flags=flags)

    def _detail(self, square: Array) -> Array:
        """Without the lighting. The dark surround is left out, or it would draw a bright ring."""
        shading = cv2.blur(square * self._inside, SHADING) / self._inside_share
        detail = NEUTRAL + DETAIL_GAIN * (square - shading) * self._inside
        return np.asarray(np.rint(detail).clip(0, 255), np.uint8)

    def _rays(self, pixels: Array) -> Array:
        return rays_of((pixels - self._radius) / self._scale)

    def _pixels(self, rays: Array) -> Array:
        return (points_of(rays) * self._scale + self._radius).astype(np.float32)

    def _follow(self, detail: Array, elapsed: float) -> None:
        guess = self._rotation @ cv2.Rodrigues(self._velocity * elapsed)[0]
        places = cv2.resize(self._pixels(self._grid_rays @ guess), None, fx=GRID_STEP, fy=GRID_STEP)
        places = places[: len(detail), : len(detail)]
        turned = cv2.remap(detail, places, None, cv2.INTER_LINEAR, borderValue=(NEUTRAL,))
        expected = self._pixels(self._rays(self._found) @ self._rotation.T)
        matched, is_found = _lucas_kanade(self._key, turned, self._corners, expected)
        returned, is_back = _lucas_kanade(turned, self._key, matched, self._corners)
        self._found = self._pixels(self._rays(matched) @ guess)
        columns, rows = np.clip(np.rint(self._found), 0, len(detail) - 1).astype(int).T
        is_sure = np.linalg.norm(returned - self._corners, axis=1) < MOST_RETURN_MISS
        self._keep(is_found & is_back & is_sure & (self._usable[rows, columns] > 0))
        if len(self._tracks) < FEWEST_CORNERS:
            self._velocity = np.zeros(3)
            return
        rotation = _robust_rotation(self._rays(self._corners), self._rays(self._found), guess)
        self._velocity = cv2.Rodrigues(self._rotation.T @ rotation)[0].ravel() / elapsed
        self._rotation = rotation

    def _keep(self, chosen: Array) -> None:
        self._tracks = self._tracks[chosen]
        self._corners, self._found = self._corners[chosen], self._found[chosen]

    def _drop_carried_corners(self) -> None:
        asked = self._pixels(self._rays(self._corners) @ self._rotation) - self._corners
        moved = self._found - self._corners
        self._keep(np.linalg.norm(moved, axis=1) > LEAST_MOVEMENT * np.linalg.norm(asked, axis=1))

    def _add_keyframe(self, detail: Array, rotation: Array) -> None:
        spacing = max(round(CORNER_SPACING * self._radius), 1)
        free = self._usable.copy()
        for x, y in np.rint(self._found).astype(int).tolist():
            cv2.circle(free, (x, y), spacing, (0,), cv2.FILLED)
        wanted = max(MOST_CORNERS - len(self._tracks), 1)
        new = cv2.goodFeaturesToTrack(detail, wanted, CORNER_QUALITY, spacing, mask=free)
        new = np.reshape([] if new is None else new, (-1, 2)).astype(np.float32)
        self._tracks = np.append(self._tracks, self._track_count + np.arange(len(new)))
        self._track_count += len(new)
        self._corners = self._found = np.vstack([self._found, new])
        self._key, self._rotation = detail, np.eye(3)
        points = (self._corners.astype(float) - self._radius) / self._scale
        self.shots[-1].append(KeyView(rotation, self._velocity, self._tracks, points))


def _lucas_kanade(before: Array, after: Array, corners: Array, guess: Array) -> tuple[Array, Array]:
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        before,
        after,
        corners,
        guess.copy(),
        winSize=(WINDOW, WINDOW),
        maxLevel=LEVELS,
        criteria=STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return found.reshape(-1, 2), status.ravel() == 1


def _robust_rotation(before: Array, after: Array, rotation: Array) -> Array:
    """What takes most of the rays `after` to those `before`: Kabsch's method, reweighted."""
    for _ in range(ROTATION_ROUNDS):
        misses = np.linalg.norm(before - after @ rotation.T, axis=1)
        weights = 1 / (1 + (misses / (np.median(misses) + TINY)) ** 2)
        left, _, right = np.linalg.svd((before.T * weights) @ after)
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    return rotation
