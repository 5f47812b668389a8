"""The files that a folder, a numbered pattern or the name of a cube stands for."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from fishstream.errors import FishstreamError, reason
from fishstream.geometry.cube import FACE_AIMS
from fishstream.media.read.names import PICTURE_SUFFIXES, lead_file
from fishstream.media.write.numbering import SequencePattern

# As fishstream, OpenGL, three.js and panorama viewers name them.
FACE_NAMES = {
    "right": ("right", "posx", "px", "r"),
    "left": ("left", "negx", "nx", "l"),
    "up": ("up", "top", "posy", "py", "u"),
    "down": ("down", "bottom", "negy", "ny", "d"),
    "front": ("front", "posz", "pz", "f"),
    "back": ("back", "negz", "nz", "b"),
}
FACE_BY_NAME = {name: face for face, names in FACE_NAMES.items() for name in names}
LAST_WORD = re.compile(r"(.*?)([a-z]+)", re.IGNORECASE)
LEAST_FACES = 4  # fewer are as likely two eyes, or two lenses


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_SUFFIXES


def files_of(name: Path) -> list[Path]:
    """In natural order. The name of a file stands for itself, and so does one that fits nothing."""
    if name.is_dir():
        return _recordings_in(name, r".*")
    if os.path.lexists(name) or not is_picture(name) or not name.parent.is_dir():
        return [name]
    stem = re.escape(name.stem)
    if numbering := SequencePattern.of(Path(name.stem)):
        before, digits, after = numbering
        stem = rf"{re.escape(before)}\d{{{digits},}}{re.escape(after)}"
    suffix = rf"(?i:{re.escape(name.suffix)})"
    found = _recordings_in(name.parent, stem + suffix) if numbering else []
    faces = rf"{stem}_(?i:{'|'.join(FACE_BY_NAME)}){suffix}"  # as --faces files writes them
    found = found or _recordings_in(name.parent, faces)
    if numbering and not found:
        raise FishstreamError(f"no file matches {name}")
    return found if numbering or len(found) >= LEAST_FACES else [name]


def first_file(name: Path) -> Path:
    return next(iter(files_of(name)), name)


def _recordings_in(folder: Path, pattern: str) -> list[Path]:
    try:
        names = [each.name for each in os.scandir(folder) if not each.is_dir()]
    except OSError as error:
        raise FishstreamError(f"cannot read {folder}: {reason(error)}") from None
    paths = (folder / name for name in sorted(names, key=_natural) if re.fullmatch(pattern, name))
    return [path for path in paths if lead_file(path) == path]


def _natural(name: str) -> tuple[str, str]:
    """Numbers count by their value: each is led by its length."""

    def by_value(number: re.Match[str]) -> str:
        return f"{len(number[1]):03}{number[1]}"

    return re.sub(r"0*(\d+)", by_value, name.casefold()), name


def other_faces(face: Path) -> list[Path]:
    """All faces of the cube that this file is one of, if it is."""
    own = _face_of(face)
    found = _recordings_in(face.parent, r".*") if own else []
    return [path for path in found if own and (_face_of(path) or ("",))[0] == own[0]]


def cubes_in(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Each with its faces in the order of a strip. Empty unless all files are named as faces."""
    cubes: dict[Path, dict[str, Path]] = {}
    for path in paths:
        named = _face_of(path)
        if named is None or not is_picture(path):
            return []
        if cubes.setdefault(named[0], {}).setdefault(named[1], path) != path:
            return []
    if max(map(len, cubes.values()), default=0) < LEAST_FACES:
        return []
    for faces in cubes.values():
        if missing := [face for face in FACE_AIMS if face not in faces]:
            one = next(iter(faces.values()))
            raise FishstreamError(f"the cube of {one} lacks a face: {', '.join(missing)}")
    return [tuple(faces[face] for face in FACE_AIMS) for faces in cubes.values()]


def _face_of(path: Path) -> tuple[Path, str] | None:
    """What the cube's files have in common, and which face this is."""
    match = LAST_WORD.fullmatch(path.stem)
    face = match and FACE_BY_NAME.get(match[2].lower())
    return (path.parent / f"{match[1]}*{path.suffix}", face) if match and face else None
