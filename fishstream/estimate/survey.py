"""Looks at a few frames for whatever is not known of their layout and their circles."""

import math
from functools import cached_property

from fishstream.estimate.layout.guess import NEAR_SQUARE, FoundLayout, find_circle_pair, find_layout
from fishstream.estimate.pair.fit import fit_pair
from fishstream.estimate.pair.overlap import Overlap
from fishstream.estimate.reduced import Pictures
from fishstream.estimate.rim.circles import Circle, find_circle
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.lens import center_fraction, fraction
from fishstream.geometry.space import Size
from fishstream.profiles.schema import Table

DUAL_ASPECTS = (1.9, 2.1)
CIRCLE_LAYOUTS = ("fisheye", "dual-fisheye", "stereo-fisheye")


def layout_by_shape(size: Size, pixel_aspect: float) -> str:
    aspect = size[0] * pixel_aspect / size[1]
    return "dual-fisheye" if DUAL_ASPECTS[0] < aspect < DUAL_ASPECTS[1] else "fisheye"


class Survey:
    def __init__(self, pictures: Pictures, pixel_aspect: float = 1.0) -> None:
        self.pictures = pictures
        self.size = pictures[0].shape[1], pictures[0].shape[0]
        self._pixel_aspect = pixel_aspect
        self._found: FoundLayout | None = None

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(self.pictures)

    def layout(self) -> FoundLayout:
        found = find_layout(self.pictures)
        by_shape = layout_by_shape(self.size, self._pixel_aspect)
        if not found.sure and found.layout != by_shape == "dual-fisheye":
            # Two lenses may fill their halves to the corners, and then only their overlap tells.
            lenses = default_lenses(by_shape, self.size, self._pixel_aspect)
            is_pair = fit_pair(self.overlap, Camera(by_shape, lenses), (set(), set())).is_matched
            if is_pair or found.layout == "fisheye":
                found = FoundLayout("dual-fisheye", (None, None), False, is_pair)
        self._found = found
        return found

    def circles(self, layout: str, stacked: bool) -> tuple[Circle | None, ...]:
        """In the order of the layout's lenses, with None where there is no edge."""
        if self._found and (self._found.layout, self._found.stacked) == (layout, stacked):
            return self._found.circles
        if layout == "fisheye":
            return (find_circle(self.pictures),)
        pair = find_circle_pair(self.pictures, stacked)
        return pair[::-1] if layout == "stereo-fisheye" and not stacked else pair

    def table(self, circle: Circle) -> Table:
        """A circle as a profile holds it."""
        center = center_fraction(circle.center, self.size)
        return {"center": center, "radius": fraction(circle.radius, self.size)}

    def fallback(self, layout: str, circles: tuple[Circle | None, ...]) -> Table:
        """For a lens with no edge: its twin's size, or for a wide frame, all of that frame."""
        if twin := next(filter(None, circles), None):
            return {"radius": self.table(twin)["radius"]}
        width, height = self.size[0] * self._pixel_aspect, self.size[1]
        if layout != "fisheye" or max(width, height) < NEAR_SQUARE * min(width, height):
            return {}
        to_corner = math.hypot(width, height) / 2
        return {"radius": (to_corner / width, to_corner / height)}
