"""Which sampler and interpolation a frame gets, and the general sampler: `cv2.remap`."""

import math
import platform
from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import PixelFormat
from fishstream.geometry.maps import is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Size
from fishstream.render.fast import TAPS
from fishstream.settings import Settings

Sampler = Callable[[Array, Array], None]  # reads a source plane and fills an output plane

CV2_INTERPOLATIONS = {
    "nearest": cv2.INTER_NEAREST,
    "linear": cv2.INTER_LINEAR,
    "cubic": cv2.INTER_CUBIC,
    "lanczos": cv2.INTER_LANCZOS4,
}
WIDE_INTERPOLATIONS = {"cubic": 2, "lanczos": 4}  # with the radii of their kernels, in samples
FLOAT_DEPTH = 32
VECTOR_MACHINES = ("x86_64", "amd64", "aarch64", "arm64")  # where the fast sampler is tested


def sampler_for(asked: str, frames: int | None) -> str:
    """A single picture is made by the reference."""
    return "opencv" if asked == "auto" and frames == 1 else asked


def interpolation_for(settings: Settings, frame_size: Size, pixels: PixelFormat) -> str:
    """Resolves "auto": cubic where it is visibly sharper and there is time for it, else linear."""
    if settings.interp != "auto":
        return settings.interp
    if pixels.depth == FLOAT_DEPTH:  # beside the sun, cubic would undershoot to negative light
        return "linear"
    if settings.source_kind == "video":
        return "cubic" if _enlarges_a_flat_view(settings, frame_size) else "linear"
    return "cubic" if settings.source_kind == "still" else "linear"


def _enlarges_a_flat_view(settings: Settings, frame_size: Size) -> bool:
    """Whether a flat view has more pixels across than the source has in the same angle.

    The narrowest keyframe decides for all, so that sharpness does not jump during a zoom.
    """
    if settings.keyframes:
        narrowest = min(settings.keyframes, key=lambda keyframe: keyframe.fov)
        settings = settings.at(narrowest.time)
    for pane in settings.panes(frame_size):
        source_pixels = pane.camera.detail(frame_size) * math.radians(pane.view.fov)
        if PROJECTIONS[pane.view.projection].aimed and pane.size[0] > source_pixels:
            return True
    return False


def takes_fast_sampler(settings: Settings, size: Size, pixels: PixelFormat) -> bool:
    """It depends on nothing that changes in a job, so all frames and pieces are made alike."""
    has_planes = pixels.depth <= 16 and (pixels.is_yuv or pixels.channels == 1)
    if not has_planes or settings.interp not in TAPS:
        return False
    if min(pixels.planes(size)[-1].shape) < TAPS[settings.interp]:
        return False
    if settings.sampler == "auto":
        return platform.machine().lower() in VECTOR_MACHINES
    return settings.sampler == "numba"


class Sampling(NamedTuple):
    """How one kind of plane is read."""

    black: int
    highest: int | None  # where the type has room for more, as with 10 bits in 16
    interp: str

    @property
    def kernel_radius(self) -> int:
        return WIDE_INTERPOLATIONS.get(self.interp, 1)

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
            if self.highest:  # these interpolations overshoot
                np.minimum(out, self.highest, out=out)

        return remap_wide
