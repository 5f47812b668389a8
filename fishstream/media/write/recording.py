"""Records a live source to files that are playable at every moment, and are never deleted.

A file has its spherical tags from the start, in case the process is killed. The muxer relies on
its header keeping its length, so the tags must fit into padding: in MP4 a blank comment, and in
Matroska the space that is reserved for the SeekHead.
"""

import logging
import math
from contextlib import suppress
from fractions import Fraction
from itertools import count
from pathlib import Path

import av

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.tags import mp4
from fishstream.media.tags.matroska import MAX_VINT_BYTES, SEEK_HEAD, SEGMENT, VOID, element
from fishstream.media.tags.video import MP4_MUXERS, tag_video
from fishstream.media.write.encoders import MUXERS, EncoderConfig
from fishstream.media.write.muxing import EncodingSink, VideoTrack
from fishstream.media.write.sink import Job, VideoSink
from fishstream.settings import Settings
from fishstream.system.outputs import commit, unused_name

log = logging.getLogger(__name__)

FLUSH_MILLISECONDS = 500
# The file is fragmented while it grows. Closing it adds an index, which makes it an ordinary MP4.
MP4_OPTIONS = {
    "movflags": "hybrid_fragmented+empty_moov+default_base_moof",
    "frag_duration": str(1000 * FLUSH_MILLISECONDS),
    "flush_packets": "1",
}
MATROSKA_OPTIONS = {"cluster_time_limit": str(FLUSH_MILLISECONDS), "flush_packets": "1"}
MP4_PADDING_TAG = {"comment": " " * 2048}
EMPTY_SEEK_HEAD = element(SEEK_HEAD, b"")
SEGMENT_ID = SEGMENT.to_bytes(4)
VOID_HEADER_BYTES = 1 + MAX_VINT_BYTES


class RecordingSink(VideoSink):
    """Records to one file, or with `--roll-over` to one numbered file after another."""

    is_live = True

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._job = job
        self._encoder = EncoderConfig.low_latency(job, MUXERS[path.suffix.lower()])
        minutes = job.encoding.roll_over
        self._seconds_per_file = math.inf if minutes is None else 60 * Fraction(str(minutes))
        numbered = (path.with_stem(f"{path.stem}_{number:04}") for number in count(2))
        self._later_paths = (each for each in numbered if not each.exists())
        self._file: _RecordingFile | None = None
        self._has_finished_a_file = False

    def write(self, frame: Frame) -> None:
        if self._file and frame.time - (self._file.origin or 0) >= self._seconds_per_file:
            self.finish()
        file = self._file = self._file or self._open_next_file()
        try:
            file.write(frame)
        except FishstreamError:
            file.discard()
            self._file = None  # the error already says where the file is
            raise

    def _open_next_file(self) -> "_RecordingFile":
        if self._has_finished_a_file:
            self._path = next(self._later_paths)
            log.info("the recording continues in %s", self._path)
        file = _RecordingFile(self._path, self._job, self._encoder)
        file.is_continuation = self._has_finished_a_file
        return file

    def finish(self) -> None:
        file, self._file = self._file, None  # so that Ctrl-C cannot have it finished twice
        if file:
            self._has_finished_a_file = True
            file.finish()

    def salvage(self) -> Path | None:
        """Finish the file as usual, since Ctrl-C is the normal way to end a recording."""
        if self._file and self._file.has_frames:
            self.finish()
        self.discard()
        return self._path if self._has_finished_a_file else None

    def discard(self) -> None:
        file, self._file = self._file, None
        if file:
            file.discard()
            if file.has_frames:
                log.warning("%s", file.kept_message)


class _RecordingFile(EncodingSink):
    """Writes one file of a recording. A file that it replaces stays until this one is complete."""

    def __init__(self, path: Path, job: Job, encoder: EncoderConfig) -> None:
        self._path = unused_name(path.with_stem(f"{path.stem}.partial")) if path.exists() else path
        self._muxer = MUXERS[path.suffix.lower()]
        self._is_mp4 = self._muxer in MP4_MUXERS
        self._untagged_header = b""  # as the muxer wrote it, if it has been tagged since
        options = MP4_OPTIONS if self._is_mp4 else MATROSKA_OPTIONS
        container = av.open(f"file:{self._path}", "w", self._muxer, container_options=options)
        super().__init__(path, container, encoder, job)

    @property
    def kept_message(self) -> str:
        return f"the recording so far is in {self._path}"

    def _add_tracks(self, first: Frame, origin: Fraction) -> VideoTrack:
        video = super()._add_tracks(first, origin)
        settings = self._job.settings
        if settings.is_spherical:
            if self._is_mp4:
                self._container.metadata.update(MP4_PADDING_TAG)
            self._container.start_encoding()
            self._untagged_header = _tag_header(self._path, self._muxer, settings)
        return video

    def _finalize(self) -> None:
        self._close()
        if self._path != self._name:
            commit(self._path, Path(self._name))

    def _close(self) -> None:
        """Close the container, and tag the file again, since closing rewrites the header."""
        header, self._untagged_header = self._untagged_header, b""
        if header and not self._is_mp4:  # the Matroska muxer updates its own header in place
            _write_at(self._path, 0, header)
        super()._close()
        if header and self._is_mp4:
            _free_mp4_padding(self._path)
        if header:
            tag_video(self._path, self._muxer, self._job.settings)

    def discard(self) -> None:
        with suppress(FishstreamError):
            super().discard()
        if not self.has_frames:
            self._path.unlink(missing_ok=True)

    def _handle_error(self, error: Exception) -> Exception:
        failure = super()._handle_error(error)
        return FishstreamError(f"{failure}; {self.kept_message}") if self.has_frames else failure


def _tag_header(path: Path, muxer: str, settings: Settings) -> bytes:
    """Tag a file that holds only its header, keeping its length. Return the untagged header."""
    header = path.read_bytes()
    if muxer in MP4_MUXERS:
        tag_video(path, muxer, settings)
        _free_mp4_padding(path, len(header))
        return header
    # `tag_video` needs a SeekHead, which the muxer writes last. So an empty one is put at the
    # start of the reserved Void, and is turned back into a Void afterwards.
    start = header.index(SEGMENT_ID) + len(SEGMENT_ID) + MAX_VINT_BYTES
    reserved_bytes = int.from_bytes(header[start + 2 : start + VOID_HEADER_BYTES])
    shorter_void = element(VOID, bytes(reserved_bytes - len(EMPTY_SEEK_HEAD)), MAX_VINT_BYTES)
    _write_at(path, start, EMPTY_SEEK_HEAD + shorter_void)
    tag_video(path, muxer, settings)
    _write_at(path, start, element(VOID, b"", len(EMPTY_SEEK_HEAD) - 1))
    return header


def _free_mp4_padding(path: Path, file_length: int | None = None) -> None:
    """Turn the blank comment into a `free` box, shortened to give the file this length."""
    with path.open("r+b") as file:
        moov = mp4.find_moov(file)
        comment = mp4.child(file, moov, b"udta")
        end = file_length or moov.end
        for start, kind in ((moov.start, b"moov"), (comment.start, b"free")):
            file.seek(start)
            file.write(mp4.HEADER.pack(end - start, kind))
        file.truncate(end)


def _write_at(path: Path, offset: int, content: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)
