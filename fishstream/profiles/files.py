"""Reads and writes profile files, and finds the built-in ones."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from fishstream.errors import FishstreamError, UsageError, closest_match, reason
from fishstream.options.values import (
    DECIMAL_COMMAS,
    LONGEST_TEXT,
    WITH_COMMA,
    comma_problem,
    normal_name,
)
from fishstream.profiles.schema import VERSION, Profile, Table, read_profile
from fishstream.system.outputs import replacing

MAX_PROFILE_BYTES = 4 * 2**20
SAVED_DIGITS = 10
MOST_KEY_PARTS = 16  # tomllib's memory grows with the square of their number
KEY_PART = r"""[\w-]++|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'"""
LONG_KEY = re.compile(rf"(?:\.[ \t]*+(?:{KEY_PART})[ \t]*+){{{MOST_KEY_PARTS}}}")
# [0,12] is valid TOML, and most models take one coefficient or two.
SPLIT_COEFFICIENTS = re.compile(
    r"(?im)^[^#\n]{0,200}coefficients\W{1,9}\[[^].#]{0,500}?\d,[1-9][^].#]{0,500}+\]"
)
PACKAGE = Path(__file__).parent.parent
FENCE = re.compile(r"(?m)^[ \t]*```.*")  # it comes along when text is copied from a page
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def built_in_profiles() -> dict[str, Path]:
    """Return their paths by name. A wheel has them inside the package, and a clone beside it."""
    folder = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_profile(name_or_path: str | os.PathLike[str], camera: str | None = None) -> Profile:
    """Load a profile or a calibration. `camera` picks one from a file that holds several."""
    path = _find(os.fspath(name_or_path))
    try:
        with path.open("rb") as file:
            content = file.read(MAX_PROFILE_BYTES + 1)
    except OSError as error:
        raise FishstreamError(f"cannot read the profile {path}: {reason(error)}") from None
    try:
        return parse_profile(content, camera)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _find(name: str) -> Path:
    built_in = built_in_profiles()
    path = Path(name)
    if path.is_file():
        return path
    if normal_name(name) in built_in:
        return built_in[normal_name(name)]
    if path.suffix or path.name != name:
        return path
    guess = closest_match(normal_name(name), built_in)
    raise UsageError(f"no profile or file is called {name!r}; did you mean {guess}?")


def parse_profile(content: bytes, camera: str | None = None) -> Profile:
    """Parse a TOML profile, or the calibration file of another tool."""
    from fishstream.profiles.importers.detect import import_calibration

    if len(content) > MAX_PROFILE_BYTES:
        raise UsageError(f"over {MAX_PROFILE_BYTES // 2**20} MiB is too large for a profile")
    if imported := import_calibration(content, camera):
        return imported
    if camera is not None:
        raise UsageError("--camera picks from a calibration file, and this is a profile")
    text = decode_text(content)
    if found := LONG_KEY.search(text):
        problem = f"has a key over the limit of {MOST_KEY_PARTS} dotted parts"
        raise UsageError(f"line {_line_of(found)} {problem}")
    if found := SPLIT_COEFFICIENTS.search(text):
        raise UsageError(f"line {_line_of(found)} {DECIMAL_COMMAS}")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(_explain(text, error)) from None
    return read_profile(document)


def _line_of(found: re.Match[str]) -> int:
    return found.string.count("\n", 0, found.end()) + 1


def _explain(text: str, error: Exception) -> str:
    if "=" not in text:
        return "not valid TOML, nor any calibration file that is known"
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    if comma := re.search(rf"= *({WITH_COMMA})", lines[number - 1]):
        return f"line {number} {comma_problem(comma[1])}"
    if re.fullmatch(r"[^.]*?\d,\d[^.]*+", lines[number - 1][:LONGEST_TEXT]):  # as in [0,05; 0,1]
        return f"line {number} {DECIMAL_COMMAS}"
    return f"not valid TOML: {reason(error)}"


def format_profile(profile: Profile) -> str:
    """Return TOML with one section for each lens and view, and each list on one line."""
    parts = [_format_table({"version": VERSION, **profile.top})]
    for name, tables in ("lens", profile.lenses), ("view", profile.views):
        header = f"[{name}]" if len(tables) == 1 else f"[[{name}]]"
        parts += [f"{header}\n{_format_table(table)}" for table in tables]
    parts += [f"[[keyframe]]\n{_format_table(table)}" for table in profile.keyframes]
    return "\n".join(parts)


def _format_table(table: Table) -> str:
    return "".join(f"{key} = {_format_value(value)}\n" for key, value in table.items())


def _format_value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, float):
        value = float(f"{value:.{SAVED_DIGITS}g}")
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()


def save_profile(profile: Profile, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(format_profile(profile), encoding="utf-8")


def decode_text(content: bytes) -> str:
    """Decode a text file as editors really save it, in any Unicode encoding and line ending."""
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise UsageError(f"line {line} is not Unicode text; save the file as UTF-8") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    return FENCE.sub("", text.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}"))


def _encoding(content: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # These files start with ASCII, so a zero byte gives away UTF-16 that has no mark.
    if content[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if content[:1] == b"\0" else "utf-8"
