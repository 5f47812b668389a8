"""Values as JSON and back, and the digests that tell whether anything has changed."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from fractions import Fraction
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from fishstream.errors import FishstreamError, reason
from fishstream.system.outputs import replacing

Value = TypeVar("Value")

FORMAT = 1
DIGEST_LENGTH = 24
SAMPLED_BLOCKS = 16
BLOCK_BYTES = 2**15
# What reading a file that is missing, damaged or of another format may raise.
UNREADABLE = (OSError, ValueError, TypeError, KeyError, AttributeError, ZeroDivisionError)

_field_types = cache(get_type_hints)


class Identity(NamedTuple):
    """Tells one state of a file from another, without reading all of it."""

    content: str  # a digest of its length and of blocks spread over it
    modified: int

    @classmethod
    def of(cls, path: Path) -> "Identity":
        try:
            with path.open("rb", buffering=0) as file:
                status = os.fstat(file.fileno())
                content = hashlib.sha256(str(status.st_size).encode())
                last = max(status.st_size - BLOCK_BYTES, 0)
                step = max(status.st_size // SAMPLED_BLOCKS, BLOCK_BYTES)
                for position in (*range(0, last, step), last):
                    file.seek(position)
                    content.update(file.read(BLOCK_BYTES))
        except OSError as error:
            raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
        return cls(content.hexdigest()[:DIGEST_LENGTH], status.st_mtime_ns)

    def is_in(self, path: Path) -> bool:
        """Whether a file has this content. A copy has, whatever its date."""
        return path.is_file() and Identity.of(path).content == self.content


def digest(*values: object) -> str:
    """A field that has its default does not count, so a release that adds one changes nothing."""
    text = json.dumps(_plain(values, with_defaults=False), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_LENGTH]


def to_line(value: object) -> str:
    """A dataclass as one line of JSON, with the version of the format."""
    return json.dumps({"format": FORMAT} | _plain(value, with_defaults=True)) + "\n"


def from_line(kind: type[Value], line: str | bytes) -> Value | None:
    """None for a line that is damaged or of another format."""
    try:
        data = json.loads(line)
        value: Value | None = _restored(kind, data) if data.pop("format") == FORMAT else None
    except UNREADABLE:
        return None
    return value


def save(path: Path, value: object) -> None:
    with replacing(path) as temporary:
        temporary.write_text(to_line(value))


def load(path: Path, kind: type[Value]) -> Value | None:
    try:
        return from_line(kind, path.read_bytes())
    except OSError:
        return None


def _plain(value: Any, with_defaults: bool) -> Any:
    if dataclasses.is_dataclass(value):
        value = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if with_defaults or getattr(value, field.name) != _default(field)
        }
    match value:
        case None | bool() | str():
            return value
        case Mapping():
            return {key: _plain(item, with_defaults) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item, with_defaults) for item in value]
        case Fraction() | Path():
            return str(value)
        case Integral():
            return int(value)
        case Real():
            return float(value)
    return _plain(value.tolist(), with_defaults)  # numpy's own types


def _default(field: "dataclasses.Field[Any]") -> object:
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def _restored(kind: Any, data: Any) -> Any:
    """The value of a type that `data` is the plain form of."""
    parts = get_args(kind)
    if isinstance(kind, UnionType):
        is_absent = data is None and NoneType in parts
        return None if is_absent else _restored(parts[0], data)
    if get_origin(kind) is tuple:
        kinds = [parts[0]] * len(data) if parts[-1] is ... else parts
        return tuple(_restored(*pair) for pair in zip(kinds, data, strict=True))
    if hasattr(kind, "_fields"):  # a named tuple
        return kind(*map(_restored, _field_types(kind).values(), data))
    if hasattr(kind, "__dataclass_fields__"):
        types = _field_types(kind)
        return kind(**{name: _restored(types[name], item) for name, item in data.items()})
    return kind(data)
