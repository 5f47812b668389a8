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
from fishstream.render.stitch.mesh import Mesh
from fishstream.render.stitch.strip import OverlapStrip, StripMap, blur_around_seam, erode_rows
from fishstream.render.stitch.tone import gamma_of, normalized_colours
from fishstream.settings import Vignetting

# This is what the blend shows. Further out, a lens may see its own barrel.
STRIP = OverlapStrip(step=0.5, half_width=4.0)
CELLS = (36, 8)  # around the seam, and across it
CELL_STRIP = OverlapStrip(360 / CELLS[0], 360 / CELLS[0])  # has a column for each cell around
RIM_ROWS = 2
FLARE_FADE = (3.0, 35.0)  # degrees from the seam
FLARE_BLUR = 1.0  # cells
FLARE_PRIOR = 0.1  # the weight of evidence at which a place gets half of its own correction

# Encoded levels, as fractions of white. Shadows are mostly noise and flare.
DARKEST, WELL_LIT = 0.02, 0.2
HIGHLIGHT = 0.9
NEAR_WHITE = 0.97  # brighter levels count as clipped, and no gain lifts a level past this
# The tone curve's fixed point rises to this while the gains leave all highlights in range.
RAISED_FIXED_POINT = 3.0
IN_RANGE = (0.99, 1.0)  # the fraction of the highlights' level that fits, at each end of that rise
PEAK_QUANTILE = 0.997
PEAK_STRIDE = 3  # the peak is sought at every third node

# The rest are in stops. Cells that are further from the estimate show different things.
TOLERANCES = (1.9, 1.0, 0.6, 0.6)
FLARE_TOLERANCE, FLARE_COLOUR_TOLERANCE = 1.6, 0.4
COLOUR_SCATTER = 0.22  # more than this around the seam is flare, not white balance
LIKELY_DIFFERENCES = (2.9, 3.5)  # no camera exposes its lenses further apart
MAX_VIGNETTING = 2.5
NEGLIGIBLE = 0.03  # about a level in mid-grey

# Lenses are not matched if less than the first fraction of their overlap agrees, and are matched
# fully from the second.
AGREEING_FRACTIONS = (0.2, 0.35)
TINY = 1e-9


class ExposureMeasurement(NamedTuple):
    """What one frame shows. A difference is the stops by which the front lens is brighter."""

    evidence: float  # the fraction of the overlap that was well lit
    difference: Array  # for each channel
    flare: Array  # (cells around the seam, channels), on top of that
    peaks: Array  # each lens's brightest encoded level, without vignetting


class GainMaps(NamedTuple):
    """The gains of both lenses, and how the tone curve is to apply them."""

    lenses: list[Array]  # gains on encoded BGR or grey levels, at the nodes of each mesh
    fixed_point: float  # of the tone curve


class ExposureMatcher:
    """Measures frames of one size and format, and turns the measurements into gain maps."""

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
        maps = {plane: STRIP.maps(camera, plane) for plane in set(planes)}
        self._strip_maps = [[maps[plane][lens] for plane in planes] for lens in range(2)]
        self._circle_maps = [[_circle_map(mesh, plane) for plane in planes] for mesh in meshes]
        front, back = maps[planes[0]]
        self._shared = erode_rows(front.seen & back.seen, RIM_ROWS) > 0

        is_grey = not pixels.is_yuv and pixels.channels == 1
        at_rim = np.array(vignetting.stops[1:2] if is_grey else vignetting.stops[::-1], np.float32)

        def vignetting_stops(radii: Array) -> Array:
            stops = radii[..., None] ** vignetting.exponent * at_rim
            return np.clip(stops, -MAX_VIGNETTING, MAX_VIGNETTING)

        def gain_at(mesh: Mesh, strip_map: StripMap) -> Array:
            radii = mesh.radii_of(np.dstack(strip_map), planes[0])
            return np.exp2(vignetting_stops(radii) / self._gamma)

        self._node_vignetting = [vignetting_stops(mesh.radii) for mesh in meshes]
        self._strip_gains = np.stack(list(map(gain_at, meshes, (front, back))))
        self._circle_gains = [
            gain_at(mesh, own[0]) for mesh, own in zip(meshes, self._circle_maps, strict=True)
        ]
        self._fades = [mesh.fade(*FLARE_FADE)[..., None] for mesh in meshes]

    def measure(self, frame: Frame) -> ExposureMeasurement:
        """Compare the lenses in each cell of their overlap that is neither dark nor clipped."""
        strips = self._colours(frame, self._strip_maps)
        usable = self._shared & (np.maximum(*map(_brightest_channel, strips)) < NEAR_WHITE)
        light = np.maximum(strips * self._strip_gains, 0) ** self._gamma
        cover = _cell_means(usable.astype(np.float32))
        sums = np.stack([_cell_means(lens * usable[..., None]) for lens in light])
        levels = (sums / (cover + TINY)) ** (1 / self._gamma)
        dimmer = levels.mean(axis=-1).min(axis=0)
        weights = cover[..., 0] * np.interp(dimmer, (DARKEST, WELL_LIT), (0, 1))
        front, back = np.log2(np.maximum(levels, DARKEST)) * self._gamma
        return ExposureMeasurement(
            float(weights.mean()), *_balance(front - back, weights), self._peaks(frame)
        )

    def _colours(self, frame: Frame, maps: list[list[StripMap]]) -> Array:
        """Return each lens's BGR or grey picture through its maps, with levels from 0 to 1."""
        lenses = [np.dstack(list(map(StripMap.read, lens, frame.planes))) for lens in maps]
        return np.stack(np.split(normalized_colours(np.vstack(lenses), self._pixels), len(lenses)))

    def _peaks(self, frame: Frame) -> Array:
        peaks = []
        for maps, gains in zip(self._circle_maps, self._circle_gains, strict=True):
            [colours] = self._colours(frame, [maps])
            peaks.append(np.quantile(_brightest_channel(colours * gains), PEAK_QUANTILE))
        return np.maximum(peaks, DARKEST)

    def gain_maps(self, recent: list[tuple[float, ExposureMeasurement]]) -> GainMaps | None:
        """Average weighted measurements. Return None if no level that is shown would change."""
        weights = [weight * each.evidence + TINY for weight, each in recent]
        difference = np.average([each.difference for _, each in recent], 0, weights)
        flare = np.average([each.flare for _, each in recent], 0, weights)
        peaks = np.average([each.peaks for _, each in recent], 0, [each for each, _ in recent])
        half_way = np.exp2(np.outer([-0.5, 0.5], difference) / self._gamma)
        exposure, fixed_point = _common_exposure(half_way, peaks)

        maps, is_needed = [], False
        flare_strip = np.stack([flare] * CELL_STRIP.shape[0]).astype(np.float32)
        for mesh, vignetting, fade in zip(
            self._meshes, self._node_vignetting, self._fades, strict=True
        ):
            excess = (
                difference.astype(np.float32) + mesh.sample_strip(flare_strip, CELL_STRIP) * fade
            )
            stops = vignetting - excess * (mesh.side / 2)
            is_needed |= np.abs(stops[mesh.seam_distance >= 0]).max(initial=0) >= NEGLIGIBLE
            maps.append(exposure * np.exp2(stops / self._gamma))
        return GainMaps(maps, fixed_point) if is_needed else None


def _common_exposure(gains: Array, peaks: Array) -> tuple[float, float]:
    """Return a further gain for both lenses, and the fixed point of the tone curve.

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
    """Estimate the overall difference and the flare by iteratively reweighted least squares.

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

    confidence = np.interp(inliers.sum() / (weights.sum() + TINY), AGREEING_FRACTIONS, (0, 1))
    confidence *= np.interp(np.abs(difference).max(), LIKELY_DIFFERENCES, (1, 0))
    return confidence * difference, confidence * _flare(differences - difference, weights)


def _flare(residuals: Array, weights: Array) -> Array:
    """Return the smoothed robust mean of the residuals at each position along the seam."""
    brightness = residuals.mean(axis=-1)
    colour = np.abs(residuals - brightness[..., None]).max(axis=-1)
    inliers = weights * _biweight(brightness, FLARE_TOLERANCE)
    inliers *= _biweight(colour, FLARE_COLOUR_TOLERANCE)
    sums = np.sum(inliers[..., None] * np.dstack([residuals, np.ones_like(weights)]), axis=0)
    smooth = blur_around_seam(sums, FLARE_BLUR)
    return np.asarray(smooth[:, :-1] / (smooth[:, -1:] + FLARE_PRIOR))


def _biweight(errors: Array, tolerance: float) -> Array:
    """Return Tukey's biweights."""
    return np.asarray(np.maximum(1 - (errors / tolerance) ** 2, 0) ** 2)


def _circle_map(mesh: Mesh, plane: Plane) -> StripMap:
    """Return one row of positions that are spread over the shown part of a lens's circle."""
    is_shown = (mesh.seam_distance >= 0) & (mesh.radii < 1)
    is_shown.flat[mesh.radii.argmin()] = True  # a circle may lie outside the frame
    pixels = mesh.pixels[is_shown][None, ::PEAK_STRIDE]
    samples = (pixels - np.subtract(plane.step, 1) / 2) / plane.step
    return StripMap(*cv2.split(samples.astype(np.float32)))


def _brightest_channel(colours: Array) -> Array:
    return np.asarray(np.maximum.reduce(cv2.split(colours)))


def _cell_means(strip: Array) -> Array:
    return np.atleast_3d(cv2.resize(strip, CELLS, interpolation=cv2.INTER_AREA))
