"""Runs the estimators on a few frames of a source, and caches the work that they share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fishstream.estimate.circles import find_circle, find_circle_pair
from fishstream.estimate.edge_chains import trace_edge_chains
from fishstream.estimate.edge_curve import EdgePoints, fit_curve, is_trusted
from fishstream.estimate.edge_fov import FovEstimate, circle_of, fov_from_edges
from fishstream.estimate.ellipse import Circle
from fishstream.estimate.layout_detection import (
    BENT_LINES_SCORE,
    Hypothesis,
    LayoutEstimate,
    alternatives_to_tag,
    best_layout,
    in_lens_order,
    score_hypotheses,
)
from fishstream.estimate.lens_curve import RIGHT_ANGLE, SEAM_SCALE_ERROR, CurveEstimate, curve_prior
from fishstream.estimate.orientation import likely_mount
from fishstream.estimate.overlap import LensOverlap
from fishstream.estimate.pictures import Pictures, crop_to_circle, size_of, small_mean
from fishstream.frames import LINEAR, Frame
from fishstream.geometry.camera import NO_MARGINS, TOP_BOTTOM, Camera, default_lenses
from fishstream.geometry.lens import Lens, center_fraction, fraction
from fishstream.geometry.space import Array, Size
from fishstream.profiles.schema import Table
from fishstream.render.stitch.tone import white_level
from fishstream.system.threads import in_strips

MAX_SQUARE_ASPECT = 1.3
MIN_FISHEYE_FOV = 130.0  # an ordinary lens, read as a fisheye, comes out far narrower
DUAL_ASPECTS = (1.9, 2.1)
MIN_FULL_EYE_ASPECT = 1.4  # an eye's picture that is wider than this spans 360 degrees, not 180
SINGLE_LENS_SPREAD_FACTOR = 1.5  # single lenses differ more than those of 360 cameras
CIRCLE_LAYOUTS = ("fisheye", "dual-fisheye", "stereo-fisheye")
# In a floating-point frame, white is at most HEADROOM times this percentile of the lit samples.
BRIGHT_PERCENTILE = 90
HEADROOM = 2.0
METERING_STEP = 4  # pixels


def layout_by_shape(size: Size, pixel_aspect: float, packing: str | None) -> str:
    """Guess the layout from the aspect ratio alone, for when estimation is switched off."""
    aspect = size[0] * pixel_aspect / size[1]
    if packing:
        eye_aspect = 2 * aspect if packing == TOP_BOTTOM else aspect / 2
        return "half-equirect" if eye_aspect < MIN_FULL_EYE_ASPECT else "equirect"
    return "dual-fisheye" if DUAL_ASPECTS[0] < aspect < DUAL_ASPECTS[1] else "fisheye"


def auto_expose(frame: Frame) -> Frame:
    """Scale a floating-point frame so that the scene is visible in 8 bits, even with a sun."""
    if frame.format.depth != 32:
        return frame
    picture = frame.planes[0]
    if frame.format.transfer != LINEAR and white_level(frame.format, picture) == 1:
        return frame
    colours = np.atleast_3d(picture)[::METERING_STEP, ::METERING_STEP, :3]
    lit = colours[np.isfinite(colours) & (colours > 0)]
    if not lit.size:
        return frame
    white = min(lit.max(), HEADROOM * np.percentile(lit, BRIGHT_PERCENTILE))
    exposed = picture.copy()
    np.atleast_3d(exposed)[..., :3] /= white
    return replace(frame, planes=(exposed,))


class FrameProbe:
    """Answers questions about the camera that took a few same-sized 8-bit BGR frames.

    Nothing is computed until it is asked for.
    """

    def __init__(self, pictures: Pictures, pixel_aspect: float = 1.0) -> None:
        self.pictures = pictures
        self.size = size_of(pictures[0])
        self._pixel_aspect = pixel_aspect
        self._found: LayoutEstimate | None = None
        self._fovs: dict[Lens, FovEstimate | None] = {}
        self._chains_by_circle: dict[Circle, list[Array]] = {}

    @cached_property
    def overlap(self) -> LensOverlap:
        return LensOverlap(self.pictures)

    @cached_property
    def _hypotheses(self) -> list[Hypothesis]:
        return score_hypotheses(self.pictures, self._pixel_aspect)

    def layout(self, is_allowed: Callable[[Hypothesis], bool] = lambda _: True) -> LayoutEstimate:
        """Return the best layout among the hypotheses that `is_allowed` accepts."""
        hypotheses = list(filter(is_allowed, self._hypotheses))
        found = best_layout(hypotheses)
        if found.layout == "fisheye" and not found.sure and self._are_lines_bent(found.circles[0]):
            hypotheses[0] = replace(hypotheses[0], score=hypotheses[0].score + BENT_LINES_SCORE)
            found = best_layout(hypotheses)
        self._found = found
        return found

    def _are_lines_bent(self, circle: Circle | None) -> bool:
        """Return whether straight edges bend as in a fisheye.

        Nothing else tells a lens that fills the frame from an ordinary photo.
        """
        [inscribed] = default_lenses("fisheye", self.size, self._pixel_aspect)
        circle_table = self.circle_table(circle) if circle else self.fallback_table("fisheye", ())
        estimate = self.fov_from_edges(replace(inscribed, **circle_table))
        return bool(estimate and estimate.is_sure and estimate.fov > MIN_FISHEYE_FOV)

    def fov_from_edges(self, lens: Lens) -> FovEstimate | None:
        """Estimate a lens's FOV from the straight edges of the middle frame."""
        if lens not in self._fovs:
            self._fovs[lens] = fov_from_edges(
                [self._middle_frame], lens, lambda *_: self._chains(lens)
            )
        return self._fovs[lens]

    def curve_from_edges(self, camera: Camera) -> CurveEstimate | None:
        """Return the curve of two aligned equidistant lenses, if edges clearly show one."""
        curve = fit_curve(self.edges(camera.lenses), curve_prior(SEAM_SCALE_ERROR))
        curve = curve and curve.without_scale()
        return curve if curve and is_trusted(curve, RIGHT_ANGLE, has_seam=True) else None

    def single_curve_from_edges(self, lens: Lens, uncertainty: float) -> CurveEstimate | None:
        """Return the curve of one equidistant lens, if edges clearly show one.

        The lens's FOV may be wrong by `uncertainty` degrees.
        """
        start = curve_prior(uncertainty / lens.fov / 2, SINGLE_LENS_SPREAD_FACTOR)
        curve = fit_curve(self.edges([lens]), start)
        return curve if curve and is_trusted(curve, lens.max_theta, has_seam=False) else None

    @property
    def _middle_frame(self) -> Array:
        """The only frame in which edges are traced, since tracing is the slowest step."""
        return self.pictures[len(self.pictures) // 2]

    def _chains(self, lens: Lens) -> list[Array]:
        circle = circle_of(lens, self.size)
        if circle not in self._chains_by_circle:
            self._chains_by_circle[circle] = trace_edge_chains(self._middle_frame, circle)
        return self._chains_by_circle[circle]

    def edges(self, lenses: Sequence[Lens]) -> EdgePoints:
        """Return the edges that these equidistant lenses see."""

        def of_lens(index: int, _: int) -> EdgePoints:
            return EdgePoints.of(self._chains(lenses[index]), lenses[index])

        return EdgePoints.joined(in_strips(len(lenses), of_lens, 1))

    def alternatives_to_tag(self, camera: Camera) -> tuple[str, ...]:
        """Return the flags of the layouts that fit far better than this tagged panorama or cube."""
        hypotheses = self._hypotheses
        if camera.margins != NO_MARGINS or camera.padding or camera.layout == "half-equirect":
            # Its edges need not join, so only image circles can contradict it.
            rims = [each for each in hypotheses if each.discs]
            hypotheses = [*rims, Hypothesis(camera.layout, 0.0, camera.stereo)]
            hypotheses.sort(key=lambda hypothesis: -hypothesis.score)
        return alternatives_to_tag(hypotheses, camera.layout, camera.stereo)

    def circles(self, layout: str, stacked: bool) -> tuple[Circle | None, ...]:
        """Return the image circles in lens order, with None where there is no rim."""
        if self._found and (self._found.layout, self._found.stacked) == (layout, stacked):
            return self._found.circles
        if layout == "fisheye":
            return (find_circle(self.pictures),)
        return in_lens_order(find_circle_pair(self.pictures, stacked), layout, stacked)

    def move_onto_rims(self, camera: Camera) -> Camera:
        """Return the camera with each lens on the circle that is found in its part of the frame."""
        found = self.circles(camera.layout, camera.is_stacked)
        tables = [self.circle_table(circle) for circle in found if circle]
        lenses = list(camera.lenses)
        for index, lens in enumerate(lenses):
            low, high = camera.region(index)
            own = [
                table
                for table in tables
                if all(low <= table["center"]) and all(table["center"] <= high)
            ]
            if own and not lens.coefficients:  # a calibration is more accurate than the rim
                lenses[index] = replace(lens, **own[0])
        return replace(camera, lenses=tuple(lenses))

    def likely_mount(self, lens: Lens) -> str | None:
        """Estimate the mount from the scene in this lens's circle."""
        circle = circle_of(lens, self.size)
        smalls = (small_mean([picture]) for picture in self.pictures)
        return likely_mount([crop_to_circle(small, self.size, circle) for small in smalls])

    def circle_table(self, circle: Circle) -> Table:
        """Return a circle as the keys of a profile's lens."""
        center = center_fraction(circle.center, self.size)
        return {"center": center, "radius": fraction(circle.radius, self.size)}

    def fallback_table(self, layout: str, circles: tuple[Circle | None, ...]) -> Table:
        """Return the profile keys for a lens whose rim was not found.

        It gets the other lens's radius. A single lens in an oblong frame fills that frame.
        """
        if other := next(filter(None, circles), None):
            return {"radius": self.circle_table(other)["radius"]}
        width, height = self.size[0] * self._pixel_aspect, self.size[1]
        if layout != "fisheye" or max(width, height) < MAX_SQUARE_ASPECT * min(width, height):
            return {}
        to_corner = math.hypot(width, height) / 2
        return {"radius": (to_corner / width, to_corner / height)}
