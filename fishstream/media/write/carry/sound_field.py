"""Ambisonic sound as matrices: turned with the picture, or heard through two microphones."""

import math
from functools import cache

import numpy as np
from numpy.polynomial.legendre import Legendre

from fishstream.geometry.space import Array
from fishstream.media.tags.spatial_audio import AmbisonicLayout

GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
MICROPHONE_ANGLE = math.radians(60)  # to each side of the view; they are cardioids
W, Y, Z, X = range(4)  # the components up to the first order: all round, left, up, ahead


def harmonics(rays: Array, order: int) -> Array:
    """A row for each component, in ACN order and with SN3D weights, and a column for each ray."""
    right, down, ahead = rays
    around = ahead - 1j * right
    rows = []
    for degree in range(order + 1):
        for index in range(-degree, degree + 1):
            waves = abs(index)
            ratio = math.factorial(degree - waves) / math.factorial(degree + waves)
            weight = math.sqrt(ratio * (2 if waves else 1))
            across = (around**waves).imag if index < 0 else (around**waves).real
            rows.append(weight * _legendre(degree, waves)(-down) * across)
    return np.array(rows)


def turning(sound: AmbisonicLayout, turn: Array) -> Array:
    """From a track's channels to those of the field as a view hears it, in ACN order.

    `turn` takes the view's rays to the camera's. Head-locked stereo passes unchanged.
    """
    rays, to_rays = _probes(sound.order)
    matrix = np.eye(len(sound.channel_map))
    matrix[: sound.components, : sound.components] = harmonics(turn.T @ rays, sound.order) @ to_rays
    return np.asarray(matrix @ np.eye(len(matrix))[list(sound.channel_map)])


def stereo(sound: AmbisonicLayout, turn: Array) -> Array:
    """From a track's channels to left and right, for someone who looks along the view."""
    microphones = np.zeros((2, len(sound.channel_map)))
    microphones[:, W] = 0.5
    microphones[:, X] = 0.5 * math.cos(MICROPHONE_ANGLE)
    microphones[:, Y] = 0.5 * math.sin(MICROPHONE_ANGLE) * np.array([1, -1])
    if sound.has_head_locked_stereo:
        microphones[:, sound.components :] = np.eye(2)
    return np.asarray(microphones @ turning(sound, turn))


@cache
def _legendre(degree: int, derivative: int) -> Legendre:
    return Legendre.basis(degree).deriv(derivative)


@cache
def _probes(order: int) -> tuple[Array, Array]:
    """Rays spread over the sphere, and the matrix that makes any field of sounds from them."""
    count = 4 * (order + 1) ** 2
    down = (2 * np.arange(count) + 1) / count - 1
    around = np.sqrt(1 - down**2) * np.exp(1j * GOLDEN_ANGLE * np.arange(count))
    rays = np.array([around.real, down, around.imag])
    return rays, np.linalg.pinv(harmonics(rays, order))
