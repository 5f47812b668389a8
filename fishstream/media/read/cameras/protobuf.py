"""Just enough of the protobuf wire format to pick fields by number."""

from fishstream.errors import FishstreamError

VARINT, DELIMITED = 0, 2
FIXED_SIZES = {1: 8, 5: 4}
LONGEST_VARINT = 10


def read_fields(message: bytes) -> dict[int, int | bytes]:
    """The last value of each field. A nested message stays bytes, to be read in its turn."""
    fields: dict[int, int | bytes] = {}
    position = 0
    while position < len(message):
        key, position = _varint(message, position)
        number, wire_type = divmod(key, 8)
        if wire_type == VARINT:
            fields[number], position = _varint(message, position)
            continue
        if wire_type == DELIMITED:
            size, position = _varint(message, position)
        elif wire_type in FIXED_SIZES:
            size = FIXED_SIZES[wire_type]
        else:
            raise FishstreamError(f"field {number} is of an unknown type")
        if position + size > len(message):
            raise FishstreamError(f"field {number} is cut short")
        fields[number] = message[position : position + size]
        position += size
    return fields


def _varint(message: bytes, position: int) -> tuple[int, int]:
    """The number at `position`, and the position after it."""
    value = 0
    for index, byte in enumerate(message[position : position + LONGEST_VARINT]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value, position + index + 1
    raise FishstreamError("a number has no end")
