"""Opens the source that a name stands for.

`open_source` decides between files, standard input, a URL and a camera. A single file goes on to
`open_file`, which also finds a second lens and the geometry that the metadata declares. The
frames of a video then come from `read/video.py`.
"""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.hardware import decoding_device
from fishstream.media.read import camera_profiles, filenames
from fishstream.media.read.camera_profiles import GOPRO_MAX_ASPECTS, ONE_LENS_ASPECTS, has_aspect
from fishstream.media.read.concatenation import ConcatenatedSource
from fishstream.media.read.container import has_appended_movie
from fishstream.media.read.filenames import is_picture, primary_file
from fishstream.media.read.image_sequence import ImageSequenceSource, open_cube
from fishstream.media.read.inputs import FileInput
from fishstream.media.read.lens_pair import LensPairSource
from fishstream.media.read.network import open_standard_input, open_url
from fishstream.media.read.orientation import MirroredSource
from fishstream.media.read.source import DEFAULT_RATE, Source
from fishstream.media.read.stills import StillSource, is_still_file
from fishstream.media.read.video import VideoFileSource
from fishstream.media.read.webcam.capture import open_camera
from fishstream.media.read.webcam.devices import cameras_named
from fishstream.media.urls import PIPE, Name, display_name, is_file_output, lacks_scheme, scheme_of
from fishstream.options.values import is_within_limits, too_large
from fishstream.profiles.schema import Profile

log = logging.getLogger(__name__)

FileSource = StillSource | VideoFileSource

BACK_TRACK_NAME = re.compile(r"\b(back|rear)\b", re.IGNORECASE)


def open_source(name: Name, options: InputOptions | None = None) -> Source:
    """Open any source of frames. Close the result, or use it in a `with` statement.

    Args:
        name: A file, a folder, a numbered pattern, a URL, `-` for standard input, or a camera's
            index, device path or part of its name.
        options: How to open it, and any further files that belong to it.
    """
    text = os.fspath(name)
    options = options or InputOptions()
    if options.hwaccel:  # from here on, it names a device that works, or is None
        options = replace(options, hwaccel=decoding_device(options.hwaccel))
    if is_file_name(text):
        source = _open_path(text, options)
    elif options.back or options.join or options.following:
        flag = "--back" if options.back else "--join"
        raise UsageError(f"{flag} is for files, and {display_name(text)} is not one")
    elif text == PIPE:
        source = open_standard_input(options)
    elif scheme_of(text) or lacks_scheme(text):
        source = open_url(text, options)
    else:
        source = open_camera(text, options)
    return MirroredSource(source) if options.mirror else source


def is_file_name(name: Name) -> bool:
    """Return whether a source is a path, and not `-`, a URL or a camera. It need not exist."""
    text = os.fspath(name)
    if not is_file_output(text) or lacks_scheme(text):
        return False
    return os.path.lexists(text) or not (text.isdecimal() or cameras_named(text))


def open_file(path: Path, options: InputOptions | None = None) -> Source:
    """Open one recording with all its lenses, which may be in two tracks or in two files.

    If `options.excludes_second_lens`, this reads only the first track of `path`.
    """
    options = options or InputOptions()
    first = _open_one_file(path, options)
    track_count = min(first.tags.same_size_tracks, 1 if options.excludes_second_lens else 2)
    first.tags.warn_of_unread_tracks(first.info.name, track_count)
    if track_count == 2:
        if options.back is not None:
            raise UsageError(f"{path} has a track for each lens already; leave --back out")
        second = VideoFileSource(FileInput(path, options.hwaccel), track=1)
        is_back_first = BACK_TRACK_NAME.search(first.tags.track_name)
        return _pair_lenses(second, first) if is_back_first else _pair_lenses(first, second)
    if options.back is not None:
        back = _open_one_file(options.back, options)
        if options.back.samefile(path):
            raise UsageError(
                f"--back {options.back} is the input itself; give the other lens's file"
            )
        return _pair_lenses(first, back)
    if tagged := camera_profiles.profile_from_spherical_metadata(first.tags.spherical, first.info):
        return _declare(first, tagged)
    if has_aspect(first.info, ONE_LENS_ASPECTS):
        return _find_other_lens(first, options)
    return _declare(first, camera_profiles.profile_of_picture(first.info, first.tags))


def _open_one_file(path: Path, options: InputOptions) -> FileSource:
    """Open a still, or the largest video track of a file. Its content decides, not its name."""
    try:
        if path.exists() and not path.is_file():
            raise FishstreamError(f"{path} is {'a folder' if path.is_dir() else 'not a file'}")
        if not path.stat().st_size:
            raise FishstreamError(f"{path} is empty")
        if has_appended_movie(path):
            log.warning("%s has another video appended, which is left out; see --join", path)
        if is_still_file(path):
            return StillSource(path)
        return VideoFileSource(FileInput(path, options.hwaccel))
    except OSError as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None


def _find_other_lens(source: FileSource, options: InputOptions) -> Source:
    """Pair a square picture with the other lens's file, if its name points to one that exists."""
    path = source.info.files[0]
    lens_file = filenames.lens_file_of(path)
    if lens_file and lens_file.partner.is_file() and not options.excludes_second_lens:
        partner = _open_one_file(lens_file.partner, options)
        return _pair_lenses(partner, source) if lens_file.is_back else _pair_lenses(source, partner)
    calibration = camera_profiles.read_calibration(source.info)
    if not options.excludes_second_lens and (lens_file or (calibration and calibration.lenses)):
        other = (
            f"{lens_file.partner.name} is missing" if lens_file else "the other has its own file"
        )
        log.warning("%s holds one lens of two, and %s; give that file with --back", path, other)
    if calibration and calibration.lenses:
        return _declare(source, calibration.front_alone())
    return source


def _pair_lenses(front: FileSource, back: FileSource) -> Source:
    if has_aspect(front.info, GOPRO_MAX_ASPECTS):
        return _declare(LensPairSource(front, back, stacked=True), Profile({"layout": "gopro-max"}))
    pair = LensPairSource(front, back)
    profile = camera_profiles.profile_of_lens_pair(front.info, back.info, pair.info, front.tags)
    return _declare(pair, profile)


def _declare(source: Source, profile: Profile) -> Source:
    """Record the geometry that the metadata states, and check the size of the whole frame."""
    if not is_within_limits(source.info.size):
        size = too_large(source.info.size)
        raise FishstreamError(f"with both lenses {source.info.name} is {size}")
    source.info = replace(source.info, declared=profile)
    return source


def _open_path(text: str, options: InputOptions) -> Source:
    """Open a file, a folder or a pattern, together with the inputs in `options.following`."""
    if text.replace(" ", "").isalnum() and not os.path.lexists(text):
        raise FishstreamError(f"there is no file or camera called {text}; see: fishstream cameras")
    name = Path(text)
    paths = _list_files(name, options)
    return open_file(name, options) if paths == [name] else _open_file_list(name, paths, options)


def _open_file_list(name: Path, paths: list[Path], options: InputOptions) -> Source:
    """Open several files as one source: a cube, a sequence of stills, or concatenated videos."""
    if options.back:
        raise UsageError("--back is for one input; among several, lens pairs are found by name")
    if not paths:
        raise FishstreamError(f"{name} is a folder with no video or still in it")
    videos = [path for path in paths if not is_picture(path)]
    if not videos:
        label = f"{name} with {len(options.following)} more" if options.following else str(name)
        cubes = filenames.group_cube_faces(paths)
        if len(cubes) == 1:
            return open_cube(cubes[0], label)
        frame_files = cubes or [(path,) for path in paths]
        return ImageSequenceSource(frame_files, label, options.rate or DEFAULT_RATE, open_file)
    if not options.join:
        where = f"{name} is a folder that holds" if name.is_dir() else "the inputs include"
        raise UsageError(
            f"{where} the video {videos[0]}; convert into a folder, or --join the files of one take"
        )
    if len(paths) == 1:
        return open_file(paths[0], options)
    return ConcatenatedSource(paths, partial(open_file, options=options))


def _list_files(name: Path, options: InputOptions) -> list[Path]:
    """Return the files that the inputs stand for, in order, with one for each pair of lenses."""
    names = name, *options.following
    paths = [path for each in names for path in filenames.expand_name(each)]
    missing = [path for path in names if not path.exists() and path in paths]
    if missing and options.following:
        raise FishstreamError(f"cannot read {missing[0]}: no such file or directory")
    if len(paths) > 1:
        if options.join and name.is_dir() and not all(map(is_picture, paths)):
            paths = [path for path in paths if not is_picture(path)]
        given = set(paths)  # a wildcard names both lenses' files, and the front stands for both
        return [
            path for path in paths if primary_file(path) not in given or primary_file(path) == path
        ]
    if paths == [name] and name.is_file():
        faces = filenames.faces_of_same_cube(name) if options.layout == "cubemap" else []
        if len(faces) > 1 and filenames.group_cube_faces(faces):
            return faces
        if options.join:
            return filenames.chapters_of_same_take(name) or paths
    return paths


def are_one_source(names: Sequence[Path], join: bool, for_one_picture: bool) -> bool:
    """Return whether several inputs are meant as one source, given an output that is no folder.

    Args:
        join: Whether `--join` was given.
        for_one_picture: Whether the output is a single still, which only a cube's faces can make.
    """
    paths = [path for name in names for path in filenames.expand_name(name)]
    if for_one_picture and not join:
        return len(filenames.group_cube_faces(paths)) == 1
    return join or all(map(is_picture, paths))
