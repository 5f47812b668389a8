"""The names by which cameras mark the files of one take."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fishstream.media.read.several.listing import is_picture

# Of a name without its extension. Where `chapter` matches no number, it is the first.
NAMINGS = (
    r"(?P<kind>G[HXS])(?P<chapter>\d\d)(?P<take>\d{4})",  # GoPro from the HERO6, and the Max
    r"(?P<kind>G)(?:OPR|P(?P<chapter>\d\d))(?P<take>\d{4})",  # GoPro before that
    r"GP?(?P<kind>[FB])(?:[RK]|(?P<chapter>\d\d))(?P<take>\d{4})",  # GoPro Fusion
    r"(?P<take>(?:PRO_)?VID_\d{8}_\d{6})_(?P<kind>\d\d)_(?P<chapter>\d+)",  # Insta360
)


class Chapter(NamedTuple):
    take: tuple[object, ...]
    number: int


def chapter_of(path: Path) -> Chapter | None:
    for index, naming in enumerate(() if is_picture(path) else NAMINGS):
        if match := re.fullmatch(naming, path.stem.upper()):
            take = path.parent, index, match["kind"], match["take"], path.suffix.lower()
            return Chapter(take, int(match["chapter"] or 0))
    return None


def takes_in(paths: Iterable[Path]) -> list[list[Path]]:
    """Each take's files in their order. Any other file is a take of its own."""
    takes: dict[object, dict[int, Path]] = {}
    for path in paths:
        take, number = chapter_of(path) or ((path,), 0)
        takes.setdefault(take, {})[number] = path
    return [[files[number] for number in sorted(files)] for files in takes.values()]


def skips_a_chapter(first: Path, second: Path) -> bool:
    one, other = chapter_of(first), chapter_of(second)
    return bool(one and other and one.take == other.take and other.number != one.number + 1)
