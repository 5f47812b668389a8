"""What a still says beside its pixels, and what of that is true of a picture made from it."""

import math
from contextlib import suppress
from fractions import Fraction
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import cv2

from fishstream.geometry.space import Size, rotation
from fishstream.media.tags.sphere import xml_fields
from fishstream.media.tags.video import crop_fields
from fishstream.media.tags.xmp import packet_for
from fishstream.settings import Settings

if TYPE_CHECKING:
    from PIL.Image import Exif

Metadata = dict[int, bytes]
EXIF, XMP = cv2.IMAGE_METADATA_EXIF, cv2.IMAGE_METADATA_XMP
ICC, CICP = cv2.IMAGE_METADATA_ICCP, cv2.IMAGE_METADATA_CICP
# Kinds of our own. The last two have a line of text for each thing that no output keeps.
CHROMATICITIES = 100  # OpenEXR's
EXTRAS = 101  # further pictures and the like
PRIVATE = 102  # what only the camera or the program that wrote it understands

EXIF_PREFIX = b"Exif\0\0"
MAKE, MODEL, ORIENTATION = 271, 272, 274
UPRIGHT = 1
EXIF_DIRECTORY, GPS_DIRECTORY = 34665, 34853
PIXELS_ACROSS, PIXELS_DOWN, FOCAL_LENGTH_35MM = 40962, 40963, 41989
FOCAL_LENGTH, SENSOR_DENSITIES, SENSOR_UNIT, CENTIMETRES = 37386, (41486, 41487), 41488, 3
DIRECTION_NORTH, DIRECTION, BEARING_NORTH, BEARING = 16, 17, 23, 24
# Description, make, model, software, date, artist, rating, copyright, and Windows' five texts.
# The rest of the first directory tells how the old pixels were stored.
KEPT_TAGS = (270, MAKE, MODEL, 305, 306, 315, 18246, 33432, *range(40091, 40096))
# The maker's note and the interoperability directory hold offsets that would no longer be true.
MAKER_NOTE = 37500
DROPPED_TAGS = (MAKER_NOTE, 40965)
# Focal lengths, the lens's range of them, zoom, the sensor's resolution and the subject's place.
OLD_VIEW_TAGS = (FOCAL_LENGTH, FOCAL_LENGTH_35MM, 42034, 41988, *range(41486, 41489), 37396, 41492)
FILM_WIDTH = 36  # millimetres
STEEPEST = math.sin(math.radians(89))  # a view nearer to a pole has no direction
UNAIMED_PROJECTIONS = ("cubemap", "eac", "dual-fisheye")


class ExifFacts(NamedTuple):
    portable: bytes = b""
    orientation: object = UPRIGHT
    camera: str = ""
    has_maker_note: bool = False


def read_exif(source: bytes | BinaryIO) -> ExifFacts:
    """From a block of EXIF or a TIFF file. Damage raises errors of many kinds."""
    from PIL import Image

    exif = Image.Exif()
    if isinstance(source, bytes):
        exif.load(source)
    else:
        source.seek(0)
        exif.load_from_fp(source)
    portable = _portable(exif)
    camera = f"{exif.get(MAKE, '')} {exif.get(MODEL, '')}"
    has_note = MAKER_NOTE in exif.get_ifd(EXIF_DIRECTORY)
    return ExifFacts(
        portable.tobytes() if portable else b"", exif.get(ORIENTATION), camera, has_note
    )


def load_exif(content: bytes) -> "Exif":
    from PIL import Image

    exif = Image.Exif()
    exif.load(content)
    loaded = _portable(exif)
    loaded.setdefault(EXIF_DIRECTORY, {})
    return loaded


def _portable(exif: "Exif") -> "Exif":
    """What can be written into another file."""
    kept = type(exif)()
    kept.update({tag: exif[tag] for tag in KEPT_TAGS if tag in exif})
    for pointer in EXIF_DIRECTORY, GPS_DIRECTORY:
        directory = {k: v for k, v in exif.get_ifd(pointer).items() if k not in DROPPED_TAGS}
        if directory:
            kept[pointer] = directory
    return kept


def metadata_for(
    source: Metadata, size: Size, settings: Settings, location: bool = True
) -> Metadata:
    """For an output of one moment's settings. Without `location` it tells no position."""
    metadata = {kind: source[kind] for kind in (ICC, CHROMATICITIES) if kind in source}
    heading = _stated_heading(source.get(XMP, b""))
    if EXIF in source:
        exif = load_exif(source[EXIF])
        heading = _stated_direction(exif) if heading is None else heading
        _describe_view(exif, size, settings)
        if not location:
            exif.pop(GPS_DIRECTORY, None)
        metadata[EXIF] = exif.tobytes().removeprefix(EXIF_PREFIX)
    panorama: dict[str, object] = {}
    if settings.is_spherical and not settings.is_stereo:  # GPano cannot describe two eyes
        panorama = {
            "ProjectionType": "equirectangular",
            "UsePanoramaViewer": "True",
            **crop_fields(size, settings),
            "PoseHeadingDegrees": 0.0 if heading is None else _compass(heading + settings.view.yaw),
        }
    if packet := packet_for(source.get(XMP, b""), panorama, location):
        metadata[XMP] = packet
    return metadata


def _describe_view(exif: "Exif", size: Size, settings: Settings) -> None:
    exif[ORIENTATION] = UPRIGHT
    photo = {tag: value for tag, value in exif[EXIF_DIRECTORY].items() if tag not in OLD_VIEW_TAGS}
    photo |= {PIXELS_ACROSS: size[0], PIXELS_DOWN: size[1]}
    if settings.grid == (1, 1) and settings.view.projection == "perspective":
        pixels = size[0] / 2 / math.tan(math.radians(settings.view.fov / 2))
        millimetres = round(FILM_WIDTH * pixels / max(size))
        photo |= {FOCAL_LENGTH_35MM: millimetres} if 0 < millimetres < 2**16 else {}
        # That is a whole number. The exact one needs a sensor, which a named camera contradicts.
        if MAKE not in exif and MODEL not in exif:
            density = max(size) / FILM_WIDTH
            photo |= {FOCAL_LENGTH: _rational(pixels / density), SENSOR_UNIT: CENTIMETRES}
            photo |= dict.fromkeys(SENSOR_DENSITIES, _rational(10 * density))
    exif[EXIF_DIRECTORY] = photo
    direction, turn = _stated_direction(exif), _turn(settings)
    gps = exif.get(GPS_DIRECTORY, {})
    for tag in DIRECTION, BEARING_NORTH, BEARING:  # phones repeat the direction as a bearing
        gps.pop(tag, None)
    if direction is None or turn is None:
        gps.pop(DIRECTION_NORTH, None)
    else:
        gps[DIRECTION] = _compass(direction + turn)


def _rational(number: float) -> object:
    """Pillow would store a float as a double, which EXIF does not have."""
    from PIL.TiffImagePlugin import IFDRational

    return IFDRational(Fraction(number).limit_denominator(10**4))


def _turn(settings: Settings) -> float | None:
    """Degrees to the right of the camera's own direction, if the output has one of its own."""
    view = settings.view
    if len(settings.views) > 1 or view.projection in UNAIMED_PROJECTIONS:
        return None
    right, down, ahead = rotation(view.yaw, view.pitch, view.roll)[:, 2]
    if settings.camera.mount != "wall" or abs(down) > STEEPEST:
        return None
    return math.degrees(math.atan2(right, ahead))


def _stated_direction(exif: "Exif") -> float | None:
    return _angle(exif.get(GPS_DIRECTORY, {}).get(DIRECTION))


def _stated_heading(xmp: bytes) -> float | None:
    return _angle(xml_fields(xmp.decode(errors="replace")).get("PoseHeadingDegrees"))


def _angle(value: "str | float | None") -> float | None:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        if value is not None and math.isfinite(float(value)):
            return float(value) % 360
    return None


def _compass(degrees: float) -> float:
    return round(degrees % 360, 2) % 360
