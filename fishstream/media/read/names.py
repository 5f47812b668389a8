"""What a file's name and first bytes say of it, before it is opened."""

import mmap
from itertools import islice
from pathlib import Path

from fishstream.media.read.cameras.pairs import BACK, half_of
from fishstream.media.read.stills import HEAD_BYTES, READ_ONLY_SUFFIXES, STILL_SUFFIXES, is_still
from fishstream.media.tags.mp4 import MAX_BOXES, boxes, whole_file

PICTURE_SUFFIXES = {*STILL_SUFFIXES, *READ_ONLY_SUFFIXES, ".insp", ".bmp"}
MEDIA_SUFFIXES = {
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm"),
    *PICTURE_SUFFIXES,
    *(".insv", ".osv", ".360"),
    *(".avi", ".ts", ".mts", ".m2ts", ".mpg", ".mpeg", ".flv", ".wmv", ".mxf", ".3gp", ".ogv"),
    *(".y4m", ".mjpeg", ".mjpg", ".h264", ".h265", ".hevc"),
}
JPEG_START, JPEG_END = b"\xff\xd8\xff", b"\xff\xd9"
PNG_START, PNG_END = b"\x89PNG", b"IEND\xaeB`\x82"
START_OF_SCAN = 0xDA
FRAME_HEADERS = (0xC0, 0xC1, 0xC2)  # the segments that give a JPEG's size
MOST_SEGMENTS = 1000
MOST_PADDING = 4096  # bytes between two frames


def lead_file(path: Path) -> Path | None:
    """The file to open for the job that `path` belongs to, judged by names alone.

    That is the front file for the back half of a pair, and None for proxies, sidecars, hidden
    files and whatever else is not a recording.
    """
    is_proxy = path.name.upper().startswith(("LRV_", "PRO_LRV_"))
    if is_proxy or path.name.startswith(".") or path.suffix.lower() not in MEDIA_SUFFIXES:
        return None
    half = half_of(path)
    return half.partner if half and half.side == BACK and half.partner.is_file() else path


def has_appended_movie(path: Path) -> bool:
    """Whether one MP4 file was put behind another, as by `cat`. FFmpeg reads only the first."""
    with path.open("rb") as file:
        kinds = [box.kind for box in islice(boxes(file, 0, whole_file(file).end), MAX_BOXES)]
    return kinds.count(b"ftyp") > 1 and b"moof" not in kinds


def holds_one_picture(path: Path) -> bool:
    with path.open("rb") as file:
        return is_still(file.read(HEAD_BYTES)) and not sequence_format(path)


def sequence_format(path: Path) -> str | None:
    """FFmpeg's name for a video of JPEGs or PNGs one after another, which starts as a still."""
    with path.open("rb") as file:
        if not file.read(len(PNG_START)).startswith((JPEG_START, PNG_START)):
            return None
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content[: len(PNG_START)] == PNG_START:
                return "png_pipe" if content.find(PNG_END + PNG_START) > 0 else None
            size, scan = _jpeg_header(content, 0)
            end = content.find(JPEG_END, scan)
            second = content.find(JPEG_START, end, end + MOST_PADDING) if size and end > 0 else -1
            return "mjpeg" if second > 0 and _jpeg_header(content, second)[0] == size else None


def _jpeg_header(content: mmap.mmap, start: int) -> tuple[bytes | None, int]:
    """The frame header, and where the pixels begin. None if more pictures belong to this one."""
    position, size = start + 2, None
    for _ in range(MOST_SEGMENTS):
        head = content[position : position + 4]
        if len(head) < 4 or head[0] != 0xFF or head[1] == START_OF_SCAN:
            break
        body = content[position + 4 : position + 2 + int.from_bytes(head[2:])]
        # A second eye, a gain map or a depth map is announced by MPF or in XMP.
        if body.startswith((b"MPF\0", b"http://ns.adobe.com/")):
            return None, position
        size = body if head[1] in FRAME_HEADERS else size
        position += 4 + len(body)
    return size, position
