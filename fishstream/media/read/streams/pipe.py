"""Standard input, which is live if it is written in real time."""

import os
import stat
import sys
from dataclasses import replace
from fractions import Fraction

import av

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.read.container import rate_of, video_track
from fishstream.media.read.source import Frames, Source
from fishstream.media.read.streams.live import LiveSource
from fishstream.media.read.streams.live_sound import LiveSound
from fishstream.media.read.streams.read_ahead import ReadAhead
from fishstream.media.read.streams.stream import Stream, silence
from fishstream.media.read.video import HIGHEST_LIVE_RATE
from fishstream.system.interrupts import call_interruptibly
from fishstream.system.outputs import STANDARD_INPUT

NAME = "standard input"
# Seconds in which every track must appear. MPEG-PS lets sound lag by 0.7. A live pipe must wait.
PROBING, FILE_PROBING = 1, 5


def open_standard_input(timeout: float) -> Source:
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("- reads a video stream from standard input, but nothing is piped in")
    options = {"protocol_whitelist": "fd"}  # unlike "pipe", it can seek in a redirected file
    is_redirected = stat.S_ISREG(os.fstat(STANDARD_INPUT).st_mode)
    options["analyzeduration"] = str(av.time_base * (FILE_PROBING if is_redirected else PROBING))
    try:
        stream = call_interruptibly(lambda: Stream("fd:", NAME, options, None), timeout)
    except TimeoutError:
        raise FishstreamError(f"cannot read {NAME}: {silence(timeout)}") from None
    video = video_track(stream.container, NAME)
    ahead = stream.read_ahead(timeout)
    source = stream.play(is_live=ahead.is_real_time(video.index, rate_of(video, HIGHEST_LIVE_RATE)))
    if not stream.is_live:
        return source
    # Frames keep their own times for as long as every one is taken.
    return LivePipe(source, ahead, LiveSound.of(stream, offset=0))


class LivePipe(LiveSource):
    """The newest frame only, unless every one is asked for."""

    def __init__(self, whole: Source, ahead: ReadAhead, sound: LiveSound | None) -> None:
        self._whole, self._ahead = whole, ahead
        self._keeps_all = False
        info = replace(whole.info, sound=sound)
        super().__init__(info, whole.samples(1)[0], whole.frames(), reconnect=None)

    def keep_every_frame(self) -> None:
        self._keeps_all = True

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        if self._keeps_all:
            return self._whole.frames(start, end)
        if self._reader.ident is None:
            self._ahead.timeout = None  # a stall is a lost signal, which may come back
            self.start()
        return super().frames(start, end)

    def samples(self, count: int) -> list[Frame]:
        return self._whole.samples(count)

    def close(self) -> None:
        self._whole.close()
        super().close()
