"""Reads the trailer that Insta360 cameras append to a video or a still, and its calibration.

The trailer is a series of records, which are read from the end. The metadata record is a protobuf
message, and holds the calibration of the individual camera as text.
"""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import BinaryIO, NamedTuple

from fishstream.errors import FishstreamError
from fishstream.geometry.lens import Lens
from fishstream.geometry.space import Pair, euler_angles, rotation, wrap_degrees
from fishstream.options import values
from fishstream.profiles.resolve import lens_table
from fishstream.profiles.schema import Profile

MAGIC = b"8db42d694ccc418790edff439fe026bf"
FOOTER = struct.Struct("<32xII32s")  # padding, the trailer's length, its version, the magic
DESCRIPTOR = struct.Struct("<BBI")  # format, type, size; it comes after its record
INDEX_ENTRY = struct.Struct("<BBII")  # type, format, size, offset into the trailer
INDEX, METADATA = 0, 1  # types of record

MAX_TRAILER_BYTES = 2**31  # half an hour of gyro and exposure data takes about 50 MB
MAX_METADATA_BYTES = 2**20  # real ones have a few thousand
MAX_RECORDS = 1000

MODEL, OFFSET, CROP, OFFSET_V3 = 2, 5, 27, 54  # protobuf fields of the metadata
CROP_WIDTH, CROP_HEIGHT = 3, 4  # fields of the crop
OFFSET_TERMS, OFFSET_V3_TERMS = 6, 19  # how many numbers each lens has in those fields

RIM_FOV = 200.0  # the FOV of the image circle in the unified model
EQUIDISTANT_FOV = 194.0  # with this FOV, equidistant lenses of the same circle agree at the seam
UPRIGHT_ROLL = 90.0  # the stored angle of a sensor whose picture is upright
PLAUSIBLE_RADII = (0.35, 0.7)  # in heights of a lens's picture
MAX_CENTER_SHIFT = 0.2  # of the circle from the centre, in the same unit

_parse_number = values.between(-values.HUGE, values.HUGE)

VARINT, DELIMITED = 0, 2  # protobuf wire types
FIXED_SIZES = {1: 8, 5: 4}  # the bytes of the other wire types
MAX_VARINT_BYTES = 10


class _TrailerRecord(NamedTuple):
    kind: int
    start: int
    size: int


def read_metadata(file: BinaryIO) -> bytes | None:
    """Return the metadata record: None without a trailer, and empty if the trailer lacks it."""
    extent = _extent(file)
    if extent is None:
        return None
    for record in _records(file, *extent):
        if record.kind == METADATA and record.size > MAX_METADATA_BYTES:
            limit = f"{MAX_METADATA_BYTES // 2**20} MiB"
            raise FishstreamError(f"its Insta360 metadata is over the limit of {limit}")
        if record.kind == METADATA:
            return _read(file, record.start, record.size)
    return b""


def read_records(file: BinaryIO, kinds: tuple[int, ...]) -> dict[int, bytes]:
    """Return the records of the given types that the file has, by their type."""
    extent = _extent(file)
    found: dict[int, bytes] = {}
    for record in _records(file, *extent) if extent else ():
        if record.kind in kinds and record.kind not in found:
            found[record.kind] = _read(file, record.start, record.size)
    return found


def record_kinds(file: BinaryIO) -> list[int]:
    """Return the types of all records that are not empty."""
    extent = _extent(file)
    if extent is None:
        return []
    return sorted({record.kind for record in _records(file, *extent) if record.size})


def _extent(file: BinaryIO) -> tuple[int, int] | None:
    """Return where the records start and end, or None if the file has no trailer."""
    end = file.seek(0, os.SEEK_END)
    if end < FOOTER.size:
        return None
    length, _, magic = FOOTER.unpack(_read(file, end - FOOTER.size, FOOTER.size))
    if magic != MAGIC:
        return None
    if length > min(end, MAX_TRAILER_BYTES):
        limit = f"the file's own size or {MAX_TRAILER_BYTES // 2**30} GiB"
        raise FishstreamError(f"its Insta360 trailer claims {length} bytes; the limit is {limit}")
    return end - length, end - FOOTER.size


def _records(file: BinaryIO, start: int, end: int) -> Iterator[_TrailerRecord]:
    """Yield the records from the last to the first, and stop at one that does not fit."""
    position = end
    for count in range(MAX_RECORDS):
        position -= DESCRIPTOR.size
        if position < start:
            return
        _, kind, size = DESCRIPTOR.unpack(_read(file, position, DESCRIPTOR.size))
        position -= size
        if position < start:
            return
        if kind == INDEX and count == 0:
            yield from _indexed_records(file, _TrailerRecord(kind, position, size), start, end)
        yield _TrailerRecord(kind, position, size)


def _indexed_records(
    file: BinaryIO, index: _TrailerRecord, start: int, end: int
) -> Iterator[_TrailerRecord]:
    """Yield the records that an index lists. Newer cameras need one, as they leave gaps."""
    count = min(index.size // INDEX_ENTRY.size, MAX_RECORDS)
    entries = _read(file, index.start, count * INDEX_ENTRY.size)
    for kind, _, size, offset in INDEX_ENTRY.iter_unpack(entries):
        if start + offset + size <= end:
            yield _TrailerRecord(kind, start + offset, size)


def _read(file: BinaryIO, position: int, size: int) -> bytes:
    file.seek(position)
    return file.read(size)


@dataclass(frozen=True)
class Insta360Calibration:
    """One camera's model and lenses. Each circle is in fractions of its own lens's picture."""

    model: str
    lenses: tuple[Lens, ...]  # front then back; none if the calibration is missing or unusable

    @classmethod
    def read(cls, metadata: bytes, is_video: bool) -> "Insta360Calibration":
        """Parse a metadata record. The unified lens model is preferred to the equidistant one."""
        try:
            fields = read_protobuf(metadata)
        except FishstreamError:
            return cls("", ())
        model = _printable_text(fields.get(MODEL))
        crop = _read_crop(fields.get(CROP)) if is_video else None
        for field, read_lenses in (OFFSET_V3, _unified_lenses), (OFFSET, _equidistant_lenses):
            for crop_size in crop, None:  # the crop is ignored if the circles do not fit it
                with suppress(ValueError):
                    count, *terms = map(
                        _parse_number, _printable_text(fields.get(field)).split("_")
                    )
                    if count == 2:
                        return cls(model, read_lenses(terms, crop_size))
        return cls(model, ())

    @property
    def has_front_right_in_video(self) -> bool:
        """Whether a side-by-side video has the front on the right, as proxies do since the X4.

        Stills, and the videos of older cameras, have it on the left.
        """
        return re.search(r"\bX[4-9]", self.model) is not None

    @property
    def is_folded(self) -> bool:
        """Whether both lenses look the same way, as an EVO's do in its 180 degree mode."""
        first, second = (rotation(lens.yaw, lens.pitch)[:, 2] for lens in self.lenses)
        return bool(first @ second > 0)

    def with_lenses_swapped(self) -> "Insta360Calibration":
        """Return the calibration with the back lens as the front."""
        yaw = 0 if self.is_folded else 180
        lenses = (replace(lens, yaw=wrap_degrees(lens.yaw + yaw)) for lens in self.lenses[::-1])
        return replace(self, lenses=tuple(lenses))

    def side_by_side(self, is_front_right: bool) -> Profile:
        """Return the profile of a frame that has both lenses side by side."""
        halves = (1, 0) if is_front_right else (0, 1)
        placed = [
            replace(
                lens,
                center=((half + lens.center[0]) / 2, lens.center[1]),
                radius=(lens.radius[0] / 2, lens.radius[1]),
            )
            for lens, half in zip(self.lenses, halves, strict=True)
        ]
        return self._profile("stereo-fisheye" if self.is_folded else "dual-fisheye", placed)

    def front_alone(self) -> Profile:
        """Return the profile of a frame that has only the front lens."""
        return self._profile("fisheye", [self.lenses[0]])

    def _profile(self, layout: str, lenses: list[Lens]) -> Profile:
        description = f"{self.model or 'Insta360'}, with the calibration in the file"
        return Profile(
            {"description": description, "layout": layout}, tuple(map(lens_table, lenses))
        )


def _printable_text(value: int | bytes | None) -> str:
    text = value.decode("ascii", "ignore") if isinstance(value, bytes) else ""
    return "".join(filter(str.isprintable, text[: values.LONGEST_TEXT]))


def _read_crop(message: int | bytes | None) -> Pair | None:
    """Return the size of the sensor's middle part, which is all that a video shows."""
    with suppress(FishstreamError):
        fields = read_protobuf(message) if isinstance(message, bytes) else {}
        width, height = fields.get(CROP_WIDTH), fields.get(CROP_HEIGHT)
        if isinstance(width, int) and isinstance(height, int) and width and height:
            return width, height
    return None


def _equidistant_lenses(terms: list[float], crop_size: Pair | None) -> tuple[Lens, ...]:
    """Parse the older calibration: each lens's circle and angles, then the canvas's size."""
    width, height, _ = terms[2 * OFFSET_TERMS :]
    lenses = []
    for index in range(2):
        radius, x, y, *angles = terms[index * OFFSET_TERMS :][:OFFSET_TERMS]
        lens = Lens(fov=EQUIDISTANT_FOV, center=(x, y), radius=(radius, radius))
        lens = _normalise_circle(lens, index, (width, height), crop_size)
        lenses.append(_with_rotation(lens, index, *angles))
    return tuple(lenses)


def _unified_lenses(terms: list[float], crop_size: Pair | None) -> tuple[Lens, ...]:
    """Parse the calibration of version 3, which uses Mei's unified model with distortion."""
    lenses = []
    for index in range(2):
        own = terms[index * OFFSET_V3_TERMS :][:OFFSET_V3_TERMS]
        xi, fx, fy, x, y, *angles, _, _, _, k1, k2, k3, p1, p2, width, height, _ = own
        if len(own) < OFFSET_V3_TERMS or xi <= 0:
            raise ValueError("not a unified lens")
        lens = Lens.calibrated(
            "unified", (xi, k1, k2, p1, p2, k3), (fx, fy), (x, y), (1, 1), RIM_FOV
        )
        if lens.fov < 180:
            raise ValueError("the lens folds back before the seam")
        lens = replace(lens, center=(x, y))
        lens = _normalise_circle(lens, index, (width, height), crop_size)
        lenses.append(_with_rotation(lens, index, *angles))
    return tuple(lenses)


def _normalise_circle(lens: Lens, index: int, canvas: Pair, crop_size: Pair | None) -> Lens:
    """Convert a lens's circle to fractions of its own picture, and check that it is plausible.

    It is given in pixels of a canvas that has both sensors side by side.
    """
    width, height = crop_size or (canvas[1], canvas[1])
    if min(width, height) < 1:
        raise ValueError("the canvas is empty")
    shift_x = (lens.center[0] - (index + 0.5) * canvas[0] / 2) / width
    shift_y = (lens.center[1] - canvas[1] / 2) / height
    radius = lens.radius[0] / width, lens.radius[1] / height
    is_plausible = all(PLAUSIBLE_RADII[0] < each < PLAUSIBLE_RADII[1] for each in radius)
    if not is_plausible or max(abs(shift_x), abs(shift_y)) > MAX_CENTER_SHIFT:
        raise ValueError("the circle does not suit the picture")
    return replace(lens, center=(0.5 + shift_x, 0.5 + shift_y), radius=radius)


def _with_rotation(
    lens: Lens, index: int, about_x: float, about_y: float, about_axis: float
) -> Lens:
    """Set a lens's yaw, pitch and roll. The two small tilts are about the stored picture's axes."""
    mounted = rotation(yaw=180 * index, roll=about_axis - UPRIGHT_ROLL)
    yaw, pitch, roll = euler_angles(mounted @ rotation(yaw=about_y, pitch=-about_x))
    return replace(lens, yaw=yaw, pitch=pitch, roll=roll)


def read_protobuf(message: bytes) -> dict[int, int | bytes]:
    """Return the last value of each field, by its number. A nested message stays as bytes."""
    fields: dict[int, int | bytes] = {}
    position = 0
    while position < len(message):
        key, position = _read_varint(message, position)
        number, wire_type = divmod(key, 8)
        if wire_type == VARINT:
            fields[number], position = _read_varint(message, position)
            continue
        if wire_type == DELIMITED:
            size, position = _read_varint(message, position)
        elif wire_type in FIXED_SIZES:
            size = FIXED_SIZES[wire_type]
        else:
            raise FishstreamError(f"field {number} is of an unknown type")
        if position + size > len(message):
            raise FishstreamError(f"field {number} is cut short")
        fields[number] = message[position : position + size]
        position += size
    return fields


def _read_varint(message: bytes, position: int) -> tuple[int, int]:
    """Return the number at `position`, and the position after it."""
    value = 0
    for index, byte in enumerate(message[position : position + MAX_VARINT_BYTES]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, position + index + 1
    raise FishstreamError("a number has no end")
