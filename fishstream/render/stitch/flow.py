"""How far apart two lenses see each place in the belt, by optical flow."""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import TINY, Belt, blurred, details

BELT = Belt(step=0.25, reach=8.0)
WRAP_COLUMNS = 32  # repeated at each end, since the belt has none
# The flow is found on pictures with their exposure taken out over this many pixels.
EVEN_WINDOW = (41, 21)
EVEN_NOISE, EVEN_CONTRAST, MID_GREY = 2.0, 40.0, 128.0
PATCH, PATCH_STRIDE = 8, 4
SMOOTHING_ROUNDS = 3
MATCH_WINDOW = (15, 9)
# A match is believed from the first correlation, and fully from the second.
LIKENESS = (0.25, 0.7)
FAINT_POWER = 0.05
# Believed flow is spread by a narrow blur, and by a wide one where that finds none.
NEAR_BLUR, FAR_WINDOW, FAR_SHARE, DOUBT = 2.5, (61, 41), 0.05, 0.002
MOST_SHIFT = (6.0, 24.0)  # pixels along the seam, and across it


class FlowFinder:
    def __init__(self, front_mask: Array, back_mask: Array) -> None:
        self._masks = [_wrapped(mask) for mask in (front_mask, back_mask)]
        rows, columns = self._masks[0].shape
        self._places = np.dstack(np.meshgrid(np.arange(columns), np.arange(rows))).astype("f4")
        self._dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._dis.setFinestScale(0)
        self._dis.setPatchSize(PATCH)
        self._dis.setPatchStride(PATCH_STRIDE)
        self._dis.setVariationalRefinementIterations(SMOOTHING_ROUNDS)

    def find(self, front: Array, back: Array) -> Array:
        """The shift between two grey belts whose white is 255, shaped (rows, columns, 2).

        It is given half way: the front lens sees a place at -shift / 2, the back at +shift / 2.
        """
        belts = [_wrapped(belt) for belt in (front, back)]
        shared = self._masks[0] * self._masks[1]
        evened = [_evened(belt, shared) for belt in belts]
        from_front = self._dis.calc(*evened, None)  # type: ignore[call-overload]
        shift = self._read(from_front, -from_front / 2)
        shift = np.clip(shift, np.negative(MOST_SHIFT, dtype="f4"), np.array(MOST_SHIFT, "f4"))
        shift = _spread(shift, self._belief(belts, shift))
        return shift[:, WRAP_COLUMNS:-WRAP_COLUMNS]

    def _read(self, picture: Array, shift: Array) -> Array:
        places = self._places + shift
        return cv2.remap(picture, places, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)

    def _belief(self, belts: list[Array], shift: Array) -> Array:
        """From 0 to 1: how well the lenses' detail matches once it is shifted."""
        halves = -shift / 2, shift / 2
        front_mask, back_mask = map(self._read, self._masks, halves)
        mask = np.floor(front_mask * back_mask + TINY)
        front, back = details(list(map(self._read, belts, halves)), mask)
        power = cv2.blur(front * front + back * back, MATCH_WINDOW) / 2
        likeness = cv2.blur(front * back, MATCH_WINDOW) / (power + FAINT_POWER)
        return np.asarray(
            np.clip((likeness - LIKENESS[0]) / (LIKENESS[1] - LIKENESS[0]), 0, 1) * mask
        )


def _wrapped(belt: Array) -> Array:
    return cv2.copyMakeBorder(belt, 0, 0, WRAP_COLUMNS, WRAP_COLUMNS, cv2.BORDER_WRAP)


def _evened(belt: Array, mask: Array) -> Array:
    share = mask / (cv2.blur(mask, EVEN_WINDOW) + TINY)
    varying = belt * mask - cv2.blur(belt * mask, EVEN_WINDOW) * share
    power = np.abs(cv2.blur(varying * varying, EVEN_WINDOW) * share)
    even = MID_GREY + EVEN_CONTRAST * varying / np.sqrt(power + EVEN_NOISE**2)
    return np.asarray(np.clip(even, 0, 255).astype(np.uint8))


def _spread(shift: Array, belief: Array) -> Array:
    """Smooth the shift and fill in where it is not believed. Far from any match it is 0."""
    weighted = cv2.merge([shift[..., 0] * belief, shift[..., 1] * belief, belief])
    x, y, total = cv2.split(
        blurred(weighted, NEAR_BLUR) + FAR_SHARE * cv2.blur(weighted, FAR_WINDOW)
    )
    return np.dstack([x / (total + DOUBT), y / (total + DOUBT)])
