"""Keeping views inside what the camera saw, where it does not see all round."""

import logging

import numpy as np

from fishstream.geometry.maps import Tracer, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Plane, Rays, Size, rotation
from fishstream.motion import rotations
from fishstream.motion.atlas import spiral
from fishstream.motion.sensors import Series
from fishstream.motion.smoothing import averaged
from fishstream.settings import Settings

log = logging.getLogger(__name__)

SIDE = np.linspace(-1, 1, 13)
MARGIN = 1.01  # for what lies between the rays that are checked, and for the sampler's reach
HALVINGS = 9
CHUNK = 2000  # frames checked at once
PUSHES = 8
PUSH = 1.5  # times the excess, since smoothing flattens its peaks
PUSH_SIGMA = 0.25  # seconds
NOTABLE_SHARE = 0.1  # of the frames


class Bounds:
    """What one camera sees."""

    def __init__(self, settings: Settings, frame_size: Size) -> None:
        self._size = frame_size
        cameras = {pane.camera for pane in settings.panes(frame_size)}
        self._tracers = [Tracer(it, it.pose.T, Plane(frame_size), settings.seam) for it in cameras]
        # Two lenses that leave a gap at their seam are still a sphere.
        is_pair = settings.camera.layout == "dual-fisheye" and settings.seam in ("blend", "cut")
        self.has_edges = not is_pair and not self._sees(spiral(500)[None])[0]

    def outline(self, settings: Settings) -> Array:
        """Upright rays around each view that shows no black by itself."""
        outlines = [np.empty((0, 3))]
        for pane in settings.panes(self._size):
            view = pane.view
            aim = rotation(view.yaw, view.pitch, view.roll)
            # A panorama of all that the lens sees has no room, and must not be pinned by that.
            for margin in (MARGIN, 1) if PROJECTIONS[view.projection].aimed else (MARGIN,):
                grid = view.rays(SIDE * margin, SIDE * margin, pane.size, pane.camera).vectors()
                if self._sees(grid.reshape(1, -1, 3) @ aim.T)[0]:
                    outlines.append(np.vstack([grid[0], grid[-1], grid[:, 0], grid[:, -1]]) @ aim.T)
                    break
        return np.vstack(outlines)

    def shares(self, vectors: Array, outlines: Array) -> Array:
        """How much of each turn (n, 3) keeps its outline (n, rays, 3) in sight, from 0 to 1."""

        def fits(shares: Array, which: Array) -> Array:
            turns = rotations.from_vectors(vectors[which] * shares[:, None])
            return self._sees(outlines[which] @ rotations.inverse(turns))

        shares = np.ones(len(vectors))
        over = np.flatnonzero(~fits(shares, np.arange(len(vectors))))
        shares[over] = 0
        for halving in range(1, HALVINGS + 1 if len(over) else 0):
            shares[over] += fits(shares[over] + 0.5**halving, over) * 0.5**halving
        return shares

    def _sees(self, rays: Array) -> Array:
        """Whether all of each row is seen."""
        if not rays.size:
            return np.ones(len(rays), bool)
        dense = Rays.dense(*np.moveaxis(rays, -1, 0))
        seen = [is_seen(tracer.trace(dense).x).all(axis=1) for tracer in self._tracers]
        return np.asarray(np.all(seen, axis=0))


def held_back(times: Array, vectors: Array, settings: Settings, frame_size: Size) -> Array:
    """A correction that shows no black. Its slow part gives way first, and then the quick."""
    bounds = Bounds(settings, frame_size)
    if not bounds.has_edges:
        return vectors
    outlines = _outlines(bounds, times, settings)

    def shares_of(turns: Array) -> Array:
        parts = [slice(start, start + CHUNK) for start in range(0, len(times), CHUNK)]
        return np.concatenate([bounds.shares(turns[part], outlines[part]) for part in parts])

    shares = shares_of(vectors)
    if np.mean(shares < 1) > NOTABLE_SHARE:
        advice = "a narrower --fov leaves more room"
        log.warning("the view gives way where it would leave the lens's picture; %s", advice)
    for _ in range(PUSHES if len(times) > 1 else 0):
        if shares.min() == 1:
            break
        excess = Series(times, vectors * (1 - shares[:, None]))
        push = averaged(excess, PUSH_SIGMA).at(times)
        # A lasting excess needs no more than itself.
        push *= np.where(
            averaged(Series(times, shares[:, None] < 1), PUSH_SIGMA).at(times) > 0.9, 1, PUSH
        )
        vectors = rotations.to_vectors(
            rotations.from_vectors(vectors) @ rotations.from_vectors(-push)
        )
        shares = shares_of(vectors)
    return np.asarray(vectors * shares[:, None])


def _outlines(bounds: Bounds, times: Array, settings: Settings) -> Array:
    """One for each time, all of one length."""
    if not settings.keyframes:
        outline = bounds.outline(settings)
        return np.broadcast_to(outline, (len(times), *outline.shape))
    outlines = [bounds.outline(settings.at(time)).astype(np.float32) for time in times]
    longest = max(map(len, outlines))
    return np.array([np.resize(each, (longest, 3)) for each in outlines])
