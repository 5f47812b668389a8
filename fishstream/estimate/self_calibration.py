"""Calibrates a lens curve from a video of a rotating camera, or says why that is impossible.

`corner_tracking` collects keyframes, and `bundle_adjustment` fits the curve to them.
"""

import numpy as np

from fishstream.estimate.bundle_adjustment import bundle_adjust
from fishstream.estimate.corner_tracking import CornerTracker, Shot
from fishstream.estimate.edge_curve import EdgePoints, fit_curve
from fishstream.estimate.lens_curve import RIGHT_ANGLE, SEAM_SCALE_ERROR, CurveEstimate, curve_prior
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Size

# Two views from a camera that also moves can be explained by many curves. Three cannot.
MIN_KEYFRAMES = 3
ENOUGH_KEYFRAMES = 30  # for each lens
MIN_ROTATION = 20.0  # degrees
PRIOR_SPREAD_FACTOR = 4.0  # this evidence is strong enough for lenses unlike any known one
SINGLE_LENS_SCALE_ERROR = 0.15  # the relative error of the FOV of a lens without a seam
CENTER_ERROR = 0.002  # nominal radians
EDGE_ERROR_FACTOR = 1.5  # times their standard error, since real rooms are not quite square
MAX_ERROR = 0.5  # degrees
MAX_RESIDUAL = 0.25  # degrees; above this, the corners are not those of one rigid scene


class SelfCalibration:
    """Takes the frames of a video in order, and fits a curve to a camera's equidistant lenses."""

    def __init__(self, camera: Camera, size: Size) -> None:
        self._camera = camera
        self._trackers = [CornerTracker(lens, size) for lens in camera.lenses]

    @property
    def has_enough(self) -> bool:
        keyframes = sum(len(shot) for shots in self._shots() for shot in shots)
        return keyframes >= ENOUGH_KEYFRAMES * len(self._trackers)

    def wants(self, time: float) -> bool:
        """Return whether the frame at this time is needed. Most of a still camera's are not."""
        return any(tracker.wants(time) for tracker in self._trackers)

    def add(self, grey: Array, time: float) -> None:
        for tracker in self._trackers:
            if tracker.wants(time):
                tracker.add(grey, time)

    def result(self, edges: EdgePoints) -> CurveEstimate | str:
        """Return the curve, or a message on why there is none. `edges` are from one frame."""
        shots = self._shots()
        if not any(shots):
            return "the camera does not turn enough to calibrate its lens"
        has_seam = self._camera.layout == "dual-fisheye"
        start = curve_prior(
            SEAM_SCALE_ERROR if has_seam else SINGLE_LENS_SCALE_ERROR, PRIOR_SPREAD_FACTOR
        )
        # Rotation about a point on the lens's own axis determines the FOV poorly. Edges do it well.
        if not has_seam and (from_edges := fit_curve(edges, start)):
            start = from_edges._replace(covariance=from_edges.covariance * EDGE_ERROR_FACTOR**2)
        try:
            curve, residual = bundle_adjust(shots, start, CENTER_ERROR)
        except np.linalg.LinAlgError:
            curve, residual = start, np.inf
        if not residual < MAX_RESIDUAL:
            return "the picture does not move like a rigid scene, so it cannot calibrate the lens"
        curve = curve.without_scale() if has_seam else curve
        if curve.error(min(self._camera.lenses[0].max_theta, RIGHT_ANGLE)) > MAX_ERROR:
            return "the camera moves too far, and does not turn enough, to calibrate its lens"
        return curve

    def _shots(self) -> list[list[Shot]]:
        return [list(filter(_rotates_enough, tracker.shots)) for tracker in self._trackers]


def _rotates_enough(shot: Shot) -> bool:
    """Return whether the lens's axis rotates enough. A roll shows nothing of a radial curve."""
    axes = np.array([view.rotation[:, 2] for view in shot])
    return len(shot) >= MIN_KEYFRAMES and (axes @ axes.T).min() < np.cos(np.radians(MIN_ROTATION))
