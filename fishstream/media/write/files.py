"""Files as output, whose format is told by their extension."""

import shutil
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError
from fishstream.media.read.source import SourceInfo
from fishstream.media.read.stills import STILL_SUFFIXES
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.stills import Numbering, StillSink, wants_face_files
from fishstream.media.write.video import VideoFileSink
from fishstream.system.outputs import cannot_write, check_output

LEAST_FREE_BYTES = 4096


def check_file_output(path: Path, source: SourceInfo, overwrite: bool) -> None:
    known = (*MUXERS, *STILL_SUFFIXES)
    if path.suffix.lower() not in known and not path.is_dir():
        raise UsageError(f"cannot tell the format of {path}; end it in one of {' '.join(known)}")
    check_output(path, overwrite, source.files)
    numbering = Numbering.of(path) if path.suffix.lower() in STILL_SUFFIXES else None
    try:
        for name in numbering.existing(path.parent) if numbering else ():
            check_output(name, overwrite, source.files)
        disk = shutil.disk_usage(path.parent)
    except OSError as error:
        raise cannot_write(path, error) from None
    if disk.total and disk.total - disk.used < LEAST_FREE_BYTES:
        raise FishstreamError(f"cannot write {path}: no space left on device")


def open_file_sink(path: Path, job: Job) -> Sink:
    if path.suffix.lower() in STILL_SUFFIXES:
        return StillSink(path, job)
    if wants_face_files(job.settings):
        raise UsageError("--faces files writes stills; name an output such as out.png or %04d.png")
    return VideoFileSink(path, job)
