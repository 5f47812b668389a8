"""Lists the recordings that the inputs on a command line contain, and names the output of each."""

import os
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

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

# The default container for each encoder whose video does not belong in an MP4 file.
SUFFIX_BY_ENCODER = {"ffv1": ".mkv", "prores_ks": ".mov"}


@dataclass(frozen=True)
class BatchItem:
    """One recording and its output."""

    source: Path
    output: Path
    partners: tuple[Path, ...] = ()  # the recording's other files, as far as their names show
    is_still: bool = False
    problem: str | None = None  # why it cannot be converted, if that is already known
    later_chapters: tuple[Path, ...] = ()  # of the same take; they are among the partners too


@dataclass(frozen=True)
class OutputSuffixes:
    """The file extensions that videos and stills get in an output folder."""

    video: str = ".mp4"
    still: str | None = None  # None keeps each still's own

    @classmethod
    def from_flags(cls, formats: Sequence[str], codec: str | None) -> "OutputSuffixes":
        """Choose them from the values of --format and --codec."""
        codec = (codec or "").strip().lower()
        suffixes = cls(SUFFIX_BY_ENCODER.get(ENCODERS.get(codec, codec), cls.video))
        for given in formats:
            suffix = "." + given.strip().lower().removeprefix(".")
            if suffix in MUXERS:
                suffixes = replace(suffixes, video=suffix)
            elif suffix in STILL_SUFFIXES:
                suffixes = replace(suffixes, still=suffix)
            else:
                choices = ", ".join(each[1:] for each in (*MUXERS, *STILL_SUFFIXES))
                raise UsageError(f"--format cannot be {given!r}; choose from {choices}")
        return suffixes


class _FoundPath(NamedTuple):
    """A file, or a folder that is not searched, with the folder in which its output belongs."""

    path: Path
    output_folder: Path
    problem: str | None = None  # why it cannot be read


def list_items(
    inputs: Sequence[Path],
    output: Path,
    suffixes: OutputSuffixes,
    recursive: bool,
    join: bool = False,
) -> tuple[list[BatchItem], list[Path]]:
    """Return one item for each recording, and the paths in the folders that are not recordings.

    The items are in the order of the inputs, and within a folder in the order of their names.

    Args:
        inputs: Files and folders.
        output: The output folder.
        suffixes: The extensions of the outputs.
        recursive: Whether subfolders are searched.
        join: Whether the chapters of a take become one item.
    """
    _check_output_folder(output, inputs)
    items: dict[Path, BatchItem] = {}  # by the real path of the recording's main file
    # A lens pair on two cards goes into the output folder of its front file, once that is found.
    main_files_found: set[Path] = set()
    named_files = {path for path in inputs if not path.is_dir()}
    passed_over = []
    for path, folder, problem in _walk(inputs, output, recursive):
        main_file = None if path.is_dir() else primary_file(path)
        if main_file is None and (path in named_files or problem):
            main_file = path
        if main_file is None:
            if not path.name.startswith("."):
                passed_over.append(path)
            continue
        key = main_file.parent.resolve() / main_file.name
        if problem:
            items[key] = BatchItem(main_file, folder, problem=problem)
        elif key not in items or (main_file == path and key not in main_files_found):
            items[key] = _item_in_folder(main_file, folder, suffixes)
        if main_file == path:
            main_files_found.add(key)
    if not items:
        where = str(inputs[0]) if len(inputs) == 1 else f"the {len(inputs)} inputs"
        could_recurse = not recursive and any(path.is_dir() for path in inputs)
        hint = "; add --recursive to look in subfolders" if could_recurse else ""
        raise FishstreamError(f"there is no video or still in {where}{hint}")
    found = list(items.values())
    return _check_name_collisions(_join_chapters(found) if join else found), passed_over


def single_item(source: Path, output: Path) -> BatchItem:
    """Return the item for one file and a given output, without looking for partners."""
    try:
        if source.exists() and not source.is_file():  # reading a pipe would wait for ever
            return BatchItem(source, output, problem=f"{source} is not a file")
        is_still = is_still_file(source) or source.suffix.lower() in PICTURE_SUFFIXES
    except OSError as error:
        return BatchItem(source, output, problem=f"cannot read {source}: {reason(error)}")
    return BatchItem(source, output, is_still=is_still)


def _item_in_folder(source: Path, folder: Path, suffixes: OutputSuffixes) -> BatchItem:
    item = single_item(source, folder / source.name)
    own_suffix = source.suffix if source.suffix.lower() in STILL_SUFFIXES else ".jpg"
    suffix = (suffixes.still or own_suffix) if item.is_still else suffixes.video
    half = lens_file_of(source)
    partners = (half.partner,) if half and half.partner.is_file() else ()
    return replace(item, output=folder / (source.stem + suffix), partners=partners)


def _join_chapters(items: Sequence[BatchItem]) -> list[BatchItem]:
    """Return one item for each take, which is named after its first chapter."""
    by_source = {item.source: item for item in items}
    joined = []
    for first, *later in group_chapters(by_source):
        later_files = [each for path in later for each in (path, *by_source[path].partners)]
        item = by_source[first]
        partners = (*item.partners, *later_files)
        joined.append(replace(item, partners=partners, later_chapters=tuple(later)))
    return joined


def _check_output_folder(output: Path, inputs: Sequence[Path]) -> None:
    if output.is_dir():
        if any(path.is_dir() and path.samefile(output) for path in inputs):
            raise UsageError(f"the output folder {output} is an input too; give another folder")
    elif output.exists():
        raise UsageError(f"the output {output} is a file; give a folder")


def _walk(inputs: Sequence[Path], output: Path, recursive: bool) -> Iterator[_FoundPath]:
    """Yield the named files and the contents of the named folders, but never the output folder."""
    folders = {path for path in inputs if path.is_dir()}
    visited = {os.path.realpath(output)}

    def walk_folder(folder: Path, target: Path) -> Iterator[_FoundPath]:
        if os.path.realpath(folder) in visited:
            return
        visited.add(os.path.realpath(folder))
        try:
            entries = sorted((path.is_dir(), path) for path in folder.iterdir())
        except OSError as error:
            yield _FoundPath(folder, target, f"cannot read {folder}: {reason(error)}")
            return
        for is_folder, path in entries:
            if is_folder and recursive and not path.name.startswith("."):
                yield from walk_folder(path, target / path.name)
            elif not is_folder or os.path.realpath(path) not in visited:
                yield _FoundPath(path, target)

    for path in inputs:
        if path not in folders:
            yield _FoundPath(path, output)
        else:
            name = Path(os.path.abspath(path)).name  # noqa: PTH100 (a link keeps its own name)
            yield from walk_folder(path, output / name if len(folders) > 1 else output)


def _check_name_collisions(items: Sequence[BatchItem]) -> list[BatchItem]:
    """Refuse outputs that would replace an input or each other.

    A wildcard also names a recording's proxy file, which must not stop the batch. So a file that
    is not a recording loses its collision, and is returned with that as its problem.
    """
    readable = [item for item in items if not item.problem]
    sources = {
        _comparable(path): path for item in readable for path in (item.source, *item.partners)
    }
    owners: dict[str, BatchItem] = {}
    collisions = {}
    recordings_first = sorted(readable, key=lambda item: not primary_file(item.source))
    for item in recordings_first:
        name = _comparable(item.output)
        if name in sources:
            raise UsageError(
                f"the output for {item.source} would replace the input {sources[name]};"
                " give another folder"
            )
        owner = owners.setdefault(name, item)
        if owner is not item:
            collisions[item] = (
                f"{owner.source} and {item.source} would both become {item.output};"
                " rename one, or convert them into different folders"
            )
            if primary_file(item.source):
                raise UsageError(collisions[item])
    return [replace(item, problem=collisions.get(item, item.problem)) for item in items]


def _comparable(path: Path) -> str:
    """Return the real path without differences of case or Unicode form, which many disks ignore."""
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()
