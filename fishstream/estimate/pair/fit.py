"""Fits two back-to-back lenses to each other: a wide search, then refinement of the best finds."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fishstream.estimate.curve import CurveEstimate, recentred, rim_bend
from fishstream.estimate.pair.model import UNKNOWNS, Fixed, PairModel, turned, widened
from fishstream.estimate.pair.overlap import JUDGED_BELT, Overlap
from fishstream.estimate.pair.refine import refine, shift_rates
from fishstream.estimate.pair.search import SECTORS, Match, find_matches, fov_factor
from fishstream.estimate.pair.touching import touching_pair
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Array, rotation
from fishstream.render.stitch.belt import Belt

FOVS = (182.0, 250.0)
RADIUS_FACTORS = (0.97, 1.03)  # how wrong a rim may be; all that is searched under a fixed FOV
COARSE, FINE, FINEST = Belt(0.5, reach=6.0), Belt(0.25, reach=4.5), Belt(0.125, reach=6.0)
ROUNDS, FINEST_ROUNDS = 10, 3
CANDIDATES = 3
CANDIDATE_SHARE = 0.7  # of the best score
WAVE_ERROR = 0.25  # degrees
LEAST_PIXELS_PER_DEGREE = 0.6
# Lenses that show unrelated things can be brought to agree nearly this well.
LEAST_AGREEMENT = 0.2
LEAST_RIM_AGREEMENT = 0.35
# Only lenses that agree this well have anything to gain from the finest belt.
CLOSE_AGREEMENT = 0.9
CLOSE_CENTER_HOLD = 100.0
MOST_CURVE_COST = 0.02  # of the agreement
# Every real lens turns over at its rim. Lenses that agree closely and bend there by less than this
# many degrees were rendered by the equidistant rule, whatever a crooked room suggests.
LEAST_RIM_BEND = 0.15

# Estimates the curve of equidistant lenses that join, from inside their circles.
CurveFinder = Callable[[Camera], CurveEstimate | None]


class PairFit(NamedTuple):
    camera: Camera  # the start, unless a better one was found
    before: float  # see Overlap.agreement
    after: float
    curve: CurveEstimate | None = None  # where it took the place of the equidistant rule

    @property
    def is_matched(self) -> bool:
        return self.after >= LEAST_AGREEMENT


def fit_pair(overlap: Overlap, start: Camera, fixed: Fixed, find_curve: CurveFinder) -> PairFit:
    """The front lens keeps its direction. Only a curve may make them agree less than the start."""
    if overlap.pixels_per_degree(start) < LEAST_PIXELS_PER_DEGREE:
        return PairFit(start, 0.0, 0.0)
    fit = _overlapping_pair(overlap, start, fixed, find_curve)
    # Edges that cross the seam squarely match at any FOV, so a fair overlap proves little.
    camera, agreement = touching_pair(overlap, start, fixed) or (start, 0.0)
    is_touching = agreement > max(fit.after, LEAST_RIM_AGREEMENT)
    return PairFit(camera, fit.before, agreement) if is_touching else fit


def _overlapping_pair(
    overlap: Overlap, start: Camera, fixed: Fixed, find_curve: CurveFinder
) -> PairFit:
    before = overlap.agreement(start)
    model = PairModel(start, overlap.size, fixed)
    guesses = [_guess(model, match) for match in _best_matches(overlap, model)]
    if before >= LEAST_AGREEMENT or not guesses:
        guesses.append((model, np.zeros(UNKNOWNS)))
    rough = [(each, refine(overlap, each, guess, COARSE, ROUNDS)) for each, guess in guesses]
    model, unknowns = max(rough, key=lambda each: overlap.agreement(each[0].camera(each[1])))

    unknowns = refine(overlap, model, unknowns, FINE, ROUNDS)
    agreement = overlap.agreement(model.camera(unknowns))
    if agreement < LEAST_AGREEMENT:
        return PairFit(start, before, before)
    if _may_curve(model) and (curve := find_curve(model.camera(unknowns))):
        camera = _with_curve(overlap, model, unknowns, curve)
        after = overlap.agreement(camera) if camera else 0.0
        if camera and after > agreement - MOST_CURVE_COST:
            return PairFit(camera, before, after, curve)
    model, unknowns = _polished(overlap, model, unknowns)
    camera = model.camera(unknowns)
    after = overlap.agreement(camera)
    return PairFit(camera, before, after) if after > before else PairFit(start, before, before)


def _with_curve(
    overlap: Overlap, model: PairModel, unknowns: Array, curve: CurveEstimate
) -> Camera | None:
    """The lenses with this curve, joined again. None if their rims show that they are ideal."""
    if curve.shifts is not None:
        start = model.camera(unknowns)
        moves = zip(start.lenses, curve.shifts, model.fixed, strict=True)
        lenses = (
            lens if "center" in fixed else recentred(lens, shift) for lens, shift, fixed in moves
        )
        start = replace(start, lenses=tuple(lenses))
        model = PairModel(start, model.size, model.fixed, curve.terms, CLOSE_CENTER_HOLD)
        unknowns = refine(overlap, model, np.zeros(UNKNOWNS), FINE, ROUNDS)
    model, unknowns = _polished(overlap, replace(model, curve=curve.terms), unknowns)
    camera = model.camera(unknowns)
    is_flat = not curve.is_from_turning and abs(rim_bend(model.terms(unknowns))) < LEAST_RIM_BEND
    return None if is_flat and overlap.agreement(camera) >= CLOSE_AGREEMENT else camera


def _may_curve(model: PairModel) -> bool:
    """A stated FOV and radius leave the seam no place to go, so they keep their rule too."""
    return all(
        lens.model == "equidistant" and "model" not in fixed and not {"fov", "radius"} <= fixed
        for lens, fixed in zip(model.start.lenses, model.fixed, strict=True)
    )


def _polished(overlap: Overlap, model: PairModel, unknowns: Array) -> tuple[PairModel, Array]:
    def agreement(unknowns: Array) -> float:
        return overlap.agreement(model.camera(unknowns))

    camera = model.camera(unknowns)
    if agreement(unknowns) < CLOSE_AGREEMENT:
        # Near things keep the lenses from agreeing everywhere, so favour where they are blended.
        narrow = refine(overlap, model, unknowns, JUDGED_BELT, ROUNDS)
        return model, max(unknowns, narrow, key=agreement)
    # Moving both centres looks almost like a tilt. A close match may tell them apart by the
    # faintest of errors, so the rims get more of a say.
    model = replace(model, center_hold=CLOSE_CENTER_HOLD)
    is_sharp = overlap.pixels_per_degree(camera) * FINE.step > 1
    belt = FINEST if is_sharp else Belt(FINE.step, FINEST.reach)
    return model, refine(overlap, model, unknowns, belt, FINEST_ROUNDS)


def _best_matches(overlap: Overlap, model: PairModel) -> list[Match]:
    lenses = model.start.lenses
    fov = (lenses[0].fov + lenses[1].fov) / 2
    widest = min(FOVS[1], *(MODELS[lens.model].max_fov for lens in lenses))
    if widest < FOVS[0] or fov < FOVS[0] / 2:
        return []
    factors = FOVS[0] / fov, widest / fov
    if any("fov" in fixed for fixed in model.fixed):
        factors = RADIUS_FACTORS
    most_roll = 0.0 if "roll" in model.fixed[1] else 180.0
    matches = find_matches(overlap, model.start, factors, most_roll)
    best = matches[:1]
    for match in matches[1:]:
        is_strong = match.score >= CANDIDATE_SHARE * best[0].score
        if is_strong and not any(match.is_near(known) for known in best):
            best.append(match)
    return best[:CANDIDATES]


def _guess(model: PairModel, match: Match) -> tuple[PairModel, Array]:
    """A model that starts from the match's FOV and roll, and the unknowns that give its waves."""
    pairs = zip(model.start.lenses, model.fixed, strict=True)
    front, back = (widened(lens, fov_factor(match.across), fixed) for lens, fixed in pairs)
    if "roll" not in model.fixed[1]:
        back = turned(back, rotation(roll=-match.along))
    model = replace(model, start=replace(model.start, lenses=(front, back)))
    columns = (np.arange(SECTORS) + 0.5) * COARSE.shape[1] / SECTORS - 0.5
    seam = np.array([(COARSE.shape[0] - 1) / 2])
    rates = shift_rates(model, np.zeros(UNKNOWNS), COARSE, columns, seam).reshape(-1, UNKNOWNS)
    rates *= COARSE.step
    normal = rates.T @ rates + WAVE_ERROR**2 * SECTORS * np.eye(UNKNOWNS) / 4
    return model, np.linalg.solve(normal, rates.T @ match.waves.ravel())
