"""Repairs timestamps, so that all tracks of a container lie on one rising timeline.

Where the timestamps restart or jump (a discontinuity), a new part begins. All tracks of a part are
shifted by the same offset, so sound stays in sync with its picture however many parts there are.
`make_continuous` does this for packets. `BestEffortClock` then times the decoded frames.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

from av.container import InputContainer
from av.stream import Stream

from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.container import (
    DamageCounter,
    has_unreliable_timestamps,
    rate_of,
    video_tracks,
)

JUMP_SECONDS = 10  # a shorter step forwards is a gap in the recording, and is kept
JUMP_FRAMES = 3  # the same limit, for a time-lapse so slow that this is longer
GLITCH_SECONDS = 1  # a shorter step back begins no new part if the other tracks continue
# Encoders pad sound at both ends. Up to this much is dropped at a join, to keep frames even.
PADDING_SECONDS = 0.125
MAX_REORDERED_FRAMES = 32  # between decoding a frame and showing it
LOOK_AHEAD_PACKETS = 500  # within these, every track has reached a new part


def make_continuous(
    container: InputContainer,
    packets: Iterator[Packet],
    damage: DamageCounter,
    is_live: bool = False,
) -> Iterator[Packet]:
    """Yield the packets with their timestamps shifted. `damage` counts the discontinuities."""
    # Subtitles and data are too sparse to decide anything, and live video must not wait for sound.
    tracks = {}
    for sound in () if is_live else container.streams.audio:
        tracks[sound.index] = _TrackState(_tick_of(sound), is_video=False, default_duration=0)
    for video in video_tracks(container):
        interval = float(1 / rate_of(video))
        tracks[video.index] = _TrackState(_tick_of(video), is_video=True, default_duration=interval)
    return _TimestampShifter(tracks, has_unreliable_timestamps(container), damage).shift(packets)


def _tick_of(timed: "Stream | Packet") -> float:
    return float(fraction(timed.time_base))


class _PacketTimes(NamedTuple):
    """A packet's times in seconds, as the file has them."""

    dts: float
    pts: float
    duration: float


@dataclass
class _TrackState:
    """How far one track has come. All times are in seconds."""

    tick: float  # the time base
    is_video: bool
    default_duration: float  # of a packet that states none
    offset: float = 0  # from the file's timestamps to the timeline, in the track's present part
    adjustment: float | None = 0  # closes the sound's gap at a join; None until it is decided
    last_dts: float | None = None  # as in the file
    last_pts: float = 0
    end: float = -math.inf  # on the timeline

    def times(self, packet: Packet) -> _PacketTimes:
        dts = packet.pts if packet.dts is None else packet.dts
        pts = packet.dts if packet.pts is None else packet.pts
        assert dts is not None and pts is not None
        duration = (packet.duration or 0) * self.tick or self.default_duration
        return _PacketTimes(dts * self.tick, pts * self.tick, duration)

    def has_pts_from_next_part(self, packet: Packet) -> bool:
        """Return whether FFmpeg has derived the PTS from a packet beyond a discontinuity."""
        dts, pts, duration = self.times(packet)
        return not -GLITCH_SECONDS < pts - dts < max(JUMP_SECONDS, MAX_REORDERED_FRAMES * duration)

    def is_discontinuity(self, packet: Packet, may_jump: bool) -> bool:
        dts, pts, duration = self.times(packet)
        if self.last_dts is None or packet.is_discard:
            return False
        step = dts - self.last_dts
        if step >= 0:
            return may_jump and step > max(JUMP_SECONDS, JUMP_FRAMES * duration)
        if packet.is_keyframe:
            return pts < self.last_pts
        # Other frames are stored out of order, and only some formats give them a DTS.
        return may_jump and packet.dts is not None

    def accept(self, packet: Packet) -> bool:
        """Advance by a packet. Return False for sound that overlaps the part before."""
        self.last_dts, self.last_pts, duration = self.times(packet)
        time = self.last_pts + self.offset
        if self.adjustment is None:
            if time + duration / 2 < self.end:
                return False
            self.adjustment = self.end - time if time - duration / 2 <= self.end else 0
        self.end = max(self.end, time + self.adjustment + duration)
        return True


class _TimestampShifter:
    """Finds the discontinuities, and one offset for all tracks after each."""

    def __init__(
        self, tracks: dict[int, _TrackState], may_jump: bool, damage: DamageCounter
    ) -> None:
        self._tracks = tracks
        self._may_jump = may_jump  # if not, only a step back is a discontinuity
        self._damage = damage
        self._offset = 0.0  # of the newest part

    def shift(self, packets: Iterator[Packet]) -> Iterator[Packet]:
        ahead: deque[Packet] = deque()
        while (packet := ahead.popleft() if ahead else next(packets, None)) is not None:
            offset = self._offset
            if track := self._track_of(packet):
                if self._may_jump and track.has_pts_from_next_part(packet):
                    packet.pts = _last_pts_of_part(packet, track, _peek(packet, ahead, packets))
                if track.last_dts is None:
                    track.offset = self._offset
                elif track.is_discontinuity(packet, self._may_jump):
                    self._enter_next_part(track, packet, _peek(packet, ahead, packets))
                if not track.accept(packet):
                    continue
                offset = track.offset + (track.adjustment or 0)
            if offset and packet.time_base:
                ticks = round(offset / _tick_of(packet))
                packet.pts = None if packet.pts is None else packet.pts + ticks
                packet.dts = None if packet.dts is None else packet.dts + ticks
            yield packet

    def _track_of(self, packet: Packet) -> _TrackState | None:
        has_timestamp = packet.pts is not None or packet.dts is not None
        return self._tracks.get(packet.stream_index) if has_timestamp else None

    def _enter_next_part(
        self, track: _TrackState, packet: Packet, upcoming: Iterator[Packet]
    ) -> None:
        """Give a track the offset of the part that `packet` begins, unless it is only a glitch."""
        pts = track.times(packet).pts
        latest = max(each.end for each in self._tracks.values())
        # Another track may have begun this part, or have continued through a pause in this one.
        fits = track.end - GLITCH_SECONDS < pts + self._offset < latest + JUMP_SECONDS
        if not fits or (self._offset == track.offset and pts < track.last_pts):
            is_small_step = abs(pts - track.last_pts) < GLITCH_SECONDS
            offset = self._next_offset(upcoming, is_small_step)
            if offset is None:
                return
            self._offset = offset
            self._damage.discontinuities += 1
        track.offset = self._offset
        track.adjustment = 0 if track.is_video else None

    def _next_offset(self, upcoming: Iterator[Packet], is_small_step: bool) -> float | None:
        """Return the smallest offset that puts the new part after the old one in every track.

        Return None for a glitch: a small step, which the other tracks do not make.
        """
        trial = {index: replace(track) for index, track in self._tracks.items()}
        offsets: dict[int, float] = {}
        for packet in upcoming:
            index = packet.stream_index
            if index in offsets or not self._track_of(packet):
                continue
            track = trial[index]
            if track.is_discontinuity(packet, self._may_jump):
                offsets[index] = track.end - track.times(packet).pts
            else:
                track.accept(packet)
                if is_small_step and track.end - self._tracks[index].end > GLITCH_SECONDS:
                    return None
            if len(offsets) == len(trial):
                break
        padding = PADDING_SECONDS if any(trial[index].is_video for index in offsets) else 0
        return max(
            offset if trial[index].is_video else offset - padding
            for index, offset in offsets.items()
        )


def _last_pts_of_part(packet: Packet, track: _TrackState, upcoming: Iterator[Packet]) -> int:
    """Return the PTS of a reordered frame that is shown last before a discontinuity."""
    dts = packet.dts or 0
    for later in upcoming:
        if later.stream_index == packet.stream_index and later.dts is not None:
            if not 0 <= (later.dts - dts) * track.tick < JUMP_SECONDS:
                break
            dts = later.dts
    return dts + round(track.times(packet).duration / track.tick)


def _peek(packet: Packet, ahead: deque[Packet], packets: Iterator[Packet]) -> Iterator[Packet]:
    """Yield a packet and those after it, without consuming them: they are kept in `ahead`."""
    yield packet
    yield from list(ahead)
    while len(ahead) < LOOK_AHEAD_PACKETS and (later := next(packets, None)) is not None:
        ahead.append(later)
        yield later


class BestEffortClock:
    """Gives each decoded frame a time that never decreases, like FFmpeg's best-effort timestamp.

    It uses the PTS, or the DTS if that has been out of order less often, as it is in files that
    stamp their frames in decoding order. A frame with neither follows the one before.
    """

    def __init__(self, time_base: Fraction, rate: Fraction) -> None:
        self._time_base = time_base
        self._interval = 1 / rate
        self._latest: Fraction | None = None
        self._previous: dict[str, int] = {}
        self._faults = {"pts": 0, "dts": 0}

    def time_of(self, pts: int | None, dts: int | None) -> Fraction:
        for name, ticks in ("pts", pts), ("dts", dts):
            if ticks is not None:
                if name in self._previous and ticks <= self._previous[name]:
                    self._faults[name] += 1
                self._previous[name] = ticks
        ticks = pts if pts is not None and self._faults["pts"] <= self._faults["dts"] else dts
        if ticks is not None:
            time = ticks * self._time_base
        else:
            time = Fraction(0) if self._latest is None else self._latest + self._interval
        self._latest = time if self._latest is None else max(time, self._latest)
        return self._latest
