"""Gain maps that remove two lenses' vignetting and match their exposure and white balance.

The lenses are compared in linear light, in cells along their overlap. A robust mean of the cells'
ratios gives one gain for each lens. What is left at each place is flare, and is evened out near
the seam. `tone.py` applies the gains.
"""

from typing import NamedTuple

import cv2
import numpy as np

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size
from fishstream.render.stitch.belt import Belt, Sight, inside, smoothed_around
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.stage import gamma_of, unit_colours
from fishstream.settings import Vignetting

BELT = Belt(step=0.5, reach=4.0)  # what the blend shows; further out a lens may see its barrel
CELLS = (36, 8)  # around the seam, and across it
AROUND = Belt(step=360 / CELLS[0], reach=360 / CELLS[0])  # holds one value for each cell around
RIM_ROWS = 2
FLARE_FADE = (3.0, 35.0)  # degrees from the seam
FLARE_BLUR = 1.0  # cells
FLARE_PRIOR = 0.1  # the weight of evidence at which a place gets half of its own correction

# Encoded levels, as shares of white. Shadows are mostly noise and flare.
DARKEST, WELL_LIT = 0.02, 0.2
HIGHLIGHT = 0.9
NEAR_WHITE = 0.97  # brighter levels count as clipped, and no gain lifts a level past this
# The tone curve's fixed point rises to this while the gains leave all highlights in range.
RAISED_FIXED_POINT = 3.0
IN_RANGE = (0.99, 1.0)  # the share of the highlights' level that fits, for each end of that rise
PEAK_QUANTILE = 0.997
PEAK_STRIDE = 3  # the peak is sought at every third node

# The rest are in stops. Cells that are further from the estimate show different things.
TOLERANCES = (1.9, 1.0, 0.6, 0.6)
FLARE_TOLERANCE, FLARE_COLOUR_TOLERANCE = 1.6, 0.4
COLOUR_SCATTER = 0.22  # more than this around the seam is flare, not white balance
LIKELY_DIFFERENCES = (2.9, 3.5)  # no camera exposes its lenses further apart
MOST_LIFT = 2.5  # of vignetting
NEGLIGIBLE = 0.03  # about a level in mid-grey

# Lenses are matched fully if the second share of their overlap agrees, and not below the first.
AGREEING_SHARES = (0.2, 0.35)
TINY = 1e-9


class Metering(NamedTuple):
    """What one frame shows. Differences are the stops by which the front lens is brighter."""

    evidence: float  # the share of the overlap that was well lit
    difference: Array  # for each channel
    flare: Array  # (cells around the seam, channels), on top of that
    peaks: Array  # each lens's brightest encoded level, without vignetting


class GainMaps(NamedTuple):
    lenses: list[Array]  # gains on encoded BGR or grey levels, at the nodes of each mesh
    fixed_point: float  # of the tone curve


class ExposureMatcher:
    def __init__(
        self,
        camera: Camera,
        vignetting: Vignetting,
        meshes: list[Mesh],
        size: Size,
        pixels: PixelFormat,
    ) -> None:
        self._meshes = meshes
        self._pixels = pixels
        self._gamma = gamma_of(pixels)
        planes = pixels.planes(size)
        sights = {plane: BELT.sights(camera, plane) for plane in set(planes)}
        self._belts = [[sights[plane][lens] for plane in planes] for lens in range(2)]
        self._circles = [[_circle_sight(mesh, plane) for plane in planes] for mesh in meshes]
        front, back = sights[planes[0]]
        self._shared = inside(front.seen & back.seen, RIM_ROWS) > 0

        is_grey = not pixels.is_yuv and pixels.channels == 1
        at_rim = np.array(vignetting.stops[1:2] if is_grey else vignetting.stops[::-1], np.float32)

        def lift(radii: Array) -> Array:
            return np.clip(radii[..., None] ** vignetting.exponent * at_rim, -MOST_LIFT, MOST_LIFT)

        def gain_at(mesh: Mesh, sight: Sight) -> Array:
            return np.exp2(lift(mesh.radii_of(np.dstack(sight), planes[0])) / self._gamma)

        self._node_lifts = [lift(mesh.radii) for mesh in meshes]
        self._belt_gains = np.stack(list(map(gain_at, meshes, (front, back))))
        self._circle_gains = [
            gain_at(mesh, own[0]) for mesh, own in zip(meshes, self._circles, strict=True)
        ]
        self._fades = [mesh.fade(*FLARE_FADE)[..., None] for mesh in meshes]

    def measure(self, frame: Frame) -> Metering:
        belts = self._colours(frame, self._belts)
        usable = self._shared & (np.maximum(*map(_brightest_channel, belts)) < NEAR_WHITE)
        light = np.maximum(belts * self._belt_gains, 0) ** self._gamma
        cover = _cell_means(usable.astype(np.float32))
        sums = np.stack([_cell_means(lens * usable[..., None]) for lens in light])
        levels = (sums / (cover + TINY)) ** (1 / self._gamma)
        dimmer = levels.mean(axis=-1).min(axis=0)
        weights = cover[..., 0] * np.interp(dimmer, (DARKEST, WELL_LIT), (0, 1))
        front, back = np.log2(np.maximum(levels, DARKEST)) * self._gamma
        return Metering(float(weights.mean()), *_balance(front - back, weights), self._peaks(frame))

    def _colours(self, frame: Frame, sights: list[list[Sight]]) -> Array:
        """Each lens's BGR or grey picture at these places, from 0 to 1."""
        lenses = [np.dstack(list(map(Sight.read, lens, frame.planes))) for lens in sights]
        return np.stack(np.split(unit_colours(np.vstack(lenses), self._pixels), len(lenses)))

    def _peaks(self, frame: Frame) -> Array:
        peaks = []
        for sights, gains in zip(self._circles, self._circle_gains, strict=True):
            [colours] = self._colours(frame, [sights])
            peaks.append(np.quantile(_brightest_channel(colours * gains), PEAK_QUANTILE))
        return np.maximum(peaks, DARKEST)

    def gain_maps(self, recent: list[tuple[float, Metering]]) -> GainMaps | None:
        """From weighted measurements. None if no level that is shown would change."""
        weights = [weight * each.evidence + TINY for weight, each in recent]
        difference = np.average([each.difference for _, each in recent], 0, weights)
        flare = np.average([each.flare for _, each in recent], 0, weights)
        peaks = np.average([each.peaks for _, each in recent], 0, [each for each, _ in recent])
        half_way = np.exp2(np.outer([-0.5, 0.5], difference) / self._gamma)
        exposure, fixed_point = _common_exposure(half_way, peaks)

        maps, is_needed = [], False
        flare_belt = np.stack([flare] * AROUND.shape[0]).astype(np.float32)
        for mesh, lift, fade in zip(self._meshes, self._node_lifts, self._fades, strict=True):
            excess = difference.astype(np.float32) + mesh.look_up(flare_belt, AROUND) * fade
            stops = lift - excess * (mesh.side / 2)
            is_needed |= np.abs(stops[mesh.depth >= 0]).max(initial=0) >= NEGLIGIBLE
            maps.append(exposure * np.exp2(stops / self._gamma))
        return GainMaps(maps, fixed_point) if is_needed else None


def _common_exposure(gains: Array, peaks: Array) -> tuple[float, float]:
    """A further gain for both lenses, and the fixed point of the tone curve.

    The lenses meet half way, unless that darkens white and the other lens has headroom. The curve
    distorts highlights, so it is moved out of the way where plain gains keep them all in range.
    """
    has_white = np.interp(peaks, (HIGHLIGHT, NEAR_WHITE), (0, 1))
    wanted = float(np.max((NEAR_WHITE / gains.min(axis=1)) ** has_white))
    lifted = gains.mean(axis=1).argmax()
    headroom = float(NEAR_WHITE / (gains[lifted].max() * peaks[lifted]))
    exposure = max(min(wanted, headroom), 1)
    brightest = float((gains.max(axis=1) * peaks).max()) * exposure
    in_range = min(exposure / wanted, NEAR_WHITE / brightest)
    return exposure, 1 / float(
        np.interp(in_range, IN_RANGE, (1 / NEAR_WHITE, 1 / RAISED_FIXED_POINT))
    )


def _balance(differences: Array, weights: Array) -> tuple[Array, Array]:
    """The overall difference and the flare, by iteratively reweighted least squares.

    `differences` are shaped (across the seam, around it, channels).
    """
    brightness = differences.mean(axis=-1)
    overall = np.quantile(brightness, 0.5, weights=weights + TINY, method="inverted_cdf")
    for tolerance in TOLERANCES:
        inliers = weights * _biweight(brightness - overall, tolerance)
        overall = np.average(brightness, weights=inliers + TINY)

    # A difference in colour counts only as far as the whole seam agrees on it.
    colours = differences - brightness[..., None]
    colour = np.average(colours, (0, 1), inliers + TINY)
    scatter = np.sqrt(np.average(np.square(colours - colour).sum(axis=-1), weights=inliers + TINY))
    difference = overall + colour / (1 + (scatter / COLOUR_SCATTER) ** 4)

    confidence = np.interp(inliers.sum() / (weights.sum() + TINY), AGREEING_SHARES, (0, 1))
    confidence *= np.interp(np.abs(difference).max(), LIKELY_DIFFERENCES, (1, 0))
    return confidence * difference, confidence * _flare(differences - difference, weights)


def _flare(residuals: Array, weights: Array) -> Array:
    """What is left at each place along the seam, smoothed."""
    brightness = residuals.mean(axis=-1)
    colour = np.abs(residuals - brightness[..., None]).max(axis=-1)
    inliers = weights * _biweight(brightness, FLARE_TOLERANCE)
    inliers *= _biweight(colour, FLARE_COLOUR_TOLERANCE)
    sums = np.sum(inliers[..., None] * np.dstack([residuals, np.ones_like(weights)]), axis=0)
    smooth = smoothed_around(sums, FLARE_BLUR)
    return np.asarray(smooth[:, :-1] / (smooth[:, -1:] + FLARE_PRIOR))


def _biweight(errors: Array, tolerance: float) -> Array:
    """Tukey's weights."""
    return np.asarray(np.maximum(1 - (errors / tolerance) ** 2, 0) ** 2)


def _circle_sight(mesh: Mesh, plane: Plane) -> Sight:
    """Places all over the part of a lens's circle that is shown. They form one row."""
    is_shown = (mesh.depth >= 0) & (mesh.radii < 1)
    is_shown.flat[mesh.radii.argmin()] = True  # a circle may lie outside the frame
    pixels = mesh.pixels[is_shown][None, ::PEAK_STRIDE]
    samples = (pixels - np.subtract(plane.step, 1) / 2) / plane.step
    return Sight(*cv2.split(samples.astype(np.float32)))


def _brightest_channel(colours: Array) -> Array:
    return np.asarray(np.maximum.reduce(cv2.split(colours)))


def _cell_means(belt: Array) -> Array:
    return np.atleast_3d(cv2.resize(belt, CELLS, interpolation=cv2.INTER_AREA))
