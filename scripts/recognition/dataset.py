"""Generates the training samples of each network: an input and its target."""

import numpy as np
from scipy.special import softmax

from fishstream.estimate import networks

from . import augmentations
from .frames import FrameRenderer, polar_grid, random_frame
from .sampling import Sampler
from .scenes import MOUNTS, mount_of

FRAME_PIXELS = 200 * 200
UP_SHARPNESS = 6  # how fast a direction's probability falls with its cosine


def inside_sample(seed, scenes):
    """Return the input for a random frame, and the mask of its image circles."""
    number = seed % len(scenes)
    frame = random_frame(Sampler(2, seed), scenes[number], mount_of(number), FRAME_PIXELS)
    cells = networks.MASK_INPUT_SIZE // 2
    scale = np.tile(cells / np.array(augmentations.size_of(frame.picture)), 2)
    target = np.full((cells, cells), float(not frame.circles))
    for circle in frame.circles:
        relative_radius, _ = polar_grid((2 * cells,) * 2, 2 * scale * circle)
        cover = np.clip((1 - relative_radius) * min(2 * scale[2:] * circle[2:]) + 0.5, 0, 1)
        target = np.maximum(target, cover.reshape(cells, 2, cells, 2).mean(axis=(1, 3)))
    return networks.network_input(frame.picture, networks.MASK_INPUT_SIZE), target[None]


def up_sample(seed, scenes):
    """Return the input for a random fisheye view, and a soft label of its up direction."""
    rng, number = Sampler(3, seed), seed % len(scenes)
    mount = rng.choice([mount_of(number), "wall", rng.choice(MOUNTS[:2])], [6, 3, 1])
    renderer = FrameRenderer(rng, scenes[number], mount, FRAME_PIXELS)
    side = 2 * networks.UP_INPUT_SIZE
    circle = side / 2 * (1 + rng.normal(0.02, 4))
    view = renderer.lens((side, side), circle, renderer.pose, rng.uniform(140, 215), 0)
    view = augmentations.recorded(rng, view)
    if rng.bernoulli(0.4):  # the frame cuts the circle
        rows = round(side * rng.uniform(0.01, 0.27))
        columns = round(rows * rng.uniform(0, 0.6) * rng.bernoulli(0.5))
        kept = view[rows : side - rows, columns : side - columns]
        view = np.pad(kept, ((rows, rows), (columns, columns), (0, 0)))
    cosines = np.array(list(networks.UP_DIRECTIONS.values())) @ renderer.pose.T @ (0, -1, 0)
    return networks.up_input(view), softmax(UP_SHARPNESS * cosines)
