"""Reads two tracks or two files, one for each lens, as one source."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.media.pixels import convert_format
from fishstream.media.read.source import Frames, Source

log = logging.getLogger(__name__)

TOLERANCE_FRAMES = Fraction(5, 2)  # cameras stop one lens a frame or two before the other


class LensPairSource(Source):
    """Both lenses in one frame: side by side with the front on the right, or with it on top."""

    def __init__(self, front: Source, back: Source, stacked: bool = False) -> None:
        _check_match(front, back)
        self._front = front
        self._back = back
        self._stacked = stacked
        info = front.info
        self._tolerance = TOLERANCE_FRAMES / info.rate
        self._offset = Fraction(0)  # added to the back's times to give the front's
        is_one_file = info.files == back.info.files
        if not is_one_file:
            self._offset = front.samples(1)[0].time - back.samples(1)[0].time
        width, height = info.size
        self._format = info.format
        if width % info.format.chroma_step[0] or height % info.format.chroma_step[1]:
            # The second picture would start in the middle of a chroma sample.
            self._format = replace(info.format, chroma_step=(1, 1), chroma_offset=(0.0, 0.0))
        self.info = replace(
            info,
            size=(width, 2 * height) if stacked else (2 * width, height),
            format=self._format,
            files=tuple(dict.fromkeys((*info.files, *back.info.files))),
            tracks=info.tracks + back.info.tracks if is_one_file else info.tracks,
            duration=self._common_duration(),
        )

    def _common_duration(self) -> Fraction | None:
        """Return the duration of the front, or warn and return less if the two differ by much."""
        front, back = self._front.info.duration, self._back.info.duration
        if front is None or back is None or abs(back + self._offset - front) <= self._tolerance:
            return front
        common = min(front, back + self._offset)
        message = "the front lens of %s lasts %.2f s and the back %.2f s; only %.2f s have both"
        log.warning(message, self._front.info.name, front, back, common)
        return common

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        if self.info.duration and self.info.duration != self._front.info.duration:
            end = min(end or self.info.duration, self.info.duration)
        back_end = None if end is None else end - self._offset + self._tolerance
        with (
            closing(self._front.frames(start, end)) as fronts,
            closing(self._back.frames(self._back_start(start), back_end)) as backs,
        ):
            yield from self._match_frames(fronts, backs)

    def count(self, start: Fraction, end: Fraction | None) -> int | None:
        return self._front.count(start, end)

    def _back_start(self, start: Fraction) -> Fraction:
        """Return where to start reading the back lens, for a start time of the front.

        It is no earlier than needed, since a step back from a keyframe decodes a whole GOP.
        """
        back = self._back.info
        start -= self._offset
        is_same_clock = (back.time_base, back.rate) == (self.info.time_base, self.info.rate)
        is_near_end = back.duration is not None and start > back.duration - self._tolerance
        return max(
            start if is_same_clock and not is_near_end else start - self._tolerance, Fraction(0)
        )

    def _match_frames(self, fronts: Iterable[Frame], backs: Iterator[Frame]) -> Iterator[Frame]:
        """Join each front frame with the back frame that is nearest in time."""
        current, following = next(backs, None), next(backs, None)
        for front in fronts:
            time = front.time - self._offset
            while current and following and following.time - time <= time - current.time:
                current, following = following, next(backs, None)
            if current is None:
                return
            if following is None and time > current.time + max(self._tolerance, current.duration):
                return
            yield self._join(front, current)

    def samples(self, count: int) -> list[Frame]:
        fronts = self._front.samples(count)
        backs = {frame.time + self._offset: frame for frame in self._back.samples(count)}
        joined = []
        for front in fronts:
            if front.time in backs:
                joined.append(self._join(front, backs[front.time]))
            elif self.info.duration is None or front.time < self.info.duration:
                with closing(self._back.frames(self._back_start(front.time))) as decoded:
                    joined += self._match_frames([front], decoded)
        return joined or super().samples(count)

    def _join(self, front: Frame, back: Frame) -> Frame:
        """Copy two frames into one, which has the front's time."""
        if front.size != back.size:
            raise FishstreamError(f"the lenses of {self.info.name} change their size in the middle")
        parts = (front, back) if self._stacked else (back, front)
        first, second = (convert_format(part, self._format) for part in parts)
        pairs = zip(first.planes, second.planes, strict=True)
        planes = tuple(np.concatenate(pair, axis=0 if self._stacked else 1) for pair in pairs)
        return Frame(planes, self._format, front.time, front.duration)


def _check_match(front: Source, back: Source) -> None:
    first, second = (
        f"{info.name} is a {info.size[0]}x{info.size[1]} {info.kind}"
        for info in (front.info, back.info)
    )
    if (front.info.kind, front.info.size) != (back.info.kind, back.info.size):
        raise FishstreamError(f"the two lenses do not match: {first}, but {second}")
