"""Compares two back-to-back lenses in their overlap, and searches for their rough alignment.

The search covers every FOV and every roll between the lenses. The seam is cut into sectors, and
each is cross-correlated with the other lens at every shift, by FFT. A wrong FOV shifts all sectors
equally across the seam, and a roll shifts them along it. A tilt or a wrong centre adds one period
of a sinusoid around the seam to both shifts.
"""

import math
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np

from fishstream.estimate.pictures import Pictures
from fishstream.geometry.camera import Camera
from fishstream.geometry.space import Array, Plane, Size, wrap_degrees
from fishstream.render.stitch.strip import DetailFilter, OverlapStrip, erode_rows
from fishstream.system.threads import in_strips

RIM_DEGREES = 1.0  # next to the rim the picture is dark and smeared
# Pictures are halved until one pixel of a strip spans no more than this many of their pixels.
MAX_PIXELS_PER_STEP = 2.0
# The strip on which `match_score` compares the lenses.
SCORING_STRIP = OverlapStrip(step=0.25, half_width=3.0)
# An overlap that covers less of the scoring strip scores less, as it can match by chance.
FULL_COVERAGE = 0.25

SEARCH_STEP = 0.5  # degrees
SECTORS = 24
MARGIN_ROWS = 16  # on either side of the farthest place where the seam may lie
MIN_PIXELS = 120  # a sector with less overlap gets a lower score
# In steps: how far one sector may lie from the mean shift, across the seam and along it.
ACROSS_SLACK, ALONG_SLACK = 7, 4
RIDGE_ROWS = 13  # of the search; a match that lasts for this many says nothing about the FOV
MAX_PEAKS = 8
# Sensors are mounted at quarter turns, so any other roll needs this much more evidence.
QUARTER_TURN_TOLERANCE = 8.0
OTHER_ROLL_WEIGHT = 0.85

SECTOR_ANGLES = (np.arange(SECTORS) + 0.5) * 2 * np.pi / SECTORS


class StripDetail(NamedTuple):
    """Both lenses' strips of fine detail, shaped (frames, rows, columns), and their masks."""

    front: Array
    back: Array
    front_mask: Array
    back_mask: Array


class LensOverlap:
    """A grey pyramid of a few frames, from which any camera's overlap can be sampled."""

    def __init__(self, pictures: Pictures) -> None:
        self.size: Size = pictures[0].shape[1], pictures[0].shape[0]
        self._pyramid = [[cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY) for picture in pictures]]

    def pixels_per_degree(self, camera: Camera) -> float:
        return math.radians(camera.pixels_per_radian(self.size))

    def greys(self, camera: Camera, step: float) -> list[Array]:
        """Return the frames at the pyramid level that suits one sample every `step` degrees."""
        excess = self.pixels_per_degree(camera) * step / MAX_PIXELS_PER_STEP
        level = max(math.ceil(math.log2(excess)), 0)
        while len(self._pyramid) <= level:
            self._pyramid.append([_halved(grey) for grey in self._pyramid[-1]])
        return self._pyramid[level]

    def detail(self, camera: Camera, strip: OverlapStrip, shared_only: bool = True) -> StripDetail:
        """Sample the strip through both lenses, and keep its fine detail.

        With `shared_only`, both are masked to the part that both lenses see.
        """
        greys = self.greys(camera, strip.step)
        strip_maps = strip.maps(camera, Plane((greys[0].shape[1], greys[0].shape[0])))
        rim_rows = round(RIM_DEGREES / strip.step)
        masks = [erode_rows(strip_map.seen, rim_rows) for strip_map in strip_maps]
        if shared_only:  # the border of one shared mask affects both lenses equally
            masks = [masks[0] * masks[1]] * 2

        def of_lens(lens: int, _: int) -> Array:
            detail = DetailFilter(masks[lens])
            return np.stack([detail(strip_maps[lens].read(grey)) for grey in greys])

        front, back = in_strips(2, of_lens, 1)
        return StripDetail(front, back, *masks)

    def match_score(self, camera: Camera, strip: OverlapStrip = SCORING_STRIP) -> float:
        """Return the correlation of the lenses' detail at the seam.

        It is 1 at best, and near 0 for lenses that are one degree out of alignment.
        """
        front, back, mask, _ = self.detail(camera, strip)
        return correlation(front, back) * min(float(mask.mean()) / FULL_COVERAGE, 1.0)


def correlation(one: Array, other: Array) -> float:
    """Return the normalised cross-correlation of two zero-mean images."""
    power = math.sqrt(float(np.sum(one * one)) * float(np.sum(other * other)))
    return float(np.sum(one * other)) / (power + 1)  # the 1 keeps a blank picture at 0


def _halved(grey: Array) -> Array:
    size = max(grey.shape[1] // 2, 1), max(grey.shape[0] // 2, 1)
    # At half size this is the mean of four pixels, and unlike INTER_AREA it is quick at odd sizes.
    return cv2.resize(grey, size, interpolation=cv2.INTER_LINEAR)


class SeamMatch(NamedTuple):
    """A candidate alignment: the shift of the front lens's picture from the back's, in degrees."""

    score: float
    across: float
    along: float
    sinusoids: Array  # (SECTORS, 2): what each sector adds to `along` and to `across`

    def is_near(self, other: "SeamMatch") -> bool:
        gaps = self.across - other.across, wrap_degrees(self.along - other.along)
        return bool(np.abs(self.sinusoids - other.sinusoids + gaps[::-1]).mean() < SEARCH_STEP)


def fov_factor(across: float) -> float:
    """Return the factor on both FOVs that undoes a shift across the seam."""
    return 180 / (180 + across)


def find_matches(
    overlap: LensOverlap,
    camera: Camera,
    factors: tuple[float, float],
    max_roll: float,
    needs_sharp_peak: bool = False,
) -> list[SeamMatch]:
    """Return the most likely alignments, best first.

    `factors` is the range of the FOV, as multiples of the camera's. `max_roll` is in degrees.
    With `needs_sharp_peak`, detail that matches at every FOV does not count.
    """
    min_shift, max_shift = (
        round((180 / factor - 180) / SEARCH_STEP) for factor in reversed(factors)
    )
    shifts = np.arange(min_shift - ACROSS_SLACK, max_shift + ACROSS_SLACK + 1)
    strip = OverlapStrip(SEARCH_STEP, SEARCH_STEP * (np.abs(shifts).max() // 2 + MARGIN_ROWS))
    scores = _sector_scores(overlap.detail(camera, strip, shared_only=False), shifts)
    if needs_sharp_peak:
        scores -= np.array([cv2.blur(sector, (1, RIDGE_ROWS)) for sector in scores])
    rolls = (np.arange(strip.shape[1]) * SEARCH_STEP + 180) % 360 - 180
    is_quarter_turn = np.abs((rolls + 45) % 90 - 45) <= QUARTER_TURN_TOLERANCE
    roll_weights = np.where(is_quarter_turn, 1.0, OTHER_ROLL_WEIGHT) * (np.abs(rolls) <= max_roll)

    matches = []
    for row, column in _peaks(scores, roll_weights):
        rows = slice(row - ACROSS_SLACK, row + ACROSS_SLACK + 1)
        columns = np.arange(column - ALONG_SLACK, column + ALONG_SLACK + 1)
        score, steps = _best_sinusoids(scores[:, rows].take(columns, axis=2, mode="wrap"))
        along, across = steps.mean(axis=0)
        sinusoids = (steps - (along, across)) * SEARCH_STEP
        shift = (shifts[row] + across) * SEARCH_STEP, wrap_degrees((column + along) * SEARCH_STEP)
        matches.append(SeamMatch(score * roll_weights[column], *shift, sinusoids))
    return sorted(matches, key=lambda match: -match.score)


def _sector_scores(detail: StripDetail, shifts: Array) -> Array:
    """Return each sector's cross-correlation, shaped (sectors, shifts across, shifts along)."""
    frames, rows, columns = detail.front.shape
    # Zero padding keeps the correlation from wrapping across the seam. It should wrap along it.
    shape = cv2.getOptimalDFTSize(rows + int(np.abs(shifts).max())), columns

    def spectrum(strip: Array, part: slice) -> Array:
        padded = np.zeros(shape, np.float32)
        padded[:rows, part] = strip[:, part]
        return cv2.dft(padded, nonzeroRows=rows)

    backs = [spectrum(strip, slice(None)) for strip in detail.back]

    def of_sector(left: int, right: int) -> Array:
        fronts = (spectrum(strip, slice(left, right)) for strip in detail.front)
        pairs = zip(fronts, backs, strict=True)
        joint = np.sum([cv2.mulSpectrums(*pair, 0, conjB=True) for pair in pairs], axis=0)
        return np.asarray(cv2.idft(joint, flags=cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT)[shifts])

    scores = in_strips(columns, of_sector, columns // SECTORS)
    shared_rows = np.correlate(detail.front_mask.mean(1), detail.back_mask.mean(1), "full")
    pixels = shared_rows[shifts + rows - 1] * columns / SECTORS
    return np.asarray(np.array(scores) / np.sqrt(frames * (pixels[:, None] + MIN_PIXELS)), "f4")


def _peaks(scores: Array, roll_weights: Array) -> list[tuple[int, int]]:
    """Return the mean shifts near which most sectors match, with non-maximum suppression."""
    window = np.ones((ACROSS_SLACK, ALONG_SLACK + 1), np.uint8)
    total = np.sum([cv2.dilate(sector, window) for sector in scores], axis=0)
    # Texture alone raises a whole row, whatever the roll.
    total -= np.median(total, axis=1, keepdims=True)
    total = np.where(roll_weights > 0, total * roll_weights, -np.inf)[ACROSS_SLACK:-ACROSS_SLACK]
    peaks: list[tuple[int, int]] = []
    while len(peaks) < MAX_PEAKS and np.isfinite(total.max()):
        row, column = divmod(int(total.argmax()), total.shape[1])
        peaks.append((row + ACROSS_SLACK, column))
        columns = np.arange(column - ALONG_SLACK, column + ALONG_SLACK + 1) % total.shape[1]
        total[max(row - ALONG_SLACK, 0) : row + ALONG_SLACK + 1, columns] = -np.inf
    return peaks


def _sinusoids(slack: int) -> Array:
    """Return every sinusoid plus offset that stays within the slack, as an index per sector."""
    terms = np.array(list(product(range(-slack, slack + 1), repeat=3)))
    curve_basis = np.array([np.ones(SECTORS), np.cos(SECTOR_ANGLES), np.sin(SECTOR_ANGLES)])
    steps = np.rint(terms @ curve_basis).astype(int)
    return np.asarray(steps[np.abs(steps).max(axis=1) <= slack] + slack)


ACROSS_SINUSOIDS, ALONG_SINUSOIDS = _sinusoids(ACROSS_SLACK), _sinusoids(ALONG_SLACK)


def _best_sinusoids(scores: Array) -> tuple[float, Array]:
    """Choose a sinusoid along the seam and one across it, by alternating between them.

    Return their score, and each sector's steps along and across the seam.
    """
    sectors = np.arange(SECTORS)

    def best(sinusoids: Array, options: Array) -> Array:
        return np.asarray(sinusoids[options[sectors, sinusoids].sum(axis=1).argmax()])

    across = best(ACROSS_SINUSOIDS, scores.max(axis=2))
    for _ in range(2):
        along = best(ALONG_SINUSOIDS, scores[sectors, across])
        across = best(ACROSS_SINUSOIDS, scores[sectors, :, along])
    steps = np.stack([along - ALONG_SLACK, across - ACROSS_SLACK], axis=1)
    return float(scores[sectors, across, along].mean()), steps
