"""What all encoded outputs share: a video file, a piece of one, a recording and a stream."""

import logging
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial
from pathlib import Path

import av
from av.container import OutputContainer

from fishstream.frames import Frame
from fishstream.media.pyav import Packet
from fishstream.media.write.carry.account import open_side_writer
from fishstream.media.write.carry.side_writer import SideWriter
from fishstream.media.write.carry.sound import format_for
from fishstream.media.write.encoders import Encoder
from fishstream.media.write.live.sound import LiveSoundTrack
from fishstream.media.write.sink import Job, VideoSink
from fishstream.media.write.tracks import VideoTrack
from fishstream.system.outputs import cannot_write

log = logging.getLogger(__name__)

SALVAGE_SECONDS = 0.5  # for frames still inside the encoder


class EncodingSink(VideoSink):
    """The video and what comes with it, in one container. All begin with the first frame."""

    origin: Fraction | None = None  # the source's time at the output's 0; else the first frame's
    is_file = False  # so it can be tagged once it is closed
    is_sequel = False  # of an earlier file or connection, which has given all the warnings

    def __init__(
        self, name: Path | str, container: OutputContainer, encoder: Encoder, job: Job
    ) -> None:
        self._name = name
        self._container = container
        self._encoder = encoder
        self._job = job
        self._video: VideoTrack | None = None
        self._side: SideWriter | None = None
        self._live_sound: LiveSoundTrack | None = None

    @property
    def has_frames(self) -> bool:
        return bool(self._video and self._video.packets)

    def write(self, frame: Frame) -> None:
        if self.origin is None:
            self.origin = frame.time
        with self._explaining_failures():
            self._video = self._video or self._begin(frame, self.origin)
            self._video.write(frame, frame.time - self.origin)
            if self._side and self.has_frames:
                self._side.advance(frame.time - self.origin)
            if self._live_sound and self.has_frames:
                self._live_sound.advance(frame.time - self.origin)

    def _begin(self, first: Frame, origin: Fraction) -> VideoTrack:
        """Add the tracks to the container."""
        # Without a cycle, an encoder's threads end with its file or connection, and not whenever
        # garbage is next collected.
        mux = partial(type(self)._mux, weakref.proxy(self))
        video = VideoTrack(self._container, mux, self._encoder, self._job, first)
        self._side = open_side_writer(
            self._container, mux, self._job, self._encoder, origin, self.is_file
        )
        sound = self._job.source.sound
        form = sound and format_for(self._container.format.name, sound.layout)
        if sound and form:
            self._live_sound = LiveSoundTrack(sound, self._container, form, mux, origin)
        if not self.is_sequel:
            self._encoder.advise(first.format, first.size)
            if self._side:
                self._side.warn()
            if sound and not form:
                log.warning(
                    "%s cannot hold %s sound, so it has none", self._name, sound.layout.name
                )
        return video

    def _mux(self, packet: Packet) -> None:
        self._container.mux(packet)

    def finish(self) -> None:
        with self._explaining_failures():
            self._drain()
            self._complete()

    def _drain(self, hurry: bool = False) -> None:
        """Write what the encoders still hold and, unless in a hurry, the rest of the sound."""
        if self._video:
            self._video.flush(SALVAGE_SECONDS if hurry else None)
        if self._side:
            if not hurry:
                self._side.advance(None)
            self._side.flush()
        if self._live_sound and self._video:
            self._live_sound.flush(self._video.end)

    def _complete(self) -> None:
        """The last step of `finish`, once every packet is written."""
        self._close()

    def discard(self) -> None:
        with suppress(av.FFmpegError, OSError):
            self._close()

    def _close(self) -> None:
        if self._side:
            self._side.close()
        self._container.close()

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except (av.FFmpegError, OSError) as error:
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> Exception:
        """Clear up after an error of the system or of FFmpeg, and put it in words."""
        self.discard()
        return cannot_write(self._name, error)
