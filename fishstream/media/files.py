"""Files: inputs are recognised by their content, outputs by their extension."""

from pathlib import Path

from fishstream.errors import FishstreamError, UsageError, reason
from fishstream.media.encoders import MUXERS
from fishstream.media.sink import Job, Sink
from fishstream.media.source import Source, SourceInfo
from fishstream.media.stills import STILL_SUFFIXES, StillSink, StillSource, is_still
from fishstream.media.video_in import VideoSource
from fishstream.media.video_out import VideoFileSink
from fishstream.outputs import check_output

HEAD_BYTES = 16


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
