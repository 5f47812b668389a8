"""Down in a track's world, from what the scene showed now and then."""

import math
from typing import NamedTuple

import numpy as np

from fishstream.geometry.space import Array
from fishstream.motion.rotations import unit

AGREEMENT = math.radians(4)
ROUNDS = 3
REACH = 30.0  # of `age`: the drift within this is less than the error of one sighting


class Vote(NamedTuple):
    age: float  # key frames since the start; a track drifts only when it takes a new one
    down: Array  # in the track's world
    weight: float


def agreed_down(votes: list[Vote], age: float) -> Array:
    """What most of the votes near `age` say. A few may have taken a wall for the floor."""
    ages, downs, weights = (np.array(each) for each in zip(*votes, strict=True))
    distances = ((ages - age) / REACH) ** 2
    weights = weights * np.exp((distances.min() - distances) / 2)
    heard = weights > weights.max() / 1000
    downs, weights = downs[heard], weights[heard]

    def support(candidates: Array) -> Array:
        return np.asarray(weights / (1 + 2 * (1 - candidates @ downs.T) / AGREEMENT**2) ** 2)

    down = downs[np.argmax(support(downs).sum(axis=1))]
    for _ in range(ROUNDS):
        down = unit(support(down) @ downs)
    return np.asarray(down)


def downs_at(votes: list[Vote], ages: Array) -> Array:
    """For the frames of one shot."""
    knots = np.linspace(ages[0], ages[-1], math.ceil(4 * (ages[-1] - ages[0]) / REACH) + 1)
    downs = np.array([agreed_down(votes, age) for age in knots])
    return unit(np.stack([np.interp(ages, knots, column) for column in downs.T], axis=-1))
