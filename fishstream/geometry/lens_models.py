"""Lens models, which give the distance from the centre at which a ray lands.

To add a model, write its `radius(theta, *coefficients)` and list it in `MODELS`. Theta is the
ray's angle off the optical axis in radians, and radii are in focal lengths. The inverse, and the
angle at which the radius stops growing, are found numerically from that function alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from fishstream.geometry.space import Array

Coefficients = tuple[float, ...]

MAX_COEFFICIENTS = 32
FOLD_SEARCH_STEPS = 7200


def equidistant(theta: Array) -> Array:
    return theta


def equisolid(theta: Array) -> Array:
    return 2 * np.sin(theta / 2)


def stereographic(theta: Array) -> Array:
    return 2 * np.tan(theta / 2)


def orthographic(theta: Array) -> Array:
    return np.sin(theta)


def kannala_brandt(theta: Array, *k: float) -> Array:
    """Apply the odd polynomial of Kannala and Brandt, as in OpenCV's `fisheye` module."""
    return np.asarray(theta * polyval(theta**2, (1, *k)))


def polynomial(theta: Array, *terms: float) -> Array:
    return np.asarray(polyval(theta, (0, *terms)))


def ocamcalib(theta: Array, *inverse_polynomial: float) -> Array:
    """Apply Scaramuzza's inverse polynomial, whose variable is 0 at 90 degrees off the axis."""
    return np.asarray(polyval(theta - np.pi / 2, inverse_polynomial))


def _through_sphere(theta: Array, xi: float) -> Array:
    return np.asarray(np.sin(theta) / (np.cos(theta) + xi))


def unified(theta: Array, xi: float, *brown: float) -> Array:
    """Apply Mei's unified model with Brown's distortion, as in OpenCV's `omnidir` module."""
    k1, k2, _, _, k3 = _padded(brown, 5)
    ideal = _through_sphere(theta, xi)
    return np.asarray(ideal * polyval(ideal**2, (1, k1, k2, k3)))


def unified_tangential(theta: Array, xi: float, *brown: float) -> tuple[Array, float, float]:
    _, _, p1, p2, _ = _padded(brown, 5)
    return _through_sphere(theta, xi), p1, p2


def extended_unified(theta: Array, alpha: float, beta: float) -> Array:
    off_axis, z = np.sin(theta), np.cos(theta)
    distance = np.sqrt(beta * off_axis**2 + z**2)
    return np.asarray(off_axis / (alpha * distance + (1 - alpha) * z))


def double_sphere(theta: Array, xi: float, alpha: float) -> Array:
    off_axis, z = np.sin(theta), np.cos(theta) + xi
    return np.asarray(off_axis / (alpha * np.hypot(off_axis, z) + (1 - alpha) * z))


def pinhole(theta: Array, *brown: float) -> Array:
    """Apply OpenCV's pinhole model with rational radial distortion."""
    k1, k2, _, _, k3, k4, k5, k6 = _padded(brown, 8)
    ideal = np.tan(theta)
    gain = polyval(ideal**2, (1, k1, k2, k3)) / polyval(ideal**2, (1, k4, k5, k6))
    return np.asarray(ideal * gain)


def pinhole_tangential(theta: Array, *brown: float) -> tuple[Array, float, float]:
    _, _, p1, p2, *_ = _padded(brown, 8)
    return np.tan(theta), p1, p2


def _padded(coefficients: Coefficients, count: int) -> Coefficients:
    return coefficients + (0.0,) * (count - len(coefficients))


@dataclass(frozen=True)
class LensModel:
    """A model's functions, and the coefficients that they take."""

    radius: Callable[..., Array]
    coefficients: str = ""  # their names, for messages
    min_coefficients: int = 0
    max_coefficients: int = 0
    # Returns the undistorted radius that Brown's tangential terms act on, then p1 and p2.
    tangential: Callable[..., tuple[Array, float, float]] | None = None
    max_fov: float = 360.0


MODELS = {
    "equidistant": LensModel(equidistant),
    "equisolid": LensModel(equisolid),
    "stereographic": LensModel(stereographic, max_fov=350),
    "orthographic": LensModel(orthographic, max_fov=180),
    "kannala-brandt": LensModel(kannala_brandt, "k1, k2, ...", 1, MAX_COEFFICIENTS),
    "unified": LensModel(unified, "xi, k1, k2, p1, p2, k3", 1, 6, unified_tangential),
    "extended-unified": LensModel(extended_unified, "alpha, beta", 2, 2),
    "double-sphere": LensModel(double_sphere, "xi, alpha", 2, 2),
    "ocamcalib": LensModel(ocamcalib, "the inverse polynomial", 2, MAX_COEFFICIENTS),
    "polynomial": LensModel(polynomial, "c1, c2, ...", 1, MAX_COEFFICIENTS),
    "pinhole": LensModel(pinhole, "k1, k2, p1, p2, k3, k4, k5, k6", 0, 8, pinhole_tangential, 175),
}


@lru_cache(maxsize=64)
def fold_angle(model: str, coefficients: Coefficients) -> float:
    """Return the theta up to which the radius keeps growing. Past it, the model folds back."""
    angles = np.linspace(0, np.radians(MODELS[model].max_fov) / 2, FOLD_SEARCH_STEPS + 1)
    with np.errstate(all="ignore"):
        radii = MODELS[model].radius(angles, *coefficients)
        growing = np.isfinite(radii[1:]) & (np.diff(radii) > 0)
    return float(angles[-1] if growing.all() else angles[np.argmin(growing)])
