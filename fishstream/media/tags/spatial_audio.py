"""Google's Spatial Audio box, `SA3D`, which marks a sound track as ambisonic: ACN and SN3D."""

import re
import struct
from typing import BinaryIO, NamedTuple

from fishstream.media.tags.mp4 import Box, boxes, make_box, read_body

# Version, type, order, channel ordering, normalisation, channels. The channel map follows.
HEADER = struct.Struct(">BBIBBI")
HEAD_LOCKED = 0x80  # in the type
HIGHEST_ORDER = 7
# Bytes in a sound sample entry before its boxes, by QuickTime's version of the entry.
ENTRY_HEADERS = {0: 28, 1: 44, 2: 64}
VERSION_PLACE = slice(8, 10)


class Ambisonics(NamedTuple):
    order: int
    # The channel of each component. Any two more are stereo that does not turn with the head.
    channel_map: tuple[int, ...]

    @classmethod
    def from_layout(cls, name: str, channels: int) -> "Ambisonics | None":
        """From FFmpeg's name for a layout."""
        found = re.fullmatch(r"ambisonic ([1-7])(\+stereo)?", name)
        return cls(int(found[1]), tuple(range(channels))) if found else None

    @classmethod
    def from_entry(cls, file: BinaryIO, entry: Box) -> "Ambisonics | None":
        """From the sample entry of a sound track."""
        version = int.from_bytes(read_body(file, entry, VERSION_PLACE.stop)[VERSION_PLACE])
        inside = boxes(file, entry.body + ENTRY_HEADERS.get(version, 0), entry.end)
        box = next((box for box in inside if box.kind == b"SA3D"), None)
        return cls.from_box(read_body(file, box)) if box else None

    @classmethod
    def from_box(cls, body: bytes) -> "Ambisonics | None":
        if len(body) < HEADER.size:
            return None
        version, kind, order, ordering, normalisation, channels = HEADER.unpack_from(body)
        is_known = not any((version, kind & ~HEAD_LOCKED, ordering, normalisation))
        is_complete = 1 <= order <= HIGHEST_ORDER and channels - (order + 1) ** 2 in (0, 2)
        if not (is_known and is_complete) or len(body) < HEADER.size + 4 * channels:
            return None
        channel_map = struct.unpack_from(f">{channels}I", body, HEADER.size)
        return cls(order, channel_map) if sorted(channel_map) == list(range(channels)) else None

    @property
    def components(self) -> int:
        return (self.order + 1) ** 2

    @property
    def has_head_locked_stereo(self) -> bool:
        return len(self.channel_map) > self.components

    @property
    def layout(self) -> str:
        return f"ambisonic {self.order}" + "+stereo" * self.has_head_locked_stereo

    def in_order(self) -> "Ambisonics":
        return self._replace(channel_map=tuple(sorted(self.channel_map)))

    def box(self) -> bytes:
        channels = len(self.channel_map)
        kind = HEAD_LOCKED * self.has_head_locked_stereo
        header = HEADER.pack(0, kind, self.order, 0, 0, channels)
        return make_box(b"SA3D", header, struct.pack(f">{channels}I", *self.channel_map))
