"""Bundle adjustment of a lens curve, the camera's poses and the depths of tracked corners.

A real camera moves while it turns, so each keyframe has a position and each corner an inverse
depth along the ray on which it was first seen. Each lens has poses of its own, which allows for
the gap between two lenses. The lenses share the curve.

The solver is Gauss-Newton with a Cauchy loss, and the Schur complement removes the depths. They
are integrated out, not just fitted. A camera that circles inside a sphere sees the same as one with
another curve that turns on the spot, and only that integral prefers the second explanation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from fishstream.estimate.corner_tracking import Shot, points_of, rays_of
from fishstream.estimate.lens_curve import TERMS, CurveEstimate, basis, true_angles
from fishstream.geometry.space import Array

# After the terms of the curve, each lens has these values: the shift of its centre in nominal
# radians, its rolling shutter as seconds for each nominal radian in x and in y, and the mean of
# its corners' inverse depths.
LENS_VALUES = 5
SHIFT, READOUT, MEAN_DEPTH = slice(0, 2), slice(2, 4), 4
MEAN_DEPTHS = slice(TERMS + MEAN_DEPTH, None, LENS_VALUES)  # among all intrinsics
READOUT_ERROR = 0.01
# Inverse depths count in their own standard deviation. Their mean is 0 if most of the scene is
# very far away, and about 5 in the middle of a bare room.
USUAL_MEAN_DEPTH, MEAN_DEPTH_ERROR = 2.5, 1.5
POSE_VALUES = 6
MEAN_DEPTH_DAMPING = 10.0
ROUNDS = 30
# The integral holds a camera still until its travel is clear, so the first rounds do without it.
FITTED_ROUNDS = 8
SETTLED = 1e-4  # the largest step of a term
TOLERANCE = 1.5  # times the median miss, at which an observation's weight is halved
LEAST_NOISE = np.radians(0.01)
# The errors of neighbouring corners, and along one track, are not independent.
ERROR_GAIN = 2.0
HELD = 1e12  # the damping of a value that must not move
NUDGE = 1e-6
TINY = 1e-9


class _Sightings(NamedTuple):
    """One row for each time that a corner is seen."""

    lens: Array
    view: Array
    points: Array
    velocity: Array

    def select(self, chosen: Array) -> "_Sightings":
        return _Sightings(*(each[chosen] for each in self))


class _Linearisation(NamedTuple):
    """The misses, and sparse derivatives with two rows for each."""

    misses: Array
    by_camera: Any
    by_depth: Any
    parallax: Array  # how far a unit of inverse depth moves each corner
    parallax_by_camera: Any


@dataclass(frozen=True, eq=False)
class _Bundle:
    first: _Sightings  # of the same corner as each row of `later`
    later: _Sightings
    corner: Array  # the index of its depth
    intrinsics: Array
    rotations: Array
    positions: Array
    depth_offsets: Array  # of each corner's inverse depth, from the mean

    @property
    def lens_values(self) -> Array:
        return self.intrinsics[TERMS:].reshape(-1, LENS_VALUES)

    def inverse_depths(self) -> Array:
        means = self.lens_values[self.first.lens, MEAN_DEPTH]
        return np.asarray(means + self.depth_offsets[self.corner])

    def _of_lens(self, seen: _Sightings) -> tuple[Array, Array]:
        """The points from the true centre, and the rotation vector from the middle row to each."""
        values = self.lens_values[seen.lens]
        delays = np.sum(values[:, READOUT] * seen.points, axis=1, keepdims=True)
        return seen.points - values[:, SHIFT], seen.velocity * delays

    def first_rays(self) -> Array:
        """In the axes of the shot."""
        points, swing = self._of_lens(self.first)
        angles = true_angles(np.linalg.norm(points, axis=1), self.intrinsics[:TERMS])[0]
        rays = rays_of(points, angles)
        return _applied(self.rotations[self.first.view], rays + np.cross(swing, rays))

    def baselines(self) -> Array:
        return np.asarray(self.positions[self.first.view] - self.positions[self.later.view])

    def rays(self) -> Array:
        """From each later keyframe to its corner, in the axes of the shot. Not of unit length."""
        depths = self.inverse_depths()[:, None]
        return np.asarray(self.first_rays() + depths * self.baselines())

    def misses(self, rays: Array) -> Array:
        """From each corner as found to where the lens shows its ray, in nominal radians."""
        points, swing = self._of_lens(self.later)
        own = _applied(self.rotations[self.later.view].mT, rays)
        ideal = points_of(own - np.cross(swing, own))
        angles = np.maximum(np.linalg.norm(ideal, axis=1), TINY)
        gains = 1 + basis(angles) @ self.intrinsics[:TERMS] / angles
        return np.asarray(ideal * gains[:, None] - points)

    def linearised(self) -> _Linearisation:
        rays = self.rays()
        misses = self.misses(rays)
        by_ray = np.stack([self.misses(rays + step) - misses for step in NUDGE * np.eye(3)], -1)
        by_ray /= NUDGE
        steps = NUDGE * np.eye(len(self.intrinsics))
        nudged = (replace(self, intrinsics=self.intrinsics + step) for step in steps)
        by_intrinsics = np.stack([each.misses(each.rays()) - misses for each in nudged], -1) / NUDGE
        by_first_rotation = np.cross(self.first_rays()[:, None], by_ray)
        by_later_rotation = np.cross(by_ray, rays[:, None])
        by_position = by_ray * self.inverse_depths()[:, None, None]
        by_poses = by_first_rotation, by_position, by_later_rotation, -by_position
        by_depth = by_ray @ self.baselines()[..., None]
        unmoved = np.zeros_like(by_ray)
        return _Linearisation(
            misses,
            self._by_camera(by_intrinsics, *by_poses),
            _sparse(by_depth, self.corner[:, None], len(self.depth_offsets)),
            by_depth.ravel(),
            self._by_camera(0 * by_intrinsics, unmoved, by_ray, unmoved, -by_ray),
        )

    def _by_camera(self, *derivatives: Array) -> Any:
        """From those by the intrinsics, by the first keyframe's pose and by the later one's."""
        count = len(self.intrinsics)
        columns = [np.tile(np.arange(count), (len(self.corner), 1))]
        for seen in self.first, self.later:
            columns.append(count + POSE_VALUES * seen.view[:, None] + np.arange(POSE_VALUES))
        width = count + POSE_VALUES * len(self.positions)
        return _sparse(np.concatenate(derivatives, axis=-1), np.hstack(columns), width)

    def rescaled(self, variances: Array) -> "_Bundle":
        """The same scene, in the unit that gives the inverse depths a standard deviation of 1."""
        spread = np.sqrt(np.mean((self.depth_offsets**2 + variances)[np.unique(self.corner)]))
        intrinsics = self.intrinsics.copy()
        intrinsics[MEAN_DEPTHS] /= spread
        offsets, positions = self.depth_offsets / spread, self.positions * spread
        return replace(self, intrinsics=intrinsics, positions=positions, depth_offsets=offsets)

    def moved(self, camera_step: Array, depth_step: Array) -> "_Bundle":
        poses = camera_step[len(self.intrinsics) :].reshape(-1, POSE_VALUES)
        return replace(
            self,
            intrinsics=self.intrinsics + camera_step[: len(self.intrinsics)],
            rotations=Rotation.from_rotvec(poses[:, :3]).as_matrix() @ self.rotations,
            positions=self.positions + poses[:, 3:],
            depth_offsets=self.depth_offsets + depth_step,
        )


class _NormalEquations(NamedTuple):
    """For the camera's values alone, with the step of the depths that follows from theirs."""

    hessian: Array
    gradient: Array
    depth_step: Array
    depth_rates: Any
    depth_variances: Array
    noise: float  # the median miss

    @classmethod
    def of(cls, bundle: _Bundle, integrates: bool) -> "_NormalEquations":
        misses, by_camera, by_depth, parallax, parallax_by_camera = bundle.linearised()
        distances = np.linalg.norm(misses, axis=1)
        noise = max(float(np.median(distances)), LEAST_NOISE)
        weights = np.repeat(1 / (noise**2 + (distances / TOLERANCE) ** 2), 2)
        camera_rows, depth_rows = by_camera.T.multiply(weights), by_depth.T.multiply(weights)
        depth_gradient = depth_rows @ misses.ravel() + bundle.depth_offsets
        variances = 1 / ((depth_rows @ by_depth).diagonal() + 1)
        coupling = camera_rows @ by_depth
        eliminated = coupling.multiply(variances)
        # The misses that the doubt about each depth is expected to add.
        doubts = integrates * weights * np.repeat(variances[bundle.corner], 2)
        doubt_rows = parallax_by_camera.T.multiply(doubts)
        hessian = (
            camera_rows @ by_camera - eliminated @ coupling.T + doubt_rows @ parallax_by_camera
        )
        gradient = (
            camera_rows @ misses.ravel() - eliminated @ depth_gradient + doubt_rows @ parallax
        )
        return cls(
            hessian.toarray(), gradient, -variances * depth_gradient, eliminated.T, variances, noise
        )


def adjust(
    shots: Sequence[Sequence[Shot]], prior: CurveEstimate, center_error: float
) -> tuple[CurveEstimate, float]:
    """The curve, and the median degrees by which it misses a corner, from each lens's shots.

    The centres may be wrong by `center_error` nominal radians.
    """
    bundle = _start(shots)
    count = len(bundle.intrinsics)
    lens_errors = np.tile([center_error] * 2 + [READOUT_ERROR] * 2 + [MEAN_DEPTH_ERROR], len(shots))
    information = block_diag(np.linalg.inv(prior.covariance), np.diag(lens_errors**-2.0))
    expected = np.append(prior.terms, bundle.lens_values)
    # Turning or moving a whole shot changes nothing, so its first keyframe is held.
    holds = [1 if index else HELD for own in shots for shot in own for index in range(len(shot))]
    known = block_diag(information, np.diag(np.repeat(holds, POSE_VALUES)))
    for done in range(ROUNDS):
        integrates = done >= FITTED_ROUNDS
        system = _NormalEquations.of(bundle, integrates)
        hessian = system.hessian + ERROR_GAIN**2 * known
        gradient = system.gradient.copy()
        gradient[:count] += ERROR_GAIN**2 * information @ (bundle.intrinsics - expected)
        damping = np.zeros(len(hessian))
        damping[:count][MEAN_DEPTHS] = MEAN_DEPTH_DAMPING if integrates else HELD
        camera_step = -np.linalg.solve(hessian + np.diag(damping), gradient)
        bundle = bundle.moved(camera_step, system.depth_step - system.depth_rates @ camera_step)
        bundle = bundle.rescaled(system.depth_variances)
        if done > FITTED_ROUNDS and np.abs(camera_step[:TERMS]).max() < SETTLED:
            break
    covariance = ERROR_GAIN**2 * np.linalg.inv(hessian)[:TERMS, :TERMS]
    shifts = bundle.lens_values[:, SHIFT]
    curve = CurveEstimate(bundle.intrinsics[:TERMS], covariance, shifts)
    return curve, float(np.degrees(system.noise))


def _start(shots: Sequence[Sequence[Shot]]) -> _Bundle:
    """An equidistant lens that turns on the spot."""
    views = [(lens, view) for lens, own in enumerate(shots) for shot in own for view in shot]
    counts = [len(view.tracks) for _, view in views]
    seen = _Sightings(
        lens=np.repeat([lens for lens, _ in views], counts),
        view=np.repeat(np.arange(len(views)), counts),
        points=np.concatenate([view.points for _, view in views]),
        velocity=np.repeat([view.velocity for _, view in views], counts, axis=0),
    )
    tracks = np.concatenate([view.tracks for _, view in views]) * len(shots) + seen.lens
    _, firsts, corners = np.unique(tracks, return_index=True, return_inverse=True)
    is_later = firsts[corners] != np.arange(len(tracks))
    return _Bundle(
        first=seen.select(firsts[corners[is_later]]),
        later=seen.select(is_later),
        corner=corners[is_later],
        intrinsics=np.append(np.zeros(TERMS), [[0, 0, 0, 0, USUAL_MEAN_DEPTH]] * len(shots)),
        rotations=np.array([view.rotation for _, view in views]),
        positions=np.zeros((len(views), 3)),
        depth_offsets=np.zeros(len(firsts)),
    )


def _applied(rotations: Array, rays: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", rotations, rays))


def _sparse(values: Array, columns: Array, width: int) -> Any:
    """Two rows for each sighting, from values (sightings, 2, n) in columns (sightings, n)."""
    starts = np.arange(0, values.size + 1, values.shape[-1])
    indices = np.repeat(columns, 2, axis=0).ravel()
    matrix = sparse.csr_array(
        (values.ravel(), indices, starts), (len(starts) - 1, width), copy=True
    )
    matrix.eliminate_zeros()
    return matrix
