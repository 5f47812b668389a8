"""A frame as the pipeline carries it: its planes, their format, and its time."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from fishstream.geometry.space import Array, Pair, Plane, Size

# Code points of ITU-T H.273, which the colour fields use. The second line has transfers only.
BT709, UNSPECIFIED = 1, 2
LINEAR, SRGB, PQ, HLG = 8, 13, 16, 18
VIDEO_BLACK = 16
DTYPES: dict[int, type[np.generic]] = {8: np.uint8, 32: np.float32}


@dataclass(frozen=True)
class PixelFormat:
    """Either three YUV planes, or one plane of grey, BGR or BGRA pixels."""

    is_yuv: bool = False
    channels: int = 3
    depth: int = 8  # 8 is uint8, 9 to 16 is uint16, and 32 is float32 with white at 1
    full_range: bool = True
    chroma_step: Size = (1, 1)
    chroma_offset: Pair = (0.0, 0.0)  # see Plane.offset
    matrix: int = UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    is_premultiplied: bool = False  # the colours are already multiplied by alpha

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (PQ, HLG)

    @property
    def dtype(self) -> type[np.generic]:
        return DTYPES.get(self.depth, np.uint16)

    @property
    def black(self) -> tuple[int, ...]:
        """The value of black in each plane."""
        luma = 0 if self.full_range else VIDEO_BLACK << (self.depth - 8)
        neutral = 1 << (self.depth - 1)
        return (luma, neutral, neutral) if self.is_yuv else (luma,)

    def planes(self, size: Size) -> tuple[Plane, ...]:
        chroma = Plane(size, self.chroma_step, self.chroma_offset)
        return (Plane(size), chroma, chroma) if self.is_yuv else (Plane(size),)


@dataclass(frozen=True, eq=False)
class Frame:
    """One picture in the planes that its decoder gave, with its place in time."""

    planes: tuple[Array, ...]
    format: PixelFormat
    time: Fraction = Fraction(0)  # seconds from the start of the source
    duration: Fraction = Fraction(0)  # 0 where it is not known
    # The encoder's own frame that the planes are views of, if any; it then needs no copy.
    owner: object = field(default=None, repr=False)
    source_time: Fraction | None = None  # its time in the source, if a new frame rate has moved it

    @classmethod
    def of(cls, picture: Array, time: Fraction = Fraction(0)) -> "Frame":
        """Wrap a grey, BGR or BGRA array, without a copy."""
        channels = picture.shape[2] if picture.ndim == 3 else 1
        return cls((picture,), PixelFormat(channels=channels, depth=8 * picture.itemsize), time)

    @classmethod
    def empty(cls, size: Size, pixels: PixelFormat) -> "Frame":
        channels = () if pixels.is_yuv or pixels.channels == 1 else (pixels.channels,)
        shapes = [plane.shape + channels for plane in pixels.planes(size)]
        return cls(tuple(np.empty(shape, pixels.dtype) for shape in shapes), pixels)

    def with_colour_tags_of(self, pixels: PixelFormat) -> "Frame":
        """Return the same planes with the primaries, transfer and alpha mode of `pixels`."""
        tagged = replace(self.format, primaries=pixels.primaries, transfer=pixels.transfer)
        return replace(self, format=replace(tagged, is_premultiplied=pixels.is_premultiplied))

    @property
    def size(self) -> Size:
        return self.planes[0].shape[1], self.planes[0].shape[0]
