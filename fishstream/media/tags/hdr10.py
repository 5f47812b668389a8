"""Converts HDR10 static metadata from FFmpeg's side data to encoder options and container tags."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from fishstream.media.tags.matroska import element
from fishstream.media.tags.mp4 import make_box

AV_MASTERING_DISPLAY = struct.Struct("=20i2i")  # ten fractions and two flags
AV_CONTENT_LIGHT = struct.Struct("=2I")
# H.265 and MP4 store fixed-point numbers.
UNITS_PER_CHROMATICITY = 50000
UNITS_PER_NIT = 10000
MAX_UINT16 = 2**16 - 1
# Matroska's element IDs. From PRIMARY_RED_X on they are in the order of `Hdr10Metadata.display`.
MAX_CLL, MAX_FALL, MASTERING_METADATA, PRIMARY_RED_X = 0x55BC, 0x55BD, 0x55D0, 0x55D1
# Each encoder's parameters for the mastering display and for the content light level.
ENCODER_PARAMETERS = {
    "libx264": ("mastering-display", "cll"),
    "libx265": ("master-display", "max-cll"),
    "libsvtav1": ("mastering-display", "content-light"),
}
DISPLAY_PARAMETER = "G({},{})B({},{})R({},{})WP({},{})L({},{})"


class Hdr10Metadata(NamedTuple):
    """The mastering display and the content light level. It is false if both are absent."""

    # The x and y of red, green, blue and white, then the highest and lowest luminance in nits.
    display: tuple[float, ...] = ()
    light: tuple[int, ...] = ()  # MaxCLL and MaxFALL: the brightest pixel and frame, in nits

    @classmethod
    def from_side_data(cls, side_data: Mapping[str, bytes]) -> "Hdr10Metadata":
        """Parse a decoded frame's side data."""
        display = side_data.get("MASTERING_DISPLAY_METADATA", b"")
        light = side_data.get("CONTENT_LIGHT_LEVEL", b"")
        levels = AV_CONTENT_LIGHT.unpack_from(light) if len(light) >= AV_CONTENT_LIGHT.size else ()
        return cls(_parse_display(display), tuple(min(level, MAX_UINT16) for level in levels))

    def __bool__(self) -> bool:
        return bool(self.display or self.light)

    def encoder_parameters(self, encoder: str) -> dict[str, str]:
        """Return the parameters that put it into the bitstream, if the encoder has any."""
        if encoder not in ENCODER_PARAMETERS:
            return {}
        display_key, light_key = ENCODER_PARAMETERS[encoder]
        parameters = {}
        if self.display:
            numbers = self._in_gbr_order() if encoder == "libsvtav1" else self._as_fixed_point()
            parameters[display_key] = DISPLAY_PARAMETER.format(*numbers)
        if self.light:
            parameters[light_key] = ",".join(map(str, self.light))
        return parameters

    def mp4_boxes(self) -> bytes:
        """Return the boxes that it adds to the video's sample entry."""
        boxes = b""
        if self.display:
            boxes += make_box(b"mdcv", struct.pack(">8H2I", *self._as_fixed_point()))
        if self.light:
            boxes += make_box(b"clli", struct.pack(">2H", *self.light))
        return boxes

    def matroska_elements(self) -> bytes:
        """Return the children that it adds to Matroska's Colour element."""
        by_id = enumerate(self.display, PRIMARY_RED_X)
        display = b"".join(element(kind, struct.pack(">d", value)) for kind, value in by_id)
        light = b"".join(map(element, (MAX_CLL, MAX_FALL), self.light))
        return light + (element(MASTERING_METADATA, display) if display else b"")

    def _in_gbr_order(self) -> list[float]:
        return [*self.display[2:6], *self.display[:2], *self.display[6:]]

    def _as_fixed_point(self) -> list[int]:
        values = self._in_gbr_order()
        chromaticities = [round(value * UNITS_PER_CHROMATICITY) for value in values[:8]]
        return chromaticities + [round(value * UNITS_PER_NIT) for value in values[8:]]


def _parse_display(data: bytes) -> tuple[float, ...]:
    """Parse AVMasteringDisplayMetadata. Incomplete or impossible values give nothing."""
    if len(data) < AV_MASTERING_DISPLAY.size:
        return ()
    *terms, has_primaries, has_luminance = AV_MASTERING_DISPLAY.unpack_from(data)
    numerators, denominators = terms[::2], terms[1::2]
    if not (has_primaries and has_luminance and all(denominators)):
        return ()
    values = [top / bottom for top, bottom in zip(numerators, denominators, strict=True)]
    *chromaticities, lowest, highest = values
    if all(0 <= each <= 1 for each in chromaticities) and 0 <= lowest <= highest <= MAX_UINT16:
        return (*chromaticities, highest, lowest)
    return ()
