"""Bundle adjustment of a lens curve, the camera's poses and the depths of tracked corners.

A real camera moves while it turns, so each keyframe has a position and each corner an inverse
depth along the ray on which it was first seen. Each lens has poses of its own, which allows for
the gap between two lenses. The lenses share the curve.

The solver is Gauss-Newton with a Cauchy loss, and the Schur complement removes the depths. They
are marginalised, not just fitted. A camera that circles inside a sphere sees the same as one with
another curve that rotates in place, and only marginalising prefers the second explanation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from fishstream.estimate.corner_tracking import Shot, points_to_rays, rays_to_points
from fishstream.estimate.lens_curve import TERM_COUNT, CurveEstimate, curve_basis, true_angles
from fishstream.geometry.space import Array

# After the terms of the curve, each lens has these values: the shift of its centre in nominal
# radians, its rolling shutter as seconds for each nominal radian in x and in y, and the mean of
# its corners' inverse depths.
LENS_PARAMS = 5
SHIFT, READOUT, MEAN_DEPTH = slice(0, 2), slice(2, 4), 4
MEAN_DEPTHS = slice(TERM_COUNT + MEAN_DEPTH, None, LENS_PARAMS)  # among all intrinsics
READOUT_ERROR = 0.01
# The unit of inverse depth is its own standard deviation. Its mean is 0 if most of the scene is
# very far away, and about 5 in the middle of a bare room.
USUAL_MEAN_DEPTH, MEAN_DEPTH_ERROR = 2.5, 1.5
POSE_PARAMS = 6
MEAN_DEPTH_DAMPING = 10.0
MAX_ITERATIONS = 30
# Marginalising holds a camera still until its translation is clear, so the first iterations do
# without it.
WARM_UP_ITERATIONS = 8
CONVERGED_STEP = 1e-4  # the largest step of a term
LOSS_SCALE = 1.5  # times the median residual, at which an observation's weight is halved
MIN_NOISE = np.radians(0.01)
# The errors of neighbouring corners, and along one track, are not independent.
ERROR_GAIN = 2.0
FIXED_WEIGHT = 1e12  # the damping of a value that must not move
DIFFERENCE_STEP = 1e-6
TINY = 1e-9


class _Observations(NamedTuple):
    """The observations of corners, with one row for each."""

    lens: Array
    view: Array
    points: Array
    velocity: Array

    def select(self, chosen: Array) -> "_Observations":
        return _Observations(*(each[chosen] for each in self))


class _Linearisation(NamedTuple):
    """The residuals, and sparse Jacobians with two rows for each observation."""

    residuals: Array
    by_camera: Any
    by_depth: Any
    parallax: Array  # how far a unit of inverse depth moves each corner
    parallax_by_camera: Any


@dataclass(frozen=True, eq=False)
class _Bundle:
    """The observations, and the current values of all parameters."""

    first: _Observations  # of the same corner as each row of `later`
    later: _Observations
    corner: Array  # the index of its depth
    intrinsics: Array
    rotations: Array
    positions: Array
    depth_offsets: Array  # of each corner's inverse depth, from the mean

    @property
    def lens_params(self) -> Array:
        return self.intrinsics[TERM_COUNT:].reshape(-1, LENS_PARAMS)

    def inverse_depths(self) -> Array:
        means = self.lens_params[self.first.lens, MEAN_DEPTH]
        return np.asarray(means + self.depth_offsets[self.corner])

    def _corrected_points(self, observations: _Observations) -> tuple[Array, Array]:
        """Return the points from the true centre, and their rolling shutter rotations."""
        values = self.lens_params[observations.lens]
        delays = np.sum(values[:, READOUT] * observations.points, axis=1, keepdims=True)
        return observations.points - values[:, SHIFT], observations.velocity * delays

    def first_rays(self) -> Array:
        """Return the ray on which each corner was first seen, in the axes of its shot."""
        points, readout_rotation = self._corrected_points(self.first)
        angles = true_angles(np.linalg.norm(points, axis=1), self.intrinsics[:TERM_COUNT])[0]
        rays = points_to_rays(points, angles)
        return _rotate(self.rotations[self.first.view], rays + np.cross(readout_rotation, rays))

    def baselines(self) -> Array:
        return np.asarray(self.positions[self.first.view] - self.positions[self.later.view])

    def rays(self) -> Array:
        """Return the vector from each later keyframe to its corner, in the axes of its shot."""
        depths = self.inverse_depths()[:, None]
        return np.asarray(self.first_rays() + depths * self.baselines())

    def residuals(self, rays: Array) -> Array:
        """Return the reprojection error of each observation, in nominal radians."""
        points, readout_rotation = self._corrected_points(self.later)
        own = _rotate(self.rotations[self.later.view].mT, rays)
        ideal = rays_to_points(own - np.cross(readout_rotation, own))
        angles = np.maximum(np.linalg.norm(ideal, axis=1), TINY)
        gains = 1 + curve_basis(angles) @ self.intrinsics[:TERM_COUNT] / angles
        return np.asarray(ideal * gains[:, None] - points)

    def linearised(self) -> _Linearisation:
        """Return the residuals and their Jacobians, partly by finite differences."""
        rays = self.rays()
        residuals = self.residuals(rays)
        ray_steps = DIFFERENCE_STEP * np.eye(3)
        by_ray = np.stack([self.residuals(rays + step) - residuals for step in ray_steps], -1)
        by_ray /= DIFFERENCE_STEP
        steps = DIFFERENCE_STEP * np.eye(len(self.intrinsics))
        perturbed = (replace(self, intrinsics=self.intrinsics + step) for step in steps)
        by_intrinsics = np.stack(
            [each.residuals(each.rays()) - residuals for each in perturbed], -1
        )
        by_intrinsics /= DIFFERENCE_STEP
        by_first_rotation = np.cross(self.first_rays()[:, None], by_ray)
        by_later_rotation = np.cross(by_ray, rays[:, None])
        by_position = by_ray * self.inverse_depths()[:, None, None]
        by_poses = by_first_rotation, by_position, by_later_rotation, -by_position
        by_depth = by_ray @ self.baselines()[..., None]
        unmoved = np.zeros_like(by_ray)
        return _Linearisation(
            residuals,
            self._by_camera(by_intrinsics, *by_poses),
            _sparse(by_depth, self.corner[:, None], len(self.depth_offsets)),
            by_depth.ravel(),
            self._by_camera(0 * by_intrinsics, unmoved, by_ray, unmoved, -by_ray),
        )

    def _by_camera(self, *derivatives: Array) -> Any:
        """Join the derivatives by the intrinsics, the first pose and the later pose in a matrix."""
        count = len(self.intrinsics)
        columns = [np.tile(np.arange(count), (len(self.corner), 1))]
        for observations in self.first, self.later:
            first_column = count + POSE_PARAMS * observations.view[:, None]
            columns.append(first_column + np.arange(POSE_PARAMS))
        width = count + POSE_PARAMS * len(self.positions)
        return _sparse(np.concatenate(derivatives, axis=-1), np.hstack(columns), width)

    def rescaled(self, variances: Array) -> "_Bundle":
        """Return the same scene, scaled so that inverse depths have a standard deviation of 1."""
        spread = np.sqrt(np.mean((self.depth_offsets**2 + variances)[np.unique(self.corner)]))
        intrinsics = self.intrinsics.copy()
        intrinsics[MEAN_DEPTHS] /= spread
        offsets, positions = self.depth_offsets / spread, self.positions * spread
        return replace(self, intrinsics=intrinsics, positions=positions, depth_offsets=offsets)

    def moved(self, camera_step: Array, depth_step: Array) -> "_Bundle":
        """Return the bundle after a step of the camera's parameters and of the depths."""
        poses = camera_step[len(self.intrinsics) :].reshape(-1, POSE_PARAMS)
        return replace(
            self,
            intrinsics=self.intrinsics + camera_step[: len(self.intrinsics)],
            rotations=Rotation.from_rotvec(poses[:, :3]).as_matrix() @ self.rotations,
            positions=self.positions + poses[:, 3:],
            depth_offsets=self.depth_offsets + depth_step,
        )


class _NormalEquations(NamedTuple):
    """The reduced camera system, with what is needed to back-substitute the depths."""

    hessian: Array
    gradient: Array
    depth_step: Array
    depth_coupling: Any
    depth_variances: Array
    noise: float  # the median residual

    @classmethod
    def of(cls, bundle: _Bundle, marginalises: bool) -> "_NormalEquations":
        """Build the robust normal equations, and eliminate the depths by the Schur complement."""
        residuals, by_camera, by_depth, parallax, parallax_by_camera = bundle.linearised()
        distances = np.linalg.norm(residuals, axis=1)
        noise = max(float(np.median(distances)), MIN_NOISE)
        weights = np.repeat(1 / (noise**2 + (distances / LOSS_SCALE) ** 2), 2)
        camera_rows, depth_rows = by_camera.T.multiply(weights), by_depth.T.multiply(weights)
        depth_gradient = depth_rows @ residuals.ravel() + bundle.depth_offsets
        variances = 1 / ((depth_rows @ by_depth).diagonal() + 1)
        coupling = camera_rows @ by_depth
        eliminated = coupling.multiply(variances)
        # The residuals that the uncertainty of each depth is expected to add.
        uncertainties = marginalises * weights * np.repeat(variances[bundle.corner], 2)
        uncertainty_rows = parallax_by_camera.T.multiply(uncertainties)
        hessian = (
            camera_rows @ by_camera
            - eliminated @ coupling.T
            + uncertainty_rows @ parallax_by_camera
        )
        gradient = (
            camera_rows @ residuals.ravel()
            - eliminated @ depth_gradient
            + uncertainty_rows @ parallax
        )
        return cls(
            hessian.toarray(), gradient, -variances * depth_gradient, eliminated.T, variances, noise
        )


def bundle_adjust(
    shots: Sequence[Sequence[Shot]], prior: CurveEstimate, center_error: float
) -> tuple[CurveEstimate, float]:
    """Return the curve and the median residual in degrees, given the shots of each lens.

    `center_error` is the standard error of the lenses' centres, in nominal radians.
    """
    bundle = _initial_bundle(shots)
    count = len(bundle.intrinsics)
    lens_errors = np.tile([center_error] * 2 + [READOUT_ERROR] * 2 + [MEAN_DEPTH_ERROR], len(shots))
    information = block_diag(np.linalg.inv(prior.covariance), np.diag(lens_errors**-2.0))
    expected = np.append(prior.terms, bundle.lens_params)
    # Rotating or moving a whole shot changes nothing, so its first keyframe fixes the gauge.
    pose_weights = [
        1 if index else FIXED_WEIGHT for own in shots for shot in own for index in range(len(shot))
    ]
    prior_hessian = block_diag(information, np.diag(np.repeat(pose_weights, POSE_PARAMS)))
    for iteration in range(MAX_ITERATIONS):
        marginalises = iteration >= WARM_UP_ITERATIONS
        system = _NormalEquations.of(bundle, marginalises)
        hessian = system.hessian + ERROR_GAIN**2 * prior_hessian
        gradient = system.gradient.copy()
        gradient[:count] += ERROR_GAIN**2 * information @ (bundle.intrinsics - expected)
        damping = np.zeros(len(hessian))
        damping[:count][MEAN_DEPTHS] = MEAN_DEPTH_DAMPING if marginalises else FIXED_WEIGHT
        camera_step = -np.linalg.solve(hessian + np.diag(damping), gradient)
        bundle = bundle.moved(camera_step, system.depth_step - system.depth_coupling @ camera_step)
        bundle = bundle.rescaled(system.depth_variances)
        has_converged = np.abs(camera_step[:TERM_COUNT]).max() < CONVERGED_STEP
        if iteration > WARM_UP_ITERATIONS and has_converged:
            break
    covariance = ERROR_GAIN**2 * np.linalg.inv(hessian)[:TERM_COUNT, :TERM_COUNT]
    shifts = bundle.lens_params[:, SHIFT]
    curve = CurveEstimate(bundle.intrinsics[:TERM_COUNT], covariance, shifts)
    return curve, float(np.degrees(system.noise))


def _initial_bundle(shots: Sequence[Sequence[Shot]]) -> _Bundle:
    """Return the bundle of an equidistant lens that rotates in place."""
    views = [(lens, view) for lens, own in enumerate(shots) for shot in own for view in shot]
    counts = [len(view.tracks) for _, view in views]
    observations = _Observations(
        lens=np.repeat([lens for lens, _ in views], counts),
        view=np.repeat(np.arange(len(views)), counts),
        points=np.concatenate([view.points for _, view in views]),
        velocity=np.repeat([view.velocity for _, view in views], counts, axis=0),
    )
    tracks = np.concatenate([view.tracks for _, view in views]) * len(shots) + observations.lens
    _, firsts, corners = np.unique(tracks, return_index=True, return_inverse=True)
    is_later = firsts[corners] != np.arange(len(tracks))
    return _Bundle(
        first=observations.select(firsts[corners[is_later]]),
        later=observations.select(is_later),
        corner=corners[is_later],
        intrinsics=np.append(np.zeros(TERM_COUNT), [[0, 0, 0, 0, USUAL_MEAN_DEPTH]] * len(shots)),
        rotations=np.array([view.rotation for _, view in views]),
        positions=np.zeros((len(views), 3)),
        depth_offsets=np.zeros(len(firsts)),
    )


def _rotate(rotations: Array, rays: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", rotations, rays))


def _sparse(values: Array, columns: Array, width: int) -> Any:
    """Build two rows for each observation from values (count, 2, n) and columns (count, n)."""
    starts = np.arange(0, values.size + 1, values.shape[-1])
    indices = np.repeat(columns, 2, axis=0).ravel()
    matrix = sparse.csr_array(
        (values.ravel(), indices, starts), (len(starts) - 1, width), copy=True
    )
    matrix.eliminate_zeros()
    return matrix
