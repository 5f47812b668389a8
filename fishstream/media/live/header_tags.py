"""360 tags for an MP4 file that is still being written, so that it has them if it is cut off.

The muxer counts on its header keeping its length. So the header is given a blank comment, and
the tags then take that comment's room.
"""

from pathlib import Path

from fishstream.media.mp4 import HEADER, child, whole_file
from fishstream.media.tags import tag_video
from fishstream.settings import Settings

ROOM = {"comment": " " * 2048}


def tag_header(path: Path, muxer: str, settings: Settings) -> None:
    """Tag a file that holds only its header, with ROOM at the end of it."""
    length = path.stat().st_size
    tag_video(path, muxer, settings)
    free_the_room(path, length)


def free_the_room(path: Path, length: int | None = None) -> None:
    """Turn the comment into padding, and shorten that to give the file this length."""
    with path.open("r+b") as file:
        movie = child(file, whole_file(file), b"moov")
        comment = child(file, movie, b"udta")
        end = length or movie.end
        for start, kind in ((movie.start, b"moov"), (comment.start, b"free")):
            file.seek(start)
            file.write(HEADER.pack(end - start, kind))
        file.truncate(end)
