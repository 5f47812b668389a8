"""Checks the name of an output, and opens the sink that it stands for.

A name is a file (whose extension gives its format), `-` for standard output, the URL of a server,
or the path of a virtual webcam.
"""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError
from fishstream.media.read.source import Source, SourceInfo
from fishstream.media.stills.encoding import STILL_SUFFIXES
from fishstream.media.urls import PIPE, Name, check_scheme, display_name, is_file_output, scheme_of
from fishstream.media.write.colmap import ColmapSink, rig_file
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.numbering import SequencePattern, check_numbered
from fishstream.media.write.recording import RecordingSink
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.stills import StillSink, wants_face_files
from fishstream.media.write.streaming import (
    MUXER_BY_SCHEME,
    STANDARD_OUTPUT,
    PipeSink,
    PublishingSink,
    VirtualWebcamSink,
    check_virtual_webcam,
)
from fishstream.media.write.tee import TeeBranch, TeeSink
from fishstream.media.write.video import VideoFileSink
from fishstream.system.outputs import OutputLock, cannot_write, check_output

MIN_FREE_BYTES = 4096


def open_sink(name: Name, job: Job) -> Sink:
    """Open the sink for one output, which `check_target` has accepted."""
    text = os.fspath(name)
    if _is_recording(text, job):
        return RecordingSink(Path(text), job)
    if job.encoding.roll_over:
        raise UsageError("--roll-over is for recording a camera or a live stream to a video file")
    if is_file_output(text):
        return _open_file_sink(Path(text), job)
    if text == PIPE:
        return PipeSink(job)
    if scheme_of(text):
        return PublishingSink(text, job)
    return VirtualWebcamSink(Path(text), job)


def open_sinks(names: Sequence[Name], job: Job) -> Sink:
    """Open one sink that feeds all the outputs. `--roll-over` applies to the recordings."""
    if len(names) == 1:
        return open_sink(names[0], job)
    other_job = job
    if any(_is_recording(name, job) for name in names):
        other_job = replace(job, encoding=replace(job.encoding, roll_over=None))
    is_live = job.source.is_real_time
    branches = []
    try:
        for name in names:
            sink = open_sink(name, job if _is_recording(name, job) else other_job)
            label = "standard output" if name == PIPE else display_name(name)
            branches.append(TeeBranch(label, sink, is_file_output(name), is_live))
    except BaseException:
        TeeSink(branches, is_live).discard()
        raise
    return TeeSink(branches, is_live)


def _open_file_sink(path: Path, job: Job) -> Sink:
    if job.encoding.colmap:
        return ColmapSink(path, job)
    if path.suffix.lower() in STILL_SUFFIXES:
        return StillSink(path, job)
    if wants_face_files(job.settings):
        raise UsageError("--faces files writes stills; name an output such as out.png or %04d.png")
    return VideoFileSink(path, job)


def _is_recording(name: Name, job: Job) -> bool:
    is_video_file = is_file_output(name) and Path(name).suffix.lower() in MUXERS
    return is_video_file and job.source.is_real_time and not wants_face_files(job.settings)


def is_numbered(path: Path) -> bool:
    """Return whether the path names a still for each frame, as `%04d.png` does."""
    return path.suffix.lower() in STILL_SUFFIXES and SequencePattern.of(path) is not None


def is_one_picture(path: Path) -> bool:
    """Return whether the path names a single still."""
    return path.suffix.lower() in STILL_SUFFIXES and not is_numbered(path)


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


def check_file_output(path: Path, source: SourceInfo, overwrite: bool) -> None:
    """Refuse an unknown format, a file that may not be replaced, or a full disk."""
    known = (*MUXERS, *STILL_SUFFIXES)
    if path.suffix.lower() not in known and not path.is_dir():
        raise UsageError(f"cannot tell the format of {path}; end it in one of {' '.join(known)}")
    needs_new_folder = is_numbered(path) and not os.path.lexists(path.parent)
    first_created = path.parent if needs_new_folder else path
    check_output(first_created, overwrite, source.files)
    if is_numbered(path):
        check_numbered(path, overwrite, source.files)
    try:
        disk = shutil.disk_usage(first_created.parent)
    except OSError as error:
        raise cannot_write(path, error) from None
    if disk.total and disk.total - disk.used < MIN_FREE_BYTES:
        raise FishstreamError(f"cannot write {path}: no space left on device")


def check_together(names: Sequence[Name], source: SourceInfo) -> None:
    """Refuse outputs that cannot share one run."""
    if not names:
        raise UsageError("there is no output")
    targets = [os.path.realpath(name) if is_file_output(name) else name for name in names]
    for name, target in zip(names, targets, strict=True):
        if targets.count(target) > 1:
            raise UsageError(f"the output {display_name(name)} is given twice")
    if len(names) > 1 and source.input and not source.files:
        with source.input.open() as container:
            if container.streams.audio or container.streams.subtitles:
                cause = "is read once, so its sound and subtitles can go to only one output"
                raise UsageError(f"{source.name} {cause}; save it as a file first")


@contextmanager
def claim_target(name: Name, is_scene: bool = False) -> Iterator[None]:
    """Lock a file output against other runs, and create the folder for numbered stills.

    With `is_scene`, the name is the folder of a COLMAP scene, which is also created.
    """
    path = rig_file(name, is_file_output(name)) if is_scene else Path(name)
    with ExitStack() as stack:
        if is_file_output(name) and (is_scene or is_numbered(path)):
            stack.enter_context(_creating_folder(path.parent))
        if is_file_output(name) and not path.is_dir():
            stack.enter_context(OutputLock(path))
        yield


@contextmanager
def _creating_folder(folder: Path) -> Iterator[None]:
    """Create a folder, but not its parents, and remove it afterwards if it is still empty."""
    is_new = not os.path.lexists(folder)
    if is_new:
        check_output(folder, overwrite=False)
        folder.mkdir(exist_ok=True)
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
