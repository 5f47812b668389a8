"""Runs two small convolutional networks in NumPy. `scripts/recognition` trains them.

The *inside* network segments a frame into the inside and the outside of its image circles. It has
learnt that a caption, a halo or a reflection in the lens barrel is outside, that a skyline or a
dark wall is inside, and that a picture with no rim is inside everywhere.

The *up* network classifies which direction is up in the picture of one lens.
"""

from collections.abc import Callable, Iterable
from functools import cache
from importlib.resources import files
from typing import Any

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fishstream.geometry.space import Array

# A function that applies one layer. It takes the layer's name, its input shaped (pictures,
# channels, rows, columns), and a stride. The networks are written in terms of it, so that training
# runs the same code on torch.
Layer = Callable[..., Any]
UPSAMPLE = 0  # as a stride, this marks a layer that doubles the size

# These levels are added before logarithms are taken, so that noise in the blacks is not amplified.
BLACK_OFFSET, DETAIL_OFFSET = 3.0, 0.3

MASK_INPUT_SIZE = 96  # pixels; the output is half as large
# Each channel is raised to this fraction of the brightest one, because graphics have purer colours
# than any scene in the training data.
MIN_CHANNEL = 0.2

UP_INPUT_SIZE = 64  # pixels
# The classes of the up network, as vectors in the lens's axes. A quarter turn of the picture shifts
# the first four by one place.
UP_DIRECTIONS = {
    "top": (0, -1, 0),
    "left": (-1, 0, 0),
    "bottom": (0, 1, 0),
    "right": (1, 0, 0),
    "ahead": (0, 0, 1),
    "behind": (0, 0, -1),
}


def logistic(values: Array) -> Array:
    return np.asarray(0.5 + 0.5 * np.tanh(values / 2))


def network_input(picture: Array, side: int) -> Array:
    """Return four square planes: the logarithms of blue, green, red, and of finer detail."""
    double = cv2.resize(picture.astype(np.float32), (2 * side,) * 2, interpolation=cv2.INTER_AREA)
    grey = cv2.cvtColor(double, cv2.COLOR_BGR2GRAY)
    detail = np.abs(grey - cv2.blur(grey, (3, 3)))
    planes = cv2.resize(np.dstack([double, detail]), (side, side), interpolation=cv2.INTER_AREA)
    offsets = np.array([BLACK_OFFSET] * 3 + [DETAIL_OFFSET], np.float32)
    return np.asarray(np.moveaxis(np.log1p(planes / offsets) - 2, -1, 0))


@cache
def load_layers(file: str) -> Layer:
    """Load a network's weights, and return the function that applies its layers.

    Every layer is a convolution. All but the one named `out` end with a ReLU.
    """
    with files(__package__).joinpath(file).open("rb") as stream, np.load(stream) as stored:
        weights = {name: stored[name].astype(np.float32) for name in stored}

    def layer(name: str, planes: Array, stride: int = 1) -> Array:
        kernels, biases = weights[name], weights[f"{name} bias"]
        side = kernels.shape[-1]
        margin = (side - 1) // 2
        padded = np.pad(planes, ((0, 0), (0, 0), (margin, margin), (margin, margin)))
        step = max(stride, 1)
        windows = sliding_window_view(padded, (side, side), axis=(2, 3))[:, :, ::step, ::step]
        sums = np.tensordot(windows, kernels, axes=((1, 4, 5), (1, 2, 3))) + biases
        sums = np.moveaxis(sums, -1, 1)
        if stride == UPSAMPLE:
            sums = sums.repeat(2, axis=2).repeat(2, axis=3)
        return np.asarray(sums if name == "out" else np.maximum(sums, 0))

    return layer


def inside_network(layer: Layer, planes: Any) -> Any:
    """Apply a U-Net, whose coarse layers see the whole frame and fine layers place the rim."""
    fine = layer("fine", planes, 2)
    quarter = layer("quarter 2", layer("quarter", fine, 2))
    eighth = layer("eighth 2", layer("eighth", quarter, 2))
    whole = layer("whole 3", layer("whole 2", layer("whole", eighth, 2)))
    eighth = layer("eighth 3", eighth + layer("to eighth", whole, UPSAMPLE))
    quarter = layer("quarter 3", quarter + layer("to quarter", eighth, UPSAMPLE))
    return layer("out", fine + layer("to fine", quarter, UPSAMPLE))


def inside_probability(picture: Array) -> Array:
    """Return the probability of lying inside an image circle, on a square grid.

    The grid spans the whole picture. The logits are averaged over its four mirror images.
    """
    blue, green, red = np.moveaxis(picture, 2, 0)
    brightest = np.maximum(np.maximum(blue, green), red)  # many times faster than max(axis=2)
    desaturated = np.maximum(picture, MIN_CHANNEL * brightest[..., None])
    planes = network_input(desaturated, MASK_INPUT_SIZE)
    mirrors = [(), (-1,), (-2,), (-1, -2)]
    mirrored = np.stack([np.flip(planes, axes) for axes in mirrors])
    logits = inside_network(load_layers("inside.npz"), mirrored)[:, 0]
    return logistic(np.mean(list(map(np.flip, logits, mirrors)), axis=0))


def up_network(layer: Layer, planes: Any) -> Any:
    """Apply a convolutional classifier, which returns a logit for each of UP_DIRECTIONS."""
    planes = layer("fine", planes, 2)
    for name in ("quarter", "eighth", "whole"):
        planes = layer(f"{name} 2", layer(name, planes, 2))
    return layer("out", planes).mean((2, 3))


def up_input(view: Array) -> Array:
    """Return the up network's input for the square around a circle, masked to the circle."""
    steps = (np.arange(UP_INPUT_SIZE) + 0.5) / UP_INPUT_SIZE * 2 - 1
    return np.asarray(network_input(view, UP_INPUT_SIZE) * (np.hypot(steps, steps[:, None]) < 1))


def up_permutation(quarter_turns: int, is_mirrored: bool = False) -> list[int]:
    """Return the index that each of UP_DIRECTIONS had before a picture was transformed.

    The picture was rotated anticlockwise by `quarter_turns`, and then mirrored if `is_mirrored`.
    """
    sides = [0, 3, 2, 1] if is_mirrored else [0, 1, 2, 3]
    return [(side - quarter_turns) % 4 for side in sides] + [4, 5]


def up_scores(views: Iterable[Array]) -> dict[str, float]:
    """Return the log probability of each of UP_DIRECTIONS.

    `views` are squares around the image circle. The logits are averaged over the views and over
    four quarter turns of each.
    """
    planes = np.stack([up_input(view) for view in views])
    layers = load_layers("up.npz")
    logits = []
    for quarter_turns in range(4):
        rotated = np.rot90(planes, quarter_turns, axes=(2, 3))
        logits.append(up_network(layers, rotated)[:, up_permutation(-quarter_turns)])
    mean = np.mean(logits, axis=(0, 1))
    return dict(zip(UP_DIRECTIONS, (mean - np.logaddexp.reduce(mean)).tolist(), strict=True))
