"""Works out the geometry that a source's metadata declares, and returns it as a profile.

There are three kinds of evidence: spherical video or GPano tags, the calibration in an Insta360
trailer, and the name of a camera that has a built-in profile.
"""

import logging
import re
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import av
import numpy as np
from av.container import InputContainer

from fishstream.errors import FishstreamError, reason
from fishstream.geometry.camera import FRONT_HALF, NO_MARGINS, SIDE_BY_SIDE, TOP_BOTTOM
from fishstream.media.pyav import text_tags
from fishstream.media.read.container import size_of, video_tracks
from fishstream.media.read.filenames import lens_file_of
from fishstream.media.read.insta360_trailer import Insta360Calibration, read_metadata
from fishstream.media.read.source import SourceInfo, SourceTags
from fishstream.media.tags.mp4 import MAX_BOXES, Box, boxes, whole_file
from fishstream.media.tags.spherical import MARGIN_TOLERANCE, SphericalMetadata
from fishstream.profiles.files import built_in_profiles, load_profile
from fishstream.profiles.schema import Profile

log = logging.getLogger(__name__)

CAMERA_TAGS = ("make", "model", "firmware")  # the ends of keys, to which makers add a prefix
MAX_LABEL_BYTES = 4096  # larger boxes hold thumbnails and sensor logs
ASPECT_TOLERANCE = 0.04
# Ranges of width over height.
ONE_LENS_ASPECTS = (0.9, 1.15)
TWO_LENS_ASPECTS = (1.9, 2.1)
GOPRO_MAX_ASPECTS = (2.95, 3.2)  # of one track: three cube faces and the repeated columns

LAYOUT_BY_PROJECTION = {
    "equirectangular": "equirect",
    "cubemap": "cubemap",
    "eac": "eac",
    "equi-angular": "eac",
    "mesh": "eac",  # YouTube tags EAC as a mesh for one eye
}
CUBE_FACES_ACROSS = 3
MAX_CUBE_PADDING = 0.25  # of a face's width


class _KnownCamera(NamedTuple):
    pattern: str  # a regular expression for its name in the metadata
    aspect: float  # of a frame with both lenses; the same cameras also record flat pictures
    profile: str | None  # None if the camera has stitched the picture already


KNOWN_CAMERAS = (
    _KnownCamera(r"RICOH THETA S", 16 / 9, "theta-s"),
    _KnownCamera(r"RICOH THETA S", 2, None),
    _KnownCamera(r"SM-C200|SM-R210|GEAR ?360", 2, "gear-360"),
    _KnownCamera(r"\bFUSION\b|FS1\.\d\d\.\d\d", 2.07, "gopro-fusion"),
    _KnownCamera(r"Insta360|Arashi Vision", 2, "insta360"),
)


def read_track_tags(
    container: InputContainer, stream: av.VideoStream, side_data: dict[str, bytes]
) -> SourceTags:
    """Collect a video track's metadata. `side_data` is that of its first frame, by type."""
    file_tags = text_tags(container.metadata)
    track_tags = text_tags(stream.metadata)
    mapping = side_data.get("SPHERICAL", b"")
    spherical = SphericalMetadata.from_side_data(mapping, side_data.get("STEREO3D", b""))
    if not mapping and "spherical-video" in track_tags:  # FFmpeg leaves Matroska's V1 as text
        spherical = SphericalMetadata.from_xml(track_tags["spherical-video"])
    sizes = [size_of(track) for track in video_tracks(container)]
    return SourceTags(
        camera_label=" ".join(text for key, text in file_tags.items() if key.endswith(CAMERA_TAGS)),
        spherical=spherical,
        track_name=f"{track_tags.get('title', '')} {track_tags.get('handler_name', '')}",
        video_tracks=len(sizes),
        same_size_tracks=sizes.count(size_of(stream)),
    )


def profile_of_stream(info: SourceInfo, tags: SourceTags) -> Profile:
    """Return the profile of a stream, which has a file's tags but no trailer."""
    by_name = profile_for(tags.camera_label, _aspect(info))
    return profile_from_spherical_metadata(tags.spherical, info) or by_name or Profile()


def profile_of_picture(info: SourceInfo, tags: SourceTags) -> Profile:
    """Return the profile of a file that has all its lenses in one picture."""
    calibration = read_calibration(info)
    if calibration and calibration.lenses and has_aspect(info, TWO_LENS_ASPECTS):
        is_front_right = info.has_timeline and calibration.has_front_right_in_video
        return calibration.side_by_side(is_front_right)
    maker = "" if calibration is None else "Insta360"
    return _profile_by_name(info, [maker, tags.camera_label], _aspect(info)) or Profile()


def profile_of_lens_pair(
    front: SourceInfo, back: SourceInfo, pair: SourceInfo, front_tags: SourceTags
) -> Profile:
    """Return the profile of `pair`, in which `back` and `front` stand side by side."""
    # Only the camera's own front lens has a trailer, but the user may have swapped the files.
    for info in front, back:
        calibration = read_calibration(info)
        if calibration and calibration.lenses and has_aspect(pair, TWO_LENS_ASPECTS):
            if info is back:
                calibration = calibration.with_lenses_swapped()
            return calibration.side_by_side(is_front_right=True)
    by_name: Profile | None
    if lens_file := lens_file_of(front.files[0]):
        by_name = _built_in(lens_file.profile)
    else:
        by_name = _profile_by_name(front, [front_tags.camera_label], _aspect(pair))
    if by_name and by_name.top["layout"] == "dual-fisheye":
        return by_name
    return Profile({"layout": "dual-fisheye"})


def read_calibration(info: SourceInfo) -> Insta360Calibration | None:
    """Return the calibration in a file's Insta360 trailer, or None if it has no trailer."""
    path = info.files[0]
    try:
        with path.open("rb") as file:
            metadata = read_metadata(file)
    except (FishstreamError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
    if metadata is None:
        return None
    calibration = Insta360Calibration.read(metadata, is_video=info.has_timeline)
    if not calibration.lenses:
        log.warning("the Insta360 trailer of %s has no usable calibration of two lenses", path)
    return calibration


def has_aspect(info: SourceInfo, limits: tuple[float, float]) -> bool:
    return limits[0] < _aspect(info) < limits[1]


def _aspect(info: SourceInfo) -> float:
    return info.size[0] * info.pixel_aspect / info.size[1]


def profile_for(label: str, aspect: float) -> Profile | None:
    """Return the profile of the camera that `label`, any text from the metadata, names."""
    for camera in KNOWN_CAMERAS:
        has_its_shape = abs(aspect / camera.aspect - 1) < ASPECT_TOLERANCE
        if has_its_shape and re.search(camera.pattern, label, re.IGNORECASE):
            return _built_in(camera.profile) if camera.profile else Profile({"layout": "equirect"})
    return None


def _profile_by_name(info: SourceInfo, labels: list[str], aspect: float) -> Profile | None:
    """Look for a known camera's name in the labels, and in the file's user data."""
    with info.files[0].open("rb") as file:
        return profile_for("\n".join([*labels, read_user_data(file)]), aspect)


def _built_in(name: str) -> Profile:
    """Load a built-in profile by its path, since a file in the working folder may have its name."""
    return load_profile(built_in_profiles()[name])


def read_user_data(file: BinaryIO) -> str:
    """Return the small boxes in an MP4 file's `udta` as text. FFmpeg skips the makers' own."""
    found = [whole_file(file)]
    for kind in b"moov", b"udta":
        found = [box for box in _children(file, found[:1]) if box.kind == kind]
    labels = []
    for box in _children(file, found[:1]):
        # `meta` holds what people type, such as a title, and FFmpeg reads it anyway.
        if box.end - box.body <= MAX_LABEL_BYTES and box.kind not in (b"meta", b"\xa9nam"):
            file.seek(box.body)
            labels.append(file.read(box.end - box.body).decode("latin-1"))
    return "\n".join(labels)


def _children(file: BinaryIO, parents: list[Box]) -> list[Box]:
    return [box for each in parents for box in islice(boxes(file, each.body, each.end), MAX_BOXES)]


def profile_from_spherical_metadata(tag: SphericalMetadata, info: SourceInfo) -> Profile | None:
    """Return the profile that a panorama's or a stereo pair's tag states, or None without one."""
    if info.has_timeline and info.files:
        try:
            with info.files[0].open("rb") as file:
                tag = tag.completed_from(file)
        except OSError as error:
            raise FishstreamError(f"cannot read {info.name}: {reason(error)}") from None
    if tag.projection in ("flat", "fisheye", "mesh") and tag.stereo:
        packing = {"stacked": tag.stereo == TOP_BOTTOM, "swap_lenses": tag.is_right_eye_first}
        return Profile({"layout": "stereo-fisheye", **packing})
    if tag.projection in ("flat", "fisheye"):
        return None
    if tag.projection not in LAYOUT_BY_PROJECTION:
        advice = "remove the tag and give --from, if one of its layouts fits"
        cause = f"is tagged as {tag.projection}, which is not supported"
        raise FishstreamError(f"{info.name} {cause}; {advice}")
    keys = _layout_and_coverage(tag, info)
    if tag.stereo:
        keys |= {"stereo": tag.stereo, "swap_lenses": tag.is_right_eye_first}
    if any(tag.pose):
        keys["pose"] = tag.pose
    return Profile(keys)


def _layout_and_coverage(tag: SphericalMetadata, info: SourceInfo) -> dict[str, Any]:
    """Return the profile's keys for the layout, a cube's padding and a panorama's margins."""
    layout = LAYOUT_BY_PROJECTION[tag.projection]
    if layout == "cubemap" and tag.padding:
        eyes_across = 2 if tag.stereo == SIDE_BY_SIDE else 1
        face_width = info.size[0] / CUBE_FACES_ACROSS / eyes_across
        return {"layout": layout, "padding": min(tag.padding / face_width, MAX_CUBE_PADDING)}
    if layout != "equirect" or np.allclose(tag.margins, NO_MARGINS, atol=MARGIN_TOLERANCE):
        return {"layout": layout}
    if np.allclose(tag.margins, FRONT_HALF, atol=MARGIN_TOLERANCE):
        return {"layout": "half-equirect"}
    return {"layout": layout, "margins": tuple(max(margin, 0.0) for margin in tag.margins)}
