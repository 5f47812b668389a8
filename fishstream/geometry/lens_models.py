"""Lens models: how far from the centre a ray lands, given its angle off the axis.

To add a model, write its `radius(angle, *coefficients)` and list it in `MODELS`. Angles are in
radians and radii in focal lengths. Where a model folds back is found from that function alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from fishstream.geometry.space import Array

Coefficients = tuple[float, ...]

MOST_TERMS = 32
FOLD_SEARCH_STEPS = 7200


def equidistant(angle: Array) -> Array:
    return angle


def equisolid(angle: Array) -> Array:
    return 2 * np.sin(angle / 2)


def stereographic(angle: Array) -> Array:
    return 2 * np.tan(angle / 2)


def orthographic(angle: Array) -> Array:
    return np.sin(angle)


def kannala_brandt(angle: Array, *k: float) -> Array:
    return np.asarray(angle * polyval(angle**2, (1, *k)))


def polynomial(angle: Array, *terms: float) -> Array:
    return np.asarray(polyval(angle, (0, *terms)))


def ocamcalib(angle: Array, *inverse_polynomial: float) -> Array:
    return np.asarray(polyval(angle - np.pi / 2, inverse_polynomial))


def _through_sphere(angle: Array, xi: float) -> Array:
    return np.asarray(np.sin(angle) / (np.cos(angle) + xi))


def unified(angle: Array, xi: float, *brown: float) -> Array:
    k1, k2, _, _, k3 = _padded(brown, 5)
    ideal = _through_sphere(angle, xi)
    return np.asarray(ideal * polyval(ideal**2, (1, k1, k2, k3)))


def unified_tangential(angle: Array, xi: float, *brown: float) -> tuple[Array, float, float]:
    _, _, p1, p2, _ = _padded(brown, 5)
    return _through_sphere(angle, xi), p1, p2


def extended_unified(angle: Array, alpha: float, beta: float) -> Array:
    off_axis, z = np.sin(angle), np.cos(angle)
    distance = np.sqrt(beta * off_axis**2 + z**2)
    return np.asarray(off_axis / (alpha * distance + (1 - alpha) * z))


def double_sphere(angle: Array, xi: float, alpha: float) -> Array:
    off_axis, z = np.sin(angle), np.cos(angle) + xi
    return np.asarray(off_axis / (alpha * np.hypot(off_axis, z) + (1 - alpha) * z))


def pinhole(angle: Array, *brown: float) -> Array:
    k1, k2, _, _, k3, k4, k5, k6 = _padded(brown, 8)
    ideal = np.tan(angle)
    gain = polyval(ideal**2, (1, k1, k2, k3)) / polyval(ideal**2, (1, k4, k5, k6))
    return np.asarray(ideal * gain)


def pinhole_tangential(angle: Array, *brown: float) -> tuple[Array, float, float]:
    _, _, p1, p2, *_ = _padded(brown, 8)
    return np.tan(angle), p1, p2


def _padded(coefficients: Coefficients, count: int) -> Coefficients:
    return coefficients + (0.0,) * (count - len(coefficients))


@dataclass(frozen=True)
class LensModel:
    radius: Callable[..., Array]
    coefficients: str = ""  # their names, for messages
    fewest: int = 0
    most: int = 0
    # The undistorted radius that Brown's tangential terms act on, then p1 and p2.
    tangential: Callable[..., tuple[Array, float, float]] | None = None
    max_fov: float = 360.0


MODELS = {
    "equidistant": LensModel(equidistant),
    "equisolid": LensModel(equisolid),
    "stereographic": LensModel(stereographic, max_fov=350),
    "orthographic": LensModel(orthographic, max_fov=180),
    "kannala-brandt": LensModel(kannala_brandt, "k1, k2, ...", 1, MOST_TERMS),
    "unified": LensModel(unified, "xi, k1, k2, p1, p2, k3", 1, 6, unified_tangential),
    "extended-unified": LensModel(extended_unified, "alpha, beta", 2, 2),
    "double-sphere": LensModel(double_sphere, "xi, alpha", 2, 2),
    "ocamcalib": LensModel(ocamcalib, "the inverse polynomial", 2, MOST_TERMS),
    "polynomial": LensModel(polynomial, "c1, c2, ...", 1, MOST_TERMS),
    "pinhole": LensModel(pinhole, "k1, k2, p1, p2, k3, k4, k5, k6", 0, 8, pinhole_tangential, 175),
}


@lru_cache(maxsize=64)
def fold_angle(model: str, coefficients: Coefficients) -> float:
    """The angle off the axis, in radians, up to which the radius keeps growing."""
    angles = np.linspace(0, np.radians(MODELS[model].max_fov) / 2, FOLD_SEARCH_STEPS + 1)
    with np.errstate(all="ignore"):
        radii = MODELS[model].radius(angles, *coefficients)
        growing = np.isfinite(radii[1:]) & (np.diff(radii) > 0)
    return float(angles[-1] if growing.all() else angles[np.argmin(growing)])
