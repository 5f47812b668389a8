"""One rising timeline for all the tracks of a container, whatever its clock does.

Where the clock restarts or jumps, a new part begins. All tracks of a part move by the same amount,
so sound stays with its picture however many parts there are.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

from av.container import InputContainer
from av.stream import Stream

from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.container import has_loose_clock, rate_of, video_tracks
from fishstream.media.read.decoding import Losses

JUMP_SECONDS = 10  # a shorter step forwards is a gap in the recording, and stays one
JUMP_FRAMES = 3  # the same, for a time-lapse so slow that this is longer
GLITCH_SECONDS = 1  # a shorter step back is no new part if the other tracks go on
# Encoders pad sound at both ends. So much gives way at a join, to keep the frames evenly spaced.
PADDING_SECONDS = 0.125
MOST_REORDERED = 32  # frames between decoding one and showing it
LOOK_AHEAD = 500  # packets, within which every track has reached a new part


@dataclass
class _Track:
    """Times are in seconds: as in the file, but for `end`, which is on the timeline."""

    tick: float
    is_video: bool
    usual: float  # how long a packet lasts that does not say
    shift: float = 0
    nudge: float | None = 0  # closes the sound's gap at a join; None while that is being decided
    decoded: float | None = None  # the times of the latest packet
    shown: float = 0
    end: float = -math.inf

    def times(self, packet: Packet) -> tuple[float, float, float]:
        """When a packet is decoded and shown, and for how long."""
        decoded = packet.pts if packet.dts is None else packet.dts
        shown = packet.dts if packet.pts is None else packet.pts
        assert decoded is not None and shown is not None
        length = (packet.duration or 0) * self.tick or self.usual
        return decoded * self.tick, shown * self.tick, length

    def is_torn(self, packet: Packet) -> bool:
        """Whether FFmpeg has guessed when it is shown from a packet beyond a break."""
        decoded, shown, length = self.times(packet)
        return not -GLITCH_SECONDS < shown - decoded < max(JUMP_SECONDS, MOST_REORDERED * length)

    def is_break(self, packet: Packet, may_jump: bool) -> bool:
        decoded, shown, length = self.times(packet)
        if self.decoded is None or packet.is_discard:
            return False
        step = decoded - self.decoded
        if step >= 0:
            return may_jump and step > max(JUMP_SECONDS, JUMP_FRAMES * length)
        # Other frames are stored out of order, and only some formats say when to decode them.
        return shown < self.shown if packet.is_keyframe else may_jump and packet.dts is not None

    def take(self, packet: Packet) -> bool:
        """Whether the packet is kept. Sound is not, where the part before has filled its time."""
        self.decoded, self.shown, length = self.times(packet)
        time = self.shown + self.shift
        if self.nudge is None:
            if time + length / 2 < self.end:
                return False
            self.nudge = self.end - time if time - length / 2 <= self.end else 0
        self.end = max(self.end, time + self.nudge + length)
        return True


def on_timeline(
    container: InputContainer, packets: Iterator[Packet], losses: Losses, is_live: bool = False
) -> Iterator[Packet]:
    """The same packets, with their timestamps moved. `losses` counts the breaks."""
    # Subtitles and data are too sparse to lead, and a live picture must not wait for sound.
    sound = () if is_live else container.streams.audio
    tracks = {
        **{each.index: _Track(_tick(each), False, 0) for each in sound},
        **{
            each.index: _Track(_tick(each), True, float(1 / rate_of(each)))
            for each in video_tracks(container)
        },
    }
    return _Timeline(tracks, has_loose_clock(container), losses).place(packets)


def _tick(timed: "Stream | Packet") -> float:
    return float(fraction(timed.time_base))


class _Timeline:
    def __init__(self, tracks: dict[int, _Track], may_jump: bool, losses: Losses) -> None:
        self._tracks, self._may_jump, self._losses = tracks, may_jump, losses
        self._shift = 0.0  # of the newest part

    def place(self, packets: Iterator[Packet]) -> Iterator[Packet]:
        ahead: deque[Packet] = deque()
        while (packet := ahead.popleft() if ahead else next(packets, None)) is not None:
            shift = self._shift
            if track := self._track_of(packet):
                if self._may_jump and track.is_torn(packet):
                    packet.pts = _last_in_part(packet, track, _peek(packet, ahead, packets))
                if track.decoded is None:
                    track.shift = self._shift
                elif track.is_break(packet, self._may_jump):
                    self._carry_on(track, packet, _peek(packet, ahead, packets))
                if not track.take(packet):
                    continue
                shift = track.shift + (track.nudge or 0)
            if shift and packet.time_base:
                ticks = round(shift / _tick(packet))
                packet.pts = None if packet.pts is None else packet.pts + ticks
                packet.dts = None if packet.dts is None else packet.dts + ticks
            yield packet

    def _track_of(self, packet: Packet) -> _Track | None:
        is_timed = packet.pts is not None or packet.dts is not None
        return self._tracks.get(packet.stream_index) if is_timed else None

    def _carry_on(self, track: _Track, packet: Packet, coming: Iterator[Packet]) -> None:
        _, shown, _ = track.times(packet)
        now = max(each.end for each in self._tracks.values())
        # Another track may have begun this part, or have gone on through a pause in this one.
        fits = track.end - GLITCH_SECONDS < shown + self._shift < now + JUMP_SECONDS
        if not fits or (self._shift == track.shift and shown < track.shown):
            shift = self._next_shift(coming, is_slight=abs(shown - track.shown) < GLITCH_SECONDS)
            if shift is None:
                return
            self._shift = shift
            self._losses.breaks += 1
        track.shift, track.nudge = self._shift, 0 if track.is_video else None

    def _next_shift(self, coming: Iterator[Packet], is_slight: bool) -> float | None:
        """The least that puts a new part after the old in every track, or None for a glitch."""
        old = {index: replace(track) for index, track in self._tracks.items()}
        shifts: dict[int, float] = {}
        for packet in coming:
            index = packet.stream_index
            if index in shifts or not self._track_of(packet):
                continue
            if old[index].is_break(packet, self._may_jump):
                shifts[index] = old[index].end - old[index].times(packet)[1]
            else:
                old[index].take(packet)
                if is_slight and old[index].end - self._tracks[index].end > GLITCH_SECONDS:
                    return None
            if len(shifts) == len(old):
                break
        padding = PADDING_SECONDS * any(old[index].is_video for index in shifts)
        return max(shift - (0 if old[i].is_video else padding) for i, shift in shifts.items())


def _last_in_part(packet: Packet, track: _Track, coming: Iterator[Packet]) -> int:
    """When a frame is shown that waits for all the others before a break."""
    decoded = packet.dts or 0
    for later in coming:
        if later.stream_index == packet.stream_index and later.dts is not None:
            if not 0 <= (later.dts - decoded) * track.tick < JUMP_SECONDS:
                break
            decoded = later.dts
    return decoded + round(track.times(packet)[2] / track.tick)


def _peek(packet: Packet, ahead: deque[Packet], packets: Iterator[Packet]) -> Iterator[Packet]:
    """A packet and those after it, which stay in `ahead`."""
    yield packet
    yield from list(ahead)
    while len(ahead) < LOOK_AHEAD and (later := next(packets, None)) is not None:
        ahead.append(later)
        yield later
