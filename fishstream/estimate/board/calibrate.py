"""From views of a board to a lens that can be trusted, or to advice."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.estimate.board.solver import Solution, first_guess, solve, uncertainty
from fishstream.estimate.board.views import FEWEST_VIEWS, MORE_VIEWS, BoardView, Dropped, Survey
from fishstream.estimate.rim.circles import find_circle
from fishstream.estimate.rim.ellipse import Circle
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array, Size

logger = logging.getLogger(__name__)

MODEL = "kannala-brandt"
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
class Calibrated:
    lens: Lens
    size: Size
    solution: Solution
    names: tuple[str, ...]  # of the views that were used
    dropped: tuple[Dropped, ...]
    backdrop: Array

    @property
    def coefficients(self) -> tuple[float, ...]:
        """All four, as OpenCV wants them."""
        return self.solution.with_terms(MOST_TERMS).coefficients

    @property
    def covered_fov(self) -> float:
        """Twice the angle of the outermost corner, in degrees. Beyond it the lens is a guess."""
        return float(2 * np.degrees(self.solution.angles().max()))


def calibrate(survey: Survey) -> Calibrated:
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
    result = Calibrated(lens, size, solution, names, (*survey.dropped, *misfits), backdrop)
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
) -> tuple[Solution, list[BoardView], list[Dropped]]:
    """The worst goes first, since it may be what makes others look bad."""
    views, misfits = list(views), []
    while (errors := solution.errors()).max() > _outlier_pixels(solution):
        worst = int(errors.argmax())
        reason = (
            f"it is {errors[worst]:.2f} px off where most are {np.median(errors):.2f};"
            " it may be blurred, bent or from another lens"
        )
        misfits.append(Dropped(views.pop(worst).name, reason))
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
    lens = Lens.calibrated(MODEL, solution.coefficients, solution.focal, solution.center, size)
    if rim is None:
        return lens
    fov = 2 * float(np.degrees(lens.theta_at(rim / lens.radius_pixels(size)[0])))
    return Lens.calibrated(MODEL, solution.coefficients, solution.focal, solution.center, size, fov)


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
