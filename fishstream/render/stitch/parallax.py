"""Bends the ring near each rim so that near things meet, and routes the seam around the rest."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.render.stitch import route
from fishstream.render.stitch.belt import TINY, Belt, Sight, inside, ramp, smoothed_around
from fishstream.render.stitch.changes import Bend
from fishstream.render.stitch.flow import CELLS, SEARCHED, FlowFinder
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.stage import white_level

# A source with more pixels than this to a step of the belt is read finer and averaged down.
MOST_PIXELS_PER_STEP = 3.0
RIM_DEGREES = 1.0
LEAST_OVERLAP = 4.0  # degrees
BENT = Belt(CELLS.step, reach=14.0)  # where the flow is carried on and fades out
FADE_PER_SHIFT, SHORTEST_FADE = 6.0, 2.0  # degrees
EVEN_DEGREES = 6.0  # along the seam
# Lenses that differ less than the first everywhere are left alone. The bend grows until the
# second, so that noise cannot switch it on and off.
VISIBLE_DOUBLING = (0.035, 0.05)
LEAST_SHIFT = 0.04  # degrees; less is not worth the softening
SCATTER_WEIGHT = 1.0  # a shift is halved where its square is this many times its variance


class Flow(NamedTuple):
    shift: Array  # in BENT; see FlowFinder.find
    route: Array  # see find_route


def has_overlap(camera: Camera) -> bool:
    """Lenses that share too little would be bent to match by chance."""
    return sum(math.degrees(lens.reach) for lens in camera.lenses) >= 180 + LEAST_OVERLAP


class Parallax:
    def __init__(
        self, camera: Camera, meshes: list[Mesh], size: Size, pixels: PixelFormat, routes: bool
    ) -> None:
        self._meshes = meshes
        self._pixels = pixels
        self._routes = routes
        plane = pixels.planes(size)[0]
        is_fine = np.radians(camera.detail(size)) * SEARCHED.step > MOST_PIXELS_PER_STEP
        self._sights = Belt(SEARCHED.step / (1 + is_fine), SEARCHED.reach).sights(camera, plane)
        rim_rows = round(RIM_DEGREES / SEARCHED.step)
        masks = [inside(sight.seen, rim_rows) for sight in SEARCHED.sights(camera, plane)]
        self._finder = FlowFinder(masks)
        self._masks = [np.floor(_halved(mask)) for mask in masks]
        front_rows, back_rows = (mask.sum(axis=0) for mask in self._masks)
        self._middle = (front_rows - back_rows) * route.BELT.step / 2
        rows, columns = np.indices(route.BELT.shape, np.float32)
        self._places = cv2.merge([columns, rows])

    def measure(self, frame: Frame) -> Flow:
        belts = np.stack([_grey_belt(frame.planes[0], sight) for sight in self._sights])
        belts *= 255 / white_level(self._pixels, belts)
        if self._pixels.depth == 32:
            belts = np.clip(np.nan_to_num(belts), 0, 255)
        front, back = small = [_halved(belt) for belt in belts]
        shared = self._masks[0] * self._masks[1]
        doubling = route.worst_doubling(front, back, shared, self._middle)
        need = ramp(np.asarray(doubling), VISIBLE_DOUBLING)
        if not need:
            return Flow(*(np.zeros((*belt.shape, 2), np.float32) for belt in (BENT, route.BELT)))
        shift = _faded(need * self._finder.find(list(belts)))
        return Flow(shift, self._route(small, shift))

    def _route(self, belts: list[Array], shift: Array) -> Array:
        if not self._routes:
            return np.zeros((*route.BELT.shape, 2), np.float32)
        spare = round((BENT.reach - route.BELT.reach) / BENT.step)
        cells = shift[spare:-spare] * (BENT.step / route.BELT.step / 2)
        half = cv2.resize(cells, route.BELT.shape[::-1])
        places = self._places - half, self._places + half
        front, back = map(_moved, belts, places)
        seen = [np.floor(mask + 0.01) for mask in map(_moved, self._masks, places)]
        return route.find_route(front, back, seen, self._masks[0] * self._masks[1], self._middle)

    def settle(self, recent: list[tuple[float, Flow]]) -> list[Bend] | None:
        weights = [weight for weight, _ in recent]
        shift = _steady([flow.shift for _, flow in recent], weights)
        given_way = _mean([flow.route for _, flow in recent], weights)
        if not (shift.any() or given_way.any()):
            return None
        return [
            Bend(_node_shifts(shift, mesh), _node_weights(weights, mesh))
            for mesh, weights in zip(self._meshes, cv2.split(given_way), strict=True)
        ]


def _node_shifts(shift: Array, mesh: Mesh) -> Array:
    """In pixels of the frame. Each lens goes half of the way."""
    along, across = cv2.split(mesh.look_up(shift * (BENT.step / 2), BENT))
    # Nothing may be fetched from beyond the rim.
    outwards = np.minimum(-across, np.maximum(mesh.room - RIM_DEGREES, 0))
    per_along, per_across = mesh.pixels_per_degree
    moves = cv2.merge([outwards] * 2) * per_across - cv2.merge([along] * 2) * per_along
    return np.asarray(mesh.side * moves)


def _node_weights(weights: Array, mesh: Mesh) -> Array:
    weights[0 if mesh.side > 0 else -1] = 0  # this row reaches on to the lens's axis
    return mesh.look_up(weights, route.BELT)[..., 0]


def _grey_belt(plane: Array, sight: Sight) -> Array:
    belt = cv2.remap(plane, sight.x, sight.y, cv2.INTER_LINEAR)
    belt = cv2.resize(belt, SEARCHED.shape[::-1], interpolation=cv2.INTER_AREA).astype(np.float32)
    return belt if belt.ndim == 2 else cv2.cvtColor(belt, cv2.COLOR_BGR2GRAY)


def _halved(belt: Array) -> Array:
    return cv2.resize(belt, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def _moved(belt: Array, places: Array) -> Array:
    return cv2.remap(belt, places, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def _faded(shift: Array) -> Array:
    """From CELLS to BENT. Away from the seam a shift evens out, and a small one ends sooner."""
    spare = (BENT.shape[0] - CELLS.shape[0]) // 2
    beyond = (np.arange(spare, dtype=np.float32)[:, None, None] + 1) * BENT.step

    even = smoothed_around(shift.mean(axis=0), EVEN_DEGREES / BENT.step)
    length = SHORTEST_FADE + FADE_PER_SHIFT * np.linalg.norm(even, axis=-1, keepdims=True)
    share = np.maximum(1 - beyond / np.minimum(length, beyond[-1]), 0)
    eased = share * share * (3 - 2 * share)
    own = np.maximum(1 - beyond / SHORTEST_FADE, 0)
    before, after = ((even + own * (edge - even)) * eased for edge in (shift[0], shift[-1]))
    whole = np.vstack([before[::-1], shift, after])
    worth = np.clip(cv2.magnitude(*cv2.split(whole)) / LEAST_SHIFT - 1, 0, 1)
    return np.asarray(whole * cv2.merge([worth] * 2))


def _mean(values: list[Array], weights: list[float]) -> Array:
    return np.asarray(np.average(values, 0, np.array(weights, np.float32)))


def _steady(shifts: list[Array], weights: list[float]) -> Array:
    """The mean shift, shrunk as by a Wiener filter where the measurements disagree.

    There the match was chance, or a thing has moved on, and the mean is right for no frame.
    """
    mean = _mean(shifts, weights)
    variance = _mean([np.square(shift - mean) for shift in shifts], weights)
    power = np.square(mean)
    return np.asarray(mean * power / (power + SCATTER_WEIGHT * variance + TINY))
