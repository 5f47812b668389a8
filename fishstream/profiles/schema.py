"""The keys of a profile, how they are checked, and how one profile overrides another."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from fishstream.errors import UsageError, closest_match
from fishstream.geometry.lens_models import MAX_COEFFICIENTS
from fishstream.options import values
from fishstream.options.table import OPTIONS
from fishstream.options.values import HUGE, Parser, angle, between, field_of_view, numbers

Table = Mapping[str, Any]

VERSION = 1
MOST_VIEWS = 64
MOST_KEYFRAMES = 100_000


def _keys_of_options(section: str) -> dict[str, Parser]:
    """Return the keys that the table of options puts into a section, with their parsers."""
    keys = {}
    for option in OPTIONS.values():
        own_section, _, key = (option.profile_key or "").rpartition(".")
        if key and own_section == section:
            keys[key] = option.parser
    return keys


# The keys that are spelled out here have no flag. A lens's flags take pixels, not fractions.
TOP_KEYS: dict[str, Parser] = {
    **_keys_of_options(""),
    "description": values.text,
    "refine": values.boolean,
    "calibrated_size": values.size,
    "vignetting": numbers(
        between(-20, 20), 3, 3, "[1.2, 1.0, 0.9], in stops of red, green and blue"
    ),
    "vignetting_exponent": between(1, 50),
    "columns": values.whole(1, MOST_VIEWS),
}
LENS_KEYS: dict[str, Parser] = {
    "model": OPTIONS["lens"].parser,
    "fov": OPTIONS["lens_fov"].parser,
    "center": numbers(between(-2, 3), 2, 2, "[0.5, 0.5], in fractions of the frame"),
    "radius": numbers(between(1e-5, 50), 2, 2, "[0.5, 0.5], in fractions of width and height"),
    "yaw": angle,
    "pitch": angle,
    "roll": angle,
    "coefficients": numbers(between(-HUGE, HUGE), 0, MAX_COEFFICIENTS, "[0.1, -0.02]"),
    "calibrated_fov": field_of_view,
    "skew": numbers(between(-0.5, 0.5), 2, 2, "[0.0, 0.0]"),
}
VIEW_KEYS: dict[str, Parser] = {"name": values.text, **_keys_of_options("view")}
KEYFRAME_KEYS: dict[str, Parser] = {
    "time": values.seconds,
    "yaw": angle,
    "pitch": angle,
    "roll": angle,
    "fov": field_of_view,
}
# The sections of a file: their keys, and how many of each there may be.
SECTIONS = {
    "lens": (LENS_KEYS, 2),
    "view": (VIEW_KEYS, MOST_VIEWS),
    "keyframe": (KEYFRAME_KEYS, MOST_KEYFRAMES),
}
CALIBRATION_KEYS = ("coefficients", "calibrated_fov", "skew")
SHARED_LENS_KEYS = ("model", "fov", "radius", *CALIBRATION_KEYS)


@dataclass(frozen=True)
class Profile:
    """Checked values under the keys that profile files use. A key that is not given is absent.

    Flags, profile files, a file's own metadata and estimates are all held in this form.
    """

    top: Table = field(default_factory=dict)
    lenses: tuple[Table, ...] = ()
    views: tuple[Table, ...] = ()
    keyframes: tuple[Table, ...] = ()

    def lens(self, index: int) -> Table:
        """Return one lens's table. A single table also gives the second lens its optics."""
        if index < len(self.lenses):
            return self.lenses[index]
        first = self.lenses[0] if self.lenses else {}
        return {key: first[key] for key in SHARED_LENS_KEYS if key in first}

    def over(self, below: "Profile") -> "Profile":
        """Return this profile, with the keys that it lacks taken from `below`."""
        count = max(len(self.lenses), len(below.lenses))
        lenses = tuple(_lens_over(self.lens(index), below.lens(index)) for index in range(count))
        top = {**below.top, **self.top}
        pairs = zip_longest(self.views, below.views, fillvalue=None)
        views = [_view_over(upper or {}, lower or {}) for upper, lower in pairs]
        if self.views and below.views and _changes("projection", self.views[0], below.views[0]):
            views = views[: len(self.views)]
            if "size" not in self.top:
                top.pop("size", None)
        # A value that this profile gives for the view also overrides the keyframes below.
        held = self.views[0] if self.views else {}
        steered = tuple(_without(keyframe, held) for keyframe in below.keyframes)
        return Profile(top, lenses, tuple(views), self.keyframes or steered)


def _without(table: Table, keys: Container[str]) -> Table:
    return {key: value for key, value in table.items() if key not in keys}


def _changes(key: str, upper: Table, lower: Table) -> bool:
    return key in upper and key in lower and upper[key] != lower[key]


def _lens_over(upper: Table, lower: Table) -> Table:
    if "coefficients" in upper or _changes("model", upper, lower):
        lower = _without(lower, CALIBRATION_KEYS)
    elif lower.get("coefficients") and _changes("fov", upper, lower):
        lower = {"calibrated_fov": lower["fov"], **lower}
    return {**lower, **upper}


def _view_over(upper: Table, lower: Table) -> Table:
    if _changes("projection", upper, lower):  # a FOV means something else in each projection
        lower = _without(lower, ["fov"])
    return {**lower, **upper}


def read_profile(document: Table) -> Profile:
    """Check a parsed TOML document, and return it as a profile."""
    top = _with_normal_keys(document)
    _check_version(top.pop("version", None))
    sections = {name: _read_section(name, top.pop(name, [])) for name in SECTIONS}
    return Profile(_read_table(top, TOP_KEYS, ""), *sections.values())


def _check_version(version: object) -> None:
    if version is None:
        raise UsageError(f"the version key is missing; start the file with: version = {VERSION}")
    if values.parsed("version", values.whole(1, int(HUGE)), version) > VERSION:
        raise UsageError(f"version {version} is from a newer fishstream; this one reads {VERSION}")


def _read_section(name: str, content: Any) -> tuple[Table, ...]:
    keys, most = SECTIONS[name]
    tables = content if isinstance(content, list) else [content]
    if not all(isinstance(table, dict) for table in tables):
        raise UsageError(f"{name} must be a section that starts with [{name}] or [[{name}]]")
    if len(tables) > most:
        raise UsageError(f"there are {len(tables)} {name} sections; the most is {most}")
    return tuple(_read_table(_with_normal_keys(table), keys, f"{name}.") for table in tables)


def _with_normal_keys(table: Table) -> dict[str, Any]:
    result = {}
    for key, value in table.items():
        name = values.normal_name(key).replace("-", "_")
        if name in result:
            raise UsageError(f"the key {values.quoted(key)} is given twice")
        result[name] = value
    return result


def _read_table(table: Table, keys: Mapping[str, Parser], prefix: str) -> Table:
    for key in table:
        if key not in keys:
            raise UsageError(f"unknown key {values.quoted(prefix + key)}; {_advice(key, prefix)}")
    return {key: values.parsed(prefix + key, keys[key], value) for key, value in table.items()}


def _advice(key: str, prefix: str) -> str:
    homes = {"": [*TOP_KEYS, *SECTIONS, "version"]}
    homes |= {f"{name}.": list(keys) for name, (keys, _) in SECTIONS.items()}
    for home, keys in homes.items():
        if key in keys:
            return f"it belongs under [{home[:-1]}]" if home else "it belongs above all sections"
    return f"did you mean '{prefix}{closest_match(key[: values.LONGEST_QUOTE], homes[prefix])}'?"
