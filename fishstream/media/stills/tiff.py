"""TIFF, by way of OpenCV. Most cameras' RAW files are TIFF too, with a preview in front."""

import io
import struct
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, BinaryIO

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Array
from fishstream.media.stills.still import (
    Still,
    UnreadableError,
    by_opencv,
    by_pillow,
    check_size,
    codec_messages,
    further,
    whole,
)
from fishstream.media.tags.exif import EXIF, ICC, UPRIGHT, XMP, Metadata, load_exif

if TYPE_CHECKING:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2 as Directory

SUBFILE_TYPE, WIDTH, HEIGHT, BITS, PHOTOMETRIC, SAMPLES = 254, 256, 257, 258, 262, 277
SUBDIRECTORIES, EXTRA_SAMPLES, DNG_VERSION = 330, 338, 50706
TAGS = {XMP: 700, ICC: 34675}
IS_REDUCED = 1  # a bit of the subfile type
RAW_PHOTOMETRICS = (32803, 34892)  # a colour filter array, and linear raw
PREMULTIPLIED, STRAIGHT = 1, 2  # kinds of alpha
BIG_TIFF = (b"II+\0", b"MM\0+")
MOST_PAGES = 10000
RAW = "is a camera's RAW file; develop it first, into a 16-bit TIFF for instance"

HEADER = struct.Struct("<4sI")
COUNT = struct.Struct("<H")
ENTRY = struct.Struct("<H10s")


def read_tiff(file: BinaryIO) -> Still:
    first, *others = islice(_pages(file), MOST_PAGES)
    children = [_directory(file, at) for at in _listed(first, SUBDIRECTORIES)[:MOST_PAGES]]
    kinds = [each.get(PHOTOMETRIC) for each in (first, *others, *children)]
    if DNG_VERSION in first or any(kind in RAW_PHOTOMETRICS for kind in kinds):
        raise UnreadableError(RAW)
    if _is_preview(first) and (others or children):
        raise UnreadableError("is a TIFF that begins with a thumbnail; save its picture alone")
    check_size((int(first[WIDTH]), int(first[HEIGHT])))
    extras = further(1 + sum(not _is_preview(each) for each in (*others, *children)), "page")
    has_alpha = any(_listed(first, EXTRA_SAMPLES))
    bits = max(_listed(first, BITS), default=1)
    with codec_messages():
        # OpenCV would multiply these colours by their alpha.
        is_for_pillow = has_alpha and bits <= 8
        picture = _with_alpha(file) if is_for_pillow else by_opencv(whole(file))
    if picture is None:
        raise ValueError("no picture")
    channels = picture.size // (picture.shape[0] * picture.shape[1])
    if bits > 8 * picture.itemsize or picture.dtype not in (np.uint8, np.uint16, np.float32):
        layout = f"{first.get(SAMPLES, 1)} channels of {bits} bits"
        raise UnreadableError(f"is a TIFF with {layout}, of a kind that is not read")
    is_premultiplied = PREMULTIPLIED in _listed(first, EXTRA_SAMPLES) and not is_for_pillow
    xmp, profile = (_bytes(first.get(tag)) for tag in TAGS.values())
    return Still(
        picture,
        exif=file,
        xmp=xmp,
        profile=profile,
        is_premultiplied=is_premultiplied and channels == 4,
        orientation=UPRIGHT,  # both decoders have turned it
        extras=extras + ["its alpha channel"] * (has_alpha and channels < 4),
    )


def _with_alpha(file: BinaryIO) -> Array:
    from PIL.TiffImagePlugin import TiffImageFile

    return by_pillow(TiffImageFile(io.BytesIO(whole(file))))


def _pages(file: BinaryIO) -> Iterator["Directory"]:
    seen = set()
    position = _directory(file, None).next
    while position and position not in seen:
        seen.add(position)
        page = _directory(file, position)
        if WIDTH in page:
            yield page
        position = page.next


def _directory(file: BinaryIO, position: int | None) -> "Directory":
    """Without a position it is empty, and its `next` is the first."""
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


def _listed(directory: "Directory", tag: int) -> tuple[int, ...]:
    value = directory.get(tag, ())
    return value if isinstance(value, tuple) else (value,)


def _bytes(value: object) -> bytes | None:
    value = value[0] if isinstance(value, tuple) and value else value
    return value if isinstance(value, bytes) else None


def encode_tiff(picture: Array, metadata: Metadata, is_premultiplied: bool = False) -> bytes:
    """OpenCV writes no metadata into a TIFF, so a longer directory is put at its end."""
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
    for kind, tag in TAGS.items():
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
    (count,) = COUNT.unpack_from(content, directory)
    start = directory + COUNT.size
    return dict(ENTRY.iter_unpack(content[start : start + count * ENTRY.size]))
