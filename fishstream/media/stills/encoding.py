"""What each format can hold, and a frame brought to that."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fishstream.errors import UsageError
from fishstream.frames import LINEAR, Frame, PixelFormat
from fishstream.geometry.space import Array, Size
from fishstream.media.colour import is_wide, linear_light
from fishstream.media.pixels import at_depth, for_screen, recoloured, to_picture
from fishstream.media.stills import light, tiff, web
from fishstream.media.tags.exif import CHROMATICITIES, CICP, EXIF, ICC, XMP, Metadata
from fishstream.options.values import MAX_SIDE

TAGS = (EXIF, XMP, ICC)
LONGEST_SEGMENT = 65500  # JPEG has one for EXIF and one for XMP
PROFILE_SPACE = slice(16, 20)
RGB_IN_FULL_RANGE = (0, 1)  # the last two fields of cICP


class Format(NamedTuple):
    name: str
    encode: Callable[[Array, Metadata], bytes]
    depths: tuple[int, ...]  # 32 is floating point
    kinds: tuple[int, ...]  # of metadata
    has_alpha: bool = True
    longest_side: int = MAX_SIDE

    @property
    def holds_light(self) -> bool:
        return self.depths == (32,)

    def depth_for(self, pixels: PixelFormat) -> int:
        return next((depth for depth in self.depths if depth >= pixels.depth), self.depths[-1])

    def needs_srgb(self, pixels: PixelFormat, metadata: Metadata) -> bool:
        """Whether colours must be converted, as nothing in the file could say what they are."""
        if pixels.transfer == LINEAR:
            return self.depth_for(pixels) < 32
        is_tagged = CICP in self.kinds and (self.depth_for(pixels) > 8 or not pixels.is_hdr)
        is_profiled = ICC in metadata and not pixels.is_hdr
        return is_wide(pixels) and not (is_tagged or is_profiled or self.holds_light)

    def check_size(self, size: Size) -> None:
        if max(size) > self.longest_side:
            limit = f"{self.longest_side} pixels a side"
            raise UsageError(f"{self.name} holds at most {limit}; give a smaller --size")


JPEG = Format("JPEG", web.encode_jpeg, (8,), TAGS, has_alpha=False)
TIFF = Format("TIFF", tiff.encode_tiff, (8, 16, 32), TAGS)
EXR = Format("OpenEXR", light.encode_exr, (32,), (CHROMATICITIES,))
WEBP = Format("WebP", web.encode_webp, (8,), TAGS, longest_side=16383)
FORMATS = {
    ".jpg": JPEG,
    ".jpeg": JPEG,
    ".png": Format("PNG", web.encode_png, (8, 16), (*TAGS, CICP)),
    ".tif": TIFF,
    ".tiff": TIFF,
    ".webp": WEBP,
    ".hdr": Format("Radiance", light.encode_radiance, (32,), (), has_alpha=False),
    ".exr": EXR,
}


def encode_still(suffix: str, frame: Frame, metadata: Metadata) -> bytes:
    target, pixels = FORMATS[suffix.lower()], frame.format
    target.check_size(frame.size)
    kept = kept_metadata(target, pixels, metadata)
    stays_premultiplied = pixels.is_premultiplied and pixels.depth == 32 and 32 in target.depths
    if pixels.is_premultiplied and not stays_premultiplied:
        frame = replace(frame, planes=(_straight(frame.planes[0]),), owner=None)
    picture = _coloured(frame, target, metadata)
    if pixels.channels == 4 and not stays_premultiplied and (target is EXR or not target.has_alpha):
        picture = _times_alpha(picture)
    if pixels.channels == 4 and not target.has_alpha:
        picture = picture[..., :3]
    if target is TIFF:
        return tiff.encode_tiff(picture, kept, stays_premultiplied)
    return target.encode(picture, kept)


def kept_metadata(target: Format, pixels: PixelFormat, metadata: Metadata) -> Metadata:
    kept = {kind: block for kind, block in metadata.items() if kind in target.kinds}
    is_converted = target.needs_srgb(pixels, metadata)
    space = b"GRAY" if pixels.channels == 1 and target is not WEBP else b"RGB "
    if is_converted or kept.get(ICC, b"")[PROFILE_SPACE] != space:
        kept.pop(ICC, None)
    if CICP in target.kinds and is_wide(pixels) and not is_converted:
        kept[CICP] = bytes([pixels.primaries, pixels.transfer, *RGB_IN_FULL_RANGE])
    if target is JPEG:
        return {k: v for k, v in kept.items() if k == ICC or len(v) <= LONGEST_SEGMENT}
    return kept


def _coloured(frame: Frame, target: Format, metadata: Metadata) -> Array:
    depth = target.depth_for(frame.format)
    if target.needs_srgb(frame.format, metadata):
        return for_screen(frame, depth)
    picture = to_picture(frame)
    if depth == 32 and frame.format.depth < 32:
        return recoloured(picture, np.float32, partial(linear_light, pixels=frame.format))
    return picture if depth == 32 else at_depth(picture, np.uint8 if depth == 8 else np.uint16)


def _times_alpha(picture: Array) -> Array:
    return _scaled(picture, at_depth(picture[..., 3], np.float32))


def _straight(picture: Array) -> Array:
    alpha = at_depth(picture[..., 3], np.float32)
    return _scaled(picture, 1 / np.where(alpha > 0, alpha, 1))


def _scaled(picture: Array, factors: Array) -> Array:
    """The colours of a BGRA picture, but not its alpha."""
    scaled = at_depth(picture, np.float32).copy()
    scaled[..., :3] *= factors[..., None]
    return at_depth(scaled, picture.dtype.type)
