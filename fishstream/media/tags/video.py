"""The tags that make players show a video as 360 or VR180: Spherical Video V1 and V2."""

import struct
from pathlib import Path
from typing import BinaryIO

from fishstream.geometry.space import Size
from fishstream.media.tags.extras import Extras
from fishstream.media.tags.matroska import element, set_video_elements
from fishstream.media.tags.mp4 import Box, boxes, insert, make_box, sample_entries
from fishstream.settings import Settings

SOFTWARE = "fishstream"
V1_UUID = bytes.fromhex("ffcc8263f8554a938814587a02521fdd")
V1_XML = (
    '<?xml version="1.0"?><rdf:SphericalVideo'
    ' xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
    ' xmlns:GSpherical="http://ns.google.com/videos/1.0/spherical/">{}</rdf:SphericalVideo>'
)
VERSION_AND_FLAGS = bytes(4)
QUARTER = 0x40000000  # as a 0.32 fraction; VR180 leaves that much out on either side
LEFT_RIGHT, TOP_BOTTOM = 2, 1
VIDEO_ENTRY_HEADER = 78  # bytes in a video sample entry before its boxes
AFTER_THE_TAGS = (b"clap", b"pasp")

# Matroska's elements, and their values.
PROJECTION, PROJECTION_TYPE, PROJECTION_PRIVATE = 0x7670, 0x7671, 0x7672
STEREO_MODE, DISPLAY_WIDTH, DISPLAY_HEIGHT, DISPLAY_UNIT = 0x53B8, 0x54B0, 0x54BA, 0x54B2
EQUIRECTANGULAR, PIXELS = 1, 0
MATROSKA_STEREO_MODES = {LEFT_RIGHT: 1, TOP_BOTTOM: 3}


def tag_video(path: Path, muxer: str, settings: Settings, extras: Extras | None = None) -> None:
    """Tag a finished file, in place: as spherical if its picture is, and with the extras."""
    extras = extras or Extras()
    with path.open("r+b") as file:
        if muxer in ("mp4", "mov"):
            if settings.is_spherical:
                _tag_mp4(file, settings)
            extras.add_to_mp4(file)
        elif settings.is_spherical or extras.hdr10:
            elements = _matroska_elements(settings) if settings.is_spherical else {}
            set_video_elements(file, elements, extras.hdr10.elements())


def crop_fields(size: Size, settings: Settings) -> dict[str, int]:
    """Where one eye's picture lies on the sphere, as V1 and GPano both put it."""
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


def _matroska_elements(settings: Settings) -> dict[int, bytes | int]:
    kind = element(PROJECTION_TYPE, EQUIRECTANGULAR)
    elements: dict[int, bytes | int] = {
        PROJECTION: kind + element(PROJECTION_PRIVATE, _bounds(settings))
    }
    if settings.is_stereo:
        elements[STEREO_MODE] = MATROSKA_STEREO_MODES[_stereo_mode(settings)]
    if settings.is_stereo and settings.size:  # a stereo track states the size of one eye
        columns, rows = settings.grid
        elements[DISPLAY_WIDTH] = settings.size[0] // columns
        elements[DISPLAY_HEIGHT] = settings.size[1] // rows
        elements[DISPLAY_UNIT] = PIXELS
    return elements


def _tag_mp4(file: BinaryIO, settings: Settings) -> None:
    """The index follows the media data and video is its first track, so no offset moves."""
    parents = sample_entries(file)[0]
    movie, track, *_, entry = parents
    position = _place_in_entry(file, entry)
    # The later insertion goes first, so that the earlier position still holds.
    insert(file, track.end, _v1_box(settings), [movie, track])
    insert(file, position, _v2_boxes(settings), parents)


def _place_in_entry(file: BinaryIO, entry: Box) -> int:
    position = entry.body + VIDEO_ENTRY_HEADER
    for box in boxes(file, position, entry.end):
        if box.kind in AFTER_THE_TAGS:
            break
        position = box.end
    return position


def _stereo_mode(settings: Settings) -> int:
    if not settings.is_stereo:
        return 0
    return LEFT_RIGHT if settings.grid[0] == 2 else TOP_BOTTOM


def _v1_box(settings: Settings) -> bytes:
    fields: dict[str, object] = {
        "Spherical": "true",
        "Stitched": "true",
        "StitchingSoftware": SOFTWARE,
        "ProjectionType": "equirectangular",
    }
    if settings.is_stereo:
        fields["StereoMode"] = (
            "left-right" if _stereo_mode(settings) == LEFT_RIGHT else "top-bottom"
        )
    if settings.view.projection == "half-equirect" and settings.size:
        fields |= crop_fields(settings.size, settings)
    body = "".join(f"<GSpherical:{key}>{value}</GSpherical:{key}>" for key, value in fields.items())
    return make_box(b"uuid", V1_UUID, V1_XML.format(body).encode())


def _bounds(settings: Settings) -> bytes:
    side = QUARTER if settings.view.projection == "half-equirect" else 0
    return VERSION_AND_FLAGS + struct.pack(">4I", 0, 0, side, side)


def _v2_boxes(settings: Settings) -> bytes:
    pose = make_box(b"prhd", VERSION_AND_FLAGS, struct.pack(">3i", 0, 0, 0))
    bounds = make_box(b"equi", _bounds(settings))
    header = make_box(b"svhd", VERSION_AND_FLAGS, SOFTWARE.encode() + b"\0")
    stereo = make_box(b"st3d", VERSION_AND_FLAGS, bytes([_stereo_mode(settings)]))
    spherical = make_box(b"sv3d", header, make_box(b"proj", pose, bounds))
    return stereo + spherical if settings.is_stereo else spherical
