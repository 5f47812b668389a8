"""Runs the two small convolutional networks. `scripts/recognition` trains them."""

from collections.abc import Callable, Iterable
from functools import cache
from importlib.resources import files
from typing import Any

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fishstream.geometry.space import Array

# Takes a layer's name and its input, shaped (pictures, channels, rows, columns), and a stride.
# The networks are written in terms of it, so that training runs the same lines on torch.
Layer = Callable[..., Any]
ENLARGE = 0  # the stride of a layer that doubles the size

# Added before the logarithms, in levels, so that noise in the blacks is not blown up.
BLACK_OFFSET, DETAIL_OFFSET = 3.0, 0.3

MASK_INPUT_SIZE = 96  # of the network's input. Its answer is half as large.
# As a share of the brightest. Graphics have purer colours than any scene that the network has seen.
LEAST_CHANNEL = 0.2

UP_INPUT_SIZE = 64  # of the network's input
# Where up can be, in the lens's axes. A quarter turn of the picture moves the first four along.
UPS = {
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
    """Four square planes: the logarithms of blue, green, red, and of detail too fine for them."""
    double = cv2.resize(picture.astype(np.float32), (2 * side,) * 2, interpolation=cv2.INTER_AREA)
    grey = cv2.cvtColor(double, cv2.COLOR_BGR2GRAY)
    detail = np.abs(grey - cv2.blur(grey, (3, 3)))
    planes = cv2.resize(np.dstack([double, detail]), (side, side), interpolation=cv2.INTER_AREA)
    offsets = np.array([BLACK_OFFSET] * 3 + [DETAIL_OFFSET], np.float32)
    return np.asarray(np.moveaxis(np.log1p(planes / offsets) - 2, -1, 0))


@cache
def trained_layers(package: str, file: str) -> Layer:
    """Every layer is a convolution, and all but the one named `out` are rectified."""
    with files(package).joinpath(file).open("rb") as stream, np.load(stream) as stored:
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
        if stride == ENLARGE:
            sums = sums.repeat(2, axis=2).repeat(2, axis=3)
        return np.asarray(sums if name == "out" else np.maximum(sums, 0))

    return layer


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
    planes = network_input(paler, MASK_INPUT_SIZE)
    mirrors = [(), (-1,), (-2,), (-1, -2)]
    mirrored = np.stack([np.flip(planes, axes) for axes in mirrors])
    answers = inside_network(trained_layers(__package__, "inside.npz"), mirrored)[:, 0]
    return logistic(np.mean(list(map(np.flip, answers, mirrors)), axis=0))


def up_network(layer: Layer, planes: Any) -> Any:
    planes = layer("fine", planes, 2)
    for name in ("quarter", "eighth", "whole"):
        planes = layer(f"{name} 2", layer(name, planes, 2))
    return layer("out", planes).mean((2, 3))


def up_input(view: Array) -> Array:
    """`view` is a square around an image circle. What lies outside the circle is hidden."""
    steps = (np.arange(UP_INPUT_SIZE) + 0.5) / UP_INPUT_SIZE * 2 - 1
    return np.asarray(network_input(view, UP_INPUT_SIZE) * (np.hypot(steps, steps[:, None]) < 1))


def turned_ups(quarter_turns: int, is_mirrored: bool = False) -> list[int]:
    """For each of UPS in a picture that was turned anticlockwise and then mirrored, what it was."""
    sides = [0, 3, 2, 1] if is_mirrored else [0, 1, 2, 3]
    return [(side - quarter_turns) % 4 for side in sides] + [4, 5]


def up_scores(views: Iterable[Array]) -> dict[str, float]:
    """The logarithm of the chance of each of UPS: the mean over frames, each turned four ways."""
    planes = np.stack([up_input(view) for view in views])
    layers = trained_layers(__package__, "up.npz")
    answers = [
        up_network(layers, np.rot90(planes, turns, axes=(2, 3)))[:, turned_ups(-turns)]
        for turns in range(4)
    ]
    mean = np.mean(answers, axis=(0, 1))
    return dict(zip(UPS, (mean - np.logaddexp.reduce(mean)).tolist(), strict=True))
