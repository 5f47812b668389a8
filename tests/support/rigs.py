"""Fisheye cameras with the faults of real ones, which film the worlds of `support.worlds`.

Nothing here uses the product, so `Rig.truth` and `Rig.rays` can judge it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.spatial.transform import Rotation

from support import ffmpeg
from support.worlds import sphere_rays, to_srgb

RATE = 30


def _kannala_brandt(*k):
    return lambda angle: angle * polyval(angle**2, (1, *k))


def _unified(xi, *k):
    def radius(angle):
        ideal = np.sin(angle) / (np.cos(angle) + xi)
        return ideal * polyval(ideal**2, (1, *k))

    return radius


# The radius of a ray, for its angle off the axis. All but two are published calibrations.
CURVES = {
    "equidistant": lambda angle: angle,
    "equisolid": lambda angle: 2 * np.sin(angle / 2),
    "x5": _unified(2.0, 0.18322477, 2.08857179, -3.3665545),
    "osmo-360": _kannala_brandt(0.0613421, -0.00480161, 0.00444291, -0.00452633, 0.00066212),
    "one-rs": _kannala_brandt(0.03442918, -0.02155491, 0.00312926, -0.0005357),
    "one-rs-back": _kannala_brandt(0.04694156, -0.04598888, 0.01197602, -0.0015767),
    # The product's prior knows none of these.
    "one-x2": _unified(1.72859, 0.22791584, -0.14894706, -0.96843737),
    "x3": _unified(1.94817, 0.38808271, 1.29547262, -3.96876335),
    "tum-vi": _unified(1.7921879, -0.05972431, 0.17468739),
    "arducam": _unified(2.21769038, -0.1770353, 0.75179333),
}


def turned(yaw=0.0, pitch=0.0, roll=0.0):
    return Rotation.from_euler("YXZ", [yaw, pitch, roll], degrees=True).as_matrix()


class Pose(NamedTuple):
    position: np.ndarray = np.zeros(3)
    rotation: np.ndarray = np.eye(3)  # takes the camera's axes to the world's


AT_REST = Pose()


def standing(time):
    return AT_REST


def walking(time):
    """0.3 m/s with a bob, a sway and a tremor. It stays inside a room for 6 s."""
    step = 2 * np.pi * 1.8 * time
    position = np.array([0.03 * np.sin(step / 2), 0.02 * np.sin(step), 0.3 * time])
    return Pose(position, turned(8 * np.sin(0.9 * time)) @ _tremor(time, 1.0))


def riding(time):
    """6 m/s along a street, level but for the road's bumps."""
    return Pose(np.array([0.6 * np.sin(0.5 * time), 0, 6 * time]), _tremor(time, 0.4))


def swinging(time):
    """On a stick that its owner swings by 60 degrees and tips by 20."""
    yaw, pitch, roll = np.sin(np.array([1.1, 1.5, 0.8]) * time) * [60, 20, 15]
    rotation = turned(yaw, pitch, roll) @ _tremor(time, 0.7)
    stick = np.array([0, 0, 0.6])
    return Pose(rotation @ stick - stick, rotation)


def _tremor(time, size):
    hertz = np.array([[1.13, 3.07, 6.9], [1.71, 3.83, 7.7], [0.91, 2.77, 6.1]])
    return turned(*size * np.sin(2 * np.pi * hertz * time) @ [1.5, 0.6, 0.2])


@dataclass(frozen=True)
class Rig:
    """By default a faultless camera with two lenses. Pairs are the front lens, then the back."""

    curve: str = "equidistant"
    lenses: int = 2
    side: int = 512  # pixels across each lens's square
    fov: float = 200.0  # degrees across the circle, with the barrel
    fill: float = 0.98  # the circle's diameter over the side; 1.42 fills the frame
    shifts: tuple = ((0, 0), (0, 0))  # of the circles' centres, in pixels
    twist: tuple = (0, 0, 0)  # yaw, pitch and roll of the back lens, in degrees
    baseline: float = 0.0  # metres between the lenses
    barrel: float = 0.0  # degrees at the rim in which the lens sees its own barrel
    gains: tuple = (1.0, 1.0)  # in linear light; each a number or BGR
    vignetting: float = 0.0  # stops lost at the rim
    cast: float = 0.0  # further stops of red lost at the rim, which turns it cyan
    flare: float = 0.0  # light that is scattered over the right of the front lens
    noise: float = 0.0  # its standard deviation, in 8-bit levels
    supersampling: int = 2

    @property
    def size(self):
        return self.lenses * self.side, self.side

    def rays(self):
        """The true ray of each pixel of a frame, in the camera's axes. NaN outside the circles."""
        halves = [
            np.where(lens.radius[..., None] <= 1, lens.rays, np.nan)
            for lens in replace(self, supersampling=1)._lenses
        ]
        return np.hstack(halves[::-1])

    def photograph(self, world, pose=AT_REST, seed=0):
        """An 8-bit BGR frame, with the front lens on the right."""
        halves = [self._expose(lens, world, pose) for lens in self._lenses]
        levels = to_srgb(np.hstack(halves[::-1]))
        if self.noise:
            grain = np.random.default_rng(seed).standard_normal(levels.shape[:2], np.float32)
            levels += self.noise * grain[..., None]
        return np.rint(levels).clip(0, 255).astype(np.uint8)

    def truth(self, world, pose=AT_REST, width=None):
        """What a faultless camera sees from between the lenses, as an 8-bit equirect."""
        width = width or 2 * self.side
        rays = sphere_rays(width * self.supersampling)
        light, _ = world.trace(*pose, np.zeros(3), rays, self._pixel_angle)
        light = cv2.resize(light, (width, width // 2), interpolation=cv2.INTER_AREA)
        return np.rint(to_srgb(light)).astype(np.uint8)

    def frames(self, world, path, seconds, rate=RATE):
        """`path(time)` gives the pose. `world` may be a function of time too."""
        for index in range(round(seconds * rate)):
            time = index / rate
            yield self.photograph(world(time) if callable(world) else world, path(time), index)

    def film(self, file, world, path, seconds, rate=RATE):
        """Saves a clip in H.264, as a camera would, with a keyframe in each second."""
        raw = file.with_suffix(".bgr")
        with raw.open("wb") as frames:
            frames.writelines(frame.data for frame in self.frames(world, path, seconds, rate))
        form = "-f", "rawvideo", "-pix_fmt", "bgr24", "-s", "{}x{}".format(*self.size), "-r", rate
        codec = "-c:v", "libx264", "-preset", "veryfast", "-crf", 16, "-g", rate
        ffmpeg(*form, "-i", raw, *codec, "-pix_fmt", "yuv420p", file)
        raw.unlink()
        return file

    @property
    def _pixel_angle(self):
        return np.radians(self.fov) / (self.fill * self.side)

    def _expose(self, lens, world, pose):
        light, _ = world.trace(*pose, lens.origin, lens.rays, self._pixel_angle)
        light = light * lens.transmission + lens.stray_light
        return cv2.resize(light, (self.side, self.side), interpolation=cv2.INTER_AREA)

    @cached_property
    def _lenses(self):
        return [self._lens(index) for index in range(self.lenses)]

    def _lens(self, index):
        steps = (np.arange(self.side * self.supersampling) + 0.5) / self.supersampling
        x, y = np.meshgrid(*(steps - self.side / 2 - shift for shift in self.shifts[index]))
        radius, around = np.hypot(x, y) / (self.fill * self.side / 2), np.arctan2(y, x)
        angles = np.radians(np.linspace(0, self.fov / 2, 2000))
        radii = CURVES[self.curve](angles)
        off_axis = np.interp(radius, radii / radii[-1], angles)
        sideways = np.sin(off_axis)
        rays = np.dstack([sideways * np.cos(around), sideways * np.sin(around), np.cos(off_axis)])
        pose = turned(180 + self.twist[0], *self.twist[1:]) if index else np.eye(3)

        falloff = (0.5 * radius**2 + 0.5 * radius**8).clip(0, 1)[..., None]
        stops = falloff * (self.vignetting + np.array([0, 0, self.cast]))
        circle = self._soft_edge(1 - radius)
        barrel_edge = self.fov / 2 - self.barrel * (0.85 + 0.15 * np.sin(3 * around + index))
        barrel_radius = np.interp(np.radians(barrel_edge), angles, radii / radii[-1])
        scene = self._soft_edge(barrel_radius - radius)
        # A barrel is dark, with grooves and glints that are fixed to its lens.
        glints = (1 + np.sin(41 * around + index)) * (1 + np.sin(7 * around)) / 4
        barrel = 0.01 + 0.08 * glints * (1 + np.sin(250 * radius)) / 2
        glow = np.exp(-(((radius * np.cos(around) - 0.9) ** 2 + (y / self.side) ** 2) / 0.15))
        stray_light = (circle - scene) * barrel[..., None]
        stray_light += scene * glow[..., None] * (0 if index else self.flare)
        return _TracedLens(
            origin=pose[:, 2] * self.baseline / 2,
            rays=(rays @ pose.T).astype(np.float32),
            radius=radius,
            transmission=(scene * 2.0**-stops * self.gains[index]).astype(np.float32),
            stray_light=stray_light.astype(np.float32),
        )

    def _soft_edge(self, inside):
        """One sample wide. `inside` is a distance from the edge, in radii of the circle."""
        samples = inside * self.fill * self.side * self.supersampling / 2
        return np.clip(samples + 0.5, 0, 1)[..., None]


class _TracedLens(NamedTuple):
    origin: np.ndarray
    rays: np.ndarray
    radius: np.ndarray  # 1 at the rim
    transmission: np.ndarray
    stray_light: np.ndarray


# Every fault at once, at the sizes that consumer 360 cameras have them.
CONSUMER_CAMERA = Rig(
    curve="x5",
    shifts=((2, -1.5), (-1.5, 2.5)),
    twist=(0.5, -0.4, 0.8),
    baseline=0.03,
    barrel=2.0,
    gains=(1.0, (0.8, 0.82, 0.86)),
    vignetting=0.7,
    cast=0.2,
    flare=0.03,
    noise=1.5,
)
