"""The few Video4Linux calls that OpenCV lacks. The layouts are those of linux/videodev2.h."""

import errno
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from fishstream.geometry.space import Size
from fishstream.media.read.webcam.modes import Mode

DEVICE_FOLDER = Path("/dev")
CAPTURE, OUTPUT = 1, 2  # both as buffer types and as capability bits
DISCRETE = 1
MEMORY_MAPPED = 1
PROGRESSIVE = 1
BT601 = 1  # V4L2_COLORSPACE_SMPTE170M
READS, READS_AND_WRITES = 2, 3


class Call(NamedTuple):
    number: int
    layout: struct.Struct
    direction: int = READS_AND_WRITES

    @property
    def request(self) -> int:
        return self.direction << 30 | self.layout.size << 16 | ord("V") << 8 | self.number


QUERY_CAPABILITIES = Call(0, struct.Struct("16x32s32s8xI12x"), READS)
LIST_FORMATS = Call(2, struct.Struct("II36x4s16x"))
SET_FORMAT = Call(5, struct.Struct("I0PII4sIIII172x"))  # its union is aligned as a pointer is
REQUEST_BUFFERS = Call(8, struct.Struct("III8x"))
LIST_SIZES = Call(74, struct.Struct("I4sI6I8x"))
LIST_INTERVALS = Call(75, struct.Struct("I4sIII6I8x"))


class Device(NamedTuple):
    path: Path
    name: str
    bus: str  # tells two cameras of one model apart
    abilities: int  # CAPTURE and OUTPUT bits


def device_paths() -> list[Path]:
    found = [path for path in DEVICE_FOLDER.glob("video*") if path.name[5:].isdecimal()]
    return sorted(found, key=index_of)


def index_of(path: Path) -> int:
    return int(path.name.removeprefix("video"))


@contextmanager
def opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def describe(path: Path) -> Device:
    with opened(path) as descriptor:
        name, bus, abilities = _call(descriptor, QUERY_CAPABILITIES, b"", b"", 0)
    return Device(path, _text(name), _text(bus), abilities)


def modes(path: Path) -> list[Mode]:
    """Of a range of sizes or rates, only the ends are given."""
    with opened(path) as descriptor:
        return [
            Mode(_fourcc(code), size, rate)
            for _, code in _list(descriptor, LIST_FORMATS, CAPTURE, b"")
            for size in _sizes(descriptor, code)
            for rate in _rates(descriptor, code, size) or [0.0]
        ]


def is_busy(path: Path) -> bool:
    """Asking for no buffers changes nothing, and fails while another program holds some."""
    try:
        with opened(path) as descriptor:
            _call(descriptor, REQUEST_BUFFERS, 0, CAPTURE, MEMORY_MAPPED)
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def set_output_format(descriptor: int, size: Size) -> tuple[Size, str]:
    """Ask to write planar 4:2:0 frames. Returns the size and the format that were granted."""
    length = size[0] * size[1] * 3 // 2
    asked = (OUTPUT, *size, b"YU12", PROGRESSIVE, size[0], length, BT601)
    _, width, height, code, *_ = _call(descriptor, SET_FORMAT, *asked)
    return (width, height), _fourcc(code)


def _sizes(descriptor: int, code: bytes) -> Iterator[Size]:
    for _, kind, *lengths in _list(descriptor, LIST_SIZES, code, *[0] * 7):
        if kind == DISCRETE:
            yield lengths[0], lengths[1]
        else:
            yield from zip(lengths[:2], lengths[3:5], strict=True)


def _rates(descriptor: int, code: bytes, size: Size) -> list[float]:
    intervals = []
    for _, _, _, kind, *terms in _list(descriptor, LIST_INTERVALS, code, *size, *[0] * 7):
        intervals += [terms[:2]] if kind == DISCRETE else [terms[:2], terms[2:4]]
    return [round(frames / seconds, 2) for seconds, frames in intervals if seconds]


def _list(descriptor: int, call: Call, *fields: object) -> Iterator[tuple[Any, ...]]:
    """Each answer without its index. An error marks the end."""
    for index in count():
        try:
            yield _call(descriptor, call, index, *fields)[1:]
        except OSError:
            return


def _call(descriptor: int, call: Call, *fields: object) -> tuple[Any, ...]:
    import fcntl  # not on Windows

    return call.layout.unpack(fcntl.ioctl(descriptor, call.request, call.layout.pack(*fields)))


def _fourcc(code: bytes) -> str:
    """The top bit marks the big-endian form of a format."""
    name = _text(code[:3] + bytes([code[3] & 0x7F]))
    return f"{name}-BE" if code[3] & 0x80 else name


def _text(field: bytes) -> str:
    text = field.partition(b"\0")[0].decode(errors="replace")
    return "".join(filter(str.isprintable, text)).strip()
