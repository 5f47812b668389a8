"""Which parts of a picture lie inside an image circle, as a small network sees it.

It has learnt that a caption, a halo or a ring in the barrel is outside, that a skyline or a dark
wall is inside, and that a picture with no rim is inside everywhere.
"""

from typing import Any

import numpy as np

from fishstream.estimate.network import ENLARGE, Layer, logistic, network_input, trained_layers
from fishstream.geometry.space import Array

SIDE = 96  # of the network's input. Its answer is half as large.
# As a share of the brightest. Graphics have purer colours than any scene that the network has seen.
LEAST_CHANNEL = 0.2


def inside_network(layer: Layer, planes: Any) -> Any:
    """A U-Net: the coarse layers see the whole frame, and the fine ones place the rim."""
    fine = layer("fine", planes, 2)
    quarter = layer("quarter 2", layer("quarter", fine, 2))
    eighth = layer("eighth 2", layer("eighth", quarter, 2))
    whole = layer("whole 3", layer("whole 2", layer("whole", eighth, 2)))
    eighth = layer("eighth 3", eighth + layer("to eighth", whole, ENLARGE))
    quarter = layer("quarter 3", quarter + layer("to quarter", eighth, ENLARGE))
    return layer("out", fine + layer("to fine", quarter, ENLARGE))


def chance_inside(picture: Array) -> Array:
    """A square grid over the whole picture, from 0 to 1: the mean over its four mirror images."""
    blue, green, red = np.moveaxis(picture, 2, 0)
    brightest = np.maximum(np.maximum(blue, green), red)  # many times faster than max(axis=2)
    paler = np.maximum(picture, LEAST_CHANNEL * brightest[..., None])
    planes = network_input(paler, SIDE)
    mirrors = [(), (-1,), (-2,), (-1, -2)]
    mirrored = np.stack([np.flip(planes, axes) for axes in mirrors])
    answers = inside_network(trained_layers(__package__, "inside.npz"), mirrored)[:, 0]
    return logistic(np.mean(list(map(np.flip, answers, mirrors)), axis=0))
