"""Several stills as one source: the six faces of a cube, or the frames of a video."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
from av.sidedata.sidedata import SideDataContainer

from fishstream.errors import FishstreamError, reason
from fishstream.frames import Frame
from fishstream.geometry.space import Size
from fishstream.media.pixels import convert_format, from_av, working_format
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import DEFAULT_TIME_BASE, Frames, SingleFrameSource, Source
from fishstream.media.read.stills import StillSource
from fishstream.media.stills.jpeg import read_jpeg_as_yuv
from fishstream.media.tags.exif import CHROMATICITIES, ICC
from fishstream.options.values import is_within_limits, too_large
from fishstream.profiles.schema import Profile

log = logging.getLogger(__name__)

FrameFiles = tuple[Path, ...]  # the files of one frame: one picture, or six cube faces

SIZE_SAMPLES = 5  # the commonest size among them is taken, so that a thumbnail does not decide


class ImageSequenceSource(Source):
    """A video with a frame for each picture. An unusable one is reported, and leaves no gap.

    `open_file` opens a picture with its declared geometry, and with its second lens if it has one.
    """

    def __init__(
        self,
        frame_files: Sequence[FrameFiles],
        name: str,
        rate: Fraction,
        open_file: Callable[[Path], Source],
    ) -> None:
        self._frame_files = frame_files
        self._name = name
        self._open_file = open_file
        self._skipped: set[FrameFiles] = set()
        self._size: Size | None = None  # while it is None, pictures of any size are accepted
        self._has_lens_pairs = False
        example = self._typical_frame()
        first = (open_cube(example, name) if len(example) > 1 else open_file(example[0])).info
        self._has_lens_pairs = len(first.files) > len(example)
        self._size = first.size
        yuv = _read_yuv(example[0]) if len(first.files) == 1 else None
        colour_tags = first.still_metadata.keys() & {ICC, CHROMATICITIES}
        all_files = [path for files in frame_files for path in files]
        is_whole_ticks = (1 / rate / DEFAULT_TIME_BASE).denominator == 1
        self.info = replace(
            first,
            name=name,
            kind="video",
            format=yuv.format if yuv and yuv.size == first.size else first.format,
            files=tuple(dict.fromkeys((*all_files, *first.files))),
            rate=rate,
            time_base=DEFAULT_TIME_BASE if is_whole_ticks else Fraction(1, rate.numerator),
            duration=(len(frame_files) - len(self._skipped)) / rate,
            still_metadata={kind: first.still_metadata[kind] for kind in colour_tags},
        )
        message = "%s: %d pictures are read at %.5g a second (see --fps); their EXIF is not kept"
        log.info(message, name, len(frame_files), rate)

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        rate = self.info.rate
        first = math.ceil(start * rate)
        usable = [files for files in self._frame_files if files not in self._skipped]
        count = None if end is None else max(math.ceil(end * rate) - first, 0)
        for number, (_, frame) in enumerate(islice(self._read(usable[first:]), count), first):
            yield replace(frame, time=number / rate, duration=1 / rate)

    def samples(self, count: int) -> list[Frame]:
        return [frame for _, frame in self._spread(count)]

    def _typical_frame(self) -> FrameFiles:
        """Return the files of a frame that has the commonest size."""
        sizes = {files: frame.size for files, frame in self._spread(SIZE_SAMPLES)}
        if not sizes:
            raise FishstreamError(f"none of the pictures of {self._name} can be read")
        commonest = Counter(sizes.values()).most_common(1)[0][0]
        return next(files for files, size in sizes.items() if size == commonest)

    def _spread(self, count: int) -> Iterator[tuple[FrameFiles, Frame]]:
        """Divide the sequence into `count` equal runs, and yield the first usable frame of each."""
        edges = [len(self._frame_files) * index // count for index in range(count + 1)]
        for start, end in pairwise(edges):
            yield from islice(self._read(self._frame_files[start:end]), 1)

    def _read(self, frame_files: Sequence[FrameFiles]) -> Iterator[tuple[FrameFiles, Frame]]:
        """Yield the usable frames, and warn once of each of the others."""
        for files in frame_files:
            try:
                if files not in self._skipped:
                    yield files, self._read_frame(files)
            except FishstreamError as error:
                self._skipped.add(files)
                log.warning("a picture is skipped: %s", error)

    def _open(self, files: FrameFiles) -> Source:
        if len(files) > 1:
            return open_cube(files, self._name)
        return self._open_file(files[0]) if self._has_lens_pairs else _open_undamaged(files[0])

    def _read_frame(self, files: FrameFiles) -> Frame:
        """Decode one frame, check its size, and convert it to the sequence's pixel format."""
        if self._size is None:
            return self._open(files).samples(1)[0]
        yuv = _read_yuv(files[0]) if self.info.format.is_yuv else None
        frame = yuv or self._open(files).samples(1)[0]
        if frame.size != self._size:
            sizes = "{}x{}, and the others are {}x{}".format(*frame.size, *self._size)
            raise FishstreamError(f"{files[0]} is {sizes}")
        try:
            return convert_format(frame, self.info.format)
        except FishstreamError as error:
            raise FishstreamError(f"{files[0]}: {error}") from None


def open_cube(faces: FrameFiles, name: str) -> Source:
    """Join six square pictures into one still, with the faces in a row in the given order."""
    frames = [_open_undamaged(path).samples(1)[0] for path in faces]
    sizes = [frame.size for frame in frames]
    commonest = max(sizes, key=sizes.count)
    for path, (width, height) in zip(faces, sizes, strict=True):
        if (width, height) != commonest or width != height:
            raise FishstreamError(f"{path} is {width}x{height}; faces must be squares of one size")
    strip_size = len(faces) * commonest[0], commonest[1]
    if not is_within_limits(strip_size):
        raise FishstreamError(f"with all its faces {name} is {too_large(strip_size)}")
    pixels = max((each.format for each in frames), key=lambda each: (each.depth, each.channels))
    strip = np.hstack([convert_format(frame, pixels).planes[0] for frame in frames])
    cube = SingleFrameSource(Frame((strip,), pixels), name)
    cube.info = replace(cube.info, files=faces, declared=Profile({"layout": "cubemap"}))
    return cube


def _open_undamaged(path: Path) -> StillSource:
    try:
        if path.exists() and not path.is_file():
            raise FishstreamError(f"{path} is not a file")
        return StillSource(path, refuse_damaged=True)
    except OSError as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None


def _read_yuv(path: Path) -> Frame | None:
    """Return a JPEG file as an upright YUV frame, or None if it must be read as a still."""
    decoded = read_jpeg_as_yuv(path)
    if decoded is None:
        return None
    frame = from_av(decoded, working_format(decoded, "center"))
    # The frame's own `side_data` would form a cycle, and keep its pixels until a collection.
    matrix = SideDataContainer(decoded).get("DISPLAYMATRIX")  # type: ignore[call-arg]
    return Orientation.from_display_matrix(bytes(matrix) if matrix else None).apply(frame)
