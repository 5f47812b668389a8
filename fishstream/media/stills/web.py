"""JPEG, PNG and WebP. Pillow reads their headers, and OpenCV the pixels of the first two."""

import io
import re
import sys
import zlib
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Array
from fishstream.media.stills.still import (
    HOLE,
    Still,
    by_opencv,
    by_pillow,
    check_size,
    codec_messages,
    ends_in_zeros,
    further,
    red_and_blue_swapped,
    whole,
)
from fishstream.media.tags.exif import CICP, EXIF, ICC, XMP, Metadata

if TYPE_CHECKING:
    from av import VideoFrame
    from PIL.ImageFile import ImageFile

QUALITY = 95
APP0, APP1 = b"\xff\xe0", b"\xff\xe1"
JPEG_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
PNG_XMP_KEY = "XML:com.adobe.xmp"
PNG_HEADER_BYTES = 33
LOST_DATA = re.compile(rb"premature end|bad \w+ code|instead of RST", re.IGNORECASE)
END_OF_IMAGE = b"\xff\xd9"
# On Windows OpenCV has a C runtime of its own, whose stderr cannot be redirected.
HEARS_LIBJPEG = sys.platform != "win32"
TAIL_BYTES = 64  # more than a decoder reads ahead
# In the Multi-Picture Format: the list of pictures, and the class of those that repeat the first.
MP_ENTRIES, MP_PREVIEW = 0xB002, 1


def read_jpeg(file: BinaryIO) -> Still:
    from PIL.JpegImagePlugin import JpegImageFile

    image = JpegImageFile(file)
    header_length = file.tell()
    check_size(image.size)
    # Zeros are valid codes, so a file that a download filled only in part would pass for whole.
    content = whole(file).rstrip(b"\0")
    scans = content[header_length:].partition(END_OF_IMAGE)[0].rstrip(b"\0")
    with codec_messages() as messages:
        picture = by_opencv(content)
    if HEARS_LIBJPEG:
        is_out_of_step = any(b"extraneous" in line for line in messages) and HOLE in scans
        has_lost_data = is_out_of_step or any(map(LOST_DATA.search, messages))
    else:
        # Where zeros stand in for data, the picture is complete long before the data ends.
        without_tail = content[: header_length + len(scans) - TAIL_BYTES] + END_OF_IMAGE
        is_out_of_step = HOLE in scans and not _ffmpeg_rejects(without_tail)
        has_lost_data = is_out_of_step or _ffmpeg_rejects(content)
    info = image.info
    return Still(
        _start_of(JpegImageFile, content) if picture is None else picture,
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        profile=info.get("icc_profile"),
        extras=further(_count_pictures(info.get("mp")), "picture"),
        is_damaged=picture is None or has_lost_data,
    )


def decode_strictly(jpeg: bytes, **options: str) -> "list[VideoFrame]":
    """By FFmpeg, which raises at damage that it would otherwise paint over."""
    import av

    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.options = {**options, "err_detect": "explode"}
    return decoder.decode(av.Packet(jpeg))


def _ffmpeg_rejects(jpeg: bytes) -> bool:
    import av

    try:
        decode_strictly(jpeg)
    except av.FFmpegError as error:  # of another kind for a JPEG that it has no code for
        return isinstance(error, av.InvalidDataError)
    return False


def _count_pictures(index: bytes | None) -> int:
    """In a Multi-Picture file, without the previews."""
    from PIL.Image import Exif

    try:
        fields = Exif()
        fields.load(index or b"")
        order = "<" if (index or b"").startswith(b"II") else ">"
        kinds = np.frombuffer(fields[MP_ENTRIES], f"{order}u4")[::4]
    except Exception:  # Pillow's parsers raise errors of many kinds
        return 1
    return int(np.count_nonzero((kinds >> 16 & 0xFF) != MP_PREVIEW))


def read_png(file: BinaryIO) -> Still:
    from PIL.PngImagePlugin import PngImageFile

    image = PngImageFile(file)
    check_size(image.size)
    content = whole(file)
    picture, late = _png_by_opencv(content)
    still = Still(
        _start_of(PngImageFile, content) if picture is None else picture,
        exif=image.info.get("exif") or late.get(EXIF),
        xmp=image.info.get("xmp") or late.get(XMP),
        profile=image.info.get("icc_profile"),
        extras=further(image.n_frames, "frame"),
        is_damaged=picture is None,
    )
    if CICP in late:
        still.primaries, still.transfer = late[CICP][:2]
    return still


def _png_by_opencv(content: bytes) -> tuple[Array | None, Metadata]:
    """Unlike Pillow's header, this has the tags that follow the pixels, and cICP."""
    with codec_messages(), suppress(cv2.error):
        codes = np.frombuffer(content, np.uint8)
        picture, kinds, blocks = cv2.imdecodeWithMetadata(codes, flags=cv2.IMREAD_UNCHANGED)
        return picture, {int(kinds[at]): block.tobytes() for at, block in enumerate(blocks)}
    return None, {}


def _start_of(reader: "type[ImageFile]", content: bytes) -> Array:
    """As much as there is of a picture that OpenCV gives up on, in 8 bits."""
    from PIL import ImageFile

    was_lenient, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, True
    try:
        return red_and_blue_swapped(np.asarray(reader(io.BytesIO(content)).convert("RGB")))
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = was_lenient


def read_webp(file: BinaryIO) -> Still:
    from PIL.WebPImagePlugin import WebPImageFile

    image = WebPImageFile(file)
    check_size(image.size)
    still = Still(
        by_pillow(image),
        exif=image.info.get("exif"),
        xmp=image.info.get("xmp"),
        profile=image.info.get("icc_profile"),
        extras=further(image.n_frames, "frame"),
    )
    content = whole(file)
    still.is_damaged = ends_in_zeros(content[: 8 + int.from_bytes(content[4:8], "little")], still)
    return still


def encode_jpeg(picture: Array, metadata: Metadata) -> bytes:
    content = _encode(".jpg", picture, metadata, [cv2.IMWRITE_JPEG_QUALITY, QUALITY])
    if XMP not in metadata:
        return content
    position = 2
    while content[position : position + 2] in (APP0, APP1):  # JFIF and EXIF must come first
        position += 2 + int.from_bytes(content[position + 2 : position + 4])
    body = JPEG_XMP_PREFIX + metadata[XMP]
    return content[:position] + APP1 + (2 + len(body)).to_bytes(2) + body + content[position:]


def encode_png(picture: Array, metadata: Metadata) -> bytes:
    content = _encode(".png", picture, metadata, [])
    if XMP not in metadata:
        return content
    chunk = b"iTXt" + PNG_XMP_KEY.encode() + bytes(5) + metadata[XMP]  # plain, in no language
    framed = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    return content[:PNG_HEADER_BYTES] + framed + content[PNG_HEADER_BYTES:]


def _encode(suffix: str, picture: Array, metadata: Metadata, options: list[int]) -> bytes:
    """Without the XMP, which OpenCV frames in ways that other readers miss."""
    kinds = [kind for kind in metadata if kind != XMP]
    blocks = [np.frombuffer(metadata[kind], np.uint8) for kind in kinds]
    is_encoded, content = cv2.imencodeWithMetadata(suffix, picture, kinds, blocks, options)
    if not is_encoded:
        raise FishstreamError(f"cannot encode the picture as {suffix}")
    return content.tobytes()


def encode_webp(picture: Array, metadata: Metadata) -> bytes:
    from PIL import Image

    names = {EXIF: "exif", XMP: "xmp", ICC: "icc_profile"}
    file = io.BytesIO()
    image = Image.fromarray(red_and_blue_swapped(picture))
    image.save(file, "WEBP", quality=QUALITY, **{names[kind]: metadata[kind] for kind in metadata})
    return file.getvalue()
