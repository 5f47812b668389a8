"""What each network is shown, and the answer that it should give."""

import numpy as np

from fishstream.estimate.network import network_input
from fishstream.estimate.rim import inside

from . import faults
from .chance import Chance
from .frames import around, random_frame
from .scenes import mount_of

FRAME_PIXELS = 200 * 200


def inside_lesson(seed, scenes):
    number = seed % len(scenes)
    frame = random_frame(Chance(2, seed), scenes[number], mount_of(number), FRAME_PIXELS)
    cells = inside.SIDE // 2
    scale = np.tile(cells / np.array(faults.size_of(frame.picture)), 2)
    answer = np.full((cells, cells), float(not frame.circles))
    for circle in frame.circles:
        reach, _ = around((2 * cells,) * 2, 2 * scale * circle)
        cover = np.clip((1 - reach) * min(2 * scale[2:] * circle[2:]) + 0.5, 0, 1)
        answer = np.maximum(answer, cover.reshape(cells, 2, cells, 2).mean(axis=(1, 3)))
    return network_input(frame.picture, inside.SIDE), answer[None]
