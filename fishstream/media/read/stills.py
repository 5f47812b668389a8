"""A still picture file as a source. The file's first bytes choose its decoder."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import Frame, PixelFormat
from fishstream.geometry.space import Array
from fishstream.media.process_settings import hide_decoder_messages
from fishstream.media.read.container import picture_stream_format
from fishstream.media.read.orientation import Orientation
from fishstream.media.read.source import SingleFrameSource, SourceTags
from fishstream.media.stills.decoded import DecodedStill, UnsupportedStillError
from fishstream.media.stills.hdr import read_exr, read_radiance
from fishstream.media.stills.heif import read_heif
from fishstream.media.stills.jpeg import read_jpeg
from fishstream.media.stills.png_webp import read_png, read_webp
from fishstream.media.stills.tiff import RAW_REFUSAL, read_tiff
from fishstream.media.tags import xmp
from fishstream.media.tags.exif import (
    CHROMATICITIES,
    EXIF,
    EXTRAS,
    ICC,
    PRIVATE,
    XMP,
    ExifSummary,
    Metadata,
    read_exif,
)
from fishstream.media.tags.spherical import SphericalMetadata

log = logging.getLogger(__name__)

SIGNATURE_BYTES = 16
MAX_STILL_BYTES = 2**31 - 1  # OpenCV counts them in an int

# Both tables have regular expressions for a file's first bytes as their keys.
READERS: dict[bytes, tuple[str, Callable[[BinaryIO], DecodedStill]]] = {
    rb"\xff\xd8\xff": ("JPEG", read_jpeg),
    rb"\x89PNG": ("PNG", read_png),
    rb"II[*+]\0|MM\0[*+]": ("TIFF", read_tiff),
    rb"RIFF.{4}WEBP": ("WebP", read_webp),
    rb".{4}ftyp(hei[cxms]|mif[123])": ("HEIF", read_heif),
    rb".{4}ftypavif": ("AVIF", read_heif),
    rb"#\?(RADIANCE|RGBE)": ("Radiance", read_radiance),
    rb"\x76\x2f\x31\x01": ("OpenEXR", read_exr),
}
REFUSALS = {
    # Canon's two, Olympus, Panasonic, Fujifilm, Minolta and Sigma
    rb"II\*\0.{4}CR\x02|.{4}ftypcrx |IIR[OS]|MMOR|IIU\0|FUJIFILMCCD|\0MRM|FOVb": RAW_REFUSAL,
    rb"\xff\x0a|.{4}JXL ": "is a JPEG XL picture, which is not supported; convert it to PNG first",
}
# These RAW formats are TIFF files, whose first picture is not always marked as a preview.
RAW_SUFFIXES = (".3fr", ".arw", ".dng", ".erf", ".gpr", ".iiq", ".nef", ".nrw", ".pef", ".srw")
ICC_CICP_TAG = re.compile(rb"cicp\0{4}(.)(.)", re.DOTALL)  # primaries and transfer, in HDR profiles


class StillSource(SingleFrameSource):
    """A decoded, upright picture. If part of it is lost, that is a warning, or else an error."""

    def __init__(self, path: Path, refuse_damaged: bool = False) -> None:
        with path.open("rb") as file, hide_decoder_messages():
            still = _decode(path, file)
            exif = _summarise_exif(path, still)
        if still.is_damaged and refuse_damaged:
            raise FishstreamError(f"{path} is damaged")
        if still.is_damaged:
            _report_damage(path, still.picture)
        orientation = Orientation.from_exif(still.orientation or exif.orientation)
        super().__init__(orientation.apply(_to_frame(still)), str(path))
        self.info = replace(self.info, files=(path,), still_metadata=_metadata(still, exif))
        xml = (still.xmp or b"").decode(errors="replace")
        self.tags = SourceTags(exif.camera, SphericalMetadata.from_xml(xml))


def is_still_file(path: Path) -> bool:
    """Return whether a file holds one picture, in a format that is read or refused here."""
    with path.open("rb") as file:
        head = file.read(SIGNATURE_BYTES)
    is_known = any(re.match(signature, head, re.DOTALL) for signature in (*REFUSALS, *READERS))
    return is_known and not picture_stream_format(path)


def _decode(path: Path, file: BinaryIO) -> DecodedStill:
    """Decode a file with the reader of its format, and turn every failure into one message."""
    head = file.read(SIGNATURE_BYTES)
    file.seek(0)
    for signature, refusal in REFUSALS.items():
        if re.match(signature, head, re.DOTALL):
            raise FishstreamError(f"{path} {refusal}")
    matches = (entry for key, entry in READERS.items() if re.match(key, head, re.DOTALL))
    format_name, reader = next(matches, ("", read_tiff))
    if format_name == "TIFF" and path.suffix.lower() in RAW_SUFFIXES:
        raise FishstreamError(f"{path} {RAW_REFUSAL}")
    if path.stat().st_size > MAX_STILL_BYTES:
        raise FishstreamError(f"{path} is over the limit of 2 GiB for a still")
    try:
        return reader(file)
    except UnsupportedStillError as error:
        raise FishstreamError(f"{path} {error}") from None
    except (MemoryError, ImportError):
        raise
    except Exception:  # the libraries raise errors of many kinds
        detail = f" ({format_name})" if format_name else ""
        raise FishstreamError(f"{path} is a damaged or unsupported picture{detail}") from None


def _summarise_exif(path: Path, still: DecodedStill) -> ExifSummary:
    try:
        return read_exif(still.exif) if still.exif else ExifSummary()
    except Exception:  # Pillow's parsers raise errors of many kinds
        log.warning("the EXIF data of %s is damaged, and is left out", path)
        return ExifSummary()


def _metadata(still: DecodedStill, exif: ExifSummary) -> Metadata:
    """Return the metadata blocks that are not empty, with lists of what no output keeps."""
    extras = dict.fromkeys([*still.extras, *xmp.attachments(still.xmp or b"")])
    private = ["the maker's note"] if exif.has_maker_note else []
    private += xmp.dropped_schemas(still.xmp or b"")
    blocks = {
        EXIF: exif.portable,
        XMP: still.xmp,
        ICC: still.icc_profile,
        CHROMATICITIES: still.chromaticities,
        EXTRAS: "\n".join(extras).encode(),
        PRIVATE: "\n".join(private).encode(),
    }
    return {kind: block for kind, block in blocks.items() if block}


def _to_frame(still: DecodedStill) -> Frame:
    """Return the picture as a frame with its colour tags. Those in an ICC profile come first."""
    primaries, transfer = still.primaries, still.transfer
    if cicp := ICC_CICP_TAG.search(still.icc_profile or b""):
        primaries, transfer = ord(cicp[1]), ord(cicp[2])
    colours = PixelFormat(
        primaries=primaries, transfer=transfer, is_premultiplied=still.is_premultiplied
    )
    return Frame.of(still.picture).with_colour_tags_of(colours)


def _report_damage(path: Path, picture: Array) -> None:
    """Warn of damage, and count the lost rows: decoders fill them with a single colour."""
    is_blank_row = (picture == picture[-1, -1]).reshape(len(picture), -1).all(axis=1)
    if is_blank_row.all():
        raise FishstreamError(f"{path} is damaged: none of the picture can be decoded")
    lost = int(np.argmin(is_blank_row[::-1]))
    extent = f"the last {lost} of {len(picture)} rows are lost" if lost else "parts are corrupt"
    log.warning("%s is damaged: %s", path, extent)
