"""Shares one lens fit among the stills of a camera, which saves work and steadies a time lapse."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.estimate.ellipse import Circle
from fishstream.estimate.layout_detection import LayoutEstimate, find_layout
from fishstream.geometry.space import Array
from fishstream.jobs.plan import make_plan, probe_frames
from fishstream.media.opening import open_source
from fishstream.media.read.source import Source
from fishstream.media.tags.exif import BODY_SERIAL_NUMBER, EXIF_IFD, LENS_MODEL, MAKE, MODEL
from fishstream.settings import Settings

CAMERA_TAGS = (MAKE, MODEL, BODY_SERIAL_NUMBER, LENS_MODEL)
# Image circles that differ by less than this fraction of their radius belong to the same lens.
CIRCLE_TOLERANCE = 0.01
BLACK_LEVEL = 32  # video black is 16 when its range is mislabelled, and sensors add noise
MASK_SIZE = 160  # pixels along the shorter side, at least
# A mask identifies a camera only if at least this fraction of the frame is inside it, and outside.
MIN_MASK_FRACTION = 0.1
MAX_CACHED = 16  # reference stills, and fits for each of them


class ReferenceStill(NamedTuple):
    """The first still in a folder that has a given size and, according to EXIF, a given camera."""

    path: Path
    names_camera: bool  # its EXIF does identify a camera


class ReferenceStillPicker:
    """Picks references in the batch's order, so that every worker and every rerun fits the same."""

    def __init__(self) -> None:
        self._references: dict[tuple[object, ...], ReferenceStill] = {}

    def reference_for(self, still: Path) -> ReferenceStill:
        size, camera = _read_size_and_camera(still)
        key = still.parent, size, camera
        return self._references.setdefault(key, ReferenceStill(still, any(camera)))


def _read_size_and_camera(path: Path) -> tuple[tuple[int, int] | None, tuple[str, ...]]:
    """Return a picture's size and its CAMERA_TAGS, without decoding it."""
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as picture:
            # A PNG's own getexif would decode the picture, to look for EXIF after the pixels.
            exif = Image.Image.getexif(picture)
            tags = {**exif, **exif.get_ifd(EXIF_IFD)}
            return picture.size, tuple(str(tags.get(tag, "")) for tag in CAMERA_TAGS)
    except Exception:  # Pillow raises many kinds; the picture is then judged by its circles alone
        return None, ()


class _CachedFit(NamedTuple):
    key: tuple[object, ...]  # what must be equal for the fit to be reused
    mask: Array
    layout: LayoutEstimate
    settings: Settings


class SharedFits:
    """Caches fits, and gives a still an earlier one only if it shows the same image circles."""

    def __init__(self) -> None:
        self._fits: dict[ReferenceStill, list[_CachedFit]] = {}

    def settings(
        self, source: Source, config: ConvertConfig, reference: ReferenceStill
    ) -> Settings:
        """Return the settings for a still. Its reference is fitted first, if it is new here."""
        if not config.fit or config.profile.top.get("refine") is False:
            return make_plan(source, config).settings
        if reference not in self._fits:
            if len(self._fits) == MAX_CACHED:
                oldest = next(iter(self._fits))
                del self._fits[oldest]
            self._fits[reference] = []
            if reference.path not in source.info.files:
                with (
                    suppress(FishstreamError),  # a bad reference is reported by its own task
                    open_source(reference.path, config.input_options) as first,
                ):
                    self._reuse_or_fit(first, config, reference)
        return self._reuse_or_fit(source, config, reference)

    def _reuse_or_fit(
        self, source: Source, config: ConvertConfig, reference: ReferenceStill
    ) -> Settings:
        fits = self._fits[reference]
        key = (source.info.size, source.info.declared, config)
        candidates = [fit for fit in fits if fit.key == key]
        [picture] = probe_frames(source.samples(1)).pictures
        mask = _image_mask(picture)
        for fit in candidates:  # comparing masks spares most stills the search for circles
            if _is_same_mask(fit.mask, mask):
                return fit.settings
        layout = find_layout([picture])
        for fit in candidates:
            if _is_same_camera(fit.layout, layout, reference.names_camera):
                return fit.settings
        if len(fits) == MAX_CACHED:
            fits.pop()
        fits.append(_CachedFit(key, mask, layout, make_plan(source, config).settings))
        return fits[-1].settings


def _image_mask(picture: Array) -> Array:
    """Return a coarse mask of the image circles: the pixels with a bright one on all four sides."""
    step = max(min(picture.shape[:2]) // MASK_SIZE, 1)
    is_bright = picture[::step, ::step, 1] > BLACK_LEVEL
    mask = np.ones_like(is_bright)
    for axis in (0, 1):
        mask &= np.logical_or.accumulate(is_bright, axis)
        mask &= np.flip(np.logical_or.accumulate(np.flip(is_bright, axis), axis), axis)
    return mask


def _is_same_mask(known: Array, new: Array) -> bool:
    """Compare by area, which changes by a larger fraction than a circle's centre or radius does."""
    is_distinctive = MIN_MASK_FRACTION < known.mean() < 1 - MIN_MASK_FRACTION
    return bool(is_distinctive and np.count_nonzero(known != new) < CIRCLE_TOLERANCE * known.sum())


def _is_same_camera(known: LayoutEstimate, new: LayoutEstimate, exif_names_camera: bool) -> bool:
    """Compare two layouts and their circles. If the new picture is too dark, EXIF decides."""
    if exif_names_camera and known.sure and not new.sure:
        return True
    if (known.layout, known.stacked, known.stereo) != (new.layout, new.stacked, new.stereo):
        return False

    def agree(known_circle: Circle | None, new_circle: Circle | None) -> bool:
        if known_circle and new_circle:
            return _is_same_circle(known_circle, new_circle)
        return new_circle is None and (exif_names_camera or known_circle is None)

    return all(agree(*pair) for pair in zip(known.circles, new.circles, strict=True))


def _is_same_circle(first: Circle, second: Circle) -> bool:
    shift = math.dist(first.center, second.center)
    growth = max(abs(a - b) for a, b in zip(first.radius, second.radius, strict=True))
    return max(shift, growth) <= CIRCLE_TOLERANCE * min(first.radius)
