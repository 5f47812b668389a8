"""Matches the brightness and the colour of two lenses, and lifts the darkening at their rims."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size
from fishstream.render.stitch.balance import Balance, darkening_terms, find_balance
from fishstream.render.stitch.belt import Belt, inside
from fishstream.render.stitch.changes import Shade
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.stage import white_level

BELT = Belt(step=0.5, reach=8.0)
CELLS = (36, 16)  # around the seam, and across it
AROUND = Belt(step=360 / CELLS[0], reach=360 / CELLS[0])  # holds one value for each cell around
RIM_ROWS = 2
# Shares of white. Shadows are mostly noise and flare, and clipped highlights hide the difference.
DARKEST, WELL_LIT, BRIGHTEST = 0.02, 0.2, 0.97
LOCAL_FADE = (3.0, 35.0)  # degrees from the seam
NEGLIGIBLE = 0.01  # about a level in mid-grey


class Exposed(NamedTuple):
    evidence: float  # the share of the overlap that was well lit
    balance: Balance


class Exposure:
    """Works on log gains for each channel; in YUV, on one log gain and on chroma over luma."""

    def __init__(self, camera: Camera, meshes: list[Mesh], size: Size, pixels: PixelFormat) -> None:
        self._meshes = meshes
        self._pixels = pixels
        self._planes = pixels.planes(size)
        sights = {plane: BELT.sights(camera, plane) for plane in set(self._planes)}
        self._sights = [[sights[plane][lens] for plane in self._planes] for lens in range(2)]
        front, back = sights[self._planes[0]]
        self._shared = inside(front.seen & back.seen, RIM_ROWS) > 0
        front_terms, back_terms = (
            darkening_terms(mesh.radii_of(np.dstack(sight), self._planes[0]))
            for mesh, sight in zip(meshes, (front, back), strict=True)
        )
        self._terms = _cell_means(front_terms - back_terms, self._shared)[0]
        self._node_terms = [darkening_terms(mesh.radii) for mesh in meshes]
        self._fades = [mesh.fade(*LOCAL_FADE)[..., None] for mesh in meshes]
        grey = [1, 0, 0] if pixels.is_yuv else [1] * min(pixels.channels, 3)
        self._grey = np.array(grey, np.float32)

    def measure(self, frame: Frame) -> Exposed:
        belts = np.stack([self._read(frame, lens) for lens in range(2)])
        black = self._pixels.black
        belts -= np.array(black, np.float32)
        belts /= white_level(self._pixels, belts) - black[0]
        lights = [lens[..., channel] for lens in belts for channel in np.flatnonzero(self._grey)]
        usable = self._shared & (np.maximum.reduce(lights) < BRIGHTEST)
        usable &= np.isfinite(np.add.reduce(lights))
        (front, cover), (back, _) = (_cell_means(belt, usable) for belt in belts)
        dimmer = np.minimum(front @ self._grey, back @ self._grey) / self._grey.sum()
        weights = cover * np.interp(dimmer, (DARKEST, WELL_LIT), (0, 1))
        differences = self._comparable(front) - self._comparable(back)
        balance = find_balance(differences, weights, self._terms, self._grey)
        return Exposed(float(weights.mean()), balance)

    def _read(self, frame: Frame, lens: int) -> Array:
        pairs = zip(self._sights[lens], frame.planes, strict=True)
        return np.dstack([sight.read(plane) for sight, plane in pairs])[..., :3]

    def _comparable(self, colours: Array) -> Array:
        lit = np.maximum(colours, DARKEST)
        if not self._pixels.is_yuv:
            return np.asarray(np.log(lit))
        return np.dstack([np.log(lit[..., 0]), colours[..., 1:] / lit[..., :1]])

    def settle(self, recent: list[tuple[float, Exposed]]) -> list[Shade] | None:
        weights = [weight * evidence for weight, (evidence, _) in recent]
        if not any(weights):
            return None
        fields = zip(*(balance for _, (_, balance) in recent), strict=True)
        mean = Balance(*(np.average(field, 0, weights).astype(np.float32) for field in fields))
        changes = [self._changes(mean, lens) for lens in range(2)]
        shown = (
            change[mesh.depth >= 0] for change, mesh in zip(changes, self._meshes, strict=True)
        )
        if max(np.abs(change).max(initial=0) for change in shown) < NEGLIGIBLE:
            return None
        return [self._shade(changes, lens) for lens in range(2)]

    def _changes(self, balance: Balance, lens: int) -> Array:
        """At each node. The lenses meet half way."""
        mesh = self._meshes[lens]
        local = mesh.look_up(np.stack([balance.local] * AROUND.shape[0]), AROUND)
        excess = mesh.side * (balance.overall + local * self._fades[lens]) / 2
        lift = np.einsum("rct,t->rc", self._node_terms[lens], balance.darkening)
        return np.asarray(lift[..., None] * self._grey - excess)

    def _shade(self, changes: list[Array], lens: int) -> Shade:
        """What is burnt out in a darkened lens stays white. At the seam, the other lens follows."""
        mesh, other = self._meshes[lens], self._meshes[1 - lens]
        theirs = other.read(changes[1 - lens], mesh.twins) * self._fades[lens]
        return Shade(changes[lens], np.minimum(np.minimum(changes[lens], theirs), 0))


def _cell_means(belt: Array, usable: Array) -> tuple[Array, Array]:
    """Each cell's mean over its usable pixels, and their share of it."""
    cover = cv2.resize(usable.astype(np.float32), CELLS, interpolation=cv2.INTER_AREA)
    kept = cv2.copyTo(belt, usable.view(np.uint8))
    sums = np.atleast_3d(cv2.resize(kept, CELLS, interpolation=cv2.INTER_AREA))
    return sums / np.maximum(cover, np.finfo(np.float32).eps)[..., None], cover
