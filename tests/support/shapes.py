"""Judges a fitted camera against the rig that filmed the picture."""

import numpy as np

from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.jobs.plan import Planner
from fishstream.media.read.source import SingleFrameSource

STRIDE = 6  # pixels between the places that are judged


def planned(picture, **options):
    """What `convert` would decide for this picture."""
    return Planner(SingleFrameSource(Frame.of(picture)), ConvertConfig.from_options(options)).plan()


def misplacement(camera, rig):
    """How far things lie from their place, in degrees, at points spread evenly over the sphere.

    Each of two lenses is judged over its own hemisphere.
    """
    rays = rig.rays()[::STRIDE, ::STRIDE]
    pixels = np.dstack(np.meshgrid(*(np.arange(0.0, side, STRIDE) for side in rig.size)))
    along_x, along_y = np.gradient(rays, axis=(1, 0))
    areas = np.linalg.norm(np.cross(along_x, along_y), axis=-1)
    errors, weights = [], []
    for lens in camera.lenses:
        is_own = np.isfinite(areas)
        if rig.lenses == 2:
            is_right = lens.center[0] > 0.5
            is_own &= (pixels[..., 0] >= rig.side) == is_right
            is_own &= (rays[..., 2] > 0) == is_right
        chords = np.linalg.norm(lens.unproject(pixels[is_own], rig.size) - rays[is_own], axis=-1)
        errors.append(np.degrees(2 * np.arcsin(chords / 2)))
        weights.append(areas[is_own])
    errors, weights = np.concatenate(errors), np.concatenate(weights)
    return np.quantile(errors, np.linspace(0, 1, 201), weights=weights, method="inverted_cdf")
