"""Calibrates a Kannala-Brandt lens from views of a chessboard, or gives advice if it cannot.

The lens and the pose of each board are fitted to the corners by SciPy's robust least squares on the
reprojection error. Everything is computed on rays, never on a plane in front of the lens, so boards
may lie beside or behind it.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from fishstream.errors import FishstreamError
from fishstream.estimate.board_detection import (
    MIN_VIEWS,
    MORE_VIEWS_ADVICE,
    BoardCollector,
    BoardView,
    DroppedView,
)
from fishstream.estimate.circles import find_circle
from fishstream.estimate.ellipse import Circle
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import Coefficients, kannala_brandt
from fishstream.geometry.space import Array, Pair, Size

# How far off axis the outermost corner might be, in degrees. Each is tried as a start.
START_ANGLES = np.geomspace(10, 150, 24)
POSE_PARAMS = 6
DIFFERENCE_STEP = 1e-6
TINY = 1e-14
MAX_EVALUATIONS = 60
TOLERANCE = 1e-6
# Each step is solved precisely, or the solver crawls along the valley of focal length and distance.
STEP_TOLERANCE = 1e-9
MAX_STEP_ITERATIONS = 1000

logger = logging.getLogger(__name__)

CALIBRATED_MODEL = "kannala-brandt"
MAX_TERMS = 4  # as OpenCV and ROS have
FIRST_TERMS = 2
# One more term must lower the error by the first factor. A curve that stops rising before its rim
# must lower it by the second.
TERM_COST = 1.002
FOLD_COST = 1.05
# A corner or a board is an outlier beyond this many times the median error, and this many pixels.
OUTLIER_RATIO = 4.0
MIN_OUTLIER_PIXELS = 0.5
MIN_NOISE = 0.1  # pixels
MAX_ERROR = 0.003  # of the frame's diagonal
MAX_UNCERTAINTY = 0.01  # of the focal length, in the focal length or the centre
MAX_RIM_OFFSET = 0.1  # of its radius: how far an image circle may lie from the lens's axis
WELL_COVERED = 0.75  # of the way to the rim


@dataclass(frozen=True, eq=False)
class BoardSolution:
    """A lens and the pose of each board, with the corners that they are fitted to."""

    lens: Array  # fx, fy, cx, cy, k1, k2, ...
    poses: Array  # for each board: a rotation vector, then a position, in squares
    corners: Array  # as found: (boards, rows, columns, 2)

    @property
    def focal(self) -> Pair:
        return float(self.lens[0]), float(self.lens[1])

    @property
    def center(self) -> Pair:
        return float(self.lens[2]), float(self.lens[3])

    @property
    def coefficients(self) -> Coefficients:
        return tuple(map(float, self.lens[4:]))

    def rays(self) -> Array:
        """Return the vector from the lens to each corner."""
        rotations = Rotation.from_rotvec(self.poses[:, :3]).as_matrix()
        rotated = np.einsum("bij,rcj->brci", rotations[:, :, :2], _grid(self.corners))
        return np.asarray(rotated + self.poses[:, None, None, 3:])

    def angles(self) -> Array:
        """Return the angle of each corner from the axis, in radians."""
        return _off_axis(self.rays())

    def residuals(self) -> Array:
        """Return the reprojection error of each corner, in pixels."""
        rays = self.rays()
        radius = kannala_brandt(_off_axis(rays), *self.lens[4:])
        direction = rays[..., :2] / np.maximum(np.hypot(rays[..., :1], rays[..., 1:2]), TINY)
        pixels = radius[..., None] * direction * self.lens[:2] + self.lens[2:4]
        return np.asarray(pixels - self.corners)

    def errors(self) -> Array:
        """Return the RMS reprojection error of each board, in pixels."""
        return np.asarray(np.sqrt(np.square(self.residuals()).sum(axis=-1).mean(axis=(1, 2))))

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.square(self.errors()).mean()))

    def with_terms(self, count: int) -> "BoardSolution":
        return replace(self, lens=np.append(self.lens, np.zeros(count))[: 4 + count])

    def select_boards(self, boards: Array) -> "BoardSolution":
        return BoardSolution(self.lens, self.poses[boards], self.corners[boards])


def _off_axis(rays: Array) -> Array:
    return np.asarray(np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2]))


def _grid(corners: Array) -> Array:
    """Return the positions of the corners on the board, in squares from its middle."""
    rows, columns = corners.shape[1:3]
    x, y = np.meshgrid(np.arange(columns) - (columns - 1) / 2, np.arange(rows) - (rows - 1) / 2)
    return np.stack([x, y], axis=-1)


def _initial_guess(corners: Array, starts: Sequence[tuple[Pair, float]]) -> BoardSolution:
    """Return the equidistant lens under which the boards look flattest.

    Each start is a centre, and the ratio of fy to fx.
    """
    guesses = []
    for center, aspect in starts:
        outermost = np.linalg.norm((corners - center) / (1, aspect), axis=-1).max()
        for focal in outermost / np.radians(START_ANGLES):
            lens = np.array([focal, focal * aspect, *center])
            guesses.append(BoardSolution(lens, _poses(corners, lens), corners))
    return min(guesses, key=lambda guess: float(np.median(guess.errors())))


def _poses(corners: Array, lens: Array) -> Array:
    """Return each board's pose from its homography to the rays of an equidistant lens (DLT)."""
    points = ((corners - lens[2:]) / lens[:2]).reshape(len(corners), -1, 2)
    angles = np.linalg.norm(points, axis=-1, keepdims=True)
    rays = np.concatenate([points * np.sinc(angles / np.pi), np.cos(angles)], axis=-1)
    grid = _grid(corners).reshape(-1, 2)
    plane = np.column_stack([grid, np.ones(len(grid))])
    # The homography minimises the part of each board point that is perpendicular to its ray.
    across = np.eye(3) - rays[..., :, None] * rays[..., None, :]
    hessian = np.einsum("bnik,nj,nl->bijkl", across, plane, plane).reshape(-1, 9, 9)
    homographies = np.linalg.eigh(hessian)[1][..., 0].reshape(-1, 3, 3)
    ahead = np.sign(np.einsum("bij,nj,bni->b", homographies, plane, rays))
    scale = np.linalg.norm(homographies[..., :2], axis=1).mean(axis=1)
    homographies *= (ahead / scale)[:, None, None]
    left, _, right = np.linalg.svd(homographies[..., :2], full_matrices=False)
    x, y = np.moveaxis(left @ right, -1, 0)
    rotations = Rotation.from_matrix(np.stack([x, y, np.cross(x, y)], axis=-1))
    return np.column_stack([rotations.as_rotvec(), homographies[..., 2]])


def _solve(start: BoardSolution, outlier_pixels: float) -> BoardSolution:
    """Refine the lens and all poses, with a soft L1 loss for errors beyond `outlier_pixels`."""
    count = len(start.lens)

    def unpack(values: Array) -> BoardSolution:
        return BoardSolution(values[:count], values[count:].reshape(-1, POSE_PARAMS), start.corners)

    result = least_squares(
        lambda values: unpack(values).residuals().ravel(),
        np.append(start.lens, start.poses),
        lambda values: _jacobian(unpack(values)),
        loss="soft_l1",
        f_scale=outlier_pixels,
        x_scale="jac",
        tr_options={"atol": STEP_TOLERANCE, "btol": STEP_TOLERANCE, "maxiter": MAX_STEP_ITERATIONS},
        ftol=TOLERANCE,
        max_nfev=MAX_EVALUATIONS,
    )
    return unpack(result.x)


def _jacobian(at: BoardSolution) -> Any:
    """Return the sparse Jacobian by finite differences.

    A pose moves only its own board, so all poses are perturbed at once.
    """
    boards = len(at.poses)
    base = at.residuals().reshape(boards, -1)

    def slope(perturbed: BoardSolution) -> Array:
        return np.asarray((perturbed.residuals().reshape(boards, -1) - base) / DIFFERENCE_STEP)

    lens_steps = DIFFERENCE_STEP * np.eye(len(at.lens))
    pose_steps = DIFFERENCE_STEP * np.eye(POSE_PARAMS)
    by_lens = [slope(replace(at, lens=at.lens + step)) for step in lens_steps]
    by_pose = [slope(replace(at, poses=at.poses + step)) for step in pose_steps]
    blocks = sparse.block_diag([sparse.coo_array(block) for block in np.stack(by_pose, axis=-1)])
    return sparse.hstack([np.reshape(by_lens, (len(at.lens), -1)).T, blocks], format="csr")


def _uncertainty(solution: BoardSolution, least_noise: float) -> Array:
    """Return the standard deviation of each lens parameter, given the corners' scatter."""
    jacobian = _jacobian(solution)
    hessian = (jacobian.T @ jacobian).toarray()
    scale = np.sqrt(np.maximum(np.diag(hessian), TINY))
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    spread = np.sqrt((eigenvectors**2 / np.maximum(eigenvalues, TINY)).sum(axis=1)) / scale
    return np.asarray(max(solution.rms, least_noise) * spread[: len(solution.lens)])


@dataclass(frozen=True, eq=False)
class BoardCalibration:
    """A calibrated lens, with the views that were used and those that were dropped."""

    lens: Lens
    size: Size
    solution: BoardSolution
    names: tuple[str, ...]  # of the views that were used
    dropped: tuple[DroppedView, ...]
    backdrop: Array

    @property
    def coefficients(self) -> tuple[float, ...]:
        """The coefficients, padded to the four that OpenCV expects."""
        return self.solution.with_terms(MAX_TERMS).coefficients

    @property
    def covered_fov(self) -> float:
        """Twice the angle of the outermost corner, in degrees. The rest is extrapolated."""
        return float(2 * np.degrees(self.solution.angles().max()))


def calibrate(collector: BoardCollector) -> BoardCalibration:
    """Calibrate a lens from the collected views. Raise FishstreamError if it is unreliable."""
    views = collector.choose()
    size = views[0].size
    backdrop = collector.backdrop(size)
    circle = find_circle([np.dstack([backdrop] * 3)])
    solution = _rough_solution(views, circle)
    solution, views, outliers = _reject_outlier_views(solution, views)
    rim = _rim_radius(circle, solution)
    solution = _best_polynomial(solution, size, rim)
    _check(solution, size)
    names = tuple(view.name for view in views)
    lens = _lens(solution, size, rim)
    dropped = (*collector.dropped, *outliers)
    result = BoardCalibration(lens, size, solution, names, dropped, backdrop)
    if result.covered_fov < WELL_COVERED * lens.fov:
        logger.warning(
            f"the boards cover only the middle {result.covered_fov:.0f} of about {lens.fov:.0f}"
            " degrees; add views near the rim if that part matters"
        )
    return result


def _rough_solution(views: list[BoardView], circle: Circle | None) -> BoardSolution:
    """Fit a first lens, detect the corners again where it predicts them, and refit."""
    width, height = views[0].size
    starts = [((width / 2, height / 2), 1.0)]
    if circle:
        starts.append((circle.center, circle.radius[1] / circle.radius[0]))
    guess = _initial_guess(np.array([view.corners for view in views]), starts)
    rough = _solve(guess.with_terms(FIRST_TERMS), MIN_OUTLIER_PIXELS)
    # The detector misplaces corners where dark squares run into the rim, so look again.
    expected = rough.corners + rough.residuals()
    again = np.array([view.corners_near(each) for view, each in zip(views, expected, strict=True)])
    moved = np.linalg.norm(again - expected, axis=-1)
    # A search that finds no corner stays where it started, which would pass for a perfect fit.
    is_better = (moved > 1e-3) & (moved < np.linalg.norm(rough.residuals(), axis=-1) / 2)
    corners = np.where(is_better[..., None], again, rough.corners)
    return _refit(replace(rough, corners=corners), MAX_TERMS)


def _outlier_pixels(solution: BoardSolution) -> float:
    return max(OUTLIER_RATIO * float(np.median(solution.errors())), MIN_OUTLIER_PIXELS)


def _refit(solution: BoardSolution, terms: int) -> BoardSolution:
    return _solve(solution.with_terms(terms), _outlier_pixels(solution))


def _reject_outlier_views(
    solution: BoardSolution, views: list[BoardView]
) -> tuple[BoardSolution, list[BoardView], list[DroppedView]]:
    """Drop outlier views one at a time, since the worst may make the others look bad."""
    views, outliers = list(views), []
    while (errors := solution.errors()).max() > _outlier_pixels(solution):
        worst = int(errors.argmax())
        reason = (
            f"it is {errors[worst]:.2f} px off where most are {np.median(errors):.2f};"
            " it may be blurred, bent or from another lens"
        )
        outliers.append(DroppedView(views.pop(worst).name, reason))
        if len(views) < MIN_VIEWS:
            raise FishstreamError(f"too few views agree with each other; {MORE_VIEWS_ADVICE}")
        solution = _refit(solution.select_boards(np.arange(len(errors)) != worst), MAX_TERMS)
    return solution, views, outliers


def _rim_radius(circle: Circle | None, solution: BoardSolution) -> float | None:
    """Return the circle's radius in x, if it is centred on the axis and encloses all corners."""
    if circle is None:
        return None
    offset = np.linalg.norm(np.subtract(circle.center, solution.center) / circle.radius)
    outermost = np.linalg.norm((solution.corners - circle.center) / circle.radius, axis=-1).max()
    return circle.radius[0] if offset < MAX_RIM_OFFSET and outermost < 1 else None


def _lens(solution: BoardSolution, size: Size, rim: float | None) -> Lens:
    """Return the solution as a lens, which ends at `rim` pixels if that is known."""
    lens = Lens.calibrated(
        CALIBRATED_MODEL, solution.coefficients, solution.focal, solution.center, size
    )
    if rim is None:
        return lens
    fov = 2 * float(np.degrees(lens.theta_at(rim / lens.radius_pixels(size)[0])))
    return Lens.calibrated(
        CALIBRATED_MODEL, solution.coefficients, solution.focal, solution.center, size, fov
    )


def _best_polynomial(solution: BoardSolution, size: Size, rim: float | None) -> BoardSolution:
    """Choose the number of terms. Needless terms would oscillate beyond the last corner."""
    wanted = rim or float(np.hypot(*size)) / 2

    def cost(candidate: BoardSolution) -> float:
        folds = _lens(candidate, size, None).radius_pixels(size)[0] < wanted
        return candidate.rms * TERM_COST ** len(candidate.coefficients) * FOLD_COST**folds

    return min((_refit(solution, terms) for terms in range(1, MAX_TERMS + 1)), key=cost)


def _check(solution: BoardSolution, size: Size) -> None:
    """Raise an error with advice if the fit is poor or the lens is poorly determined."""
    if min(solution.focal) <= 0 or solution.rms > MAX_ERROR * np.hypot(*size):
        raise FishstreamError(
            f"no lens fits these views (the error is {solution.rms:.1f} px); use one lens at one"
            " zoom, and a flat board whose squares are not stretched"
        )
    if _uncertainty(solution, MIN_NOISE)[:4].max() > MAX_UNCERTAINTY * min(solution.focal):
        raise FishstreamError(
            f"the views are too similar to determine the lens; {MORE_VIEWS_ADVICE}"
        )
