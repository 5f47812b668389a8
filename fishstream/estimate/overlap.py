"""What two lenses show of the same things, in a few frames."""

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
# Pictures are halved until a belt's pixel spans no more than this many of theirs.
MOST_PIXELS_PER_STEP = 2.0
JUDGED_BELT = OverlapStrip(0.25, 3.0)
# An overlap that covers less of the judged belt than this is marked down, as it agrees by chance.
FULL_COVER = 0.25

STEP = 0.5  # degrees
SECTORS = 24
SPARE_ROWS = 16  # on either side of the farthest place where the seam may lie
FEWEST_PIXELS = 120  # a sector with less overlap counts for less
# In steps: how far one sector may lie from the mean shift, across the seam and along it.
ACROSS_SLACK, ALONG_SLACK = 7, 4
PEAKS = 8
# Sensors are mounted at quarter turns, so any other roll needs this much more evidence.
SQUARE_DEGREES = 8.0
ODD_ROLL_SHARE = 0.85

SECTOR_ANGLES = (np.arange(SECTORS) + 0.5) * 2 * np.pi / SECTORS


class Detail(NamedTuple):
    """Belts of fine detail, shaped (frames, rows, columns), and where they hold any."""

    front: Array
    back: Array
    front_mask: Array
    back_mask: Array


class Overlap:
    def __init__(self, pictures: Pictures) -> None:
        self.size: Size = pictures[0].shape[1], pictures[0].shape[0]
        self._pyramid = [[cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY) for picture in pictures]]

    def pixels_per_degree(self, camera: Camera) -> float:
        return math.radians(camera.pixels_per_radian(self.size))

    def greys(self, camera: Camera, step: float) -> list[Array]:
        """The frames, small enough to be sampled every `step` degrees."""
        excess = self.pixels_per_degree(camera) * step / MOST_PIXELS_PER_STEP
        level = max(math.ceil(math.log2(excess)), 0)
        while len(self._pyramid) <= level:
            self._pyramid.append([_halved(grey) for grey in self._pyramid[-1]])
        return self._pyramid[level]

    def detail(self, camera: Camera, belt: OverlapStrip, shared_only: bool = True) -> Detail:
        greys = self.greys(camera, belt.step)
        sights = belt.maps(camera, Plane((greys[0].shape[1], greys[0].shape[0])))
        masks = [erode_rows(sight.seen, round(RIM_DEGREES / belt.step)) for sight in sights]
        if shared_only:  # with one mask, its border bends the detail of both lenses alike
            masks = [masks[0] * masks[1]] * 2

        def of_lens(lens: int, _: int) -> Array:
            detail = DetailFilter(masks[lens])
            return np.stack([detail(sights[lens].read(grey)) for grey in greys])

        front, back = in_strips(2, of_lens, 1)
        return Detail(front, back, *masks)

    def agreement(self, camera: Camera, belt: OverlapStrip = JUDGED_BELT) -> float:
        """The correlation of the lenses' detail at the seam: 1 at best, near 0 a degree apart."""
        front, back, mask, _ = self.detail(camera, belt)
        return correlation(front, back) * min(float(mask.mean()) / FULL_COVER, 1.0)


def correlation(one: Array, other: Array) -> float:
    """Of two pictures of detail."""
    power = math.sqrt(float(np.sum(one * one)) * float(np.sum(other * other)))
    return float(np.sum(one * other)) / (power + 1)  # the 1 keeps a blank picture at 0


def _halved(grey: Array) -> Array:
    size = max(grey.shape[1] // 2, 1), max(grey.shape[0] // 2, 1)
    # At half size this is the mean of four pixels, and unlike INTER_AREA it is quick at odd sizes.
    return cv2.resize(grey, size, interpolation=cv2.INTER_LINEAR)


class Match(NamedTuple):
    """How far past the back lens's picture of a thing the front lens's lies, in degrees."""

    score: float
    across: float
    along: float
    waves: Array  # (SECTORS, 2): what each sector adds to `along` and to `across`

    def is_near(self, other: "Match") -> bool:
        gaps = self.across - other.across, wrap_degrees(self.along - other.along)
        return bool(np.abs(self.waves - other.waves + gaps[::-1]).mean() < STEP)


def fov_factor(across: float) -> float:
    """By how much both FOVs must grow to undo a shift across the seam."""
    return 180 / (180 + across)


def find_matches(
    overlap: Overlap, camera: Camera, factors: tuple[float, float], most_roll: float
) -> list[Match]:
    """The likeliest shifts, best first, for FOVs between two multiples of the camera's."""
    least, most = (round((180 / factor - 180) / STEP) for factor in reversed(factors))
    shifts = np.arange(least - ACROSS_SLACK, most + ACROSS_SLACK + 1)
    belt = OverlapStrip(STEP, STEP * (np.abs(shifts).max() // 2 + SPARE_ROWS))
    scores = _sector_scores(overlap.detail(camera, belt, shared_only=False), shifts)
    rolls = (np.arange(belt.shape[1]) * STEP + 180) % 360 - 180
    is_square = np.abs((rolls + 45) % 90 - 45) <= SQUARE_DEGREES
    trust = np.where(is_square, 1.0, ODD_ROLL_SHARE) * (np.abs(rolls) <= most_roll)

    matches = []
    for row, column in _peaks(scores, trust):
        rows = slice(row - ACROSS_SLACK, row + ACROSS_SLACK + 1)
        columns = np.arange(column - ALONG_SLACK, column + ALONG_SLACK + 1)
        score, steps = _best_waves(scores[:, rows].take(columns, axis=2, mode="wrap"))
        along, across = steps.mean(axis=0)
        waves = (steps - (along, across)) * STEP
        shift = (shifts[row] + across) * STEP, wrap_degrees((column + along) * STEP)
        matches.append(Match(score * trust[column], *shift, waves))
    return sorted(matches, key=lambda match: -match.score)


def _sector_scores(detail: Detail, shifts: Array) -> Array:
    """How well each sector matches, shaped (sectors, shifts across, shifts along)."""
    frames, rows, columns = detail.front.shape
    # Spare rows keep the correlation from wrapping across the seam. Along it, it should.
    shape = cv2.getOptimalDFTSize(rows + int(np.abs(shifts).max())), columns

    def spectrum(belt: Array, part: slice) -> Array:
        padded = np.zeros(shape, np.float32)
        padded[:rows, part] = belt[:, part]
        return cv2.dft(padded, nonzeroRows=rows)

    backs = [spectrum(belt, slice(None)) for belt in detail.back]

    def of_sector(left: int, right: int) -> Array:
        fronts = (spectrum(belt, slice(left, right)) for belt in detail.front)
        pairs = zip(fronts, backs, strict=True)
        joint = np.sum([cv2.mulSpectrums(*pair, 0, conjB=True) for pair in pairs], axis=0)
        return np.asarray(cv2.idft(joint, flags=cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT)[shifts])

    scores = in_strips(columns, of_sector, columns // SECTORS)
    shared_rows = np.correlate(detail.front_mask.mean(1), detail.back_mask.mean(1), "full")
    pixels = shared_rows[shifts + rows - 1] * columns / SECTORS
    return np.asarray(np.array(scores) / np.sqrt(frames * (pixels[:, None] + FEWEST_PIXELS)), "f4")


def _peaks(scores: Array, trust: Array) -> list[tuple[int, int]]:
    """The mean shifts near which most sectors find a match."""
    window = np.ones((ACROSS_SLACK, ALONG_SLACK + 1), np.uint8)
    total = np.sum([cv2.dilate(sector, window) for sector in scores], axis=0)
    # Texture alone raises a whole row, whatever the roll.
    total -= np.median(total, axis=1, keepdims=True)
    total = np.where(trust > 0, total * trust, -np.inf)[ACROSS_SLACK:-ACROSS_SLACK]
    peaks: list[tuple[int, int]] = []
    while len(peaks) < PEAKS and np.isfinite(total.max()):
        row, column = divmod(int(total.argmax()), total.shape[1])
        peaks.append((row + ACROSS_SLACK, column))
        columns = np.arange(column - ALONG_SLACK, column + ALONG_SLACK + 1) % total.shape[1]
        total[max(row - ALONG_SLACK, 0) : row + ALONG_SLACK + 1, columns] = -np.inf
    return peaks


def _waves(slack: int) -> Array:
    """Every offset plus one wave that stays within the slack, as an index for each sector."""
    terms = np.array(list(product(range(-slack, slack + 1), repeat=3)))
    basis = np.array([np.ones(SECTORS), np.cos(SECTOR_ANGLES), np.sin(SECTOR_ANGLES)])
    steps = np.rint(terms @ basis).astype(int)
    return np.asarray(steps[np.abs(steps).max(axis=1) <= slack] + slack)


ACROSS_WAVES, ALONG_WAVES = _waves(ACROSS_SLACK), _waves(ALONG_SLACK)


def _best_waves(scores: Array) -> tuple[float, Array]:
    """The best score of a wave in each direction, and each sector's steps along and across."""
    sectors = np.arange(SECTORS)

    def best(waves: Array, options: Array) -> Array:
        return np.asarray(waves[options[sectors, waves].sum(axis=1).argmax()])

    across = best(ACROSS_WAVES, scores.max(axis=2))
    for _ in range(2):
        along = best(ALONG_WAVES, scores[sectors, across])
        across = best(ACROSS_WAVES, scores[sectors, :, along])
    steps = np.stack([along - ALONG_SLACK, across - ACROSS_SLACK], axis=1)
    return float(scores[sectors, across, along].mean()), steps
