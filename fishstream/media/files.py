"""Files: inputs are recognised by their content, outputs by their extension."""

from pathlib import Path

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.cameras.pairs import BACK, half_of
from fishstream.media.encoders import MUXERS
from fishstream.media.sink import Job, Sink
from fishstream.media.source import Source, SourceInfo
from fishstream.media.stills import STILL_SUFFIXES, StillSink, StillSource, is_still
from fishstream.media.video_in import VideoSource
from fishstream.media.video_out import VideoFileSink
from fishstream.outputs import check_output

HEAD_BYTES = 16
MEDIA_SUFFIXES = {
    *MUXERS,
    *STILL_SUFFIXES,
    *(".insv", ".insp", ".osv", ".360"),
    *(".avi", ".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".flv", ".wmv", ".mxf", ".3gp", ".ogv"),
    *(".y4m", ".h264", ".h265", ".hevc", ".mjpeg", ".webp", ".bmp"),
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
    try:
        if path.exists() and not path.is_file():
            raise FishstreamError(f"{path} is {'a folder' if path.is_dir() else 'not a file'}")
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    if not head:
        raise FishstreamError(f"{path} is empty")
    return StillSource(path) if is_still(head) else VideoSource(path)


def check_file_output(path: Path, source: SourceInfo, overwrite: bool) -> None:
    known = (*MUXERS, *STILL_SUFFIXES)
    if path.suffix.lower() not in known and not path.is_dir():
        raise UsageError(f"cannot tell the format of {path}; end it in one of {' '.join(known)}")
    check_output(path, overwrite, source.files)


def open_file_sink(path: Path, job: Job) -> Sink:
    if path.suffix.lower() in STILL_SUFFIXES:
        return StillSink(path, job)
    return VideoFileSink(path, job)
