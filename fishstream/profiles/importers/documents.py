"""YAML, JSON, XML and .npz, each read as plain tables, lists and values, within limits."""

import io
import json
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fishstream.errors import UsageError, reason

ZIP_SIGNATURE = b"PK\x03\x04"
MOST_VALUES = 500_000
MOST_YAML_CHARACTERS = 2**20  # its parser is slow
MOST_ARRAYS = 200
# Larger arrays are maps or corner lists, which are not needed.
MOST_ARRAY_BYTES = 2**14
PICKLED = "pickled objects, which are never loaded"


def parse_document(text: str) -> Any:
    """The content of a text that is XML, JSON or YAML. None for any other, such as TOML."""
    start = re.sub(r"(?m)^[ \t]*#.*", "", text).lstrip()
    try:
        if start.startswith("<"):
            return _bounded(_parse_xml(start))
        if start.startswith("{"):
            return _bounded(_parse_json(text))
        if re.match(r"""%YAML|---|["']?[\w .-]{1,80}["']?:""", start):
            return _bounded(_parse_yaml(text))
    except RecursionError:
        raise UsageError("it is nested too deeply to be a calibration") from None
    return None


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_table)
    except ValueError as error:
        raise UsageError(f"not valid JSON: {reason(error)}") from None


def _parse_yaml(text: str) -> Any:
    import yaml

    class Loader(yaml.BaseLoader):
        """The base loader leaves every value as text and ignores tags, so it builds no objects."""

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
            return _table(self.construct_pairs(node, deep))

    if len(text) > MOST_YAML_CHARACTERS:
        raise UsageError("over 1 MiB of YAML is too large for a calibration")
    # OpenCV's `%YAML:1.0` is not YAML, and neither are the tabs that editors put in.
    indent = re.search(r"(?m)^ {1,8}(?=\w)", text)
    text = re.sub(r"(?m)^[ \t]*%YAML.*", "", text).expandtabs(len(indent[0]) if indent else 2)
    try:
        return next(yaml.load_all(text, Loader), {})
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise UsageError(f"not valid YAML at line {line}: {error.problem}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise UsageError(f"not valid YAML: {reason(error)}") from None


def _table(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, str):
            raise UsageError("a key is a list or a table, not a name")
        table[key] = Repeated(table[key], value) if key in table else value
    return table


class Repeated(tuple[Any, Any]):
    """Both values of a key that is given twice. That only matters if the key is needed."""

    def __new__(cls, first: Any, second: Any) -> "Repeated":
        return super().__new__(cls, (first, second))


def _parse_xml(text: str) -> Any:
    if "<!DOCTYPE" in text:
        raise UsageError("XML with a DOCTYPE is not read, since its entities can be any size")
    try:
        return _element(ElementTree.fromstring(text))
    except ElementTree.ParseError as error:
        raise UsageError(f"not valid XML: {reason(error)}") from None


def _element(element: ElementTree.Element) -> Any:
    """By OpenCV's rules: items are called `_`, and numbers have spaces between them."""
    if len(element) == 0:
        words = (element.text or "").replace('"', "").split()
        return words[0] if len(words) == 1 else words
    if all(child.tag == "_" for child in element):
        return [_element(child) for child in element]
    return _table([(child.tag, _element(child)) for child in element])


def _bounded(document: Any) -> Any:
    """A few YAML aliases can stand for billions of values, so count them as if written out."""
    waiting = [document]
    count = 0
    while waiting:
        item = waiting.pop()
        if isinstance(item, dict | list | tuple):
            waiting += item.values() if isinstance(item, dict) else item
            count += len(item)
        if count > MOST_VALUES:
            raise UsageError("it holds too many values to be a calibration")
    return document


def parse_npz(content: bytes) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            if len(members) > MOST_ARRAYS:
                raise UsageError("it holds too many arrays to be a calibration")
            arrays = {}
            for member in members:
                if member.file_size <= MOST_ARRAY_BYTES:
                    with archive.open(member) as file:
                        name = member.filename.removesuffix(".npy")
                        arrays[name] = _parse_npy(file.read(MOST_ARRAY_BYTES))
            return arrays
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise UsageError(f"not a valid .npz: {reason(error)}") from None


def _parse_npy(content: bytes) -> Any:
    file = io.BytesIO(content)
    npy = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return PICKLED
    if np.prod(np.maximum(shape, 1), dtype=float) * max(dtype.itemsize, 1) > MOST_ARRAY_BYTES:
        raise ValueError("an array claims more values than it holds")
    array = npy.read_array(io.BytesIO(content), allow_pickle=False)
    return (array.astype(str) if dtype.kind == "S" else array).tolist()
