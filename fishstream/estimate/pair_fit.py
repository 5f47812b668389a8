"""Fits two back-to-back lenses to each other: a wide search, then refinement of the best finds."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.lens_curve import CurveEstimate, recentred, rim_bend
from fishstream.estimate.overlap import (
    JUDGED_BELT,
    SECTORS,
    Match,
    Overlap,
    correlation,
    find_matches,
    fov_factor,
)
from fishstream.estimate.pair_model import (
    UNKNOWNS,
    Fixed,
    PairModel,
    refine,
    shift_rates,
    turned,
    widened,
)
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Array, rotation
from fishstream.render.stitch.strip import NOISE, OverlapStrip

FOVS = (182.0, 250.0)
RADIUS_FACTORS = (0.97, 1.03)  # how wrong a rim may be; all that is searched under a fixed FOV
COARSE, FINE, FINEST = OverlapStrip(0.5, 6.0), OverlapStrip(0.25, 4.5), OverlapStrip(0.125, 6.0)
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

HEMISPHERE = 180.0
STEP = 0.25  # degrees
INSET_PIXELS = 1.25  # the rim's own pixels are mixed with the surround
# In steps: detail is the difference of two blurs, brought to even contrast over a third.
FINE_BLUR, COARSE_BLUR, CONTRAST_BLUR = 2.0, 16.0, 40.0
# Across the seam the picture may change this many times as much as it does beside the seam.
MOST_JUMP = 1.35
LEAST_CHANGE = 0.01  # as lost correlation; even a flawless picture has this much
# Glass fades out at its rim, and what two such rims have in common is the camera's body.
LEAST_RIM_LIGHT = 0.85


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
    belt = FINEST if is_sharp else replace(FINEST, step=FINE.step)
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


def touching_pair(overlap: Overlap, start: Camera, fixed: Fixed) -> tuple[Camera, float] | None:
    """Two hemispheres and the correlation of their rims, if the scene runs on across them."""
    pairs = zip(start.lenses, fixed, strict=True)
    if any("fov" in keys and lens.fov != HEMISPHERE for lens, keys in pairs):
        return None
    front, back = (lens.with_fov(HEMISPHERE) for lens in start.lenses)
    rings = _rings(overlap, replace(start, lenses=(front, back)))
    if rings[1:3].mean() < LEAST_RIM_LIGHT * rings[::3].mean():
        return None
    front_inner, front_rim, back_rim, back_inner = _detail(rings)

    def across(roll: int) -> float:
        return correlation(front_rim, np.roll(back_rim, -round(roll / STEP), axis=1))

    roll = max((0,) if "roll" in fixed[1] else (0, 90, 180, -90), key=across)
    beside = (correlation(front_inner, front_rim) + correlation(back_inner, back_rim)) / 2
    if 1 - across(roll) > MOST_JUMP * (1 - beside + LEAST_CHANGE):
        return None
    if roll:
        back = turned(back, rotation(roll=roll))
    return replace(start, lenses=(front, back)), across(roll)


def _rings(overlap: Overlap, camera: Camera) -> Array:
    """Four evenly spaced rings, two on each side of the seam, shaped (rings, frames, columns)."""
    greys = overlap.greys(camera, STEP)
    size = greys[0].shape[1], greys[0].shape[0]
    inset = np.degrees(INSET_PIXELS / camera.pixels_per_radian(size))
    belt = OverlapStrip(STEP, STEP)
    rows = (inset * np.array([-3, -1, 1, 3]) - belt.offsets[0]) / STEP
    rays = belt.rays(np.arange(belt.shape[1]), rows).vectors() @ camera.lenses[0].pose.T
    sides = zip(camera.lenses, np.split(rays, 2), strict=True)
    places = np.vstack([lens.project(own, size) for lens, own in sides]).astype(np.float32)
    rings = [
        cv2.remap(grey, places, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        for grey in greys
    ]
    return np.stack(rings, axis=1).astype(np.float32)


def _detail(rings: Array) -> Array:
    detail = _blurred(rings, FINE_BLUR) - _blurred(rings, COARSE_BLUR)
    return np.asarray(detail / np.sqrt(_blurred(detail**2, CONTRAST_BLUR) + NOISE**2))


def _blurred(rings: Array, sigma: float) -> Array:
    """By a Gaussian that wraps around."""
    response = np.exp(-2 * (np.pi * sigma * np.fft.rfftfreq(rings.shape[-1])) ** 2)
    return np.fft.irfft(np.fft.rfft(rings) * response)
