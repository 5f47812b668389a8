"""Joins exposure and parallax into what one pass does to each lens, node by node."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import PixelFormat
from fishstream.geometry.space import Array
from fishstream.render.stitch.kernel import MIXED, SHIFTED, STILL
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.tone import LUMA_WEIGHTS

YUV_GAINS = np.array([LUMA_WEIGHTS, (1, 0, 0), (0, 0, 1)])  # from those of BGR


class Bend(NamedTuple):
    """What makes one lens meet the other."""

    shifts: Array  # where each node is read from, in pixels from itself
    other_weight: Array  # how far the other lens's picture takes its place


class Correction(NamedTuple):
    """All that is done to one lens, at each node of its mesh."""

    shifts: Array  # see Bend
    other_weight: Array
    gains: Array  # on encoded levels, for each channel; in YUV, for luma, blue and red


class Corrections(NamedTuple):
    lenses: list[Correction]  # front, then back
    fixed_point: float  # of the tone curve, as a share of white


class Changes(NamedTuple):
    """A lens's correction as the kernel takes it, with what the other lens adds."""

    kinds: Array  # of each cell between four nodes
    places: Array  # the kernel's fields for each node, in pixels
    gains: Array


def correction_of(
    mesh: Mesh, gains: Array | None, bend: Bend | None, pixels: PixelFormat
) -> Correction:
    """`gains` are for BGR or grey."""
    if gains is None:
        gains = np.ones((*mesh.shape, 3 if pixels.is_yuv else min(pixels.channels, 3)), np.float32)
    elif bend:  # vignetting belongs to the place where a pixel was recorded
        gains = mesh.read(gains, mesh.pixels + bend.shifts)
    if pixels.is_yuv:
        gains = cv2.transform(gains, YUV_GAINS)
    elif pixels.channels == 4:
        gains = np.dstack([gains, np.ones(mesh.shape, np.float32)])
    bend = bend or Bend(np.zeros_like(mesh.pixels), np.zeros(mesh.shape, np.float32))
    return Correction(*bend, gains)


def between(before: Corrections, after: Corrections, progress: float) -> Corrections:
    def mix(first: Array, second: Array) -> Array:
        return cv2.addWeighted(first, 1 - progress, second, progress, 0).reshape(first.shape)

    pairs = zip(before.lenses, after.lenses, strict=True)
    # The curve's effect goes with the reciprocal of its fixed point.
    fixed_point = 1 / ((1 - progress) / before.fixed_point + progress / after.fixed_point)
    return Corrections([Correction(*map(mix, *pair)) for pair in pairs], fixed_point)


def changes_of(lens: int, meshes: list[Mesh], corrections: list[Correction]) -> Changes:
    mesh, own = meshes[lens], corrections[lens]
    places = other_places = mesh.pixels + own.shifts
    gains = own.gains
    is_mixed = own.other_weight > 0
    if is_mixed.any():
        shifts, _, other_gains = (
            meshes[1 - lens].read(values, mesh.twins) for values in corrections[1 - lens]
        )
        other_places = mesh.twins + shifts
        gains = gains + own.other_weight[..., None] * (other_gains - gains)

    is_shifted = (own.shifts[..., 0] != 0) | (own.shifts[..., 1] != 0)
    needs = np.where(is_mixed, MIXED, np.where(is_shifted, SHIFTED, STILL)).astype(np.int32)
    needs *= mesh.is_shown
    needs = np.maximum(needs[:-1], needs[1:])
    kinds = np.maximum(needs[:, :-1], needs[:, 1:])
    fields = np.stack([*cv2.split(places), *cv2.split(other_places), own.other_weight])
    return Changes(kinds, fields, gains)
