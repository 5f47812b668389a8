"""Rotates and flips frames: as a video's display matrix or a still's EXIF asks, or for --mirror."""

from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Array
from fishstream.media.read.source import Frames, Source, SourceInfo
from fishstream.profiles.schema import Profile, Table

CUBE_LAYOUTS = ("cubemap", "eac", "gopro-max")


class Orientation(NamedTuple):
    """A rotation by a multiple of 90 degrees, or a reflection: first a transpose, then flips."""

    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False

    @classmethod
    def from_display_matrix(cls, matrix: bytes | None) -> "Orientation":
        """Return the nearest orientation to FFmpeg's 3 x 3 display matrix, if there is one."""
        if not matrix:
            return cls()
        (a, b, _), (c, d, _), _ = np.frombuffer(matrix, np.int32, 9).reshape(3, 3).tolist()
        if abs(b) > abs(a):
            return cls(transpose=True, flip_x=c < 0, flip_y=b < 0)
        return cls(flip_x=a < 0, flip_y=d < 0)

    @classmethod
    def from_exif(cls, code: object) -> "Orientation":
        return cls(
            transpose=code in (5, 6, 7, 8), flip_x=code in (2, 3, 6, 7), flip_y=code in (3, 4, 7, 8)
        )

    def apply(self, frame: Frame) -> Frame:
        if not any(self):
            return frame
        planes = tuple(map(self._apply_to_plane, frame.planes))
        return replace(frame, planes=planes, format=self.format_of(frame.format), owner=None)

    def format_of(self, pixels: PixelFormat) -> PixelFormat:
        """Return the pixel format of an oriented frame, whose chroma step and siting change."""
        step, offset = pixels.chroma_step, pixels.chroma_offset
        if self.transpose:
            step, offset = (step[1], step[0]), (offset[1], offset[0])
        offset = (
            -offset[0] if self.flip_x else offset[0],
            -offset[1] if self.flip_y else offset[1],
        )
        return replace(pixels, chroma_step=step, chroma_offset=offset)

    def _apply_to_plane(self, plane: Array) -> Array:
        plane = plane.swapaxes(0, 1) if self.transpose else plane
        plane = plane[::-1] if self.flip_y else plane
        # numpy is slow to reverse a row.
        return cv2.flip(plane, 1) if self.flip_x else np.ascontiguousarray(plane)


MIRROR = Orientation(flip_x=True)


class MirroredSource(Source):
    """A source that is flipped from left to right, together with its declared geometry."""

    def __init__(self, source: Source) -> None:
        self._source = source
        info = source.info
        self.info = replace(
            info, format=MIRROR.format_of(info.format), declared=_mirror_profile(info)
        )

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        with closing(self._source.frames(start, end)) as frames:
            yield from map(MIRROR.apply, frames)

    def samples(self, count: int) -> list[Frame]:
        return [MIRROR.apply(frame) for frame in self._source.samples(count)]

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        return self._source.count(start, end)

    def keep_every_frame(self) -> None:
        self._source.keep_every_frame()

    def fill_gaps(self) -> None:
        self._source.fill_gaps()

    def close(self) -> None:
        self._source.close()

    @property
    def is_lost(self) -> bool:  # type: ignore[override]
        return self._source.is_lost

    @property
    def dropped(self) -> int:  # type: ignore[override]
        return self._source.dropped

    @property
    def time_origin(self) -> float:  # type: ignore[override]
        return self._source.time_origin


def _mirror_profile(info: SourceInfo) -> Profile:
    """Return the declared geometry as it applies to the flipped picture."""
    top = dict(info.declared.top)
    if top.get("layout") in CUBE_LAYOUTS:
        raise UsageError(
            f"--mirror cannot be used with {info.name}, since it would mix up the cube faces"
        )
    if "pose" in top:
        yaw, pitch, roll = top["pose"]
        top["pose"] = -yaw, pitch, -roll
    if "margins" in top:
        left, upper, right, lower = top["margins"]
        top["margins"] = right, upper, left, lower
    lenses = tuple(map(_mirror_lens, info.declared.lenses))
    if top.get("layout") == "stereo-fisheye":  # in a mirror the left eye is the right one
        lenses = lenses[::-1]
    return replace(info.declared, top=top, lenses=lenses)


def _mirror_lens(table: Table) -> Table:
    lens = {**table, **{key: -table[key] for key in ("yaw", "roll") if key in table}}
    if "center" in table:
        lens["center"] = 1 - table["center"][0], table["center"][1]
    if "skew" in table:
        lens["skew"] = -table["skew"][0], -table["skew"][1]
    names = MODELS[table.get("model", "equidistant")].coefficients.split(", ")
    if "p2" in names:  # the tangential term that acts from left to right
        pairs = zip(names, table.get("coefficients", ()), strict=False)
        lens["coefficients"] = tuple(-value if name == "p2" else value for name, value in pairs)
    return lens
