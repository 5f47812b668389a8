"""360 tags for a file that is still being written, so that it has them if it is cut off.

The muxer counts on its header keeping its length, so the tags must fit into spare room: in MP4 a
blank comment, in Matroska the room that is kept for the seek head.
"""

from pathlib import Path

from fishstream.media.tags.matroska import MAX_VINT_BYTES, SEEK_HEAD, SEGMENT, VOID, element
from fishstream.media.tags.mp4 import HEADER, child, whole_file
from fishstream.media.tags.video import tag_video
from fishstream.settings import Settings

MP4_MUXERS = ("mp4", "mov")
MP4_ROOM = {"comment": " " * 2048}
EMPTY_SEEK_HEAD = element(SEEK_HEAD, b"")
VOID_HEADER = 1 + MAX_VINT_BYTES


def tag_header(path: Path, muxer: str, settings: Settings) -> bytes:
    """Tag a file that holds only its header. Returns the header as the muxer wrote it."""
    header = path.read_bytes()
    if muxer in MP4_MUXERS:
        tag_video(path, muxer, settings)
        free_the_room(path, len(header))
        return header
    # `tag_video` expects a seek head, which the muxer writes last. An empty one stands in.
    start = header.index(SEGMENT.to_bytes(4)) + 4 + MAX_VINT_BYTES
    room = int.from_bytes(header[start + 2 : start + VOID_HEADER]) - len(EMPTY_SEEK_HEAD)
    overwrite(path, EMPTY_SEEK_HEAD + element(VOID, bytes(room), MAX_VINT_BYTES), start)
    tag_video(path, muxer, settings)
    overwrite(path, element(VOID, b"", len(EMPTY_SEEK_HEAD) - 1), start)
    return header


def overwrite(path: Path, content: bytes, start: int = 0) -> None:
    with path.open("r+b") as file:
        file.seek(start)
        file.write(content)


def free_the_room(path: Path, length: int | None = None) -> None:
    """Turn an MP4's comment into padding, and shorten that to give the file this length."""
    with path.open("r+b") as file:
        movie = child(file, whole_file(file), b"moov")
        comment = child(file, movie, b"udta")
        end = length or movie.end
        for start, kind in ((movie.start, b"moov"), (comment.start, b"free")):
            file.seek(start)
            file.write(HEADER.pack(end - start, kind))
        file.truncate(end)
