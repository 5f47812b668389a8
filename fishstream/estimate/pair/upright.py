"""Which way is up for two lenses. Their overlap cannot tell, as both may lie on their sides.

Scenes are layered: floor, walls and ceiling, or ground, horizon and sky. So colour changes more
along the vertical than along any other axis, and the upper end is usually the brighter.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.reduced import Pictures, small_mean
from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import Tracer
from fishstream.geometry.space import Array, Plane, Rays, Size, angles_of, rotation, wrap_degrees

RINGS, SPOKES = 32, 96
CAP_RINGS = 12
BLUR = 2.0  # pixels of the reduced picture
# Lenses lie on their sides if the scene is this much more layered that way. Cameras that write
# a tidy 2:1 frame with both circles the same way up nearly always write them upright.
SIDEWAYS_FACTOR, TIDY_SIDEWAYS_FACTOR = 1.3, 3.0
LEAST_LAYERING = 0.25
# In standard deviations of the scene. A bright floor is common, so turning over takes much more.
LEAST_GLOW, OVERTURNING_GLOW = 0.2, 0.8
TIDY_TOLERANCE = 0.03


class Layers(NamedTuple):
    share: float  # of the scene's variance that height alone explains
    glow: float  # how much brighter the top is than the bottom


def turned_upright(pictures: Pictures, camera: Camera) -> Camera:
    """Rolled by quarter turns about the front lens's axis, where the scene clearly asks for it."""
    picture = cv2.GaussianBlur(small_mean(pictures), (0, 0), BLUR)
    size = pictures[0].shape[1], pictures[0].shape[0]
    roll = _best_roll(_layers(picture, camera, 0), _layers(picture, camera, 90), camera, size)
    if roll == 0:
        return camera
    lenses = []
    for lens in camera.lenses:
        yaw, pitch, own_roll = angles_of(rotation(roll=roll) @ lens.pose)
        yaw = lens.yaw + wrap_degrees(yaw - lens.yaw)
        lenses.append(replace(lens, yaw=yaw, pitch=pitch, roll=own_roll))
    return replace(camera, lenses=tuple(lenses))


def _best_roll(upright: Layers, sideways: Layers, camera: Camera, size: Size) -> float:
    back_roll = 90 * round(camera.lenses[1].roll / 90) % 360
    if back_roll in (90, 270):  # one of the two is upright
        return back_roll if sideways.share > SIDEWAYS_FACTOR * upright.share else 0
    is_tidy = back_roll == 0 and math.isclose(size[0], 2 * size[1], rel_tol=TIDY_TOLERANCE)
    factor = TIDY_SIDEWAYS_FACTOR if is_tidy else SIDEWAYS_FACTOR
    is_layered = sideways.share > max(factor * upright.share, LEAST_LAYERING)
    if is_layered and abs(sideways.glow) > LEAST_GLOW:
        return math.copysign(90, sideways.glow)
    return 180 if back_roll == 180 and upright.glow < -OVERTURNING_GLOW else 0


def _layers(picture: Array, camera: Camera, roll: float) -> Layers:
    """Of the scene in cells of equal area, in rings from the top down, with the camera rolled."""
    down = (np.arange(RINGS) + 0.5) / RINGS * 2 - 1
    around = np.arange(SPOKES) * 2 * np.pi / SPOKES
    level = np.sqrt(1 - down**2)
    rays = Rays.separable((np.sin(around), 1.0, np.cos(around)), (level, down, level))
    plane = Plane((picture.shape[1], picture.shape[0]))
    maps = Tracer(camera, rotation(roll=-roll), plane, "cut").trace(rays)
    # The root keeps lamps and windows from outweighing all else.
    cells = np.sqrt(cv2.remap(picture, maps.x, maps.y, cv2.INTER_LINEAR))
    variance = float(cells.var(axis=(0, 1)).mean()) + np.finfo(float).eps
    glow = cells[:CAP_RINGS].mean() - cells[-CAP_RINGS:].mean()
    share = cells.mean(axis=1).var(axis=0).mean() / variance
    return Layers(float(share), float(glow / math.sqrt(variance)))
