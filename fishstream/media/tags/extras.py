"""What a muxer cannot be told, and is added to the finished file."""

import struct
from dataclasses import dataclass, field
from typing import BinaryIO

from fishstream.media.tags import mp4
from fishstream.media.tags.gps_track import BYTES_PER_FIX, add_gps_track
from fishstream.media.tags.hdr10 import Hdr10
from fishstream.media.tags.mp4 import make_box
from fishstream.media.tags.spatial_audio import Ambisonics
from fishstream.media.telemetry.samples import Fix

UTF8_TEXT = struct.pack(">2I", 1, 0)  # a value's type, and its language
ENGLISH = 0x15C7
BYTES_PER_KEY = 32


@dataclass
class Extras:
    hdr10: Hdr10 = field(default_factory=Hdr10)
    # Only MP4 and MOV take these:
    ambisonics: dict[int, Ambisonics] = field(default_factory=dict)  # by the track's place
    keys: dict[str, str] = field(default_factory=dict)  # tags that have no box of their own
    location: str = ""  # in ISO 6709
    fixes: list[Fix] = field(default_factory=list)  # on the output's clock
    duration: float = 0.0  # of the video

    @property
    def size(self) -> int:
        """Roughly the bytes of the parts that may be large."""
        texts = sum(BYTES_PER_KEY + len((key + text).encode()) for key, text in self.keys.items())
        return texts + BYTES_PER_FIX * len(self.fixes)

    def add_to_mp4(self, file: BinaryIO) -> None:
        """The index follows the media data, so no offset moves."""
        if self.hdr10:
            mp4.append(file, mp4.sample_entries(file)[0], self.hdr10.boxes())
        for place, ambisonics in self.ambisonics.items():
            mp4.append(file, mp4.sample_entries(file)[place], ambisonics.box())
        if self.location:  # as phones write it; FFmpeg's own box for MP4 is coarser
            text = self.location.encode()
            box = make_box(b"\xa9xyz", struct.pack(">2H", len(text), ENGLISH), text)
            movie = mp4.movie_of(file)
            mp4.append(file, [movie, mp4.child(file, movie, b"udta")], box)
        if self.keys:
            mp4.append(file, [mp4.movie_of(file)], _keys_box(self.keys))
        if fixes := [fix for fix in self.fixes if fix.time < self.duration]:
            add_gps_track(file, fixes, self.duration)


def _keys_box(tags: dict[str, str]) -> bytes:
    """QuickTime's metadata: a list of names, and values that refer to them by number."""
    names = [make_box(b"mdta", name.encode()) for name in tags]
    values = [
        make_box(number.to_bytes(4), make_box(b"data", UTF8_TEXT, text.encode()))
        for number, text in enumerate(tags.values(), 1)
    ]
    return make_box(
        b"meta",
        make_box(b"hdlr", struct.pack(">8x4s14x", b"mdta")),
        make_box(b"keys", struct.pack(">4xI", len(names)), *names),
        make_box(b"ilst", *values),
    )
