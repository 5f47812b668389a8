"""Video for another program, down a pipe."""

import errno
import os
import sys
from contextlib import suppress
from types import SimpleNamespace

import av

from fishstream.frames import Frame
from fishstream.media.write.encoders import Encoder
from fishstream.media.write.encoding_sink import EncodingSink
from fishstream.media.write.live.low_latency import STREAM_CODECS, prompt_encoder, prompt_muxing
from fishstream.media.write.sink import Job, OutputClosedError

STANDARD_OUTPUT = 1


class PipeSink(EncodingSink):
    """Standard output: MPEG-TS, or for a codec that it cannot hold, Matroska or NUT."""

    def __init__(self, job: Job) -> None:
        encoder = Encoder.choose(job.encoding, "mpegts")
        codec = av.Codec(encoder.name, "w").canonical_name
        muxer = "mpegts" if codec in STREAM_CODECS else "nut" if codec == "rawvideo" else "matroska"
        self.is_live = job.source.is_real_time
        if self.is_live:
            encoder = prompt_encoder(job, muxer)
        # The pipe is written from Python: inside FFmpeg, a full one would be deaf to Ctrl-C.
        self._muxed = bytearray()
        collector = SimpleNamespace(write=self._muxed.extend)
        container = av.open(collector, "w", format=muxer, container_options=prompt_muxing(job))
        super().__init__("standard output", container, encoder, job)

    def write(self, frame: Frame) -> None:
        super().write(frame)
        self._send()

    def finish(self) -> None:
        super().finish()
        with suppress(OutputClosedError):
            self._send()

    def _send(self) -> None:
        try:
            while self._muxed:
                del self._muxed[: os.write(STANDARD_OUTPUT, self._muxed)]
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:  # its word for EPIPE
                raise OutputClosedError from None
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> Exception:
        if isinstance(error, BrokenPipeError | ConnectionResetError):
            return OutputClosedError()
        return super()._failure(error)
