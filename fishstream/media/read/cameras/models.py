"""Cameras that name themselves in a file's metadata, and the built-in profile of each."""

import re
from itertools import islice
from typing import BinaryIO, NamedTuple

from fishstream.media.tags.mp4 import Box, boxes, whole_file
from fishstream.profiles.files import built_in_profiles, load_profile
from fishstream.profiles.schema import Profile

MOST_BOXES = 1000
LONGEST_LABEL = 4096  # larger boxes hold thumbnails and sensor logs
ASPECT_TOLERANCE = 0.04


class Model(NamedTuple):
    pattern: str
    aspect: float  # of a frame with both lenses; the same cameras also record flat pictures
    profile: str | None  # None where the camera has stitched the picture already


MODELS = (
    Model(r"RICOH THETA S", 16 / 9, "theta-s"),
    Model(r"RICOH THETA S", 2, None),
    Model(r"SM-C200|SM-R210|GEAR ?360", 2, "gear-360"),
    Model(r"\bFUSION\b|FS1\.\d\d\.\d\d", 2.07, "gopro-fusion"),
    Model(r"Insta360|Arashi Vision", 2, "insta360"),
)


def built_in(name: str) -> Profile:
    """By its path, since a file of the same name in the working folder would come first."""
    return load_profile(built_in_profiles()[name])


def profile_for(label: str, aspect: float) -> Profile | None:
    """For the camera that `label`, any text from the metadata, names."""
    for model in MODELS:
        is_shape = abs(aspect / model.aspect - 1) < ASPECT_TOLERANCE
        if is_shape and re.search(model.pattern, label, re.IGNORECASE):
            return built_in(model.profile) if model.profile else Profile({"layout": "equirect"})
    return None


def user_data(file: BinaryIO) -> str:
    """The small boxes in an MP4 file's `udta`. Makers have their own, which FFmpeg passes over."""
    found = [whole_file(file)]
    for kind in b"moov", b"udta":
        found = [box for box in _children(file, found[:1]) if box.kind == kind]
    labels = []
    for box in _children(file, found[:1]):
        # `meta` holds what people type, such as a title, and FFmpeg reads it anyway.
        if box.end - box.body <= LONGEST_LABEL and box.kind not in (b"meta", b"\xa9nam"):
            file.seek(box.body)
            labels.append(file.read(box.end - box.body).decode("latin-1"))
    return "\n".join(labels)


def _children(file: BinaryIO, parents: list[Box]) -> list[Box]:
    return [box for each in parents for box in islice(boxes(file, each.body, each.end), MOST_BOXES)]
