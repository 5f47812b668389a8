"""Fits two back-to-back lenses to each other.

`overlap` searches for rough alignments, and `pair_model` refines the best of them from coarse to
fine. Lenses of exactly 180 degrees, as renderers make them, have no overlap. They are recognised by
the continuity of the scene across their rims.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.lens_curve import CurveEstimate, recentred, rim_bend
from fishstream.estimate.overlap import (
    SCORING_STRIP,
    SECTORS,
    LensOverlap,
    SeamMatch,
    correlation,
    find_matches,
    fov_factor,
)
from fishstream.estimate.pair_model import (
    PARAM_COUNT,
    FixedKeys,
    PairModel,
    refine_pair,
    rotate_lens,
    scale_fov,
    shift_jacobian,
)
from fishstream.geometry.camera import Camera
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.space import Array, rotation
from fishstream.render.stitch.strip import NOISE, OverlapStrip

FOV_RANGE = (182.0, 250.0)
# Consumer 360 cameras stay below this FOV. A wider fit must match better by the margin, because
# edges that cross the seam at right angles match at any FOV, and a wider overlap has more of them.
USUAL_MAX_FOV, WIDE_FOV_MARGIN = 210.0, 0.12
RADIUS_FACTORS = (0.97, 1.03)  # how wrong a rim may be; all that is searched under a fixed FOV
COARSE_STRIP = OverlapStrip(step=0.5, half_width=6.0)
FINE_STRIP = OverlapStrip(step=0.25, half_width=4.5)
FINEST_STRIP = OverlapStrip(step=0.125, half_width=6.0)
ITERATIONS, FINEST_ITERATIONS = 10, 3
MAX_CANDIDATES = 3
MIN_CANDIDATE_FRACTION = 0.7  # of the best score
SINUSOID_ERROR = 0.25  # degrees
MIN_PIXELS_PER_DEGREE = 0.6
# Lenses that show unrelated things can reach nearly this match score.
MIN_MATCH = 0.2
MIN_RIM_MATCH = 0.35
# Only lenses that match this well gain anything from the finest strip.
CLOSE_MATCH = 0.9
STRONG_CENTER_PRIOR = 100.0
MAX_CURVE_COST = 0.02  # how much of the match score a curve may cost
# The curve of every real lens flattens at its rim. Lenses that match closely and bend there by less
# than this many degrees are rendered equidistant lenses, whatever a crooked room suggests.
MIN_RIM_BEND = 0.15

# Estimates the curve of two aligned equidistant lenses, from the inside of their circles.
CurveFinder = Callable[[Camera], CurveEstimate | None]

HEMISPHERE = 180.0
RING_STEP = 0.25  # degrees
INSET_PIXELS = 1.25  # the rim's own pixels are mixed with the surround
# Gaussian sigmas in ring steps. Detail is the difference of the first two blurs, and its contrast
# is normalised over the third.
FINE_BLUR, COARSE_BLUR, CONTRAST_BLUR = 2.0, 16.0, 40.0
# Across the seam the picture may change this many times as much as it does beside the seam.
MAX_JUMP = 1.35
MIN_CHANGE = 0.01  # one minus the correlation; even a flawless picture has this much
# A real lens darkens at its rim, and two such rims have only the camera's body in common.
MIN_RIM_LIGHT = 0.85


class PairFit(NamedTuple):
    """The fitted camera, with the match score of its seam before and after the fit."""

    camera: Camera  # the start, unless a better one was found
    before: float  # see LensOverlap.match_score
    after: float
    curve: CurveEstimate | None = None  # if it replaced the equidistant model

    @property
    def is_matched(self) -> bool:
        return self.after >= MIN_MATCH


def fit_pair(
    overlap: LensOverlap, start: Camera, fixed: FixedKeys, find_curve: CurveFinder
) -> PairFit:
    """Fit the FOVs, the circles, the back lens's rotation and, if possible, a lens curve.

    `fixed` holds the profile keys of each lens that must not change. The front lens keeps its
    direction. The result matches at least as well as `start`, unless it has a curve.
    """
    if overlap.pixels_per_degree(start) < MIN_PIXELS_PER_DEGREE:
        return PairFit(start, 0.0, 0.0)
    fit = _overlapping_pair(overlap, start, fixed, find_curve)
    # Edges that cross the seam at right angles match at any FOV, so a fair score proves little.
    camera, match_score = _touching_pair(overlap, start, fixed) or (start, 0.0)
    is_touching = match_score > max(fit.after, MIN_RIM_MATCH)
    return PairFit(camera, fit.before, match_score) if is_touching else fit


def _overlapping_pair(
    overlap: LensOverlap, start: Camera, fixed: FixedKeys, find_curve: CurveFinder
) -> PairFit:
    """Fit lenses that overlap. Return `start` if no better match is found."""
    before = overlap.match_score(start)
    initial = PairModel(start, overlap.size, fixed)
    score, model, params = _rough_fit(overlap, initial, FOV_RANGE[1], before >= MIN_MATCH)
    expected_max_fov = max(USUAL_MAX_FOV, _mean_fov(start) * RADIUS_FACTORS[1])
    if score >= MIN_MATCH and _mean_fov(model.camera(params)) > expected_max_fov:
        usual = _rough_fit(overlap, initial, USUAL_MAX_FOV, tries_start=True)
        if usual[0] > score - WIDE_FOV_MARGIN:
            _, model, params = usual

    params = refine_pair(overlap, model, params, FINE_STRIP, ITERATIONS)
    match_score = overlap.match_score(model.camera(params))
    if match_score < MIN_MATCH:
        return PairFit(start, before, before)
    if _may_fit_curve(model) and (curve := find_curve(model.camera(params))):
        camera = _with_curve(overlap, model, params, curve)
        after = overlap.match_score(camera) if camera else 0.0
        if camera and after > match_score - MAX_CURVE_COST:
            return PairFit(camera, before, after, curve)
    model, params = _final_refinement(overlap, model, params)
    camera = model.camera(params)
    after = overlap.match_score(camera)
    return PairFit(camera, before, after) if after > before else PairFit(start, before, before)


def _rough_fit(
    overlap: LensOverlap, model: PairModel, max_fov: float, tries_start: bool
) -> tuple[float, PairModel, Array]:
    """Refine the search's best alignments on the coarse strip. Return the best, with its score."""
    guesses = [_initial_estimate(model, match) for match in _best_matches(overlap, model, max_fov)]
    if tries_start or not guesses:
        guesses.append((model, np.zeros(PARAM_COUNT)))
    fits = []
    for candidate, guess in guesses:
        params = refine_pair(overlap, candidate, guess, COARSE_STRIP, ITERATIONS)
        fits.append((overlap.match_score(candidate.camera(params)), candidate, params))
    return max(fits, key=lambda fit: fit[0])


def _mean_fov(camera: Camera) -> float:
    return sum(lens.fov for lens in camera.lenses) / len(camera.lenses)


def _with_curve(
    overlap: LensOverlap, model: PairModel, params: Array, curve: CurveEstimate
) -> Camera | None:
    """Align the lenses again with this curve. Return None if their rims are equidistant."""
    if curve.shifts is not None:
        start = model.camera(params)
        moves = zip(start.lenses, curve.shifts, model.fixed, strict=True)
        lenses = (
            lens if "center" in fixed else recentred(lens, shift) for lens, shift, fixed in moves
        )
        start = replace(start, lenses=tuple(lenses))
        model = PairModel(start, model.size, model.fixed, curve.terms, STRONG_CENTER_PRIOR)
        params = refine_pair(overlap, model, np.zeros(PARAM_COUNT), FINE_STRIP, ITERATIONS)
    model, params = _final_refinement(overlap, replace(model, curve=curve.terms), params)
    camera = model.camera(params)
    is_flat = not curve.is_from_rotation and abs(rim_bend(model.terms(params))) < MIN_RIM_BEND
    return None if is_flat and overlap.match_score(camera) >= CLOSE_MATCH else camera


def _may_fit_curve(model: PairModel) -> bool:
    """Return whether a curve may replace the lens model.

    If both the FOV and the radius are fixed, the seam cannot move, so the model is kept too.
    """
    return all(
        lens.model == "equidistant" and "model" not in fixed and not {"fov", "radius"} <= fixed
        for lens, fixed in zip(model.start.lenses, model.fixed, strict=True)
    )


def _final_refinement(
    overlap: LensOverlap, model: PairModel, params: Array
) -> tuple[PairModel, Array]:
    """Refine once more, on the strip that suits how well the lenses already match."""

    def match_score(params: Array) -> float:
        return overlap.match_score(model.camera(params))

    camera = model.camera(params)
    if match_score(params) < CLOSE_MATCH:
        # Parallax keeps the lenses from matching everywhere, so favour where they are blended.
        narrow = refine_pair(overlap, model, params, SCORING_STRIP, ITERATIONS)
        return model, max(params, narrow, key=match_score)
    # Moving both centres looks almost like a tilt. In a close match tiny errors would decide
    # between the two, so the centres that the rims gave get a stronger prior.
    model = replace(model, center_prior_weight=STRONG_CENTER_PRIOR)
    is_sharp = overlap.pixels_per_degree(camera) * FINE_STRIP.step > 1
    strip = FINEST_STRIP if is_sharp else replace(FINEST_STRIP, step=FINE_STRIP.step)
    return model, refine_pair(overlap, model, params, strip, FINEST_ITERATIONS)


def _best_matches(overlap: LensOverlap, model: PairModel, max_fov: float) -> list[SeamMatch]:
    """Return the few best alignments of the search that differ from each other."""
    lenses = model.start.lenses
    fov = _mean_fov(model.start)
    widest = min(max_fov, *(MODELS[lens.model].max_fov for lens in lenses))
    if widest < FOV_RANGE[0] or fov < FOV_RANGE[0] / 2:
        return []
    factors = FOV_RANGE[0] / fov, widest / fov
    if any("fov" in fixed for fixed in model.fixed):
        factors = RADIUS_FACTORS
    max_roll = 0.0 if "roll" in model.fixed[1] else 180.0
    matches = find_matches(overlap, model.start, factors, max_roll, max_fov < FOV_RANGE[1])
    best = matches[:1]
    for match in matches[1:]:
        is_strong = match.score >= MIN_CANDIDATE_FRACTION * best[0].score
        if is_strong and not any(match.is_near(known) for known in best):
            best.append(match)
    return best[:MAX_CANDIDATES]


def _initial_estimate(model: PairModel, match: SeamMatch) -> tuple[PairModel, Array]:
    """Return a model at the match's FOV and roll, and the parameters that fit its sinusoids."""
    pairs = zip(model.start.lenses, model.fixed, strict=True)
    front, back = (scale_fov(lens, fov_factor(match.across), fixed) for lens, fixed in pairs)
    if "roll" not in model.fixed[1]:
        back = rotate_lens(back, rotation(roll=-match.along))
    model = replace(model, start=replace(model.start, lenses=(front, back)))
    columns = (np.arange(SECTORS) + 0.5) * COARSE_STRIP.shape[1] / SECTORS - 0.5
    seam = np.array([(COARSE_STRIP.shape[0] - 1) / 2])
    jacobian = shift_jacobian(model, np.zeros(PARAM_COUNT), COARSE_STRIP, columns, seam)
    jacobian = jacobian.reshape(-1, PARAM_COUNT)
    jacobian *= COARSE_STRIP.step
    hessian = jacobian.T @ jacobian + SINUSOID_ERROR**2 * SECTORS * np.eye(PARAM_COUNT) / 4
    return model, np.linalg.solve(hessian, jacobian.T @ match.sinusoids.ravel())


def _touching_pair(
    overlap: LensOverlap, start: Camera, fixed: FixedKeys
) -> tuple[Camera, float] | None:
    """Return two 180 degree lenses and their rims' correlation, if the scene is continuous."""
    pairs = zip(start.lenses, fixed, strict=True)
    if any("fov" in keys and lens.fov != HEMISPHERE for lens, keys in pairs):
        return None
    front, back = (lens.with_fov(HEMISPHERE) for lens in start.lenses)
    rings = _rings(overlap, replace(start, lenses=(front, back)))
    if rings[1:3].mean() < MIN_RIM_LIGHT * rings[::3].mean():
        return None
    front_inner, front_rim, back_rim, back_inner = _detail(rings)

    def across(roll: int) -> float:
        return correlation(front_rim, np.roll(back_rim, -round(roll / RING_STEP), axis=1))

    roll = max((0,) if "roll" in fixed[1] else (0, 90, 180, -90), key=across)
    beside = (correlation(front_inner, front_rim) + correlation(back_inner, back_rim)) / 2
    if 1 - across(roll) > MAX_JUMP * (1 - beside + MIN_CHANGE):
        return None
    if roll:
        back = rotate_lens(back, rotation(roll=roll))
    return replace(start, lenses=(front, back)), across(roll)


def _rings(overlap: LensOverlap, camera: Camera) -> Array:
    """Sample two rings on each side of the seam, shaped (rings, frames, columns)."""
    greys = overlap.greys(camera, RING_STEP)
    size = greys[0].shape[1], greys[0].shape[0]
    inset = np.degrees(INSET_PIXELS / camera.pixels_per_radian(size))
    strip = OverlapStrip(RING_STEP, RING_STEP)
    rows = (inset * np.array([-3, -1, 1, 3]) - strip.offsets[0]) / RING_STEP
    rays = strip.rays(np.arange(strip.shape[1]), rows).vectors() @ camera.lenses[0].pose.T
    sides = zip(camera.lenses, np.split(rays, 2), strict=True)
    positions = np.vstack([lens.project(own, size) for lens, own in sides]).astype(np.float32)
    rings = [
        cv2.remap(grey, positions, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
        for grey in greys
    ]
    return np.stack(rings, axis=1).astype(np.float32)


def _detail(rings: Array) -> Array:
    """Return the band-passed rings, with their contrast normalised."""
    detail = _blurred(rings, FINE_BLUR) - _blurred(rings, COARSE_BLUR)
    return np.asarray(detail / np.sqrt(_blurred(detail**2, CONTRAST_BLUR) + NOISE**2))


def _blurred(rings: Array, sigma: float) -> Array:
    """Blur each ring with a Gaussian that wraps around."""
    response = np.exp(-2 * (np.pi * sigma * np.fft.rfftfreq(rings.shape[-1])) ** 2)
    return np.fft.irfft(np.fft.rfft(rings) * response)
