"""Frames of every layout, made from a panorama, each with the truth about it."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.camera import MOUNT_PITCHES
from fishstream.geometry.cube import cubemap_faces, eac_faces, grid_of
from fishstream.geometry.space import rotation

from . import faults
from .scenes import sphere_rays

# How often each is made.
KINDS = {
    "circle": 44,
    "pair": 24,
    "filled": 8,
    "photo": 10,
    "sphere": 8,
    "vr180": 4,
    "cube": 4,
}
SHAPES = (1, 1, 1, 1.05, 4 / 3, 4 / 3, 3 / 2, 16 / 9, 16 / 9, 2)


class Frame(NamedTuple):
    picture: np.ndarray
    layout: str  # or "flat"
    stereo: str | None = None
    circles: tuple = ()  # each is x, y and two radii, in pixels from the frame's corner


def look(panorama, rays, pose):
    x, y, z = cv2.split(cv2.transform(np.asarray(rays, np.float32), pose))
    height, width = panorama.shape[:2]
    columns = (np.arctan2(x, z) / np.float32(2 * np.pi) + 0.5) * width - 0.5
    rows = (np.arctan2(y, np.hypot(x, z)) / np.float32(np.pi) + 0.5) * height - 0.5
    rows = np.clip(rows, 0, height - 1)
    seen = cv2.remap(panorama, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    return seen / np.float32(255)


def around(size, circle):
    """Each pixel's distance from the centre in radii, and its angle."""
    x = (np.arange(size[0], dtype=np.float32) + 0.5 - float(circle[0])) / float(circle[2])
    y = (np.arange(size[1], dtype=np.float32)[:, None] + 0.5 - float(circle[1])) / float(circle[3])
    return np.hypot(x, y), np.arctan2(y, x)


def lens_rays(reach, angle, fov):
    off_axis = reach * np.float32(np.radians(fov) / 2)
    sine = np.sin(off_axis)
    return np.dstack([sine * np.cos(angle), sine * np.sin(angle), np.cos(off_axis)])


def pose_for(chance, mount, sway=None):
    sway = chance.pick([2, 8, 16]) if sway is None else sway
    level = rotation(chance.between(0, 360), MOUNT_PITCHES[mount])
    return level @ rotation(*chance.about(sway, 3) * (1, 1, 0.5))


def random_frame(chance, panorama, mount, pixels):
    kind = chance.pick(list(KINDS), list(KINDS.values()))
    shot = Shot(chance, panorama, mount, pixels)
    frame = getattr(shot, kind)()
    if chance.happens(0.12 if frame.circles else 0.04):
        frame = _padded(chance, frame)
    return frame._replace(picture=faults.recorded(chance, frame.picture))


def _padded(chance, frame):
    size = np.array(faults.size_of(frame.picture))
    margins = size * chance.between(0, 0.35, (2, 2)) * (chance.between(0, 1, (2, 2)) < 0.45)
    (left, top), (right, bottom) = margins.astype(int)
    padded = np.empty((top + size[1] + bottom, left + size[0] + right, 3), np.float32)
    padded[:] = faults.surround_colour(chance)
    padded[top : top + size[1], left : left + size[0]] = frame.picture
    circles = tuple(np.add(circle, (left, top, 0, 0)) for circle in frame.circles)
    return frame._replace(picture=padded, circles=circles)


class Shot:
    """A method for each of KINDS."""

    def __init__(self, chance, panorama, mount, pixels):
        self.chance, self.mount, self.pixels = chance, mount, pixels
        self.panorama = faults.graded(chance, panorama)
        self.pose = pose_for(chance, mount)

    def _size(self, shape, share=1.0):
        height = round((share * self.pixels / shape) ** 0.5)
        return np.array([round(height * shape), height])

    def _any_size(self):
        shape = self.chance.pick(SHAPES)
        return self._size(1 / shape if self.chance.happens(0.1) else shape)

    def lens(self, size, circle, pose, fov, surround, is_stereo=False):
        reach, angle = around(size, circle)
        picture = look(self.panorama, lens_rays(reach, angle, fov), pose)
        if not is_stereo:  # two eyes would see the same
            picture = faults.roughened(self.chance, faults.cluttered(self.chance, picture))
            if self.chance.happens(0.4 if self.mount == "floor" else 0.03):
                picture = faults.behind_skyline(self.chance, picture, reach, angle)
        return faults.in_barrel(self.chance, picture, reach, angle, surround)

    def _placed(self, size, radii, slack):
        """Near the middle, or anywhere that there is room."""
        room = np.maximum(size / 2 - radii, 0.06 * radii)
        offset = room * self.chance.between(-1, 1, 2) * self.chance.pick(slack)
        return np.array([*(size / 2 + offset), *radii])

    def circle(self):
        chance, size = self.chance, self._any_size()
        inscribed, to_corner = min(size) / 2, np.hypot(*size) / 2
        ranges = (0.9, 1.04), (0.45, 0.95), (1, 0.96 * to_corner / inscribed)
        radii = inscribed * chance.between(*chance.pick(ranges, [4, 2, 4])) * np.ones(2)
        if chance.happens(0.08):
            radii *= chance.pick([size / min(size), chance.scale(0.85, 1.15, 2)])
            radii = np.minimum(radii, 0.65 * size)
        circle = self._placed(size, radii, [0, 0.3, 0.3, 1])
        fov = chance.between(150, 220)
        picture = self.lens(size, circle, self.pose, fov, faults.surround_colour(chance))
        return Frame(picture, "fisheye", None, (circle,))

    def pair(self):
        chance = self.chance
        is_stereo = chance.happens(0.25)
        size = self._size(chance.pick([1, 8 / 9, 4 / 3, 16 / 9, 0.5], [12, 4, 3, 1, 0.5]), 0.5)
        radii = min(size) / 2 * chance.between(*chance.pick([(0.93, 1.06), (0.8, 1.2)], [2, 1]))
        radii = radii * (
            size / min(size) if size[0] < size[1] and chance.happens(0.5) else np.ones(2)
        )
        fov, surround = chance.between(182, 210), faults.surround_colour(chance)
        rolls = chance.pick([(0, 0), (90, -90), (-90, 90)], [3, 1, 1]) * np.array(not is_stereo)
        turns = (0, chance.about(1.5)) if is_stereo else (0, 180)
        first = self._placed(size, radii, [0, 0.3, 1])
        circles = [first, first + np.r_[chance.about(0.01 * radii[0], 2), 0, 0]]
        if chance.happens(0.5):
            circles[1][0] = size[0] - circles[1][0]
        halves = []
        for circle, turn, roll in zip(circles, turns, rolls, strict=True):
            pose = self.pose @ rotation(turn, 0, roll)
            halves.append(self.lens(size, circle, pose, fov, surround, is_stereo))
            surround = faults.surround_colour(chance) if chance.happens(0.05) else surround
        axis = int(chance.happens(0.15))
        circles[1][axis] += size[axis]
        picture = np.concatenate(halves, axis=1 - axis)
        if is_stereo:
            return Frame(picture, "stereo-fisheye", _stereo(axis), tuple(circles))
        return Frame(picture, "dual-fisheye", None, tuple(circles))

    def filled(self):
        size = self._any_size()
        radius = np.hypot(*size) / 2 * self.chance.between(1.02, 1.2)
        circle = (*size / 2, radius, radius)
        return Frame(
            self.lens(size, circle, self.pose, self.chance.between(140, 200), 0), "fisheye"
        )

    def photo(self):
        chance, size = self.chance, self._any_size()
        reach, angle = around(size, (*size / 2, *[np.hypot(*size) / 2] * 2))
        off_axis = np.arctan(reach * np.float32(chance.scale(0.5, 1.4)))
        picture = look(self.panorama, lens_rays(off_axis, angle, np.degrees(2)), self.pose)
        picture = faults.cluttered(chance, picture)
        if chance.happens(0.5):
            picture = faults.with_round_things(chance, picture)
        vignette = 1 - np.float32(chance.between(0, 0.9) ** 2) * reach**2
        return Frame(faults.roughened(chance, picture) * vignette[..., None], "flat")

    def _level_pose(self):
        return pose_for(self.chance, "wall", self.chance.pick([0, 0, 5, 60]))

    def _eyes(self, rays, axis):
        pose = self._level_pose()
        poses = pose, pose @ rotation(self.chance.about(1.5))
        return np.concatenate([look(self.panorama, rays, each) for each in poses], axis=1 - axis)

    def sphere(self):
        shape = self.chance.pick([2, 16 / 9], [5, 1])
        if self.chance.happens(0.7):
            rays = sphere_rays(self._size(shape))
            return Frame(look(self.panorama, rays, self._level_pose()), "equirect")
        axis = int(self.chance.happens(0.7))
        shape *= self.chance.pick([1, 2 if axis else 0.5])
        return Frame(
            self._eyes(sphere_rays(self._size(shape, 0.5)), axis), "equirect", _stereo(axis)
        )

    def vr180(self):
        chance = self.chance
        width, height = self._size(chance.pick([1, 8 / 9], [4, 1]), 0.5) // 2 * 2
        rays = sphere_rays((2 * width, height))[:, width // 2 : -width // 2]
        off_axis = np.degrees(np.arccos(rays[..., 2:]))
        cover = np.clip((chance.between(76, 100) - off_axis) / chance.scale(1, 6), 0, 1)
        cover = np.hstack([cover, cover]).astype(np.float32)
        return Frame(self._eyes(rays, 0) * cover, "half-equirect", _stereo(0))

    def cube(self):
        arrangement = self.chance.pick(["3x2", "strip", "cross", "eac"])
        is_eac = arrangement == "eac"
        grid = np.array((3, 2) if is_eac else grid_of(arrangement))
        side = round((self.pixels / grid.prod()) ** 0.5)
        steps = (np.arange(side) + 0.5) / side * 2 - 1
        steps = np.tan(steps * np.pi / 4) if is_eac else steps
        rays = np.dstack(np.broadcast_arrays(steps, steps[:, None], 1))
        picture = np.empty((*grid[::-1] * side, 3), np.float32)
        picture[:] = faults.surround_colour(self.chance)
        pose = self._level_pose()
        for face in eac_faces(grid * side) if is_eac else cubemap_faces(arrangement):
            left, top = np.rint(face.cell[0] * grid).astype(int) * side
            picture[top : top + side, left : left + side] = look(
                self.panorama, rays, pose @ face.pose
            )
        if is_eac and self.chance.happens(0.5):
            picture = cv2.resize(picture, self._size(16 / 9))
        return Frame(picture, "eac" if is_eac else "cubemap")


def _stereo(axis):
    return "top-bottom" if axis else "side-by-side"
