"""From how two lenses' pictures of the same things differ, to what would make them alike."""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.geometry.space import Array

# Darkening is a broad fall and a steep one at the very rim, as powers of the radius.
DARKENING_POWERS = np.array([4, 24], np.float32)
# Darkening that the overlap barely shows is held back: by this, plus a share of the cells' scatter.
LEAST_DOUBT, DOUBT_PER_SCATTER = 0.004, 0.7
MOST_DARKENING = np.array([0.5, 0.4])
# Differences are natural logarithms. Cells further off than these show different things.
TOLERANCES = (0.6, 0.3, 0.2, 0.2)
LOCAL_TOLERANCE, LOCAL_COLOUR_TOLERANCE = 0.5, 0.12
COLOUR_SCATTER = 0.07  # more than this around the seam is flare, not white balance
LOCAL_BLUR = 1.0  # in cells
LOCAL_DOUBT = 0.1  # the weight at which a place gets half of its own correction
# Lenses are balanced fully if this share of their overlap agrees, and not at all below the first.
AGREEING_SHARES = (0.2, 0.35)
# Likewise by their difference: no camera exposes its lenses three times apart.
LIKELY_DIFFERENCES = (0.9, 1.1)
TINY = 1e-9


class Balance(NamedTuple):
    """By how much the front lens exceeds the back one in each channel, and how both darken."""

    overall: Array  # (channels,)
    local: Array  # (cells around the seam, channels), on top of that
    darkening: Array  # one term for each power


def darkening_terms(radii: Array) -> Array:
    return np.asarray(radii[..., None] ** DARKENING_POWERS)


def find_balance(differences: Array, weights: Array, terms: Array, grey: Array) -> Balance:
    """For cells shaped (across the seam, around it).

    `differences` are front less back in each channel, `terms` the same of `darkening_terms`, and
    `grey` is how the channels change with brightness alone.
    """
    brightness = differences @ grey / (grey @ grey)
    design = np.dstack([np.ones_like(brightness), -terms])
    solution = np.array([_median(brightness, weights), 0, 0])
    for tolerance in TOLERANCES:
        errors = brightness - design @ solution
        trusted = weights * _closeness(errors, tolerance)
        scatter = np.sqrt(np.sum(trusted * errors**2) / (trusted.sum() + TINY))
        solution = _solve(design, brightness, trusted, LEAST_DOUBT + DOUBT_PER_SCATTER * scatter)

    darkening = solution[1:]
    level = differences + (terms @ darkening)[..., None] * grey
    overall = _overall(level, trusted, grey)
    local = _around_the_seam(level - overall, weights, grey)
    belief = np.interp(trusted.sum() / (weights.sum() + TINY), AGREEING_SHARES, (0, 1))
    belief *= np.interp(np.abs(overall).max(), LIKELY_DIFFERENCES, (1, 0))
    return Balance(belief * overall, belief * local, belief * darkening)


def _median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights + TINY, method="inverted_cdf"))


def _closeness(errors: Array, tolerance: float) -> Array:
    return np.asarray(np.maximum(1 - (errors / tolerance) ** 2, 0) ** 2)


def _solve(design: Array, brightness: Array, weights: Array, doubt: float) -> Array:
    shares = weights / (weights.sum() + TINY)
    normal = np.einsum("rc,rci,rcj->ij", shares, design, design)
    normal += np.diag(np.square([TINY, doubt, doubt]))
    solution = np.linalg.solve(normal, np.einsum("rc,rci,rc->i", shares, design, brightness))
    solution[1:] = np.clip(solution[1:], 0, MOST_DARKENING)
    return np.asarray(solution)


def _overall(differences: Array, weights: Array, grey: Array) -> Array:
    """The mean difference. Its colour counts only as far as the whole seam agrees on it."""
    shares = weights[..., None] / (weights.sum() + TINY)
    brightness = (differences @ grey / (grey @ grey))[..., None] * grey
    colours = differences - brightness
    colour = np.sum(shares * colours, axis=(0, 1))
    scatter = np.sqrt(np.sum(shares * (colours - colour) ** 2))
    belief = 1 / (1 + (scatter / COLOUR_SCATTER) ** 4)
    return np.asarray(np.sum(shares * brightness, axis=(0, 1)) + belief * colour)


def _around_the_seam(errors: Array, weights: Array, grey: Array) -> Array:
    """What is left at each place along the seam, as flare leaves it, smoothed."""
    brightness = errors @ grey / (grey @ grey)
    colour = np.abs(errors - brightness[..., None] * grey).max(axis=-1)
    trusted = weights * _closeness(brightness, LOCAL_TOLERANCE)
    trusted *= _closeness(colour, LOCAL_COLOUR_TOLERANCE)
    sums = np.sum(trusted[..., None] * np.dstack([errors, np.ones_like(weights)]), axis=0)
    thrice = cv2.GaussianBlur(np.tile(sums, (3, 1)), (1, 0), 0, sigmaY=LOCAL_BLUR)
    smooth = thrice[len(sums) : -len(sums)]
    return np.asarray(smooth[:, :-1] / (smooth[:, -1:] + LOCAL_DOUBT))
