"""How far apart two lenses see each place in the belt, by optical flow."""

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.render.stitch.belt import TINY, Belt, blurred, details
from fishstream.render.stitch.sweep import sweep

BELT = Belt(step=0.25, reach=4.0)  # where the flow is found
SEARCHED = Belt(BELT.step, reach=7.0)  # where its pictures may come from
WRAP_COLUMNS = 32  # repeated at each end, since the belt has none
# The flow is found on pictures with their exposure taken out over this many pixels.
EVEN_WINDOW = (41, 21)
EVEN_NOISE, EVEN_CONTRAST, MID_GREY = 1.0, 40.0, 128.0
PATCH, PATCH_STRIDE = 8, 3
DESCENT_ROUNDS = 16
MATCH_WINDOW = (15, 9)
# A match is believed from the first correlation, and fully from the second.
LIKENESS = (0.15, 0.6)
FAINT_POWER = 0.05
# Believed flow is spread by a narrow blur, and by a wide one where that finds none.
NEAR_BLUR, FAR_WINDOW, FAR_SHARE, DOUBT = 2.0, (61, 41), 0.05, 0.002
MOST_FLOW = 6.0  # pixels, on top of the sweep's shift


class FlowFinder:
    def __init__(self, front_mask: Array, back_mask: Array) -> None:
        """The masks are of the searched belt."""
        self._masks = [_wrapped(mask) for mask in (front_mask, back_mask)]
        rows, columns = BELT.shape[0], self._masks[0].shape[1]
        top = (SEARCHED.shape[0] - rows) // 2
        places = np.meshgrid(np.arange(columns), np.arange(top, top + rows))
        self._places = np.dstack(places).astype(np.float32)
        self._dis = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._dis.setFinestScale(0)
        self._dis.setPatchSize(PATCH)
        self._dis.setPatchStride(PATCH_STRIDE)
        self._dis.setGradientDescentIterations(DESCENT_ROUNDS)
        self._dis.setVariationalRefinementIterations(0)

    def find(self, front: Array, back: Array) -> Array:
        """From two searched belts, grey with white at 255, to the shift (rows, columns, 2) in BELT.

        It is given half way: the front lens sees a place at -shift / 2, the back at +shift / 2.
        """
        belts = [_wrapped(belt) for belt in (front, back)]
        own_details = (details([b], mask)[0] for b, mask in zip(belts, self._masks, strict=True))
        coarse = np.zeros_like(self._places)
        coarse[..., 1] = sweep(*own_details)

        shifted, mask = self._half_way(belts, coarse)
        evened = [_evened(belt, mask) for belt in shifted]
        rest = self._dis.calc(*evened, None)  # type: ignore[call-overload]
        rest = np.clip(rest, -MOST_FLOW, MOST_FLOW)
        belief = _belief(*self._half_way(belts, coarse + rest))
        return np.asarray(coarse + _spread(rest, belief))[:, WRAP_COLUMNS:-WRAP_COLUMNS]

    def _half_way(self, belts: list[Array], shift: Array) -> tuple[list[Array], Array]:
        """Both belts moved to meet, and the mask of what both then show."""
        places = self._places - shift / 2, self._places + shift / 2

        def read(picture: Array, where: Array) -> Array:
            return cv2.remap(picture, where, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)

        front_mask, back_mask = map(read, self._masks, places)
        return list(map(read, belts, places)), np.floor(front_mask * back_mask + TINY)


def _belief(belts: list[Array], mask: Array) -> Array:
    """From 0 to 1: how well the detail of two belts matches."""
    front, back = details(belts, mask)
    power = cv2.blur(front * front + back * back, MATCH_WINDOW) / 2
    likeness = cv2.blur(front * back, MATCH_WINDOW) / (power + FAINT_POWER)
    return np.asarray(mask * np.clip((likeness - LIKENESS[0]) / (LIKENESS[1] - LIKENESS[0]), 0, 1))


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
