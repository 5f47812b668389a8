"""HEIC and AVIF. libheif reads the container of both, but its wheels decode only HEVC."""

import io
from typing import Any, BinaryIO

import numpy as np

from fishstream.frames import UNSPECIFIED
from fishstream.geometry.space import Array
from fishstream.media.stills.still import (
    Still,
    UnreadableError,
    by_opencv,
    by_pillow,
    check_size,
    codec_messages,
    ends_in_zeros,
    further,
    red_and_blue_swapped,
    whole,
)
from fishstream.media.tags.exif import ORIENTATION, UPRIGHT
from fishstream.media.tags.mp4 import boxes


def read_heif(file: BinaryIO) -> Still:
    import pillow_heif

    content = whole(file)
    pictures = pillow_heif.open_heif(io.BytesIO(content), convert_hdr_to_8bit=False)
    check_size(pictures.size)
    info = pictures.info
    is_av1 = b"avif" in content[: int.from_bytes(content[:4])]  # among the brands
    still = _read_av1(content, info["bit_depth"]) if is_av1 else _read_hevc(pictures)
    if sorted(still.picture.shape[:2]) != sorted(pictures.size):
        raise UnreadableError("is an AVIF picture with a crop, which is not read")
    colour = info.get("nclx_profile", {})
    still.primaries = colour.get("color_primaries", UNSPECIFIED)
    still.transfer = colour.get("transfer_characteristics", UNSPECIFIED)
    still.exif, still.xmp, still.profile = map(info.get, ("exif", "xmp", "icc_profile"))
    still.extras += further(len(pictures), "picture")
    still.extras += ["its depth map"] * bool(info.get("depth_images"))
    for name in info.get("aux", ()):
        still.extras.append("its HDR gain map" if "gainmap" in name else "its masks")
    *_, last = boxes(file, 0, len(content))
    still.is_damaged = last.kind == b"mdat" and ends_in_zeros(content[: last.end], still)
    return still


def _read_hevc(pictures: Any) -> Still:
    """libheif joins the tiles, crops and turns the picture, and spreads deep ones over 16 bits."""
    picture = red_and_blue_swapped(_four_if_two(np.asarray(pictures)))
    return Still(picture, is_premultiplied=pictures.premultiplied_alpha, orientation=UPRIGHT)


def _four_if_two(picture: Array) -> Array:
    """Grey with alpha has no format of its own here."""
    return picture[..., [0, 0, 0, 1]] if picture.shape[2:] == (2,) else picture


def _read_av1(content: bytes, depth: int) -> Still:
    """Pillow has only 8 bits. OpenCV has more, except on Windows, where it has no AVIF."""
    from PIL.AvifImagePlugin import AvifImageFile

    image = AvifImageFile(io.BytesIO(content))
    orientation = image.getexif().get(ORIENTATION, UPRIGHT)  # made from the container's turns
    with codec_messages():
        deep = by_opencv(content) if depth > 8 else None
    if deep is None:
        lost = [f"all but 8 of its {depth} bits"] * (depth > 8)
        return Still(by_pillow(image), orientation=orientation, extras=lost)
    spread = deep << (16 - depth) | deep >> (2 * depth - 16)
    return Still(spread, orientation=orientation)
