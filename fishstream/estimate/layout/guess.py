"""Tells from the picture alone what it holds. The best reading wins; its lead is the confidence."""

from dataclasses import dataclass

from fishstream.estimate.layout.readings import Reading, all_readings
from fishstream.estimate.reduced import Pictures
from fishstream.estimate.rim.circles import Circle, circles_of
from fishstream.geometry.camera import LAYOUTS

SURE_LEAD = 2.0
TAG_LEAD = 4.0  # that a reading needs to contradict a file's tag
MOST_ALTERNATIVES = 2


@dataclass(frozen=True)
class FoundLayout:
    """`circles` are in the order of the layout's lenses, with None where there is no edge."""

    layout: str
    circles: tuple[Circle | None, ...]
    stacked: bool
    stereo: str | None = None
    alternatives: tuple[str, ...] = ()  # the flags of readings that are nearly as good

    @property
    def sure(self) -> bool:
        return not self.alternatives


def find_layout(pictures: Pictures, pixel_aspect: float = 1.0) -> FoundLayout:
    """The layout of same-sized uint8 BGR frames of one clip."""
    return best_layout(all_readings(pictures, pixel_aspect))


def best_layout(readings: list[Reading]) -> FoundLayout:
    """`readings` are best first."""
    best = readings[0]
    rivals = [each for each in readings if each.flags != best.flags]
    close = [each for each in rivals if each.score > best.score - SURE_LEAD]
    alternatives = _flags_of(close or (rivals[:1] if best.is_guess else []))
    circles = circles_of(best.discs) if best.discs else (None,) * LAYOUTS[best.layout]
    in_order = in_lens_order(circles, best.layout, best.stacked)
    return FoundLayout(best.layout, in_order, best.stacked, best.stereo, alternatives)


def against_tag(readings: list[Reading], layout: str, stereo: str | None) -> tuple[str, ...]:
    """The flags of the readings that are far better than what a file's tag says."""
    readings = [each for each in readings if not each.is_guess]
    tagged = [each.score for each in readings if (each.layout, each.stereo) == (layout, stereo)]
    if not tagged:
        return ()
    bar = max(tagged[0] + TAG_LEAD, readings[0].score - SURE_LEAD)
    return _flags_of([each for each in readings if each.score > bar], undoes_stereo=bool(stereo))


def _flags_of(readings: list[Reading], undoes_stereo: bool = False) -> tuple[str, ...]:
    mono = " --stereo none" if undoes_stereo else ""
    flags = dict.fromkeys(each.flags + ("" if each.stereo else mono) for each in readings)
    return tuple(flags)[:MOST_ALTERNATIVES]


def in_lens_order(
    from_left: tuple[Circle | None, ...], layout: str, stacked: bool
) -> tuple[Circle | None, ...]:
    """The front lens is the right one, or the top one."""
    return from_left[::-1] if layout == "dual-fisheye" and not stacked else from_left
