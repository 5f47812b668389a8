"""Writes the tracks beside the video into one output, in step with the picture."""

import io
import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import av
from av.container import OutputContainer
from av.stream import Stream

from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.side_tracks import SideTracks
from fishstream.media.tags.video import ExtraMetadata
from fishstream.media.write.sink import Job

log = logging.getLogger(__name__)

Mux = Callable[[Packet], None]


class Track(ABC):
    """One track of the output, made from one of the source."""

    @abstractmethod
    def convert(self, packet: Packet) -> list[Packet]:
        """The output's packets for one of the source's, which is on the output's clock."""

    def flush(self) -> list[Packet]:
        return []


class SideWriter:
    """The account's entries add their tracks and tags to it, before anything is muxed."""

    def __init__(
        self, side: SideTracks, output: OutputContainer, mux: Mux, job: Job, origin: Fraction
    ) -> None:
        """`origin` is the source's time at the output's 0."""
        self.output = output
        self.job = job
        self.origin = origin
        self.extras = ExtraMetadata()
        self.left_out: dict[str, list[str]] = defaultdict(list)  # by the reason
        self._side = side
        self._mux = mux
        self._tracks: dict[int, list[Track]] = defaultdict(list)
        self._filled = {0}  # the output's streams that have packets; the video is the first

    def add(self, source: Stream, track: Track) -> None:
        self._tracks[source.index].append(track)

    def start(self) -> None:
        self._side.select(list(self._tracks))

    def warn(self) -> None:
        parts = [", ".join(items) + (why and f" [{why}]") for why, items in self.left_out.items()]
        if parts:
            log.warning("left out of %s: %s", self.job.source.name, "; ".join(parts))

    def advance(self, time: Fraction | None) -> None:
        """Mux all up to a time in the output, or all that is left."""
        if not self._tracks:
            return
        for _, packet in self._side.until(None if time is None else self.origin + time):
            assert packet.pts is not None
            shift = round(self.origin / fraction(packet.time_base))
            packet.pts -= shift
            packet.dts = None if packet.dts is None else packet.dts - shift
            for track in self._tracks[packet.stream_index]:
                self._write(track.convert(packet))

    def flush(self) -> None:
        for tracks in self._tracks.values():
            for track in tracks:
                self._write(track.flush())

    def _write(self, packets: list[Packet]) -> None:
        for packet in packets:
            with suppress(av.InvalidDataError):  # a muxer may look into a damaged packet
                self._mux(packet)
                self._filled.add(packet.stream_index)

    def extras_for(self, duration: Fraction) -> ExtraMetadata:
        """For the file as it was written. An MP4 has no track for a stream that stayed empty."""
        marks = self.extras.ambisonics
        places = enumerate(sorted(self._filled))
        marks = {place: marks[index] for place, index in places if index in marks}
        return replace(self.extras, ambisonics=marks, duration=float(duration))

    def close(self) -> None:
        self._side.close()


def can_copy(source: Stream, muxer: str) -> bool:
    """Only writing a header tells whether a muxer really takes a track."""
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            trial.add_stream_from_template(source)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True
