"""A sound JPEG in its own YUV planes, which are half the work to warp and need no converting."""

from pathlib import Path

import av
from av.sidedata.sidedata import SideDataContainer

from fishstream.frames import Frame
from fishstream.media.pixels import from_av, working_format
from fishstream.media.read.decoding import DECODING
from fishstream.media.read.names import JPEG_END, JPEG_START
from fishstream.media.read.orientation import Orientation
from fishstream.media.stills.still import HOLE
from fishstream.media.stills.web import decode_strictly

YUV_FORMATS = ("yuvj420p", "yuvj422p", "yuvj440p", "yuvj444p")
LARGEST_BYTES = 2**27
START_OF_SCAN = b"\xff\xda"


def jpeg_planes(path: Path) -> Frame | None:
    """None for any other file, and at any doubt: the reader of stills then says what is wrong."""
    try:
        if not path.is_file() or path.stat().st_size > LARGEST_BYTES:
            return None
        content = path.read_bytes()
        is_whole = content.endswith(JPEG_END) and HOLE not in content.rpartition(START_OF_SCAN)[2]
        if not (content.startswith(JPEG_START) and is_whole):
            return None
        (decoded,) = decode_strictly(content, **DECODING)
    except (OSError, av.FFmpegError, ValueError):
        return None
    if decoded.format.name not in YUV_FORMATS:
        return None
    frame = from_av(decoded, working_format(decoded, "center"))
    # The frame's own `side_data` would form a cycle, and keep its pixels until a collection.
    matrix = SideDataContainer(decoded).get("DISPLAYMATRIX")  # type: ignore[call-arg]
    return Orientation.from_display_matrix(bytes(matrix)).apply(frame) if matrix else frame
