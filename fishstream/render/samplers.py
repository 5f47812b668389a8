"""Reading a plane at the positions that a pair of maps gives."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.maps import is_seen
from fishstream.geometry.space import Array
from fishstream.render.fast import FastSampler, beats_opencv

Sampler = Callable[[Array, Array], None]  # reads a source plane and fills an output plane

CV2_INTERPOLATIONS = {
    "nearest": cv2.INTER_NEAREST,
    "linear": cv2.INTER_LINEAR,
    "cubic": cv2.INTER_CUBIC,
    "lanczos": cv2.INTER_LANCZOS4,
}
WIDE_INTERPOLATIONS = ("cubic", "lanczos")
FRAMES_TO_PAY_OFF = 8  # loading the numba sampler and building its tables cost about this many
SETTLED_SECONDS = 1.0  # maps that have stood this long are no longer being steered


def sampler_for(asked: str, frames: int | None) -> str:
    """Settle `auto` for a whole job, so that all its frames, and all its pieces, are made alike."""
    if asked != "auto":
        return asked
    pays_off = frames is None or frames >= FRAMES_TO_PAY_OFF
    return "numba" if pays_off and beats_opencv() else "opencv"


class Sampling(NamedTuple):
    """How one kind of plane is read."""

    source_shape: tuple[int, int]
    black: int
    interp: str = "linear"
    engine: str = "opencv"  # any other is for 8-bit planes of one channel

    def sampler(self, map_x: Array, map_y: Array) -> Sampler:
        def fast() -> Sampler:
            return FastSampler(map_x, map_y, self.source_shape, self.black)

        if self.interp == "linear" and self.engine == "numba":
            return fast()
        if self.interp == "linear" and self.engine == "auto" and beats_opencv():
            return Upgrading(self._remap(map_x, map_y), fast)
        return self._remap(map_x, map_y)

    def _remap(self, map_x: Array, map_y: Array) -> Sampler:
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


class Upgrading:
    """Samples at once, and has a better sampler built aside if the maps turn out to last."""

    def __init__(self, first: Sampler, build_better: Callable[[], Sampler]) -> None:
        self._sample = first
        self._build_better: Callable[[], Sampler] | None = build_better
        self._made = time.monotonic()
        self._calls = 0

    def __call__(self, source: Array, out: Array) -> None:
        self._sample(source, out)
        self._calls += 1
        has_lasted = time.monotonic() - self._made > SETTLED_SECONDS
        if self._build_better and has_lasted and self._calls >= FRAMES_TO_PAY_OFF:
            threading.Thread(target=self._upgrade, args=[self._build_better], daemon=True).start()
            self._build_better = None

    def _upgrade(self, build: Callable[[], Sampler]) -> None:
        with suppress(RuntimeError):  # the program ended meanwhile, and its pool with it
            self._sample = build()
