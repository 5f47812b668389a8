"""Video files as output."""

from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.pyav import Packet
from fishstream.media.read.counting import check_written
from fishstream.media.stills import losses
from fishstream.media.tags.video import tag_video
from fishstream.media.write.encoders import MUXERS, Encoder
from fishstream.media.write.encoding_sink import EncodingSink
from fishstream.media.write.reserve import NoRoomError, Reserve
from fishstream.media.write.sink import Job
from fishstream.system.interrupts import uninterrupted
from fishstream.system.outputs import cannot_write, commit, temporary_name, unused_name


class VideoFileSink(EncodingSink):
    """A video file with the source's sound, written aside and renamed when it is whole."""

    is_file = True

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._muxer = MUXERS[path.suffix.lower()]
        encoder = Encoder.choose(job.encoding, self._muxer)
        self._temporary = temporary_name(path)
        container = av.open(f"file:{self._temporary}", "w", format=self._muxer)
        super().__init__(path, container, encoder, job)
        self._reserve: Reserve | None = None
        self._frames = 0
        if job.source.is_single_frame or job.source.still_metadata:
            losses.report(path, job.source, losses.lost_in_video(job.source))
        if not job.start and not job.source.is_real_time:
            self.origin = Fraction(0)  # the picture may begin after the sound

    def write(self, frame: Frame) -> None:
        super().write(frame)
        self._frames += 1

    def _mux(self, packet: Packet) -> None:
        if self._reserve is None:
            self._container.start_encoding()
            self._reserve = Reserve(
                self._temporary, self._side.extras.estimated_bytes if self._side else 0
            )
        self._reserve.add(packet.size)
        super()._mux(packet)

    def finish(self) -> None:
        with self._explaining_failures():
            try:
                self._drain()
            except KeyboardInterrupt:  # a slow encoder holds many frames, so this takes a while
                kept = self._keep_partial()
                raise KeyboardInterrupt(f"the frames so far are in {kept}") from None
            self._close_as(self._path, self._frames)

    def salvage(self) -> Path | None:
        if self._video is None:
            return super().salvage()
        with self._explaining_failures():
            with suppress(KeyboardInterrupt):  # a second Ctrl-C must not cost the file
                self._drain(hurry=True)
            return self._keep_partial()

    def _keep_partial(self) -> Path:
        partial = unused_name(self._path.with_stem(f"{self._path.stem}.partial"))
        self._close_as(partial)
        return partial

    @uninterrupted()
    def _close_as(self, path: Path, frames: int = 0) -> None:
        try:
            self._close()
            extras = self._side.extras_for(self._video.end) if self._side and self._video else None
            tag_video(self._temporary, self._muxer, self._job.settings, extras)
            if frames:
                check_written(self._temporary, frames, path)
            commit(self._temporary, path)
        finally:
            self.discard()

    def _close(self) -> None:
        try:
            if self._reserve:
                self._reserve.release()
        finally:
            super()._close()

    def _failure(self, error: Exception) -> Exception:
        if isinstance(error, NoRoomError) and self.has_frames:
            with suppress(av.FFmpegError, OSError):
                kept = f"the frames so far are in {self._keep_partial()}"
                return FishstreamError(f"{cannot_write(self._path, error)}; {kept}")
        return super()._failure(error)

    def discard(self) -> None:
        super().discard()
        self._temporary.unlink(missing_ok=True)
