"""One line of the account, and what is known when it is drawn up."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from av.container import InputContainer
from av.stream import Stream

from fishstream.media.pyav import text_tags
from fishstream.media.tags import mp4
from fishstream.media.tags.spatial_audio import AmbisonicLayout
from fishstream.media.write.encoders import Encoder
from fishstream.media.write.sink import Job

if TYPE_CHECKING:
    from fishstream.media.write.carry.side_writer import SideWriter

KEPT, TRANSFORMED, LEFT_OUT = "kept", "transformed", "left out"
MP4_MUXERS, MATROSKA_MUXERS = ("mp4", "mov"), ("matroska", "webm")
FORMAT_NAMES = {"matroska": "Matroska", "webm": "WebM", "mpegts": "MPEG-TS"}
TRACK_TAGS = ("language", "title")


class Entry(NamedTuple):
    """An item of the source. It comes through only by `carry`, so the report cannot be wrong."""

    item: str
    carry: Callable[["SideWriter"], None] | None = None
    note: str = ""  # how it is changed, or why it is left out
    needs_warning: bool = True  # if it is left out

    @property
    def fate(self) -> str:
        return LEFT_OUT if self.carry is None else TRANSFORMED if self.note else KEPT


def stripped(item: str) -> Entry:
    return Entry(item, note="--no-location", needs_warning=False)


def with_the_video(_: "SideWriter") -> None:
    """Carries what the video's own encoding sees to."""


@dataclass(frozen=True)
class Conversion:
    """All that decides what becomes of an item."""

    job: Job
    source: InputContainer
    muxer: str
    encoder: Encoder
    is_file: bool  # so it can be tagged once it is closed

    @property
    def is_mp4(self) -> bool:
        return self.muxer in MP4_MUXERS

    @property
    def is_file_format(self) -> bool:
        return self.muxer in (*MP4_MUXERS, *MATROSKA_MUXERS)

    def unsupported(self, item: str, advice: str = "") -> Entry:
        name = FORMAT_NAMES.get(self.muxer, self.muxer.upper())
        return Entry(item, note=f"{name} cannot hold it" + (advice and f"; {advice} can"))

    def format_of(self, stream: Stream) -> bytes:
        """The four letters of a track of an MP4 file, which FFmpeg does not tell of data."""
        return self._mp4_tracks.get(stream.id, (b"", None))[0]

    def mark_of(self, stream: Stream) -> AmbisonicLayout | None:
        """A decoder's own layout hides the one in the box, so that is read here."""
        return self._mp4_tracks.get(stream.id, (b"", None))[1]

    @cached_property
    def _mp4_tracks(self) -> dict[int, tuple[bytes, AmbisonicLayout | None]]:
        if not self.job.source.files:
            return {}
        with self.job.source.files[0].open("rb") as file:
            return {
                mp4.track_id(file, track): (entry.kind, AmbisonicLayout.from_entry(file, entry))
                for _, track, *_, entry in mp4.sample_entries(file)
            }


def name_of(stream: Stream, kind: str, *details: str) -> str:
    language = text_tags(stream.metadata).get("language", "und").replace("und", "")
    described = ", ".join(filter(None, (*details, language)))
    return f"{kind} track {stream.index}" + (described and f" ({described})")


def copy_labels(source: Stream, target: Stream) -> None:
    tags = text_tags(source.metadata)
    target.metadata.update({key: tags[key] for key in TRACK_TAGS if key in tags})
    target.disposition = source.disposition
