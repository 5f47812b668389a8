"""HDR10's static data: the display that a video was mastered on, and its brightest light."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from fishstream.media.tags.matroska import element
from fishstream.media.tags.mp4 import make_box

# FFmpeg's AVMasteringDisplayMetadata, as ten fractions and two flags, and AVContentLightMetadata.
DISPLAY_DATA, LIGHT_DATA = struct.Struct("=20i2i"), struct.Struct("=2I")
STEPS_OF_COLOUR, STEPS_OF_NIT = 50000, 10000
LARGEST_SHORT = 2**16 - 1
# Matroska's elements. Those of the display are numbered in the order of `Hdr10.display`.
MAX_CLL, MAX_FALL, MASTERING, FIRST_OF_DISPLAY = 0x55BC, 0x55BD, 0x55D0, 0x55D1


class Hdr10(NamedTuple):
    # x and y of red, green, blue and white; then the most and the least light, in nits.
    display: tuple[float, ...] = ()
    light: tuple[int, ...] = ()  # of the brightest pixel and the brightest frame, in nits

    @classmethod
    def of(cls, side_data: Mapping[str, bytes]) -> "Hdr10":
        """From a decoded frame's side data."""
        display = side_data.get("MASTERING_DISPLAY_METADATA", b"")
        light = side_data.get("CONTENT_LIGHT_LEVEL", b"")
        levels = LIGHT_DATA.unpack_from(light) if len(light) >= LIGHT_DATA.size else ()
        return cls(_display(display), tuple(min(level, LARGEST_SHORT) for level in levels))

    def __bool__(self) -> bool:
        return bool(self.display or self.light)

    def parameters(self, encoder: str) -> dict[str, str]:
        """For the encoders that can put it into the video itself."""
        pattern = "G({},{})B({},{})R({},{})WP({},{})L({},{})"
        names = {
            "libx264": ("mastering-display", "cll"),
            "libx265": ("master-display", "max-cll"),
            "libsvtav1": ("mastering-display", "content-light"),
        }
        if encoder not in names:
            return {}
        numbers = self._green_first() if encoder == "libsvtav1" else self._steps()
        texts = pattern.format(*numbers) if numbers else "", ",".join(map(str, self.light))
        return {name: text for name, text in zip(names[encoder], texts, strict=True) if text}

    def boxes(self) -> bytes:
        display = self.display and make_box(b"mdcv", struct.pack(">8H2I", *self._steps()))
        light = self.light and make_box(b"clli", struct.pack(">2H", *self.light))
        return (display or b"") + (light or b"")

    def elements(self) -> bytes:
        """The children that it adds to Matroska's Colour."""
        numbered = enumerate(self.display, FIRST_OF_DISPLAY)
        display = b"".join(element(kind, struct.pack(">d", value)) for kind, value in numbered)
        light = b"".join(map(element, (MAX_CLL, MAX_FALL), self.light))
        return light + (element(MASTERING, display) if display else b"")

    def _green_first(self) -> list[float]:
        return [*self.display[2:6], *self.display[:2], *self.display[6:]]

    def _steps(self) -> list[int]:
        """As H.265 and MP4 count."""
        values = self._green_first()
        colours = [round(value * STEPS_OF_COLOUR) for value in values[:8]]
        return colours + [round(value * STEPS_OF_NIT) for value in values[8:]]


def _display(data: bytes) -> tuple[float, ...]:
    if len(data) < DISPLAY_DATA.size:
        return ()
    *parts, has_colours, has_light = DISPLAY_DATA.unpack_from(data)
    if not (has_colours and has_light and all(parts[1::2])):
        return ()
    *colours, least, most = (
        top / bottom for top, bottom in zip(parts[::2], parts[1::2], strict=True)
    )
    is_possible = all(0 <= each <= 1 for each in colours) and 0 <= least <= most <= LARGEST_SHORT
    return (*colours, most, least) if is_possible else ()
