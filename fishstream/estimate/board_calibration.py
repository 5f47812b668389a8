"""A Kannala-Brandt lens and the pose of each board, fitted to the corners that were found.

Everything is done on rays, never on a plane in front of the lens, so boards may lie beside or
behind it.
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
    FEWEST_VIEWS,
    MORE_VIEWS,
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
POSE_VALUES = 6
STEP = 1e-6
TINY = 1e-14
MOST_ROUNDS = 60
TOLERANCE = 1e-6
# Steps are solved closely, or the solver creeps along the valley of focal length and distance.
STEP_TOLERANCE = 1e-9
MOST_STEP_ROUNDS = 1000

logger = logging.getLogger(__name__)

CALIBRATED_MODEL = "kannala-brandt"
MOST_TERMS = 4  # as OpenCV and ROS have
FIRST_TERMS = 2
# A further term must lower the error by this factor, and so must a lens that folds before its rim.
TERM_COST = 1.002
FOLD_COST = 1.05
# A corner or a board is suspect beyond this many times the usual error, and this many pixels.
OUTLIER_RATIO = 4.0
LEAST_OUTLIER = 0.5
LEAST_NOISE = 0.1  # pixels
LARGEST_ERROR = 0.003  # of the frame's diagonal
LARGEST_DOUBT = 0.01  # of the focal length, in the focal length or the centre
RIM_OFFSET = 0.1  # of its radius: how far an image circle may lie from the lens's axis
WELL_COVERED = 0.75  # of the way to the rim


@dataclass(frozen=True, eq=False)
class Solution:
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
        """From the lens to each corner."""
        turns = Rotation.from_rotvec(self.poses[:, :3]).as_matrix()
        turned = np.einsum("bij,rcj->brci", turns[:, :, :2], _grid(self.corners))
        return np.asarray(turned + self.poses[:, None, None, 3:])

    def angles(self) -> Array:
        """Of each corner, in radians off the axis."""
        return _off_axis(self.rays())

    def residuals(self) -> Array:
        """Pixels from each corner as found to where the lens puts it."""
        rays = self.rays()
        radius = kannala_brandt(_off_axis(rays), *self.lens[4:])
        direction = rays[..., :2] / np.maximum(np.hypot(rays[..., :1], rays[..., 1:2]), TINY)
        pixels = radius[..., None] * direction * self.lens[:2] + self.lens[2:4]
        return np.asarray(pixels - self.corners)

    def errors(self) -> Array:
        """The RMS distance for each board, in pixels."""
        return np.asarray(np.sqrt(np.square(self.residuals()).sum(axis=-1).mean(axis=(1, 2))))

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.square(self.errors()).mean()))

    def with_terms(self, count: int) -> "Solution":
        return replace(self, lens=np.append(self.lens, np.zeros(count))[: 4 + count])

    def keeping(self, boards: Array) -> "Solution":
        return Solution(self.lens, self.poses[boards], self.corners[boards])


def _off_axis(rays: Array) -> Array:
    return np.asarray(np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2]))


def _grid(corners: Array) -> Array:
    """Where the corners are on the board, in squares from its middle."""
    rows, columns = corners.shape[1:3]
    x, y = np.meshgrid(np.arange(columns) - (columns - 1) / 2, np.arange(rows) - (rows - 1) / 2)
    return np.stack([x, y], axis=-1)


def first_guess(corners: Array, starts: Sequence[tuple[Pair, float]]) -> Solution:
    """The equidistant lens under which the boards look flattest.

    Each start is a centre, and fy over fx.
    """
    guesses = []
    for center, aspect in starts:
        outermost = np.linalg.norm((corners - center) / (1, aspect), axis=-1).max()
        for focal in outermost / np.radians(START_ANGLES):
            lens = np.array([focal, focal * aspect, *center])
            guesses.append(Solution(lens, _poses(corners, lens), corners))
    return min(guesses, key=lambda guess: float(np.median(guess.errors())))


def _poses(corners: Array, lens: Array) -> Array:
    """From the homography that takes each board to its rays under an equidistant lens."""
    points = ((corners - lens[2:]) / lens[:2]).reshape(len(corners), -1, 2)
    angles = np.linalg.norm(points, axis=-1, keepdims=True)
    rays = np.concatenate([points * np.sinc(angles / np.pi), np.cos(angles)], axis=-1)
    grid = _grid(corners).reshape(-1, 2)
    plane = np.column_stack([grid, np.ones(len(grid))])
    # The nine entries that leave the least of each board point across its ray.
    across = np.eye(3) - rays[..., :, None] * rays[..., None, :]
    normal = np.einsum("bnik,nj,nl->bijkl", across, plane, plane).reshape(-1, 9, 9)
    homographies = np.linalg.eigh(normal)[1][..., 0].reshape(-1, 3, 3)
    ahead = np.sign(np.einsum("bij,nj,bni->b", homographies, plane, rays))
    scale = np.linalg.norm(homographies[..., :2], axis=1).mean(axis=1)
    homographies *= (ahead / scale)[:, None, None]
    left, _, right = np.linalg.svd(homographies[..., :2], full_matrices=False)
    x, y = np.moveaxis(left @ right, -1, 0)
    turns = Rotation.from_matrix(np.stack([x, y, np.cross(x, y)], axis=-1))
    return np.column_stack([turns.as_rotvec(), homographies[..., 2]])


def solve(start: Solution, outlier_pixels: float) -> Solution:
    """Refine everything. Errors beyond `outlier_pixels` count for less than their square."""
    count = len(start.lens)

    def unpack(values: Array) -> Solution:
        return Solution(values[:count], values[count:].reshape(-1, POSE_VALUES), start.corners)

    result = least_squares(
        lambda values: unpack(values).residuals().ravel(),
        np.append(start.lens, start.poses),
        lambda values: _jacobian(unpack(values)),
        loss="soft_l1",
        f_scale=outlier_pixels,
        x_scale="jac",
        tr_options={"atol": STEP_TOLERANCE, "btol": STEP_TOLERANCE, "maxiter": MOST_STEP_ROUNDS},
        ftol=TOLERANCE,
        max_nfev=MOST_ROUNDS,
    )
    return unpack(result.x)


def _jacobian(at: Solution) -> Any:
    """By differences. A pose moves only its own board, so all poses are nudged at once."""
    boards = len(at.poses)
    base = at.residuals().reshape(boards, -1)

    def slope(nudged: Solution) -> Array:
        return np.asarray((nudged.residuals().reshape(boards, -1) - base) / STEP)

    by_lens = [slope(replace(at, lens=at.lens + step)) for step in STEP * np.eye(len(at.lens))]
    by_pose = [slope(replace(at, poses=at.poses + step)) for step in STEP * np.eye(POSE_VALUES)]
    blocks = sparse.block_diag([sparse.coo_array(block) for block in np.stack(by_pose, axis=-1)])
    return sparse.hstack([np.reshape(by_lens, (len(at.lens), -1)).T, blocks], format="csr")


def uncertainty(solution: Solution, least_noise: float) -> Array:
    """The standard deviation of each lens value, given the scatter of the corners."""
    jacobian = _jacobian(solution)
    normal = (jacobian.T @ jacobian).toarray()
    scale = np.sqrt(np.maximum(np.diag(normal), TINY))
    strengths, directions = np.linalg.eigh(normal / np.outer(scale, scale))
    spread = np.sqrt((directions**2 / np.maximum(strengths, TINY)).sum(axis=1)) / scale
    return np.asarray(max(solution.rms, least_noise) * spread[: len(solution.lens)])


@dataclass(frozen=True, eq=False)
class BoardCalibration:
    lens: Lens
    size: Size
    solution: Solution
    names: tuple[str, ...]  # of the views that were used
    dropped: tuple[DroppedView, ...]
    backdrop: Array

    @property
    def coefficients(self) -> tuple[float, ...]:
        """All four, as OpenCV wants them."""
        return self.solution.with_terms(MOST_TERMS).coefficients

    @property
    def covered_fov(self) -> float:
        """Twice the angle of the outermost corner, in degrees. Beyond it the lens is a guess."""
        return float(2 * np.degrees(self.solution.angles().max()))


def calibrate(survey: BoardCollector) -> BoardCalibration:
    views = survey.choose()
    size = views[0].size
    backdrop = survey.backdrop(size)
    circle = find_circle([np.dstack([backdrop] * 3)])
    solution = _rough_solution(views, circle)
    solution, views, misfits = _without_misfits(solution, views)
    rim = _rim(circle, solution)
    solution = _best_polynomial(solution, size, rim)
    _check(solution, size)
    names = tuple(view.name for view in views)
    lens = _lens(solution, size, rim)
    result = BoardCalibration(lens, size, solution, names, (*survey.dropped, *misfits), backdrop)
    if result.covered_fov < WELL_COVERED * lens.fov:
        logger.warning(
            f"the boards cover only the middle {result.covered_fov:.0f} of about {lens.fov:.0f}"
            " degrees; add views near the rim if that part matters"
        )
    return result


def _rough_solution(views: list[BoardView], circle: Circle | None) -> Solution:
    width, height = views[0].size
    starts = [((width / 2, height / 2), 1.0)]
    if circle:
        starts.append((circle.center, circle.radius[1] / circle.radius[0]))
    guess = first_guess(np.array([view.corners for view in views]), starts)
    rough = solve(guess.with_terms(FIRST_TERMS), LEAST_OUTLIER)
    # The detector misplaces corners where dark squares run into the rim, so look again.
    expected = rough.corners + rough.residuals()
    again = np.array([view.corners_near(each) for view, each in zip(views, expected, strict=True)])
    moved = np.linalg.norm(again - expected, axis=-1)
    # A search that finds no corner stays where it started, which would pass for a perfect fit.
    is_better = (moved > 1e-3) & (moved < np.linalg.norm(rough.residuals(), axis=-1) / 2)
    corners = np.where(is_better[..., None], again, rough.corners)
    return _refit(replace(rough, corners=corners), MOST_TERMS)


def _outlier_pixels(solution: Solution) -> float:
    return max(OUTLIER_RATIO * float(np.median(solution.errors())), LEAST_OUTLIER)


def _refit(solution: Solution, terms: int) -> Solution:
    return solve(solution.with_terms(terms), _outlier_pixels(solution))


def _without_misfits(
    solution: Solution, views: list[BoardView]
) -> tuple[Solution, list[BoardView], list[DroppedView]]:
    """The worst goes first, since it may be what makes others look bad."""
    views, misfits = list(views), []
    while (errors := solution.errors()).max() > _outlier_pixels(solution):
        worst = int(errors.argmax())
        reason = (
            f"it is {errors[worst]:.2f} px off where most are {np.median(errors):.2f};"
            " it may be blurred, bent or from another lens"
        )
        misfits.append(DroppedView(views.pop(worst).name, reason))
        if len(views) < FEWEST_VIEWS:
            raise FishstreamError(f"too few views agree with each other; {MORE_VIEWS}")
        solution = _refit(solution.keeping(np.arange(len(errors)) != worst), MOST_TERMS)
    return solution, views, misfits


def _rim(circle: Circle | None, solution: Solution) -> float | None:
    """The circle's radius in x, if it is around the axis and the corners as a real rim is."""
    if circle is None:
        return None
    offset = np.linalg.norm(np.subtract(circle.center, solution.center) / circle.radius)
    outermost = np.linalg.norm((solution.corners - circle.center) / circle.radius, axis=-1).max()
    return circle.radius[0] if offset < RIM_OFFSET and outermost < 1 else None


def _lens(solution: Solution, size: Size, rim: float | None) -> Lens:
    lens = Lens.calibrated(
        CALIBRATED_MODEL, solution.coefficients, solution.focal, solution.center, size
    )
    if rim is None:
        return lens
    fov = 2 * float(np.degrees(lens.theta_at(rim / lens.radius_pixels(size)[0])))
    return Lens.calibrated(
        CALIBRATED_MODEL, solution.coefficients, solution.focal, solution.center, size, fov
    )


def _best_polynomial(solution: Solution, size: Size, rim: float | None) -> Solution:
    """Terms that the corners do not need would only swing about beyond the last of them."""
    wanted = rim or float(np.hypot(*size)) / 2

    def cost(candidate: Solution) -> float:
        folds = _lens(candidate, size, None).radius_pixels(size)[0] < wanted
        return candidate.rms * TERM_COST ** len(candidate.coefficients) * FOLD_COST**folds

    return min((_refit(solution, terms) for terms in range(1, MOST_TERMS + 1)), key=cost)


def _check(solution: Solution, size: Size) -> None:
    if min(solution.focal) <= 0 or solution.rms > LARGEST_ERROR * np.hypot(*size):
        raise FishstreamError(
            f"no lens fits these views (the error is {solution.rms:.1f} px); use one lens at one"
            " zoom, and a flat board with square squares"
        )
    if uncertainty(solution, LEAST_NOISE)[:4].max() > LARGEST_DOUBT * min(solution.focal):
        raise FishstreamError(f"the views are too similar to pin the lens down; {MORE_VIEWS}")
