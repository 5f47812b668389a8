"""Reads and writes the tags that make players show a picture as 360 or VR180.

These are Google's Spherical Video V1 (XML) and V2 (MP4 boxes or Matroska elements), and GPano (XMP
in stills), which shares its field names with V1.
"""

import logging
import math
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import BinaryIO

from fishstream.errors import FishstreamError
from fishstream.geometry.camera import (
    FRONT_HALF,
    NO_MARGINS,
    SIDE_BY_SIDE,
    TOP_BOTTOM,
    Margins,
    Pose,
)
from fishstream.geometry.space import Size
from fishstream.media.tags import mp4
from fishstream.media.tags.matroska import element
from fishstream.media.tags.mp4 import Box, boxes, make_box
from fishstream.settings import Settings

log = logging.getLogger(__name__)

SOFTWARE = "fishstream"
MARGIN_TOLERANCE = 0.001
MAX_TAG_BYTES = 2**16  # that are examined

# Spherical Video V1.
V1_UUID = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")
V1_XML = (
    '<?xml version="1.0"?><rdf:SphericalVideo'
    ' xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
    ' xmlns:GSpherical="http://ns.google.com/videos/1.0/spherical/">{}</rdf:SphericalVideo>'
)
V1_PACKINGS = {"left-right": SIDE_BY_SIDE, "top-bottom": TOP_BOTTOM}

# Spherical Video V2 in MP4.
VERSION_AND_FLAGS = bytes(4)
VR180_SIDE_BOUND = 0x40000000  # a quarter of the sphere in 0.32 fixed point, on either side
ST3D_MODES = {"top-bottom": 1, "left-right": 2}
VIDEO_ENTRY_HEADER_BYTES = 78  # in a video sample entry, before its boxes
BOXES_AFTER_V2 = (b"clap", b"pasp")
MP4_MESH = re.compile(rb"sv3d.*proj.*(mshp|ytmp)", re.DOTALL)  # ytmp is YouTube's own mesh

# Spherical Video V2 in Matroska: element IDs, then their values.
PROJECTION, PROJECTION_TYPE, PROJECTION_PRIVATE = 0x7670, 0x7671, 0x7672
STEREO_MODE, DISPLAY_WIDTH, DISPLAY_HEIGHT, DISPLAY_UNIT = 0x53B8, 0x54B0, 0x54BA, 0x54B2
TYPE_EQUIRECTANGULAR, TYPE_MESH = 1, 3
UNIT_PIXELS = 0
MATROSKA_STEREO_MODES = {"left-right": 1, "top-bottom": 3}
MATROSKA_SIGNATURE = bytes.fromhex("1a45dfa3")
MATROSKA_MESH = element(PROJECTION_TYPE, TYPE_MESH)

# FFmpeg's side data structures, and the values of their fields.
AV_SPHERICAL_MAPPING = struct.Struct("=i3i5I")  # projection, pose, margins, padding
AV_STEREO_3D = struct.Struct("=ii")  # packing, flags
AV_PROJECTIONS = ("equirectangular", "cubemap", "equirectangular", "half", "flat", "fisheye")
AV_PACKINGS = {1: SIDE_BY_SIDE, 2: TOP_BOTTOM}
AV_STEREO_FLAG_INVERT = 1  # the right eye comes first
POSE_UNITS_PER_DEGREE = 2**16
MARGIN_UNITS_PER_SPHERE = 2**32


@dataclass(frozen=True)
class SphericalMetadata:
    """What the tags of a file say about its projection, crop, stereo packing and pose."""

    projection: str = "flat"
    margins: Margins = NO_MARGINS
    stereo: str | None = None
    is_right_eye_first: bool = False
    pose: Pose = (0.0, 0.0, 0.0)
    padding: int = 0  # pixels around each face of a cube

    @classmethod
    def from_side_data(cls, mapping: bytes, stereo: bytes) -> "SphericalMetadata":
        """Parse FFmpeg's AVSphericalMapping and AVStereo3D. Either may be empty."""
        tag = cls()
        if len(mapping) >= AV_SPHERICAL_MAPPING.size:
            kind, *values, padding = AV_SPHERICAL_MAPPING.unpack_from(mapping)
            name = AV_PROJECTIONS[kind] if kind in range(len(AV_PROJECTIONS)) else "parametric"
            yaw, pitch, roll = (angle / POSE_UNITS_PER_DEGREE for angle in values[:3])
            left, top, right, bottom = (side / MARGIN_UNITS_PER_SPHERE for side in values[3:])
            tag = cls(name, (left, top, right, bottom), pose=(yaw, pitch, roll), padding=padding)
            if name == "half":
                tag = replace(tag, projection="equirectangular", margins=FRONT_HALF)
        if len(stereo) >= AV_STEREO_3D.size:
            packing, flags = AV_STEREO_3D.unpack_from(stereo)
            is_swapped = bool(flags & AV_STEREO_FLAG_INVERT)
            tag = replace(tag, stereo=AV_PACKINGS.get(packing), is_right_eye_first=is_swapped)
        return tag

    @classmethod
    def from_xml(cls, xml: str) -> "SphericalMetadata":
        """Parse GPano or Spherical Video V1."""
        fields = xml_fields(xml)
        # GPano's heading is a compass direction, and no player rotates the picture by it.
        pitch = _parse_angle(fields, "PosePitchDegrees", limit=90)
        roll = _parse_angle(fields, "PoseRollDegrees", limit=360)
        stereo = V1_PACKINGS.get(fields.get("StereoMode", ""))
        projection = fields.get("ProjectionType", "flat").lower()
        return cls(projection, _parse_margins(fields), stereo, pose=(0.0, pitch, roll))

    def completed_from(self, file: BinaryIO) -> "SphericalMetadata":
        """Add what FFmpeg does not report of a video file: a V1 tag's crop, or a mesh."""
        head = file.read(MAX_TAG_BYTES)
        if head.startswith(MATROSKA_SIGNATURE):
            return replace(self, projection="mesh") if MATROSKA_MESH in head else self
        v1_xml, sample_descriptions = _read_mp4_tags(file)
        if MP4_MESH.search(sample_descriptions):
            return replace(self, projection="mesh")
        if v1_xml and b"sv3d" not in sample_descriptions:  # V2 takes precedence
            v1 = SphericalMetadata.from_xml(v1_xml.decode(errors="replace"))
            return replace(v1, stereo=v1.stereo or self.stereo)
        return self


def xml_fields(xml: str) -> dict[str, str]:
    """Return the GPano and GSpherical fields, whether they are attributes or elements."""
    return dict(re.findall(r"""\b(?:GPano|GSpherical):(\w+)\s*(?:>|=\s*["'])\s*([-+\w.]+)""", xml))


def _parse_angle(fields: dict[str, str], name: str, limit: float) -> float:
    """Return a field in degrees. An impossible value gives a warning and 0."""
    with suppress(ValueError):
        angle = float(fields.get(name, 0))
        if abs(angle) <= limit:
            return math.remainder(angle, 360)
    log.warning("the tag %s is ignored, since %.20s is not a possible angle", name, fields[name])
    return 0.0


def _parse_margins(fields: dict[str, str]) -> Margins:
    """Return the fractions of the sphere that the crop fields leave out on each side."""
    horizontal = ("CroppedAreaLeft", "CroppedAreaImageWidth", "FullPanoWidth")
    vertical = ("CroppedAreaTop", "CroppedAreaImageHeight", "FullPanoHeight")
    try:
        left, width, full_width = (int(fields[f"{name}Pixels"]) for name in horizontal)
        top, height, full_height = (int(fields[f"{name}Pixels"]) for name in vertical)
        # The left edge only gives a heading, so a strip that wraps around can be centred.
        if not 0 <= left <= full_width - width:
            left = (full_width - width) // 2
        right = 1 - (left + width) / full_width
        bottom = 1 - (top + height) / full_height
        margins = left / full_width, top / full_height, right, bottom
    except (KeyError, ValueError, ArithmeticError):
        return NO_MARGINS
    return margins if min(margins) > -MARGIN_TOLERANCE else NO_MARGINS


def _read_mp4_tags(file: BinaryIO) -> tuple[bytes, bytes]:
    """Return the XML of a V1 tag, and the sample descriptions, which hold any V2 boxes."""
    v1_xml = b""
    descriptions = b""
    with suppress(FishstreamError):  # it is not an MP4 file
        moov = mp4.find_moov(file)
        for trak in [box for box in boxes(file, moov.body, moov.end) if box.kind == b"trak"]:
            for uuid in [box for box in boxes(file, trak.body, trak.end) if box.kind == b"uuid"]:
                content = mp4.read_body(file, uuid, MAX_TAG_BYTES)
                if content.startswith(V1_UUID):
                    v1_xml = content.removeprefix(V1_UUID)
            box = trak
            for kind in mp4.TRAK_TO_STSD:
                box = mp4.child(file, box, kind)
            descriptions = (descriptions + mp4.read_body(file, box, MAX_TAG_BYTES))[:MAX_TAG_BYTES]
    return v1_xml, descriptions


def add_spherical_boxes(file: BinaryIO, settings: Settings) -> None:
    """Add V1 and V2 tags to the first track of an MP4 file, which must be the video.

    The `moov` box follows the media data, so no chunk offset changes.
    """
    parents = mp4.sample_entries(file)[0]
    moov, trak, *_, entry = parents
    v2_position = _v2_position(file, entry)
    # The insertion further into the file goes first, so that the other position stays valid.
    mp4.insert(file, trak.end, _v1_box(settings), [moov, trak])
    mp4.insert(file, v2_position, _v2_boxes(settings), parents)


def spherical_elements(settings: Settings) -> dict[int, bytes | int]:
    """Return the V2 tags as children of Matroska's Video element, by their IDs."""
    projection = element(PROJECTION_TYPE, TYPE_EQUIRECTANGULAR)
    projection += element(PROJECTION_PRIVATE, _projection_bounds(settings))
    elements: dict[int, bytes | int] = {PROJECTION: projection}
    if settings.is_stereo:
        elements[STEREO_MODE] = MATROSKA_STEREO_MODES[_stereo_mode(settings)]
    if settings.is_stereo and settings.size:  # a stereo track states the size of one eye
        columns, rows = settings.grid
        elements[DISPLAY_WIDTH] = settings.size[0] // columns
        elements[DISPLAY_HEIGHT] = settings.size[1] // rows
        elements[DISPLAY_UNIT] = UNIT_PIXELS
    return elements


def crop_fields(size: Size, settings: Settings) -> dict[str, int]:
    """Return the V1 and GPano fields that place one eye's picture on the sphere."""
    columns, rows = settings.grid
    width, height = size[0] // columns, size[1] // rows
    is_half = settings.view.projection == "half-equirect"
    return {
        "FullPanoWidthPixels": 2 * width if is_half else width,
        "FullPanoHeightPixels": height,
        "CroppedAreaImageWidthPixels": width,
        "CroppedAreaImageHeightPixels": height,
        "CroppedAreaLeftPixels": width // 2 if is_half else 0,
        "CroppedAreaTopPixels": 0,
    }


def _stereo_mode(settings: Settings) -> str:
    """Return V1's name for the packing of a stereo output."""
    return "left-right" if settings.grid[0] == 2 else "top-bottom"


def _v1_box(settings: Settings) -> bytes:
    fields: dict[str, object] = {
        "Spherical": "true",
        "Stitched": "true",
        "StitchingSoftware": SOFTWARE,
        "ProjectionType": "equirectangular",
    }
    if settings.is_stereo:
        fields["StereoMode"] = _stereo_mode(settings)
    if settings.view.projection == "half-equirect" and settings.size:
        fields |= crop_fields(settings.size, settings)
    body = "".join(f"<GSpherical:{key}>{value}</GSpherical:{key}>" for key, value in fields.items())
    return make_box(b"uuid", V1_UUID, V1_XML.format(body).encode())


def _v2_boxes(settings: Settings) -> bytes:
    pose = make_box(b"prhd", VERSION_AND_FLAGS, struct.pack(">3i", 0, 0, 0))
    bounds = make_box(b"equi", _projection_bounds(settings))
    header = make_box(b"svhd", VERSION_AND_FLAGS, SOFTWARE.encode() + b"\0")
    spherical = make_box(b"sv3d", header, make_box(b"proj", pose, bounds))
    if not settings.is_stereo:
        return spherical
    mode = ST3D_MODES[_stereo_mode(settings)]
    return make_box(b"st3d", VERSION_AND_FLAGS, bytes([mode])) + spherical


def _v2_position(file: BinaryIO, entry: Box) -> int:
    """Return the file offset in a video sample entry at which the V2 boxes belong."""
    position = entry.body + VIDEO_ENTRY_HEADER_BYTES
    for box in boxes(file, position, entry.end):
        if box.kind in BOXES_AFTER_V2:
            break
        position = box.end
    return position


def _projection_bounds(settings: Settings) -> bytes:
    """Return how much of the sphere is left out at the top, bottom, left and right."""
    side = VR180_SIDE_BOUND if settings.view.projection == "half-equirect" else 0
    return VERSION_AND_FLAGS + struct.pack(">4I", 0, 0, side, side)
