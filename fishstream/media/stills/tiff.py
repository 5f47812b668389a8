"""Reads and writes TIFF. Pillow parses the directories, and OpenCV codes the pixels.

Most cameras' RAW files are TIFF too, with a preview as their first picture. They are refused.
"""

import io
import struct
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, BinaryIO

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Array
from fishstream.media.stills.decoded import (
    DecodedStill,
    UnsupportedStillError,
    check_size,
    decode_with_opencv,
    decode_with_pillow,
    describe_further,
    read_all,
)
from fishstream.media.tags.exif import EXIF, ICC, UPRIGHT, XMP, Metadata, load_exif

if TYPE_CHECKING:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2 as Directory

# The numbers of TIFF tags.
SUBFILE_TYPE, WIDTH, HEIGHT, BITS, PHOTOMETRIC, SAMPLES = 254, 256, 257, 258, 262, 277
SUBDIRECTORIES, EXTRA_SAMPLES, DNG_VERSION = 330, 338, 50706
METADATA_TAGS = {XMP: 700, ICC: 34675}
IS_REDUCED = 1  # a bit of the subfile type
RAW_PHOTOMETRICS = (32803, 34892)  # a colour filter array, and linear raw
PREMULTIPLIED, STRAIGHT = 1, 2  # kinds of alpha
BIG_TIFF = (b"II+\0", b"MM\0+")
MAX_PAGES = 10000
RAW_REFUSAL = "is a camera's RAW file; develop it first, into a 16-bit TIFF for instance"

HEADER = struct.Struct("<4sI")  # the signature, and the offset of the first directory
COUNT = struct.Struct("<H")  # of the entries in a directory
ENTRY = struct.Struct("<H10s")  # the tag, and the rest of the entry


def read_tiff(file: BinaryIO) -> DecodedStill:
    """Decode the first page of a TIFF file."""
    first, *others = islice(_pages(file), MAX_PAGES)
    children = [_directory(file, offset) for offset in _values(first, SUBDIRECTORIES)[:MAX_PAGES]]
    photometrics = [each.get(PHOTOMETRIC) for each in (first, *others, *children)]
    if DNG_VERSION in first or any(each in RAW_PHOTOMETRICS for each in photometrics):
        raise UnsupportedStillError(RAW_REFUSAL)
    if _is_preview(first) and (others or children):
        raise UnsupportedStillError(
            "is a TIFF that begins with a thumbnail; save its picture alone"
        )
    check_size((int(first[WIDTH]), int(first[HEIGHT])))
    extras = describe_further(
        1 + sum(not _is_preview(each) for each in (*others, *children)), "page"
    )
    has_alpha = any(_values(first, EXTRA_SAMPLES))
    bits = max(_values(first, BITS), default=1)
    needs_pillow = has_alpha and bits <= 8  # OpenCV would multiply the colours by alpha
    picture = _decode_with_alpha(file) if needs_pillow else decode_with_opencv(read_all(file))
    if picture is None:
        raise ValueError("no picture")
    channels = picture.size // (picture.shape[0] * picture.shape[1])
    if bits > 8 * picture.itemsize or picture.dtype not in (np.uint8, np.uint16, np.float32):
        layout = f"{first.get(SAMPLES, 1)} channels of {bits} bits"
        raise UnsupportedStillError(f"is a TIFF with {layout}, which is not supported")
    is_premultiplied = PREMULTIPLIED in _values(first, EXTRA_SAMPLES) and not needs_pillow
    if has_alpha and channels < 4:
        extras.append("its alpha channel")
    xmp, icc_profile = (_as_bytes(first.get(tag)) for tag in METADATA_TAGS.values())
    return DecodedStill(
        picture,
        exif=file,
        xmp=xmp,
        icc_profile=icc_profile,
        is_premultiplied=is_premultiplied and channels == 4,
        orientation=UPRIGHT,  # both decoders have applied the orientation
        extras=extras,
    )


def _decode_with_alpha(file: BinaryIO) -> Array:
    from PIL.TiffImagePlugin import TiffImageFile

    return decode_with_pillow(TiffImageFile(io.BytesIO(read_all(file))))


def _pages(file: BinaryIO) -> Iterator["Directory"]:
    """Yield the directories of the main chain that hold a picture. A loop ends the chain."""
    seen = set()
    position = _directory(file, None).next
    while position and position not in seen:
        seen.add(position)
        page = _directory(file, position)
        if WIDTH in page:
            yield page
        position = page.next


def _directory(file: BinaryIO, position: int | None) -> "Directory":
    """Read the directory at a position. For None, return an empty one whose `next` is the first."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    file.seek(0)
    header = file.read(2 * HEADER.size)
    directory = ImageFileDirectory_v2(header if header[:4] in BIG_TIFF else header[: HEADER.size])
    if position is not None:
        directory.next = 0
        file.seek(position)
        directory.load(file)
    return directory


def _is_preview(directory: "Directory") -> bool:
    return bool(directory.get(SUBFILE_TYPE, 0) & IS_REDUCED)


def _values(directory: "Directory", tag: int) -> tuple[int, ...]:
    """Return the values of a tag as a tuple, even if there is one value or none."""
    value = directory.get(tag, ())
    return value if isinstance(value, tuple) else (value,)


def _as_bytes(value: object) -> bytes | None:
    value = value[0] if isinstance(value, tuple) and value else value
    return value if isinstance(value, bytes) else None


def encode_tiff(picture: Array, metadata: Metadata, is_premultiplied: bool = False) -> bytes:
    """Encode a TIFF file. OpenCV writes no metadata, so a fuller directory is appended."""
    from PIL import TiffImagePlugin, TiffTags

    is_encoded, content = cv2.imencode(".tif", picture)
    if not is_encoded:
        raise FishstreamError("cannot encode the picture as .tif")
    tiff = content.tobytes()
    signature, first = HEADER.unpack_from(tiff)
    added = TiffImagePlugin.ImageFileDirectory_v2(prefix=signature[:2])
    added.update(load_exif(metadata[EXIF]) if EXIF in metadata else {})
    if picture.shape[2:] == (4,):
        added[EXTRA_SAMPLES] = PREMULTIPLIED if is_premultiplied else STRAIGHT
    for kind, tag in METADATA_TAGS.items():
        if kind in metadata:
            added.tagtype[tag] = TiffTags.BYTE if kind == XMP else TiffTags.UNDEFINED
            added[tag] = metadata[kind]
    if not added:
        return tiff
    file = io.BytesIO(tiff)
    start = file.seek(len(tiff) + len(tiff) % 2)  # offsets must be even
    packed = added.tobytes(start)
    file.write(packed + bytes(len(packed) % 2))
    entries = sorted((_entries(packed, 0) | _entries(tiff, first)).items())
    merged = file.tell()
    file.write(COUNT.pack(len(entries)))
    file.write(b"".join(ENTRY.pack(*entry) for entry in entries) + bytes(4))
    file.seek(0)
    file.write(HEADER.pack(signature, merged))
    return file.getvalue()


def _entries(content: bytes, directory: int) -> dict[int, bytes]:
    """Return the raw entries, by tag, of the directory at an offset."""
    (count,) = COUNT.unpack_from(content, directory)
    start = directory + COUNT.size
    return dict(ENTRY.iter_unpack(content[start : start + count * ENTRY.size]))
