"""Still pictures, read and written by OpenCV."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Array
from fishstream.media.pixels import to_picture, whole_numbers
from fishstream.media.sink import Job, Sink
from fishstream.media.source import OneFrame
from fishstream.outputs import replacing
from fishstream.render.frame import Frame
from fishstream.settings import is_within_limits, too_large

SIGNATURES = (b"\xff\xd8\xff", b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
STILL_SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff")
JPEG_QUALITY = 95


def is_still(head: bytes) -> bool:
    """Whether a file's first bytes are those of a JPEG, a PNG or a TIFF."""
    return head.startswith(SIGNATURES)


class StillSource(OneFrame):
    def __init__(self, path: Path) -> None:
        cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
        try:
            flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR  # these honour EXIF orientation
            picture = cv2.imdecode(np.fromfile(path, np.uint8), flags)
        except cv2.error:
            picture = None
        if picture is None or picture.dtype not in (np.uint8, np.uint16, np.float32):
            raise FishstreamError(f"{path} is a damaged or unsupported picture")
        super().__init__(Frame.of(picture), str(path))
        if not is_within_limits(self.info.size):
            raise FishstreamError(f"{path} is {too_large(self.info.size)}")
        self.info = replace(self.info, files=(path,))


def write_still(path: Path, picture: Array) -> None:
    suffix = path.suffix.lower()
    options = []
    if suffix in (".jpg", ".jpeg"):
        picture = whole_numbers(picture, np.uint8)
        options = [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY]
    elif suffix == ".png" and picture.dtype.kind == "f":
        picture = whole_numbers(picture, np.uint16)
    is_encoded, content = cv2.imencode(suffix, picture, options)
    if not is_encoded:
        raise FishstreamError(f"cannot encode {path}")
    with replacing(path) as temporary:
        temporary.write_bytes(content.data)


class StillSink(Sink):
    takes_one_frame = True

    def __init__(self, path: Path, job: Job) -> None:
        self._path = path
        self._frame: Frame | None = None

    def write(self, frame: Frame) -> None:
        self._frame = frame

    def finish(self) -> None:
        assert self._frame is not None
        write_still(self._path, to_picture(self._frame))

    def salvage(self) -> Path | None:
        return None

    def discard(self) -> None:
        self._frame = None
