"""Renders frames of every layout from a panorama, each with its ground truth."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.camera import MOUNT_PITCHES
from fishstream.geometry.cube import cubemap_faces, eac_faces, grid_of
from fishstream.geometry.space import rotation

from . import augmentations
from .scenes import sphere_rays

# The relative frequency of each kind of frame.
KINDS = {
    "circle": 44,
    "pair": 24,
    "filled": 8,
    "photo": 10,
    "sphere": 8,
    "vr180": 4,
    "cube": 4,
}
ASPECTS = (1, 1, 1, 1.05, 4 / 3, 4 / 3, 3 / 2, 16 / 9, 16 / 9, 2)


class LabelledFrame(NamedTuple):
    picture: np.ndarray
    layout: str  # or "flat"
    stereo: str | None = None
    circles: tuple = ()  # each is x, y and two radii, in pixels from the frame's corner


def sample_panorama(panorama, rays, pose):
    """Sample the panorama along the rays, rotated by `pose`."""
    x, y, z = cv2.split(cv2.transform(np.asarray(rays, np.float32), pose))
    height, width = panorama.shape[:2]
    columns = (np.arctan2(x, z) / np.float32(2 * np.pi) + 0.5) * width - 0.5
    rows = (np.arctan2(y, np.hypot(x, z)) / np.float32(np.pi) + 0.5) * height - 0.5
    rows = np.clip(rows, 0, height - 1)
    seen = cv2.remap(panorama, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    return seen / np.float32(255)


def polar_grid(size, circle):
    """Return each pixel's distance from the circle's centre in radii, and its angle."""
    x = (np.arange(size[0], dtype=np.float32) + 0.5 - float(circle[0])) / float(circle[2])
    y = (np.arange(size[1], dtype=np.float32)[:, None] + 0.5 - float(circle[1])) / float(circle[3])
    return np.hypot(x, y), np.arctan2(y, x)


def lens_rays(relative_radius, angle, fov):
    off_axis = relative_radius * np.float32(np.radians(fov) / 2)
    sine = np.sin(off_axis)
    return np.dstack([sine * np.cos(angle), sine * np.sin(angle), np.cos(off_axis)])


def pose_for(rng, mount, sway=None):
    sway = rng.choice([2, 8, 16]) if sway is None else sway
    level = rotation(rng.uniform(0, 360), MOUNT_PITCHES[mount])
    return level @ rotation(*rng.normal(sway, 3) * (1, 1, 0.5))


def random_frame(rng, panorama, mount, pixels):
    """Render a frame of a random kind, with about this many pixels."""
    kind = rng.choice(list(KINDS), list(KINDS.values()))
    renderer = FrameRenderer(rng, panorama, mount, pixels)
    frame = getattr(renderer, kind)()
    if rng.bernoulli(0.12 if frame.circles else 0.04):
        frame = _padded(rng, frame)
    return frame._replace(picture=augmentations.recorded(rng, frame.picture))


def _padded(rng, frame):
    size = np.array(augmentations.size_of(frame.picture))
    margins = size * rng.uniform(0, 0.35, (2, 2)) * (rng.uniform(0, 1, (2, 2)) < 0.45)
    (left, top), (right, bottom) = margins.astype(int)
    padded = np.empty((top + size[1] + bottom, left + size[0] + right, 3), np.float32)
    padded[:] = augmentations.surround_colour(rng)
    padded[top : top + size[1], left : left + size[0]] = frame.picture
    circles = tuple(np.add(circle, (left, top, 0, 0)) for circle in frame.circles)
    return frame._replace(picture=padded, circles=circles)


class FrameRenderer:
    """Renders frames of one panorama. It has a method for each of KINDS."""

    def __init__(self, rng, panorama, mount, pixels):
        self.rng, self.mount, self.pixels = rng, mount, pixels
        self.panorama = augmentations.graded(rng, panorama)
        self.pose = pose_for(rng, mount)

    def _size(self, aspect, share=1.0):
        height = round((share * self.pixels / aspect) ** 0.5)
        return np.array([round(height * aspect), height])

    def _any_size(self):
        aspect = self.rng.choice(ASPECTS)
        return self._size(1 / aspect if self.rng.bernoulli(0.1) else aspect)

    def lens(self, size, circle, pose, fov, surround, is_stereo=False):
        relative_radius, angle = polar_grid(size, circle)
        picture = sample_panorama(self.panorama, lens_rays(relative_radius, angle, fov), pose)
        if not is_stereo:  # two eyes would see the same
            picture = augmentations.roughened(self.rng, augmentations.cluttered(self.rng, picture))
            if self.rng.bernoulli(0.4 if self.mount == "floor" else 0.03):
                picture = augmentations.behind_skyline(self.rng, picture, relative_radius, angle)
        return augmentations.in_barrel(self.rng, picture, relative_radius, angle, surround)

    def _placed(self, size, radii, slack):
        """Return a circle near the middle of the frame, or anywhere that there is room."""
        room = np.maximum(size / 2 - radii, 0.06 * radii)
        offset = room * self.rng.uniform(-1, 1, 2) * self.rng.choice(slack)
        return np.array([*(size / 2 + offset), *radii])

    def circle(self):
        rng, size = self.rng, self._any_size()
        inscribed, to_corner = min(size) / 2, np.hypot(*size) / 2
        ranges = (0.9, 1.04), (0.45, 0.95), (1, 0.96 * to_corner / inscribed)
        radii = inscribed * rng.uniform(*rng.choice(ranges, [4, 2, 4])) * np.ones(2)
        if rng.bernoulli(0.08):
            radii *= rng.choice([size / min(size), rng.log_uniform(0.85, 1.15, 2)])
            radii = np.minimum(radii, 0.65 * size)
        circle = self._placed(size, radii, [0, 0.3, 0.3, 1])
        fov = rng.uniform(150, 220)
        picture = self.lens(size, circle, self.pose, fov, augmentations.surround_colour(rng))
        return LabelledFrame(picture, "fisheye", None, (circle,))

    def pair(self):
        rng = self.rng
        is_stereo = rng.bernoulli(0.25)
        size = self._size(rng.choice([1, 8 / 9, 4 / 3, 16 / 9, 0.5], [12, 4, 3, 1, 0.5]), 0.5)
        radii = min(size) / 2 * rng.uniform(*rng.choice([(0.93, 1.06), (0.8, 1.2)], [2, 1]))
        radii = radii * (
            size / min(size) if size[0] < size[1] and rng.bernoulli(0.5) else np.ones(2)
        )
        fov, surround = rng.uniform(182, 210), augmentations.surround_colour(rng)
        rolls = rng.choice([(0, 0), (90, -90), (-90, 90)], [3, 1, 1]) * np.array(not is_stereo)
        turns = (0, rng.normal(1.5)) if is_stereo else (0, 180)
        first = self._placed(size, radii, [0, 0.3, 1])
        circles = [first, first + np.r_[rng.normal(0.01 * radii[0], 2), 0, 0]]
        if rng.bernoulli(0.5):
            circles[1][0] = size[0] - circles[1][0]
        halves = []
        for circle, turn, roll in zip(circles, turns, rolls, strict=True):
            pose = self.pose @ rotation(turn, 0, roll)
            halves.append(self.lens(size, circle, pose, fov, surround, is_stereo))
            surround = augmentations.surround_colour(rng) if rng.bernoulli(0.05) else surround
        axis = int(rng.bernoulli(0.15))
        circles[1][axis] += size[axis]
        picture = np.concatenate(halves, axis=1 - axis)
        if is_stereo:
            return LabelledFrame(picture, "stereo-fisheye", _stereo(axis), tuple(circles))
        return LabelledFrame(picture, "dual-fisheye", None, tuple(circles))

    def filled(self):
        size = self._any_size()
        radius = np.hypot(*size) / 2 * self.rng.uniform(1.02, 1.2)
        circle = (*size / 2, radius, radius)
        return LabelledFrame(
            self.lens(size, circle, self.pose, self.rng.uniform(140, 200), 0), "fisheye"
        )

    def photo(self):
        rng, size = self.rng, self._any_size()
        relative_radius, angle = polar_grid(size, (*size / 2, *[np.hypot(*size) / 2] * 2))
        off_axis = np.arctan(relative_radius * np.float32(rng.log_uniform(0.5, 1.4)))
        picture = sample_panorama(
            self.panorama, lens_rays(off_axis, angle, np.degrees(2)), self.pose
        )
        picture = augmentations.cluttered(rng, picture)
        if rng.bernoulli(0.5):
            picture = augmentations.with_round_things(rng, picture)
        vignette = 1 - np.float32(rng.uniform(0, 0.9) ** 2) * relative_radius**2
        return LabelledFrame(augmentations.roughened(rng, picture) * vignette[..., None], "flat")

    def _level_pose(self):
        return pose_for(self.rng, "wall", self.rng.choice([0, 0, 5, 60]))

    def _eyes(self, rays, axis):
        pose = self._level_pose()
        poses = pose, pose @ rotation(self.rng.normal(1.5))
        return np.concatenate(
            [sample_panorama(self.panorama, rays, each) for each in poses], axis=1 - axis
        )

    def sphere(self):
        aspect = self.rng.choice([2, 16 / 9], [5, 1])
        if self.rng.bernoulli(0.7):
            rays = sphere_rays(self._size(aspect))
            return LabelledFrame(
                sample_panorama(self.panorama, rays, self._level_pose()), "equirect"
            )
        axis = int(self.rng.bernoulli(0.7))
        aspect *= self.rng.choice([1, 2 if axis else 0.5])
        return LabelledFrame(
            self._eyes(sphere_rays(self._size(aspect, 0.5)), axis), "equirect", _stereo(axis)
        )

    def vr180(self):
        rng = self.rng
        width, height = self._size(rng.choice([1, 8 / 9], [4, 1]), 0.5) // 2 * 2
        rays = sphere_rays((2 * width, height))[:, width // 2 : -width // 2]
        off_axis = np.degrees(np.arccos(rays[..., 2:]))
        cover = np.clip((rng.uniform(76, 100) - off_axis) / rng.log_uniform(1, 6), 0, 1)
        cover = np.hstack([cover, cover]).astype(np.float32)
        return LabelledFrame(self._eyes(rays, 0) * cover, "half-equirect", _stereo(0))

    def cube(self):
        arrangement = self.rng.choice(["3x2", "strip", "cross", "eac"])
        is_eac = arrangement == "eac"
        grid = np.array((3, 2) if is_eac else grid_of(arrangement))
        side = round((self.pixels / grid.prod()) ** 0.5)
        steps = (np.arange(side) + 0.5) / side * 2 - 1
        steps = np.tan(steps * np.pi / 4) if is_eac else steps
        rays = np.dstack(np.broadcast_arrays(steps, steps[:, None], 1))
        picture = np.empty((*grid[::-1] * side, 3), np.float32)
        picture[:] = augmentations.surround_colour(self.rng)
        pose = self._level_pose()
        for face in eac_faces(grid * side) if is_eac else cubemap_faces(arrangement):
            left, top = np.rint(face.cell[0] * grid).astype(int) * side
            picture[top : top + side, left : left + side] = sample_panorama(
                self.panorama, rays, pose @ face.pose
            )
        if is_eac and self.rng.bernoulli(0.5):
            picture = cv2.resize(picture, self._size(16 / 9))
        return LabelledFrame(picture, "eac" if is_eac else "cubemap")


def _stereo(axis):
    return "top-bottom" if axis else "side-by-side"
