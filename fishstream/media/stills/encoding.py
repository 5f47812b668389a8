"""Writes still pictures: converts a frame to what a format can hold, and reports what is lost."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import LINEAR, Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.media.colour import is_wide_gamut, to_linear_light
from fishstream.media.pixels import convert_depth, map_colours, to_display_colours, to_picture
from fishstream.media.read.source import SourceInfo
from fishstream.media.stills import hdr, jpeg, png_webp, tiff
from fishstream.media.tags.exif import (
    CHROMATICITIES,
    CICP,
    EXIF,
    EXTRAS,
    ICC,
    PRIVATE,
    XMP,
    Metadata,
)
from fishstream.options.values import MAX_SIDE
from fishstream.system.outputs import replacing

log = logging.getLogger(__name__)

COMMON_METADATA = (EXIF, XMP, ICC)
MAX_JPEG_SEGMENT_BYTES = 65500  # EXIF and XMP must each fit in one segment
ICC_COLOUR_SPACE = slice(16, 20)  # the field in the header of a profile
RGB_IN_FULL_RANGE = (0, 1)  # the last two fields of cICP

METADATA_NAMES = {
    EXIF: "its EXIF",
    XMP: "its XMP",
    ICC: "its colour profile",
    CHROMATICITIES: "its colour primaries",
}
WHITE = 1.01  # a little over 1, because interpolation overshoots


class StillFormat(NamedTuple):
    """A file format for stills, with its encoder and its limits."""

    name: str
    encode: Callable[[Array, Metadata], bytes]
    depths: tuple[int, ...]  # 32 is floating point
    kinds: tuple[int, ...]  # of metadata that it can hold
    has_alpha: bool = True
    max_side: int = MAX_SIDE

    @property
    def is_linear_only(self) -> bool:
        """Whether it stores only linear light, in floating point."""
        return self.depths == (32,)

    def depth_for(self, pixels: PixelFormat) -> int:
        """Return the lowest depth that loses nothing, or else the highest that there is."""
        return next((depth for depth in self.depths if depth >= pixels.depth), self.depths[-1])

    def needs_srgb(self, pixels: PixelFormat, metadata: Metadata) -> bool:
        """Return whether colours must be converted to sRGB, as no tag could describe them."""
        if pixels.transfer == LINEAR:
            return self.depth_for(pixels) < 32
        is_tagged = CICP in self.kinds and (self.depth_for(pixels) > 8 or not pixels.is_hdr)
        is_profiled = ICC in metadata and not pixels.is_hdr
        return is_wide_gamut(pixels) and not (is_tagged or is_profiled or self.is_linear_only)

    def check_size(self, size: Size) -> None:
        if max(size) > self.max_side:
            limit = f"{self.max_side} pixels a side"
            raise UsageError(f"{self.name} holds at most {limit}; give a smaller --size")


JPEG = StillFormat("JPEG", jpeg.encode_jpeg, (8,), COMMON_METADATA, has_alpha=False)
TIFF = StillFormat("TIFF", tiff.encode_tiff, (8, 16, 32), COMMON_METADATA)
EXR = StillFormat("OpenEXR", hdr.encode_exr, (32,), (CHROMATICITIES,))
WEBP = StillFormat("WebP", png_webp.encode_webp, (8,), COMMON_METADATA, max_side=16383)
FORMATS = {
    ".jpg": JPEG,
    ".jpeg": JPEG,
    ".png": StillFormat("PNG", png_webp.encode_png, (8, 16), (*COMMON_METADATA, CICP)),
    ".tif": TIFF,
    ".tiff": TIFF,
    ".webp": WEBP,
    ".hdr": StillFormat("Radiance", hdr.encode_radiance, (32,), (), has_alpha=False),
    ".exr": EXR,
}
STILL_SUFFIXES = tuple(FORMATS)


def write_still(path: Path, picture: Array | Frame) -> None:
    """Write a picture without metadata, in the format of the name's suffix."""
    frame = picture if isinstance(picture, Frame) else Frame.of(picture)
    content = encode_still(path.suffix, frame, {})
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def encode_still(suffix: str, frame: Frame, metadata: Metadata) -> bytes:
    """Encode a frame in the format of a file name's suffix, with the metadata that fits it."""
    target, pixels = FORMATS[suffix.lower()], frame.format
    target.check_size(frame.size)
    kept = _kept_metadata(target, pixels, metadata)
    stays_premultiplied = pixels.is_premultiplied and pixels.depth == 32 and 32 in target.depths
    if pixels.is_premultiplied and not stays_premultiplied:
        frame = replace(frame, planes=(_unpremultiply(frame.planes[0]),), owner=None)
    picture = _convert_colours(frame, target, metadata)
    if pixels.channels == 4 and not stays_premultiplied and (target is EXR or not target.has_alpha):
        picture = _premultiply(picture)
    if pixels.channels == 4 and not target.has_alpha:
        picture = picture[..., :3]
    if target is TIFF:
        return tiff.encode_tiff(picture, kept, stays_premultiplied)
    return target.encode(picture, kept)


def _kept_metadata(target: StillFormat, pixels: PixelFormat, metadata: Metadata) -> Metadata:
    """Return the metadata that a format can hold and that is true of the written pixels."""
    kept = {kind: block for kind, block in metadata.items() if kind in target.kinds}
    is_converted = target.needs_srgb(pixels, metadata)
    space = b"GRAY" if pixels.channels == 1 and target is not WEBP else b"RGB "
    if is_converted or kept.get(ICC, b"")[ICC_COLOUR_SPACE] != space:
        kept.pop(ICC, None)
    if CICP in target.kinds and is_wide_gamut(pixels) and not is_converted:
        kept[CICP] = bytes([pixels.primaries, pixels.transfer, *RGB_IN_FULL_RANGE])
    if target is JPEG:
        return {
            kind: block
            for kind, block in kept.items()
            if kind == ICC or len(block) <= MAX_JPEG_SEGMENT_BYTES
        }
    return kept


def _convert_colours(frame: Frame, target: StillFormat, metadata: Metadata) -> Array:
    """Return a frame's pixels in the depth and the colour space in which they are written."""
    depth = target.depth_for(frame.format)
    if target.needs_srgb(frame.format, metadata):
        return to_display_colours(frame, depth)
    picture = to_picture(frame)
    if depth == 32 and frame.format.depth < 32:
        return map_colours(picture, np.float32, partial(to_linear_light, pixels=frame.format))
    return picture if depth == 32 else convert_depth(picture, np.uint8 if depth == 8 else np.uint16)


def _premultiply(picture: Array) -> Array:
    return _scale_colours(picture, convert_depth(picture[..., 3], np.float32))


def _unpremultiply(picture: Array) -> Array:
    alpha = convert_depth(picture[..., 3], np.float32)
    return _scale_colours(picture, 1 / np.where(alpha > 0, alpha, 1))


def _scale_colours(picture: Array, factors: Array) -> Array:
    """Multiply the colours of a BGRA picture by a factor for each pixel, and keep its alpha."""
    scaled = convert_depth(picture, np.float32).copy()
    scaled[..., :3] *= factors[..., None]
    return convert_depth(scaled, picture.dtype.type)


def report_losses(output: Path, source: SourceInfo, lost: list[str]) -> None:
    """Log what is lost in one line. Private data alone is not a warning: most photos have it."""
    if names := [*lost, *_lines(source, PRIVATE)]:
        level = logging.WARNING if lost else logging.INFO
        log.log(
            level, "%s does not keep these parts of %s: %s", output, source.name, "; ".join(names)
        )


def _lines(source: SourceInfo, kind: int) -> list[str]:
    """Return the lines of a metadata block that lists unread or private contents."""
    return source.still_metadata.get(kind, b"").decode().splitlines()


def lost_in_video(source: SourceInfo) -> list[str]:
    """Return the contents of a still that a video cannot keep, in words."""
    held = [name for kind, name in METADATA_NAMES.items() if kind in source.still_metadata]
    if source.format.channels == 4:
        held.append("its alpha channel")
    return [*held, *_lines(source, EXTRAS)]


def lost_in_still(
    source: SourceInfo, frame: Frame, target: StillFormat, metadata: Metadata
) -> list[str]:
    """Return the contents that a still in the format `target` loses, in words.

    `frame` and `metadata` are what is about to be written.
    """
    pixels = frame.format
    dropped = metadata.keys() - _kept_metadata(target, pixels, metadata).keys()
    if pixels.is_hdr:  # the colours are converted from what the profile says
        dropped.discard(ICC)
    lost = [
        name
        for kind, name in METADATA_NAMES.items()
        if kind in dropped and kind in source.still_metadata
    ]
    drops_alpha = pixels.channels == 4 and not target.has_alpha
    if drops_alpha and _is_translucent(frame):
        lost.append("its alpha channel")
    depth = target.depth_for(pixels)
    if pixels.depth == 32 and depth < 32 and (frame.planes[0] > WHITE).any():
        lost.append("values brighter than white")
    if source.is_single_frame and pixels.depth > depth:
        lost.append(f"its depth beyond {depth} bits")
    return [*lost, *_lines(source, EXTRAS)]


def _is_translucent(frame: Frame) -> bool:
    return bool((convert_depth(frame.planes[0][..., 3], np.uint8) < 255).any())
