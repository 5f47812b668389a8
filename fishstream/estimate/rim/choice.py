"""Decides which proposed circle, if any, is a lens's rim."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from fishstream.estimate.reduced import SMALLEST_SIDE, Box, strongest_channel, without_padding
from fishstream.estimate.rim.edges import BORDER, fading_edges, gradients, outer_edges, tone
from fishstream.estimate.rim.ellipse import Circle, Floats, Mask, closeness, outline
from fishstream.estimate.rim.search import edges_on, propose, propose_sized, tolerance_for

# Levels and slopes here are those of the toned picture; distances from the centre are in radii.
SECTORS = 120
LEAST_VISIBLE = 0.08
# Counted as visible but bare, so that a few short arcs cannot make a clear rim.
DOUBTED_SECTORS = 4
# Coverage is the share of the visible rim along which picture meets surround.
LEAST_COVERAGE = 0.45
LEAST_SIZED_COVERAGE = 0.25
LEAST_SQUEEZED_COVERAGE = 0.6
CLEAR_COVERAGE = 0.8
COMPLETE_COVERAGE = 0.9
# With less than this the rim may be one that fades out, and is looked for that way too.
FADING_COVERAGE = 0.58
# An ellipse has one more freedom with which to follow the scene, so it must win by a factor.
ELLIPSE_HANDICAP = 1.8
CLEAR_ELLIPSE_HANDICAP = 1.3
# Rings just inside and outside the rim differ by a step, where a thin reflection leaves none.
RING_OFFSETS = (0.015, 0.03, 0.045)
FAINTEST_STEP = 4.0
FAINTEST_STEP_SHARE = 0.1
# Arcs on one side only leave the circle free to be anywhere: the length of their mean direction.
MOST_LOPSIDED = 0.75
# A soft rim has faded by the first distance, and stray light in the barrel by the second.
SURROUND_START = 1.03
FAR_SURROUND_START = 1.45
LEAST_SURROUND_SHARE = 0.005
LEAST_FAR_SHARE = 0.05
MOST_FAR_SPREAD = 10.0
# The surround may vary by this share of its contrast with the picture.
MOST_SPREAD_SHARE = (0.25, 0.7)
# Detail is a slope well above the noise, within these shares of the contrast.
NOISE_MARGIN = 4.0
DETAIL_SLOPES = (0.012, 0.04)
MOST_CLUTTER = 0.2
NEAR_SURROUND_WIDTH = 0.08
MOST_LEAK = (0.03, 0.2)
PIXEL_STEP = 3


@dataclass(frozen=True)
class Rim:
    """A circle in the reduced picture, the box that it was found in, and the evidence for it."""

    circle: Circle
    box: Box
    coverage: float
    score: float


class RimFinder:
    """Looks for one lens in one part of a reduced picture."""

    def __init__(self, picture: Floats, box: Box) -> None:
        self.box = without_padding(picture, box)
        self.is_blank = min(self.box.width, self.box.height) < SMALLEST_SIDE
        if self.is_blank:
            return
        self._toned = tone(self.box.cut(picture))
        self._across, self._down, steepness = gradients(self._toned)
        self._edges = outer_edges(self._across, self._down, steepness, self.box)

    def find(self) -> Rim | None:
        if self.is_blank:
            return None
        circle = self._best(propose(self._edges, self.box, squeezed=False), LEAST_COVERAGE)
        if circle and circle.coverage >= COMPLETE_COVERAGE:
            return circle
        ellipse = self._best(propose(self._edges, self.box, squeezed=True), LEAST_SQUEEZED_COVERAGE)
        if not any(rim and rim.coverage >= FADING_COVERAGE for rim in (circle, ellipse)):
            fading = fading_edges(self._toned, self.box)
            circles = propose(fading, self.box, squeezed=False)
            circle = self._best(circles, LEAST_COVERAGE, circle)
            ellipses = propose(fading, self.box, squeezed=True)
            ellipse = self._best(ellipses, LEAST_SQUEEZED_COVERAGE, ellipse)
        if circle and ellipse:
            is_clear = ellipse.coverage >= CLEAR_COVERAGE
            handicap = CLEAR_ELLIPSE_HANDICAP if is_clear else ELLIPSE_HANDICAP
            return ellipse if ellipse.score > handicap * circle.score else circle
        return circle or ellipse

    def find_sized(self, radius: tuple[float, float]) -> Rim | None:
        """With the size known from the other lens, less of the rim needs to show."""
        if self.is_blank:
            return None
        return self._best(propose_sized(self._edges, self.box, radius), LEAST_SIZED_COVERAGE)

    def _best(
        self, circles: list[Circle], least_coverage: float, best: Rim | None = None
    ) -> Rim | None:
        for rim in sorted(map(self._weigh, circles), key=lambda rim: -rim.score):
            if rim.coverage < least_coverage or (best and best.score >= rim.score):
                continue
            score = rim.score * self._plainness(rim) ** 2
            if score > (best.score if best else 0):
                best = replace(rim, score=score)
        return best

    def _weigh(self, circle: Circle) -> Rim:
        points, normals = outline(circle, SECTORS)
        visible = self.box.holds(points, BORDER)
        if visible.mean() < LEAST_VISIBLE:
            return Rim(circle, self.box, 0.0, 0.0)
        steps = strongest_channel(np.abs(self._ring(circle, -1) - self._ring(circle, 1)))
        faintest = max(FAINTEST_STEP, FAINTEST_STEP_SHARE * _most(steps, visible))
        has_step = visible & (steps > faintest)

        tolerance = tolerance_for(circle)
        edges, distances = edges_on(circle, self._edges, tolerance)
        x, y = ((edges.points - circle.center) / circle.radius).T
        sectors = np.floor(np.arctan2(y, x) * (SECTORS / (2 * np.pi))).astype(int) % SECTORS
        agreements = closeness(distances, tolerance) * has_step[sectors]
        covered = np.zeros(SECTORS)
        np.maximum.at(covered, sectors, agreements)
        if np.linalg.norm(covered @ normals) > MOST_LOPSIDED * covered.sum():
            return Rim(circle, self.box, 0.0, 0.0)
        coverage = float(covered.sum() / (visible.sum() + DOUBTED_SECTORS))
        score = float(agreements @ edges.weights) * coverage
        return Rim(circle, self.box, coverage, score)

    def _ring(self, circle: Circle, side: int) -> Floats:
        """The colour in each sector just outside (side 1) or just inside (side -1) the rim."""
        points, normals = outline(circle, SECTORS)
        offsets = side * np.maximum(np.multiply(RING_OFFSETS, min(circle.radius)), BORDER)
        places = points - (self.box.left, self.box.top) + offsets[:, None, None] * normals
        x, y = np.moveaxis(places.astype(np.float32), -1, 0)
        colors = cv2.remap(self._toned, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return np.asarray(np.median(colors, axis=0))

    def _plainness(self, rim: Rim) -> float:
        """From 1 for a flat surround to 0 for the scene around a ring of flare or a round thing."""
        circle = rim.circle
        sparse = np.s_[::PIXEL_STEP, ::PIXEL_STEP]
        rows, columns = np.mgrid[
            self.box.top : self.box.bottom : PIXEL_STEP, self.box.left : self.box.right : PIXEL_STEP
        ]
        x = (columns - circle.center[0]) / circle.radius[0]
        y = (rows - circle.center[1]) / circle.radius[1]
        reach = np.hypot(x, y)
        surround = reach > SURROUND_START + BORDER / min(circle.radius)
        if surround.mean() < LEAST_SURROUND_SHARE or reach.min() >= 1:
            return 0.0

        colors = self._toned[sparse]
        usual = np.median(colors[surround], axis=0)
        strays = strongest_channel(np.abs(colors - usual))
        contrast = _most(strays, reach < 1)
        far = reach > FAR_SURROUND_START
        far_spread = _most(strays, far) if far.mean() > LEAST_FAR_SHARE else 0.0

        # Reflections in the barrel run round the lens, so only change along the rim is detail.
        turning = np.abs(self._down[sparse] * x - self._across[sparse] * y)
        turning /= np.maximum(reach, 1e-9)
        noise = NOISE_MARGIN * np.median(turning[surround])
        detail = surround & (turning > np.clip(noise, *np.multiply(DETAIL_SLOPES, contrast)))
        near = surround & (reach <= reach[surround].min() + NEAR_SURROUND_WIDTH)
        spread = _most(strays, surround) / max(contrast, FAINTEST_STEP)

        # Beside a clear rim, detail is a caption and glow is stray light. Beside a doubtful one
        # they are more of the scene.
        clarity = (LEAST_COVERAGE, 1.0)
        is_plain = (
            detail[surround].mean() <= MOST_CLUTTER
            and detail[near].mean() <= np.interp(rim.coverage, clarity, MOST_LEAK)
            and spread <= np.interp(rim.coverage, clarity, MOST_SPREAD_SHARE)
            and far_spread <= MOST_FAR_SPREAD
        )
        return 1 - spread if is_plain else 0.0


def _most(values: Floats, region: Mask) -> float:
    """The level that most of a region stays under. The rest may be text or a logo."""
    return float(np.percentile(values[region], 80))
