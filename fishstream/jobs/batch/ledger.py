"""What has been converted into a folder, from what, and how."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.jobs.batch.inputs import Item
from fishstream.jobs.batch.serialize import Identity, digest, from_line, to_line
from fishstream.profiles.schema import Profile
from fishstream.system.outputs import cannot_write

LEDGER_NAME = ".fishstream-finished.jsonl"


@dataclass(frozen=True)
class Entry:
    output: str  # the item's name; a cubemap may be six files for it
    made: tuple[tuple[str, Identity], ...]
    source: Identity
    partners: tuple[tuple[str, Identity], ...]  # relative to the source's folder
    order: str


def order_digest(order: ConvertConfig) -> str:
    """Return a digest of all the options that decide the output.

    Released records hold this digest, so the keys below are a stored format and must not follow
    a rename. A value that has its default is left out, so that a new option does not change the
    digest of a command that does not use it.
    """
    request = order
    input_options = request.input_options
    back = input_options.back and input_options.back.name
    stored_request = _non_empty(
        flags=_stored_profile(request.flags),
        lens_flags=dict(request.lens_flags),
        profile=_stored_profile(request.profile),
        access=_non_empty(back=back, join=input_options.join),
    )
    if not request.fit:
        stored_request["fit"] = False
    if request.sampler != "auto":
        stored_request["sampler"] = request.sampler
    # The fields of the output options are named like the library's keywords, which are fixed.
    output_options = order.encoding
    stored_output = {
        field.name: getattr(output_options, field.name)
        for field in fields(output_options)
        if getattr(output_options, field.name) != field.default
    }
    stored = _non_empty(
        request=stored_request, encoding=stored_output, start=order.start, end=order.end
    )
    return digest(stored)


def _stored_profile(profile: Profile) -> dict[str, object]:
    return _non_empty(
        top=profile.top, lenses=profile.lenses, views=profile.views, keyframes=profile.keyframes
    )


def _non_empty(**values: object) -> dict[str, object]:
    return {key: value for key, value in values.items() if value}


class Ledger:
    """A file in each output folder, which only grows. An output's later lines are newer."""

    def __init__(self, order: ConvertConfig) -> None:
        self._order = order_digest(order)
        self._folders: dict[Path, dict[str, list[Entry]]] = {}

    def is_finished(self, item: Item) -> bool:
        """Whether the output is there, made from this input in this way."""
        entry = self._entry(item)
        if entry is None or entry.order != self._order:
            return False
        known = [os.path.normpath(item.source.parent / name) for name, _ in entry.partners]
        partners = map(Path, {*known, *map(os.path.normpath, item.partners)})
        is_same = entry.source == Identity.of(item.source)
        return is_same and entry.partners == _partners(item, filter(Path.exists, partners))

    def replaceable(self, item: Item) -> list[Path]:
        """The files that were made from this very recording, and have not been touched since."""
        entry = self._entry(item)
        if entry is None:
            return []
        if entry.source.content != Identity.of(item.source).content:
            # Cameras reuse their names, and the first recording may be gone from the card.
            raise FishstreamError(
                f"{item.output} was made from another or a changed input;"
                " delete it, or add --overwrite"
            )
        made = {item.output.with_name(name): identity for name, identity in entry.made}
        return [path for path, identity in made.items() if Identity.of(path) == identity]

    def record(
        self, item: Item, source: Identity, read: Sequence[Path], made: Sequence[Path]
    ) -> None:
        """Call before the files get their names, so that a kill leaves none unaccounted for."""
        files = tuple((path.name, Identity.of(path)) for path in made)
        partners = _partners(item, {*read, *item.partners})
        entry = Entry(item.output.name, files, source, partners, self._order)
        path = item.output.with_name(LEDGER_NAME)
        try:
            with path.open("a+b") as file:
                file.seek(max(file.tell() - 1, 0))
                is_torn = file.read(1) not in (b"", b"\n")  # by a full disk
                file.write(b"\n" * is_torn + to_line(entry).encode())
        except OSError as error:
            raise cannot_write(path, error) from None

    def _entry(self, item: Item) -> Entry | None:
        """The newest entry whose files are all there."""
        folder = item.output.parent
        if folder not in self._folders:
            self._folders[folder] = _read(folder / LEDGER_NAME)
        for entry in reversed(self._folders[folder].get(item.output.name, [])):
            if all(identity.is_in(folder / name) for name, identity in entry.made):
                return entry
        return None


def _partners(item: Item, paths: Iterable[Path]) -> tuple[tuple[str, Identity], ...]:
    named = {_seen_from(item.source.parent, path): Identity.of(path) for path in paths}
    named.pop(item.source.name, None)
    return tuple(sorted(named.items()))


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return os.path.relpath(path, folder)
    except ValueError:  # on Windows, a second card is another drive
        return str(path.absolute())


def _read(path: Path) -> dict[str, list[Entry]]:
    entries: dict[str, list[Entry]] = {}
    try:
        lines = path.read_bytes().splitlines()
    except OSError:
        return entries
    for line in lines:
        if entry := from_line(Entry, line):
            entries.setdefault(entry.output, []).append(entry)
    return entries
