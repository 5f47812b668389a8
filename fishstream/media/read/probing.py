"""Counts frames and finds keyframes from a video's packets, without decoding them."""

import math
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer

from fishstream.errors import FishstreamError
from fishstream.media.pyav import fraction
from fishstream.media.read.container import (
    DamageCounter,
    open_container,
    read_packets,
    select_only,
    timestamp_of,
    video_track,
    video_tracks,
)
from fishstream.media.read.inputs import Input
from fishstream.media.read.source import SourceInfo

TAIL_SECONDS = 1  # the end of a file in which its last frame is sought
MIN_LAST_SEGMENT_SECONDS = Fraction(1, 2)


def count_frames(input: Input, track: int, start: Fraction, end: Fraction | None) -> int:
    """Count the video packets in a time span. A few codecs have more packets than frames."""
    count = 0
    with input.open() as container:
        video = video_track(container, input.name, track)
        time_base = fraction(video.time_base)
        for packet in input.packets(container, [video.index], start, DamageCounter()):
            if packet.stream_index != video.index or packet.is_discard:
                continue
            time = (timestamp_of(packet) or 0) - input.origin
            if end is None or time < end:
                if not start or time >= start:
                    count += 1
            elif packet.dts is not None and packet.dts * time_base - input.origin >= end:
                break
    return count


def end_of_last_frame(info: SourceInfo) -> Fraction:
    """Return the time at which a file's last frame ends. Its stated duration may be the sound's."""
    assert info.input is not None
    interval = 1 / info.rate
    ends = []
    with info.input.open() as container:
        start = max((info.duration or Fraction(0)) - TAIL_SECONDS, Fraction(0))
        for packet in info.input.packets(container, info.tracks[:1], start, DamageCounter()):
            if packet.stream_index == info.tracks[0] and not packet.is_discard:
                duration = (packet.duration or 0) * fraction(packet.time_base) or interval
                ends.append((timestamp_of(packet) or 0) + duration - info.input.origin)
    return max(ends, default=info.duration or interval)


def check_frame_count(path: Path, frames: int, final_name: Path) -> None:
    """Check that a newly written video holds all its frames, before it gets its final name."""
    with open_container(path) as container:
        video = container.streams.video[0]
        packets = (each for each in read_packets(container) if each.stream_index == video.index)
        written = video.frames or sum(1 for _ in packets)
    if written < frames:
        cause = f"only {written} of {frames} frames are in it"
        raise FishstreamError(f"cannot write {final_name}: {cause}")


def cut_times(
    input: Input, start: Fraction, end: Fraction, length: Fraction, lead_in: Fraction
) -> list[Fraction]:
    """Return times at which to cut a video into segments, so that little is decoded twice.

    The times lie between `start` and `end`, about `length` or one keyframe interval apart. Each is
    `lead_in` after a keyframe, since a segment starts to decode that much early. They only save
    work: any other times would give the same frames.
    """
    cuts = [start]
    with input.open() as container:
        origin = input.origin
        stream = video_tracks(container)[0]
        select_only(container, [stream.index])
        keyframe = None
        # The last step goes to the very end, for a keyframe that no earlier step would reach.
        for step in range(1, math.ceil((end - start) / length) + 1):
            wanted = origin + min(start + step * length, end) - lead_in
            if keyframe is None or keyframe < wanted:
                keyframe = _keyframe_near(container, stream, max(wanted, origin))
            if keyframe is None:
                break
            cut = keyframe - origin + lead_in
            if cut - cuts[-1] >= length / 2 and end - cut >= MIN_LAST_SEGMENT_SECONDS:
                cuts.append(cut)
    return cuts[1:]


def _keyframe_near(
    container: InputContainer, stream: av.VideoStream, timestamp: Fraction
) -> Fraction | None:
    """Return the keyframe before a timestamp, or the one after it in a file without an index."""
    time_base = fraction(stream.time_base)
    with suppress(av.FFmpegError):
        container.seek(int(timestamp / time_base), stream=stream)
        for packet in container.demux(stream):
            if packet.is_keyframe:
                return None if packet.pts is None else packet.pts * time_base
    return None
