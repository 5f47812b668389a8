"""Models how a real lens deviates from the equidistant projection, with a Gaussian prior.

The *nominal* angle of a pixel is the angle that an equidistant lens would see there. A curve gives
the nominal angle at which a ray lands when it is `t` radians off the axis:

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

TERM_COUNT = 5
RIGHT_ANGLE = np.pi / 2
# c1 to c4, fitted to published calibrations out to 100 degrees. At 45 degrees the first two lie 2
# degrees inside the equidistant projection and the next two as far outside. All flatten at the rim.
KNOWN_LENSES = np.array(
    [
        [0.0386, 0.1511, -0.1452, 0.0230],  # Insta360 X5
        [0.1112, 0.0991, -0.1700, 0.0333],  # DJI Osmo 360
        [0.0866, -0.1338, 0.0479, -0.0202],  # Insta360 ONE RS 1-inch, front
        [0.1210, -0.2925, 0.1879, -0.0610],  # Insta360 ONE RS 1-inch, back
        [-0.0685, 0.0021, 0.0, 0.0],  # between the equidistant and the equisolid projection
        [0.0, 0.0, 0.0, 0.0],
    ]
)
# Any other lens may also differ from a mixture of those: by so many degrees at these angles.
OTHER_LENS_ANGLES = np.radians([25, 55, 80, 100])
OTHER_LENS_SPREAD = np.radians([0.03, 0.03, 0.03, 0.12])
# The overlap of two lenses shows only how the curve bends between these nominal angles.
RIM_ANGLES = np.radians([85, 95])
SEAM_SCALE_ERROR = 0.003  # the relative FOV error that parallax can cause in a seam fit
# A lens ends where its radial scale falls to this fraction of the scale at 90 degrees.
MIN_SLOPE = 0.25
ANGLES = np.linspace(0, np.pi, 721)


def curve_basis(angles: Array) -> Array:
    """Return what each term adds to the nominal angle, shaped (..., TERM_COUNT)."""
    powers = polyvander((angles / RIGHT_ANGLE) ** 2, TERM_COUNT - 1) - (np.arange(TERM_COUNT) > 0)
    return np.asarray(angles[..., None] * powers)


BASIS = curve_basis(ANGLES)


class CurveEstimate(NamedTuple):
    """A Gaussian distribution over the terms of a curve: a prior or a posterior."""

    terms: Array  # c0 to c4
    covariance: Array
    # The shift of each lens's centre, in nominal radians. Only self-calibration estimates it.
    shifts: Array | None = None

    @property
    def is_from_rotation(self) -> bool:
        return self.shifts is not None

    def rms_deviation(self, max_theta: float) -> float:
        """Return the RMS degrees by which the curve moves rays, out to `max_theta` radians."""
        return float(np.degrees(np.sqrt(self.terms @ _mean_squares(max_theta) @ self.terms)))

    def error(self, max_theta: float) -> float:
        """Return the RMS standard error of a ray in degrees, out to `max_theta` radians."""
        return float(np.degrees(np.sqrt(np.sum(self.covariance * _mean_squares(max_theta)))))

    def fov_margin(self, max_theta: float) -> float:
        """Return two standard errors of the FOV in degrees, for a rim at `max_theta` radians."""
        rim = np.array([max_theta])
        jacobian = curve_basis(rim)[0] / nominal_slope(rim, self.terms)
        return float(4 * np.degrees(np.sqrt(jacobian @ self.covariance @ jacobian)))

    def significance(self) -> float:
        """Return the Mahalanobis distance of the curve from the equidistant projection."""
        return float(np.sqrt(self.terms @ np.linalg.pinv(self.covariance) @ self.terms))

    def without_scale(self) -> "CurveEstimate":
        """Return the estimate without `c0`, since a seam decides where 90 degrees lies."""
        kept = np.arange(TERM_COUNT) > 0
        return self._replace(
            terms=self.terms * kept, covariance=self.covariance * np.outer(kept, kept)
        )


def _mean_squares(max_theta: float) -> Array:
    """Return the Gram matrix of the basis, averaged over the sphere out to `max_theta`."""
    weights = np.sin(ANGLES) * (max_theta >= ANGLES)
    return np.asarray((BASIS.T * weights) @ BASIS / weights.sum())


def curve_prior(scale_error: float, spread_factor: float = 1.0) -> CurveEstimate:
    """Return the distribution of real lenses, with its spread multiplied by `spread_factor`.

    `scale_error` is the relative standard error of the FOV.
    """
    others = np.linalg.inv(curve_basis(OTHER_LENS_ANGLES)[:, 1:]) * OTHER_LENS_SPREAD
    covariance = np.zeros((TERM_COUNT, TERM_COUNT))
    covariance[0, 0] = scale_error**2
    covariance[1:, 1:] = (np.cov(KNOWN_LENSES.T) + others @ others.T) * spread_factor**2
    return CurveEstimate(np.append(0.0, KNOWN_LENSES.mean(axis=0)), covariance)


def rim_bend(terms: Array) -> float:
    """Return the degrees by which two such lenses, read as equidistant, differ beside the seam."""
    return float(np.degrees(true_angles(RIM_ANGLES, terms)[0].sum() - RIM_ANGLES.sum()))


def _rim_terms() -> Array:
    """Return the terms that give one degree of `rim_bend` and change the hemisphere least."""
    jacobian = -np.degrees(curve_basis(RIM_ANGLES).sum(axis=0))[1:]
    direction = np.linalg.solve(_mean_squares(RIGHT_ANGLE)[1:, 1:], jacobian)
    return np.append(0.0, direction / (direction @ jacobian))


RIM_TERMS = _rim_terms()


def nominal_slope(angles: Array, terms: Array) -> Array:
    """Return the derivative of the nominal angle by the true angle."""
    linear = 1 + terms[0] - terms[1:].sum()
    higher = terms[1:] * (2 * np.arange(1, TERM_COUNT) + 1)
    return np.asarray(polyval((angles / RIGHT_ANGLE) ** 2, np.append(linear, higher)))


def _table(terms: Array) -> tuple[Array, Array]:
    """Return a table of true and nominal angles, up to the angle at which the lens ends."""
    nominal = ANGLES + BASIS @ terms
    is_growing = nominal_slope(ANGLES, terms) > MIN_SLOPE
    count = max(int(np.argmin(np.append(is_growing, False))), 2)
    return ANGLES[:count], nominal[:count]


def true_angles(nominal: Array, terms: Array) -> tuple[Array, Array]:
    """Return the true angles for nominal angles, and their derivatives by each term."""
    angles, table = _table(terms)
    found = np.interp(nominal, table, angles)
    return found, -curve_basis(found) / nominal_slope(found, terms)[..., None]


def recentred(lens: Lens, shift: Array) -> Lens:
    """Return an equidistant lens with its centre moved by `shift`, in nominal radians."""
    x, y = lens.center + lens.shear @ shift / lens.max_theta * lens.radius
    return replace(lens, center=(float(x), float(y)))


def curved(lens: Lens, terms: Array) -> Lens:
    """Convert an equidistant lens to the Kannala-Brandt lens with this curve.

    The image circle is kept, unless the curve ends inside it.
    """
    angles, table = _table(terms)
    nominal_rim = np.radians(lens.fov / 2)
    radius_factor = float(min(table[-1] / nominal_rim, 1))
    linear_term = 1 + terms[0] - terms[1:].sum()
    coefficients = terms[1:] / (linear_term * RIGHT_ANGLE ** (2 * np.arange(1, TERM_COUNT)))
    return replace(
        lens,
        model="kannala-brandt",
        coefficients=tuple(coefficients.tolist()),
        fov=2 * float(np.degrees(np.interp(nominal_rim, table, angles))),
        radius=(lens.radius[0] * radius_factor, lens.radius[1] * radius_factor),
    )
