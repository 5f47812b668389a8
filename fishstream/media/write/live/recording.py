"""Live recordings: files that play at every moment, and are kept whatever goes wrong."""

import logging
from contextlib import suppress
from fractions import Fraction
from itertools import count
from pathlib import Path

import av

from fishstream.errors import FishstreamError
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Size
from fishstream.media.pixels import blank
from fishstream.media.tags import growing_file
from fishstream.media.tags.video import tag_video
from fishstream.media.write.encoders import MUXERS, Encoder
from fishstream.media.write.live.low_latency import prompt_encoder
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.tracks import VideoTrack
from fishstream.system.outputs import cannot_write, commit, unused_name

log = logging.getLogger(__name__)

FLUSH_MILLISECONDS = 500
# In fragments while it grows. Closing it adds an index, which makes it an ordinary MP4.
MP4_OPTIONS = {
    "movflags": "hybrid_fragmented+empty_moov+default_base_moof",
    "frag_duration": str(1000 * FLUSH_MILLISECONDS),
    "flush_packets": "1",
}
MATROSKA_OPTIONS = {"cluster_time_limit": str(FLUSH_MILLISECONDS), "flush_packets": "1"}


class GrowingFile:
    """One file of a recording. A file that it is to replace stays until this one is whole."""

    def __init__(self, path: Path, job: Job, encoder: Encoder, first: Frame) -> None:
        self._name = path
        self.path = unused_name(path.with_stem(f"{path.stem}.partial")) if path.exists() else path
        self.origin = first.time
        self._settings = job.settings
        self._muxer = MUXERS[path.suffix.lower()]
        self._is_mp4 = self._muxer in growing_file.MP4_MUXERS
        self._untagged_header = b""
        self._container = av.open(
            f"file:{self.path}",
            "w",
            format=self._muxer,
            container_options=MP4_OPTIONS if self._is_mp4 else MATROSKA_OPTIONS,
        )
        self._video = VideoTrack(self._container, encoder, job, first)

    @property
    def has_frames(self) -> bool:
        return self._video.packets > 0

    def write(self, frame: Frame) -> None:
        if self._settings.is_spherical and not self._untagged_header:
            self._container.metadata.update(growing_file.MP4_ROOM if self._is_mp4 else {})
            self._container.start_encoding()
            self._untagged_header = growing_file.tag_header(self.path, self._muxer, self._settings)
        self._video.write(frame, frame.time - self.origin)

    def finish(self) -> None:
        self._video.flush()
        self._close_and_tag()
        if self.path != self._name:
            commit(self.path, self._name)

    def abandon(self) -> Path | None:
        """Stop after a failure. Says where the frames so far are, if there are any."""
        with suppress(av.FFmpegError, OSError, FishstreamError):
            self._close_and_tag()
        if not self.has_frames:
            self.path.unlink(missing_ok=True)
            return None
        return self.path

    def _close_and_tag(self) -> None:
        """Closing writes the header anew, so it is tagged again."""
        header, self._untagged_header = self._untagged_header, b""
        if header and not self._is_mp4:  # the muxer updates it in place
            growing_file.overwrite(self.path, header)
        self._container.close()
        if header and self._is_mp4:
            growing_file.free_the_room(self.path)
        if header:
            tag_video(self.path, self._muxer, self._settings)


class RecordingSink(Sink):
    is_live = True

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._job = job
        self._encoder = prompt_encoder(job, MUXERS[path.suffix.lower()])
        minutes = job.encoding.roll_over
        self._seconds_each = None if minutes is None else 60 * Fraction(str(minutes))
        later = (path.with_stem(f"{path.stem}_{number:04}") for number in count(2))
        self._later_names = (name for name in later if not name.exists())
        self._file: GrowingFile | None = None
        self._has_a_whole_file = False

    def blank(self, size: Size, pixels: PixelFormat) -> Frame:
        return blank(size, pixels)

    def write(self, frame: Frame) -> None:
        limit = self._seconds_each
        if self._file and limit and frame.time - self._file.origin >= limit:
            self.finish()
        try:
            self._file = self._file or self._begin(frame)
            self._file.write(frame)
        except (av.FFmpegError, OSError) as error:
            raise self._failure(error) from None

    def _begin(self, first: Frame) -> GrowingFile:
        if self._has_a_whole_file:
            self._path = next(self._later_names)
            log.info("recording goes on in %s", self._path)
        return GrowingFile(self._path, self._job, self._encoder, first)

    def finish(self) -> None:
        file, self._file = self._file, None  # so that Ctrl-C cannot have it finished twice
        if file is None:
            return
        self._has_a_whole_file = True
        try:
            file.finish()
        except (av.FFmpegError, OSError) as error:
            self._file = file
            raise self._failure(error) from None

    def salvage(self) -> Path | None:
        """Ctrl-C is how a recording usually ends, so the file is finished as usual."""
        if self._file and self._file.has_frames:
            self.finish()
        self.discard()
        return self._path if self._has_a_whole_file else None

    def discard(self) -> None:
        if kept := self._abandon():
            log.warning("the recording so far is in %s", kept)

    def _abandon(self) -> Path | None:
        file, self._file = self._file, None
        return file.abandon() if file else None

    def _failure(self, error: Exception) -> FishstreamError:
        kept = self._abandon()
        problem = cannot_write(self._path, error)
        return FishstreamError(f"{problem}; the recording so far is in {kept}") if kept else problem
