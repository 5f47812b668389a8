"""One lens: its model, its image circle in the frame, and its orientation.

Theta is the angle between a ray and the optical axis, in radians.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.lens_models import MODELS, Coefficients, fold_angle
from fishstream.geometry.space import Array, Pair, Size, rotation

TABLE_STEPS = 2048  # in a lookup table between theta and the radius
UNDISTORT_ITERATIONS = 20
CORNER_MARGIN = 1.005  # for skew and rounding, so that no corner is black


@dataclass(frozen=True)
class Lens:
    """The intrinsics and the orientation of a lens.

    Lengths are fractions of the frame's width and height, so that they suit any resolution.
    """

    model: str = "equidistant"
    fov: float = 180.0  # degrees across the circle
    center: Pair = (0.5, 0.5)  # from the frame's top-left corner
    radius: Pair = (0.5, 0.5)
    yaw: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0
    coefficients: Coefficients = ()
    # The FOV that the coefficients give the circle. Another `fov` stretches all angles alike.
    calibrated_fov: float | None = None
    skew: Pair = (0.0, 0.0)  # how much of y is added to x, and of x to y

    @classmethod
    def calibrated(
        cls,
        model: str,
        coefficients: Coefficients,
        focal: Pair,
        center: Pair,
        size: Size,
        fov: float | None = None,
    ) -> "Lens":
        """Make a lens from a focal length and a principal point, in pixels of a frame of `size`.

        Without `fov`, the circle extends to the frame's corners. It never extends past the
        model's `fold_angle`.
        """
        coefficients = tuple(float(value) for value in coefficients)
        if fov is None:
            corner = np.maximum(np.add(center, 0.5), np.subtract(size, center) - 0.5)
            radius = CORNER_MARGIN * float(np.hypot(*(corner / focal)))
            fov = 2 * np.degrees(_angle_that_covers(model, coefficients, radius))
        fov = float(min(fov, 2 * np.degrees(fold_angle(model, coefficients))))
        rim = float(MODELS[model].radius(np.radians(fov / 2), *coefficients))
        lens = cls(model, fov, coefficients=coefficients)
        return lens.with_circle(size, center, (focal[0] * rim, focal[1] * rim))

    def with_circle(self, size: Size, center: Pair, radius: Pair) -> "Lens":
        """Return this lens with another circle, which is given in pixels of a frame of `size`."""
        return replace(self, center=center_fraction(center, size), radius=fraction(radius, size))

    def with_fov(self, fov: float) -> "Lens":
        """Return this lens with the same circle and another FOV, which scales all angles alike."""
        if self.coefficients and self.calibrated_fov is None:
            return replace(self, fov=fov, calibrated_fov=self.fov)
        return replace(self, fov=fov)

    def center_pixels(self, size: Size) -> Pair:
        return self.center[0] * size[0] - 0.5, self.center[1] * size[1] - 0.5

    def radius_pixels(self, size: Size) -> Pair:
        return self.radius[0] * size[0], self.radius[1] * size[1]

    @property
    def pose(self) -> Array:
        """The rotation from this lens's rays to the camera's."""
        return rotation(self.yaw, self.pitch, self.roll)

    @property
    def shear(self) -> Array:
        return np.array([[1, self.skew[0]], [self.skew[1], 1]])

    @property
    def max_theta(self) -> float:
        """The largest theta that is seen: at the rim, or at the model's `fold_angle`."""
        fold = fold_angle(self.model, self.coefficients) / self._angle_scale
        return float(min(np.radians(self.fov / 2), fold))

    @property
    def _angle_scale(self) -> float:
        return (self.calibrated_fov or self.fov) / self.fov

    def curve(self, theta: ArrayLike) -> tuple[Array, Array, Pair]:
        """Return the radius at each theta, the weight of the tangential terms, and (p1, p2).

        The radius and the weight are in units of the circle's radius.
        """
        model = MODELS[self.model]
        angles = np.asarray(theta, np.float64) * self._angle_scale
        rim = model.radius(np.asarray(self.max_theta * self._angle_scale), *self.coefficients)
        radius = model.radius(angles, *self.coefficients) / rim
        if model.tangential is None:
            return radius, np.zeros_like(radius), (0.0, 0.0)
        ideal, p1, p2 = model.tangential(angles, *self.coefficients)
        return radius, ideal**2 / rim, (p1, p2)

    def theta_at(self, radius: ArrayLike) -> Array:
        """Return theta at a fraction of the circle's radius, by inverting a table of `curve`."""
        angles = np.linspace(0, self.max_theta, TABLE_STEPS + 1)
        return np.asarray(np.interp(np.asarray(radius), self.curve(angles)[0], angles))

    def project(self, rays: Array, size: Size) -> Array:
        """Project camera rays (..., 3) to float64 pixels (..., 2), even those past `max_theta`."""
        x, y, z = np.moveaxis(rays @ self.pose, -1, 0)
        phi = np.arctan2(y, x)
        radius, weight, terms = self.curve(np.arctan2(np.hypot(x, y), z))
        direction = np.stack([np.cos(phi), np.sin(phi)], axis=-1)
        point = radius[..., None] * direction + weight[..., None] * _tangential(phi, terms)
        return np.asarray(point @ self._to_pixels(size).T + self.center_pixels(size))

    def unproject(self, pixels: Array, size: Size) -> Array:
        """Return the unit camera rays (..., 3) of pixels (..., 2), which are clamped to the rim.

        Tangential distortion is inverted by fixed-point iteration.
        """
        distorted = (pixels - self.center_pixels(size)) @ np.linalg.inv(self._to_pixels(size)).T
        point = distorted
        for _ in range(UNDISTORT_ITERATIONS):
            phi = np.arctan2(point[..., 1], point[..., 0])
            theta = self.theta_at(np.linalg.norm(point, axis=-1))
            _, weight, terms = self.curve(theta)
            if not any(terms):
                break
            point = distorted - weight[..., None] * _tangential(phi, terms)
        rays = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        return np.asarray(np.stack(rays, axis=-1) @ self.pose.T)

    def _to_pixels(self, size: Size) -> Array:
        return np.asarray(np.diag(self.radius_pixels(size)) @ self.shear)


def _angle_that_covers(name: str, coefficients: Coefficients, radius: float) -> float:
    """Return the theta that lands at least `radius` from the centre all round, or else the fold."""
    model = MODELS[name]
    angles = np.linspace(0, fold_angle(name, coefficients), TABLE_STEPS + 1)
    radii = model.radius(angles, *coefficients)
    if model.tangential:
        # These terms pull inwards by at most this much, so they bring the fold nearer too.
        ideal, p1, p2 = model.tangential(angles, *coefficients)
        radii = radii - 3 * np.hypot(p1, p2) * ideal**2
    growing = 1 + int(np.argmin(np.append(np.diff(radii) > 0, False)))
    return float(np.interp(radius, radii[:growing], angles[:growing]))


def _tangential(phi: Array, terms: Pair) -> Array:
    """Return Brown's tangential distortion at radius 1, for each angle around the axis."""
    p1, p2 = terms
    cos, sin = np.cos(phi), np.sin(phi)
    x = 2 * p1 * cos * sin + p2 * (1 + 2 * cos**2)
    y = 2 * p2 * cos * sin + p1 * (1 + 2 * sin**2)
    return np.stack([x, y], axis=-1)


def fraction(pixels: Pair, size: Size) -> Pair:
    """Convert a length in x and y from pixels to fractions of the frame."""
    return float(pixels[0] / size[0]), float(pixels[1] / size[1])


def center_fraction(pixels: Pair, size: Size) -> Pair:
    """Convert a position to fractions of the frame. The top-left pixel's centre is (0, 0)."""
    return fraction((pixels[0] + 0.5, pixels[1] + 0.5), size)
