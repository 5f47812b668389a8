"""Reads HEIC and AVIF. libheif parses the container of both, but its wheels decode only HEVC."""

import io
from typing import Any, BinaryIO

import numpy as np

from fishstream.frames import UNSPECIFIED
from fishstream.geometry.space import Array
from fishstream.media.stills.decoded import (
    DecodedStill,
    UnsupportedStillError,
    check_size,
    decode_with_opencv,
    decode_with_pillow,
    describe_further,
    ends_in_zeros,
    read_all,
    swap_red_and_blue,
)
from fishstream.media.tags.exif import ORIENTATION, UPRIGHT
from fishstream.media.tags.mp4 import boxes


def read_heif(file: BinaryIO) -> DecodedStill:
    """Decode the primary picture of a HEIC or AVIF file."""
    import pillow_heif

    content = read_all(file)
    pictures = pillow_heif.open_heif(io.BytesIO(content), convert_hdr_to_8bit=False)
    check_size(pictures.size)
    info = pictures.info
    ftyp_box = content[: int.from_bytes(content[:4])]
    is_av1 = b"avif" in ftyp_box
    still = _read_av1(content, info["bit_depth"]) if is_av1 else _read_hevc(pictures)
    if sorted(still.picture.shape[:2]) != sorted(pictures.size):
        raise UnsupportedStillError("is an AVIF picture with a crop, which is not supported")
    colour = info.get("nclx_profile", {})
    still.primaries = colour.get("color_primaries", UNSPECIFIED)
    still.transfer = colour.get("transfer_characteristics", UNSPECIFIED)
    still.exif, still.xmp, still.icc_profile = map(info.get, ("exif", "xmp", "icc_profile"))
    still.extras += describe_further(len(pictures), "picture")
    if info.get("depth_images"):
        still.extras.append("its depth map")
    for name in info.get("aux", ()):
        still.extras.append("its HDR gain map" if "gainmap" in name else "its masks")
    *_, last = boxes(file, 0, len(content))
    still.is_damaged = last.kind == b"mdat" and ends_in_zeros(content[: last.end], still)
    return still


def _read_hevc(pictures: Any) -> DecodedStill:
    """Decode with libheif, which joins tiles, crops, rotates, and scales high depths to 16 bits."""
    picture = swap_red_and_blue(_expand_grey_alpha(np.asarray(pictures)))
    return DecodedStill(picture, is_premultiplied=pictures.premultiplied_alpha, orientation=UPRIGHT)


def _expand_grey_alpha(picture: Array) -> Array:
    """Convert grey with alpha to four channels, since `PixelFormat` has no form with two."""
    return picture[..., [0, 0, 0, 1]] if picture.shape[2:] == (2,) else picture


def _read_av1(content: bytes, depth: int) -> DecodedStill:
    """Decode with OpenCV where there are more than 8 bits, and otherwise with Pillow.

    Pillow gives only 8 bits. It is also the fallback on Windows, where OpenCV has no AVIF.
    """
    from PIL.AvifImagePlugin import AvifImageFile

    image = AvifImageFile(io.BytesIO(content))
    orientation = image.getexif().get(ORIENTATION, UPRIGHT)  # from the container's rotation
    high_depth = decode_with_opencv(content) if depth > 8 else None
    if high_depth is None:
        lost = [f"all but 8 of its {depth} bits"] if depth > 8 else []
        return DecodedStill(decode_with_pillow(image), orientation=orientation, extras=lost)
    full_scale = high_depth << (16 - depth) | high_depth >> (2 * depth - 16)
    return DecodedStill(full_scale, orientation=orientation)
