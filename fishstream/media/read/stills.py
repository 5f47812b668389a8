"""Still pictures, read and written by OpenCV."""

import io
import logging
import os
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.geometry.space import Array
from fishstream.media.pixels import at_depth
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import OneFrame
from fishstream.media.tags.exif import JPEG, PNG, XMP, Metadata, read_header, tag_tiff, with_xmp
from fishstream.media.tags.sphere import SphereTag
from fishstream.settings import is_within_limits, too_large
from fishstream.system.outputs import replacing

log = logging.getLogger(__name__)

SIGNATURES = (JPEG, PNG, b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
STILL_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff")
JPEG_QUALITY = 95
MAX_STILL_BYTES = 2**31 - 1  # OpenCV counts them in an int

STDERR = 2
# How libjpeg and libpng begin the lines that they print.
CHATTER = re.compile(rb"libpng |Corrupt JPEG|Premature end|Invalid SOS|Unknown Adobe|Warning: unk")
LOST_DATA = re.compile(rb"premature end|bad \w+ code|instead of RST", re.IGNORECASE)

_stderr_lock = threading.Lock()


def is_still(head: bytes) -> bool:
    """Whether a file's first bytes are those of a JPEG, a PNG or a TIFF."""
    return head.startswith(SIGNATURES)


class StillSource(OneFrame):
    def __init__(self, path: Path) -> None:
        header = read_header(path)
        if not is_within_limits(header.size):
            raise FishstreamError(f"{path} is {too_large(header.size)}")
        if path.stat().st_size > MAX_STILL_BYTES:
            raise FishstreamError(f"{path} is over the limit of 2 GiB for a still")
        frame = Orientation.from_exif(header.orientation).apply(Frame.of(_decode(path)))
        super().__init__(frame, str(path))
        self.info = replace(self.info, files=(path,), still_metadata=header.metadata)
        self.camera_label = header.camera
        self.sphere = SphereTag.from_xml(header.metadata.get(XMP, b"").decode(errors="replace"))


def _decode(path: Path) -> Array:
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    content = path.read_bytes()
    with _codec_messages() as messages:
        try:
            picture = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
        except cv2.error:
            picture = None
        is_damaged = picture is None
        picture = _decode_start(content) if picture is None else picture
    if picture is None or picture.dtype not in (np.uint8, np.uint16, np.float32):
        raise FishstreamError(f"{path} is a damaged or unsupported picture")
    if is_damaged or any(map(LOST_DATA.search, messages)):
        # Decoders fill what is missing with one colour.
        is_blank = (picture == picture[-1, -1]).reshape(len(picture), -1).all(axis=1)
        if is_blank.all():
            raise FishstreamError(f"{path} is damaged: none of the picture can be decoded")
        lost = int(np.argmin(is_blank[::-1]))
        extent = f"the last {lost} of {len(picture)} rows are lost" if lost else "parts are spoilt"
        log.warning("%s is damaged: %s", path, extent)
    return picture


def _decode_start(content: bytes) -> Array | None:
    """As much as there is of a JPEG or a PNG that OpenCV gives up on, in 8 bits."""
    from PIL import ImageFile, JpegImagePlugin, PngImagePlugin

    is_png = content.startswith(PNG)
    reader = PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile
    was_lenient, ImageFile.LOAD_TRUNCATED_IMAGES = ImageFile.LOAD_TRUNCATED_IMAGES, True
    try:
        with warnings.catch_warnings(action="ignore"):
            colours = np.asarray(reader(io.BytesIO(content)).convert("RGB"))
        return cv2.cvtColor(colours, cv2.COLOR_RGB2BGR)
    except (OSError, SyntaxError, ValueError):
        return None
    finally:
        ImageFile.LOAD_TRUNCATED_IMAGES = was_lenient


@contextmanager
def _codec_messages() -> Iterator[list[bytes]]:
    """Collects what libjpeg and libpng print, which OpenCV has no switch for.

    Whatever other threads print meanwhile is passed on afterwards.
    """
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


def encode_still(suffix: str, picture: Array, metadata: Metadata) -> bytes:
    suffix = suffix.lower()
    options = []
    if suffix in (".jpg", ".jpeg"):
        picture = _over_black(at_depth(picture, np.uint8))
        options = [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
    elif suffix == ".png" and picture.dtype.kind == "f":
        picture = at_depth(picture, np.uint16)
    is_tiff = suffix in (".tif", ".tiff")
    # OpenCV frames XMP in ways that other readers miss, and writes nothing into a TIFF.
    kinds = [] if is_tiff else [kind for kind in metadata if kind != XMP]
    blocks = [np.frombuffer(metadata[kind], np.uint8) for kind in kinds]
    is_encoded, content = cv2.imencodeWithMetadata(suffix, picture, kinds, blocks, options)
    if not is_encoded:
        raise FishstreamError(f"cannot encode the picture as {suffix}")
    if is_tiff and metadata:
        return tag_tiff(content.tobytes(), metadata)
    return with_xmp(content.tobytes(), metadata[XMP]) if XMP in metadata else content.tobytes()


def _over_black(picture: Array) -> Array:
    if picture.shape[2:] != (4,):
        return picture
    return cv2.cvtColor(picture, cv2.COLOR_RGBA2mRGBA)[..., :3]


def write_still(path: Path, picture: Array, metadata: Metadata | None = None) -> None:
    content = encode_still(path.suffix, picture, metadata or {})
    with replacing(path) as temporary:
        temporary.write_bytes(content)
