"""From one name or several to the one source that they make."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError, UsageError
from fishstream.media.read.cameras.recording import open_file
from fishstream.media.read.names import lead_file
from fishstream.media.read.several.chapters import chapter_of, takes_in
from fishstream.media.read.several.listing import cubes_in, files_of, is_picture, other_faces
from fishstream.media.read.several.pictures import PictureSequence, open_cube
from fishstream.media.read.several.take import Take
from fishstream.media.read.source import DEFAULT_RATE, Source


def open_files(name: Path, access: InputOptions) -> Source:
    """A file, a folder or a pattern, with the files that follow it."""
    opener = partial(open_file, alone=access.is_one_picture)
    paths = _paths(name, access)
    if paths == [name]:
        return opener(name, access.back)
    if access.back:
        raise UsageError("--back is for one input; among several, lens pairs are found by name")
    if not paths:
        raise FishstreamError(f"{name} is a folder with no video or still in it")
    shown = f"{name} with {len(access.following)} more" if access.following else str(name)
    videos = [path for path in paths if not is_picture(path)]
    if not videos:
        cubes = cubes_in(paths)
        if len(cubes) == 1:
            return open_cube(cubes[0], shown)
        shots = cubes or [(path,) for path in paths]
        return PictureSequence(shots, shown, access.rate or DEFAULT_RATE)
    if not access.join:
        where = f"{name} is a folder that holds" if name.is_dir() else "the inputs include"
        raise UsageError(
            f"{where} the video {videos[0]}; convert into a folder, or --join the files of one take"
        )
    return Take(paths, opener) if len(paths) > 1 else opener(paths[0])


def make_one_source(names: Sequence[Path], join: bool, for_one_picture: bool) -> bool:
    """Whether inputs are meant as one, where the output is no folder."""
    paths = [path for name in names for path in files_of(name)]
    if for_one_picture and not join:
        return len(cubes_in(paths)) == 1
    return join or all(map(is_picture, paths))


def _paths(name: Path, access: InputOptions) -> list[Path]:
    paths = [path for each in (name, *access.following) for path in files_of(each)]
    missing = [path for path in (name, *access.following) if not path.exists() and path in paths]
    if missing and access.following:
        raise FishstreamError(f"cannot read {missing[0]}: no such file or directory")
    if len(paths) > 1:
        if access.join and name.is_dir() and not all(map(is_picture, paths)):
            paths = [path for path in paths if not is_picture(path)]
        given = set(paths)  # a wildcard names both lenses' files, and one stands for the two
        return [path for path in paths if lead_file(path) not in given or lead_file(path) == path]
    if paths == [name] and name.is_file():
        if access.layout == "cubemap" and len(faces := other_faces(name)) > 1 and cubes_in(faces):
            return faces
        if access.join and chapter_of(lead := lead_file(name) or name):
            return next(take for take in takes_in({lead, *files_of(lead.parent)}) if lead in take)
    return paths
