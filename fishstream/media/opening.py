"""From a name to the source or the sink that it stands for."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError
from fishstream.media.hardware import decode_on
from fishstream.media.read.mirrored import Mirrored
from fishstream.media.read.several.opening import open_files
from fishstream.media.read.source import Source, SourceInfo
from fishstream.media.read.streams.network import open_url
from fishstream.media.read.streams.pipe import open_standard_input
from fishstream.media.read.webcam import devices
from fishstream.media.read.webcam.capture import open_camera
from fishstream.media.urls import BARE_LOGIN, DEVICE_PREFIXES, PIPE, check_scheme, scheme_of
from fishstream.media.write.colmap import rig_file
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.files import (
    check_file_output,
    is_numbered,
    making_folder,
    open_file_sink,
)
from fishstream.media.write.live.pipe import STANDARD_OUTPUT, PipeSink
from fishstream.media.write.live.publishing import MUXER_BY_SCHEME, Publisher
from fishstream.media.write.live.recording import RecordingSink
from fishstream.media.write.live.virtual_webcam import VirtualWebcam, check_virtual_webcam
from fishstream.media.write.several import Output, SeveralOutputs
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.stills import wants_face_files
from fishstream.profiles.access import Access
from fishstream.system.claims import Claim
from fishstream.system.passwords import without_password

Name = str | os.PathLike[str]


def display_name(name: Name) -> str:
    """A source's or an output's name as it may be shown or saved: with no password in it."""
    text = os.fspath(name)
    return without_password(text) if scheme_of(text) or _lacks_its_scheme(text) else text


def is_file_output(name: Name) -> bool:
    """Whether an output is a path, and not `-`, a URL or a virtual webcam."""
    text = os.fspath(name)
    if text == PIPE or scheme_of(text):
        return False
    return not any(path.startswith(DEVICE_PREFIXES) for path in (text, os.path.realpath(text)))


def is_file_name(name: Name) -> bool:
    """Whether a source is a path, and not `-`, a URL or a camera. The file need not exist."""
    text = os.fspath(name)
    if not is_file_output(text) or _lacks_its_scheme(text):
        return False
    return os.path.lexists(text) or not (text.isdecimal() or devices.named(text))


def open_source(name: Name, access: Access | None = None) -> Source:
    """Files, a URL, `-`, or a camera by its index, its path or part of its name."""
    access = access or Access()
    decode_on(access.hwaccel)
    source = _open_source(os.fspath(name), access)
    return Mirrored(source) if access.mirror else source


def _open_source(text: str, access: Access) -> Source:
    if text.replace(" ", "").isalnum() and is_file_name(text) and not os.path.lexists(text):
        raise FishstreamError(f"there is no file or camera called {text}; see: fishstream cameras")
    if is_file_name(text):
        return open_files(Path(text), access)
    if access.back or access.join or access.following:
        option = "--back" if access.back else "--join"
        raise UsageError(f"{option} is for files, and {display_name(text)} is not one")
    if text == PIPE:
        return open_standard_input(access.timeout)
    if scheme_of(text) or _lacks_its_scheme(text):
        return open_url(text, access)
    return open_camera(text, access)


@contextmanager
def claim_target(name: Name, is_scene: bool = False) -> Iterator[None]:
    """Keep other runs from making the same file meanwhile. Many stills get a new folder."""
    path = rig_file(name, is_file_output(name)) if is_scene else Path(name)
    with ExitStack() as stack:
        if is_file_output(name) and (is_scene or is_numbered(path)):
            stack.enter_context(making_folder(path.parent))
        if is_file_output(name) and not path.is_dir():
            stack.enter_context(Claim(path))
        yield


def check_target(name: Name, source: Source, overwrite: bool) -> None:
    """Refuse an output that cannot be written, before any work is done for it."""
    text = os.fspath(name)
    if is_file_output(text):
        check_file_output(Path(text), source.info, overwrite)
    elif scheme_of(text):
        check_scheme(text, MUXER_BY_SCHEME, "publish to")
    elif text != PIPE:
        check_virtual_webcam(Path(text))
    elif os.isatty(STANDARD_OUTPUT):
        raise UsageError("-o - would write video to the terminal; pipe it on, as in: | mpv -")


def open_sink(name: Name, job: Job) -> Sink:
    text = os.fspath(name)
    if _is_recording(text, job):
        return RecordingSink(Path(text), job)
    if job.encoding.roll_over:
        raise UsageError("--roll-over is for recording a camera or a live stream to a video file")
    if is_file_output(text):
        return open_file_sink(Path(text), job)
    if text == PIPE:
        return PipeSink(job)
    return Publisher(text, job) if scheme_of(text) else VirtualWebcam(Path(text), job)


def check_together(names: Sequence[Name], source: SourceInfo) -> None:
    """Refuse outputs that cannot share one run."""
    if not names:
        raise UsageError("there is no output")
    places = [os.path.realpath(name) if is_file_output(name) else name for name in names]
    for name, place in zip(names, places, strict=True):
        if places.count(place) > 1:
            raise UsageError(f"the output {display_name(name)} is given twice")
    if len(names) > 1 and source.input and not source.files:
        with source.input.open() as container:
            if container.streams.audio or container.streams.subtitles:
                cause = "is read once, so its sound and subtitles can go to only one output"
                raise UsageError(f"{source.name} {cause}; save it as a file first")


def open_sinks(names: Sequence[Name], job: Job) -> Sink:
    """One sink for them all. `--roll-over` is for those that are recordings."""
    if len(names) == 1:
        return open_sink(names[0], job)
    plain = job
    if any(_is_recording(name, job) for name in names):
        plain = replace(job, encoding=replace(job.encoding, roll_over=None))
    is_live = job.source.is_real_time
    outputs = []
    try:
        for name in names:
            sink = open_sink(name, job if _is_recording(name, job) else plain)
            shown = "standard output" if name == PIPE else display_name(name)
            outputs.append(Output(shown, sink, is_file_output(name), is_live))
    except BaseException:
        SeveralOutputs(outputs, is_live).discard()
        raise
    return SeveralOutputs(outputs, is_live)


def _is_recording(name: Name, job: Job) -> bool:
    is_video_file = is_file_output(name) and Path(name).suffix.lower() in MUXERS
    return is_video_file and job.source.is_real_time and not wants_face_files(job.settings)


def _lacks_its_scheme(text: str) -> bool:
    """As in admin:secret@camera/stream, which must not be echoed as the name of a missing file."""
    return bool(BARE_LOGIN.match(text)) and not os.path.lexists(text)
