"""Handles the names of image sequences, which have a printf counter in them, as %04d.png does."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

from fishstream.system.outputs import cannot_write, check_output

log = logging.getLogger(__name__)

# No letter may follow the counter, so that a name such as 100%done.png stays an ordinary name.
COUNTER = re.compile(r"%(?:0([1-9]))?d(?![^\W\d_])")


class SequencePattern(NamedTuple):
    """A file name, split at its counter."""

    prefix: str
    digits: int
    suffix: str

    @classmethod
    def of(cls, path: Path) -> "SequencePattern | None":
        """Parse the file name of a path, or return None if it has no counter."""
        found = COUNTER.search(path.name)
        if found is None:
            return None
        return cls(path.name[: found.start()], int(found[1] or 1), path.name[found.end() :])

    def name(self, number: int) -> str:
        return f"{self.prefix}{number:0{self.digits}d}{self.suffix}"

    def existing(self, folder: Path) -> Iterator[Path]:
        """Return the files in a folder that match, sorted by name."""
        pattern = rf"{re.escape(self.prefix)}\d{{{self.digits},}}{re.escape(self.suffix)}"
        names = os.listdir(folder) if folder.is_dir() else ()  # noqa: PTH208 (paths use more memory)
        return (folder / name for name in sorted(names) if re.fullmatch(pattern, name))


def numbered(pattern: Path, number: int) -> Path:
    """Put a number in place of the counter. A name without a counter stays as it is."""
    sequence = SequencePattern.of(pattern)
    return pattern.with_name(sequence.name(number)) if sequence else pattern


def matching_files(pattern: Path) -> Iterator[Path]:
    """Return the existing files that match a name with a counter."""
    sequence = SequencePattern.of(pattern)
    return sequence.existing(pattern.parent) if sequence else iter(())


def check_numbered(pattern: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """Call `check_output` for every existing file that the pattern could replace."""
    try:
        inputs_by_inode = {path.stat().st_ino: path for path in inputs if path.exists()}
        for path in matching_files(pattern):
            same_input = inputs_by_inode.get(path.stat().st_ino) if path.exists() else None
            check_output(path, overwrite, [same_input] if same_input else [])
    except OSError as error:
        raise cannot_write(pattern, error) from None


def remove_older(patterns: Iterable[Path], written: int) -> None:
    """Delete the frames that a longer run left, whose numbers follow `written` without a gap.

    Other matching files, such as 2024.jpg, may not be frames at all, so they only get a warning.
    """
    removed = 0
    others = []
    for pattern in filter(SequencePattern.of, patterns):
        try:
            later = (numbered(pattern, number) for number in count(written + 1))
            for path in takewhile(Path.is_file, later):
                path.unlink()
                removed += 1
            new_names = {numbered(pattern, number + 1).name for number in range(written)}
            others += [str(path) for path in matching_files(pattern) if path.name not in new_names]
        except OSError as error:
            raise cannot_write(pattern, error) from None
    if removed:
        log.warning("removed %d file(s) with later numbers, left by an earlier run", removed)
    if others:
        message = "%d older file(s) are numbered like the new ones and were kept, such as %s"
        log.warning(message, len(others), others[0])
