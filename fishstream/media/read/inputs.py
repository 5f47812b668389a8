"""Where packets come from: a file, which can be read again, or a stream, which cannot."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer

from fishstream.errors import FishstreamError, reason
from fishstream.media.pyav import Packet, open_input
from fishstream.media.read.decoding import DECODING, Losses

ONLY_THIS_FILE = {"protocol_whitelist": "file", "pattern_type": "none"}
MOST_READ_ERRORS = 100  # in a row; a demuxer often finds its way again


class Input:
    """A file. `streams.stream.Stream` is the other kind, which has no `files`."""

    files: tuple[Path, ...] = ()
    is_live = False  # its sender does not wait, so a frame should not either
    arrival: Fraction | None = None  # when the latest packet came, where that is its only time
    origin = Fraction(0)  # the timestamp that counts as 0, once the video's reader has found it

    def __init__(self, path: Path) -> None:
        self.name, self.files = str(path), (path,)

    def open(self) -> AbstractContextManager[InputContainer]:
        return open_container(self.files[0])

    def packets(self, container: InputContainer, losses: Losses) -> Iterator[Packet]:
        return read_packets(container, losses)

    def close(self) -> None:
        """A file is open only while it is read."""


def open_container(path: Path) -> InputContainer:
    """Open a file by its plain name, whatever FFmpeg would read into a colon or a percent sign."""
    options = dict(DECODING)
    try:
        with path.open("rb") as file:
            if file.read(8).endswith(b"ftyp"):
                options["skip_frame"] = "all"  # an MP4's index says all that probing would decode
        return open_input(f"file:{path.absolute()}", ONLY_THIS_FILE, options)
    except av.InvalidDataError:
        raise FishstreamError(f"{path} is not a video or a picture, or its index is lost") from None
    except (av.FFmpegError, OSError) as error:
        raise FishstreamError(f"cannot read {path}: {reason(error)}") from None


def demux(container: InputContainer) -> Iterator[Packet]:
    with suppress(IndexError):  # PyAV, at the end, if damage has made a new stream appear
        yield from (packet for packet in container.demux() if packet.size)


def read_packets(container: InputContainer, losses: Losses | None = None) -> Iterator[Packet]:
    """The packets of a file, going on after errors."""
    losses = losses or Losses()
    errors = 0
    while errors < MOST_READ_ERRORS:
        try:
            for packet in demux(container):
                errors = 0
                yield packet
            return
        except av.FFmpegError:
            losses.has_signs = True
            errors += 1
