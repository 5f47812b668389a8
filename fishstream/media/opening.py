"""From a name to the source or the sink that it stands for."""

import os
from pathlib import Path

from fishstream.config import InputOptions
from fishstream.errors import FishstreamError, UsageError
from fishstream.media.hardware import decode_on
from fishstream.media.read.mirrored import Mirrored
from fishstream.media.read.several.opening import open_files
from fishstream.media.read.source import Source
from fishstream.media.read.streams.network import open_url
from fishstream.media.read.streams.pipe import open_standard_input
from fishstream.media.read.webcam import devices
from fishstream.media.read.webcam.capture import open_camera
from fishstream.media.urls import (
    PIPE,
    Name,
    display_name,
    is_file_output,
    lacks_scheme,
    scheme_of,
)


def is_file_name(name: Name) -> bool:
    """Whether a source is a path, and not `-`, a URL or a camera. The file need not exist."""
    text = os.fspath(name)
    if not is_file_output(text) or lacks_scheme(text):
        return False
    return os.path.lexists(text) or not (text.isdecimal() or devices.named(text))


def open_source(name: Name, access: InputOptions | None = None) -> Source:
    """Files, a URL, `-`, or a camera by its index, its path or part of its name."""
    access = access or InputOptions()
    decode_on(access.hwaccel)
    source = _open_source(os.fspath(name), access)
    return Mirrored(source) if access.mirror else source


def _open_source(text: str, access: InputOptions) -> Source:
    if text.replace(" ", "").isalnum() and is_file_name(text) and not os.path.lexists(text):
        raise FishstreamError(f"there is no file or camera called {text}; see: fishstream cameras")
    if is_file_name(text):
        return open_files(Path(text), access)
    if access.back or access.join or access.following:
        option = "--back" if access.back else "--join"
        raise UsageError(f"{option} is for files, and {display_name(text)} is not one")
    if text == PIPE:
        return open_standard_input(access.timeout)
    if scheme_of(text) or lacks_scheme(text):
        return open_url(text, access)
    return open_camera(text, access)
