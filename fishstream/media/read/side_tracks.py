"""The tracks beside the video (sound, subtitles, data), on the timeline of its frames."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack
from fractions import Fraction

from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.inputs import Input

PRIMING = Fraction(1, 10)  # seconds before the start that a decoder needs, and a player hides
INTERLEAVING = 5  # seconds by which tracks may be apart in a file
LONGEST_SUBTITLE = 60


class SideTracks:
    """Times are those of `Frame.time`. A stream is read once, so it can have only one of these."""

    def __init__(self, input: Input, start: Fraction, end: Fraction | None) -> None:
        self._input, self._start, self._end = input, start, end
        self._opened = ExitStack()
        self.container = self._opened.enter_context(input.open())  # to look at, not to read
        self._packets: Iterator[tuple[Fraction, Packet] | None] = iter(())
        self._waiting: tuple[Fraction, Packet] | None = None

    def select(self, indexes: Collection[int]) -> None:
        if indexes:
            has_text = any(self.container.streams[index].type == "subtitle" for index in indexes)
            lead = LONGEST_SUBTITLE if has_text else INTERLEAVING
            packets = self._input.side_packets(self.container, indexes, self._start - lead)
            self._packets = self._in_span(packets, set(indexes))

    def until(self, time: Fraction | None) -> Iterator[tuple[Fraction, Packet]]:
        """The next packets up to a time, or after the video's last frame all that are left."""
        if time is None:
            self._input.read_on()
        while entry := self._waiting or next(self._packets, None):
            self._waiting = entry if time is not None and entry[0] > time else None
            if self._waiting:
                return
            yield entry

    def _in_span(
        self, packets: Iterator[Packet | None], wanted: set[int]
    ) -> Iterator[tuple[Fraction, Packet] | None]:
        running = set(wanted)
        for packet in packets:
            if packet is None:
                yield None
                continue
            clock = fraction(packet.time_base)
            if packet.pts is None or not clock or packet.is_corrupt:
                continue  # the video's reader tells of damage
            origin = round(self._input.origin / clock)
            time = (packet.pts - origin) * clock
            if self._end is not None and time >= self._end:
                running.discard(packet.stream_index)
                if not running or time > self._end + LONGEST_SUBTITLE:
                    return
            elif packet.stream_index in wanted:
                packet.pts -= origin
                packet.dts = None if packet.dts is None else packet.dts - origin
                if time + (packet.duration or 0) * clock > self._start - PRIMING:
                    yield time, packet

    def close(self) -> None:
        self._opened.close()
