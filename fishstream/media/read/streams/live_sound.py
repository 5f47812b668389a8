"""The last few seconds of a live source's sound, on the clock of its frames.

Each output reads the span that it needs, so none depends on another or on one connection.
"""

import copy
import logging
import threading
from collections import deque
from contextlib import suppress

import av
import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.pyav import Packet, fraction, free_old_resamplers
from fishstream.media.read.streams.stream import Stream

log = logging.getLogger(__name__)

RATE = 48000
NAMED_TYPES = ("audio", "subtitle", "data")
KEPT_SECONDS = 10
SLACK_SECONDS = 0.03  # timestamps wobble; only a larger error makes a gap or a cut


class LiveSound:
    offset: float | None = None  # from this connection's clock to the capture clock, once known
    began = 0.0  # on the capture clock: the time 0 of the frames

    def __init__(self, layout: av.AudioLayout) -> None:
        self.layout = layout
        self._blocks: deque[tuple[int, Array]] = deque()  # each with its first sample's number
        self._lock = threading.Lock()

    @classmethod
    def of(cls, stream: Stream, offset: float | None = None) -> "LiveSound | None":
        """Of the first sound track that can be decoded. All else beside the video is named."""
        first = _first_track(stream)
        others = [each for each in stream.container.streams if each is not first]
        lost = [f"{each.type} track {each.index}" for each in others if each.type in NAMED_TYPES]
        if first and first.codec_context.layout.name.startswith("ambisonic"):
            lost.append("the ambisonic mark, so its sound does not turn with the picture")
        if lost:
            log.warning("left out of %s, which is live: %s", stream.name, ", ".join(lost))
        if first is None:
            return None
        sound = cls(av.AudioLayout(first.codec_context.layout.name))
        sound.offset = offset
        sound.listen_to(stream)
        return sound

    def listen_to(self, stream: Stream) -> None:
        """Go on with a new connection, whose sound may be in another format."""
        free_old_resamplers()
        track = _first_track(stream)
        resamplers: dict[tuple[str, str, int], av.AudioResampler] = {}

        def as_floats(frame: av.AudioFrame) -> list[av.AudioFrame]:
            key = frame.format.name, frame.layout.name, frame.sample_rate
            if key not in resamplers:
                is_same = frame.layout.nb_channels == self.layout.nb_channels
                resamplers[key] = av.AudioResampler("flt", None if is_same else self.layout, RATE)
            return resamplers[key].resample(frame)

        def take(packet: Packet) -> None:
            if track is None or packet.stream_index != track.index or packet.pts is None:
                return
            time = float(packet.pts * fraction(packet.time_base) - stream.origin)
            with suppress(av.FFmpegError):  # a damaged packet leaves a gap
                for frame in (each for raw in track.decode(packet) for each in as_floats(raw)):
                    self.add(time, frame.to_ndarray().reshape(frame.samples, -1))
                    time += frame.samples / RATE

        stream.pass_side_packets_to(take)

    def add(self, time: float, samples: Array) -> None:
        """`time` is on the connection's clock, and `samples` has a column for each channel."""
        if self.offset is None:
            return
        first = round((time + self.offset) * RATE)
        with self._lock:
            end = self._end()
            if end is not None and abs(first - end) <= SLACK_SECONDS * RATE:
                first = end
            while self._blocks and self._blocks[-1][0] >= first:  # the clock was set back
                self._blocks.pop()
            self._blocks.append((first, samples))
            while self._blocks[0][0] < first - KEPT_SECONDS * RATE:
                self._blocks.popleft()

    def on_capture_clock(self) -> "LiveSound":
        """The same sound, for frames that are timed by `time.monotonic`."""
        view = copy.copy(self)
        view.began = 0.0
        return view

    @property
    def end(self) -> float | None:
        """The time of the frames up to which sound has come."""
        with self._lock:
            end = self._end()
        return None if end is None else end / RATE - self.began

    def read(self, origin: float, first: int, count: int) -> Array:
        """Samples by their number from a time of the frames. What has not come is silence."""
        first += round((self.began + origin) * RATE)
        found = np.zeros((count, self.layout.nb_channels), np.float32)
        with self._lock:
            blocks = [(at - first, each) for at, each in self._blocks if at + len(each) > first]
        for at, samples in blocks:
            part = samples[max(-at, 0) : max(count - at, 0)]
            found[max(at, 0) :][: len(part)] = part
        return found

    def _end(self) -> int | None:
        return self._blocks[-1][0] + len(self._blocks[-1][1]) if self._blocks else None


def _first_track(stream: Stream) -> av.AudioStream | None:
    tracks = (each for each in stream.container.streams.audio if each.codec_context)
    return next((each for each in tracks if each.codec_context.layout.nb_channels), None)
