"""Still pictures as a source. A file's first bytes choose its reader."""

import logging
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import OneFrame
from fishstream.media.stills.encoding import FORMATS, encode_still
from fishstream.media.stills.heif import read_heif
from fishstream.media.stills.light import read_exr, read_radiance
from fishstream.media.stills.still import Still, UnreadableError
from fishstream.media.stills.tiff import RAW, read_tiff
from fishstream.media.stills.web import read_jpeg, read_png, read_webp
from fishstream.media.tags import xmp
from fishstream.media.tags.exif import (
    CHROMATICITIES,
    EXIF,
    EXTRAS,
    ICC,
    PRIVATE,
    XMP,
    ExifSummary,
    read_exif,
)
from fishstream.media.tags.spherical import SphericalMetadata
from fishstream.system.outputs import replacing

log = logging.getLogger(__name__)

Reader = Callable[[BinaryIO], Still]

STILL_SUFFIXES = tuple(FORMATS)  # those that are written
READ_ONLY_SUFFIXES = (".heic", ".heif", ".hif", ".avif")
HEAD_BYTES = 16
MAX_STILL_BYTES = 2**31 - 1  # OpenCV counts them in an int

# By their first bytes: what is said of files that are refused, and the readers of the others.
REFUSALS = {
    # Canon's two, Olympus, Panasonic, Fujifilm, Minolta and Sigma
    rb"II\*\0.{4}CR\x02|.{4}ftypcrx |IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|\0MRM|FOVb": RAW,
    rb"\xff\x0a|.{4}JXL ": "is a JPEG XL picture, which is not read; convert it to PNG first",
}
READERS: dict[bytes, tuple[str, Reader]] = {
    rb"\xff\xd8\xff": ("JPEG", read_jpeg),
    rb"\x89PNG": ("PNG", read_png),
    rb"II[*+]\0|MM\0[*+]": ("TIFF", read_tiff),
    rb"RIFF.{4}WEBP": ("WebP", read_webp),
    rb".{4}ftyp(hei[cxms]|mif[123])": ("HEIF", read_heif),
    rb".{4}ftypavif": ("AVIF", read_heif),
    rb"#\?(RADIANCE|RGBE)": ("Radiance", read_radiance),
    rb"\x76\x2f\x31\x01": ("OpenEXR", read_exr),
}
# These lie in a TIFF file whose first picture does not always say that it is a preview.
RAW_SUFFIXES = (".3fr", ".arw", ".dng", ".erf", ".gpr", ".iiq", ".nef", ".nrw", ".pef", ".srw")
PROFILE_CODE_POINTS = re.compile(rb"cicp\0{4}(.)(.)", re.DOTALL)


def is_still(head: bytes) -> bool:
    """Whether a file's first bytes are those of a picture that is read here, or refused."""
    return any(re.match(signature, head, re.DOTALL) for signature in (*REFUSALS, *READERS))


class StillSource(OneFrame):
    def __init__(self, path: Path, needs_all: bool = False) -> None:
        """With `needs_all`, a picture that is partly lost is refused."""
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            still = _read(path, file)
            exif = _exif(path, still)
        if still.is_damaged and needs_all:
            raise FishstreamError(f"{path} is damaged")
        if still.is_damaged:
            _report_damage(path, still.picture)
        orientation = Orientation.from_exif(still.orientation or exif.orientation)
        super().__init__(orientation.apply(_frame(still)), str(path))
        extras = dict.fromkeys([*still.extras, *xmp.attachments(still.xmp or b"")])
        private = ["the maker's note"] * exif.has_maker_note + xmp.dropped_schemas(still.xmp or b"")
        blocks = {
            EXIF: exif.portable,
            XMP: still.xmp,
            ICC: still.profile,
            CHROMATICITIES: still.chromaticities,
            EXTRAS: "\n".join(extras).encode(),
            PRIVATE: "\n".join(private).encode(),
        }
        metadata = {kind: block for kind, block in blocks.items() if block}
        self.info = replace(self.info, files=(path,), still_metadata=metadata)
        self.camera_label = exif.camera
        self.sphere = SphericalMetadata.from_xml(metadata.get(XMP, b"").decode(errors="replace"))


def _read(path: Path, file: BinaryIO) -> Still:
    head = file.read(HEAD_BYTES)
    file.seek(0)
    for signature, refusal in REFUSALS.items():
        if re.match(signature, head, re.DOTALL):
            raise FishstreamError(f"{path} {refusal}")
    known = (each for key, each in READERS.items() if re.match(key, head, re.DOTALL))
    name, reader = next(known, ("", read_tiff))
    if name == "TIFF" and path.suffix.lower() in RAW_SUFFIXES:
        raise FishstreamError(f"{path} {RAW}")
    if path.stat().st_size > MAX_STILL_BYTES:
        raise FishstreamError(f"{path} is over the limit of 2 GiB for a still")
    try:
        return reader(file)
    except UnreadableError as error:
        raise FishstreamError(f"{path} {error}") from None
    except (MemoryError, ImportError):
        raise
    except Exception:  # the libraries raise errors of many kinds
        kind = f" ({name})" if name else ""
        raise FishstreamError(f"{path} is a damaged or unsupported picture{kind}") from None


def _exif(path: Path, still: Still) -> ExifSummary:
    try:
        return read_exif(still.exif) if still.exif else ExifSummary()
    except Exception:
        log.warning("the EXIF data of %s is damaged, and is left out", path)
        return ExifSummary()


def _frame(still: Still) -> Frame:
    primaries, transfer = still.primaries, still.transfer
    if stated := PROFILE_CODE_POINTS.search(still.profile or b""):  # as HDR profiles have
        primaries, transfer = ord(stated[1]), ord(stated[2])
    colours = PixelFormat(
        primaries=primaries, transfer=transfer, is_premultiplied=still.is_premultiplied
    )
    return Frame.of(still.picture).with_colour_tags_of(colours)


def _report_damage(path: Path, picture: Array) -> None:
    """Decoders fill what is missing with one colour."""
    is_blank = (picture == picture[-1, -1]).reshape(len(picture), -1).all(axis=1)
    if is_blank.all():
        raise FishstreamError(f"{path} is damaged: none of the picture can be decoded")
    lost = int(np.argmin(is_blank[::-1]))
    extent = f"the last {lost} of {len(picture)} rows are lost" if lost else "parts are spoilt"
    log.warning("%s is damaged: %s", path, extent)


def write_still(path: Path, picture: Array | Frame) -> None:
    frame = picture if isinstance(picture, Frame) else Frame.of(picture)
    content = encode_still(path.suffix, frame, {})
    with replacing(path) as temporary:
        temporary.write_bytes(content)
