"""Stores what a batch has finished, so that a later run can skip it.

Each output folder has a record: a file of JSON lines that only grows. The JSON functions here also
store the state of unfinished segments. They only ever build the types that the caller names, so a
stored file cannot run code.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from fractions import Fraction
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError, reason
from fishstream.jobs.batch.inputs import BatchItem
from fishstream.profiles.schema import Profile
from fishstream.system.outputs import cannot_write, replacing

RECORD_NAME = ".fishstream-finished.jsonl"
FORMAT_VERSION = 1
DIGEST_LENGTH = 24
FINGERPRINT_BLOCKS = 16
FINGERPRINT_BLOCK_BYTES = 2**15
# Parsing a line that is damaged or has another format may raise any of these.
PARSE_ERRORS = (ValueError, TypeError, KeyError, AttributeError, ZeroDivisionError)

Stored = TypeVar("Stored")

_field_types = cache(get_type_hints)


class FileFingerprint(NamedTuple):
    """Distinguishes one version of a file from another, without reading all of it."""

    content: str  # a digest of its length and of blocks that are spread over it
    modified: int  # in nanoseconds

    @classmethod
    def of(cls, path: Path) -> "FileFingerprint":
        try:
            with path.open("rb", buffering=0) as file:
                status = os.fstat(file.fileno())
                content = hashlib.sha256(str(status.st_size).encode())
                last = max(status.st_size - FINGERPRINT_BLOCK_BYTES, 0)
                step = max(status.st_size // FINGERPRINT_BLOCKS, FINGERPRINT_BLOCK_BYTES)
                for position in (*range(0, last, step), last):
                    file.seek(position)
                    content.update(file.read(FINGERPRINT_BLOCK_BYTES))
        except OSError as error:
            raise FishstreamError(f"cannot read {path}: {reason(error)}") from None
        return cls(content.hexdigest()[:DIGEST_LENGTH], status.st_mtime_ns)

    def matches_content(self, path: Path) -> bool:
        """Return whether a file exists with this content, whatever its date, as a copy would."""
        return path.is_file() and FileFingerprint.of(path).content == self.content


@dataclass(frozen=True)
class RecordEntry:
    """One line of a record. The names of its fields are the released format's keys."""

    output: str  # the output's name, which may stand for several files, as for a cubemap
    made: tuple[tuple[str, FileFingerprint], ...]  # the files that were written, by name
    source: FileFingerprint
    partners: tuple[tuple[str, FileFingerprint], ...]  # other inputs, relative to the source
    order: str  # the `config_digest` of the options


class BatchRecord:
    """Reads and extends the records of the output folders, for a run with these options."""

    def __init__(self, config: ConvertConfig) -> None:
        self._config_digest = config_digest(config)
        self._entries_by_folder: dict[Path, dict[str, list[RecordEntry]]] = {}

    def is_finished(self, item: BatchItem) -> bool:
        """Return whether the output exists, and was made from these inputs with these options."""
        entry = self._newest_entry(item)
        if entry is None or entry.order != self._config_digest:
            return False
        if entry.source != FileFingerprint.of(item.source):
            return False
        recorded = [item.source.parent / name for name, _ in entry.partners]
        partners = {Path(os.path.normpath(path)) for path in (*recorded, *item.partners)}
        return entry.partners == _partner_fingerprints(item, filter(Path.exists, partners))

    def replaceable(self, item: BatchItem) -> list[Path]:
        """Return the files that were made from this same input, and have not changed since."""
        entry = self._newest_entry(item)
        if entry is None:
            return []
        if entry.source.content != FileFingerprint.of(item.source).content:
            # Cameras reuse their names, and the earlier recording may be gone from the card.
            raise FishstreamError(
                f"{item.output} was made from another or a changed input;"
                " delete it, or add --overwrite"
            )
        written = {item.output.with_name(name): fingerprint for name, fingerprint in entry.made}
        return [path for path, recorded in written.items() if FileFingerprint.of(path) == recorded]

    def add(
        self,
        item: BatchItem,
        source: FileFingerprint,
        read: Sequence[Path],
        written: Sequence[Path],
    ) -> None:
        """Record a conversion, given the source's fingerprint from before it and all its files.

        Call this before the files are moved into place, so that a kill leaves none unrecorded.
        """
        files = tuple((path.name, FileFingerprint.of(path)) for path in written)
        partners = _partner_fingerprints(item, {*read, *item.partners})
        entry = RecordEntry(item.output.name, files, source, partners, self._config_digest)
        line = _to_line(entry).encode()
        path = item.output.with_name(RECORD_NAME)
        try:
            with path.open("a+b") as file:
                file.seek(max(file.tell() - 1, 0))
                if file.read(1) not in (b"", b"\n"):  # a full disk has cut the last line short
                    line = b"\n" + line
                file.write(line)
        except OSError as error:
            raise cannot_write(path, error) from None

    def _newest_entry(self, item: BatchItem) -> RecordEntry | None:
        """Return the last entry for an output whose files all still exist with that content."""
        folder = item.output.parent
        if folder not in self._entries_by_folder:
            self._entries_by_folder[folder] = _read_record(folder / RECORD_NAME)
        for entry in reversed(self._entries_by_folder[folder].get(item.output.name, [])):
            if all(fingerprint.matches_content(folder / name) for name, fingerprint in entry.made):
                return entry
        return None


def _read_record(path: Path) -> dict[str, list[RecordEntry]]:
    """Return the readable entries for each output name, the oldest first."""
    entries: dict[str, list[RecordEntry]] = {}
    try:
        lines = path.read_bytes().splitlines()
    except OSError:
        return entries
    for line in lines:
        if entry := _from_line(RecordEntry, line):
            entries.setdefault(entry.output, []).append(entry)
    return entries


def _partner_fingerprints(
    item: BatchItem, paths: Iterable[Path]
) -> tuple[tuple[str, FileFingerprint], ...]:
    """Return the relative path and fingerprint of each file but the source itself, sorted."""
    by_name = {_relative_path(path, item.source.parent): FileFingerprint.of(path) for path in paths}
    by_name.pop(item.source.name, None)
    return tuple(sorted(by_name.items()))


def _relative_path(path: Path, folder: Path) -> str:
    try:
        return os.path.relpath(path, folder)
    except ValueError:  # on Windows, a second card is another drive
        return str(path.absolute())


def config_digest(config: ConvertConfig) -> str:
    """Return a digest of all the options that decide the output.

    Released records hold this digest, so the keys below are a stored format and must not follow
    a rename. A value that has its default is left out, so that a new option does not change the
    digest of a command that does not use it.
    """
    back = config.input_options.back
    picture = _non_empty(
        {
            "flags": _stored_profile(config.flags),
            "lens_flags": config.lens_flags,
            "profile": _stored_profile(config.profile),
            "access": _non_empty({"back": back and back.name, "join": config.input_options.join}),
        }
    )
    if not config.fit:
        picture["fit"] = False
    if config.sampler != "auto":
        picture["sampler"] = config.sampler
    # The fields of the output options are named like the library's keywords, which are fixed.
    output = {
        field.name: getattr(config.encoding, field.name)
        for field in fields(config.encoding)
        if getattr(config.encoding, field.name) != field.default
    }
    stored = {"request": picture, "encoding": output, "start": config.start, "end": config.end}
    return digest(_non_empty(stored))


def _stored_profile(profile: Profile) -> dict[str, object]:
    sections = {"lenses": profile.lenses, "views": profile.views, "keyframes": profile.keyframes}
    return _non_empty({"top": profile.top, **sections})


def _non_empty(values: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in values.items() if value}


def digest(*values: object) -> str:
    """Return a short SHA-256 of the values as JSON."""
    text = json.dumps(values, sort_keys=True, default=_to_json)
    return hashlib.sha256(text.encode()).hexdigest()[:DIGEST_LENGTH]


def save_json(path: Path, value: object) -> None:
    """Write a dataclass to a file atomically."""
    with replacing(path) as temporary:
        temporary.write_text(_to_line(value))


def load_json(path: Path, kind: type[Stored]) -> Stored | None:
    """Read a dataclass. Return None if the file is missing, damaged or of another format."""
    try:
        return _from_line(kind, path.read_bytes())
    except OSError:
        return None


def _to_line(value: object) -> str:
    return json.dumps({"format": FORMAT_VERSION} | _to_json(value), default=_to_json) + "\n"


def _from_line(kind: type[Stored], line: bytes) -> Stored | None:
    try:
        data = json.loads(line)
        if data.pop("format") != FORMAT_VERSION:
            return None
        value: Stored = _from_json(kind, data)
    except PARSE_ERRORS:
        return None
    return value


def _to_json(value: Any) -> Any:
    """Convert a value that the json module does not know to one that it does."""
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Fraction | Path):
        return str(value)
    return value.tolist()  # a numpy array or scalar


def _from_json(kind: Any, data: Any) -> Any:
    """Build a value of the annotated type `kind` from parsed JSON."""
    arguments = get_args(kind)
    if isinstance(kind, UnionType):
        return None if data is None and NoneType in arguments else _from_json(arguments[0], data)
    if get_origin(kind) is tuple:
        kinds = [arguments[0]] * len(data) if arguments[-1] is ... else arguments
        return tuple(_from_json(*pair) for pair in zip(kinds, data, strict=True))
    if hasattr(kind, "_fields"):  # a named tuple
        return kind(*map(_from_json, _field_types(kind).values(), data))
    if hasattr(kind, "__dataclass_fields__"):
        types = _field_types(kind)
        return kind(**{name: _from_json(types[name], item) for name, item in data.items()})
    if kind is float and isinstance(data, int):
        return data  # as it was saved, since 90.0 in place of 90 would change a digest
    return kind(data)
