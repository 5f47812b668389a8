"""Counting frames without decoding them, to see that none has gone missing."""

from fractions import Fraction
from pathlib import Path

from fishstream.errors import FishstreamError
from fishstream.media.pyav import fraction
from fishstream.media.read.container import video_track
from fishstream.media.read.decoding import Losses
from fishstream.media.read.inputs import Input, open_container, read_packets, time_of
from fishstream.media.read.source import SourceInfo

LAST_SECONDS = 1


def count_frames(source: Input, track: int, start: Fraction, end: Fraction | None) -> int:
    """The video packets of a file in a span. A few codecs have more of them than frames."""
    count = 0
    with source.open() as container:
        video = video_track(container, source.name, track)
        clock = fraction(video.time_base)
        for packet in source.packets(container, [video.index], start, Losses()):
            if packet.stream_index != video.index or packet.is_discard:
                continue
            time = (time_of(packet) or 0) - source.origin
            if end is None or time < end:
                count += not start or time >= start
            elif packet.dts is not None and packet.dts * clock - source.origin >= end:
                break
    return count


def end_of_frames(info: SourceInfo) -> Fraction:
    """When the last frame of a file ends, by its packets. A stated length may count the sound."""
    assert info.input is not None
    usual, ends = 1 / info.rate, []
    with info.input.open() as container:
        start = max((info.duration or Fraction(0)) - LAST_SECONDS, Fraction(0))
        for packet in info.input.packets(container, info.tracks[:1], start, Losses()):
            if packet.stream_index == info.tracks[0] and not packet.is_discard:
                length = (packet.duration or 0) * fraction(packet.time_base)
                ends.append((time_of(packet) or 0) + (length or usual) - info.input.origin)
    return max(ends, default=info.duration or usual)


def check_written(path: Path, frames: int, shown: Path) -> None:
    """Read a finished video back, before it gets the name `shown`."""
    with open_container(path) as container:
        video = container.streams.video[0]
        packets = (each for each in read_packets(container) if each.stream_index == video.index)
        written = video.frames or sum(1 for _ in packets)
    if written < frames:
        raise FishstreamError(f"cannot write {shown}: only {written} of {frames} frames are in it")
