"""Tracks corners through one lens while the camera rotates, with pyramidal Lucas-Kanade.

Each frame is first warped by the predicted rotation to the last keyframe. A patch then keeps its
shape as it crosses the lens, and the only drift is one small error for each keyframe.

A *point* is a position in the lens's picture as a vector from the centre, in nominal radians.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from fishstream.estimate.pictures import size_of
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size

WORKING_RADIUS = 360  # pixels
USABLE_RADIUS = 0.97  # of the radius
SHADING_KERNEL = 13, 13  # anything wider counts as lighting, and is removed
MID_GREY = 128
DETAIL_GAIN = 2.0
WINDOW_SIZE, PYRAMID_LEVELS = 13, 3
STOP_CRITERIA = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02
MAX_CORNERS, MIN_CORNERS = 400, 30
CORNER_QUALITY = 0.003  # of the best corner
CORNER_SPACING = 0.06  # of the radius
MAX_BACKWARD_ERROR = 0.4  # pixels, when a corner is tracked back to the keyframe
GRID_STEP = 8  # pixels between the nodes at which the warp is computed
ROTATION_ITERATIONS = 5
KEYFRAME_ANGLE = np.radians(20)
# Translation loses corners too. A shot ends if fewer than this fraction are left before the camera
# has rotated by this angle.
MIN_KEPT_FRACTION, MIN_KEYFRAME_ANGLE = 0.4, np.radians(8)
# A corner that moves less than this fraction of the predicted motion is attached to the camera.
MIN_MOVEMENT = 0.3
# A frame is skipped if the camera should have turned less than this, for up to so many seconds.
MIN_STEP, MAX_SKIP_SECONDS = np.radians(1.0), 0.15
TINY = 1e-9


@dataclass(frozen=True, eq=False)
class LensKeyframe:
    """The corners that one lens sees in one keyframe."""

    rotation: Array  # roughly takes its rays to those of the first keyframe of its shot
    velocity: Array  # a rotation vector in the lens's axes, in radians a second
    tracks: Array  # a number for each corner, which is the same in every keyframe
    points: Array


Shot = list[LensKeyframe]  # keyframes that follow each other without a break


def points_to_rays(points: Array, angles: Array | None = None) -> Array:
    """Return the unit rays of points: `angles` off the axis, or by default equidistant."""
    nominal = np.maximum(np.linalg.norm(points, axis=-1), TINY)
    angles = nominal if angles is None else angles
    sideways = points * (np.sin(angles) / nominal)[..., None]
    return np.concatenate([sideways, np.cos(angles)[..., None]], axis=-1)


def rays_to_points(rays: Array) -> Array:
    """Project rays of any length through an equidistant lens."""
    sideways = np.maximum(np.hypot(rays[..., 0], rays[..., 1]), TINY)
    return np.asarray(rays[..., :2] * (np.arctan2(sideways, rays[..., 2]) / sideways)[..., None])


class CornerTracker:
    """Takes the frames of a video in order, and collects `shots`."""

    def __init__(self, lens: Lens, size: Size) -> None:
        self.shots: list[Shot] = []
        self._lens = lens
        self._radius = int(np.clip(min(lens.radius_pixels(size)), WINDOW_SIZE, WORKING_RADIUS))
        self._scale = self._radius / lens.max_theta  # pixels for each nominal radian
        side = 2 * self._radius + 1
        shrink = min(self._radius / min(lens.radius_pixels(size)), 1)
        self._small_size = max(round(size[0] * shrink), 1), max(round(size[1] * shrink), 1)
        in_frame = self._crop_circle(np.full(size[::-1], 255, np.uint8)) == 255
        offsets = np.arange(side) - self._radius
        in_circle = np.hypot(offsets, offsets[:, None]) < USABLE_RADIUS * self._radius
        self._inside = (in_frame & in_circle).astype(np.float32)
        self._inside_fraction = cv2.blur(self._inside, SHADING_KERNEL) + TINY
        window = np.ones((WINDOW_SIZE, WINDOW_SIZE), np.uint8)
        self._usable = cv2.erode(self._inside.astype(np.uint8), window)
        steps = (np.arange(side // GRID_STEP + 1) + 0.5) * GRID_STEP - 0.5
        self._grid_rays = self._rays(np.dstack(np.meshgrid(steps, steps)))

        self._track_count = 0
        self._time = -np.inf
        self._is_starting = False
        self._velocity: Array = np.zeros(3)
        # The last keyframe's detail, and those of its corners that are still tracked.
        self._key_detail = np.empty(0)
        self._tracks, self._corners = np.empty(0, int), np.empty((0, 2), np.float32)
        # Those corners in the last frame, and the rotation from its rays to the keyframe's.
        self._found, self._rotation = self._corners, np.eye(3)

    def wants(self, time: float) -> bool:
        """Return whether the camera may have rotated enough for this frame to be needed."""
        elapsed = time - self._time
        if self._is_starting:  # its speed is not known yet
            return elapsed > 0
        speed = float(np.linalg.norm(self._velocity))
        return elapsed > MAX_SKIP_SECONDS or elapsed * speed > MIN_STEP

    def add(self, grey: Array, time: float) -> None:
        """Track the corners into a grey frame, and start a keyframe or a shot if one is due."""
        detail = self._detail(self._crop_circle(grey))
        if len(self._tracks) >= MIN_CORNERS:
            self._track(detail, time - self._time)
        self._time = time

        angle = np.linalg.norm(cv2.Rodrigues(self._rotation)[0])
        is_lost = len(self._tracks) < MIN_CORNERS
        count = len(self._tracks)
        has_few_left = is_lost or count < MIN_KEPT_FRACTION * len(self.shots[-1][-1].tracks)
        self._is_starting = is_lost or bool(has_few_left and angle < MIN_KEYFRAME_ANGLE)
        if self._is_starting:
            self.shots.append([])
            self._keep(np.zeros(len(self._tracks), bool))
            self._add_keyframe(detail, np.eye(3))
        elif has_few_left or angle > KEYFRAME_ANGLE:
            self._drop_attached_corners()
            self._add_keyframe(detail, self.shots[-1][-1].rotation @ self._rotation)

    def _crop_circle(self, grey: Array) -> Array:
        """Return the square around the circle, made round and scaled to the working size."""
        small = cv2.resize(grey, self._small_size, interpolation=cv2.INTER_AREA)
        lens, size = self._lens, size_of(small)
        steps = np.diag(lens.radius_pixels(size)) @ lens.shear / self._radius
        corner = lens.center_pixels(size) - steps.sum(axis=1) * self._radius
        side = 2 * self._radius + 1
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(small, np.column_stack([steps, corner]), (side, side), flags=flags)

    def _detail(self, square: Array) -> Array:
        """High-pass the picture. The dark surround is masked, or it would leave a bright ring."""
        shading = cv2.blur(square * self._inside, SHADING_KERNEL) / self._inside_fraction
        detail = MID_GREY + DETAIL_GAIN * (square - shading) * self._inside
        return np.asarray(np.rint(detail).clip(0, 255), np.uint8)

    def _rays(self, pixels: Array) -> Array:
        return points_to_rays((pixels - self._radius) / self._scale)

    def _pixels(self, rays: Array) -> Array:
        return (rays_to_points(rays) * self._scale + self._radius).astype(np.float32)

    def _track(self, detail: Array, elapsed: float) -> None:
        """Track the corners with a forward-backward check, and update the rotation."""
        guess = self._rotation @ cv2.Rodrigues(self._velocity * elapsed)[0]
        grid = self._pixels(self._grid_rays @ guess)
        positions = cv2.resize(grid, None, fx=GRID_STEP, fy=GRID_STEP)
        positions = positions[: len(detail), : len(detail)]
        warped = cv2.remap(detail, positions, None, cv2.INTER_LINEAR, borderValue=(MID_GREY,))
        expected = self._pixels(self._rays(self._found) @ self._rotation.T)
        matched, is_found = _lucas_kanade(self._key_detail, warped, self._corners, expected)
        returned, is_back = _lucas_kanade(warped, self._key_detail, matched, self._corners)
        self._found = self._pixels(self._rays(matched) @ guess)
        columns, rows = np.clip(np.rint(self._found), 0, len(detail) - 1).astype(int).T
        is_sure = np.linalg.norm(returned - self._corners, axis=1) < MAX_BACKWARD_ERROR
        self._keep(is_found & is_back & is_sure & (self._usable[rows, columns] > 0))
        if len(self._tracks) < MIN_CORNERS:
            self._velocity = np.zeros(3)
            return
        rotation = _robust_rotation(self._rays(self._corners), self._rays(self._found), guess)
        self._velocity = cv2.Rodrigues(self._rotation.T @ rotation)[0].ravel() / elapsed
        self._rotation = rotation

    def _keep(self, chosen: Array) -> None:
        self._tracks = self._tracks[chosen]
        self._corners, self._found = self._corners[chosen], self._found[chosen]

    def _drop_attached_corners(self) -> None:
        predicted = self._pixels(self._rays(self._corners) @ self._rotation) - self._corners
        moved = self._found - self._corners
        self._keep(np.linalg.norm(moved, axis=1) > MIN_MOVEMENT * np.linalg.norm(predicted, axis=1))

    def _add_keyframe(self, detail: Array, rotation: Array) -> None:
        """Make this frame a keyframe, and add Shi-Tomasi corners where there is room."""
        spacing = max(round(CORNER_SPACING * self._radius), 1)
        free = self._usable.copy()
        for x, y in np.rint(self._found).astype(int).tolist():
            cv2.circle(free, (x, y), spacing, (0,), cv2.FILLED)
        wanted = max(MAX_CORNERS - len(self._tracks), 1)
        new = cv2.goodFeaturesToTrack(detail, wanted, CORNER_QUALITY, spacing, mask=free)
        new = np.reshape([] if new is None else new, (-1, 2)).astype(np.float32)
        self._tracks = np.append(self._tracks, self._track_count + np.arange(len(new)))
        self._track_count += len(new)
        self._corners = self._found = np.vstack([self._found, new])
        self._key_detail, self._rotation = detail, np.eye(3)
        points = (self._corners.astype(float) - self._radius) / self._scale
        self.shots[-1].append(LensKeyframe(rotation, self._velocity, self._tracks, points))


def _lucas_kanade(before: Array, after: Array, corners: Array, guess: Array) -> tuple[Array, Array]:
    """Track corners from a first guess. Return their positions, and which were found."""
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        before,
        after,
        corners,
        guess.copy(),
        winSize=(WINDOW_SIZE, WINDOW_SIZE),
        maxLevel=PYRAMID_LEVELS,
        criteria=STOP_CRITERIA,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return found.reshape(-1, 2), status.ravel() == 1


def _robust_rotation(before: Array, after: Array, rotation: Array) -> Array:
    """Return the rotation from the rays `after` to those `before`, by reweighted Kabsch."""
    for _ in range(ROTATION_ITERATIONS):
        residuals = np.linalg.norm(before - after @ rotation.T, axis=1)
        weights = 1 / (1 + (residuals / (np.median(residuals) + TINY)) ** 2)
        left, _, right = np.linalg.svd((before.T * weights) @ after)
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    return rotation
