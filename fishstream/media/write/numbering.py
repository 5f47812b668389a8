"""Names with a counter in them, such as %04d.png."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

from fishstream.system.outputs import cannot_write, check_output

log = logging.getLogger(__name__)

# Not before a letter, so that names such as 100%done.png stay plain.
COUNTER = re.compile(r"%(?:0([1-9]))?d(?![^\W\d_])")


class Numbering(NamedTuple):
    before: str
    digits: int
    after: str

    @classmethod
    def of(cls, path: Path) -> "Numbering | None":
        found = COUNTER.search(path.name)
        if found is None:
            return None
        return cls(path.name[: found.start()], int(found[1] or 1), path.name[found.end() :])

    def name(self, number: int) -> str:
        return f"{self.before}{number:0{self.digits}d}{self.after}"

    def existing(self, folder: Path) -> Iterator[Path]:
        pattern = rf"{re.escape(self.before)}\d{{{self.digits},}}{re.escape(self.after)}"
        names = os.listdir(folder) if folder.is_dir() else ()  # noqa: PTH208 (names are small)
        return (folder / name for name in sorted(names) if re.fullmatch(pattern, name))


def numbered(pattern: Path, number: int) -> Path:
    """A name with no counter stays as it is."""
    numbering = Numbering.of(pattern)
    return pattern.with_name(numbering.name(number)) if numbering else pattern


def matching(pattern: Path) -> Iterator[Path]:
    numbering = Numbering.of(pattern)
    return numbering.existing(pattern.parent) if numbering else iter(())


def check_numbered(pattern: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """`check_output` for every name that the pattern may give."""
    try:
        by_number = {path.stat().st_ino: path for path in inputs if path.exists()}
        for path in matching(pattern):
            same = by_number.get(path.stat().st_ino) if path.exists() else None
            check_output(path, overwrite, [same] if same else [])
    except OSError as error:
        raise cannot_write(pattern, error) from None


def remove_older(patterns: Iterable[Path], written: int) -> None:
    """Of files that a longer run left, those go that carry on this one's numbers without a gap.

    Any others may not be frames at all, such as 2024.jpg, so they are only named.
    """
    removed, others = 0, []
    for pattern in filter(Numbering.of, patterns):
        try:
            later = (numbered(pattern, number) for number in count(written + 1))
            for path in takewhile(Path.is_file, later):
                path.unlink()
                removed += 1
            own = {numbered(pattern, number + 1).name for number in range(written)}
            others += [str(path) for path in matching(pattern) if path.name not in own]
        except OSError as error:
            raise cannot_write(pattern, error) from None
    if removed:
        log.warning("removed %d file(s) with later numbers, left by an earlier run", removed)
    if others:
        message = "%d older file(s) are numbered like the new ones and stay, such as %s"
        log.warning(message, len(others), others[0])
