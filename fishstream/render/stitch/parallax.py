"""Compensates the parallax between two lenses.

The ring near each rim is warped by half of the optical flow, so that near objects line up. Where
the lenses still show different things, a narrow seam is routed around the double image.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.render.stitch.flow import FLOW_STRIP, SEARCH_STRIP, FlowEstimator
from fishstream.render.stitch.mesh import DisplacementField, Mesh
from fishstream.render.stitch.path import path_probabilities
from fishstream.render.stitch.strip import (
    TINY,
    OverlapStrip,
    StripMap,
    blur_around_seam,
    blurred,
    erode_rows,
    log_difference,
    ramp,
)
from fishstream.render.stitch.tone import white_level

# A source with more pixels than this to a step of the strip is read finer and averaged down.
MAX_PIXELS_PER_STEP = 3.0
RIM_DEGREES = 1.0
MIN_OVERLAP = 4.0  # degrees
WARP_STRIP = OverlapStrip(FLOW_STRIP.step, half_width=14.0)  # the flow fades out within this
FADE_PER_SHIFT, MIN_FADE = 6.0, 2.0  # degrees
EVEN_DEGREES = 6.0  # along the seam
# Lenses that differ less than the first everywhere are left alone. The warp grows until the
# second, so that noise cannot switch it on and off.
VISIBLE_GHOSTING = (0.035, 0.05)
MIN_SHIFT = 0.04  # degrees; less is not above_threshold the softening
SCATTER_WEIGHT = 1.0  # a shift is halved where its square is this many times its variance

# The seam is routed within this strip.
ROUTE_STRIP = OverlapStrip(step=0.5, half_width=8.0)
BLEND_SPREAD = 1.8  # degrees; how a double image fades on either side of the usual blend
# The seam is routed from the first mean difference in the blend, and fully from the second.
GHOSTING_RAMP = (0.06, 0.11)
# The difference along the route, as a fraction of that in the blend. Where the lenses agree
# nowhere, a narrow seam would show as a cut, so the usual blend stays.
IMPROVEMENT_RAMP = (0.9, 0.5)
MARGIN_COLUMNS = 4  # on either side of a double image
CLEARANCE = 1.2  # pixels; the spread of the narrow seam
# For a column: the cost of a degree away from the usual seam, and of a lens that sees nothing.
DISTANCE_COST, UNSEEN_COST = 0.008, 2.0
STEP_COST = 0.06  # of each row of change
# A route shows one lens past the usual seam. What the other lens does not show there may be the
# barrel, so each degree of it costs this fraction of its difference.
UNCONFIRMED_COST = 0.2
LOST_DIFFERENCE = 0.3  # where a shift has moved a lens's rim into the blend
TEMPERATURE = 0.35  # routes whose costs differ by less than this are mixed


class ParallaxMeasurement(NamedTuple):
    """The flow and the seam's route in one frame."""

    shift: Array  # in WARP_STRIP; see `FlowEstimator.estimate`
    route: Array  # see `_route_seam`


def has_overlap(camera: Camera) -> bool:
    """Return whether the lenses overlap enough. With less, they would be matched by chance."""
    return sum(math.degrees(lens.max_theta) for lens in camera.lenses) >= 180 + MIN_OVERLAP


class ParallaxCompensator:
    """Measures frames of one size and format, and turns the measurements into displacements.

    Args:
        may_route: Whether one lens's picture may replace the other's near the seam.
    """

    def __init__(
        self, camera: Camera, meshes: list[Mesh], size: Size, pixels: PixelFormat, may_route: bool
    ) -> None:
        self._meshes = meshes
        self._pixels = pixels
        self._may_route = may_route
        plane = pixels.planes(size)[0]
        pixels_per_step = np.radians(camera.pixels_per_radian(size)) * SEARCH_STRIP.step
        supersampling = 2 if pixels_per_step > MAX_PIXELS_PER_STEP else 1
        sampled_strip = OverlapStrip(SEARCH_STRIP.step / supersampling, SEARCH_STRIP.half_width)
        self._strip_maps = sampled_strip.maps(camera, plane)
        rim_rows = round(RIM_DEGREES / SEARCH_STRIP.step)
        masks = [erode_rows(each.seen, rim_rows) for each in SEARCH_STRIP.maps(camera, plane)]
        self._flow = FlowEstimator(masks)
        self._masks = [np.floor(_halved(mask)) for mask in masks]
        front_rows, back_rows = (mask.sum(axis=0) for mask in self._masks)
        self._middle = (front_rows - back_rows) * ROUTE_STRIP.step / 2
        rows, columns = np.indices(ROUTE_STRIP.shape, np.float32)
        self._positions = cv2.merge([columns, rows])

    def measure(self, frame: Frame) -> ParallaxMeasurement:
        """Estimate the flow and route the seam, unless the usual blend shows no double image."""
        strips = np.stack([_grey_strip(frame.planes[0], each) for each in self._strip_maps])
        strips *= 255 / white_level(self._pixels, strips)
        if self._pixels.depth == 32:
            strips = np.clip(np.nan_to_num(strips), 0, 255)
        front, back = small = [_halved(strip) for strip in strips]
        shared = self._masks[0] * self._masks[1]
        ghosting = _worst_ghosting(front, back, shared, self._middle)
        strength = ramp(np.asarray(ghosting), VISIBLE_GHOSTING)
        if not strength:
            return ParallaxMeasurement(
                *(np.zeros((*strip.shape, 2), np.float32) for strip in (WARP_STRIP, ROUTE_STRIP))
            )
        shift = _fade_out(strength * self._flow.estimate(list(strips)))
        return ParallaxMeasurement(shift, self._route(small, shift))

    def _route(self, strips: list[Array], shift: Array) -> Array:
        if not self._may_route:
            return np.zeros((*ROUTE_STRIP.shape, 2), np.float32)
        margin = round((WARP_STRIP.half_width - ROUTE_STRIP.half_width) / WARP_STRIP.step)
        cells = shift[margin:-margin] * (WARP_STRIP.step / ROUTE_STRIP.step / 2)
        half = cv2.resize(cells, ROUTE_STRIP.shape[::-1])
        positions = self._positions - half, self._positions + half
        front, back = map(_warped, strips, positions)
        seen = [np.floor(mask + 0.01) for mask in map(_warped, self._masks, positions)]
        return _route_seam(front, back, seen, self._masks[0] * self._masks[1], self._middle)

    def displacements(
        self, recent: list[tuple[float, ParallaxMeasurement]]
    ) -> list[DisplacementField] | None:
        """Average weighted measurements. Return None if they ask for no change."""
        weights = [weight for weight, _ in recent]
        shift = _robust_mean([flow.shift for _, flow in recent], weights)
        other_weights = _mean([flow.route for _, flow in recent], weights)
        if not (shift.any() or other_weights.any()):
            return None
        return [
            DisplacementField(_node_shifts(shift, mesh), _node_weights(weights, mesh))
            for mesh, weights in zip(self._meshes, cv2.split(other_weights), strict=True)
        ]


def _node_shifts(shift: Array, mesh: Mesh) -> Array:
    """Return the shift of each node in pixels of the frame. Each lens goes half of the way."""
    along, across = cv2.split(mesh.sample_strip(shift * (WARP_STRIP.step / 2), WARP_STRIP))
    # Nothing may be fetched from beyond the rim.
    outwards = np.minimum(-across, np.maximum(mesh.rim_distance - RIM_DEGREES, 0))
    per_along, per_across = mesh.pixels_per_degree
    moves = cv2.merge([outwards] * 2) * per_across - cv2.merge([along] * 2) * per_along
    return np.asarray(mesh.side * moves)


def _node_weights(weights: Array, mesh: Mesh) -> Array:
    """Return the other lens's weight at each node, from that in ROUTE_STRIP."""
    weights[0 if mesh.side > 0 else -1] = 0  # this row reaches on to the lens's axis
    return mesh.sample_strip(weights, ROUTE_STRIP)[..., 0]


def _grey_strip(plane: Array, strip_map: StripMap) -> Array:
    strip = cv2.remap(plane, strip_map.x, strip_map.y, cv2.INTER_LINEAR)
    strip = cv2.resize(strip, SEARCH_STRIP.shape[::-1], interpolation=cv2.INTER_AREA)
    strip = strip.astype(np.float32)
    return strip if strip.ndim == 2 else cv2.cvtColor(strip, cv2.COLOR_BGR2GRAY)


def _halved(strip: Array) -> Array:
    return cv2.resize(strip, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def _warped(strip: Array, positions: Array) -> Array:
    return cv2.remap(strip, positions, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def _fade_out(shift: Array) -> Array:
    """Extend the flow from FLOW_STRIP to WARP_STRIP.

    Away from the seam it evens out and fades, and a small shift fades sooner.
    """
    margin = (WARP_STRIP.shape[0] - FLOW_STRIP.shape[0]) // 2
    beyond = (np.arange(margin, dtype=np.float32)[:, None, None] + 1) * WARP_STRIP.step

    even = blur_around_seam(shift.mean(axis=0), EVEN_DEGREES / WARP_STRIP.step)
    length = MIN_FADE + FADE_PER_SHIFT * np.linalg.norm(even, axis=-1, keepdims=True)
    t = np.maximum(1 - beyond / np.minimum(length, beyond[-1]), 0)
    eased = t * t * (3 - 2 * t)
    own = np.maximum(1 - beyond / MIN_FADE, 0)
    before, after = ((even + own * (edge - even)) * eased for edge in (shift[0], shift[-1]))
    whole = np.vstack([before[::-1], shift, after])
    above_threshold = np.clip(cv2.magnitude(*cv2.split(whole)) / MIN_SHIFT - 1, 0, 1)
    return np.asarray(whole * cv2.merge([above_threshold] * 2))


def _mean(values: list[Array], weights: list[float]) -> Array:
    return np.asarray(np.average(values, 0, np.array(weights, np.float32)))


def _robust_mean(shifts: list[Array], weights: list[float]) -> Array:
    """Return the mean shift, shrunk as by a Wiener filter where the measurements disagree.

    There the match was chance, or a thing has moved on, and the mean is right for no frame.
    """
    mean = _mean(shifts, weights)
    variance = _mean([np.square(shift - mean) for shift in shifts], weights)
    power = np.square(mean)
    return np.asarray(mean * power / (power + SCATTER_WEIGHT * variance + TINY))


def _route_seam(
    front: Array, back: Array, seen: list[Array], overlap: Array, middle: Array
) -> Array:
    """Return, for each lens, the weight with which the other one replaces it in ROUTE_STRIP.

    Args:
        front: The front lens's grey strip. It and `back` are aligned by the flow.
        seen: The masks of those two strips.
        overlap: What both lenses saw before they were aligned.
        middle: For each column, the degrees past the seam at which it is usually blended.
    """
    shared = seen[0] * seen[1]
    difference = log_difference(front, back, shared)
    distances = _distances_from(middle)
    ghosting = _mean_in_blend(difference + LOST_DIFFERENCE * (1 - shared), overlap, distances)
    widest = cv2.dilate(ghosting[None], np.ones((1, 2 * MARGIN_COLUMNS + 1), np.uint8))[0]
    ghosting = blur_around_seam(widest, MARGIN_COLUMNS)
    strength = ramp(ghosting, GHOSTING_RAMP)
    if not strength.any():
        return np.zeros((*ROUTE_STRIP.shape, 2), np.float32)
    costs = blurred(difference + UNSEEN_COST * (1 - shared), CLEARANCE) + DISTANCE_COST * distances
    costs += UNCONFIRMED_COST * _integrate_from(middle, difference)
    crossings = path_probabilities(costs / TEMPERATURE, STEP_COST / TEMPERATURE)
    on_route = blur_around_seam((crossings * difference).sum(axis=0), MARGIN_COLUMNS)
    strength *= ramp(on_route / (ghosting + TINY), IMPROVEMENT_RAMP)
    crossings = blurred(crossings, CLEARANCE)
    back_weight = np.clip(np.cumsum(crossings, axis=0) - crossings / 2, 0, 1)
    return cv2.merge([strength * back_weight * seen[1], strength * (1 - back_weight) * seen[0]])


def _worst_ghosting(front: Array, back: Array, shared: Array, middle: Array) -> float:
    """Return the difference that the usual blend shows, at the worst place around the seam."""
    ghosting = _mean_in_blend(log_difference(front, back, shared), shared, _distances_from(middle))
    return float(blur_around_seam(ghosting, MARGIN_COLUMNS).max())


def _distances_from(middle: Array) -> Array:
    return np.asarray(np.abs(ROUTE_STRIP.offsets[:, None] - middle), np.float32)


def _integrate_from(middle: Array, values: Array) -> Array:
    """Integrate over degrees, from the middle of each column to each of its rows."""
    is_past = ROUTE_STRIP.offsets[:, None] > middle
    downwards = np.cumsum(values * is_past, axis=0)
    upwards = np.cumsum((values * ~is_past)[::-1], axis=0)[::-1]
    return np.asarray(ROUTE_STRIP.step * (downwards + upwards))


def _mean_in_blend(difference: Array, shared: Array, distances: Array) -> Array:
    """Return each column's mean, weighted as the usual blend shows it."""
    blend = shared * np.exp(-0.5 * np.square(distances / BLEND_SPREAD))
    return np.asarray((difference * blend).sum(axis=0) / (blend.sum(axis=0) + TINY))
