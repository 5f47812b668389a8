"""Files as output, whose format is told by their extension."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError
from fishstream.media.read.source import SourceInfo
from fishstream.media.read.stills import STILL_SUFFIXES
from fishstream.media.write.colmap import ColmapSink
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.numbering import Numbering, check_numbered
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.stills import StillSink, wants_face_files
from fishstream.media.write.video import VideoFileSink
from fishstream.system.outputs import cannot_write, check_output

LEAST_FREE_BYTES = 4096


def is_numbered(path: Path) -> bool:
    return path.suffix.lower() in STILL_SUFFIXES and Numbering.of(path) is not None


def is_one_picture(path: Path) -> bool:
    return path.suffix.lower() in STILL_SUFFIXES and not is_numbered(path)


@contextmanager
def making_folder(folder: Path) -> Iterator[None]:
    """Only its last level is made, and that goes again if it stays empty."""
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


def check_file_output(path: Path, source: SourceInfo, overwrite: bool) -> None:
    known = (*MUXERS, *STILL_SUFFIXES)
    if path.suffix.lower() not in known and not path.is_dir():
        raise UsageError(f"cannot tell the format of {path}; end it in one of {' '.join(known)}")
    first = path.parent if is_numbered(path) and not os.path.lexists(path.parent) else path
    check_output(first, overwrite, source.files)
    if is_numbered(path):
        check_numbered(path, overwrite, source.files)
    try:
        disk = shutil.disk_usage(first.parent)
    except OSError as error:
        raise cannot_write(path, error) from None
    if disk.total and disk.total - disk.used < LEAST_FREE_BYTES:
        raise FishstreamError(f"cannot write {path}: no space left on device")


def open_file_sink(path: Path, job: Job) -> Sink:
    if job.encoding.colmap:
        return ColmapSink(path, job)
    if path.suffix.lower() in STILL_SUFFIXES:
        return StillSink(path, job)
    if wants_face_files(job.settings):
        raise UsageError("--faces files writes stills; name an output such as out.png or %04d.png")
    return VideoFileSink(path, job)
