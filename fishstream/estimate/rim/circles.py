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
    lifted = discs.inside.with_shadows_lifted(discs) if _may_lack_a_side(discs) else None
    found = (_on_rim(discs, lifted, index) for index in range(len(discs.circles)))
    circles: list[Circle | None] = [discs.inside.cropped.in_frame(circle) for circle in found]
    if discs.covered is not None:
        circles.insert(discs.covered, None)
    return tuple(circles)


def _may_lack_a_side(discs: Discs) -> bool:
    """What is left of a circle without its dark side is blurred, or passes for an ellipse."""
    wide, high = discs.circles[0].radius
    return discs.blur >= MOST_BLUR or (len(discs.circles) == 1 and wide != high)


def _on_rim(discs: Discs, lifted: Discs | None, index: int) -> Circle:
    cropped = discs.inside.cropped
    others = _others(discs, index)
    near = discs.inside.snapped(discs.circles[index], others)
    sharp = refine_circle(cropped.pictures, near, others)
    # The lit half of a rim is enough to make a wrong circle look sharp.
    if lifted and (not sharp or lifted.blur < MOST_BLUR):
        wider = lifted.inside.snapped(lifted.circles[index], _others(lifted, index))
        if _takes_in_a_dark_side(wider, sharp or near):
            return replace(wider, is_clear=False)
    if sharp:
        return sharp
    if discs.blur < MOST_BLUR:
        return center_on_soft_rim(cropped.mean, cropped.box.size, near, others)
    return replace(near, is_clear=False)


def _takes_in_a_dark_side(lifted: Circle, first: Circle) -> bool:
    """Lifting the shadows also shows the glow in the barrel, but that lies all round the rim."""
    growth = mean_radius(lifted) - mean_radius(first)
    shift = math.dist(lifted.center, first.center)
    return growth > LEAST_GROWTH * mean_radius(first) and shift > growth / 2


def _others(discs: Discs, index: int) -> list[Circle]:
    return [*discs.circles[:index], *discs.circles[index + 1 :]]
