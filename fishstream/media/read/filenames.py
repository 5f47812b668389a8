"""What file names say: which files are media, and which belong together.

Files belong together as the two lenses of a camera, as the chapters of one take, as a numbered
sequence of stills, or as the faces of a cube. No file is opened here.
"""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from fishstream.errors import FishstreamError, reason
from fishstream.geometry.cube import FACE_DIRECTIONS
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.write.numbering import SequencePattern

PICTURE_SUFFIXES = {*STILL_SUFFIXES, ".heic", ".heif", ".hif", ".avif", ".insp", ".bmp"}
MEDIA_SUFFIXES = {
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm"),
    *PICTURE_SUFFIXES,
    *(".insv", ".osv", ".360"),
    *(".avi", ".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".flv", ".wmv", ".mxf", ".3gp", ".ogv"),
    *(".y4m", ".mjpeg", ".mjpg", ".h264", ".h265", ".hevc"),
}
PROXY_PREFIXES = ("LRV_", "PRO_LRV_")  # of Insta360's small copies

# For cameras with a file for each lens: a pattern of the whole name, whose one group tells the
# lens; that group's text for the front and for the back; and the camera's built-in profile.
LENS_FILE_PATTERNS = (
    (r"(?:PRO_)?(?:VID|IMG)_\d{8}_\d{6}_(00|10)_\d+.*", ("00", "10"), "insta360"),
    (r".*_(00|10)_\d+\.ins[vp]", ("00", "10"), "insta360"),
    (r"GP(FR|BK)\d{4}\D.*", ("FR", "BK"), "gopro-fusion"),
    (r"G(F|B)\d{6}\.\w+", ("F", "B"), "gopro-fusion"),  # later chapters, and time lapses
)
# The Fusion has a card for each lens, with folders such as 100GFRNT and 100GBACK.
LENS_FOLDER_ENDINGS = ("GFRNT", "GBACK")

# Patterns of a name without its suffix. If `chapter` matches nothing, the file is the first.
CHAPTER_PATTERNS = (
    r"(?P<kind>G[HXS])(?P<chapter>\d\d)(?P<take>\d{4})",  # GoPro from the HERO6, and the Max
    r"(?P<kind>G)(?:OPR|P(?P<chapter>\d\d))(?P<take>\d{4})",  # GoPro before that
    r"GP?(?P<kind>[FB])(?:[RK]|(?P<chapter>\d\d))(?P<take>\d{4})",  # GoPro Fusion
    r"(?P<take>(?:PRO_)?VID_\d{8}_\d{6})_(?P<kind>\d\d)_(?P<chapter>\d+)",  # Insta360
)

# The names that fishstream, OpenGL, three.js and panorama viewers give to a cube's faces.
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
MIN_FACES = 4  # fewer files with such names are as likely to be two eyes or two lenses


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_SUFFIXES


def primary_file(path: Path) -> Path | None:
    """Return the file to open for the recording that `path` belongs to.

    That is the front lens's file for the back lens's. It is None for proxies, sidecars, hidden
    files and anything else that is not a recording.
    """
    is_proxy = path.name.upper().startswith(PROXY_PREFIXES)
    if is_proxy or path.name.startswith(".") or path.suffix.lower() not in MEDIA_SUFFIXES:
        return None
    lens_file = lens_file_of(path)
    if lens_file and lens_file.is_back and lens_file.partner.is_file():
        return lens_file.partner
    return path


def expand_name(name: Path) -> list[Path]:
    """Return the files of a folder, a numbered pattern or a cube's name, in natural order.

    The name of a file stands for itself. So does a plain name that matches nothing.
    """
    if name.is_dir():
        return _list_recordings(name)
    if os.path.lexists(name) or not is_picture(name) or not name.parent.is_dir():
        return [name]
    stem = re.escape(name.stem)
    if numbering := SequencePattern.of(Path(name.stem)):
        before, digits, after = numbering
        stem = rf"{re.escape(before)}\d{{{digits},}}{re.escape(after)}"
    suffix = rf"(?i:{re.escape(name.suffix)})"
    found = _list_recordings(name.parent, stem + suffix) if numbering else []
    faces = rf"{stem}_(?i:{'|'.join(FACE_BY_NAME)}){suffix}"  # as `--faces files` writes them
    found = found or _list_recordings(name.parent, faces)
    if numbering and not found:
        raise FishstreamError(f"no file matches {name}")
    return found if numbering or len(found) >= MIN_FACES else [name]


def first_file(name: Path) -> Path:
    """Return the first file that a name stands for, or the name itself if there is none."""
    return next(iter(expand_name(name)), name)


def _list_recordings(folder: Path, pattern: str = ".*") -> list[Path]:
    """Return the primary files in a folder whose names match a regular expression."""
    try:
        names = [entry.name for entry in os.scandir(folder) if not entry.is_dir()]
    except OSError as error:
        raise FishstreamError(f"cannot read {folder}: {reason(error)}") from None
    names.sort(key=_natural_sort_key)
    paths = (folder / name for name in names if re.fullmatch(pattern, name))
    return [path for path in paths if primary_file(path) == path]


def _natural_sort_key(name: str) -> tuple[str, str]:
    """Put its length before each number, so that numbers sort by their value."""

    def with_length(number: re.Match[str]) -> str:
        return f"{len(number[1]):03}{number[1]}"

    return re.sub(r"0*(\d+)", with_length, name.casefold()), name


class LensFile(NamedTuple):
    """A file whose name says that it holds one lens of two."""

    is_back: bool
    partner: Path  # where the other lens's file is, or would be
    profile: str  # the name of the camera's built-in profile


def lens_file_of(path: Path) -> LensFile | None:
    """Recognise the name of one lens's file, and find the other lens's."""
    for pattern, marks, profile in LENS_FILE_PATTERNS:
        if match := re.fullmatch(pattern, path.name, re.IGNORECASE):
            lens = marks.index(match[1].upper())
            mark = marks[1 - lens].lower() if match[1].islower() else marks[1 - lens]
            name = path.name[: match.start(1)] + mark + path.name[match.end(1) :]
            return LensFile(lens == 1, _find_partner(path, name, lens), profile)
    return None


def _find_partner(path: Path, name: str, lens: int) -> Path:
    """Look for `name` beside `path` and in the other lens's folder, with any case of suffix."""
    own, other = LENS_FOLDER_ENDINGS[lens], LENS_FOLDER_ENDINGS[1 - lens]
    folder = path.absolute().parent
    folders = [path.parent]
    if folder.name.endswith(own):
        folders.append(folder.with_name(folder.name.replace(own, other)))
    suffix = Path(name).suffix
    stem = name.removesuffix(suffix)
    spellings = [name, stem + suffix.upper(), stem + suffix.lower()]
    candidates = [each / spelling for each in folders for spelling in spellings]
    return next((each for each in candidates if each.is_file()), candidates[0])


class _ChapterName(NamedTuple):
    take: tuple[object, ...]  # equal for all the files of one take
    number: int


def _parse_chapter(path: Path) -> _ChapterName | None:
    if is_picture(path):
        return None
    for index, pattern in enumerate(CHAPTER_PATTERNS):
        if match := re.fullmatch(pattern, path.stem.upper()):
            take = path.parent, index, match["kind"], match["take"], path.suffix.lower()
            return _ChapterName(take, int(match["chapter"] or 0))
    return None


def group_chapters(paths: Iterable[Path]) -> list[list[Path]]:
    """Return the files of each take in order. A file that is no chapter is a take of its own."""
    takes: dict[object, dict[int, Path]] = {}
    for path in paths:
        take, number = _parse_chapter(path) or ((path,), 0)
        takes.setdefault(take, {})[number] = path
    return [[files[number] for number in sorted(files)] for files in takes.values()]


def chapters_of_same_take(path: Path) -> list[Path]:
    """Return all chapters of a file's take in its folder, or none if it is not a chapter."""
    primary = primary_file(path) or path
    if not _parse_chapter(primary):
        return []
    takes = group_chapters({primary, *expand_name(primary.parent)})
    return next(take for take in takes if primary in take)


def skips_a_chapter(first: Path, second: Path) -> bool:
    """Return whether two files are chapters of one take, but not consecutive ones."""
    one, other = _parse_chapter(first), _parse_chapter(second)
    return bool(one and other and one.take == other.take and other.number != one.number + 1)


class _FaceName(NamedTuple):
    cube: Path  # equal for all the faces of one cube
    face: str


def _parse_face(path: Path) -> _FaceName | None:
    match = LAST_WORD.fullmatch(path.stem)
    if match and (face := FACE_BY_NAME.get(match[2].lower())):
        return _FaceName(path.parent / f"{match[1]}*{path.suffix}", face)
    return None


def faces_of_same_cube(path: Path) -> list[Path]:
    """Return all faces of a file's cube in its folder, or none if it is not named as a face."""
    own = _parse_face(path)
    if own is None:
        return []
    names = {other: _parse_face(other) for other in _list_recordings(path.parent)}
    return [other for other, name in names.items() if name and name.cube == own.cube]


def group_cube_faces(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Return the six faces of each cube in the order of a strip, if all the files are faces."""
    cubes: dict[Path, dict[str, Path]] = {}
    for path in paths:
        name = _parse_face(path)
        if name is None or not is_picture(path):
            return []
        faces = cubes.setdefault(name.cube, {})
        if faces.setdefault(name.face, path) != path:
            return []  # two files claim the same face
    if max(map(len, cubes.values()), default=0) < MIN_FACES:
        return []
    for faces in cubes.values():
        if missing := [face for face in FACE_DIRECTIONS if face not in faces]:
            example = next(iter(faces.values()))
            raise FishstreamError(f"the cube of {example} lacks a face: {', '.join(missing)}")
    return [tuple(faces[face] for face in FACE_DIRECTIONS) for faces in cubes.values()]
