"""Files: inputs are recognised by their content, outputs by their extension."""

import shutil
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError
from fishstream.media.read.cameras.pairs import BACK, half_of
from fishstream.media.read.cameras.recording import open_recording
from fishstream.media.read.source import Source, SourceInfo
from fishstream.media.read.stills import STILL_SUFFIXES
from fishstream.media.write.encoders import MUXERS
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.stills import Numbering, StillSink, wants_face_files
from fishstream.media.write.video import VideoFileSink
from fishstream.system.outputs import cannot_write, check_output

LEAST_FREE_BYTES = 4096
MEDIA_SUFFIXES = {
    *MUXERS,
    *STILL_SUFFIXES,
    *(".insv", ".insp", ".osv", ".360"),
    *(".avi", ".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".flv", ".wmv", ".mxf", ".3gp", ".ogv"),
    *(".y4m", ".h264", ".h265", ".hevc", ".webp", ".bmp"),
}


def lead_file(path: Path) -> Path | None:
    """The file to open for the job that `path` belongs to, judged by names alone.

    That is the front file for the back half of a pair, and None for proxies, sidecars, hidden
    files and whatever else is not a recording.
    """
    is_proxy = path.name.upper().startswith(("LRV_", "PRO_LRV_"))
    if is_proxy or path.name.startswith(".") or path.suffix.lower() not in MEDIA_SUFFIXES:
        return None
    half = half_of(path)
    return half.partner if half and half.side == BACK and half.partner.is_file() else path


def open_file(path: Path, back: Path | None = None) -> Source:
    """One source with every lens of the recording. `back` is the other lens's file."""
    return open_recording(path, back)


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
