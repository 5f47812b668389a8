"""Cameras that turn in a known way inside a made-up street, drawn by formulas of their own."""

from fractions import Fraction
from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.media.read.source import Source, SourceInfo
from support import ffmpeg

RATE = 30
SIZES = {"equirect": (512, 256), "dual-fisheye": (512, 256), "fisheye": (288, 288)}
SIZES |= {"cubemap": (384, 256), "perspective": (320, 180)}
CUBE = [[(90, 0), (-90, 0), (0, 90)], [(0, -90), (0, 0), (180, 0)]]


def turned(yaw=0, pitch=0, roll=0):
    return Rotation.from_euler("YXZ", [yaw, pitch, roll], degrees=True).as_matrix()


def degrees(turns):
    return np.degrees(Rotation.from_matrix(turns).magnitude())


def lean(turns):
    return np.degrees(np.arccos(np.clip(np.asarray(turns)[..., 1, 1], -1, 1)))


def shake(time, size=1.0):
    """Up to about two degrees about each axis, and never the same twice."""
    hertz = np.array([[1.13, 3.07, 6.9], [1.71, 3.83, 7.7], [0.91, 2.77, 6.1]])
    return turned(*size * np.sin(2 * np.pi * hertz * time + [0, 1, 2]) @ [1.5, 0.6, 0.2])


@cache
def street(seed=0):
    """An equirectangular picture of upright boxes."""
    random = np.random.default_rng(seed)
    picture = np.full((384, 768), 128, np.uint8)
    for _ in range(900):
        x, y, width, height, grey = random.integers([-20, 0, 6, 8, 20], [768, 370, 30, 50, 236])
        picture[y : y + height, max(x, 0) : max(x + width, 0)] = grey
    return cv2.GaussianBlur(picture, (0, 0), 1)


def camera_of(layout):
    return Camera(layout, default_lenses(layout, SIZES[layout]))


def _grid(width, height):
    return np.meshgrid(*((np.arange(n) + 0.5) / n * 2 - 1 for n in (width, height)))


def _fisheye(side, fov):
    x, y = _grid(side, side)
    radius = np.hypot(x, y)
    angle = radius * np.radians(fov / 2)
    rays = np.dstack([np.sin(angle) * x / radius, np.sin(angle) * y / radius, np.cos(angle)])
    return rays * (radius <= 1)[..., None]


def _flat(width, height):
    x, y = _grid(width, height)
    return np.dstack([x, y * height / width, np.ones_like(x)])


@cache
def rays_of(layout, size=None):
    width, height = size or SIZES[layout]
    if layout == "equirect":
        x, y = _grid(width, height)
        x, y = x * np.pi, y * np.pi / 2
        return np.dstack([np.cos(y) * np.sin(x), np.sin(y), np.cos(y) * np.cos(x)])
    if layout == "dual-fisheye":
        return np.hstack([_fisheye(height, 190) * [-1, 1, -1], _fisheye(height, 190)])
    if layout == "cubemap":
        face = _flat(height // 2, height // 2)
        return np.vstack([np.hstack([face @ turned(*aim).T for aim in row]) for row in CUBE])
    return _fisheye(width, 180) if layout == "fisheye" else _flat(width, height)


def photograph(globe, rays):
    x, y, z = np.moveaxis(rays.astype(np.float32), -1, 0)
    height, width = globe.shape[:2]
    columns = (np.arctan2(x, z) / np.pi + 1) * width / 2 - 0.5
    rows = np.clip((np.arctan2(y, np.hypot(x, z)) / np.pi + 0.5) * height - 0.5, 0, height - 1)
    picture = cv2.remap(globe, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    picture[(x == 0) & (y == 0) & (z == 0)] = 0
    return picture


class Filmed(Source):
    """`path(time)` turns the camera. `retouch(picture, index)` may change each picture."""

    def __init__(self, path, count, layout="equirect", retouch=None, globe=None):
        self.camera, self.rays = camera_of(layout), rays_of(layout)
        self.times = np.arange(count) / RATE
        self.turns = np.array([path(time) for time in self.times])
        globe = street() if globe is None else globe
        pictures = [photograph(globe, self.rays @ turn.T) for turn in self.turns]
        self.pictures = list(map(retouch, pictures, range(count))) if retouch else pictures
        kind = "video" if count > 1 else "still"
        grey = PixelFormat(channels=1)
        self.info = SourceInfo(
            "the clip", kind, SIZES[layout], grey, duration=Fraction(count, RATE)
        )

    def frames(self, start=Fraction(0), end=None):
        for index, picture in enumerate(self.pictures):
            if start <= Fraction(index, RATE) < (end or np.inf):
                yield Frame.of(picture, Fraction(index, RATE))

    def seen(self, correction):
        """Where the corrected camera looks in the street, at each frame."""
        return self.turns @ np.array([correction.at(time) for time in self.times])

    def save(self, path, *options):
        """As a video file, lossless unless `options` say otherwise."""
        np.array(self.pictures).tofile(raw := path.with_suffix(".gray"))
        size = "{}x{}".format(*self.info.size)
        form = ["-f", "rawvideo", "-pixel_format", "gray", "-video_size", size, "-r", RATE]
        ffmpeg(*form, "-i", raw, *(options or ["-c:v", "ffv1", "-g", 1]), path)
        raw.unlink()
        return path
