"""What the reader of every format hands over."""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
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

HOLE = bytes(512)  # more zeros than compressed data has in a row
STDERR = 2
# How libjpeg, libpng, libtiff and OpenEXR begin the lines that they print.
CHATTER = re.compile(
    rb"libpng |Corrupt JPEG|Premature end|Invalid SOS|Unknown Adobe|Warning: |.*EXR_ERR"
    rb"|TIFF\w+: |\w+Decode: |tempfile\.tif"
)

_stderr_lock = threading.Lock()


class UnreadableError(FishstreamError):
    """Its text is the rest of a sentence that starts with the file's name."""


@dataclass
class Still:
    picture: Array  # grey, BGR or BGRA, in uint8, uint16 or float32
    exif: bytes | BinaryIO | None = None  # a TIFF file is its own EXIF
    xmp: bytes | None = None
    profile: bytes | None = None  # ICC
    chromaticities: bytes | None = None  # OpenEXR's, as eight float32
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    is_premultiplied: bool = False
    orientation: object = None  # EXIF's code; None takes the one in `exif`
    extras: list[str] = field(default_factory=list)  # what else the file holds, for a message
    is_damaged: bool = False


def check_size(size: Size) -> None:
    """To be called before a pixel is decoded."""
    if not is_within_limits(size):
        raise UnreadableError(f"is {too_large(size)}")


def further(count: int, noun: str) -> list[str]:
    """For `extras`: all but the one that is read."""
    return [f"{count - 1} further {noun}{'s' * (count > 2)}"] if count > 1 else []


def ends_in_zeros(content: bytes, still: Still) -> bool:
    """As a download does that stopped in a file of full length. EXIF may end in padding too."""
    is_padding = isinstance(still.exif, bytes) and any(still.exif) and content.endswith(still.exif)
    return content.endswith(HOLE) and not is_padding


def whole(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read()


def by_opencv(content: bytes) -> Array | None:
    try:
        return cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
    except cv2.error:
        return None


def by_pillow(image: "Image") -> Array:
    """In 8 bits."""
    mode = "RGBA" if image.has_transparency_data else "L" if image.mode == "L" else "RGB"
    return red_and_blue_swapped(np.array(image.convert(mode)))


def red_and_blue_swapped(picture: Array) -> Array:
    if picture.ndim == 2:
        return picture
    return cv2.cvtColor(
        picture, cv2.COLOR_RGB2BGR if picture.shape[2] == 3 else cv2.COLOR_RGBA2BGRA
    )


@contextmanager
def codec_messages() -> Iterator[list[bytes]]:
    """Collects what the decoders print, which they have no switch for.

    Whatever other threads print meanwhile is passed on afterwards.
    """
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    messages: list[bytes] = []
    with _stderr_lock, tempfile.TemporaryFile() as captured:
        original = os.dup(STDERR)
        try:
            os.dup2(captured.fileno(), STDERR)
            yield messages
        finally:
            os.dup2(original, STDERR)
            os.close(original)
            captured.seek(0)
            for line in captured:
                if CHATTER.match(line):
                    messages.append(line)
                else:
                    os.write(STDERR, line)
