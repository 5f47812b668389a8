"""Which way is up for two lenses. Their overlap cannot tell, as both may lie on their sides."""

from dataclasses import replace

import cv2
import numpy as np

from fishstream.estimate.layout.up import SIDE, UPS, up_scores
from fishstream.estimate.reduced import Pictures, size_of, small_mean
from fishstream.geometry.camera import Camera
from fishstream.geometry.cube import FACE_DIRECTIONS
from fishstream.geometry.maps import RayMapper
from fishstream.geometry.space import Array, Plane, Rays, euler_angles, rotation, wrap_degrees

# What the scene must outweigh for each roll, in the logarithm of a chance.
ROLL_COSTS = {0: 0.0, 90: 0.5, -90: 0.5, 180: 1.5}
# A scene with no up, such as a cave, still favours some roll, but less than a blind guess would.
BLIND_GUESS = -np.log(len(UPS))


def turned_upright(pictures: Pictures, camera: Camera) -> Camera:
    """Rolled by quarter turns about the front lens's axis, where the scene asks for it."""
    scores = roll_scores([small_mean([picture]) for picture in pictures], camera)
    roll = max(ROLL_COSTS, key=lambda roll: scores[roll] - ROLL_COSTS[roll])
    if roll == 0 or scores[roll] < BLIND_GUESS:
        return camera
    lenses = []
    for lens in camera.lenses:
        yaw, pitch, own_roll = euler_angles(rotation(roll=roll) @ lens.pose)
        yaw = lens.yaw + wrap_degrees(yaw - lens.yaw)
        lenses.append(replace(lens, yaw=yaw, pitch=pitch, roll=own_roll))
    return replace(camera, lenses=tuple(lenses))


def roll_scores(pictures: list[Array], camera: Camera) -> dict[int, float]:
    """How upright the scene looks after each roll, as a mean over views along all six axes."""
    steps = ((np.arange(4 * SIDE) + 0.5) / (4 * SIDE) - 0.5) * np.pi
    x, y = np.meshgrid(steps, steps)
    off_axis = np.hypot(x, y)
    sideways = np.sinc(off_axis / np.pi)
    rays = Rays.dense(x * sideways, y * sideways, np.cos(off_axis))
    totals = dict.fromkeys(ROLL_COSTS, 0.0)
    for aim in FACE_DIRECTIONS.values():
        maps = RayMapper(camera, rotation(*aim), Plane(size_of(pictures[0])), "cut").trace(rays)
        scores = up_scores(cv2.remap(each, maps.x, maps.y, cv2.INTER_LINEAR) for each in pictures)
        for roll in totals:
            up = rotation(*aim).T @ rotation(roll=-roll) @ UPS["top"]
            totals[roll] += scores[max(UPS, key=lambda name: up @ UPS[name])] / len(FACE_DIRECTIONS)
    return totals
