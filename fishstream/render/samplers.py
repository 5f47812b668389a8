"""Reading a plane at the positions that a pair of maps gives."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.maps import is_seen
from fishstream.geometry.space import Array

Sampler = Callable[[Array, Array], None]  # reads a source plane and fills an output plane

CV2_INTERPOLATIONS = {
    "nearest": cv2.INTER_NEAREST,
    "linear": cv2.INTER_LINEAR,
    "cubic": cv2.INTER_CUBIC,
    "lanczos": cv2.INTER_LANCZOS4,
}
WIDE_INTERPOLATIONS = ("cubic", "lanczos")


class Sampling(NamedTuple):
    """How one kind of plane is read."""

    source_shape: tuple[int, int]
    black: int
    interp: str = "linear"

    def sampler(self, map_x: Array, map_y: Array) -> Sampler:
        flag = CV2_INTERPOLATIONS[self.interp]
        black = (self.black,) * 4

        def remap(source: Array, out: Array) -> None:
            cv2.remap(source, map_x, map_y, flag, out, cv2.BORDER_CONSTANT, black)

        if self.interp not in WIDE_INTERPOLATIONS:
            return remap
        unseen = ~is_seen(map_x)

        def remap_wide(source: Array, out: Array) -> None:
            # Taps past the frame's edge would ring against a black border.
            cv2.remap(source, map_x, map_y, flag, out, cv2.BORDER_REPLICATE)
            np.copyto(out, self.black, where=unseen if out.ndim == 2 else unseen[..., None])

        return remap_wide
