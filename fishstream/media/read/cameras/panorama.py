"""Input that is tagged as a panorama or a stereo pair: Spherical Video V1 and V2, and GPano."""

import logging
import re
import struct
from contextlib import closing
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from fishstream.errors import FishstreamError
from fishstream.frames import Frame
from fishstream.geometry.space import Size
from fishstream.media.read.source import Frames, Source
from fishstream.profiles.schema import Profile
from fishstream.settings import is_within_limits, too_large

log = logging.getLogger(__name__)

Margins = tuple[float, float, float, float]  # left, top, right, bottom, as fractions of the sphere

WHOLE: Margins = (0, 0, 0, 0)
FRONT_HALF: Margins = (0.25, 0, 0.25, 0)
MARGIN_TOLERANCE = 0.001
SIDE_BY_SIDE, TOP_BOTTOM = "left-right", "top-bottom"

# FFmpeg's AVSphericalMapping and AVStereo3D, and the values of their first fields.
MAPPING = struct.Struct("=i3i4I")  # projection, pose, margins
STEREO = struct.Struct("=ii")  # packing, flags
PROJECTIONS = ("equirectangular", "cubemap", "equirectangular", "half", "flat", "fisheye")
PACKINGS = {1: SIDE_BY_SIDE, 2: TOP_BOTTOM}
RIGHT_EYE_FIRST = 1


@dataclass(frozen=True)
class SphereTag:
    projection: str = "flat"
    margins: Margins = WHOLE  # what the picture leaves out
    stereo: str | None = None
    is_right_eye_first: bool = False
    has_pose: bool = False

    @classmethod
    def from_side_data(cls, mapping: bytes, stereo: bytes) -> "SphereTag":
        tag = cls()
        if len(mapping) >= MAPPING.size:
            kind, yaw, pitch, roll, left, top, right, bottom = MAPPING.unpack_from(mapping)
            name = PROJECTIONS[kind] if kind in range(len(PROJECTIONS)) else "parametric"
            margins = left / 2**32, top / 2**32, right / 2**32, bottom / 2**32
            tag = cls(name, margins, has_pose=any((yaw, pitch, roll)))
            tag = cls("equirectangular", FRONT_HALF) if name == "half" else tag
        if len(stereo) >= STEREO.size:
            packing, flags = STEREO.unpack_from(stereo)
            is_swapped = bool(flags & RIGHT_EYE_FIRST)
            tag = replace(tag, stereo=PACKINGS.get(packing), is_right_eye_first=is_swapped)
        return tag

    @classmethod
    def from_xml(cls, xml: str) -> "SphereTag":
        """From GPano or from Spherical Video V1, which share their field names."""
        fields = xml_fields(xml)
        stereo = fields.get("StereoMode")
        stereo = stereo if stereo in PACKINGS.values() else None
        return cls(fields.get("ProjectionType", "flat").lower(), _margins(fields), stereo)


def xml_fields(xml: str) -> dict[str, str]:
    """XMP may hold a field as an attribute or as an element."""
    return dict(re.findall(r"""\b(?:GPano|GSpherical):(\w+)\s*(?:>|=\s*["'])\s*([-\w.]+)""", xml))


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


def as_tagged(source: Source, tag: SphereTag) -> tuple[Source, Profile] | None:
    """The source as its tag says to read it, or None if the tag says nothing."""
    name = source.info.name
    if tag.projection in ("flat", "fisheye") and tag.stereo:
        packing = {"stacked": tag.stereo == TOP_BOTTOM, "swap_lenses": tag.is_right_eye_first}
        return source, Profile({"layout": "stereo-fisheye", **packing})
    if tag.projection in ("flat", "fisheye"):
        return None
    if tag.projection != "equirectangular":
        advice = "remove the tag and give --from, if one of its layouts fits"
        raise FishstreamError(f"{name} is tagged as {tag.projection}, which is not read; {advice}")
    if tag.stereo:
        log.warning("%s is a stereo panorama (%s); only its left eye is read", name, tag.stereo)
    if tag.has_pose:
        log.warning("the pose in the tag of %s is not applied; use --yaw, --pitch, --roll", name)
    is_half = np.allclose(tag.margins, FRONT_HALF, atol=MARGIN_TOLERANCE)
    is_filled = is_half or np.allclose(tag.margins, WHOLE, atol=MARGIN_TOLERANCE)
    if tag.stereo or not is_filled:
        source = Panorama(source, replace(tag, margins=WHOLE) if is_filled else tag)
    return source, Profile({"layout": "half-equirect" if is_half else "equirect"})


class Panorama(Source):
    """One eye of a source, with black where a partial panorama leaves the sphere out."""

    def __init__(self, source: Source, tag: SphereTag) -> None:
        self._source, self._tag = source, tag
        self.info = replace(source.info, size=self._canvas(self._eye(source.samples(1)[0]).size))

    def frames(self, start: Fraction = Fraction(0), end: Fraction | None = None) -> Frames:
        with closing(self._source.frames(start, end)) as frames:
            yield from (self._padded(self._eye(frame)) for frame in frames)

    def samples(self, count: int) -> list[Frame]:
        return [self._padded(self._eye(frame)) for frame in self._source.samples(count)]

    def _eye(self, frame: Frame) -> Frame:
        if self._tag.stereo is None or min(frame.size) < 4:
            return frame
        axis = int(self._tag.stereo == SIDE_BY_SIDE)
        planes = []
        for plane in frame.planes:
            half = -(-plane.shape[axis] // 2)
            part = slice(-half, None) if self._tag.is_right_eye_first else slice(half)
            planes.append(np.ascontiguousarray(plane[:, part] if axis else plane[part]))
        return replace(frame, planes=tuple(planes), owner=None)

    def _canvas(self, size: Size) -> Size:
        left, top, right, bottom = self._tag.margins
        shares = np.clip([1 - left - right, 1 - top - bottom], MARGIN_TOLERANCE, 1)
        canvas = round(size[0] / shares[0]), round(size[1] / shares[1])
        if not is_within_limits(canvas):
            raise FishstreamError(f"the sphere of {self._source.info.name} is {too_large(canvas)}")
        return canvas

    def _padded(self, frame: Frame) -> Frame:
        if self._tag.margins == WHOLE:
            return frame
        padded = Frame.empty(self._canvas(frame.size), frame.format)
        corner = np.round(np.multiply(self._tag.margins[:2], padded.size)).astype(int)
        corner = np.clip(corner, 0, np.subtract(padded.size, frame.size))
        corner -= corner % frame.format.chroma_step
        layouts = frame.format.planes(frame.size)
        for index, (target, plane) in enumerate(zip(padded.planes, frame.planes, strict=True)):
            left, top = corner // layouts[index].step
            target[:] = frame.format.black[index]
            target[top : top + plane.shape[0], left : left + plane.shape[1]] = plane
        return replace(padded, time=frame.time, duration=frame.duration)
