"""Defines the entries of a stream map, and the writer that muxes their tracks beside the video."""

import io
import logging
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from fishstream.media.pyav import Packet, fraction, text_tags
from fishstream.media.read.inputs import SideTrackReader
from fishstream.media.tags import mp4
from fishstream.media.tags.spatial_audio import AmbisonicLayout
from fishstream.media.tags.video import MATROSKA_MUXERS, MP4_MUXERS, ExtraMetadata
from fishstream.media.write.encoders import EncoderConfig
from fishstream.media.write.sink import Job

log = logging.getLogger(__name__)

FORMAT_NAMES = {"matroska": "Matroska", "webm": "WebM", "mpegts": "MPEG-TS"}
COPIED_TRACK_TAGS = ("language", "title")
MILLISECOND = Fraction(1, 1000)

# Writes one packet into the output.
Mux = Callable[[Packet], None]


class StreamMapEntry(NamedTuple):
    """One track or tag of the source, and what a conversion does with it.

    An item reaches the output only through `add_to`, so the report cannot differ from the work.
    """

    item: str  # its name in the report
    add_to: Callable[["PassthroughWriter"], None] | None = None  # None leaves it out
    note: str = ""  # how it is changed, or why it is left out
    needs_warning: bool = True  # if it is left out

    @property
    def action(self) -> str:
        if self.add_to is None:
            return "left out"
        return "transformed" if self.note else "kept"


def withheld_location(item: str) -> StreamMapEntry:
    """Return the entry for an item that the user has asked to leave out."""
    return StreamMapEntry(item, note="--no-location", needs_warning=False)


def already_in_video(_: "PassthroughWriter") -> None:
    """Do nothing. This is the `add_to` of an item that the video track already includes."""


@dataclass(frozen=True)
class StreamMapContext:
    """Holds the facts about the source and the output from which the entries are decided."""

    job: Job
    source: InputContainer
    muxer: str
    encoder: EncoderConfig
    can_be_tagged: bool  # `tag_video` adds the extra metadata once the output is closed

    @property
    def is_mp4(self) -> bool:
        return self.muxer in MP4_MUXERS

    @property
    def is_file_format(self) -> bool:
        """Whether the output is MP4 or Matroska, and not a streaming format."""
        return self.muxer in (*MP4_MUXERS, *MATROSKA_MUXERS)

    def unsupported(self, item: str, alternative: str = "") -> StreamMapEntry:
        """Return the entry for an item that this format cannot hold, but `alternative` can."""
        note = f"{FORMAT_NAMES.get(self.muxer, self.muxer.upper())} cannot hold it"
        if alternative:
            note += f"; {alternative} can"
        return StreamMapEntry(item, note=note)

    def fourcc_of(self, stream: Stream) -> bytes:
        """Return the sample format of an MP4 track, which FFmpeg does not report for data."""
        fourcc, _ = self._mp4_tracks.get(stream.id, (b"", None))
        return fourcc

    def sa3d_layout_of(self, stream: Stream) -> AmbisonicLayout | None:
        """Return the layout in an MP4 track's `SA3D` box, which a decoder's own layout hides."""
        _, layout = self._mp4_tracks.get(stream.id, (b"", None))
        return layout

    @cached_property
    def _mp4_tracks(self) -> dict[int, tuple[bytes, AmbisonicLayout | None]]:
        if not self.job.source.files:
            return {}
        with self.job.source.files[0].open("rb") as file:
            return {
                mp4.track_id(file, trak): (entry.kind, AmbisonicLayout.from_entry(file, entry))
                for _, trak, *_, entry in mp4.sample_entries(file)
            }


class PassthroughTrack(ABC):
    """Makes one track of the output from one track of the source."""

    @abstractmethod
    def convert(self, packet: Packet) -> list[Packet]:
        """Return the output's packets for a source packet, whose times are already the output's."""

    def flush(self) -> list[Packet]:
        """Return the packets that are still buffered."""
        return []


class PassthroughWriter:
    """Reads the source's other tracks, and muxes them into an output in step with the video.

    The entries of the stream map add their tracks and tags to it before anything is muxed.
    `origin` is the source's time at the start of the output.
    """

    def __init__(
        self, reader: SideTrackReader, output: OutputContainer, mux: Mux, job: Job, origin: Fraction
    ) -> None:
        self.output = output
        self.job = job
        self.origin = origin
        self.extras = ExtraMetadata()
        self.dropped: dict[str, list[str]] = defaultdict(list)  # items, by the reason
        self._reader = reader
        self._mux = mux
        self._tracks: dict[int, list[PassthroughTrack]] = defaultdict(list)  # by source stream
        self._streams_with_packets = {0}  # of the output, in which the video is the first

    def add(self, source: Stream, track: PassthroughTrack) -> None:
        self._tracks[source.index].append(track)

    def start(self) -> None:
        """Begin to read the streams that have been added."""
        self._reader.select(list(self._tracks))

    def warn_about_dropped(self) -> None:
        """Name everything that is left out in one warning."""
        groups = [
            ", ".join(items) + (f" [{reason}]" if reason else "")
            for reason, items in self.dropped.items()
        ]
        if groups:
            log.warning("left out of %s: %s", self.job.source.name, "; ".join(groups))

    def advance(self, time: Fraction | None) -> None:
        """Mux all packets up to a time in the output, or with None all that are left."""
        if not self._tracks:
            return
        for _, packet in self._reader.until(None if time is None else self.origin + time):
            assert packet.pts is not None
            shift = round(self.origin / fraction(packet.time_base))
            packet.pts -= shift
            if packet.dts is not None:
                packet.dts -= shift
            for track in self._tracks[packet.stream_index]:
                self._write(track.convert(packet))

    def flush(self) -> None:
        for tracks in self._tracks.values():
            for track in tracks:
                self._write(track.flush())

    def _write(self, packets: list[Packet]) -> None:
        for packet in packets:
            with suppress(av.InvalidDataError):  # a muxer may parse a packet and find it damaged
                self._mux(packet)
                self._streams_with_packets.add(packet.stream_index)

    def final_extras(self, duration: Fraction) -> ExtraMetadata:
        """Return the extra metadata for the closed file, whose video has this duration."""
        # An MP4 file has no track for a stream that stayed empty, so later tracks move up.
        layouts = {
            track_index: self.extras.ambisonics[stream_index]
            for track_index, stream_index in enumerate(sorted(self._streams_with_packets))
            if stream_index in self.extras.ambisonics
        }
        return replace(self.extras, ambisonics=layouts, duration=float(duration))

    def close(self) -> None:
        self._reader.close()


def can_copy(source: Stream, muxer: str) -> bool:
    """Return whether a muxer takes a stream as it is. Only writing a trial header shows that."""
    try:
        with av.open(io.BytesIO(), "w", format=muxer) as trial:
            trial.add_stream_from_template(source)
            trial.start_encoding()
    except (ValueError, av.FFmpegError):
        return False
    return True


def track_name(stream: Stream, kind: str, *details: str) -> str:
    """Return a name for the report, such as "sound track 1 (aac, stereo, eng)"."""
    language = text_tags(stream.metadata).get("language", "und").replace("und", "")
    description = ", ".join(filter(None, (*details, language)))
    return f"{kind} track {stream.index}" + (f" ({description})" if description else "")


def copy_track_tags(source: Stream, target: Stream) -> None:
    """Copy a stream's language, title and disposition."""
    tags = text_tags(source.metadata)
    target.metadata.update({key: tags[key] for key in COPIED_TRACK_TAGS if key in tags})
    target.disposition = source.disposition
