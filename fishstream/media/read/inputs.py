"""Where packets come from: a file, which can be read again, or a stream, which cannot."""

import math
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import dropwhile
from pathlib import Path

import av
from av.codec.hwaccel import HWAccel
from av.container import InputContainer

from fishstream.errors import FishstreamError, reason
from fishstream.media.hardware import acceleration
from fishstream.media.pyav import Packet, fraction, open_input
from fishstream.media.read.container import (
    end_of,
    has_loose_clock,
    is_bare,
    rate_of,
    select_only,
    video_track,
    video_tracks,
)
from fishstream.media.read.decoding import DECODING, Losses
from fishstream.media.read.names import sequence_format
from fishstream.media.read.timeline import on_timeline

ONLY_THIS_FILE = {"protocol_whitelist": "file", "pattern_type": "none"}
MOST_READ_ERRORS = 100  # in a row; a demuxer often finds its way again
SURVEYS_KEPT = 4


@dataclass(frozen=True)
class Survey:
    """What only reading a file through can tell. Times are timestamps on its timeline."""

    end: Fraction | None = None  # of the video, where the file does not state it or is wrong
    obstacle: str | None = None  # why a seek cannot be trusted
    keyframes: tuple[tuple[int, Fraction], ...] = ()  # each with its track


class Input:
    """A file. `streams.stream.Stream` is the other kind, which has no `files`."""

    files: tuple[Path, ...] = ()
    is_live = False  # its sender does not wait, so a frame should not either
    has_padded_joins = False  # in its sound, which then has no gap only if it is decoded
    arrival: Fraction | None = None  # when the latest packet came, where that is its only time
    origin = Fraction(0)  # the timestamp that counts as 0, once the video's reader has found it

    def __init__(self, path: Path) -> None:
        self.name, self.files = str(path), (path,)

    @cached_property
    def survey(self) -> Survey:
        if not self.files:
            return Survey()
        status = self.files[0].stat()
        return _survey(self.files[0], self.files[0].absolute(), status.st_size, status.st_mtime_ns)

    def open(self) -> AbstractContextManager[InputContainer]:
        return open_container(self.files[0], acceleration())

    def packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction, losses: Losses
    ) -> Iterator[Packet]:
        """The `wanted` tracks, and maybe others, from about the keyframe before `start`."""
        tracks = video_tracks(container)
        video = next((track for track in tracks if track.index in wanted), tracks[0])
        stamp = start + self.origin
        if start > 0 and not self.survey.obstacle:
            _seek(container, video, stamp)
        # Without an index all is read anyway, and every track has a say in the timeline.
        select_only(container, wanted if video.frames else range(len(container.streams)))
        packets = on_timeline(container, read_packets(container, losses), losses)
        before = [at for track, at in self.survey.keyframes if track == video.index and at <= stamp]
        if start <= 0 or not before:
            return packets
        return dropwhile(lambda packet: _keyframe(packet) != (video.index, before[-1]), packets)

    def side_packets(
        self, container: InputContainer, wanted: Collection[int], start: Fraction
    ) -> Iterator[Packet | None]:
        """For the tracks beside the video. A stream gives None until more of it has been read."""
        return self.packets(container, wanted, start, Losses())

    def read_on(self) -> None:
        """Say that the video's reader has finished, so that `side_packets` need not wait for it."""

    def close(self) -> None:
        """A file is open only while it is read."""


def open_container(path: Path, hwaccel: HWAccel | None = None) -> InputContainer:
    """Open a file by its plain name, whatever FFmpeg would read into a colon or a percent sign."""
    options = dict(DECODING)
    try:
        with path.open("rb") as file:
            if file.read(8).endswith(b"ftyp"):
                options["skip_frame"] = "all"  # an MP4's index says all that probing would decode
        url = f"file:{path.absolute()}"
        return open_input(url, ONLY_THIS_FILE, options, None, sequence_format(path), hwaccel)
    except av.InvalidDataError:
        raise FishstreamError(f"{path} is not a video or a picture, or its index is lost") from None
    except (av.FFmpegError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None


def demux(container: InputContainer) -> Iterator[Packet]:
    with suppress(IndexError):  # PyAV, at the end, if damage has made a new stream appear
        yield from (packet for packet in container.demux() if packet.size)


def read_packets(container: InputContainer, losses: Losses | None = None) -> Iterator[Packet]:
    """The packets of a file, going on after errors."""
    losses = losses or Losses()
    errors = 0
    while errors < MOST_READ_ERRORS:
        try:
            for packet in demux(container):
                errors = 0
                yield packet
            return
        except av.FFmpegError:
            losses.has_signs = True
            errors += 1


def time_of(packet: Packet) -> Fraction | None:
    stamp = packet.dts if packet.pts is None else packet.pts
    return None if stamp is None else stamp * fraction(packet.time_base)


def _keyframe(packet: Packet) -> tuple[int, Fraction | None] | None:
    return (packet.stream_index, time_of(packet)) if packet.is_keyframe else None


def _seek(container: InputContainer, stream: av.VideoStream, stamp: Fraction) -> None:
    with suppress(av.FFmpegError):  # then the file is read from where it is
        container.seek(math.floor(stamp / fraction(stream.time_base)), stream=stream)


@lru_cache(SURVEYS_KEPT)
def _survey(path: Path, *state: object) -> Survey:
    """`state` tells a changed file from the one that was read."""
    with open_container(path) as container:
        video = video_track(container, str(path))
        stated = end_of(container, video)
        if video.frames:
            return Survey()  # its index counts them
        if stated and not has_loose_clock(container):
            _seek(container, video, stated)  # a file that was appended would follow here
            if not _read_through(container, video).obstacle:
                return Survey()
    with open_container(path) as container:
        return _read_through(container, video_track(container, str(path)))


def _read_through(container: InputContainer, video: av.VideoStream) -> Survey:
    losses = Losses()
    step, clock = 1 / rate_of(video), fraction(video.time_base)
    videos = {track.index for track in video_tracks(container)}
    keyframes = []
    frames, end, is_timed = 0, None, True
    for packet in on_timeline(container, read_packets(container), losses):
        if packet.stream_index in videos and packet.is_keyframe and packet.pts is not None:
            keyframes.append((packet.stream_index, packet.pts * fraction(packet.time_base)))
        if packet.stream_index == video.index:
            frames += 1
            is_timed &= packet.pts is not None or not packet.is_keyframe
            if packet.pts is not None:
                ends = packet.pts + (packet.duration or math.ceil(step / clock))
                end = ends if end is None else max(end, ends)
    if end is None or not is_timed:
        return Survey(frames * step, "has no timestamps")
    if is_bare(container):
        return Survey(end * clock, "has no timestamps", tuple(keyframes))
    if losses.breaks:
        return Survey(end * clock, "has a clock that restarts or jumps", tuple(keyframes))
    return Survey(max(end * clock, end_of(container, video) or end * clock))
