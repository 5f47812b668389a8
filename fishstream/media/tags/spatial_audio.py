"""Reads and writes Google's Spatial Audio box, `SA3D`, which marks an audio track as ambisonic."""

import re
import struct
from typing import BinaryIO, NamedTuple

from fishstream.media.tags.mp4 import Box, boxes, make_box, read_body

# Version, type, order, channel ordering, normalisation and channel count. The channel map follows.
SA3D_HEADER = struct.Struct(">BBIBBI")
HEAD_LOCKED_FLAG = 0x80  # in the type
MAX_ORDER = 7
# The bytes in an audio sample entry before its boxes, by QuickTime's version of the entry.
ENTRY_HEADER_BYTES = {0: 28, 1: 44, 2: 64}
ENTRY_VERSION = slice(8, 10)


class AmbisonicLayout(NamedTuple):
    """The channels of an ambisonic track, whose components have ACN order and SN3D weights."""

    order: int
    # The channel of each component. Two more are head-locked stereo, which is never rotated.
    channel_map: tuple[int, ...]

    @classmethod
    def from_layout_name(cls, name: str, channels: int) -> "AmbisonicLayout | None":
        """Parse FFmpeg's name for a channel layout, if that is ambisonic."""
        found = re.fullmatch(r"ambisonic ([1-7])(\+stereo)?", name)
        return cls(int(found[1]), tuple(range(channels))) if found else None

    @classmethod
    def from_entry(cls, file: BinaryIO, entry: Box) -> "AmbisonicLayout | None":
        """Read the `SA3D` box in an audio track's sample entry, if it has one."""
        version = int.from_bytes(read_body(file, entry, ENTRY_VERSION.stop)[ENTRY_VERSION])
        children = boxes(file, entry.body + ENTRY_HEADER_BYTES.get(version, 0), entry.end)
        box = next((box for box in children if box.kind == b"SA3D"), None)
        return cls._from_box(read_body(file, box)) if box else None

    @classmethod
    def _from_box(cls, body: bytes) -> "AmbisonicLayout | None":
        if len(body) < SA3D_HEADER.size:
            return None
        version, kind, order, ordering, normalisation, channels = SA3D_HEADER.unpack_from(body)
        is_supported = not any((version, kind & ~HEAD_LOCKED_FLAG, ordering, normalisation))
        is_complete = 1 <= order <= MAX_ORDER and channels - (order + 1) ** 2 in (0, 2)
        if not (is_supported and is_complete) or len(body) < SA3D_HEADER.size + 4 * channels:
            return None
        channel_map = struct.unpack_from(f">{channels}I", body, SA3D_HEADER.size)
        return cls(order, channel_map) if sorted(channel_map) == list(range(channels)) else None

    @property
    def components(self) -> int:
        return (self.order + 1) ** 2

    @property
    def has_head_locked_stereo(self) -> bool:
        return len(self.channel_map) > self.components

    @property
    def name(self) -> str:
        """FFmpeg's name for this channel layout."""
        return f"ambisonic {self.order}" + ("+stereo" if self.has_head_locked_stereo else "")

    def in_acn_order(self) -> "AmbisonicLayout":
        """Return the layout of a track whose channels have been sorted by component."""
        return self._replace(channel_map=tuple(sorted(self.channel_map)))

    def mp4_box(self) -> bytes:
        channels = len(self.channel_map)
        kind = HEAD_LOCKED_FLAG if self.has_head_locked_stereo else 0
        header = SA3D_HEADER.pack(0, kind, self.order, 0, 0, channels)
        return make_box(b"SA3D", header, struct.pack(f">{channels}I", *self.channel_map))
