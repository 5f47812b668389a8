"""Subtitles, copied or put into the container's own text format, and their fonts."""

import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial

import av
from av.stream import AttachmentStream
from av.subtitles.stream import SubtitleStream

from fishstream.media.pyav import Packet, fraction, text_tags
from fishstream.media.write.carry.entry import Conversion, Entry, copy_labels, name_of, stripped
from fishstream.media.write.carry.side_writer import SideWriter, Track, can_copy

TEXT_FORMATS = {"mp4": "mov_text", "mov": "mov_text", "matroska": "subrip", "webm": "webvtt"}
MILLISECOND = Fraction(1, 1000)
# Drones and dash cameras log their position as subtitles: in words, as NMEA or as two numbers.
POSITION = re.compile(
    rb"\b(gps|lat|latitude|lon|long?t?itude)\b\W{0,3}\d|G[PN](RMC|GGA),|\d\.\d{4,}\D{1,6}\d+\.\d{4}",
    re.IGNORECASE,
)
FONT_SUFFIXES = (".ttf", ".otf", ".ttc", ".woff", ".woff2")


def subtitle_entries(conversion: Conversion) -> Iterator[Entry]:
    for stream in conversion.source.streams.subtitles:
        if not stream.codec_context:
            yield Entry(name_of(stream, "subtitle"), note="it is in an unknown codec")
            continue
        codec = stream.codec_context.codec
        name = name_of(stream, "subtitle", codec.canonical_name)
        text_format = TEXT_FORMATS.get(conversion.muxer)
        # MPEG-TS takes any track, as data that no player shows.
        is_shown = conversion.is_file_format or codec.canonical_name == "dvb_subtitle"
        if is_shown and can_copy(stream, conversion.muxer):
            yield Entry(name, partial(_carry, stream, None))
        elif codec.text_sub and text_format:
            yield Entry(name, partial(_carry, stream, text_format), f"as {text_format}")
        else:
            yield conversion.unsupported(name, ".mkv")


def attachment_entries(conversion: Conversion) -> Iterator[Entry]:
    for stream in conversion.source.streams.attachments:
        tags = text_tags(stream.metadata)
        name = f"attachment {tags.get('filename', stream.index)}"
        if not conversion.job.encoding.location and not name.lower().endswith(FONT_SUFFIXES):
            yield stripped(name)  # it may be a GPS log, or a photo
        elif conversion.muxer == "matroska":
            yield Entry(name, partial(_attach, stream))
        else:
            yield conversion.unsupported(name, ".mkv")


def _attach(stream: AttachmentStream, writer: SideWriter) -> None:
    tags = text_tags(stream.metadata)
    kind = tags.get("mimetype", "application/octet-stream")
    writer.output.add_attachment(tags.get("filename", "attachment"), kind, stream.data)


def _carry(source: SubtitleStream, text_format: str | None, writer: SideWriter) -> None:
    writer.add(source, Subtitles(source, text_format, writer))


class Subtitles(Track):
    def __init__(self, source: SubtitleStream, text_format: str | None, writer: SideWriter) -> None:
        self._decoder = source.codec_context
        self._is_copied = text_format is None
        self._keeps_positions = writer.job.encoding.location
        ends = [end for end in (writer.job.end, writer.job.source.duration) if end is not None]
        self._end = min(ends) - writer.origin if ends else None
        self._earliest = Fraction(0)
        if text_format is None:
            self._stream = writer.output.add_stream_from_template(source)
        else:
            stream = writer.output.add_stream(text_format, time_base=MILLISECOND)
            assert isinstance(stream, SubtitleStream)
            self._stream = stream
            self._decoder.open(strict=False)  # which makes the header
            stream.codec_context.subtitle_header = self._decoder.subtitle_header
        copy_labels(source, self._stream)

    def convert(self, packet: Packet) -> list[Packet]:
        """A cue is cut to the part of the video that is written."""
        clock = fraction(packet.time_base)
        begins = (packet.pts or 0) * clock
        ends = begins + (packet.duration or 0) * clock
        if begins < 0 and ends <= 0:
            return []
        if not self._keeps_positions and POSITION.search(bytes(packet)):
            return []
        cue = packet if self._is_copied else self._encoded(packet)
        if cue is None:
            return []
        begins = max(begins, self._earliest)
        self._earliest = begins + max(MILLISECOND, clock)  # MP4 takes no two at one time
        ends = ends if self._end is None else min(ends, self._end)
        cue.stream = self._stream
        cue.time_base = clock
        cue.pts = cue.dts = round(begins / clock)
        cue.duration = max(round((ends - begins) / clock), 0)
        return [cue]

    def _encoded(self, packet: Packet) -> Packet | None:
        try:
            cue = self._decoder.decode2(packet)
            return self._stream.codec_context.encode_subtitle(cue) if cue else None
        except av.FFmpegError:
            return None
