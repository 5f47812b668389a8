"""Runs the two small convolutional networks. `scripts/recognition` trains them."""

from collections.abc import Callable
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
