"""Writes a video file under a temporary name, tags it, and renames it when it is complete.

The encoding and muxing are in `muxing.py`. This module makes sure that the frames so far can be
kept after Ctrl-C or when the disk fills up.
"""

import os
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.pyav import Packet
from fishstream.media.read.probing import check_frame_count
from fishstream.media.stills.encoding import lost_in_video, report_losses
from fishstream.media.tags.video import tag_video
from fishstream.media.write.encoders import MUXERS, EncoderConfig
from fishstream.media.write.muxing import EncodingSink
from fishstream.media.write.sink import Job
from fishstream.system.interrupts import uninterrupted
from fishstream.system.outputs import cannot_write, commit, temporary_name, unused_name

TRAILER_BYTES = 8192  # for the tracks' headers and the tags
INDEX_BYTES_PER_PACKET = 64  # at most
MAX_PADDING_STEP = 2**20  # bytes that are written or read at once


class VideoFileSink(EncodingSink):
    """Writes a video file with the source's other tracks and metadata."""

    can_be_tagged = True

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._muxer = MUXERS[path.suffix.lower()]
        encoder = EncoderConfig.choose(job.encoding, self._muxer)
        self._temporary = temporary_name(path)
        container = av.open(f"file:{self._temporary}", "w", format=self._muxer)
        super().__init__(path, container, encoder, job)
        self._reservation: _DiskReservation | None = None
        self._frame_count = 0
        if job.source.is_single_frame or job.source.still_metadata:
            report_losses(path, job.source, lost_in_video(job.source))
        if not job.start and not job.source.is_real_time:
            self.origin = Fraction(0)  # the video may begin after the audio

    def write(self, frame: Frame) -> None:
        super().write(frame)
        self._frame_count += 1

    def _mux(self, packet: Packet) -> None:
        if self._reservation is None:
            self._container.start_encoding()
            extra_bytes = self._passthrough.extras.estimated_bytes if self._passthrough else 0
            self._reservation = _DiskReservation(self._temporary, extra_bytes)
        self._reservation.reserve(packet.size)
        super()._mux(packet)

    def finish(self) -> None:
        with self._translating_errors():
            try:
                self._drain()
            except KeyboardInterrupt:  # a slow encoder holds many frames, so draining takes a while
                partial = self._keep_partial()
                raise KeyboardInterrupt(f"the frames so far are in {partial}") from None
            self._commit(self._path, self._frame_count)

    def salvage(self) -> Path | None:
        if self._video is None:
            return super().salvage()
        with self._translating_errors():
            with suppress(KeyboardInterrupt):  # a second Ctrl-C must not lose the file
                self._drain(hurry=True)
            return self._keep_partial()

    def discard(self) -> None:
        super().discard()
        self._temporary.unlink(missing_ok=True)

    def _keep_partial(self) -> Path:
        partial = unused_name(self._path.with_stem(f"{self._path.stem}.partial"))
        self._commit(partial)
        return partial

    @uninterrupted()
    def _commit(self, path: Path, expected_frames: int = 0) -> None:
        """Close and tag the file, count its frames if a number is given, and rename it."""
        try:
            self._close()
            extras = None
            if self._passthrough and self._video:
                extras = self._passthrough.final_extras(self._video.end)
            tag_video(self._temporary, self._muxer, self._job.settings, extras)
            if expected_frames:
                check_frame_count(self._temporary, expected_frames, path)
            commit(self._temporary, path)
        finally:
            self.discard()

    def _close(self) -> None:
        try:
            if self._reservation:
                self._reservation.release()
        finally:
            super()._close()

    def _handle_error(self, error: Exception) -> Exception:
        if isinstance(error, _ReservationError) and self.has_frames:
            with suppress(av.FFmpegError, OSError):
                kept = f"the frames so far are in {self._keep_partial()}"
                return FishstreamError(f"{cannot_write(self._path, error)}; {kept}")
        return super()._handle_error(error)


class _ReservationError(OSError):
    """There is no space for a packet, so it was not written. The file can still be closed."""


class _DiskReservation:
    """Preallocates disk space for a file whose header is written, so that it can always be closed.

    An MP4 file plays only once its index is written, at the very end. So zeros are appended ahead
    of the muxer, which writes over them. A full disk then shows while the index still has space.
    """

    def __init__(self, path: Path, extra_bytes: int) -> None:
        self._file = path.open("a+b", buffering=0)
        self._length = self._file.seek(0, os.SEEK_END)
        self._needed = self._length + extra_bytes + TRAILER_BYTES

    def reserve(self, packet_bytes: int) -> None:
        """Make the file long enough for one more packet and its index entry."""
        self._needed += packet_bytes + INDEX_BYTES_PER_PACKET
        try:
            while self._length < self._needed:
                self._file.write(bytes(min(self._needed // 8, MAX_PADDING_STEP)))
                self._length = self._file.tell()
        except OSError as error:
            raise _ReservationError(error.errno, error.strerror) from None

    def release(self) -> None:
        """Cut off the trailing zeros. The muxer restores its own when it writes beyond them."""
        if self._file.closed:
            return
        with self._file as file:
            end = file.seek(0, os.SEEK_END)
            while end:
                start = file.seek(max(end - MAX_PADDING_STEP, 0))
                end = start + len(file.read(end - start).rstrip(b"\0"))
                if end > start:
                    break
            file.truncate(end)
