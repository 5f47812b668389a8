"""Interlaced frames made whole, since a warp would bend their comb into the picture."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain, groupby

import av
import av.filter

Timed = tuple[Fraction, av.VideoFrame]  # with its timestamp, in seconds

SMALLEST_SIDE = 8  # that the filter takes, in all planes


def deinterlaced(frames: Iterable[Timed]) -> Iterator[Timed]:
    """One frame for each, at the moment of its first field."""
    for shape, run in groupby(frames, _interlaced_shape):
        if shape:
            yield from _filtered(run, *shape)
        else:
            yield from run


def _interlaced_shape(timed: Timed) -> tuple[int, int, str] | None:
    _, frame = timed
    is_interlaced = frame.interlaced_frame and min(frame.width, frame.height) >= SMALLEST_SIDE
    return (frame.width, frame.height, frame.format.name) if is_interlaced else None


def _filtered(run: Iterable[Timed], width: int, height: int, pixels: str) -> Iterator[Timed]:
    graph = av.filter.Graph()
    graph.link_nodes(
        graph.add("buffer", video_size=f"{width}x{height}", pix_fmt=pixels, time_base="1"),
        graph.add("bwdif", "mode=send_frame"),
        graph.add("buffersink"),
    ).configure()
    # The filter holds a frame back, and counts time in fields.
    held: deque[tuple[Fraction, int | None, int]] = deque()
    for time, frame in chain(run, [(Fraction(0), None)]):
        if frame:
            held.append((time, frame.pts, frame.duration))
        graph.vpush(frame)
        with suppress(av.BlockingIOError, av.EOFError):
            while whole := graph.vpull():
                at, whole.pts, whole.duration = held.popleft()
                yield at, whole
