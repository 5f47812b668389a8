"""Reads and writes PNG and WebP. Pillow reads the headers of both, and OpenCV decodes PNG."""

import io
import zlib
from typing import BinaryIO

import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.stills.decoded import (
    DecodedStill,
    check_size,
    decode_truncated,
    decode_with_pillow,
    describe_further,
    encode_with_opencv,
    ends_in_zeros,
    read_all,
    swap_red_and_blue,
)
from fishstream.media.tags.exif import CICP, EXIF, ICC, XMP, Metadata

PNG_START = b"\x89PNG"
PNG_END = b"IEND\xaeB`\x82"
PNG_HEADER_BYTES = 33  # the signature and the IHDR chunk
PNG_XMP_PREFIX = b"XML:com.adobe.xmp" + bytes(5)  # not compressed, and in no language
WEBP_QUALITY = 95
RIFF_HEADER_BYTES = 8


def read_png(file: BinaryIO) -> DecodedStill:
    """Decode the first frame of a PNG file, or as much of it as is intact."""
    from PIL.PngImagePlugin import PngImageFile

    image = PngImageFile(file)
    check_size(image.size)
    content = read_all(file)
    picture, metadata = _decode_png(content)
    still = DecodedStill(
        decode_truncated(PngImageFile, content) if picture is None else picture,
        exif=image.info.get("exif") or metadata.get(EXIF),
        xmp=image.info.get("xmp") or metadata.get(XMP),
        icc_profile=image.info.get("icc_profile"),
        extras=describe_further(image.n_frames, "frame"),
        is_damaged=picture is None,
    )
    if CICP in metadata:
        still.primaries, still.transfer = metadata[CICP][:2]
    return still


def _decode_png(content: bytes) -> tuple[Array | None, Metadata]:
    """Decode with OpenCV, which unlike Pillow finds cICP and the chunks after the pixels."""
    encoded = np.frombuffer(content, np.uint8)
    try:
        picture, kinds, blocks = cv2.imdecodeWithMetadata(encoded, flags=cv2.IMREAD_UNCHANGED)
    except cv2.error:
        return None, {}
    return picture, {int(kinds[index]): block.tobytes() for index, block in enumerate(blocks)}


def encode_png(picture: Array, metadata: Metadata) -> bytes:
    """Encode a PNG file, with any XMP in an iTXt chunk directly after the header."""
    content = encode_with_opencv(".png", picture, metadata, [])
    if XMP not in metadata:
        return content
    body = PNG_XMP_PREFIX + metadata[XMP]
    checksum = zlib.crc32(b"iTXt" + body)
    chunk = len(body).to_bytes(4) + b"iTXt" + body + checksum.to_bytes(4)
    return content[:PNG_HEADER_BYTES] + chunk + content[PNG_HEADER_BYTES:]


def read_webp(file: BinaryIO) -> DecodedStill:
    """Decode the first frame of a WebP file."""
    from PIL.WebPImagePlugin import WebPImageFile

    image = WebPImageFile(file)
    check_size(image.size)
    still = DecodedStill(
        decode_with_pillow(image),
        exif=image.info.get("exif"),
        xmp=image.info.get("xmp"),
        icc_profile=image.info.get("icc_profile"),
        extras=describe_further(image.n_frames, "frame"),
    )
    content = read_all(file)
    riff_end = RIFF_HEADER_BYTES + int.from_bytes(content[4:8], "little")
    still.is_damaged = ends_in_zeros(content[:riff_end], still)
    return still


def encode_webp(picture: Array, metadata: Metadata) -> bytes:
    """Encode a lossy WebP file."""
    from PIL import Image

    keywords = {EXIF: "exif", XMP: "xmp", ICC: "icc_profile"}
    blocks = {keywords[kind]: block for kind, block in metadata.items()}
    file = io.BytesIO()
    Image.fromarray(swap_red_and_blue(picture)).save(file, "WEBP", quality=WEBP_QUALITY, **blocks)
    return file.getvalue()
