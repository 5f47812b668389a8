"""Video files as output."""

from contextlib import suppress
from pathlib import Path

import av

from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Size
from fishstream.media.pixels import blank
from fishstream.media.tags.video import tag_video
from fishstream.media.write.encoders import MUXERS, Encoder
from fishstream.media.write.sink import Job, Sink
from fishstream.media.write.tracks import Tracks
from fishstream.system.interrupts import uninterrupted
from fishstream.system.outputs import cannot_write, commit, temporary_name, unused_name


class VideoFileSink(Sink):
    """A video file with the source's sound, written aside and renamed when it is whole."""

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._job = job
        self._muxer = MUXERS[path.suffix.lower()]
        encoder = Encoder.choose(job.encoding, self._muxer)
        self._temporary = temporary_name(path)
        self._container = av.open(f"file:{self._temporary}", "w", format=self._muxer)
        self._container.metadata.update(job.source.tags)
        is_from_the_start = not job.start and job.source.kind != "live"
        self._tracks = Tracks(self._container, encoder, job, keeps_offset=is_from_the_start)

    def blank(self, size: Size, pixels: PixelFormat) -> Frame:
        return blank(size, pixels)

    def write(self, frame: Frame) -> None:
        try:
            self._tracks.write(frame)
        except (av.FFmpegError, OSError) as error:
            raise cannot_write(self._path, error) from None

    def finish(self) -> None:
        try:
            self._drain(hurry=False)
        except KeyboardInterrupt:  # a slow encoder holds many frames, so this step takes a while
            raise KeyboardInterrupt(f"the frames so far are in {self._keep_partial()}") from None
        self._close_as(self._path)

    def salvage(self) -> Path | None:
        if not self._tracks.has_begun:
            self.discard()
            return None
        with suppress(KeyboardInterrupt):  # a second Ctrl-C must not cost the file
            self._drain(hurry=True)
        return self._keep_partial()

    def _keep_partial(self) -> Path:
        partial = unused_name(self._path.with_stem(f"{self._path.stem}.partial"))
        self._close_as(partial)
        return partial

    def _drain(self, hurry: bool) -> None:
        try:
            self._tracks.drain(hurry)
        except (av.FFmpegError, OSError) as error:
            self.discard()
            raise cannot_write(self._path, error) from None

    @uninterrupted()
    def _close_as(self, path: Path) -> None:
        try:
            self._container.close()
            tag_video(self._temporary, self._muxer, self._job.settings)
            commit(self._temporary, path)
        except (av.FFmpegError, OSError) as error:
            raise cannot_write(path, error) from None
        finally:
            self.discard()

    def discard(self) -> None:
        self._tracks.abandon()
        self._temporary.unlink(missing_ok=True)
