"""From a name to the source or the sink that it stands for."""

import os
from pathlib import Path

from fishstream.media.files import check_file_output, open_file, open_file_sink
from fishstream.media.live.names import DEVICE_PREFIXES, PIPE, scheme_of
from fishstream.media.sink import Job, Sink
from fishstream.media.source import Source
from fishstream.media.webcam import Webcam
from fishstream.passwords import without_password
from fishstream.profiles.access import Access

Name = str | os.PathLike[str]


def display_name(name: Name) -> str:
    """A source's or an output's name as it may be shown or saved: with no password in it."""
    text = os.fspath(name)
    return without_password(text) if scheme_of(text) else text


def is_file_output(name: Name) -> bool:
    """Whether an output is a path, and not `-`, a URL or a virtual webcam."""
    text = os.fspath(name)
    return not (text == PIPE or scheme_of(text) or text.startswith(DEVICE_PREFIXES))


def is_file_name(name: Name) -> bool:
    """Whether a source is a path, and not `-`, a URL or a camera. The file need not exist."""
    text = os.fspath(name)
    return is_file_output(text) and (Path(text).exists() or not text.isdecimal())


def open_source(name: Name, access: Access | None = None) -> Source:
    """A file, or a camera by its index or its device path."""
    access = access or Access()
    text = os.fspath(name)
    if text.isdecimal() and not Path(text).is_file():
        return Webcam(int(text))
    if text.startswith(("/dev/video", "/dev/v4l/")):
        return Webcam(text)
    return open_file(Path(text), access.back)


def check_target(name: Name, source: Source, overwrite: bool) -> None:
    """Refuse an output that cannot be written, before any work is done for it."""
    check_file_output(Path(name), source.info, overwrite)


def open_sink(name: Name, job: Job) -> Sink:
    return open_file_sink(Path(name), job)
