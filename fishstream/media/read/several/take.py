"""The files of one take as one video. Each begins where the last frame of the one before ends."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

from fishstream.errors import FishstreamError, UsageError
from fishstream.frames import Frame
from fishstream.media.pixels import format_name
from fishstream.media.read.container import video_track
from fishstream.media.read.counting import end_of_frames
from fishstream.media.read.several.chapters import skips_a_chapter
from fishstream.media.read.several.take_input import TakeInput, side_streams
from fishstream.media.read.source import Frames, Part, Source, SourceInfo

log = logging.getLogger(__name__)

RATE_TOLERANCE = 0.02  # a phone's rate varies a little from file to file


class Take(Source):
    """A part is open only while it is read, since each holds a frame."""

    def __init__(self, paths: Sequence[Path], opener: Callable[[Path], Source]) -> None:
        self._paths, self._open = paths, opener
        parts: list[Part] = []
        for path in paths:
            with opener(path) as source:
                parts.append(_next_part(source, parts))
        for before, after in pairwise(paths):
            if skips_a_chapter(before, after):
                log.warning("by their names, %s is not the chapter after %s", after, before)
        first = parts[0].info
        declared = [part.info.declared for part in parts]
        self.info = replace(
            first,
            name=f"{first.name} with {len(parts) - 1} more",
            files=tuple(path for part in parts for path in part.info.files),
            duration=parts[-1].end,
            declared=next((each for each in declared if each.lenses), first.declared),
            input=TakeInput(parts),
            parts=tuple(parts),
        )

    def _spans(
        self, start: Fraction, end: Fraction | None
    ) -> Iterator[tuple[Source, Fraction, Fraction, Fraction | None]]:
        """Each part that has a share of a span, with its shift and that span on its own clock."""
        for path, part in zip(self._paths, self.info.parts, strict=True):
            if start < part.end and (end is None or part.start < end):
                own_start = start - part.shift if start > part.start else Fraction(0)
                own_end = end - part.shift if end is not None and end < part.end else None
                with self._open(path) as source:
                    yield source, part.shift, own_start, own_end

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        for source, shift, first, last in self._spans(start, end):
            with closing(source.frames(first, last)) as frames:
                yield from (replace(frame, time=frame.time + shift) for frame in frames)

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        spans = self._spans(start, end)
        return sum(source.count(first, last) or 0 for source, _, first, last in spans)

    def samples(self, count: int) -> list[Frame]:
        """Of the longest part, as the last may be a moment."""
        parts = self.info.parts
        path, part = max(zip(self._paths, parts, strict=True), key=lambda it: it[1].length)
        path, part = (path, part) if count > 1 else (self._paths[0], parts[0])
        with self._open(path) as source:
            return [replace(each, time=each.time + part.shift) for each in source.samples(count)]


def _next_part(source: Source, before: Sequence[Part]) -> Part:
    info = source.info
    if info.input is None:
        raise UsageError(f"{info.name} is a still, and cannot be joined with videos")
    for part in before:
        if info.files[0].samefile(part.info.files[0]):
            raise UsageError(f"{info.name} is given twice")
    begins = source.samples(1)[0].time
    ends = end_of_frames(info)
    if not before:
        return Part(info, Fraction(0), Fraction(0), ends)
    _check_match(before[0].info, info)
    with info.input.open() as container:
        if container.chapters():
            log.warning("the chapter marks of %s are left out", info.name)
    shift = before[-1].end - begins
    return Part(info, shift, before[-1].end, shift + ends)


def _check_match(first: SourceInfo, other: SourceInfo) -> None:
    expected, found = _traits(first), _traits(other)
    if abs(other.rate / first.rate - 1) < RATE_TOLERANCE:
        found["frame rate"] = expected["frame rate"]
    for trait, value in found.items():
        if value != expected[trait]:
            cause = f"its {trait} is {value}, not {expected[trait]}"
            raise FishstreamError(f"{other.name} cannot be joined to {first.name}: {cause}")
    lenses = {repr(each.declared.lenses) for each in (first, other) if each.declared.lenses}
    if len(lenses) > 1:
        raise FishstreamError(f"{other.name} is from another camera than {first.name}")


def _traits(info: SourceInfo) -> dict[str, str]:
    assert info.input is not None
    with info.input.open() as container:
        codec = video_track(container, info.name).codec_context.codec.canonical_name
        tracks = [description for _, description in side_streams(container)]
    pixels = info.format
    colours = pixels.primaries, pixels.transfer, pixels.matrix
    return {
        "size": "{}x{}".format(*info.size),
        "frame rate": f"{float(info.rate):.5g}",
        "codec": codec,
        "pixel format": format_name(pixels) + " in full range" * pixels.full_range,
        "colour code": "/".join(map(str, colours)),
        "pixel aspect": f"{info.pixel_aspect:.3g}",
        "sound or text": " and ".join(tracks) or "none",
    }
