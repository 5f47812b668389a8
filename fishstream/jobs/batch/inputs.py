"""From the inputs on the command line to the files to convert, and the name that each gets."""

import os
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.read.filenames import (
    PICTURE_SUFFIXES,
    group_chapters,
    lens_file_of,
    primary_file,
)
from fishstream.media.read.stills import is_still_file
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.write.encoders import ENCODERS, MUXERS

# Encoders whose video is out of place in an MP4 file.
HOME_SUFFIXES = {"ffv1": ".mkv", "prores_ks": ".mov"}


@dataclass(frozen=True)
class Item:
    """One recording and its output."""

    source: Path
    output: Path
    partners: tuple[Path, ...] = ()  # the recording's other files, as far as names tell
    is_still: bool = False
    problem: str | None = None  # why it cannot be converted, where that is plain already
    following: tuple[Path, ...] = ()  # the later chapters of its take, which are partners too


@dataclass(frozen=True)
class Naming:
    video: str = ".mp4"
    still: str | None = None  # None keeps each still's own

    @classmethod
    def read(cls, formats: Sequence[str], codec: str | None) -> "Naming":
        """From the values of --format and --codec."""
        codec = (codec or "").strip().lower()
        naming = cls(HOME_SUFFIXES.get(ENCODERS.get(codec, codec), cls.video))
        for given in formats:
            suffix = "." + given.strip().lower().removeprefix(".")
            if suffix in MUXERS:
                naming = replace(naming, video=suffix)
            elif suffix in STILL_SUFFIXES:
                naming = replace(naming, still=suffix)
            else:
                choices = ", ".join(each[1:] for each in (*MUXERS, *STILL_SUFFIXES))
                raise UsageError(f"--format cannot be {given!r}; choose from {choices}")
        return naming

    def item(self, source: Path, folder: Path) -> Item:
        item = single_item(source, folder / source.name)
        own = source.suffix if source.suffix.lower() in STILL_SUFFIXES else ".jpg"
        suffix = (self.still or own) if item.is_still else self.video
        half = lens_file_of(source)
        partners = (half.partner,) if half and half.partner.is_file() else ()
        return replace(item, output=folder / (source.stem + suffix), partners=partners)


def single_item(source: Path, output: Path) -> Item:
    try:
        if source.exists() and not source.is_file():  # reading a pipe would wait for ever
            return Item(source, output, problem=f"{source} is not a file")
        is_still = is_still_file(source) or source.suffix.lower() in PICTURE_SUFFIXES
    except OSError as error:
        return Item(source, output, problem=f"cannot read {source}: {reason(error)}")
    return Item(source, output, is_still=is_still)


def list_items(
    inputs: Sequence[Path], output: Path, naming: Naming, recursive: bool, join: bool = False
) -> tuple[list[Item], list[Path]]:
    """Every recording once, in the order given and then by name, and what else the folders hold."""
    _check_folder(output, inputs)
    items: dict[Path, Item] = {}
    placed: set[Path] = set()  # a pair on two cards goes where its front is
    named = {path for path in inputs if not path.is_dir()}
    passed_over = []
    for path, folder, problem in _found(inputs, output, recursive):
        lead = None if path.is_dir() else primary_file(path)
        lead = lead or (path if path in named or problem else None)
        if lead is None:
            passed_over += [] if path.name.startswith(".") else [path]
            continue
        key = lead.parent.resolve() / lead.name
        if problem:
            items[key] = Item(lead, folder, problem=problem)
        elif key not in items or (lead == path and key not in placed):
            items[key] = naming.item(lead, folder)
        if lead == path:
            placed.add(key)
    if not items:
        has_folders = not recursive and any(path.is_dir() for path in inputs)
        hint = "; add --recursive to look in subfolders" if has_folders else ""
        raise FishstreamError(f"there is no video or still in {_shown(inputs)}{hint}")
    found = list(items.values())
    return _with_names_checked(_joined(found) if join else found), passed_over


def _joined(items: Sequence[Item]) -> list[Item]:
    """One item for each take, named after its first chapter."""
    by_source = {item.source: item for item in items}
    joined = []
    for first, *later in group_chapters(by_source):
        files = [each for path in later for each in (path, *by_source[path].partners)]
        item = by_source[first]
        joined.append(replace(item, partners=(*item.partners, *files), following=tuple(later)))
    return joined


def _shown(inputs: Sequence[Path]) -> str:
    return str(inputs[0]) if len(inputs) == 1 else f"the {len(inputs)} inputs"


def _check_folder(output: Path, inputs: Sequence[Path]) -> None:
    if output.is_dir():
        if any(path.is_dir() and path.samefile(output) for path in inputs):
            raise UsageError(f"the output folder {output} is an input too; give another folder")
    elif output.exists():
        raise UsageError(f"the output {output} is a file; give a folder")


def _found(
    inputs: Sequence[Path], output: Path, recursive: bool
) -> Iterator[tuple[Path, Path, str | None]]:
    """All that is not entered, with the folder for its output, and why if it cannot be read."""
    folders = {path for path in inputs if path.is_dir()}
    visited = {os.path.realpath(output)}

    def walk(folder: Path, target: Path) -> Iterator[tuple[Path, Path, str | None]]:
        if os.path.realpath(folder) in visited:
            return
        visited.add(os.path.realpath(folder))
        try:
            entries = sorted((path.is_dir(), path) for path in folder.iterdir())
        except OSError as error:
            yield folder, target, f"cannot read {folder}: {reason(error)}"
            return
        for is_folder, path in entries:
            if is_folder and recursive and not path.name.startswith("."):
                yield from walk(path, target / path.name)
            elif not is_folder or os.path.realpath(path) not in visited:
                yield path, target, None

    for path in inputs:
        if path not in folders:
            yield path, output, None
        else:
            name = Path(os.path.abspath(path)).name  # noqa: PTH100 (a link keeps its own name)
            yield from walk(path, output / name if len(folders) > 1 else output)


def _with_names_checked(items: Sequence[Item]) -> list[Item]:
    """Names that differ only in case count as the same: on many disks they are."""
    readable = [item for item in items if not item.problem]
    sources = {_folded(path): path for item in readable for path in (item.source, *item.partners)}
    taken: dict[str, Item] = {}
    clashes = {}
    # A wildcard names a recording's proxy too, which must not hold up the rest.
    for item in sorted(readable, key=lambda item: not primary_file(item.source)):
        name = _folded(item.output)
        if name in sources:
            raise UsageError(
                f"the output for {item.source} would replace the input {sources[name]};"
                " give another folder"
            )
        other = taken.setdefault(name, item)
        if other is not item:
            clashes[item] = (
                f"{other.source} and {item.source} would both become {item.output};"
                " rename one, or convert them into different folders"
            )
            if primary_file(item.source):
                raise UsageError(clashes[item])
    return [replace(item, problem=clashes.get(item, item.problem)) for item in items]


def _folded(path: Path) -> str:
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()
