"""Adding elements to the video track of a finished Matroska or WebM file, in place.

FFmpeg leaves unused room after the seek head. The track list grows into that, so the clusters
and the cues that point at them stay where they are.
"""

import io
import math
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from fishstream.errors import FishstreamError

SEGMENT, SEEK_HEAD, TRACKS = 0x18538067, 0x114D9B74, 0x1654AE6B
SEEK, SEEK_POSITION = 0x4DBB, 0x53AC
TRACK_ENTRY, NAME, VIDEO, COLOUR = 0xAE, 0x536E, 0xE0, 0x55B0
VOID, CRC = 0xEC, 0xBF
LONGEST_SIZE = 8  # bytes
ROOM = " " * 256  # as the name of a track, it gives way to the tags

Edit = Callable[[bytes], bytes]


class Element(NamedTuple):
    """Positions are bytes from the start of the file."""

    kind: int
    start: int
    body: int
    end: int


def element(kind: int, body: bytes | int, size_bytes: int = 0) -> bytes:
    if isinstance(body, int):
        body = _shortest(body)
    size_bytes = size_bytes or math.ceil((len(body) + 1).bit_length() / 7)
    return _shortest(kind) + (len(body) | 1 << 7 * size_bytes).to_bytes(size_bytes) + body


def set_video_elements(
    file: BinaryIO, elements: dict[int, bytes | int], colour: bytes = b""
) -> None:
    """Put these into the Video element, in place of any of the same kinds, and add to Colour."""
    segment = next((each for each in _elements(file, 0) if each.kind == SEGMENT), None)
    if segment is None:
        raise FishstreamError("the Matroska file has no segment")
    head: list[Element] = []
    for each in _elements(file, segment.body):
        head.append(each)
        if each.kind == TRACKS:
            break
    if len(head) < 3 or [each.kind for each in head[:2]] != [SEEK_HEAD, VOID]:
        raise FishstreamError("the Matroska file has no room for a projection tag")
    seek_head, room, *_, tracks = head
    if tracks.kind != TRACKS or tracks.end > file.seek(0, io.SEEK_END):
        raise FishstreamError("the Matroska file has no whole list of tracks")

    def edit_video(body: bytes) -> bytes:
        children: dict[int, bytes | int] = {**dict(_children(body)), **elements}
        if colour:
            children[COLOUR] = dict(_children(body)).get(COLOUR, b"") + colour
        return b"".join(element(*each) for each in children.items())

    def edit_position(body: bytes) -> bytes:
        position = int.from_bytes(body)
        has_moved = room.end <= segment.body + position <= tracks.start
        return (position - (room.end - room.start) * has_moved).to_bytes(len(body))

    new_tracks = _edited(_read(file, tracks.body, tracks.end), [TRACK_ENTRY, VIDEO], edit_video)
    seeks = _edited(
        _read(file, seek_head.body, seek_head.end), [SEEK, SEEK_POSITION], edit_position
    )
    content = _padded(element(SEEK_HEAD, seeks), room.start - seek_head.start)
    content += _read(file, room.end, tracks.start) + element(TRACKS, new_tracks)
    content = _padded(content, tracks.end - seek_head.start)
    file.seek(seek_head.start)
    file.write(content)


def _edited(body: bytes, path: list[int], edit: Edit) -> bytes:
    """A parent's body with the descendants at `path` edited. Checksums are optional, and go."""
    if not path:
        return edit(body)
    return b"".join(
        element(kind, _edited(part, path[1:], edit) if kind == path[0] else part)
        for kind, part in _children(body)
        if kind not in (CRC, VOID) and (kind, part) != (NAME, ROOM.encode())
    )


def _padded(content: bytes, length: int) -> bytes:
    spare = length - len(content)
    if spare == 0:
        return content
    if spare < 2:
        raise FishstreamError("the Matroska file has no room for a projection tag")
    size_bytes = min(spare - 1, LONGEST_SIZE)
    return content + element(VOID, bytes(spare - 1 - size_bytes), size_bytes)


def _children(body: bytes) -> list[tuple[int, bytes]]:
    return [(each.kind, body[each.body : each.end]) for each in _elements(io.BytesIO(body), 0)]


def _elements(file: BinaryIO, start: int) -> Iterator[Element]:
    """Up to the end, or to the first header that is none. The last body may be cut short."""
    end = file.seek(0, io.SEEK_END)
    while start < end:
        header = _read(file, start, start + 2 * LONGEST_SIZE).ljust(2 * LONGEST_SIZE, b"\0")
        kind_bytes = 9 - header[0].bit_length()  # leading zeros tell a number's length
        size_bytes = 9 - header[kind_bytes].bit_length()
        if max(kind_bytes, size_bytes) > LONGEST_SIZE:
            return
        size = int.from_bytes(header[kind_bytes:][:size_bytes]) ^ 1 << 7 * size_bytes
        body = start + kind_bytes + size_bytes
        yield Element(int.from_bytes(header[:kind_bytes]), start, body, body + size)
        start = body + size


def _read(file: BinaryIO, start: int, end: int) -> bytes:
    file.seek(start)
    return file.read(end - start)


def _shortest(number: int) -> bytes:
    return number.to_bytes(max((number.bit_length() + 7) // 8, 1))
