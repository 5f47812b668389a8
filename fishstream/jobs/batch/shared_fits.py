"""One fit for all the stills of a camera: it saves the work, and a time-lapse holds still."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.estimate.layout.guess import FoundLayout, find_layout
from fishstream.estimate.rim.circles import Circle
from fishstream.geometry.space import Array
from fishstream.jobs.plan import make_plan, survey_of
from fishstream.media.opening import open_source
from fishstream.media.read.source import Source
from fishstream.profiles.options import Request
from fishstream.settings import Settings

# Circles that differ by less than this share of their radius are one lens in two scenes.
SAME_CIRCLE = 0.01
BLACK_LEVEL = 32  # video black is 16 when its range is mislabelled, and sensors add noise
OUTLINE_SAMPLES = 160  # along the shorter side, at least
# An outline speaks for a camera only if this much of the frame lies on either side of it.
LEAST_OUTLINE_SHARE = 0.1
FITS_KEPT = 16
MAKE, MODEL, EXIF_FOLDER, SERIAL_NUMBER, LENS_MODEL = 0x010F, 0x0110, 0x8769, 0xA431, 0xA434


class Example(NamedTuple):
    """The first still in a folder of one size and, as far as EXIF tells, one camera."""

    path: Path
    is_named: bool  # EXIF does name the camera


class Examples:
    """Picks examples in the batch's own order, so every worker and every rerun fits the same."""

    def __init__(self) -> None:
        self._first: dict[tuple[object, ...], Example] = {}

    def of(self, still: Path) -> Example:
        size, camera = _header(still)
        return self._first.setdefault((still.parent, size, camera), Example(still, any(camera)))


def _header(path: Path) -> tuple[tuple[int, int] | None, tuple[str, ...]]:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as picture:
            # Image.getexif alone: that of a PNG would decode the picture to look behind it.
            exif = Image.Image.getexif(picture)
            tags = {**exif, **exif.get_ifd(EXIF_FOLDER)}
            names = (MAKE, MODEL, SERIAL_NUMBER, LENS_MODEL)
            return picture.size, tuple(str(tags.get(name, "")) for name in names)
    except Exception:  # Pillow has many ways to refuse; the picture is then judged by its circles
        return None, ()


class _Fit(NamedTuple):
    made_for: tuple[object, ...]
    outline: Array
    found: FoundLayout
    settings: Settings


class SharedFits:
    """A still gets an earlier one's fit only if its picture shows the same circles."""

    def __init__(self) -> None:
        self._fits: dict[Example, list[_Fit]] = {}

    def settings(self, source: Source, request: Request, example: Example) -> Settings:
        if not request.fit or request.profile.top.get("refine") is False:
            return make_plan(source, request).settings
        if example not in self._fits:
            if len(self._fits) == FITS_KEPT:
                del self._fits[next(iter(self._fits))]
            self._fits[example] = []
            if example.path not in source.info.files:
                # A bad example is reported when its own turn comes.
                with suppress(FishstreamError), open_source(example.path, request.access) as first:
                    self._settings(first, request, example)
        return self._settings(source, request, example)

    def _settings(self, source: Source, request: Request, example: Example) -> Settings:
        fits = self._fits[example]
        made_for = (source.info.size, source.info.declared, request)
        candidates = [fit for fit in fits if fit.made_for == made_for]
        [picture] = survey_of(source.samples(1)).pictures
        outline = _outline(picture)
        for fit in candidates:  # this spares most stills the search for circles
            if _is_same_outline(fit.outline, outline):
                return fit.settings
        found = find_layout([picture])
        for fit in candidates:
            if _is_same_camera(fit.found, found, example.is_named):
                return fit.settings
        if len(fits) == FITS_KEPT:
            fits.pop()
        fits.append(_Fit(made_for, outline, found, make_plan(source, request).settings))
        return fits[-1].settings


def _outline(picture: Array) -> Array:
    """A coarse mask of all that is not black surround: it has something lit on every side."""
    step = max(min(picture.shape[:2]) // OUTLINE_SAMPLES, 1)
    is_lit = picture[::step, ::step, 1] > BLACK_LEVEL
    inside = np.ones_like(is_lit)
    for axis in (0, 1):
        inside &= np.logical_or.accumulate(is_lit, axis)
        inside &= np.flip(np.logical_or.accumulate(np.flip(is_lit, axis), axis), axis)
    return inside


def _is_same_outline(known: Array, new: Array) -> bool:
    """A circle that moves or grows by a share of its radius changes more than that of its area."""
    is_telling = LEAST_OUTLINE_SHARE < known.mean() < 1 - LEAST_OUTLINE_SHARE
    return bool(is_telling and np.count_nonzero(known != new) < SAME_CIRCLE * known.sum())


def _is_same_camera(known: FoundLayout, new: FoundLayout, is_named: bool) -> bool:
    """Where a picture is too dark to show a circle, EXIF has the last word."""
    if is_named and known.sure and not new.sure:
        return True
    if (known.layout, known.stacked, known.stereo) != (new.layout, new.stacked, new.stereo):
        return False
    return all(
        _is_close(old, circle) if old and circle else circle is None and (is_named or old is None)
        for old, circle in zip(known.circles, new.circles, strict=True)
    )


def _is_close(first: Circle, second: Circle) -> bool:
    shift = math.dist(first.center, second.center)
    growth = max(abs(a - b) for a, b in zip(first.radius, second.radius, strict=True))
    return max(shift, growth) <= SAME_CIRCLE * min(first.radius)
