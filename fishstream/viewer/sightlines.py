"""Between a view and the source: where its edge lies there, and how to look at a point."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.maps import Tracer, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Pair, Plane, Size, rotation, wrap_degrees
from fishstream.geometry.view import View
from fishstream.settings import Pane

INSET = 0.99  # the very edge of a panorama is the rim, where nothing is seen
ALONG_EDGE = np.linspace(-INSET, INSET, 200)
LONGEST_STEP = 0.06  # of the source's width; a longer one jumps to another lens or face
SEARCH_POINTS = np.linspace(-1, 1, 241)
FINE_SEARCH_FOV = 4.0
FURTHEST_MISS = 0.01  # of the source's width; a point further from all that is seen is black
SQUARE = (2, 2)


@lru_cache(maxsize=64)
def outline(pane: Pane, size: Size) -> list[Array]:
    """The edge of a pane as runs of points, in a source that is drawn at `size`."""
    tracer = Tracer(pane.camera, pane.view.turn(pane.camera), Plane(size), "cut")
    sides = np.array([-INSET]), np.array([INSET])
    edges = [(ALONG_EDGE, side) for side in sides] + [(side, ALONG_EDGE) for side in sides]
    runs = []
    for x, y in edges:
        maps = tracer.trace(pane.view.rays(x, y, pane.size, pane.camera))
        points = np.stack([maps.x.ravel(), maps.y.ravel()], axis=-1)
        steps = np.linalg.norm(np.diff(points, axis=0), axis=-1)
        runs += np.split(points, np.flatnonzero(steps > LONGEST_STEP * size[0]) + 1)
    return [run for run in runs if len(run) > 1 and is_seen(run[:, 0]).all()]


def aimed_at(view: View, camera: Camera, size: Size, place: Pair, steadying: Array) -> View:
    """The view with `place`, in fractions of the source, in its middle. A panorama only turns."""
    point = Plane(size).locate(place)
    # Searching the maps, coarsely and then finely, needs no inverse of each layout.
    yaw, pitch, _ = _nearest(View("equirect", 360), camera, size, point)
    yaw, pitch, miss = _nearest(
        View(fov=FINE_SEARCH_FOV, yaw=yaw, pitch=pitch), camera, size, point
    )
    if miss > FURTHEST_MISS * size[0]:
        return view
    yaw, pitch = _direction(steadying.T @ rotation(yaw, pitch)[:, 2])
    if PROJECTIONS[view.projection].aimed:
        return replace(view, yaw=round(yaw, 2), pitch=round(pitch, 2))
    middle = view.rays(np.zeros(1), np.zeros(1), SQUARE, camera).vectors()[0, 0]
    return replace(view, yaw=round(wrap_degrees(yaw - _direction(middle)[0]), 2))


def _nearest(view: View, camera: Camera, size: Size, point: Array) -> tuple[float, float, float]:
    """Yaw and pitch of the view's ray that lands nearest to the point, and by how far it misses."""
    turn = view.turn(camera)
    rays = view.rays(SEARCH_POINTS, SEARCH_POINTS, SQUARE, camera)
    maps = Tracer(camera, turn, Plane(size), "cut").trace(rays)
    misses = np.hypot(maps.x - point[0], maps.y - point[1])
    best = np.unravel_index(misses.argmin(), misses.shape)
    return *_direction(camera.pose @ turn @ rays.vectors()[best]), float(misses[best])


def _direction(ray: Array) -> Pair:
    x, y, z = ray
    return math.degrees(math.atan2(x, z)), math.degrees(math.atan2(-y, math.hypot(x, z)))
