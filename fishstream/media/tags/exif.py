"""What a still says beside its pixels: EXIF, XMP and a colour profile, by way of Pillow."""

import io
import logging
import struct
import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cv2

from fishstream.errors import FishstreamError
from fishstream.geometry.space import Size
from fishstream.media.tags.sphere import xml_fields
from fishstream.media.tags.video import crop_fields
from fishstream.settings import Settings

if TYPE_CHECKING:
    from PIL.Image import Exif

log = logging.getLogger(__name__)

Metadata = dict[int, bytes]
EXIF, XMP, ICC = cv2.IMAGE_METADATA_EXIF, cv2.IMAGE_METADATA_XMP, cv2.IMAGE_METADATA_ICCP

JPEG, PNG = b"\xff\xd8\xff", b"\x89PNG"
EXIF_PREFIX = b"Exif\0\0"
APP0, APP1 = b"\xff\xe0", b"\xff\xe1"
JPEG_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
PNG_XMP_KEY = "XML:com.adobe.xmp"
PNG_HEADER_BYTES = 33
LONGEST_EXIF = 65527  # one JPEG segment

WIDTH, HEIGHT, MAKE, MODEL, ORIENTATION = 256, 257, 271, 272, 274
TIFF_TAGS = {XMP: 700, ICC: 34675}
EXIF_DIRECTORY, GPS_DIRECTORY = 34665, 34853
PIXELS_ACROSS, PIXELS_DOWN = 40962, 40963
# Description, make, model, software, date, artist, rating and copyright. The rest of the first
# directory tells how the old pixels were stored.
KEPT_TAGS = (270, MAKE, MODEL, 305, 306, 315, 18246, 33432)
# The maker's note and the interoperability directory hold offsets that would no longer be true.
DROPPED_TAGS = (37500, 40965)

TIFF_HEADER = struct.Struct("<4sI")
TIFF_COUNT = struct.Struct("<H")
TIFF_ENTRY = struct.Struct("<H10s")

GPANO = (
    '<?xpacket begin="\ufeff" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">'
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:GPano="http://ns.google.com/photos/1.0/panorama/">{}'
    '</rdf:Description></rdf:RDF></x:xmpmeta><?xpacket end="w"?>'
)


class Header(NamedTuple):
    size: Size  # as stored
    orientation: object  # EXIF's code, where the decoder does not apply it
    camera: str
    metadata: Metadata


def read_header(path: Path) -> Header:
    """Without decoding a pixel."""
    from PIL import Image, JpegImagePlugin, PngImagePlugin

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        signature = file.read(len(PNG))
        is_tiff = not signature.startswith((JPEG, PNG))
        file.seek(0)
        exif = Image.Exif()
        try:
            if is_tiff:
                exif.load_from_fp(file)
                size = int(exif[WIDTH]), int(exif[HEIGHT])
                found = {kind: exif.get(tag) for kind, tag in TIFF_TAGS.items()}
            else:
                is_png = signature == PNG
                image = (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(
                    file
                )
                size = image.size
                profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
                xmp = image.info.get("xmp") or image.info.get(PNG_XMP_KEY, "").encode() or None
                found = {XMP: xmp, ICC: profile}
        except Exception:  # Pillow's parsers raise errors of many kinds
            raise FishstreamError(f"{path} is a damaged or unsupported picture") from None
        metadata = {kind: value for kind, value in found.items() if isinstance(value, bytes)}
        try:
            if not is_tiff:
                exif.load(image.info.get("exif", b""))
            orientation = None if is_tiff else exif.get(ORIENTATION)
            camera = f"{exif.get(MAKE, '')} {exif.get(MODEL, '')}"
            metadata |= {EXIF: _portable(exif).tobytes()} if exif else {}
        except Exception:
            log.warning("the EXIF data of %s is damaged, and is left out", path)
            return Header(size, None, "", metadata)
    return Header(size, orientation, camera, metadata)


def _portable(exif: "Exif") -> "Exif":
    """What stays true of another picture made from this one."""
    kept = type(exif)()
    kept.update({tag: exif[tag] for tag in KEPT_TAGS if tag in exif})
    for pointer in EXIF_DIRECTORY, GPS_DIRECTORY:
        directory = {k: v for k, v in exif.get_ifd(pointer).items() if k not in DROPPED_TAGS}
        if directory:
            kept[pointer] = directory
    return kept


def metadata_for(source: Metadata, size: Size, settings: Settings) -> Metadata:
    """For an output. Of the source's XMP only the heading is kept."""
    metadata = {ICC: source[ICC]} if ICC in source else {}
    if EXIF in source and len(source[EXIF]) < LONGEST_EXIF:
        exif = _load(source[EXIF])
        exif[ORIENTATION] = 1
        exif[EXIF_DIRECTORY] |= {PIXELS_ACROSS: size[0], PIXELS_DOWN: size[1]}
        metadata[EXIF] = exif.tobytes().removeprefix(EXIF_PREFIX)
    if settings.is_spherical and not settings.is_stereo:  # GPano cannot describe two eyes
        fields = {
            "ProjectionType": "equirectangular",
            "UsePanoramaViewer": "True",
            **crop_fields(size, settings),
            "PoseHeadingDegrees": _heading(source.get(XMP, b""), settings.view.yaw),
        }
        body = "".join(f"<GPano:{key}>{value}</GPano:{key}>" for key, value in fields.items())
        metadata[XMP] = GPANO.format(body).encode()
    return metadata


def _heading(xmp: bytes, yaw: float) -> float:
    try:
        return round(10 * (float(xml_fields(xmp.decode())["PoseHeadingDegrees"]) + yaw)) % 3600 / 10
    except (KeyError, ValueError, OverflowError):
        return 0.0


def _load(content: bytes) -> "Exif":
    from PIL import Image

    exif = Image.Exif()
    exif.load(content)
    loaded = _portable(exif)
    loaded.setdefault(EXIF_DIRECTORY, {})
    return loaded


def with_xmp(content: bytes, xmp: bytes) -> bytes:
    """A JPEG or a PNG with XMP in front of its pixels."""
    if content.startswith(PNG):
        chunk = b"iTXt" + PNG_XMP_KEY.encode() + bytes(5) + xmp  # not compressed, in no language
        framed = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
        return content[:PNG_HEADER_BYTES] + framed + content[PNG_HEADER_BYTES:]
    position = 2
    while content[position : position + 2] in (APP0, APP1):  # JFIF and EXIF must come first
        position += 2 + int.from_bytes(content[position + 2 : position + 4])
    body = JPEG_XMP_PREFIX + xmp
    return content[:position] + APP1 + (2 + len(body)).to_bytes(2) + body + content[position:]


def tag_tiff(tiff: bytes, metadata: Metadata) -> bytes:
    """OpenCV writes no metadata into a TIFF, so a longer directory is put at its end."""
    from PIL import TiffImagePlugin, TiffTags

    signature, first = TIFF_HEADER.unpack_from(tiff)
    added = TiffImagePlugin.ImageFileDirectory_v2(prefix=signature[:2])
    added.update(_load(metadata[EXIF]) if EXIF in metadata else {})
    for kind, tag in TIFF_TAGS.items():
        if kind in metadata:
            added.tagtype[tag] = TiffTags.BYTE if kind == XMP else TiffTags.UNDEFINED
            added[tag] = metadata[kind]
    file = io.BytesIO(tiff)
    start = file.seek(len(tiff) + len(tiff) % 2)  # offsets must be even
    packed = added.tobytes(start)
    file.write(packed + bytes(len(packed) % 2))
    entries = sorted((_entries(packed, 0) | _entries(tiff, first)).items())
    merged = file.tell()
    file.write(TIFF_COUNT.pack(len(entries)))
    file.write(b"".join(TIFF_ENTRY.pack(*entry) for entry in entries) + bytes(4))
    file.seek(0)
    file.write(TIFF_HEADER.pack(signature, merged))
    return file.getvalue()


def _entries(content: bytes, directory: int) -> dict[int, bytes]:
    (count,) = TIFF_COUNT.unpack_from(content, directory)
    start = directory + TIFF_COUNT.size
    return dict(TIFF_ENTRY.iter_unpack(content[start : start + count * TIFF_ENTRY.size]))
