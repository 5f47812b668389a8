"""What each network is shown, and the answer that it should give."""

import numpy as np
from scipy.special import softmax

from fishstream.estimate import networks

from . import faults
from .chance import Chance
from .frames import Shot, around, random_frame
from .scenes import MOUNTS, mount_of

FRAME_PIXELS = 200 * 200
UP_SHARPNESS = 6  # how fast the chance of a direction falls with its cosine


def inside_lesson(seed, scenes):
    number = seed % len(scenes)
    frame = random_frame(Chance(2, seed), scenes[number], mount_of(number), FRAME_PIXELS)
    cells = networks.MASK_INPUT_SIZE // 2
    scale = np.tile(cells / np.array(faults.size_of(frame.picture)), 2)
    answer = np.full((cells, cells), float(not frame.circles))
    for circle in frame.circles:
        reach, _ = around((2 * cells,) * 2, 2 * scale * circle)
        cover = np.clip((1 - reach) * min(2 * scale[2:] * circle[2:]) + 0.5, 0, 1)
        answer = np.maximum(answer, cover.reshape(cells, 2, cells, 2).mean(axis=(1, 3)))
    return networks.network_input(frame.picture, networks.MASK_INPUT_SIZE), answer[None]


def up_lesson(seed, scenes):
    chance, number = Chance(3, seed), seed % len(scenes)
    mount = chance.pick([mount_of(number), "wall", chance.pick(MOUNTS[:2])], [6, 3, 1])
    shot = Shot(chance, scenes[number], mount, FRAME_PIXELS)
    side = 2 * networks.UP_INPUT_SIZE
    circle = side / 2 * (1 + chance.about(0.02, 4))
    view = shot.lens((side, side), circle, shot.pose, chance.between(140, 215), 0)
    view = faults.recorded(chance, view)
    if chance.happens(0.4):  # the frame cuts the circle
        rows = round(side * chance.between(0.01, 0.27))
        columns = round(rows * chance.between(0, 0.6) * chance.happens(0.5))
        kept = view[rows : side - rows, columns : side - columns]
        view = np.pad(kept, ((rows, rows), (columns, columns), (0, 0)))
    cosines = np.array(list(networks.UPS.values())) @ shot.pose.T @ (0, -1, 0)
    return networks.up_input(view), softmax(UP_SHARPNESS * cosines)
