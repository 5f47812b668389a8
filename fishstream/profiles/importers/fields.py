"""Values looked up in a parsed file, however their keys are spelled."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import cv2
import numpy as np

from fishstream.errors import UsageError
from fishstream.geometry.space import Array, Size
from fishstream.options import values
from fishstream.profiles.importers.documents import Repeated

EMPTY = (None, "", "null", "~")
ROUNDING = 0.02  # of a rotation that was typed with two decimals
finite = values.between(-values.HUGE, values.HUGE)


def plain(name: object) -> str:
    """`cameraMatrix`, `Camera_Matrix` and `camera matrix` are one name."""
    return values.normal_name(str(name)).replace("-", "")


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
        name, items = self._items(keys)
        found = tuple(values.parsed(name, finite, item) for item in items)
        if count is not None and len(found) != count:
            hint = f"; it {values.DECIMAL_COMMAS}" * (len(found) > count and _are_split(items))
            raise UsageError(f"{name} must hold {count} number(s), not {len(found)}{hint}")
        return found

    def distortion(self, *keys: str) -> tuple[float, ...]:
        """Their count picks the model, so decimal commas would pass for another lens."""
        name, items = self._items(keys)
        if _are_split(items):
            raise UsageError(f"{name} {values.DECIMAL_COMMAS}")
        return self.numbers(*keys)

    def _items(self, keys: tuple[str, ...]) -> tuple[str, list[Any]]:
        name, value = self._find(keys)
        if isinstance(value, Mapping):
            return Fields(value, name)._items(("data",))
        return name, list(_flat(value))

    def matrix(self, side: int, *keys: str) -> Array:
        return np.reshape(self.numbers(*keys, count=side * side), (side, side))

    def rotation(self, *keys: str) -> Array:
        """From a matrix, which may have a translation beside it, or from a rotation vector."""
        name, numbers = self._find(keys)[0], self.numbers(*keys)
        if len(numbers) == 3:
            return np.asarray(cv2.Rodrigues(np.array(numbers))[0])
        if len(numbers) in (9, 12, 16):
            turn = np.reshape(numbers, (-1, 3 if len(numbers) == 9 else 4))[:3, :3]
            if np.allclose(turn @ turn.T, np.eye(3), atol=ROUNDING) and np.linalg.det(turn) > 0:
                return turn
        raise UsageError(f"{name} is not a rotation")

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


def _are_split(items: list[Any]) -> bool:
    """Whether a list has no decimal point, and a whole number that could have followed one."""
    words = [str(item) for item in items]
    has_fraction = any(re.match(r"0*[1-9]\d*(;|$)", word) for word in words[1:])
    return has_fraction and not any("." in word for word in words)


def checked_size(name: str, *sides: float) -> Size:
    size: Size = values.parsed(name, values.size, sides)
    return size


def unsupported(what: str, name: object) -> UsageError:
    return UsageError(f"{what} {values.quoted(name)} is not supported")
