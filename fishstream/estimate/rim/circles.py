"""Finds the image circles of frames that are known to hold one lens or two."""

from dataclasses import replace

from fishstream.estimate.reduced import Pictures, size_of, small_mean
from fishstream.estimate.rim.discs import Discs, Inside
from fishstream.estimate.rim.ellipse import Circle
from fishstream.estimate.rim.refine import refine_circle

__all__ = ["Circle", "circles_of", "find_circle", "find_circle_pair"]

MOST_BLUR = 0.035  # of a rim that is called clear, in radii


def find_circle(pictures: Pictures) -> Circle | None:
    """The image circle in same-sized uint8 BGR frames, or None where no edge can be found."""
    discs = Inside(small_mean(pictures), size_of(pictures[0])).one()
    return circles_of(pictures, discs)[0] if discs.evidence > 0 else None


def find_circle_pair(pictures: Pictures, stacked: bool) -> tuple[Circle | None, ...]:
    """The left or top circle, then the other."""
    discs = Inside(small_mean(pictures), size_of(pictures[0])).two(stacked)
    return circles_of(pictures, discs) if discs and discs.evidence > 0 else (None, None)


def circles_of(pictures: Pictures, discs: Discs) -> tuple[Circle, ...]:
    """Each disc, moved onto its rim, and to a fraction of a pixel if that is sharp."""
    circles = []
    for rough in discs.circles:
        others = [other for other in discs.circles if other is not rough]
        near = discs.inside.snapped(rough, others)
        sharp = refine_circle(pictures, near, others)
        circles.append(sharp or replace(near, is_clear=discs.blur < MOST_BLUR))
    return tuple(circles)
