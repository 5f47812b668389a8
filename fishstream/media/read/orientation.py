"""Turning stored pixels upright, as a video's display matrix or a still's EXIF asks."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array


class Orientation(NamedTuple):
    """Rows and columns are swapped first, then the result is flipped."""

    transpose: bool = False
    flip_x: bool = False
    flip_y: bool = False

    @classmethod
    def from_display_matrix(cls, matrix: bytes) -> "Orientation":
        (a, b, _), (c, d, _), _ = np.frombuffer(matrix, np.int32, 9).reshape(3, 3).tolist()
        if abs(b) > abs(a):
            return cls(True, c < 0, b < 0)
        return cls(False, a < 0, d < 0)

    @classmethod
    def from_exif(cls, code: object) -> "Orientation":
        return cls(code in (5, 6, 7, 8), code in (2, 3, 6, 7), code in (3, 4, 7, 8))

    def apply(self, frame: Frame) -> Frame:
        if not any(self):
            return frame
        planes = tuple(map(self._turn, frame.planes))
        return replace(frame, planes=planes, format=self.format_of(frame.format), owner=None)

    def format_of(self, pixels: PixelFormat) -> PixelFormat:
        step, offset = pixels.chroma_step, pixels.chroma_offset
        if self.transpose:
            step, offset = (step[1], step[0]), (offset[1], offset[0])
        offset = (
            -offset[0] if self.flip_x else offset[0],
            -offset[1] if self.flip_y else offset[1],
        )
        return replace(pixels, chroma_step=step, chroma_offset=offset)

    def _turn(self, plane: Array) -> Array:
        plane = plane.swapaxes(0, 1) if self.transpose else plane
        plane = plane[::-1] if self.flip_y else plane
        # numpy is slow to reverse a row.
        return cv2.flip(plane, 1) if self.flip_x else np.ascontiguousarray(plane)
