"""Decoding whatever a track still holds, and keeping count of what it has lost."""

import logging
from collections.abc import Generator, Iterable
from fractions import Fraction
from typing import cast

import av
from av.container import InputContainer

from fishstream.media.pyav import Packet
from fishstream.options.values import MAX_PIXELS

log = logging.getLogger(__name__)

DECODING = {"max_pixels": str(MAX_PIXELS)}
# These demuxers skip damage without an error. It shows as more bytes between two packets than
# the format's own framing takes.
LONGEST_FRAMING = {"matroska,webm": 512, "mpegts": 16384, "flv": 4096}
MOST_PADDING = 0.05  # of a file, at its end
GAP_FRAMES = Fraction(3, 2)


class Losses:
    """A gap in time is also what a variable frame rate looks like, so it takes a sign of damage."""

    def __init__(self) -> None:
        self.has_signs = False
        self.breaks = 0  # in the clock
        self.packets = 0
        self.decoded = 0
        self.unread = 0.0  # the share of a file that lies behind its last packet
        self.spoilt = 0  # frames that decoded with errors
        self.failed = 0  # packets that did not decode
        self._gaps = Fraction(0)

    def note_step(self, step: Fraction, usual: Fraction) -> None:
        if step > GAP_FRAMES * usual:
            self._gaps += step - usual

    def report(self, name: str, rate: Fraction, undecoded: int) -> None:
        missing = round(self._gaps * rate) if self.has_signs or self.spoilt or self.failed else 0
        if lost := self.spoilt + max(self.failed, missing, undecoded):
            message = "%s is damaged: about %d frames (%.2f s) were lost or spoilt"
            log.warning(message, name, lost, lost / rate)
        if self.unread > MOST_PADDING:
            message = "the last %.0f%% of %s is left out: it is damaged, or is another video"
            log.warning(message, 100 * self.unread, name)
        if self.breaks:
            log.info("the clock of %s restarts or jumps; its parts follow without a pause", name)


def decode(
    packets: Iterable[Packet], stream: av.VideoStream, losses: Losses
) -> Generator[av.VideoFrame]:
    reached = None
    framing = LONGEST_FRAMING.get(stream.container.format.name)
    for packet in packets:
        if framing and packet.pos is not None:
            reached = reached or packet.pos
            losses.has_signs |= packet.pos - reached > framing
            reached = max(reached, packet.pos) + packet.size
        losses.has_signs |= packet.is_corrupt
        if packet.stream_index == stream.index:
            losses.packets += not packet.is_discard
            yield from _frames_of(stream, packet, losses)
    size = cast("InputContainer", stream.container).size or 0
    if framing and reached and size > reached + framing:
        losses.unread = 1 - reached / size
    yield from _frames_of(stream, None, losses)


def next_keyframe(packets: Iterable[Packet], stream: av.VideoStream) -> av.VideoFrame | None:
    """The next frame, without decoding the later ones that a decoder would wait for."""
    losses = Losses()
    for packet in packets:
        if packet.stream_index != stream.index:
            continue
        frames = _frames_of(stream, packet, losses)
        if not frames and packet.is_keyframe and not packet.is_discard:
            frames = _frames_of(stream, None, losses)
            stream.codec_context.flush_buffers()
        if frames:
            return frames[0]
    return next(iter(_frames_of(stream, None, losses)), None)


def _frames_of(
    stream: av.VideoStream, packet: "Packet | None", losses: Losses
) -> list[av.VideoFrame]:
    try:
        frames = stream.decode(packet)
    except av.FFmpegError:
        losses.failed += 1
        return []
    losses.decoded += len(frames)
    losses.spoilt += sum(frame.is_corrupt for frame in frames)
    return frames
