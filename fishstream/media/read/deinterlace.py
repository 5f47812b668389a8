"""Deinterlaces with FFmpeg's bwdif filter, since a warp would bend the combing into the picture."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain, groupby

import av
import av.filter

TimedFrame = tuple[Fraction, av.VideoFrame]  # a timestamp in seconds, and its frame

MIN_SIDE = 8  # the filter refuses a frame with smaller planes


def deinterlace(frames: Iterable[TimedFrame]) -> Iterator[TimedFrame]:
    """Yield a progressive frame for each frame, with the time of its first field."""
    for shape, run in groupby(frames, _interlaced_shape):
        if shape:
            yield from _apply_bwdif(run, *shape)
        else:
            yield from run


def _interlaced_shape(timed: TimedFrame) -> tuple[int, int, str] | None:
    """Return the size and the pixel format of an interlaced frame, and None for any other."""
    _, frame = timed
    is_interlaced = frame.interlaced_frame and min(frame.width, frame.height) >= MIN_SIDE
    return (frame.width, frame.height, frame.format.name) if is_interlaced else None


def _apply_bwdif(
    run: Iterable[TimedFrame], width: int, height: int, pixels: str
) -> Iterator[TimedFrame]:
    """Filter a run of interlaced frames that all have the same size and format."""
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add("buffer", video_size=f"{width}x{height}", pix_fmt=pixels, time_base="1"),
        graph.add("bwdif", "mode=send_frame"),
        graph.add("buffersink"),
    ).configure()
    # The filter delays each frame by one and counts time in fields, so the times are kept here.
    pending: deque[tuple[Fraction, int | None, int]] = deque()
    for timestamp, frame in chain(run, [(Fraction(0), None)]):
        if frame:
            pending.append((timestamp, frame.pts, frame.duration))
        graph.vpush(frame)
        with suppress(av.BlockingIOError, av.EOFError):
            while progressive := graph.vpull():
                timestamp, progressive.pts, progressive.duration = pending.popleft()
                yield timestamp, progressive
