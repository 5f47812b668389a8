"""Finds a lens curve from a video of a turning camera, or says why it cannot."""

import numpy as np

from fishstream.estimate.curve import QUARTER_TURN, SEAM_SCALE_ERROR, CurveEstimate, prior
from fishstream.estimate.lines.curve_fit import EdgePoints, fit_curve
from fishstream.estimate.turning.bundle import adjust
from fishstream.estimate.turning.tracking import CornerTracker, Shot
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size

# Two views from a camera that also moves can be explained by many curves. Three cannot.
FEWEST_KEYFRAMES = 3
ENOUGH_KEYFRAMES = 30  # for each lens
LEAST_TURN = 20.0  # degrees
PRIOR_LOOSENESS = 4.0  # this evidence is strong enough for lenses unlike any known one
LONE_SCALE_ERROR = 0.15  # the share by which the FOV of a lens without a seam may be wrong
CENTER_ERROR = 0.002  # nominal radians
EDGES_DOUBT = 1.5  # times their standard error, since real rooms are not quite square
MOST_ERROR = 0.5  # degrees
MOST_MISS = 0.25  # degrees; above this, the corners are not those of one rigid scene


class SelfCalibration:
    """Takes the frames of a video in order. The camera's lenses are equidistant."""

    def __init__(self, camera: Camera, size: Size) -> None:
        self._camera = camera
        self._trackers = [CornerTracker(lens, size) for lens in camera.lenses]

    @property
    def has_enough(self) -> bool:
        keyframes = sum(len(shot) for shots in self._shots() for shot in shots)
        return keyframes >= ENOUGH_KEYFRAMES * len(self._trackers)

    def wants(self, time: float) -> bool:
        """Whether the frame at this time is needed. Most frames of a still camera are not."""
        return any(tracker.wants(time) for tracker in self._trackers)

    def add(self, grey: Array, time: float) -> None:
        for tracker in self._trackers:
            if tracker.wants(time):
                tracker.add(grey, time)

    def result(self, edges: EdgePoints) -> CurveEstimate | str:
        """The curve, or the reason why the video does not show it. `edges` are of one frame."""
        shots = self._shots()
        if not any(shots):
            return "the camera does not turn enough to calibrate its lens"
        has_seam = self._camera.layout == "dual-fisheye"
        start = prior(SEAM_SCALE_ERROR if has_seam else LONE_SCALE_ERROR, PRIOR_LOOSENESS)
        # A swing about a point on the lens's own axis shows the FOV poorly. Edges show it well.
        if not has_seam and (from_edges := fit_curve(edges, start)):
            start = from_edges._replace(covariance=from_edges.covariance * EDGES_DOUBT**2)
        try:
            curve, miss = adjust(shots, start, CENTER_ERROR)
        except np.linalg.LinAlgError:
            curve, miss = start, np.inf
        if not miss < MOST_MISS:
            return "the picture does not move like a rigid scene, so it cannot calibrate the lens"
        curve = curve.with_scale_known() if has_seam else curve
        if curve.error(min(self._camera.lenses[0].reach, QUARTER_TURN)) > MOST_ERROR:
            return "the camera does not turn enough, for how far it travels, to calibrate its lens"
        return curve

    def _shots(self) -> list[list[Shot]]:
        return [list(filter(_turns_enough, tracker.shots)) for tracker in self._trackers]


def _turns_enough(shot: Shot) -> bool:
    """Only a swing of the lens's axis counts, since a roll moves nothing across the curve."""
    axes = np.array([view.rotation[:, 2] for view in shot])
    return len(shot) >= FEWEST_KEYFRAMES and (axes @ axes.T).min() < np.cos(np.radians(LEAST_TURN))
