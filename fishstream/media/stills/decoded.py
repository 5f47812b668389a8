"""The result of decoding a still picture, and the helpers that all formats' readers share."""

import io
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, BinaryIO

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import UNSPECIFIED
from fishstream.geometry.space import Array, Size
from fishstream.options.values import is_within_limits, too_large

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageFile import ImageFile

ZERO_RUN = bytes(512)  # more zeros in a row than compressed data normally has


class UnsupportedStillError(FishstreamError):
    """A picture is refused. The text completes a sentence that starts with the file's name."""


@dataclass
class DecodedStill:
    """The pixels of a still picture, as they are stored, with its metadata."""

    picture: Array  # grey, BGR or BGRA, in uint8, uint16 or float32
    exif: bytes | BinaryIO | None = None  # a TIFF file is its own EXIF block
    xmp: bytes | None = None
    icc_profile: bytes | None = None
    chromaticities: bytes | None = None  # OpenEXR's, as eight float32
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    is_premultiplied: bool = False
    orientation: object = None  # EXIF's code; None means the one in `exif`
    extras: list[str] = field(default_factory=list)  # the contents that are not read, in words
    is_damaged: bool = False


def check_size(size: Size) -> None:
    """Refuse a picture that is over the size limit. Call this before decoding any pixel."""
    if not is_within_limits(size):
        raise UnsupportedStillError(f"is {too_large(size)}")


def describe_further(count: int, noun: str) -> list[str]:
    """Return an entry for `extras`, such as "2 further pages", if `count` is more than 1."""
    if count <= 1:
        return []
    return [f"1 further {noun}" if count == 2 else f"{count - 1} further {noun}s"]


def ends_in_zeros(content: bytes, still: DecodedStill) -> bool:
    """Return whether a file ends as an unfinished download does that was allocated in full.

    An EXIF block at the end of a file may be padded with zeros, which is not damage.
    """
    is_padding = isinstance(still.exif, bytes) and any(still.exif) and content.endswith(still.exif)
    return content.endswith(ZERO_RUN) and not is_padding


def read_all(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read()


def decode_with_opencv(content: bytes) -> Array | None:
    """Decode a picture at its own depth, or return None if OpenCV cannot."""
    try:
        return cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        return None


def decode_with_pillow(image: "Image") -> Array:
    """Decode a picture to 8-bit grey, BGR or BGRA."""
    opaque_mode = "L" if image.mode == "L" else "RGB"
    mode = "RGBA" if image.has_transparency_data else opaque_mode
    return swap_red_and_blue(np.array(image.convert(mode)))


def decode_truncated(image_class: "type[ImageFile]", content: bytes) -> Array:
    """Decode the rows of a damaged picture that come before the damage, to 8-bit BGR.

    Pillow's LOAD_TRUNCATED_IMAGES would do the same, but for the whole process.
    """
    image = image_class(io.BytesIO(content))
    with suppress(OSError):
        image.load()
    image.tile = []  # nothing is left to decode, so Pillow keeps the rows that it has
    return swap_red_and_blue(np.asarray(image.convert("RGB")))


def swap_red_and_blue(picture: Array) -> Array:
    """Convert between RGB and BGR order, with or without alpha. Grey stays as it is."""
    if picture.ndim == 2:
        return picture
    conversion = cv2.COLOR_RGB2BGR if picture.shape[2] == 3 else cv2.COLOR_RGBA2BGRA
    return cv2.cvtColor(picture, conversion)


def encode_with_opencv(
    suffix: str, picture: Array, metadata: dict[int, bytes], options: list[int]
) -> bytes:
    """Encode a picture with its metadata, except XMP: other programs miss OpenCV's form of it."""
    kinds = [kind for kind in metadata if kind != cv2.IMAGE_METADATA_XMP]
    blocks = [np.frombuffer(metadata[kind], np.uint8) for kind in kinds]
    is_encoded, content = cv2.imencodeWithMetadata(suffix, picture, kinds, blocks, options)
    if not is_encoded:
        raise FishstreamError(f"cannot encode the picture as {suffix}")
    return content.tobytes()
