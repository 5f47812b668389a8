"""The few Video4Linux ioctls that OpenCV lacks. The struct layouts follow linux/videodev2.h."""

import errno
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from fishstream.geometry.space import Size
from fishstream.media.read.webcam.modes import CaptureMode

DEVICE_FOLDER = Path("/dev")
CAPTURE, OUTPUT = 1, 2  # both as buffer types and as capability bits
DISCRETE = 1
MEMORY_MAPPED = 1
PROGRESSIVE = 1
BT601 = 1  # V4L2_COLORSPACE_SMPTE170M
READS, READS_AND_WRITES = 2, 3  # the directions of an ioctl


class Ioctl(NamedTuple):
    """One ioctl, with the layout of the struct that it takes and returns."""

    number: int
    layout: struct.Struct
    direction: int = READS_AND_WRITES

    @property
    def request(self) -> int:
        """The request number, as the kernel's `_IOC` macro builds it."""
        return self.direction << 30 | self.layout.size << 16 | ord("V") << 8 | self.number


QUERY_CAPABILITIES = Ioctl(0, struct.Struct("16x32s32s8xI12x"), READS)
LIST_FORMATS = Ioctl(2, struct.Struct("II36x4s16x"))
SET_FORMAT = Ioctl(5, struct.Struct("I0PII4sIIII172x"))  # its union is aligned as a pointer is
REQUEST_BUFFERS = Ioctl(8, struct.Struct("III8x"))
LIST_SIZES = Ioctl(74, struct.Struct("I4sI6I8x"))
LIST_INTERVALS = Ioctl(75, struct.Struct("I4sIII6I8x"))


class V4l2Device(NamedTuple):
    """A device node, as VIDIOC_QUERYCAP describes it."""

    path: Path
    name: str
    bus: str  # distinguishes two cameras of the same model
    capabilities: int  # CAPTURE and OUTPUT bits


def device_paths() -> list[Path]:
    """Return the /dev/videoN nodes in the order of their numbers."""
    found = [path for path in DEVICE_FOLDER.glob("video*") if path.name[5:].isdecimal()]
    return sorted(found, key=index_of)


def index_of(path: Path) -> int:
    return int(path.name.removeprefix("video"))


@contextmanager
def _open_descriptor(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def describe(path: Path) -> V4l2Device:
    """Query a node's name, bus and capabilities. This raises OSError on failure."""
    with _open_descriptor(path) as descriptor:
        name, bus, capabilities = _ioctl(descriptor, QUERY_CAPABILITIES, b"", b"", 0)
    return V4l2Device(path, _text(name), _text(bus), capabilities)


def modes(path: Path) -> list[CaptureMode]:
    """List a camera's modes. For a range of sizes or rates, only its two ends are listed."""
    with _open_descriptor(path) as descriptor:
        return [
            CaptureMode(_fourcc(code), size, rate)
            for _, code in _enumerate(descriptor, LIST_FORMATS, CAPTURE, b"")
            for size in _sizes(descriptor, code)
            for rate in _rates(descriptor, code, size) or [0.0]
        ]


def is_busy(path: Path) -> bool:
    """Return whether another program is capturing from a device.

    A request for no buffers changes nothing, and fails while another program holds some.
    """
    try:
        with _open_descriptor(path) as descriptor:
            _ioctl(descriptor, REQUEST_BUFFERS, 0, CAPTURE, MEMORY_MAPPED)
    except OSError as error:
        return error.errno == errno.EBUSY
    return False


def set_output_format(descriptor: int, size: Size) -> tuple[Size, str]:
    """Ask to write planar 4:2:0 frames, and return the size and format that were granted."""
    length = size[0] * size[1] * 3 // 2
    requested = (OUTPUT, *size, b"YU12", PROGRESSIVE, size[0], length, BT601)
    _, width, height, code, *_ = _ioctl(descriptor, SET_FORMAT, *requested)
    return (width, height), _fourcc(code)


def _sizes(descriptor: int, code: bytes) -> Iterator[Size]:
    for _, kind, *lengths in _enumerate(descriptor, LIST_SIZES, code, *[0] * 7):
        if kind == DISCRETE:
            yield lengths[0], lengths[1]
        else:
            yield from zip(lengths[:2], lengths[3:5], strict=True)


def _rates(descriptor: int, code: bytes, size: Size) -> list[float]:
    intervals = []
    for _, _, _, kind, *numbers in _enumerate(descriptor, LIST_INTERVALS, code, *size, *[0] * 7):
        intervals += [numbers[:2]] if kind == DISCRETE else [numbers[:2], numbers[2:4]]
    return [round(frames / seconds, 2) for seconds, frames in intervals if seconds]


def _enumerate(descriptor: int, call: Ioctl, *fields: object) -> Iterator[tuple[Any, ...]]:
    """Call an ioctl with index 0, 1, 2 and so on until it fails. Yield the other fields."""
    for index in count():
        try:
            yield _ioctl(descriptor, call, index, *fields)[1:]
        except OSError:
            return


def _ioctl(descriptor: int, call: Ioctl, *fields: object) -> tuple[Any, ...]:
    import fcntl  # not on Windows

    return call.layout.unpack(fcntl.ioctl(descriptor, call.request, call.layout.pack(*fields)))


def _fourcc(code: bytes) -> str:
    """Return a FOURCC as text. Its top bit marks the big-endian form of a format."""
    name = _text(code[:3] + bytes([code[3] & 0x7F]))
    return f"{name}-BE" if code[3] & 0x80 else name


def _text(field: bytes) -> str:
    text = field.partition(b"\0")[0].decode(errors="replace")
    return "".join(filter(str.isprintable, text)).strip()
