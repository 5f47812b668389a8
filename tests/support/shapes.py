"""Judges a fitted camera against the rig that filmed the picture."""

import numpy as np

from fishstream.config import ConvertConfig
from fishstream.frames import Frame
from fishstream.jobs.plan import Planner
from fishstream.media.read.source import SingleFrameSource
from support.rigs import AT_REST
from support.worlds import sample_sphere

STRIDE = 6  # pixels between the places that are judged


def planned(picture, **options):
    """What `convert` would decide for this picture."""
    return Planner(SingleFrameSource(Frame.of(picture)), ConvertConfig.from_options(options)).plan()


def misplacement(camera, rig, world=None, pose=AT_REST):
    """The percentiles 0 to 100 of the degrees by which things lie from their place.

    Each of two lenses is judged over its own hemisphere, and one lens over its circle. With a
    `world`, the place of a thing is its direction from between the lenses, as in `Rig.truth`.
    """
    rays = rig.rays()[::STRIDE, ::STRIDE]
    pixels = np.dstack(np.meshgrid(*(np.arange(0.0, side, STRIDE) for side in rig.size)))
    areas = np.linalg.norm(np.cross(*np.gradient(rays, axis=(1, 0))), axis=-1)
    errors, weights = [], []
    for lens in camera.lenses:
        offsets = (pixels - lens.center_pixels(rig.size)) / lens.radius_pixels(rig.size)
        is_own = np.isfinite(areas) & (np.linalg.norm(offsets, axis=-1) < 1)
        forwards = 1 if lens.center[0] > 0.5 else -1
        if rig.lenses == 2:
            is_own &= forwards * rays[..., 2] > 0
        truth = rays[is_own]
        if world and rig.baseline:
            origin = np.array([0, 0, forwards * rig.baseline / 2])
            distances = world.trace(*pose, origin, truth[None], 1.0)[1]
            truth = origin + truth * distances.T
            truth /= np.linalg.norm(truth, axis=-1, keepdims=True)
        chords = np.linalg.norm(lens.unproject(pixels[is_own], rig.size) - truth, axis=-1)
        errors.append(np.degrees(2 * np.arcsin(chords / 2)))
        weights.append(areas[is_own])
    errors, weights = np.concatenate(errors), np.concatenate(weights)
    return np.percentile(errors, np.arange(101), weights=weights, method="inverted_cdf")


def saved_camera(profile, rig):
    """The camera that `convert --profile` uses."""
    return planned(np.zeros((*rig.size[::-1], 3), np.uint8), profile=profile).settings.camera


def rolling_shutter_frames(rig, scene, speed, readout, count, rate):
    """A pan of `speed` degrees a second, on a sensor that takes `readout` seconds left to right."""
    rays = rig.rays()
    x, y, z = np.moveaxis(np.nan_to_num(rays), -1, 0)
    delays = readout * (np.arange(rig.size[0]) % rig.side / rig.side - 0.5)
    for index in range(count):
        yaw = np.radians(speed * (index / rate + delays))
        seen = np.dstack([x * np.cos(yaw) + z * np.sin(yaw), y, z * np.cos(yaw) - x * np.sin(yaw)])
        yield sample_sphere(scene, seen) * np.isfinite(rays)
