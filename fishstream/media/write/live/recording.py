"""Live recordings: files that play at every moment, and are kept whatever goes wrong."""

import logging
import math
from contextlib import suppress
from fractions import Fraction
from itertools import count
from pathlib import Path

import av

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.tags import growing_file
from fishstream.media.tags.video import tag_video
from fishstream.media.write.encoders import MUXERS, Encoder
from fishstream.media.write.encoding_sink import EncodingSink
from fishstream.media.write.live.low_latency import prompt_encoder
from fishstream.media.write.sink import Job, VideoSink
from fishstream.media.write.tracks import VideoTrack
from fishstream.system.outputs import commit, unused_name

log = logging.getLogger(__name__)

FLUSH_MILLISECONDS = 500
# In fragments while it grows. Closing it adds an index, which makes it an ordinary MP4.
MP4_OPTIONS = {
    "movflags": "hybrid_fragmented+empty_moov+default_base_moof",
    "frag_duration": str(1000 * FLUSH_MILLISECONDS),
    "flush_packets": "1",
}
MATROSKA_OPTIONS = {"cluster_time_limit": str(FLUSH_MILLISECONDS), "flush_packets": "1"}


class GrowingFile(EncodingSink):
    """One file of a recording. A file that it is to replace stays until this one is whole."""

    def __init__(self, path: Path, job: Job, encoder: Encoder) -> None:
        self._path = unused_name(path.with_stem(f"{path.stem}.partial")) if path.exists() else path
        self._muxer = MUXERS[path.suffix.lower()]
        self._is_mp4 = self._muxer in growing_file.MP4_MUXERS
        self._untagged_header = b""
        options = MP4_OPTIONS if self._is_mp4 else MATROSKA_OPTIONS
        container = av.open(f"file:{self._path}", "w", self._muxer, container_options=options)
        super().__init__(path, container, encoder, job)

    def _begin(self, first: Frame, origin: Fraction) -> VideoTrack:
        video = super()._begin(first, origin)
        settings = self._job.settings
        if settings.is_spherical:
            self._container.metadata.update(growing_file.MP4_ROOM if self._is_mp4 else {})
            self._container.start_encoding()
            self._untagged_header = growing_file.tag_header(self._path, self._muxer, settings)
        return video

    def _complete(self) -> None:
        self._close()
        if self._path != self._name:
            commit(self._path, Path(self._name))

    def _close(self) -> None:
        """Closing writes the header anew, so it is tagged again."""
        header, self._untagged_header = self._untagged_header, b""
        if header and not self._is_mp4:  # the muxer updates it in place
            growing_file.overwrite(self._path, header)
        super()._close()
        if header and self._is_mp4:
            growing_file.free_the_room(self._path)
        if header:
            tag_video(self._path, self._muxer, self._job.settings)

    def discard(self) -> None:
        with suppress(FishstreamError):
            super().discard()
        if not self.has_frames:
            self._path.unlink(missing_ok=True)

    @property
    def whereabouts(self) -> str:
        return f"the recording so far is in {self._path}"

    def _failure(self, error: Exception) -> Exception:
        problem = super()._failure(error)
        return FishstreamError(f"{problem}; {self.whereabouts}") if self.has_frames else problem


class RecordingSink(VideoSink):
    """One growing file after another."""

    is_live = True

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._job = job
        self._encoder = prompt_encoder(job, MUXERS[path.suffix.lower()])
        minutes = job.encoding.roll_over
        self._seconds_each = math.inf if minutes is None else 60 * Fraction(str(minutes))
        later = (path.with_stem(f"{path.stem}_{number:04}") for number in count(2))
        self._later_names = (name for name in later if not name.exists())
        self._file: GrowingFile | None = None
        self._has_a_whole_file = False

    def write(self, frame: Frame) -> None:
        if self._file and frame.time - (self._file.origin or 0) >= self._seconds_each:
            self.finish()
        file = self._file = self._file or self._begin()
        try:
            file.write(frame)
        except FishstreamError:
            file.discard()
            self._file = None  # the error says where it is
            raise

    def _begin(self) -> GrowingFile:
        if self._has_a_whole_file:
            self._path = next(self._later_names)
            log.info("recording goes on in %s", self._path)
        file = GrowingFile(self._path, self._job, self._encoder)
        file.is_sequel = self._has_a_whole_file
        return file

    def finish(self) -> None:
        file, self._file = self._file, None  # so that Ctrl-C cannot have it finished twice
        if file:
            self._has_a_whole_file = True
            file.finish()

    def salvage(self) -> Path | None:
        """Ctrl-C is how a recording usually ends, so the file is finished as usual."""
        if self._file and self._file.has_frames:
            self.finish()
        self.discard()
        return self._path if self._has_a_whole_file else None

    def discard(self) -> None:
        file, self._file = self._file, None
        if file:
            file.discard()
            if file.has_frames:
                log.warning(file.whereabouts)
