"""Reads the EXIF of a still, and rewrites its metadata to be true of a reprojected picture."""

import math
from contextlib import suppress
from fractions import Fraction
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import cv2

from fishstream.geometry.space import Size, rotation
from fishstream.media.tags.spherical import crop_fields, xml_fields
from fishstream.media.tags.xmp import packet_for
from fishstream.settings import Settings

if TYPE_CHECKING:
    from PIL.Image import Exif

# A still's blocks of metadata, by the kinds below.
Metadata = dict[int, bytes]
EXIF, XMP = cv2.IMAGE_METADATA_EXIF, cv2.IMAGE_METADATA_XMP
ICC, CICP = cv2.IMAGE_METADATA_ICCP, cv2.IMAGE_METADATA_CICP
# OpenCV lacks these kinds. The last two hold a line of text for each thing that no output keeps.
CHROMATICITIES = 100  # of OpenEXR
EXTRAS = 101  # further pictures, depth maps and other attachments
PRIVATE = 102  # data that only the camera or the program that wrote it understands

EXIF_PREFIX = b"Exif\0\0"
# Tags, named as in the EXIF standard.
MAKE = 271
MODEL = 272
ORIENTATION = 274
EXIF_IFD = 34665
GPS_IFD = 34853
FOCAL_LENGTH = 37386
MAKER_NOTE = 37500
PIXEL_X_DIMENSION, PIXEL_Y_DIMENSION = 40962, 40963
INTEROPERABILITY_IFD = 40965
FOCAL_PLANE_RESOLUTIONS = (41486, 41487)
FOCAL_PLANE_RESOLUTION_UNIT = 41488
FOCAL_LENGTH_35MM = 41989
BODY_SERIAL_NUMBER = 42033
LENS_MODEL = 42036
GPS_IMG_DIRECTION_REF, GPS_IMG_DIRECTION = 16, 17
GPS_DEST_BEARING_REF, GPS_DEST_BEARING = 23, 24
# Values of tags.
UPRIGHT = 1
CENTIMETRES = 3

# Description, make, model, software, date, artist, rating, copyright, and Windows' five texts.
# The rest of the first IFD describes how the source's pixels were stored.
KEPT_TAGS = (270, MAKE, MODEL, 305, 306, 315, 18246, 33432, *range(40091, 40096))
# These hold offsets, which would be wrong in another file.
DROPPED_TAGS = (MAKER_NOTE, INTEROPERABILITY_IFD)
# Focal lengths, the lens's range of them, zoom, the sensor's resolution and the subject's place.
SOURCE_VIEW_TAGS = (
    *(FOCAL_LENGTH, FOCAL_LENGTH_35MM, 42034, 41988),
    *(*FOCAL_PLANE_RESOLUTIONS, FOCAL_PLANE_RESOLUTION_UNIT, 37396, 41492),
)
FILM_WIDTH_MM = 36
MAX_PITCH_SINE = math.sin(math.radians(89))  # a view nearer to a pole has no compass direction
PROJECTIONS_WITHOUT_DIRECTION = ("cubemap", "eac", "dual-fisheye")


class ExifSummary(NamedTuple):
    """What a source needs from the EXIF of a still."""

    portable: bytes = b""  # the tags that can be written into another file
    orientation: object = UPRIGHT
    camera: str = ""
    has_maker_note: bool = False


def read_exif(source: bytes | BinaryIO) -> ExifSummary:
    """Read a block of EXIF or a TIFF file. For damaged data Pillow raises errors of many kinds."""
    from PIL import Image

    exif = Image.Exif()
    if isinstance(source, bytes):
        exif.load(source)
    else:
        source.seek(0)
        exif.load_from_fp(source)
    portable = _portable_tags(exif)
    camera = f"{exif.get(MAKE, '')} {exif.get(MODEL, '')}"
    has_maker_note = MAKER_NOTE in exif.get_ifd(EXIF_IFD)
    content = portable.tobytes() if portable else b""
    return ExifSummary(content, exif.get(ORIENTATION), camera, has_maker_note)


def load_exif(content: bytes) -> "Exif":
    """Return the portable tags of a block of EXIF, with each IFD as an editable dictionary."""
    from PIL import Image

    exif = Image.Exif()
    exif.load(content)
    portable = _portable_tags(exif)
    portable.setdefault(EXIF_IFD, {})
    return portable


def _portable_tags(exif: "Exif") -> "Exif":
    """Return the tags that can be written into another file."""
    kept = type(exif)()
    kept.update({tag: exif[tag] for tag in KEPT_TAGS if tag in exif})
    for pointer in EXIF_IFD, GPS_IFD:
        tags = exif.get_ifd(pointer).items()
        if ifd := {tag: value for tag, value in tags if tag not in DROPPED_TAGS}:
            kept[pointer] = ifd
    return kept


def metadata_for(
    source: Metadata, size: Size, settings: Settings, location: bool = True
) -> Metadata:
    """Return the metadata for an output picture.

    Args:
        source: The metadata of the source picture.
        size: The size of the output picture.
        settings: The settings at that picture's moment, without keyframes.
        location: Whether the output may say where it was taken.
    """
    metadata = {kind: source[kind] for kind in (ICC, CHROMATICITIES) if kind in source}
    heading = _gpano_heading(source.get(XMP, b""))
    if EXIF in source:
        exif = load_exif(source[EXIF])
        if heading is None:
            heading = _gps_direction(exif)
        exif[ORIENTATION] = UPRIGHT
        _set_size_and_focal_length(exif, size, settings)
        _set_gps_direction(exif, settings)
        if not location:
            exif.pop(GPS_IFD, None)
        metadata[EXIF] = exif.tobytes().removeprefix(EXIF_PREFIX)
    gpano: dict[str, object] = {}
    if settings.is_spherical and not settings.is_stereo:  # GPano cannot describe two eyes
        gpano = {
            "ProjectionType": "equirectangular",
            "UsePanoramaViewer": "True",
            **crop_fields(size, settings),
            "PoseHeadingDegrees": 0.0 if heading is None else _compass(heading + settings.view.yaw),
        }
    if packet := packet_for(source.get(XMP, b""), gpano, location):
        metadata[XMP] = packet
    return metadata


def _set_size_and_focal_length(exif: "Exif", size: Size, settings: Settings) -> None:
    """Replace the source's optics. Only a single perspective view gets a focal length."""
    tags = {tag: value for tag, value in exif[EXIF_IFD].items() if tag not in SOURCE_VIEW_TAGS}
    tags[PIXEL_X_DIMENSION], tags[PIXEL_Y_DIMENSION] = size
    if settings.grid == (1, 1) and settings.view.projection == "perspective":
        focal_pixels = size[0] / 2 / math.tan(math.radians(settings.view.fov / 2))
        focal_35mm = round(FILM_WIDTH_MM * focal_pixels / max(size))
        if 0 < focal_35mm < 2**16:
            tags[FOCAL_LENGTH_35MM] = focal_35mm
        # That tag is an integer. An exact focal length needs an invented sensor size, which would
        # contradict a named camera.
        if MAKE not in exif and MODEL not in exif:
            pixels_per_mm = max(size) / FILM_WIDTH_MM
            tags[FOCAL_LENGTH] = _rational(focal_pixels / pixels_per_mm)
            tags[FOCAL_PLANE_RESOLUTION_UNIT] = CENTIMETRES
            tags |= dict.fromkeys(FOCAL_PLANE_RESOLUTIONS, _rational(10 * pixels_per_mm))
    exif[EXIF_IFD] = tags


def _set_gps_direction(exif: "Exif", settings: Settings) -> None:
    """Replace the camera's compass direction by the view's, or remove it if there is none."""
    direction = _gps_direction(exif)
    azimuth = _view_azimuth(settings)
    gps = exif.get(GPS_IFD, {})
    # Phones repeat the direction as a bearing.
    for tag in GPS_IMG_DIRECTION, GPS_DEST_BEARING_REF, GPS_DEST_BEARING:
        gps.pop(tag, None)
    if direction is None or azimuth is None:
        gps.pop(GPS_IMG_DIRECTION_REF, None)
    else:
        gps[GPS_IMG_DIRECTION] = _compass(direction + azimuth)


def _view_azimuth(settings: Settings) -> float | None:
    """Return how many degrees right of the camera the output looks, if it has one direction."""
    view = settings.view
    if len(settings.views) > 1 or view.projection in PROJECTIONS_WITHOUT_DIRECTION:
        return None
    right, down, forward = rotation(view.yaw, view.pitch, view.roll)[:, 2]
    if settings.camera.mount != "wall" or abs(down) > MAX_PITCH_SINE:
        return None
    return math.degrees(math.atan2(right, forward))


def _gps_direction(exif: "Exif") -> float | None:
    return _parse_degrees(exif.get(GPS_IFD, {}).get(GPS_IMG_DIRECTION))


def _gpano_heading(xmp: bytes) -> float | None:
    return _parse_degrees(xml_fields(xmp.decode(errors="replace")).get("PoseHeadingDegrees"))


def _parse_degrees(value: "str | float | None") -> float | None:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        if value is not None and math.isfinite(float(value)):
            return float(value) % 360
    return None


def _compass(degrees: float) -> float:
    """Round to two decimals in [0, 360). The rounding itself may reach 360."""
    return round(degrees % 360, 2) % 360


def _rational(number: float) -> object:
    """Return an EXIF rational. Pillow would store a float as a double, which EXIF lacks."""
    from PIL.TiffImagePlugin import IFDRational

    return IFDRational(Fraction(number).limit_denominator(10**4))
