"""Stills that make one source: the six faces of a cube, or the frames of a video."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from fishstream.errors import FishstreamError, reason
from fishstream.frames import Frame
from fishstream.geometry.space import Size
from fishstream.media.pixels import converted
from fishstream.media.read.cameras.recording import open_file
from fishstream.media.read.several.jpeg import jpeg_planes
from fishstream.media.read.source import CLOCK, Frames, OneFrame, Source
from fishstream.media.read.stills import StillSource
from fishstream.media.tags.exif import CHROMATICITIES, ICC
from fishstream.options.values import is_within_limits, too_large
from fishstream.profiles.schema import Profile

log = logging.getLogger(__name__)

Shot = tuple[Path, ...]  # one picture, or six faces

VOTERS = 5  # pictures that decide the size, so that a thumbnail among them does not


def open_cube(faces: Shot, name: str) -> Source:
    frames = [_whole_still(path).samples(1)[0] for path in faces]
    sizes = [frame.size for frame in frames]
    usual = max(sizes, key=sizes.count)
    for path, (width, height) in zip(faces, sizes, strict=True):
        if (width, height) != usual or width != height:
            raise FishstreamError(f"{path} is {width}x{height}; faces are squares of one size")
    if not is_within_limits(size := (len(faces) * usual[0], usual[1])):
        raise FishstreamError(f"with all its faces {name} is {too_large(size)}")
    pixels = max((each.format for each in frames), key=lambda each: (each.depth, each.channels))
    strip = np.hstack([converted(frame, pixels).planes[0] for frame in frames])
    cube = OneFrame(Frame((strip,), pixels), name)
    cube.info = replace(cube.info, files=faces, declared=Profile({"layout": "cubemap"}))
    return cube


def _whole_still(path: Path) -> StillSource:
    try:
        if path.exists() and not path.is_file():
            raise FishstreamError(f"{path} is not a file")
        return StillSource(path, needs_all=True)
    except OSError as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None


class PictureSequence(Source):
    """A frame for each picture. One that cannot be used is named, and the next takes its place."""

    def __init__(self, shots: Sequence[Shot], name: str, rate: Fraction) -> None:
        self._shots, self._name = shots, name
        self._skipped: set[Shot] = set()
        self._size: Size | None = None
        self._is_pair = False
        votes = {shot: frame.size for shot, frame in self._spread(VOTERS)}
        if not votes:
            raise FishstreamError(f"none of the pictures of {name} can be read")
        self._size = Counter(votes.values()).most_common(1)[0][0]
        example = next(shot for shot, size in votes.items() if size == self._size)
        first = open_cube(example, name) if len(example) > 1 else open_file(example[0])
        self._is_pair = len(first.info.files) > len(example)
        self._size = first.info.size
        planes = jpeg_planes(example[0]) if len(first.info.files) == 1 else None
        pixels = planes.format if planes and planes.size == self._size else first.info.format
        colours = first.info.still_metadata.keys() & {ICC, CHROMATICITIES}
        self.info = replace(
            first.info,
            name=name,
            kind="video",
            format=pixels,
            files=tuple(dict.fromkeys((*(p for shot in shots for p in shot), *first.info.files))),
            rate=rate,
            time_base=CLOCK if (1 / rate / CLOCK).denominator == 1 else Fraction(1, rate.numerator),
            duration=(len(shots) - len(self._skipped)) / rate,
            still_metadata={kind: first.info.still_metadata[kind] for kind in colours},
        )
        message = "%s: %d pictures at %.5g a second (see --fps), without their EXIF"
        log.info(message, name, len(shots), rate)

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        rate = self.info.rate
        first = math.ceil(start * rate)
        shots = [shot for shot in self._shots if shot not in self._skipped]
        count = None if end is None else max(math.ceil(end * rate) - first, 0)
        for number, (_, frame) in enumerate(islice(self._read(shots[first:]), count), first):
            yield replace(frame, time=number / rate, duration=1 / rate)

    def samples(self, count: int) -> list[Frame]:
        return [frame for _, frame in self._spread(count)]

    def _spread(self, count: int) -> Iterator[tuple[Shot, Frame]]:
        """The first usable picture of each of so many stretches."""
        edges = [len(self._shots) * index // count for index in range(count + 1)]
        for start, end in pairwise(edges):
            yield from islice(self._read(self._shots[start:end]), 1)

    def _read(self, shots: Sequence[Shot]) -> Iterator[tuple[Shot, Frame]]:
        for shot in shots:
            try:
                if shot not in self._skipped:
                    yield shot, self._frame(shot)
            except FishstreamError as error:
                self._skipped.add(shot)
                log.warning("a picture is skipped: %s", error)

    def _open(self, shot: Shot) -> Source:
        if len(shot) > 1:
            return open_cube(shot, self._name)
        return open_file(shot[0]) if self._is_pair else _whole_still(shot[0])

    def _frame(self, shot: Shot) -> Frame:
        if self._size is None:
            return self._open(shot).samples(1)[0]
        planes = jpeg_planes(shot[0]) if self.info.format.is_yuv else None
        frame = planes or self._open(shot).samples(1)[0]
        if frame.size != self._size:
            sizes = "{}x{}, and the others are {}x{}".format(*frame.size, *self._size)
            raise FishstreamError(f"{shot[0]} is {sizes}")
        try:
            return converted(frame, self.info.format)
        except FishstreamError as error:
            raise FishstreamError(f"{shot[0]}: {error}") from None
