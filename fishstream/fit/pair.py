"""Fits two back-to-back lenses to each other: a wide search, then refinement of the best finds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fishstream.fit.overlap import Overlap
from fishstream.fit.pair_model import BEND_INDEX, UNKNOWNS, Fixed, PairModel, turned, widened
from fishstream.fit.pair_refine import refine, shift_rates
from fishstream.fit.pair_search import SECTORS, Match, find_matches, fov_factor
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Array, rotation
from fishstream.render.stitch.belt import Belt

FOVS = (182.0, 250.0)
RADIUS_FACTORS = (0.97, 1.03)  # how wrong a rim may be; all that is searched under a fixed FOV
COARSE, FINE, FINEST = Belt(0.5, reach=6.0), Belt(0.25, reach=4.5), Belt(0.125, reach=6.0)
WIDE = Belt(0.5, reach=12.0)
ROUNDS = 10
CANDIDATES = 3
CANDIDATE_SHARE = 0.7  # of the best score
WAVE_ERROR = 0.25  # degrees
LEAST_PIXELS_PER_DEGREE = 0.6
# Lenses that show unrelated things can be brought to agree nearly this well.
LEAST_AGREEMENT = 0.2
# Only lenses that agree this well have anything to gain from the finest belt.
CLOSE_AGREEMENT = 0.9
# A bend is believed at this many standard errors, and is worth having from this size.
BEND_CERTAINTY, LEAST_BEND = 2.5, 0.25


class PairFit(NamedTuple):
    camera: Camera  # the start, unless a better one was found
    before: float  # see Overlap.agreement
    after: float

    @property
    def is_matched(self) -> bool:
        return self.after >= LEAST_AGREEMENT


def fit_pair(overlap: Overlap, start: Camera, fixed: Fixed) -> PairFit:
    """The front lens keeps its direction, and the result never agrees less than the start."""
    if overlap.pixels_per_degree(start) < LEAST_PIXELS_PER_DEGREE:
        return PairFit(start, 0.0, 0.0)
    before = overlap.agreement(start)
    model = PairModel(start, overlap.size, fixed)
    guesses = [_guess(model, match) for match in _best_matches(overlap, model)]
    if before >= LEAST_AGREEMENT or not guesses:
        guesses.append((model, np.zeros(UNKNOWNS)))
    rough = [(each, refine(overlap, each, guess, COARSE, ROUNDS)[0]) for each, guess in guesses]
    model, unknowns = max(rough, key=lambda each: overlap.agreement(each[0].camera(each[1])))

    unknowns = refine(overlap, model, unknowns, FINE, ROUNDS).unknowns
    if overlap.agreement(model.camera(unknowns)) < LEAST_AGREEMENT:
        return PairFit(start, before, before)
    model, unknowns = _with_bend(overlap, model, unknowns)
    camera = model.camera(unknowns)
    after = overlap.agreement(camera)
    if after >= CLOSE_AGREEMENT and overlap.pixels_per_degree(camera) * FINE.step > 1:
        camera = model.camera(refine(overlap, model, unknowns, FINEST, 2).unknowns)
        after = overlap.agreement(camera)
    return PairFit(camera, before, after) if after > before else PairFit(start, before, before)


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


def _with_bend(overlap: Overlap, model: PairModel, unknowns: Array) -> tuple[PairModel, Array]:
    """Let equidistant lenses depart from that rule, if the overlap clearly shows that they do."""
    pairs = zip(model.start.lenses, model.fixed, strict=True)
    if any(lens.model != "equidistant" or "model" in fixed for lens, fixed in pairs):
        return model, unknowns
    bent = replace(model, bends=True)
    found, errors = refine(overlap, bent, unknowns, WIDE, ROUNDS)
    if abs(found[BEND_INDEX]) < max(BEND_CERTAINTY * errors[BEND_INDEX], LEAST_BEND):
        return model, unknowns
    found = refine(overlap, bent, found, FINE, ROUNDS).unknowns
    gains = [
        overlap.agreement(bent.camera(found), belt) - overlap.agreement(model.camera(unknowns), belt)
        for belt in (WIDE, FINE)
    ]
    print('bend',found[BEND_INDEX]*.02,errors[BEND_INDEX]*.02,gains)
    return (bent, found) if min(gains) > 0 else (model, unknowns)
