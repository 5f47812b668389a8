"""Values looked up in a parsed file, however their keys are spelled."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.space import Array, Size
from fishstream.profiles import values
from fishstream.profiles.importers.documents import Repeated

EMPTY = (None, "", "null", "~")
finite = values.between(-values.HUGE, values.HUGE)


def plain(name: object) -> str:
    """`cameraMatrix`, `Camera_Matrix` and `camera matrix` are one name."""
    return re.sub(r"[\s_-]", "", str(name).lower())


class Fields:
    """One table. Methods take the keys that a value may have, and use the first that is there."""

    def __init__(self, table: Any, name: str = "") -> None:
        if not isinstance(table, Mapping):
            raise UsageError(f"{name or 'it'} must be a table of keys, not {values.quoted(table)}")
        self._prefix = f"{name}." if name else ""
        self._values = {plain(key): value for key, value in table.items() if value not in EMPTY}
        self.keys = [key for key in table if plain(key) in self._values]  # as they are spelled

    def has(self, *keys: str) -> bool:
        return any(plain(key) in self._values for key in keys)

    def get(self, *keys: str) -> Any:
        return self._find(keys)[1]

    def _find(self, keys: tuple[str, ...]) -> tuple[str, Any]:
        for key in keys:
            if self.has(key):
                value = self._values[plain(key)]
                if isinstance(value, Repeated):
                    raise UsageError(f"{self._prefix}{key} is given twice")
                return self._prefix + key, value
        raise UsageError(f"{self._prefix}{keys[0]} is missing")

    def table(self, *keys: str) -> "Fields":
        name, value = self._find(keys)
        return Fields(value, name)

    def tables(self) -> Iterator[tuple[str, "Fields"]]:
        """Every table in this one, with its key."""
        for key in self.keys:
            if isinstance(self._values[plain(key)], Mapping | Repeated):
                yield key, self.table(key)

    def word(self, *keys: str, default: str = "") -> str:
        return str(self.get(*keys)).strip() if self.has(*keys) else default

    def number(self, *keys: str) -> float:
        return self.numbers(*keys, count=1)[0]

    def each(self, keys: str) -> tuple[float, ...]:
        """One number for each of the keys in a text such as "fx fy"."""
        return tuple(self.number(key) for key in keys.split())

    def numbers(self, *keys: str, count: int | None = None) -> tuple[float, ...]:
        """From a number, nested lists, or a matrix with its values under `data`."""
        name, value = self._find(keys)
        if isinstance(value, Mapping):
            return Fields(value, name).numbers("data", count=count)
        found = tuple(values.parsed(name, finite, item) for item in _flat(value))
        if count is not None and len(found) != count:
            raise UsageError(f"{name} must hold {count} number(s), not {len(found)}")
        return found

    def matrix(self, side: int, *keys: str) -> Array:
        return np.reshape(self.numbers(*keys, count=side * side), (side, side))

    def size(self, *keys: str) -> Size:
        """From a width and a height, in a list or in a table."""
        name, value = self._find(keys)
        if isinstance(value, Mapping) and not Fields(value).has("data"):
            sides = self.table(*keys)
            return checked_size(name, sides.number("w", "width"), sides.number("h", "height"))
        if isinstance(value, str):
            size: Size = values.parsed(name, values.size, value)
            return size
        return checked_size(name, *self.numbers(*keys, count=2))


def _flat(value: Any) -> Iterator[Any]:
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if isinstance(item, list):
            waiting += reversed(item)
        else:
            yield item


def checked_size(name: str, *sides: float) -> Size:
    size: Size = values.parsed(name, values.size, sides)
    return size


def unsupported(what: str, name: object) -> UsageError:
    return UsageError(f"{what} {values.quoted(name)} is not supported")
