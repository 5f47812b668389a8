"""One lens: its model, its circle in the frame, and where it points."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fishstream.geometry.lens_models import MODELS, Coefficients, fold_angle
from fishstream.geometry.space import Array, Pair, Size, rotation

TABLE_STEPS = 2048
UNDISTORT_ROUNDS = 20
CORNER_MARGIN = 1.005  # for skew and rounding, so that no corner is black


@dataclass(frozen=True)
class Lens:
    """Lengths are fractions of the frame's width and height, so they fit any resolution."""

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
        """From intrinsics in pixels. Without `fov` it reaches the frame's corners or its fold."""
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
        """The same lens with its circle given in pixels."""
        return replace(self, center=center_fraction(center, size), radius=fraction(radius, size))

    def with_fov(self, fov: float) -> "Lens":
        """The same circle, spanning another angle."""
        if self.coefficients and self.calibrated_fov is None:
            return replace(self, fov=fov, calibrated_fov=self.fov)
        return replace(self, fov=fov)

    def center_pixels(self, size: Size) -> Pair:
        return self.center[0] * size[0] - 0.5, self.center[1] * size[1] - 0.5

    def radius_pixels(self, size: Size) -> Pair:
        return self.radius[0] * size[0], self.radius[1] * size[1]

    @property
    def pose(self) -> Array:
        """Takes this lens's rays to the camera's."""
        return rotation(self.yaw, self.pitch, self.roll)

    @property
    def shear(self) -> Array:
        return np.array([[1, self.skew[0]], [self.skew[1], 1]])

    @property
    def reach(self) -> float:
        """The widest angle off the axis that is seen, in radians: the rim, or the fold."""
        fold = fold_angle(self.model, self.coefficients) / self._angle_scale
        return float(min(np.radians(self.fov / 2), fold))

    @property
    def _angle_scale(self) -> float:
        return (self.calibrated_fov or self.fov) / self.fov

    def curve(self, angle: ArrayLike) -> tuple[Array, Array, Pair]:
        """For radians off the axis: the radius, the weight of the tangential terms, and those.

        Radius and weight are in units of the circle's radius.
        """
        model = MODELS[self.model]
        angles = np.asarray(angle, np.float64) * self._angle_scale
        rim = model.radius(np.asarray(self.reach * self._angle_scale), *self.coefficients)
        radius = model.radius(angles, *self.coefficients) / rim
        if model.tangential is None:
            return radius, np.zeros_like(radius), (0.0, 0.0)
        ideal, p1, p2 = model.tangential(angles, *self.coefficients)
        return radius, ideal**2 / rim, (p1, p2)

    def off_axis(self, radius: ArrayLike) -> Array:
        """Radians off the axis at a fraction of the circle's radius."""
        angles = np.linspace(0, self.reach, TABLE_STEPS + 1)
        return np.asarray(np.interp(np.asarray(radius), self.curve(angles)[0], angles))

    def project(self, rays: Array, size: Size) -> Array:
        """Pixels (..., 2) for camera rays (..., 3), in float64. Rays past `reach` are not cut."""
        x, y, z = np.moveaxis(rays @ self.pose, -1, 0)
        around = np.arctan2(y, x)
        radius, weight, terms = self.curve(np.arctan2(np.hypot(x, y), z))
        direction = np.stack([np.cos(around), np.sin(around)], axis=-1)
        point = radius[..., None] * direction + weight[..., None] * _tangential(around, terms)
        return np.asarray(point @ self._to_pixels(size).T + self.center_pixels(size))

    def unproject(self, pixels: Array, size: Size) -> Array:
        """Unit camera rays (..., 3) for pixels (..., 2). Pixels past the rim get the rim's."""
        seen = (pixels - self.center_pixels(size)) @ np.linalg.inv(self._to_pixels(size)).T
        point = seen
        for _ in range(UNDISTORT_ROUNDS):
            around = np.arctan2(point[..., 1], point[..., 0])
            angle = self.off_axis(np.linalg.norm(point, axis=-1))
            _, weight, terms = self.curve(angle)
            if not any(terms):
                break
            point = seen - weight[..., None] * _tangential(around, terms)
        rays = [np.sin(angle) * np.cos(around), np.sin(angle) * np.sin(around), np.cos(angle)]
        return np.asarray(np.stack(rays, axis=-1) @ self.pose.T)

    def _to_pixels(self, size: Size) -> Array:
        return np.asarray(np.diag(self.radius_pixels(size)) @ self.shear)


def _angle_that_covers(name: str, coefficients: Coefficients, radius: float) -> float:
    """The angle that is at least `radius` from the centre all round, or else the first fold."""
    model = MODELS[name]
    angles = np.linspace(0, fold_angle(name, coefficients), TABLE_STEPS + 1)
    radii = model.radius(angles, *coefficients)
    if model.tangential:
        # These terms pull inwards by at most this much, so they bring the fold nearer too.
        ideal, p1, p2 = model.tangential(angles, *coefficients)
        radii = radii - 3 * np.hypot(p1, p2) * ideal**2
    growing = 1 + int(np.argmin(np.append(np.diff(radii) > 0, False)))
    return float(np.interp(radius, radii[:growing], angles[:growing]))


def _tangential(around: Array, terms: Pair) -> Array:
    p1, p2 = terms
    cos, sin = np.cos(around), np.sin(around)
    x = 2 * p1 * cos * sin + p2 * (1 + 2 * cos**2)
    y = 2 * p2 * cos * sin + p1 * (1 + 2 * sin**2)
    return np.stack([x, y], axis=-1)


def fraction(pixels: Pair, size: Size) -> Pair:
    """A length in x and y as fractions of the frame."""
    return float(pixels[0] / size[0]), float(pixels[1] / size[1])


def center_fraction(pixels: Pair, size: Size) -> Pair:
    """A position as fractions of the frame. The middle of the top-left pixel is (0, 0)."""
    return fraction((pixels[0] + 0.5, pixels[1] + 0.5), size)
