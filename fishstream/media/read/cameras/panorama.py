"""What a tag of a panorama or a stereo pair declares of a source's geometry."""

from typing import Any

import numpy as np

from fishstream.errors import FishstreamError, reason
from fishstream.geometry.camera import FRONT_HALF, SIDE_BY_SIDE, TOP_BOTTOM, WHOLE
from fishstream.media.read.source import SourceInfo
from fishstream.media.tags.spherical import MARGIN_TOLERANCE, SphericalMetadata
from fishstream.profiles.schema import Profile

LAYOUT_BY_PROJECTION = {
    "equirectangular": "equirect",
    "cubemap": "cubemap",
    "eac": "eac",
    "equi-angular": "eac",
    "mesh": "eac",  # a mesh for one eye is how YouTube tags it
}
FACES_ACROSS = 3
MOST_PADDING = 0.25


def declared_by(tag: SphericalMetadata, source: SourceInfo) -> Profile | None:
    """None if the tag says nothing."""
    if source.has_timeline and source.files:
        try:
            with source.files[0].open("rb") as file:
                tag = tag.completed_from(file)
        except OSError as error:
            raise FishstreamError(f"cannot read {source.name}: {reason(error)}") from None
    if tag.projection in ("flat", "fisheye", "mesh") and tag.stereo:
        packing = {"stacked": tag.stereo == TOP_BOTTOM, "swap_lenses": tag.is_right_eye_first}
        return Profile({"layout": "stereo-fisheye", **packing})
    if tag.projection in ("flat", "fisheye"):
        return None
    if tag.projection not in LAYOUT_BY_PROJECTION:
        advice = "remove the tag and give --from, if one of its layouts fits"
        cause = f"is tagged as {tag.projection}, which is not read"
        raise FishstreamError(f"{source.name} {cause}; {advice}")
    top = _coverage(tag, source)
    if tag.stereo:
        top |= {"stereo": tag.stereo, "swap_lenses": tag.is_right_eye_first}
    if any(tag.pose):
        top["pose"] = tag.pose
    return Profile(top)


def _coverage(tag: SphericalMetadata, source: SourceInfo) -> dict[str, Any]:
    """The layout, and how much of the picture and of the sphere it takes."""
    layout = LAYOUT_BY_PROJECTION[tag.projection]
    if layout == "cubemap" and tag.padding:
        face_width = source.size[0] / FACES_ACROSS / (2 if tag.stereo == SIDE_BY_SIDE else 1)
        return {"layout": layout, "padding": min(tag.padding / face_width, MOST_PADDING)}
    if layout != "equirect" or np.allclose(tag.margins, WHOLE, atol=MARGIN_TOLERANCE):
        return {"layout": layout}
    if np.allclose(tag.margins, FRONT_HALF, atol=MARGIN_TOLERANCE):
        return {"layout": "half-equirect"}
    return {"layout": layout, "margins": tuple(max(margin, 0.0) for margin in tag.margins)}
