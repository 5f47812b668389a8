"""Keeping views inside what the camera saw, where it does not see all round."""

import logging
from dataclasses import replace

import numpy as np

from fishstream.geometry.camera import Camera
from fishstream.geometry.framing import outline_of
from fishstream.geometry.maps import RayMapper, is_seen
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Array, Plane, Rays, Size, rotation
from fishstream.motion import rotations
from fishstream.motion.atlas import spiral
from fishstream.motion.sensors import Series
from fishstream.motion.shutter import MOMENTS
from fishstream.motion.smoothing import averaged
from fishstream.settings import Pane, Settings

log = logging.getLogger(__name__)

SIDE = np.linspace(-1, 1, 25)
ROUND_SIDE = np.linspace(-1, 1, 257)  # the edge of a round picture falls between the rays of a grid
# The first that a view has room for. It covers what lies between the rays, and the sampler's reach.
MARGINS = (1.01, 1.003, 1.0, 0.998)
HALVINGS = 10
CHUNK = 500  # frames checked at once
PUSHES = 8
PUSH_SIGMA = 0.25  # seconds
BRIEF = 0.15  # of the frames within that time
NOTABLE_SHARE = 0.1  # of the frames


class Bounds:
    """What one camera sees."""

    def __init__(self, settings: Settings, frame_size: Size) -> None:
        self._size, self._axis = frame_size, settings.camera.pose[:, 2]
        cameras = {pane.camera for pane in settings.panes(frame_size)}
        self._tracers = [
            RayMapper(it, it.pose.T, Plane(frame_size), settings.seam) for it in cameras
        ]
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
            margins = MARGINS if PROJECTIONS[view.projection].is_directional else MARGINS[:1]
            for margin in margins:
                rays, outline = _rays_of(pane, margin)
                if self._sees(rays[None] @ aim.T)[0]:
                    outlines.append(outline @ aim.T)
                    break
        return np.vstack(outlines)

    def limited(self, vectors: Array, outlines: Array, sweeps: Array | None = None) -> Array:
        """As much of each turn (n, 3) as keeps its outline (n, rays, 3) in sight.

        The roll about the lens's axis is given up last. It shows most, and a circle loses nothing
        by it. `sweeps` (n, any, 3, 3) are further turns that parts of each frame may get.
        """
        rolls = np.outer(vectors @ self._axis, self._axis)

        def partly(shares: Array, which: Array) -> Array:
            of_roll, of_rest = (np.clip(2 * shares[:, None] - start, 0, 1) for start in (0, 1))
            return np.asarray(of_roll * rolls[which] + of_rest * (vectors - rolls)[which])

        def fits(tried: Array, which: Array) -> Array:
            turns = rotations.from_vectors(tried)[:, None]
            if sweeps is not None:
                turns = sweeps[which] @ turns
            rays = outlines[which, None] @ rotations.inverse(turns)
            return self._sees(np.concatenate(rays.swapaxes(0, 1), axis=1))

        over = np.flatnonzero(~fits(vectors, np.arange(len(vectors))))
        shares = np.zeros(len(over))
        for halving in range(1, HALVINGS + 1 if len(over) else 0):
            shares += fits(partly(shares + 0.5**halving, over), over) * 0.5**halving
        limited = vectors.copy()
        limited[over] = partly(shares, over)
        return limited

    def _sees(self, rays: Array) -> Array:
        """Whether all of each row is seen."""
        if not rays.size:
            return np.ones(len(rays), bool)
        dense = Rays.dense(*np.moveaxis(rays, -1, 0))
        seen = [is_seen(tracer.trace(dense).x).all(axis=1) for tracer in self._tracers]
        return np.asarray(np.all(seen, axis=0))


def _rays_of(pane: Pane, margin: float) -> tuple[Array, Array]:
    """Rays all over a view that is `margin` times as large, and rays along its edge."""
    view, steps = pane.view, SIDE * margin
    if view.projection == "fisheye":
        view, steps = replace(view, fov=view.fov * margin), ROUND_SIDE
    grid = view.rays(steps, steps, pane.size, pane.camera).vectors()
    is_drawn = grid.any(axis=-1) | (view.projection != "fisheye")
    return grid[is_drawn], grid[outline_of(is_drawn)]


def held_back(
    times: Array, vectors: Array, sweeps: Array, settings: Settings, frame_size: Size
) -> Array:
    """A correction that shows no black. Its slow part gives way first, and then the quick.

    `sweeps` are those of a rolling shutter, whose correction moves the edge of the picture too.
    """
    bounds = Bounds(settings, frame_size)
    if not bounds.has_edges:
        return vectors
    outlines = _outlines(bounds, times, settings)

    def limited(turns: Array) -> Array:
        parts = [slice(start, start + CHUNK) for start in range(0, len(times), CHUNK)]
        each = (
            bounds.limited(turns[part], outlines[part], _extremes(sweeps[part], settings.camera))
            for part in parts
        )
        return np.concatenate(list(each))

    allowed = limited(vectors)
    if np.mean(np.any(allowed != vectors, axis=1)) > NOTABLE_SHARE:
        advice = "a narrower --fov leaves more room"
        log.warning("the motion is corrected less, to avoid black borders; %s", advice)
    for _ in range(PUSHES if len(times) > 1 else 0):
        is_over = np.any(allowed != vectors, axis=1, keepdims=True)
        if not is_over.any():
            break
        push = averaged(Series(times, vectors - allowed), PUSH_SIGMA).at(times)
        # Smoothing flattens a brief excess, which is made up for. A lasting one needs no more.
        lasting = averaged(Series(times, is_over), PUSH_SIGMA).at(times)
        vectors = vectors - push * (1 + BRIEF) / (lasting + BRIEF)
        allowed = limited(vectors)
    return allowed


def _extremes(sweeps: Array, camera: Camera) -> Array | None:
    """Where the first row, the middle one and the last read from, as turns of upright rays."""
    if not len(sweeps):
        return None
    vectors = -sweeps[:, :: len(MOMENTS) // 2] @ camera.pose.T
    return rotations.from_vectors(vectors.reshape(-1, 3)).reshape(len(sweeps), -1, 3, 3)


def _outlines(bounds: Bounds, times: Array, settings: Settings) -> Array:
    """One for each time, all of one length."""
    if not settings.keyframes:
        outline = bounds.outline(settings)
        return np.broadcast_to(outline, (len(times), *outline.shape))
    outlines = [bounds.outline(settings.at(time)).astype(np.float32) for time in times]
    longest = max(map(len, outlines))
    return np.array([np.resize(each, (longest, 3)) for each in outlines])
