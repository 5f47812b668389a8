"""Parse YAML, JSON, XML and .npz into plain dicts and lists, and look up values in them.

The files come from anywhere, so every parser has limits on size, and none builds objects.
"""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree

import cv2
import numpy as np

from fishstream.errors import UsageError, reason
from fishstream.geometry.space import Array, Size
from fishstream.options import values

ZIP_SIGNATURE = b"PK\x03\x04"
MAX_VALUES = 500_000
MAX_YAML_CHARACTERS = 2**20  # the YAML parser is slow
MAX_ARRAYS = 200
MAX_ARRAY_BYTES = 2**14  # larger arrays are maps or lists of corners, which are not needed
PICKLE_PLACEHOLDER = "pickled objects, which are never loaded"  # the value of such an array
EMPTY_VALUES = (None, "", "null", "~")
ROTATION_TOLERANCE = 0.02  # admits a rotation matrix that was typed with two decimals

_parse_finite = values.between(-values.HUGE, values.HUGE)


class DocumentTable:
    """One table of a parsed file, with lookups that ignore the case and punctuation of keys.

    Each method takes all the keys that a value may have, and uses the first that is present.
    Errors name the key, with `name` in front of it.
    """

    def __init__(self, table: Any, name: str = "") -> None:
        if not isinstance(table, Mapping):
            subject = name or "the file"
            raise UsageError(f"{subject} must be a table of keys, not {values.quoted(table)}")
        self._prefix = f"{name}." if name else ""
        self._values = {
            normalize_key(key): value for key, value in table.items() if value not in EMPTY_VALUES
        }
        self._original_keys = [key for key in table if normalize_key(key) in self._values]

    def has(self, *keys: str) -> bool:
        return any(normalize_key(key) in self._values for key in keys)

    def get(self, *keys: str) -> Any:
        return self._find(keys)[1]

    def table(self, *keys: str) -> "DocumentTable":
        name, value = self._find(keys)
        return DocumentTable(value, name)

    def tables(self) -> Iterator[tuple[str, "DocumentTable"]]:
        """Yield every table in this one, with its key as the file spells it."""
        for key in self._original_keys:
            if isinstance(self._values[normalize_key(key)], Mapping | _DuplicateKey):
                yield key, self.table(key)

    def text(self, *keys: str, default: str = "") -> str:
        return str(self.get(*keys)).strip() if self.has(*keys) else default

    def number(self, *keys: str) -> float:
        return self.numbers(*keys, count=1)[0]

    def named_numbers(self, keys: str) -> tuple[float, ...]:
        """Return one number for each key in a text such as "fx fy"."""
        return tuple(self.number(key) for key in keys.split())

    def numbers(self, *keys: str, count: int | None = None) -> tuple[float, ...]:
        """Read a number, nested lists, or an OpenCV matrix, which has its values under `data`."""
        name, items = self._find_items(keys)
        numbers = tuple(values.parsed(name, _parse_finite, item) for item in items)
        if count is not None and len(numbers) != count:
            problem = f"{name} must hold {count} number(s), not {len(numbers)}"
            if len(numbers) > count and _has_decimal_commas(items):
                problem += f"; it {values.DECIMAL_COMMAS}"
            raise UsageError(problem)
        return numbers

    def distortion(self, *keys: str) -> tuple[float, ...]:
        """Read any number of distortion coefficients.

        Decimal commas are refused. They would double the count, which selects another lens model.
        """
        name, items = self._find_items(keys)
        if _has_decimal_commas(items):
            raise UsageError(f"{name} {values.DECIMAL_COMMAS}")
        return self.numbers(*keys)

    def matrix(self, side: int, *keys: str) -> Array:
        return np.reshape(self.numbers(*keys, count=side * side), (side, side))

    def rotation(self, *keys: str) -> Array:
        """Read a rotation vector, or a 3x3, 3x4 or 4x4 matrix. A translation is ignored."""
        name, _ = self._find(keys)
        numbers = self.numbers(*keys)
        if len(numbers) == 3:
            return np.asarray(cv2.Rodrigues(np.array(numbers))[0])
        if len(numbers) in (9, 12, 16):
            matrix = np.reshape(numbers, (-1, 3 if len(numbers) == 9 else 4))[:3, :3]
            is_orthogonal = np.allclose(matrix @ matrix.T, np.eye(3), atol=ROTATION_TOLERANCE)
            if is_orthogonal and np.linalg.det(matrix) > 0:
                return matrix
        raise UsageError(f"{name} is not a rotation")

    def size(self, *keys: str) -> Size:
        """Read a width and a height from a list, a table, or a text such as "640x480"."""
        name, value = self._find(keys)
        if isinstance(value, Mapping) and not DocumentTable(value).has("data"):
            sides = self.table(*keys)
            return checked_size(name, sides.number("w", "width"), sides.number("h", "height"))
        if isinstance(value, str):
            size: Size = values.parsed(name, values.size, value)
            return size
        return checked_size(name, *self.numbers(*keys, count=2))

    def _find(self, keys: tuple[str, ...]) -> tuple[str, Any]:
        """Return the full name and the value of the first key that is present."""
        for key in keys:
            if self.has(key):
                value = self._values[normalize_key(key)]
                if isinstance(value, _DuplicateKey):
                    raise UsageError(f"{self._prefix}{key} is given twice")
                return self._prefix + key, value
        raise UsageError(f"{self._prefix}{keys[0]} is missing")

    def _find_items(self, keys: tuple[str, ...]) -> tuple[str, list[Any]]:
        """Do as `_find`, and flatten the value to a list."""
        name, value = self._find(keys)
        if isinstance(value, Mapping):
            return DocumentTable(value, name)._find_items(("data",))
        return name, list(_flatten(value))


class _DuplicateKey(tuple[Any, Any]):
    """Both values of a key that is given twice. It is an error only if that key is looked up."""


def normalize_key(key: object) -> str:
    """Give `cameraMatrix`, `Camera_Matrix` and `camera matrix` the same spelling."""
    return values.normal_name(str(key)).replace("-", "")


def checked_size(name: str, *sides: float) -> Size:
    """Return a width and a height as a valid image size. `name` is used in the error."""
    size: Size = values.parsed(name, values.size, sides)
    return size


def unsupported(what: str, name: object) -> UsageError:
    """Make the error for a model or a feature that cannot be imported."""
    return UsageError(f"{what} {values.quoted(name)} is not supported")


def parse_document(text: str) -> Any:
    """Parse XML, JSON or YAML. Return None for any other text, such as TOML."""
    start = re.sub(r"(?m)^[ \t]*#.*", "", text).lstrip()
    try:
        if start.startswith("<"):
            document = _parse_xml(start)
        elif start.startswith("{"):
            document = _parse_json(text)
        elif re.match(r"""%YAML|---|["']?[\w .-]{1,80}["']?:""", start):
            document = _parse_yaml(text)
        else:
            return None
    except RecursionError:
        raise UsageError("the file is nested too deeply to be a calibration") from None
    _check_value_count(document)
    return document


def parse_npz(content: bytes) -> dict[str, Any]:
    """Return the small arrays of a NumPy archive as lists, by name."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            if len(members) > MAX_ARRAYS:
                raise UsageError("the file holds too many arrays to be a calibration")
            arrays = {}
            for member in members:
                if member.file_size <= MAX_ARRAY_BYTES:
                    with archive.open(member) as file:
                        name = member.filename.removesuffix(".npy")
                        arrays[name] = _parse_npy(file.read(MAX_ARRAY_BYTES))
            return arrays
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise UsageError(f"not a valid .npz: {reason(error)}") from None


def _parse_npy(content: bytes) -> Any:
    """Read one array. Its header is checked first, since NumPy allocates what the header claims."""
    file = io.BytesIO(content)
    npy = np.lib.format
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        return PICKLE_PLACEHOLDER
    if np.prod(np.maximum(shape, 1), dtype=float) * max(dtype.itemsize, 1) > MAX_ARRAY_BYTES:
        raise ValueError("an array claims more values than it holds")
    array = npy.read_array(io.BytesIO(content), allow_pickle=False)
    return (array.astype(str) if dtype.kind == "S" else array).tolist()


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_to_dict)
    except ValueError as error:
        raise UsageError(f"not valid JSON: {reason(error)}") from None


def _parse_yaml(text: str) -> Any:
    """Parse the first document of a YAML text, including OpenCV's dialect."""
    import yaml

    class Loader(yaml.BaseLoader):
        """The base loader leaves every value as text and ignores tags, so it builds no objects."""

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
            return _to_dict(self.construct_pairs(node, deep))

    if len(text) > MAX_YAML_CHARACTERS:
        raise UsageError("over 1 MiB of YAML is too large for a calibration")
    # OpenCV's `%YAML:1.0` is not valid YAML, and neither are the tabs that editors insert.
    indent = re.search(r"(?m)^ {1,8}(?=\w)", text)
    text = re.sub(r"(?m)^[ \t]*%YAML.*", "", text).expandtabs(len(indent[0]) if indent else 2)
    try:
        return next(yaml.load_all(text, Loader), {})
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise UsageError(f"not valid YAML at line {line}: {error.problem}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise UsageError(f"not valid YAML: {reason(error)}") from None


def _parse_xml(text: str) -> Any:
    if "<!DOCTYPE" in text:
        raise UsageError("XML with a DOCTYPE is not read, since its entities can be any size")
    try:
        return _convert_element(ElementTree.fromstring(text))
    except ElementTree.ParseError as error:
        raise UsageError(f"not valid XML: {reason(error)}") from None


def _convert_element(element: ElementTree.Element) -> Any:
    """Convert XML by OpenCV's rules: list items have the tag `_`, and spaces separate numbers."""
    if len(element) == 0:
        words = (element.text or "").replace('"', "").split()
        return words[0] if len(words) == 1 else words
    if all(child.tag == "_" for child in element):
        return [_convert_element(child) for child in element]
    return _to_dict([(child.tag, _convert_element(child)) for child in element])


def _to_dict(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    """Make a dict from keys and values, and mark each key that is given twice."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, str):
            raise UsageError("a key must be a name, not a list or a table")
        table[key] = _DuplicateKey((table[key], value)) if key in table else value
    return table


def _check_value_count(document: Any) -> None:
    """Refuse too many values. YAML aliases are expanded, since a few can stand for billions."""
    stack = [document]
    count = 0
    while stack:
        item = stack.pop()
        if isinstance(item, dict | list | tuple):
            stack += item.values() if isinstance(item, dict) else item
            count += len(item)
        if count > MAX_VALUES:
            raise UsageError("the file holds too many values to be a calibration")


def _flatten(value: Any) -> Iterator[Any]:
    """Yield the items of nested lists in order, without recursion."""
    stack = [value]
    while stack:
        item = stack.pop()
        if isinstance(item, list):
            stack += reversed(item)
        else:
            yield item


def _has_decimal_commas(items: list[Any]) -> bool:
    """Tell whether a list has no decimal point, and a whole number that may be a fraction."""
    words = [str(item) for item in items]
    has_fraction = any(re.match(r"0*[1-9]\d*(;|$)", word) for word in words[1:])
    return has_fraction and not any("." in word for word in words)
