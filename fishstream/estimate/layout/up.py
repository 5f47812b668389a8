"""Which way is up in one lens's picture, as a small network sees it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fishstream.estimate.network import Layer, network_input, trained_layers
from fishstream.geometry.space import Array

SIDE = 64  # of the network's input
# Where up can be, in the lens's axes. A quarter turn of the picture moves the first four along.
UPS = {
    "top": (0, -1, 0),
    "left": (-1, 0, 0),
    "bottom": (0, 1, 0),
    "right": (1, 0, 0),
    "ahead": (0, 0, 1),
    "behind": (0, 0, -1),
}


def up_network(layer: Layer, planes: Any) -> Any:
    planes = layer("fine", planes, 2)
    for name in ("quarter", "eighth", "whole"):
        planes = layer(f"{name} 2", layer(name, planes, 2))
    return layer("out", planes).mean((2, 3))


def up_input(view: Array) -> Array:
    """`view` is a square around an image circle. What lies outside the circle is hidden."""
    steps = (np.arange(SIDE) + 0.5) / SIDE * 2 - 1
    return np.asarray(network_input(view, SIDE) * (np.hypot(steps, steps[:, None]) < 1))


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
