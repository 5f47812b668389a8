"""Looks at a few frames for whatever is not known of their layout and their circles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from fishstream.estimate.curve import QUARTER_TURN, SEAM_SCALE_ERROR, CurveEstimate, prior
from fishstream.estimate.layout.guess import FoundLayout, against_tag, best_layout, in_lens_order
from fishstream.estimate.layout.mount import likely_mount
from fishstream.estimate.layout.readings import BENT_LINES, Reading, all_readings
from fishstream.estimate.lines.curve_fit import EdgePoints, fit_curve, is_trusted
from fishstream.estimate.lines.edge_chains import trace_chains
from fishstream.estimate.lines.straight_edges import FovEstimate, circle_of, fov_from_edges
from fishstream.estimate.pair.overlap import Overlap
from fishstream.estimate.reduced import Pictures, around_circle, small_mean
from fishstream.estimate.rim.circles import Circle, find_circle, find_circle_pair
from fishstream.geometry.camera import TOP_BOTTOM, WHOLE, Camera, default_lenses
from fishstream.geometry.lens import Lens, center_fraction, fraction
from fishstream.geometry.space import Array, Size
from fishstream.profiles.schema import Table
from fishstream.system.threads import in_strips

NEAR_SQUARE = 1.3
LEAST_FISHEYE_FOV = 130.0  # an ordinary lens, read as a fisheye, comes out far narrower
DUAL_ASPECTS = (1.9, 2.1)
WIDE_EYE = 1.4  # an eye's picture that is wider than this spans 360 degrees, not 180
LONE_LENS_LOOSENESS = 1.5  # single lenses differ more than those of 360 cameras
CIRCLE_LAYOUTS = ("fisheye", "dual-fisheye", "stereo-fisheye")


def layout_by_shape(size: Size, pixel_aspect: float, packing: str | None) -> str:
    """Where the picture may not be looked at."""
    aspect = size[0] * pixel_aspect / size[1]
    if packing:
        eye_aspect = 2 * aspect if packing == TOP_BOTTOM else aspect / 2
        return "half-equirect" if eye_aspect < WIDE_EYE else "equirect"
    return "dual-fisheye" if DUAL_ASPECTS[0] < aspect < DUAL_ASPECTS[1] else "fisheye"


class Survey:
    def __init__(self, pictures: Pictures, pixel_aspect: float = 1.0) -> None:
        self.pictures = pictures
        self.size = pictures[0].shape[1], pictures[0].shape[0]
        self._pixel_aspect = pixel_aspect
        self._found: FoundLayout | None = None
        self._fovs: dict[Lens, FovEstimate | None] = {}
        self._traced: dict[Circle, list[Array]] = {}

    @cached_property
    def overlap(self) -> Overlap:
        return Overlap(self.pictures)

    @cached_property
    def _readings(self) -> list[Reading]:
        return all_readings(self.pictures, self._pixel_aspect)

    def layout(self, is_allowed: Callable[[Reading], bool] = lambda _: True) -> FoundLayout:
        """The best of the readings that agree with what is already known."""
        readings = list(filter(is_allowed, self._readings))
        found = best_layout(readings)
        if found.layout == "fisheye" and not found.sure and self._are_lines_bent(found.circles[0]):
            readings[0] = replace(readings[0], score=readings[0].score + BENT_LINES)
            found = best_layout(readings)
        self._found = found
        return found

    def _are_lines_bent(self, circle: Circle | None) -> bool:
        """Only this tells a lens that fills the frame from an ordinary photo."""
        [inscribed] = default_lenses("fisheye", self.size, self._pixel_aspect)
        table = self.table(circle) if circle else self.fallback("fisheye", ())
        estimate = self.fov_from_edges(replace(inscribed, **table))
        return bool(estimate and estimate.is_sure and estimate.fov > LEAST_FISHEYE_FOV)

    def fov_from_edges(self, lens: Lens) -> FovEstimate | None:
        if lens not in self._fovs:
            self._fovs[lens] = fov_from_edges([self._middle], lens, lambda *_: self._chains(lens))
        return self._fovs[lens]

    def curve_from_edges(self, camera: Camera) -> CurveEstimate | None:
        """Of two equidistant lenses that join, if the edges clearly show one."""
        curve = fit_curve(self.edges(camera.lenses), prior(SEAM_SCALE_ERROR))
        curve = curve and curve.with_scale_known()
        return curve if curve and is_trusted(curve, QUARTER_TURN, has_seam=True) else None

    def lone_curve_from_edges(self, lens: Lens, uncertainty: float) -> CurveEstimate | None:
        """Of one equidistant lens, whose FOV may be wrong by `uncertainty` degrees."""
        start = prior(uncertainty / lens.fov / 2, LONE_LENS_LOOSENESS)
        curve = fit_curve(self.edges([lens]), start)
        return curve if curve and is_trusted(curve, lens.reach, has_seam=False) else None

    @property
    def _middle(self) -> Array:
        """Edges are traced in this frame alone, since that is the slowest part of a survey."""
        return self.pictures[len(self.pictures) // 2]

    def _chains(self, lens: Lens) -> list[Array]:
        circle = circle_of(lens, self.size)
        if circle not in self._traced:
            self._traced[circle] = trace_chains(self._middle, circle)
        return self._traced[circle]

    def edges(self, lenses: Sequence[Lens]) -> EdgePoints:
        """Those that equidistant lenses see."""

        def of_lens(index: int, _: int) -> EdgePoints:
            return EdgePoints.of(self._chains(lenses[index]), lenses[index])

        return EdgePoints.joined(in_strips(len(lenses), of_lens, 1))

    def against_tag(self, camera: Camera) -> tuple[str, ...]:
        """The flags for what the picture clearly is, if it is not this stitched camera."""
        readings = self._readings
        if camera.margins != WHOLE or camera.padding or camera.layout == "half-equirect":
            # Its edges need not meet, so only image circles speak against it.
            rims = [each for each in readings if each.discs]
            readings = [*rims, Reading(camera.layout, 0.0, camera.stereo)]
            readings.sort(key=lambda reading: -reading.score)
        return against_tag(readings, camera.layout, camera.stereo)

    def circles(self, layout: str, stacked: bool) -> tuple[Circle | None, ...]:
        """In the order of the layout's lenses, with None where there is no edge."""
        if self._found and (self._found.layout, self._found.stacked) == (layout, stacked):
            return self._found.circles
        if layout == "fisheye":
            return (find_circle(self.pictures),)
        return in_lens_order(find_circle_pair(self.pictures, stacked), layout, stacked)

    def likely_mount(self, lens: Lens) -> str | None:
        circle = Circle(lens.center_pixels(self.size), lens.radius_pixels(self.size))
        smalls = (small_mean([picture]) for picture in self.pictures)
        return likely_mount([around_circle(small, self.size, circle) for small in smalls])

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
