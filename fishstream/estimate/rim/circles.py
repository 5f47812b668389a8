"""Finds the image circles of frames that are known to hold one lens or two."""

import math
from dataclasses import replace

from fishstream.estimate.bars import without_bars
from fishstream.estimate.reduced import Pictures
from fishstream.estimate.rim.discs import Discs, Inside
from fishstream.estimate.rim.ellipse import Circle, mean_radius
from fishstream.estimate.rim.refine import center_on_soft_rim, refine_circle

__all__ = ["Circle", "circles_of", "find_circle", "find_circle_pair"]

MOST_BLUR = 0.035  # of a rim that is called clear, in radii
# Lifting the shadows moves any rim out a little. A circle that grows more has taken in dark scene.
LEAST_GROWTH = 0.015


def find_circle(pictures: Pictures) -> Circle | None:
    """The image circle in same-sized uint8 BGR frames, or None where no edge can be found."""
    discs = Inside(without_bars(pictures)).one()
    return circles_of(discs)[0] if discs.evidence > 0 else None


def find_circle_pair(pictures: Pictures, stacked: bool) -> tuple[Circle | None, ...]:
    """The left or top circle, then the other."""
    inside = Inside(without_bars(pictures))
    pairs = filter(None, [inside.two(stacked), inside.one_of_two(inside.one(), stacked)])
    best = max(pairs, key=lambda discs: discs.evidence, default=None)
    return circles_of(best) if best and best.evidence > 0 else (None, None)


def circles_of(discs: Discs) -> tuple[Circle | None, ...]:
    """Each disc, moved onto its rim, and to a fraction of a pixel if that is sharp."""
    cropped = discs.inside.cropped
    found = [_on_rim(discs, rough) for rough in discs.circles]
    if discs.blur >= MOST_BLUR and (lifted := discs.inside.with_shadows_lifted(discs)):
        for index, rough in enumerate(lifted.circles):
            near = lifted.inside.snapped(rough, _others(lifted, rough))
            # The lit half of a rim is enough to make a wrong circle look sharp.
            may_yield = not found[index].is_clear or lifted.blur < MOST_BLUR
            if may_yield and _takes_in_a_dark_side(near, found[index]):
                found[index] = replace(near, is_clear=False)
    circles: list[Circle | None] = [cropped.in_frame(circle) for circle in found]
    if discs.covered is not None:
        circles.insert(discs.covered, None)
    return tuple(circles)


def _on_rim(discs: Discs, rough: Circle) -> Circle:
    cropped = discs.inside.cropped
    others = _others(discs, rough)
    near = discs.inside.snapped(rough, others)
    if sharp := refine_circle(cropped.pictures, near, others):
        return sharp
    if discs.blur < MOST_BLUR:
        return center_on_soft_rim(cropped.mean, cropped.box.size, near, others)
    return replace(near, is_clear=False)


def _takes_in_a_dark_side(lifted: Circle, first: Circle) -> bool:
    """Lifting the shadows also shows the glow in the barrel, but that lies all round the rim."""
    growth = mean_radius(lifted) - mean_radius(first)
    shift = math.dist(lifted.center, first.center)
    return growth > LEAST_GROWTH * mean_radius(first) and shift > growth / 2


def _others(discs: Discs, circle: Circle) -> list[Circle]:
    return [other for other in discs.circles if other is not circle]
