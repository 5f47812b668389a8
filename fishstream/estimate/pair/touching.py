"""Lenses of 180 degrees, as renderers make them. They share nothing, but their rims join up."""

from dataclasses import replace

import cv2
import numpy as np

from fishstream.estimate.pair.model import Fixed, turned
from fishstream.estimate.pair.overlap import Overlap, correlation
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, rotation
from fishstream.render.stitch.belt import NOISE, Belt

HEMISPHERE = 180.0
STEP = 0.25  # degrees
INSET_PIXELS = 1.25  # the rim's own pixels are mixed with the surround
# In steps: detail is the difference of two blurs, brought to even contrast over a third.
FINE_BLUR, COARSE_BLUR, CONTRAST_BLUR = 2.0, 16.0, 40.0
# Across the seam the picture may change this many times as much as it does beside the seam.
MOST_JUMP = 1.35
LEAST_CHANGE = 0.01  # as lost correlation; even a flawless picture has this much
# Glass fades out at its rim, and what two such rims have in common is the camera's body.
LEAST_RIM_LIGHT = 0.85


def touching_pair(overlap: Overlap, start: Camera, fixed: Fixed) -> tuple[Camera, float] | None:
    """Two hemispheres and the correlation of their rims, if the scene runs on across them."""
    pairs = zip(start.lenses, fixed, strict=True)
    if any("fov" in keys and lens.fov != HEMISPHERE for lens, keys in pairs):
        return None
    front, back = (lens.with_fov(HEMISPHERE) for lens in start.lenses)
    rings = _rings(overlap, replace(start, lenses=(front, back)))
    if rings[1:3].mean() < LEAST_RIM_LIGHT * rings[::3].mean():
        return None
    front_inner, front_rim, back_rim, back_inner = _detail(rings)

    def across(roll: int) -> float:
        return correlation(front_rim, np.roll(back_rim, -round(roll / STEP), axis=1))

    roll = max((0,) if "roll" in fixed[1] else (0, 90, 180, -90), key=across)
    beside = (correlation(front_inner, front_rim) + correlation(back_inner, back_rim)) / 2
    if 1 - across(roll) > MOST_JUMP * (1 - beside + LEAST_CHANGE):
        return None
    if roll:
        back = turned(back, rotation(roll=roll))
    return replace(start, lenses=(front, back)), across(roll)


def _rings(overlap: Overlap, camera: Camera) -> Array:
    """Four evenly spaced rings, two on each side of the seam, shaped (rings, frames, columns)."""
    greys = overlap.greys(camera, STEP)
    size = greys[0].shape[1], greys[0].shape[0]
    inset = np.degrees(INSET_PIXELS / camera.pixels_per_radian(size))
    belt = Belt(STEP, reach=STEP)
    rows = (inset * np.array([-3, -1, 1, 3]) - belt.offsets[0]) / STEP
    rays = belt.rays(np.arange(belt.shape[1]), rows).vectors() @ camera.lenses[0].pose.T
    sides = zip(camera.lenses, np.split(rays, 2), strict=True)
    places = np.vstack([lens.project(own, size) for lens, own in sides]).astype(np.float32)
    rings = [
        cv2.remap(grey, places, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        for grey in greys
    ]
    return np.stack(rings, axis=1).astype(np.float32)


def _detail(rings: Array) -> Array:
    detail = _blurred(rings, FINE_BLUR) - _blurred(rings, COARSE_BLUR)
    return np.asarray(detail / np.sqrt(_blurred(detail**2, CONTRAST_BLUR) + NOISE**2))


def _blurred(rings: Array, sigma: float) -> Array:
    """By a Gaussian that wraps around."""
    response = np.exp(-2 * (np.pi * sigma * np.fft.rfftfreq(rings.shape[-1])) ** 2)
    return np.fft.irfft(np.fft.rfft(rings) * response)
