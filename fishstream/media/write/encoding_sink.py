"""What all encoded outputs share: a video file, a piece of one, a recording and a stream."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path

import av
from av.container import OutputContainer

from fishstream.frames import Frame
from fishstream.media.write.encoders import Encoder
from fishstream.media.write.sink import Job, VideoSink
from fishstream.media.write.sound import Sound
from fishstream.media.write.tracks import VideoTrack
from fishstream.system.outputs import cannot_write

SALVAGE_SECONDS = 0.5  # for frames still inside the encoder


class EncodingSink(VideoSink):
    """The video and the source's sound, in one container. Both begin with the first frame."""

    origin: Fraction | None = None  # the source's time at the output's 0; else the first frame's

    def __init__(
        self, name: Path | str, container: OutputContainer, encoder: Encoder, job: Job
    ) -> None:
        self._name = name
        self._container = container
        self._encoder = encoder
        self._job = job
        self._video: VideoTrack | None = None
        self._sound: Sound | None = None

    @property
    def has_frames(self) -> bool:
        return bool(self._video and self._video.packets)

    def write(self, frame: Frame) -> None:
        if self.origin is None:
            self.origin = frame.time
        with self._explaining_failures():
            self._video = self._video or self._begin(frame, self.origin)
            self._video.write(frame, frame.time - self.origin)
            if self._sound and self.has_frames:
                self._sound.advance(frame.time - self.origin)

    def _begin(self, first: Frame, origin: Fraction) -> VideoTrack:
        """Add the tracks to the container."""
        video = VideoTrack(self._container, self._encoder, self._job, first)
        source = self._job.source
        if source.kind == "video" and source.files:
            self._sound = Sound(source.files[0], self._container, origin, self._job.end)
        return video

    def finish(self) -> None:
        with self._explaining_failures():
            self._drain()
            self._complete()

    def _drain(self, hurry: bool = False) -> None:
        """Write what the encoders still hold and, unless in a hurry, the rest of the sound."""
        if self._video:
            self._video.flush(SALVAGE_SECONDS if hurry else None)
        if self._sound:
            if not hurry:
                self._sound.advance(None)
            self._sound.flush()

    def _complete(self) -> None:
        """The last step of `finish`, once every packet is written."""
        self._close()

    def discard(self) -> None:
        with suppress(av.FFmpegError, OSError):
            self._close()

    def _close(self) -> None:
        if self._sound:
            self._sound.close()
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
