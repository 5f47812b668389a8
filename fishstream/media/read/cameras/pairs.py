"""Cameras that write one file for each lens, and the names that tie the two together."""

import re
from pathlib import Path
from typing import NamedTuple

FRONT, BACK = 0, 1


class Naming(NamedTuple):
    pattern: str  # of a whole name; its one group is the mark that tells the lens
    marks: tuple[str, str]  # front, back
    profile: str


NAMINGS = (
    Naming(r"(?:PRO_)?(?:VID|IMG)_\d{8}_\d{6}_(00|10)_\d+.*", ("00", "10"), "insta360"),
    Naming(r".*_(00|10)_\d+\.ins[vp]", ("00", "10"), "insta360"),
    Naming(r"GP(FR|BK)\d{4}\D.*", ("FR", "BK"), "gopro-fusion"),
    Naming(r"G(F|B)\d{6}\.\w+", ("F", "B"), "gopro-fusion"),  # later chapters, and time lapses
)
# The Fusion has a card for each lens, with folders such as 100GFRNT and 100GBACK.
FOLDER_MARKS = ("GFRNT", "GBACK")


class Half(NamedTuple):
    """A file that is named like one of a pair."""

    side: int
    partner: Path  # where the other file is, or would be
    profile: str


def half_of(path: Path) -> Half | None:
    for naming in NAMINGS:
        match = re.fullmatch(naming.pattern, path.name, re.IGNORECASE)
        if match:
            side = naming.marks.index(match[1].upper())
            mark = naming.marks[1 - side]
            mark = mark.lower() if match[1].islower() else mark
            name = path.name[: match.start(1)] + mark + path.name[match.end(1) :]
            return Half(side, _locate(path, name, side), naming.profile)
    return None


def _locate(path: Path, name: str, side: int) -> Path:
    own, other = FOLDER_MARKS[side], FOLDER_MARKS[1 - side]
    folder = path.absolute().parent
    folders = [path.parent]
    if folder.name.endswith(own):
        folders.append(folder.with_name(folder.name.replace(own, other)))
    suffix = Path(name).suffix
    names = [name, *(name.removesuffix(suffix) + each for each in (suffix.upper(), suffix.lower()))]
    places = [each / spelling for each in folders for spelling in names]
    return next((place for place in places if place.is_file()), places[0])
