"""Each lens model as its authors give it: from a ray (x, y, z) to a point in focal lengths.

The product works with angles instead, so the two share no arithmetic.
"""

import numpy as np


def _by_angle(radius_of):
    def formula(x, y, z, *terms):
        n = np.hypot(x, y)
        radius = radius_of(np.arccos(z / np.sqrt(n * n + z * z)), *terms)
        return radius * x / n, radius * y / n

    return formula


def _brown(a, b, k1=0, k2=0, p1=0, p2=0, k3=0, k4=0, k5=0, k6=0):
    s = a * a + b * b
    gain = (1 + k1 * s + k2 * s**2 + k3 * s**3) / (1 + k4 * s + k5 * s**2 + k6 * s**3)
    return (
        a * gain + 2 * p1 * a * b + p2 * (s + 2 * a * a),
        b * gain + 2 * p2 * a * b + p1 * (s + 2 * b * b),
    )


def _unified(x, y, z, xi, *brown):
    depth = z + xi * np.sqrt(x * x + y * y + z * z)
    return _brown(x / depth, y / depth, *brown)


def _extended_unified(x, y, z, alpha, beta):
    depth = alpha * np.sqrt(beta * (x * x + y * y) + z * z) + (1 - alpha) * z
    return x / depth, y / depth


def _double_sphere(x, y, z, xi, alpha):
    shifted = xi * np.sqrt(x * x + y * y + z * z) + z
    depth = alpha * np.sqrt(x * x + y * y + shifted**2) + (1 - alpha) * shifted
    return x / depth, y / depth


def _ocamcalib(x, y, z, *inverse):
    n = np.hypot(x, y)
    rho = np.polyval(inverse[::-1], np.arctan(-z / n))
    return rho * x / n, rho * y / n


FORMULAS = {
    "equidistant": _by_angle(lambda t: t),
    "equisolid": _by_angle(lambda t: np.sqrt(2 - 2 * np.cos(t))),
    "stereographic": lambda x, y, z: _extended_unified(x, y, z, 0.5, 1),
    "orthographic": lambda x, y, z: _extended_unified(x, y, z, 1, 1),
    "kannala-brandt": _by_angle(
        lambda t, k1, k2, k3, k4: t + k1 * t**3 + k2 * t**5 + k3 * t**7 + k4 * t**9
    ),
    "unified": _unified,
    "extended-unified": _extended_unified,
    "double-sphere": _double_sphere,
    "ocamcalib": _ocamcalib,
    "polynomial": _by_angle(lambda t, *terms: t * np.polyval(terms[::-1], t)),
    "pinhole": lambda x, y, z, *brown: _brown(x / z, y / z, *brown),
}


def pixels_of(rays, model, terms, focal, center):
    point = FORMULAS[model](*np.moveaxis(rays, -1, 0), *terms)
    return np.stack(point, axis=-1) * focal + center


def rays_within(degrees, count=500):
    """Seeded unit rays, out to this angle off the axis."""
    random = np.random.default_rng(1)
    off_axis = np.radians(np.linspace(0.01, degrees, count))
    around = random.uniform(0, 2 * np.pi, count)
    sine = np.sin(off_axis)
    return np.column_stack([sine * np.cos(around), sine * np.sin(around), np.cos(off_axis)])
