"""From a file to the whole recording: both lenses, and what the camera says of them."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.read.cameras import models, trailer
from fishstream.media.read.cameras.insta360 import Unit
from fishstream.media.read.cameras.joined import Joined
from fishstream.media.read.cameras.pairs import BACK, half_of
from fishstream.media.read.cameras.panorama import declared_by
from fishstream.media.read.inputs import Input
from fishstream.media.read.names import has_appended_movie, holds_one_picture
from fishstream.media.read.source import Source, SourceInfo
from fishstream.media.read.stills import StillSource
from fishstream.media.read.video import VideoSource
from fishstream.options.values import is_within_limits, too_large
from fishstream.profiles.schema import Profile

log = logging.getLogger(__name__)

Opened = StillSource | VideoSource

ONE_LENS_ASPECTS = (0.9, 1.15)
TWO_LENS_ASPECTS = (1.9, 2.1)
MAX_STRIP_ASPECTS = (2.95, 3.2)  # three cube faces and the repeated columns
TWO_LENSES = Profile({"layout": "dual-fisheye"})


def open_file(path: Path, back: Path | None = None, alone: bool = False) -> Source:
    """One source with every lens of the recording. `back` is the other lens's file.

    `alone` takes the first track of this file, and looks for no second lens.
    """
    first = _open(path)
    twin = _twin_track(first, alone)
    if back is not None:
        if twin:
            raise UsageError(f"{path} has a track for each lens already; leave --back out")
        second = _open(back)
        if back.samefile(path):
            raise UsageError(f"--back {back} is the input itself; give the other lens's file")
        return _two_lenses(first, second)
    if twin:
        is_back_first = re.search(r"\b(back|rear)\b", twin[0].track_name, re.IGNORECASE)
        return _two_lenses(*(twin[::-1] if is_back_first else twin))
    if tagged := declared_by(first.sphere, first.info):
        return _declaring(first, tagged)
    is_square = _has_aspect(first.info, ONE_LENS_ASPECTS)
    return _square(first, alone) if is_square else _one_picture(first)


def open_stream(stream: Input) -> Source:
    """Without the file there is no trailer and no second lens, but the tags are as in it."""
    source = VideoSource(stream)
    _twin_track(source, alone=True)
    named = models.profile_for(source.camera_label, _aspect(source.info))
    return _declaring(source, declared_by(source.sphere, source.info) or named or Profile())


def _open(path: Path) -> Opened:
    try:
        if path.exists() and not path.is_file():
            raise FishstreamError(f"{path} is {'a folder' if path.is_dir() else 'not a file'}")
        if not path.stat().st_size:
            raise FishstreamError(f"{path} is empty")
        if has_appended_movie(path):
            log.warning("%s has another video appended, which is left out; see --join", path)
        return StillSource(path) if holds_one_picture(path) else VideoSource(Input(path))
    except OSError as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None


def _twin_track(source: Opened, alone: bool) -> tuple[VideoSource, VideoSource] | None:
    """The two tracks of a file that has one for each lens."""
    if not isinstance(source, VideoSource):
        return None
    name = source.info.name
    used = min(source.twin_count, 1 if alone else 2)
    if source.track_count > used:
        log.warning("%s has %d video tracks; %d of them are read", name, source.track_count, used)
    return (source, VideoSource(Input(source.info.files[0]), track=1)) if used == 2 else None


def _two_lenses(front: Opened, back: Opened) -> Source:
    if _has_aspect(front.info, MAX_STRIP_ASPECTS):
        return _declaring(Joined(front, back, stacked=True), Profile({"layout": "gopro-max"}))
    joined = Joined(front, back)
    # Only the camera's own front lens has a trailer, but the user may have swapped the files.
    for source in front, back:
        unit = _unit(source)
        if unit and unit.lenses and _has_aspect(joined.info, TWO_LENS_ASPECTS):
            unit = unit if source is front else unit.turned_round()
            return _declaring(joined, unit.side_by_side(is_front_right=True))
    half = half_of(front.info.files[0])
    named = models.built_in(half.profile) if half else _named(front, joined.info)
    is_dual = named is not None and named.top["layout"] == "dual-fisheye"
    return _declaring(joined, named if named and is_dual else TWO_LENSES)


def _square(source: Opened, alone: bool) -> Source:
    """One lens, which may have a partner in another file."""
    path = source.info.files[0]
    half = half_of(path)
    if half and half.partner.is_file() and not alone:
        partner = _open(half.partner)
        return _two_lenses(partner, source) if half.side == BACK else _two_lenses(source, partner)
    unit = _unit(source)
    if not alone and (half or (unit and unit.lenses)):
        missing = f"{half.partner.name} is missing" if half else "the other is in a second file"
        log.warning("%s holds one lens of two and %s; name that with --back", path, missing)
    return _declaring(source, unit.front_alone()) if unit and unit.lenses else source


def _one_picture(source: Opened) -> Source:
    unit = _unit(source)
    if unit and unit.lenses and _has_aspect(source.info, TWO_LENS_ASPECTS):
        is_front_right = source.info.has_timeline and unit.has_front_right_in_video
        return _declaring(source, unit.side_by_side(is_front_right))
    label = "" if unit is None else "Insta360"
    return _declaring(source, _named(source, source.info, label) or Profile())


def _unit(source: Opened) -> Unit | None:
    """What the Insta360 trailer says, if there is one."""
    path = source.info.files[0]
    try:
        with path.open("rb") as file:
            metadata = trailer.read_metadata(file)
    except (FishstreamError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    if metadata is None:
        return None
    unit = Unit.read(metadata, is_video=source.info.has_timeline)
    if not unit.lenses:
        log.warning("the Insta360 trailer of %s has no usable calibration of two lenses", path)
    return unit


def _named(source: Opened, whole: SourceInfo, label: str = "") -> Profile | None:
    """The built-in profile of the camera that the metadata names."""
    with source.info.files[0].open("rb") as file:
        labels = [label, source.camera_label, models.user_data(file)]
    return models.profile_for("\n".join(labels), _aspect(whole))


def _declaring(source: Source, declared: Profile) -> Source:
    if not is_within_limits(source.info.size):
        raise FishstreamError(
            f"with both lenses {source.info.name} is {too_large(source.info.size)}"
        )
    source.info = replace(source.info, declared=declared)
    return source


def _aspect(info: SourceInfo) -> float:
    return info.size[0] * info.pixel_aspect / info.size[1]


def _has_aspect(info: SourceInfo, limits: tuple[float, float]) -> bool:
    return limits[0] < _aspect(info) < limits[1]
