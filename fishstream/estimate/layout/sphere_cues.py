"""Signs that a picture covers the whole sphere: it wraps around, and it is smeared at the poles."""

import numpy as np

from fishstream.estimate.rim.ellipse import Floats

# Neighbouring columns beside the seam show how much change one column's step should bring.
SEAM_NEIGHBOURS = 4
SEAM_ALLOWANCE = 2.5
# The scene must vary along the seam by this many times the mismatch across it.
SEAM_CONTRAST = 4.0
# In levels: compression treats the two sides separately.
SEAM_NOISE = 0.5
# Columns this share of the width apart must differ far more than the two at the seam.
DISTANT_SHARES = (0.05, 0.1, 0.2)
DISTANT_FACTOR = 1.8
POLE_SHARE = 0.015
MOST_POLE_DETAIL = 0.35


def wraps_around(picture: Floats) -> bool:
    """Whether the last column continues into the first, and not merely by being plain."""
    width = picture.shape[1]
    seam = _difference(picture[:, 0], picture[:, -1])
    beside = np.roll(picture, SEAM_NEIGHBOURS, axis=1)[:, : 2 * SEAM_NEIGHBOURS]
    steps = np.abs(np.diff(beside, axis=1)).mean(axis=(0, 2))
    neighbours = np.delete(steps, SEAM_NEIGHBOURS - 1).max()
    if seam > SEAM_ALLOWANCE * neighbours + SEAM_NOISE:
        return False
    # Plain sides, as in a dark surround, match each other whatever lies between them.
    darker, lighter = np.percentile(picture[:, 0], (15, 85), axis=0)
    if (lighter - darker).max() <= SEAM_CONTRAST * (seam + SEAM_NOISE):
        return False
    gaps = [round(share * width) for share in DISTANT_SHARES]
    distant = np.mean([_difference(picture[:, gap], picture[:, -1 - gap]) for gap in gaps])
    return bool(distant > DISTANT_FACTOR * seam + SEAM_NOISE)


def has_poles(picture: Floats) -> bool:
    """Whether the top and bottom rows, each one point of a sphere, change little along them."""
    detail = np.abs(np.diff(picture, axis=1)).mean(axis=(1, 2))
    rows = max(1, round(POLE_SHARE * len(detail)))
    at_poles = max(detail[:rows].mean(), detail[-rows:].mean())
    return bool(at_poles < MOST_POLE_DETAIL * np.percentile(detail, 80))


def _difference(first: Floats, second: Floats) -> float:
    return float(np.abs(first - second).mean())
