"""How a real lens departs from the equidistant rule, and a Gaussian prior from real lenses.

An equidistant reading of a pixel gives the *nominal* angle. A curve gives the nominal angle at
which a ray lands when it is `t` radians off the axis:

    nominal = t (1 + c0 + c1 (u - 1) + c2 (u^2 - 1) + c3 (u^3 - 1) + c4 (u^4 - 1))

Here `u` is the square of `t` over 90 degrees. This is the Kannala-Brandt model, arranged so that
only `c0` moves the rays at 90 degrees, where two lenses join.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander

from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Array

TERMS = 5
QUARTER_TURN = np.pi / 2
# c1 to c4, fitted to published calibrations out to 100 degrees. At 45 degrees the first two lie 2
# degrees inside the equidistant rule and the next two as far outside it. All turn over at the rim.
KNOWN_LENSES = np.array(
    [
        [0.0386, 0.1511, -0.1452, 0.0230],  # Insta360 X5
        [0.1112, 0.0991, -0.1700, 0.0333],  # DJI Osmo 360
        [0.0866, -0.1338, 0.0479, -0.0202],  # Insta360 ONE RS 1-inch, front
        [0.1210, -0.2925, 0.1879, -0.0610],  # Insta360 ONE RS 1-inch, back
        [-0.0685, 0.0021, 0.0, 0.0],  # between the equidistant and the equisolid rule
        [0.0, 0.0, 0.0, 0.0],
    ]
)
# Any other lens may also differ from a mixture of those: by so many degrees at these angles.
OTHER_LENS_ANGLES = np.radians([25, 55, 80, 100])
OTHER_LENS_SPREAD = np.radians([0.03, 0.03, 0.03, 0.12])
# The overlap of two lenses shows only how the curve bends between these nominal angles.
RIM_ANGLES = np.radians([85, 95])
SEAM_SCALE_ERROR = 0.003  # the share by which near things may bias the FOV that joins a seam
# A lens ends where its picture is squeezed to this share of the scale at 90 degrees.
LEAST_SLOPE = 0.25
ANGLES = np.linspace(0, np.pi, 721)


def basis(angles: Array) -> Array:
    """What each term adds to the nominal angle, shaped (..., TERMS)."""
    powers = polyvander((angles / QUARTER_TURN) ** 2, TERMS - 1) - (np.arange(TERMS) > 0)
    return np.asarray(angles[..., None] * powers)


BASIS = basis(ANGLES)


class CurveEstimate(NamedTuple):
    terms: Array  # c0 to c4
    covariance: Array
    # Of each lens's centre, in nominal radians. Only a turning camera shows them.
    shifts: Array | None = None

    @property
    def is_from_turning(self) -> bool:
        return self.shifts is not None

    def departure(self, reach: float) -> float:
        """How far the curve moves rays, in degrees: the RMS out to `reach` radians."""
        return float(np.degrees(np.sqrt(self.terms @ _mean_squares(reach) @ self.terms)))

    def error(self, reach: float) -> float:
        """The standard error of a ray, in degrees: the RMS out to `reach` radians."""
        return float(np.degrees(np.sqrt(np.sum(self.covariance * _mean_squares(reach)))))

    def fov_margin(self, reach: float) -> float:
        """Two standard errors, in degrees, of the FOV of a lens that ends at `reach` radians."""
        rim = np.array([reach])
        by_terms = basis(rim)[0] / nominal_slope(rim, self.terms)
        return float(4 * np.degrees(np.sqrt(by_terms @ self.covariance @ by_terms)))

    def significance(self) -> float:
        """How many standard errors the curve lies from the equidistant rule (Mahalanobis)."""
        return float(np.sqrt(self.terms @ np.linalg.pinv(self.covariance) @ self.terms))

    def with_scale_known(self) -> "CurveEstimate":
        """Without `c0`, for two lenses: their seam decides where 90 degrees lies."""
        kept = np.arange(TERMS) > 0
        return self._replace(
            terms=self.terms * kept, covariance=self.covariance * np.outer(kept, kept)
        )


def _mean_squares(reach: float) -> Array:
    """The products of the basis functions, averaged over the part of the sphere within reach."""
    weights = np.sin(ANGLES) * (reach >= ANGLES)
    return np.asarray((BASIS.T * weights) @ BASIS / weights.sum())


def prior(scale_error: float, looseness: float = 1.0) -> CurveEstimate:
    """What real lenses are like, with every spread times `looseness`.

    The FOV may be wrong by the share `scale_error`.
    """
    others = np.linalg.inv(basis(OTHER_LENS_ANGLES)[:, 1:]) * OTHER_LENS_SPREAD
    covariance = np.zeros((TERMS, TERMS))
    covariance[0, 0] = scale_error**2
    covariance[1:, 1:] = (np.cov(KNOWN_LENSES.T) + others @ others.T) * looseness**2
    return CurveEstimate(np.append(0.0, KNOWN_LENSES.mean(axis=0)), covariance)


def rim_bend(terms: Array) -> float:
    """The degrees by which two such lenses, read as equidistant, disagree beside their seam."""
    return float(np.degrees(true_angles(RIM_ANGLES, terms)[0].sum() - RIM_ANGLES.sum()))


def _rim_terms() -> Array:
    """The terms that give one degree of `rim_bend`, and change the hemisphere least."""
    by_terms = -np.degrees(basis(RIM_ANGLES).sum(axis=0))[1:]
    direction = np.linalg.solve(_mean_squares(QUARTER_TURN)[1:, 1:], by_terms)
    return np.append(0.0, direction / (direction @ by_terms))


RIM_TERMS = _rim_terms()


def nominal_slope(angles: Array, terms: Array) -> Array:
    """How fast the nominal angle grows with the true one."""
    linear = 1 + terms[0] - terms[1:].sum()
    higher = terms[1:] * (2 * np.arange(1, TERMS) + 1)
    return np.asarray(polyval((angles / QUARTER_TURN) ** 2, np.append(linear, higher)))


def _table(terms: Array) -> tuple[Array, Array]:
    """True angles and their nominal angles, as far as the lens can have a picture."""
    nominal = ANGLES + BASIS @ terms
    is_growing = nominal_slope(ANGLES, terms) > LEAST_SLOPE
    count = max(int(np.argmin(np.append(is_growing, False))), 2)
    return ANGLES[:count], nominal[:count]


def true_angles(nominal: Array, terms: Array) -> tuple[Array, Array]:
    """The angles off the axis for nominal ones, and their derivatives by each term."""
    angles, table = _table(terms)
    found = np.interp(nominal, table, angles)
    return found, -basis(found) / nominal_slope(found, terms)[..., None]


def recentred(lens: Lens, shift: Array) -> Lens:
    """An equidistant lens with its centre moved by so many nominal radians."""
    x, y = lens.center + lens.shear @ shift / lens.max_theta * lens.radius
    return replace(lens, center=(float(x), float(y)))


def curved(lens: Lens, terms: Array) -> Lens:
    """An equidistant lens as the Kannala-Brandt lens with this curve.

    The circle stays, unless the curve ends inside it.
    """
    angles, table = _table(terms)
    nominal_rim = np.radians(lens.fov / 2)
    shrink = float(min(table[-1] / nominal_rim, 1))
    linear_term = 1 + terms[0] - terms[1:].sum()
    coefficients = terms[1:] / (linear_term * QUARTER_TURN ** (2 * np.arange(1, TERMS)))
    return replace(
        lens,
        model="kannala-brandt",
        coefficients=tuple(coefficients.tolist()),
        fov=2 * float(np.degrees(np.interp(nominal_rim, table, angles))),
        radius=(lens.radius[0] * shrink, lens.radius[1] * shrink),
    )
