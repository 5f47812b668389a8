"""Bends the ring near each lens's rim, so that near things meet at the seam."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.render.stitch.belt import Belt, Sight, inside
from fishstream.render.stitch.flow import BELT, SEARCHED, FlowFinder
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.planes import displace
from fishstream.render.stitch.stage import Stage, white_level

SAMPLED = Belt(SEARCHED.step / 2, SEARCHED.reach)  # averaged down to the belt, against aliasing
RIM_DEGREES = 1.0
FADE = (3.5, 12.0)  # degrees from the seam
# Earlier flow counts only where the scene is as it was, to within about this many levels of 255.
STILL_LEVELS = 5.0
STILL_CELLS = 90  # around the seam


class Flow(NamedTuple):
    shift: Array  # see FlowFinder.find
    scene: Array  # a small grey picture, to tell later whether things have moved


class Parallax(Stage[Flow, list[Array]]):
    def __init__(self, camera: Camera, meshes: list[Mesh], size: Size, pixels: PixelFormat) -> None:
        super().__init__(meshes, size, pixels)
        self._sights = SAMPLED.sights(camera, self._planes[0])
        rim_rows = round(RIM_DEGREES / BELT.step)
        masks = [inside(sight.seen, rim_rows) for sight in SEARCHED.sights(camera, self._planes[0])]
        self._finder = FlowFinder(*masks)
        # Each lens goes half of the way.
        self._shares = [
            -mesh.side * BELT.step / 2 * mesh.fade(*FADE) * mesh.is_lit for mesh in meshes
        ]

    def _measure(self, frame: Frame) -> Flow:
        belts = np.stack([_grey_belt(frame.planes[0], sight) for sight in self._sights])
        belts *= 255 / white_level(self._pixels, belts)
        front, back = np.clip(np.nan_to_num(belts, copy=False), 0, 255)
        scene = cv2.pyrDown(cv2.pyrDown(cv2.max(front, back)))
        return Flow(self._finder.find(front, back), scene)

    def _settle(self, recent: list[tuple[float, Flow]]) -> list[Array] | None:
        shift = _steadied(recent)
        if not shift.any():
            return None
        return [self._node_shifts(shift, lens) for lens in range(2)]

    def _node_shifts(self, shift: Array, lens: int) -> Array:
        """In pixels of the frame."""
        mesh = self._meshes[lens]
        along, across = np.moveaxis(mesh.look_up(shift, BELT), -1, 0) * self._shares[lens]
        # Nothing may be fetched from beyond the rim.
        across = mesh.side * np.minimum(mesh.side * across, np.maximum(mesh.room - RIM_DEGREES, 0))
        per_along, per_across = mesh.pixels_per_degree
        return np.asarray(along[..., None] * per_along + across[..., None] * per_across)

    def _apply(self, correction: list[Array], frame: Frame, out: Frame) -> None:
        for mesh, shifts in zip(self._meshes, correction, strict=True):
            for plane, source, target in zip(self._planes, frame.planes, out.planes, strict=True):
                in_samples = shifts / np.array(plane.step, np.float32)
                displace(mesh.part(source, plane), mesh.part(target, plane), in_samples)


def _grey_belt(plane: Array, sight: Sight) -> Array:
    belt = cv2.resize(sight.read(plane), SEARCHED.shape[::-1], interpolation=cv2.INTER_AREA)
    return belt if belt.ndim == 2 else cv2.cvtColor(belt, cv2.COLOR_BGR2GRAY)


def _steadied(recent: list[tuple[float, Flow]]) -> Array:
    """The mean of recent flow where the scene is still, and the newest where it moves."""
    newest = recent[-1][1]
    total, weights = np.zeros_like(newest.shift), np.zeros((1, BELT.shape[1]), np.float32)
    for weight, flow in recent:
        change = cv2.absdiff(flow.scene, newest.scene)
        change = cv2.resize(change, (STILL_CELLS, 1), interpolation=cv2.INTER_AREA)
        stillness = cv2.resize(np.exp(-np.square(change / STILL_LEVELS)), weights.shape[::-1])
        weights += weight * stillness
        total += flow.shift * cv2.merge([weight * stillness] * 2)
    return np.asarray(total / cv2.merge([weights] * 2))
