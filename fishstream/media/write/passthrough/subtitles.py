"""Copies subtitles, or converts them to the container's text format, and copies attachments."""

import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial

import av
from av.stream import AttachmentStream
from av.subtitles.stream import SubtitleStream

from fishstream.media.pyav import Packet, fraction, text_tags
from fishstream.media.write.passthrough.writer import (
    MILLISECOND,
    PassthroughTrack,
    PassthroughWriter,
    StreamMapContext,
    StreamMapEntry,
    can_copy,
    copy_track_tags,
    track_name,
    withheld_location,
)

TEXT_CODECS = {"mp4": "mov_text", "mov": "mov_text", "matroska": "subrip", "webm": "webvtt"}
# Drones and dash cameras log their position as subtitles: in words, as NMEA or as two numbers.
POSITION = re.compile(
    rb"\b(gps|lat|latitude|lon|long?t?itude)\b\W{0,3}\d"
    rb"|G[PN](RMC|GGA),"
    rb"|\d\.\d{4,}\D{1,6}\d+\.\d{4}",
    re.IGNORECASE,
)
FONT_SUFFIXES = (".ttf", ".otf", ".ttc", ".woff", ".woff2")


def subtitle_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield the entry for each subtitle track."""
    for stream in context.source.streams.subtitles:
        if not stream.codec_context:
            yield StreamMapEntry(track_name(stream, "subtitle"), note="it is in an unknown codec")
            continue
        codec = stream.codec_context.codec
        name = track_name(stream, "subtitle", codec.canonical_name)
        text_codec = TEXT_CODECS.get(context.muxer)
        # MPEG-TS takes any track, but as data that no player shows.
        is_playable = context.is_file_format or codec.canonical_name == "dvb_subtitle"
        if is_playable and can_copy(stream, context.muxer):
            yield StreamMapEntry(name, partial(_add_track, stream, None))
        elif codec.text_sub and text_codec:
            yield StreamMapEntry(name, partial(_add_track, stream, text_codec), f"as {text_codec}")
        else:
            yield context.unsupported(name, ".mkv")


def attachment_entries(context: StreamMapContext) -> Iterator[StreamMapEntry]:
    """Yield the entry for each of Matroska's attached files, which are mostly subtitle fonts."""
    for stream in context.source.streams.attachments:
        tags = text_tags(stream.metadata)
        name = f"attachment {tags.get('filename', stream.index)}"
        if not context.job.encoding.location and not name.lower().endswith(FONT_SUFFIXES):
            yield withheld_location(name)  # it may be a GPS log, or a photo
        elif context.muxer == "matroska":
            yield StreamMapEntry(name, partial(_add_attachment, stream))
        else:
            yield context.unsupported(name, ".mkv")


def _add_attachment(stream: AttachmentStream, writer: PassthroughWriter) -> None:
    tags = text_tags(stream.metadata)
    mime_type = tags.get("mimetype", "application/octet-stream")
    writer.output.add_attachment(tags.get("filename", "attachment"), mime_type, stream.data)


def _add_track(source: SubtitleStream, text_codec: str | None, writer: PassthroughWriter) -> None:
    writer.add(source, _SubtitleTrack(source, text_codec, writer))


class _SubtitleTrack(PassthroughTrack):
    """Copies cues, or encodes them with `text_codec`, and trims them to the output's span."""

    def __init__(
        self, source: SubtitleStream, text_codec: str | None, writer: PassthroughWriter
    ) -> None:
        self._decoder = source.codec_context
        self._is_copied = text_codec is None
        self._keeps_location = writer.job.encoding.location
        ends = [end for end in (writer.job.end, writer.job.source.duration) if end is not None]
        self._output_end = min(ends) - writer.origin if ends else None
        self._earliest_start = Fraction(0)
        if text_codec is None:
            self._stream = writer.output.add_stream_from_template(source)
        else:
            stream = writer.output.add_stream(text_codec, time_base=MILLISECOND)
            assert isinstance(stream, SubtitleStream)
            self._stream = stream
            self._decoder.open(strict=False)  # opening it creates the header
            stream.codec_context.subtitle_header = self._decoder.subtitle_header
        copy_track_tags(source, self._stream)

    def convert(self, packet: Packet) -> list[Packet]:
        time_base = fraction(packet.time_base)
        start = (packet.pts or 0) * time_base
        end = start + (packet.duration or 0) * time_base
        if start < 0 and end <= 0:
            return []
        if not self._keeps_location and POSITION.search(bytes(packet)):
            return []
        cue = packet if self._is_copied else self._transcode(packet)
        if cue is None:
            return []
        start = max(start, self._earliest_start)
        # MP4 refuses two cues that start at the same time.
        self._earliest_start = start + max(MILLISECOND, time_base)
        if self._output_end is not None:
            end = min(end, self._output_end)
        cue.stream = self._stream
        cue.time_base = time_base
        cue.pts = cue.dts = round(start / time_base)
        cue.duration = max(round((end - start) / time_base), 0)
        return [cue]

    def _transcode(self, packet: Packet) -> Packet | None:
        try:
            cue = self._decoder.decode2(packet)
            return self._stream.codec_context.encode_subtitle(cue) if cue else None
        except av.FFmpegError:
            return None
