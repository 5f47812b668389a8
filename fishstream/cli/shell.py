"""Wildcards and quoting, which differ between the shells of Windows and of other systems."""

import glob
import os
import re
import shlex
import sys
from collections.abc import Iterable
from typing import Any

from fishstream.errors import FishstreamError, UsageError

# Neither can be part of a name on Windows. Brackets can, so there they are no wildcards.
WILDCARD = re.compile(r"[*?]")
PLAIN_ON_WINDOWS = re.compile(r"[\w.:/\\+-]+")  # to cmd and to PowerShell
BACKSLASHES_BEFORE_A_QUOTE = re.compile(r'(\\+)(?="|\Z)')


def with_wildcards_expanded(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a command's arguments, with the wildcards in `inputs` or `source` expanded.

    Other shells have done this already. Options are left alone: `-o *.mp4` must name no file.
    """
    expanded = dict(arguments)
    if sys.platform == "win32":
        if inputs := arguments.get("inputs"):
            expanded["inputs"] = [
                type(given)(name) for given in inputs for name in _matches(str(given))
            ]
        if source := arguments.get("source"):
            expanded["source"], *others = _matches(source)
            if others:
                raise UsageError(f"{source} matches {len(others) + 1} files; give one")
    return expanded


def _matches(name: str) -> list[str]:
    drive, rest = os.path.splitdrive(name)  # a long path starts with \\?\
    if not WILDCARD.search(rest):
        return [name]
    found = glob.glob(drive + rest.replace("[", "[[]"))  # noqa: PTH207 (it may be absolute)
    if found:
        return sorted(found, key=str.casefold)
    from fishstream.media.opening import is_file_name

    if is_file_name(name):
        raise FishstreamError(f"no file matches {name}")
    return [name]  # such as a URL with a query


def command_line(words: Iterable[str]) -> str:
    """Return the words quoted as they must be typed into this system's shell."""
    return " ".join(map(_quoted_for_windows if sys.platform == "win32" else shlex.quote, words))


def _quoted_for_windows(word: str) -> str:
    """Quote one word. `subprocess.list2cmdline` would leave & and | for cmd to obey."""
    if PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    return '"' + BACKSLASHES_BEFORE_A_QUOTE.sub(r"\1\1", word).replace('"', '""') + '"'
