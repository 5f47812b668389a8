"""Inputs give the packets of all tracks: to the video decoder, and to outputs that copy sound.

`FileInput` can be read any number of times. `stream.StreamInput` can be read only once.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import dropwhile
from pathlib import Path

import av
from av.container import InputContainer

from fishstream.media.pyav import Packet, fraction
from fishstream.media.read.container import (
    DamageCounter,
    has_unreliable_timestamps,
    is_elementary_stream,
    open_container,
    rate_of,
    read_packets,
    select_only,
    stated_end,
    timestamp_of,
    video_track,
    video_tracks,
)
from fishstream.media.read.timeline import make_continuous

CACHED_SCANS = 4
PRIMING_SECONDS = Fraction(1, 10)  # a sound decoder needs this much before the start
MAX_INTERLEAVE_SECONDS = 5  # how far apart the tracks may be in a file
MAX_SUBTITLE_SECONDS = 60


@dataclass(frozen=True)
class FileScan:
    """The facts that only reading a whole file gives. Times are continuous timestamps."""

    end: Fraction | None = None  # of the video, if the file does not state it or states it wrongly
    seek_problem: str | None = None  # why seeking is unreliable, as words after the file's name
    keyframes: tuple[tuple[int, Fraction], ...] = ()  # stream index and time, if there is a problem


class Input(ABC):
    """A container that packets are read from. Times are in seconds after `origin`."""

    name: str  # for messages
    files: tuple[Path, ...] = ()  # none for a stream
    hwaccel: str | None = None  # the device that decodes the video
    is_live = False  # the sender does not wait, so frames must not be held back
    has_padded_joins = False  # the sound is gapless only if it is decoded, and not copied
    arrival_time: Fraction | None = None  # of the latest packet, if packets have no timestamps
    origin = Fraction(0)  # the timestamp that counts as 0; the video source sets it

    @cached_property
    def scan(self) -> FileScan:
        return FileScan()

    @abstractmethod
    def open(self) -> AbstractContextManager[InputContainer]:
        """Return the container, for use in a `with` statement."""

    @abstractmethod
    def packets(
        self,
        container: InputContainer,
        wanted: Collection[int],
        start: Fraction,
        damage: DamageCounter,
    ) -> Iterator[Packet]:
        """Yield the `wanted` streams, and perhaps others, from the keyframe before `start`."""

    def side_packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction
    ) -> Iterator[Packet | None]:
        """Yield the packets of the tracks beside the video.

        A stream yields None while it has to wait for the video's reader to advance.
        """
        return self.packets(container, wanted, start, DamageCounter())

    def finish_video(self) -> None:  # noqa: B027 (only a stream has to wait)
        """Note that the video's reader has finished, so that `side_packets` may read on alone."""

    def close(self) -> None:  # noqa: B027 (a file is open only while it is read)
        """Close the connection."""


class FileInput(Input):
    """A video file, which is opened anew for each pass."""

    def __init__(self, path: Path, hwaccel: str | None = None) -> None:
        self.name = str(path)
        self.files = (path,)
        self.hwaccel = hwaccel

    @cached_property
    def scan(self) -> FileScan:
        path = self.files[0]
        status = path.stat()
        return _scan_file(path, path.absolute(), status.st_size, status.st_mtime_ns)

    def open(self) -> InputContainer:
        return open_container(self.files[0], self.hwaccel)

    def packets(
        self,
        container: InputContainer,
        wanted: Collection[int],
        start: Fraction,
        damage: DamageCounter,
    ) -> Iterator[Packet]:
        tracks = video_tracks(container)
        video = next((track for track in tracks if track.index in wanted), tracks[0])
        timestamp = start + self.origin
        if start > 0 and not self.scan.seek_problem:
            _seek(container, video, timestamp)
        # Without an index everything is read anyway, and the timeline depends on every track.
        select_only(container, wanted if video.frames else range(len(container.streams)))
        packets = make_continuous(container, read_packets(container, damage), damage)
        earlier = [
            (index, time)
            for index, time in self.scan.keyframes
            if index == video.index and time <= timestamp
        ]
        if start <= 0 or not earlier:
            return packets
        # In place of a seek, the packets before the last of these keyframes are skipped.
        return dropwhile(lambda packet: _as_keyframe(packet) != earlier[-1], packets)


def _as_keyframe(packet: Packet) -> tuple[int, Fraction | None] | None:
    return (packet.stream_index, timestamp_of(packet)) if packet.is_keyframe else None


def _seek(container: InputContainer, stream: av.VideoStream, timestamp: Fraction) -> None:
    with suppress(av.FFmpegError):  # then reading continues from the present position
        container.seek(math.floor(timestamp / fraction(stream.time_base)), stream=stream)


@lru_cache(CACHED_SCANS)
def _scan_file(path: Path, *cache_key: object) -> FileScan:
    """Scan a file, unless its header can be trusted. `cache_key` changes when the file does."""
    with open_container(path) as container:
        video = video_track(container, str(path))
        end = stated_end(container, video)
        if video.frames:
            return FileScan()  # it has an index
        if end and not has_unreliable_timestamps(container):
            _seek(container, video, end)  # a file that was appended would follow here
            if not _scan_packets(container, video).seek_problem:
                return FileScan()
    with open_container(path) as container:
        return _scan_packets(container, video_track(container, str(path)))


def _scan_packets(container: InputContainer, video: av.VideoStream) -> FileScan:
    """Demux from the present position to the end, and collect the video's timestamps."""
    damage = DamageCounter()
    frame_interval = 1 / rate_of(video)
    time_base = fraction(video.time_base)
    video_indexes = {track.index for track in video_tracks(container)}
    keyframes = []
    frame_count = 0
    end_ticks = None
    has_timestamps = True
    for packet in make_continuous(container, read_packets(container), damage):
        if packet.stream_index in video_indexes and packet.is_keyframe and packet.pts is not None:
            keyframes.append((packet.stream_index, packet.pts * fraction(packet.time_base)))
        if packet.stream_index == video.index:
            frame_count += 1
            has_timestamps &= packet.pts is not None or not packet.is_keyframe
            if packet.pts is not None:
                packet_end = packet.pts + (packet.duration or math.ceil(frame_interval / time_base))
                end_ticks = packet_end if end_ticks is None else max(end_ticks, packet_end)
    if end_ticks is None or not has_timestamps:
        return FileScan(frame_count * frame_interval, "has no timestamps")
    end = end_ticks * time_base
    if is_elementary_stream(container):
        return FileScan(end, "has no timestamps", tuple(keyframes))
    if damage.discontinuities:
        return FileScan(end, "has a clock that restarts or jumps", tuple(keyframes))
    return FileScan(max(end, stated_end(container, video) or end))


class SideTrackReader:
    """Reads the tracks beside the video (sound, subtitles, data) between `start` and `end`.

    Times and timestamps are on the scale of `Frame.time`. A stream is read only once, so it can
    have only one such reader.
    """

    def __init__(self, input: Input, start: Fraction, end: Fraction | None) -> None:
        self._input = input
        self._start = start
        self._end = end
        self._exit_stack = ExitStack()
        self.container = self._exit_stack.enter_context(input.open())  # to inspect, not to demux
        self._packets: Iterator[tuple[Fraction, Packet] | None] = iter(())
        self._pending: tuple[Fraction, Packet] | None = None

    def select(self, indexes: Collection[int]) -> None:
        """Choose the streams that `until` reads."""
        if indexes:
            has_text = any(self.container.streams[index].type == "subtitle" for index in indexes)
            preroll = MAX_SUBTITLE_SECONDS if has_text else MAX_INTERLEAVE_SECONDS
            packets = self._input.side_packets(self.container, indexes, self._start - preroll)
            self._packets = self._trim(packets, set(indexes))

    def until(self, time: Fraction | None) -> Iterator[tuple[Fraction, Packet]]:
        """Yield the next packets up to `time`, each with its own time.

        Pass None after the video's last frame, to get all the packets that are left.
        """
        if time is None:
            self._input.finish_video()
        while entry := self._pending or next(self._packets, None):
            self._pending = entry if time is not None and entry[0] > time else None
            if self._pending:
                return
            yield entry

    def _trim(
        self, packets: Iterator[Packet | None], wanted: set[int]
    ) -> Iterator[tuple[Fraction, Packet] | None]:
        """Yield the wanted packets inside the span, with the origin taken off their timestamps."""
        unfinished = set(wanted)
        for packet in packets:
            if packet is None:
                yield None
                continue
            time_base = fraction(packet.time_base)
            if packet.pts is None or not time_base or packet.is_corrupt:
                continue  # the video's reader reports damage
            origin = round(self._input.origin / time_base)
            time = (packet.pts - origin) * time_base
            if self._end is not None and time >= self._end:
                unfinished.discard(packet.stream_index)
                if not unfinished or time > self._end + MAX_SUBTITLE_SECONDS:
                    return
            elif packet.stream_index in wanted:
                packet.pts -= origin
                packet.dts = None if packet.dts is None else packet.dts - origin
                if time + (packet.duration or 0) * time_base > self._start - PRIMING_SECONDS:
                    yield time, packet

    def close(self) -> None:
        self._exit_stack.close()
