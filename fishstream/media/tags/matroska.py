"""Adds EBML elements to the video track of a finished Matroska or WebM file, in place.

FFmpeg leaves a Void element after the SeekHead. The Tracks element grows into that space, so the
clusters, and the cues that point at them, stay where they are.
"""

import io
import math
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from fishstream.errors import FishstreamError

# Element IDs, named as in the Matroska specification.
SEGMENT = 0x18538067
SEEK_HEAD = 0x114D9B74
SEEK = 0x4DBB
SEEK_POSITION = 0x53AC
TRACKS = 0x1654AE6B
TRACK_ENTRY = 0xAE
NAME = 0x536E
VIDEO = 0xE0
COLOUR = 0x55B0
VOID = 0xEC
CRC = 0xBF

MAX_VINT_BYTES = 8  # of a variable-length integer, which is how IDs and sizes are stored
MIN_VOID_BYTES = 2
# A track name that only reserves space. It is removed when the tags are added.
PLACEHOLDER_NAME = " " * 256
NO_SPACE = "the Matroska file has no room for a projection tag"


class EbmlElement(NamedTuple):
    """An element's ID, and the file offsets of its header, its body and its end."""

    kind: int
    start: int
    body: int
    end: int


def element(kind: int, body: bytes | int, size_bytes: int = 0) -> bytes:
    """Return an encoded element. Its size field has `size_bytes` bytes, or as few as possible."""
    if isinstance(body, int):
        body = _encode_unsigned(body)
    size_bytes = size_bytes or math.ceil((len(body) + 1).bit_length() / 7)
    size = len(body) | _length_marker(size_bytes)
    return _encode_unsigned(kind) + size.to_bytes(size_bytes) + body


def set_video_elements(
    file: BinaryIO, elements: dict[int, bytes | int], colour: bytes = b""
) -> None:
    """Set children of the Video element by their IDs, and append `colour` to its Colour child."""
    segment, seek_head, void, tracks = _find_header_elements(file)

    def edit_video(body: bytes) -> bytes:
        existing = dict(_children(body))
        children: dict[int, bytes | int] = {**existing, **elements}
        if colour:
            children[COLOUR] = existing.get(COLOUR, b"") + colour
        return b"".join(element(kind, value) for kind, value in children.items())

    def edit_seek_position(body: bytes) -> bytes:
        position = int.from_bytes(body)
        if void.end <= segment.body + position <= tracks.start:  # its target moves into the Void
            position -= void.end - void.start
        return position.to_bytes(len(body))

    old_tracks = _read(file, tracks.body, tracks.end)
    new_tracks = _edit_descendants(old_tracks, [TRACK_ENTRY, VIDEO], edit_video)
    old_seeks = _read(file, seek_head.body, seek_head.end)
    new_seeks = _edit_descendants(old_seeks, [SEEK, SEEK_POSITION], edit_seek_position)
    content = _pad_with_void(element(SEEK_HEAD, new_seeks), void.start - seek_head.start)
    content += _read(file, void.end, tracks.start) + element(TRACKS, new_tracks)
    content = _pad_with_void(content, tracks.end - seek_head.start)
    file.seek(seek_head.start)
    file.write(content)


def _find_header_elements(
    file: BinaryIO,
) -> tuple[EbmlElement, EbmlElement, EbmlElement, EbmlElement]:
    """Return the Segment, and in it the SeekHead, the Void after that, and the Tracks."""
    segment = next((each for each in _elements(file, 0) if each.kind == SEGMENT), None)
    if segment is None:
        raise FishstreamError("the Matroska file has no segment")
    header: list[EbmlElement] = []
    for each in _elements(file, segment.body):
        header.append(each)
        if each.kind == TRACKS:
            break
    if len(header) < 3 or [each.kind for each in header[:2]] != [SEEK_HEAD, VOID]:
        raise FishstreamError(NO_SPACE)
    seek_head, void, *_, tracks = header
    if tracks.kind != TRACKS or tracks.end > file.seek(0, io.SEEK_END):
        raise FishstreamError("the Matroska file has no complete list of tracks")
    return segment, seek_head, void, tracks


def _edit_descendants(body: bytes, path: list[int], edit: Callable[[bytes], bytes]) -> bytes:
    """Return a parent's body with `edit` applied to the descendants at a path of IDs.

    Checksums would no longer match, and are optional, so they are removed along with padding.
    """
    if not path:
        return edit(body)
    return b"".join(
        element(kind, _edit_descendants(child, path[1:], edit) if kind == path[0] else child)
        for kind, child in _children(body)
        if kind not in (CRC, VOID) and (kind, child) != (NAME, PLACEHOLDER_NAME.encode())
    )


def _pad_with_void(content: bytes, length: int) -> bytes:
    spare = length - len(content)
    if spare == 0:
        return content
    if spare < MIN_VOID_BYTES:
        raise FishstreamError(NO_SPACE)
    size_bytes = min(spare - 1, MAX_VINT_BYTES)
    return content + element(VOID, bytes(spare - 1 - size_bytes), size_bytes)


def _children(body: bytes) -> list[tuple[int, bytes]]:
    return [(each.kind, body[each.body : each.end]) for each in _elements(io.BytesIO(body), 0)]


def _elements(file: BinaryIO, start: int) -> Iterator[EbmlElement]:
    """Yield elements until the end or an invalid header. The last body may be truncated."""
    end = file.seek(0, io.SEEK_END)
    while start < end:
        header = _read(file, start, start + 2 * MAX_VINT_BYTES).ljust(2 * MAX_VINT_BYTES, b"\0")
        id_bytes = _vint_length(header[0])
        size_bytes = _vint_length(header[id_bytes])
        if max(id_bytes, size_bytes) > MAX_VINT_BYTES:
            return
        size = int.from_bytes(header[id_bytes:][:size_bytes]) ^ _length_marker(size_bytes)
        body = start + id_bytes + size_bytes
        yield EbmlElement(int.from_bytes(header[:id_bytes]), start, body, body + size)
        start = body + size


def _vint_length(first_byte: int) -> int:
    """Return the length of a variable-length integer, which is its leading zero bits plus one."""
    return 9 - first_byte.bit_length()


def _length_marker(vint_bytes: int) -> int:
    """Return the bit that ends the leading zeros of a variable-length integer."""
    return 1 << (7 * vint_bytes)


def _encode_unsigned(number: int) -> bytes:
    return number.to_bytes(max((number.bit_length() + 7) // 8, 1))


def _read(file: BinaryIO, start: int, end: int) -> bytes:
    file.seek(start)
    return file.read(end - start)
