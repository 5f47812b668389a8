"""Reading the tags of a panorama or a stereo pair: Spherical Video V1 and V2, and GPano."""

import logging
import math
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import BinaryIO

from fishstream.errors import FishstreamError
from fishstream.geometry.camera import FRONT_HALF, SIDE_BY_SIDE, TOP_BOTTOM, WHOLE, Margins, Pose
from fishstream.media.tags.matroska import element
from fishstream.media.tags.mp4 import Box, boxes, child, whole_file
from fishstream.media.tags.video import PROJECTION_TYPE, V1_UUID

log = logging.getLogger(__name__)

MARGIN_TOLERANCE = 0.001
V1_PACKINGS = {"left-right": SIDE_BY_SIDE, "top-bottom": TOP_BOTTOM}

# FFmpeg's AVSphericalMapping and AVStereo3D, and the values of their first fields.
MAPPING = struct.Struct("=i3i5I")  # projection, pose, margins, padding
STEREO = struct.Struct("=ii")  # packing, flags
PROJECTIONS = ("equirectangular", "cubemap", "equirectangular", "half", "flat", "fisheye")
PACKINGS = {1: SIDE_BY_SIDE, 2: TOP_BOTTOM}
RIGHT_EYE_FIRST = 1
POSE_UNIT = 2**16  # to a degree
MARGIN_UNIT = 2**32  # to the whole sphere

LONGEST_TAG = 2**16  # bytes that are looked at
MATROSKA_START = bytes.fromhex("1a45dfa3")
MATROSKA_MESH = element(PROJECTION_TYPE, 3)
MP4_MESH = re.compile(rb"sv3d.*proj.*(mshp|ytmp)", re.DOTALL)  # the second is YouTube's own


@dataclass(frozen=True)
class SphereTag:
    projection: str = "flat"
    margins: Margins = WHOLE
    stereo: str | None = None
    is_right_eye_first: bool = False
    pose: Pose = (0.0, 0.0, 0.0)
    padding: int = 0  # pixels around each face of a cube

    @classmethod
    def from_side_data(cls, mapping: bytes, stereo: bytes) -> "SphereTag":
        tag = cls()
        if len(mapping) >= MAPPING.size:
            kind, *angles, left, top, right, bottom, padding = MAPPING.unpack_from(mapping)
            name = PROJECTIONS[kind] if kind in range(len(PROJECTIONS)) else "parametric"
            yaw, pitch, roll = (angle / POSE_UNIT for angle in angles)
            left, top, right, bottom = (side / MARGIN_UNIT for side in (left, top, right, bottom))
            tag = cls(name, (left, top, right, bottom), pose=(yaw, pitch, roll), padding=padding)
            if name == "half":
                tag = replace(tag, projection="equirectangular", margins=FRONT_HALF)
        if len(stereo) >= STEREO.size:
            packing, flags = STEREO.unpack_from(stereo)
            is_swapped = bool(flags & RIGHT_EYE_FIRST)
            tag = replace(tag, stereo=PACKINGS.get(packing), is_right_eye_first=is_swapped)
        return tag

    @classmethod
    def from_xml(cls, xml: str) -> "SphereTag":
        """From GPano or from Spherical Video V1, which share their field names."""
        fields = xml_fields(xml)
        # GPano's heading is by the compass, and no player turns the picture by it.
        pitch = _degrees(fields, "PosePitchDegrees", most=90)
        roll = _degrees(fields, "PoseRollDegrees", most=360)
        stereo = V1_PACKINGS.get(fields.get("StereoMode", ""))
        projection = fields.get("ProjectionType", "flat").lower()
        return cls(projection, _margins(fields), stereo, pose=(0.0, pitch, roll))

    def completed_from(self, file: BinaryIO) -> "SphereTag":
        """With what FFmpeg passes over in a video file: the crop of a V1 tag, and a mesh."""
        head = file.read(LONGEST_TAG)
        if head.startswith(MATROSKA_START):
            return replace(self, projection="mesh") if MATROSKA_MESH in head else self
        v1, samples = _mp4_tags(file)
        if MP4_MESH.search(samples):
            return replace(self, projection="mesh")
        if v1 and b"sv3d" not in samples:  # V2 wins
            stated = SphereTag.from_xml(v1.decode(errors="replace"))
            return replace(stated, stereo=stated.stereo or self.stereo)
        return self


def xml_fields(xml: str) -> dict[str, str]:
    """XMP may hold a field as an attribute or as an element."""
    return dict(re.findall(r"""\b(?:GPano|GSpherical):(\w+)\s*(?:>|=\s*["'])\s*([-+\w.]+)""", xml))


def _degrees(fields: dict[str, str], name: str, most: float) -> float:
    """A tagged angle, or 0 if the tag holds none that a camera can have."""
    with suppress(ValueError):
        angle = float(fields.get(name, 0))
        if abs(angle) <= most:
            return math.remainder(angle, 360)
    log.warning("the tag %s is ignored, since %.20s is not a possible angle", name, fields[name])
    return 0.0


def _margins(fields: dict[str, str]) -> Margins:
    names = ("CroppedAreaLeft", "CroppedAreaImageWidth", "FullPanoWidth")
    names_down = ("CroppedAreaTop", "CroppedAreaImageHeight", "FullPanoHeight")
    try:
        left, width, full_width = (int(fields[f"{name}Pixels"]) for name in names)
        top, height, full_height = (int(fields[f"{name}Pixels"]) for name in names_down)
        # Where a strip starts only tells its heading, so one that wraps around is centred.
        left = left if 0 <= left <= full_width - width else (full_width - width) // 2
        right, bottom = 1 - (left + width) / full_width, 1 - (top + height) / full_height
        margins = left / full_width, top / full_height, right, bottom
    except (KeyError, ValueError, ArithmeticError):
        return WHOLE
    return margins if min(margins) > -MARGIN_TOLERANCE else WHOLE


def _mp4_tags(file: BinaryIO) -> tuple[bytes, bytes]:
    """The XML of a V1 tag, and the sample descriptions, which hold V2."""
    v1 = samples = b""
    with suppress(FishstreamError):  # no MP4
        movie = child(file, whole_file(file), b"moov")
        for track in [box for box in boxes(file, movie.body, movie.end) if box.kind == b"trak"]:
            for box in [box for box in boxes(file, track.body, track.end) if box.kind == b"uuid"]:
                if (content := _body(file, box)).startswith(V1_UUID):
                    v1 = content.removeprefix(V1_UUID)
            box = track
            for name in (b"mdia", b"minf", b"stbl", b"stsd"):
                box = child(file, box, name)
            samples = (samples + _body(file, box))[:LONGEST_TAG]
    return v1, samples


def _body(file: BinaryIO, box: Box) -> bytes:
    file.seek(box.body)
    return file.read(min(box.end - box.body, LONGEST_TAG))
