"""Where a video can be cut so that little of it is decoded twice."""

import math
from contextlib import suppress
from fractions import Fraction

import av
from av.container import InputContainer

from fishstream.media.pyav import fraction
from fishstream.media.read.container import select_only, video_tracks
from fishstream.media.read.inputs import Input

SHORTEST_END = Fraction(1, 2)  # seconds; less is not worth a piece of its own


def cut_times(
    source: Input, start: Fraction, end: Fraction, length: Fraction, lead: Fraction
) -> list[Fraction]:
    """Times between `start` and `end` that are about `length` apart, or a keyframe interval.

    Each is `lead` after a keyframe, so that a piece's lead-in is where its decoding begins.
    The times only save work: any others would give the same frames.
    """
    cuts = [start]
    with source.open() as container:
        origin = source.origin
        stream = video_tracks(container)[0]
        select_only(container, [stream.index])
        keyframe = None
        # One step past the end, for a keyframe that only the last step would reach.
        for step in range(1, math.ceil((end - start) / length) + 1):
            wanted = origin + min(start + step * length, end) - lead
            if keyframe is None or keyframe < wanted:
                keyframe = _keyframe_near(container, stream, max(wanted, origin))
            if keyframe is None:
                break
            cut = keyframe - origin + lead
            if cut - cuts[-1] >= length / 2 and end - cut >= SHORTEST_END:
                cuts.append(cut)
    return cuts[1:]


def _keyframe_near(
    container: InputContainer, stream: av.VideoStream, time: Fraction
) -> Fraction | None:
    """The keyframe before `time`, or in a file with no index the one after it."""
    clock = fraction(stream.time_base)
    with suppress(av.FFmpegError):
        container.seek(int(time / clock), stream=stream)
        for packet in container.demux(stream):
            if packet.is_keyframe:
                return None if packet.pts is None else packet.pts * clock
    return None
