"""Joins exposure and parallax into what one pass does to each lens, node by node."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import PixelFormat
from fishstream.geometry.space import Array
from fishstream.render.stitch.kernel import HIGHLIGHT_SLOPE, MIXED, SHIFTED, STILL
from fishstream.render.stitch.mesh import Mesh


class Shade(NamedTuple):
    """What matches one lens's exposure."""

    logs: Array  # the log gain of each channel; in YUV, that of all, and chroma over luma to add
    white_logs: Array  # the log of the share of white from which a corrected level is burnt out


class Bend(NamedTuple):
    """What makes one lens meet the other."""

    shifts: Array  # where each node is read from, in pixels from itself
    other_weight: Array  # how far the other lens's picture takes its place


class Correction(NamedTuple):
    """All that is done to one lens, at each node of its mesh. `kernel.py` has the formulas."""

    shifts: Array  # see Bend
    other_weight: Array
    gains: Array  # for each channel; in YUV, one for all
    whites: Array  # likewise: the share of white from which an amplified level is burnt out
    tints: Array  # the U and V to add for a unit of luma; 0 without chroma


class Changes(NamedTuple):
    """A lens's correction as the kernel takes it, with what the other lens adds."""

    kinds: Array  # of each cell between four nodes
    places: Array  # the kernel's fields for each node, in pixels
    gains: Array
    whites: Array
    tints: Array


def correction_of(
    mesh: Mesh, shade: Shade | None, bend: Bend | None, pixels: PixelFormat
) -> Correction:
    blank = np.zeros((*mesh.shape, min(pixels.channels, 3)), np.float32)
    logs, white_logs = shade or (blank, blank)
    if shade and bend:  # darkening belongs to the place where a pixel was recorded
        logs, white_logs = (mesh.read(each, mesh.pixels + bend.shifts) for each in shade)
    tints = logs[..., 1:] if pixels.is_yuv else blank[..., :1]
    if pixels.is_yuv:
        logs, white_logs = logs[..., :1], white_logs[..., :1]
    elif pixels.channels == 4:
        logs, white_logs = (np.dstack([each, blank[..., 0]]) for each in (logs, white_logs))
    bend = bend or Bend(np.zeros_like(mesh.pixels), np.zeros(mesh.shape, np.float32))
    whites = np.maximum(np.exp(white_logs), 1 / HIGHLIGHT_SLOPE)
    return Correction(*bend, np.exp(logs), whites, np.ascontiguousarray(tints))


def between(before: Correction, after: Correction, progress: float) -> Correction:
    pairs = zip(before, after, strict=True)
    return Correction(
        *(cv2.addWeighted(a, 1 - progress, b, progress, 0).reshape(a.shape) for a, b in pairs)
    )


def changes_of(lens: int, meshes: list[Mesh], corrections: list[Correction]) -> Changes:
    mesh, own = meshes[lens], corrections[lens]
    places = other_places = mesh.pixels + own.shifts
    tones = [own.gains, own.whites, own.tints]
    is_mixed = own.other_weight > 0
    if is_mixed.any():
        shifts, _, *theirs = (
            meshes[1 - lens].read(values, mesh.twins) for values in corrections[1 - lens]
        )
        other_places = mesh.twins + shifts
        weight = own.other_weight[..., None]
        tones = [tone + weight * (other - tone) for tone, other in zip(tones, theirs, strict=True)]

    is_shifted = (own.shifts[..., 0] != 0) | (own.shifts[..., 1] != 0)
    needs = np.where(is_mixed, MIXED, np.where(is_shifted, SHIFTED, STILL)).astype(np.int32)
    needs *= mesh.is_shown
    needs = np.maximum(needs[:-1], needs[1:])
    kinds = np.maximum(needs[:, :-1], needs[:, 1:])
    fields = np.stack([*cv2.split(places), *cv2.split(other_places), own.other_weight])
    return Changes(kinds, fields, *tones)
