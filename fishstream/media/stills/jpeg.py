"""Reads and writes JPEG, and decides whether a JPEG file is damaged.

Pillow reads the header and OpenCV decodes the pixels. Neither reports damage: libjpeg conceals it
and at most prints a line. So `_is_damaged` asks FFmpeg's decoder, which can be made to fail.
"""

import mmap
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO, NamedTuple

import av
import cv2
import numpy as np

from fishstream.geometry.space import Array
from fishstream.media.stills.decoded import (
    ZERO_RUN,
    DecodedStill,
    check_size,
    decode_truncated,
    decode_with_opencv,
    describe_further,
    encode_with_opencv,
    read_all,
)
from fishstream.media.tags.exif import XMP, Metadata
from fishstream.options.values import MAX_PIXELS

JPEG_START = b"\xff\xd8\xff"  # the start of the image, and the first byte of the next marker
JPEG_END = b"\xff\xd9"
MARKER_BYTES = 2
# The second bytes of markers.
START_OF_SCAN = 0xDA
APP0, APP1 = 0xE0, 0xE1
METADATA_MARKERS = (*range(APP0, 0xEE), 0xEF, 0xFE)  # not APP14, which gives the colour space
FRAME_MARKERS = (0xC0, 0xC1, 0xC2)  # baseline, extended and progressive; they give the size
ARITHMETIC_FRAME_MARKERS = (0xC9, 0xCA, 0xCB)
XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
# In the Multi-Picture Format: the tag that lists the pictures, and the class of the previews.
MP_ENTRIES, MP_PREVIEW = 0xB002, 1

QUALITY = 95
MAX_SEGMENTS = 1000
MAX_BYTES_BETWEEN_FRAMES = 4096
TAIL_BYTES = 64  # more than a decoder reads ahead
YUV_FORMATS = ("yuvj420p", "yuvj422p", "yuvj440p", "yuvj444p")
MAX_YUV_FILE_BYTES = 2**27


def read_jpeg(file: BinaryIO) -> DecodedStill:
    """Decode the first picture of a JPEG file, or as much of it as is intact."""
    from PIL.JpegImagePlugin import JpegImageFile

    image = JpegImageFile(file)
    scan_start = file.tell()
    check_size(image.size)
    # Zeros are valid codes, so an unfinished download of full length would decode without error.
    content = read_all(file).rstrip(b"\0")
    with ThreadPoolExecutor(1) as pool:
        is_damaged = pool.submit(_is_damaged, content, scan_start)
        picture = decode_with_opencv(content)
    return DecodedStill(
        decode_truncated(JpegImageFile, content + JPEG_END) if picture is None else picture,
        exif=image.info.get("exif"),
        xmp=image.info.get("xmp"),
        icc_profile=image.info.get("icc_profile"),
        extras=describe_further(_count_pictures(image.info.get("mp")), "picture"),
        is_damaged=picture is None or is_damaged.result(),
    )


def read_jpeg_as_yuv(path: Path) -> av.VideoFrame | None:
    """Decode a JPEG file to its own YUV planes, which are half the work to warp.

    This is a shortcut for files that pass the strict decoder and need no further check. For all
    others it returns None, and the caller reads them in the usual way.
    """
    try:
        if not path.is_file() or path.stat().st_size > MAX_YUV_FILE_BYTES:
            return None
        content = path.read_bytes()
        last_scan = content.rpartition(bytes([0xFF, START_OF_SCAN]))[2]
        if not content.startswith(JPEG_START) or not content.endswith(JPEG_END):
            return None
        if ZERO_RUN in last_scan:
            return None
        (decoded,) = _decode_strictly(content, max_pixels=str(MAX_PIXELS))
    except (OSError, av.FFmpegError, ValueError):
        return None
    return decoded if decoded.format.name in YUV_FORMATS else None


def _is_damaged(content: bytes, scan_start: int) -> bool:
    """Return whether compressed data is missing or invalid, or was replaced by zeros."""
    if _fails_to_decode(content):
        return True
    scans = content[scan_start:].partition(JPEG_END)[0].rstrip(b"\0")
    if ZERO_RUN not in scans:
        return False
    # A flat area can be coded as zeros too. But where zeros have replaced data, the picture is
    # complete long before the data ends, so it still decodes without its last bytes.
    without_tail = content[: scan_start + len(scans) - TAIL_BYTES] + JPEG_END
    return _fails_to_decode(without_tail) is False


def _fails_to_decode(content: bytes) -> bool | None:
    """Return whether FFmpeg finds invalid data, or None for a kind of JPEG that it cannot read."""
    segments = list(_header_segments(content))
    if any(segment.marker in ARITHMETIC_FRAME_MARKERS for segment in segments):
        return None
    # An error in the metadata does not harm the picture, so FFmpeg must not see it.
    kept = [content[s.start : s.end] for s in segments if s.marker not in METADATA_MARKERS]
    header_end = segments[-1].end if segments else MARKER_BYTES
    bare = b"".join([content[:MARKER_BYTES], *kept, content[header_end:]])
    # An eighth of the size takes half the time, but is not available for every subsampling.
    for lowres in ("3", "0"):
        try:
            _decode_strictly(bare, lowres=lowres)
        except av.InvalidDataError:
            return True
        except av.FFmpegError:
            continue
        return False
    return None


def _decode_strictly(content: bytes, **options: str) -> list[av.VideoFrame]:
    """Decode with FFmpeg, and raise an error at damage that it would otherwise conceal."""
    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.options = {**options, "err_detect": "explode"}
    return decoder.decode(av.Packet(content))


def _count_pictures(index: bytes | None) -> int:
    """Count the pictures in the index of a Multi-Picture file, without the previews."""
    from PIL.Image import Exif

    try:
        fields = Exif()
        fields.load(index or b"")
        byte_order = "<" if (index or b"").startswith(b"II") else ">"
        attributes = np.frombuffer(fields[MP_ENTRIES], f"{byte_order}u4")[::4]
    except Exception:  # Pillow's parsers raise errors of many kinds
        return 1
    classes = attributes >> 16 & 0xFF
    return int(np.count_nonzero(classes != MP_PREVIEW))


def is_motion_jpeg(content: mmap.mmap) -> bool:
    """Return whether the first picture is followed by a second with the same frame header."""
    header, scan_start = _frame_header(content, 0)
    end = content.find(JPEG_END, scan_start)
    if not header or end < 0:
        return False
    second = content.find(JPEG_START, end, end + MAX_BYTES_BETWEEN_FRAMES)
    return second > 0 and _frame_header(content, second)[0] == header


def _frame_header(content: mmap.mmap, start: int) -> tuple[bytes | None, int]:
    """Return a picture's frame header, and the position of its first scan.

    The header is None if the picture may own the ones after it. A second eye, a gain map or a
    depth map is announced by MPF or in XMP.
    """
    header, end = None, start + MARKER_BYTES
    for marker, position, end in _header_segments(content, start):
        body = content[position + 4 : end]
        if body.startswith((b"MPF\0", b"http://ns.adobe.com/")):
            return None, position
        if marker in FRAME_MARKERS:
            header = body
    return header, end


def encode_jpeg(picture: Array, metadata: Metadata) -> bytes:
    """Encode a JPEG file, with any XMP after the JFIF and EXIF segments, which must come first."""
    content = encode_with_opencv(".jpg", picture, metadata, [cv2.IMWRITE_JPEG_QUALITY, QUALITY])
    if XMP not in metadata:
        return content
    position = next(s.start for s in _header_segments(content) if s.marker not in (APP0, APP1))
    body = XMP_PREFIX + metadata[XMP]
    segment = bytes([0xFF, APP1]) + (2 + len(body)).to_bytes(2) + body
    return content[:position] + segment + content[position:]


class _JpegSegment(NamedTuple):
    marker: int
    start: int
    end: int


def _header_segments(content: bytes | mmap.mmap, start: int = 0) -> Iterator[_JpegSegment]:
    """Yield the segments before the first scan of the picture that begins at `start`."""
    position = start + MARKER_BYTES
    for _ in range(MAX_SEGMENTS):
        head = content[position : position + 4]
        if len(head) < 4 or head[0] != 0xFF or head[1] in (START_OF_SCAN, 0xFF):
            return
        length = max(int.from_bytes(head[2:]), 2)  # it counts its own two bytes
        end = position + MARKER_BYTES + length
        yield _JpegSegment(head[1], position, end)
        position = end
