"""All that the user asked for, checked, before any frame is known.

`ConvertConfig.from_options` reads the flags or keywords of `options/table.py`. Those that decide
the picture go into a `Profile`, which `jobs/plan.py` turns into `Settings` once the source is open.
Each of the others goes into the field of the same name in one of the classes here.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

from fishstream.errors import UsageError, closest_match
from fishstream.geometry.camera import LAYOUTS, default_lenses
from fishstream.geometry.lens import center_fraction, fraction
from fishstream.geometry.space import Size
from fishstream.options.table import AUTO, DEFAULTS, OPTIONS, flag_of
from fishstream.options.values import parsed
from fishstream.profiles.files import load_profile
from fishstream.profiles.schema import Profile, Table


@dataclass(frozen=True)
class InputOptions:
    """How a source is opened. These options have no place in a profile."""

    back: Path | None = None  # the back lens's file
    capture_size: Size | None = None
    capture_rate: float | None = None
    capture_format: str | None = None
    transport: str = DEFAULTS["transport"]  # of RTSP
    timeout: float = DEFAULTS["timeout"]  # seconds, for opening and reading a live source
    verify_tls: bool = DEFAULTS["verify_tls"]
    hwaccel: str | None = None  # the kind of device that decodes, or "auto"
    join: bool = DEFAULTS["join"]  # videos that are given together, or are chapters, are one take
    following: tuple[Path, ...] = ()  # the inputs after the first, if all make one source
    # These follow from other options:
    layout: str | None = None  # the layout that was stated, unless the picture is a stereo pair
    mirror: bool = False
    rate: Fraction | None = None  # the frame rate of a sequence of stills

    @property
    def excludes_second_lens(self) -> bool:
        """Whether the layout rules out that a second track or file is part of the picture."""
        return self.layout in ("fisheye", "equirect", "half-equirect", "perspective")


@dataclass(frozen=True)
class OutputOptions:
    """How an output is encoded. None leaves the choice to the container and the codec."""

    codec: str | None = None
    crf: float | None = None
    preset: str | None = None
    pixel_format: str | None = None
    roll_over: float | None = None  # minutes in each file, for a live source
    location: bool = DEFAULTS["location"]  # whether positions are kept
    fps: Fraction | None = None
    every: float | None = None  # metres from one still to the next
    colmap: bool = DEFAULTS["colmap"]
    bitrate: int | None = None  # of the video, in bits a second


@dataclass(frozen=True)
class ConvertConfig:
    """The checked options of one command or one call of the library."""

    flags: Profile = field(default_factory=Profile)  # the picture's options, except the lenses'
    lens_flags: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # lengths in pixels
    profile: Profile = field(default_factory=Profile)  # the contents of `--profile`
    fit: bool = DEFAULTS["fit"]
    sampler: str = DEFAULTS["sampler"]
    input_options: InputOptions = field(default_factory=InputOptions)
    encoding: OutputOptions = field(default_factory=OutputOptions)
    start: Fraction = Fraction(0)
    end: Fraction | None = None
    overwrite: bool = DEFAULTS["overwrite"]

    @classmethod
    def from_options(cls, options: Mapping[str, Any], known: Collection[str] = OPTIONS) -> Self:
        """Check options and sort them into their fields.

        Args:
            options: Values or typed text, by keyword. None counts as not given.
            known: The keywords that are accepted.
        """
        given = _parse(options, known)
        flags = _profile_of(given)
        profile = _load_named_profile(given.pop("profile", None), given.pop("camera", None))
        stated = flags.over(profile).top
        given["layout"] = None if "stereo" in stated else stated.get("layout")
        given["mirror"] = stated.get("mirror", False)
        given["rate"] = given.get("fps")
        # Times go through text, so that 0.1 is a tenth and not the nearest binary fraction.
        given["start"] = Fraction(str(given.get("start", 0)))
        if "duration" in given:
            given["end"] = given["start"] + Fraction(str(given["duration"]))
        return cls(
            flags=flags,
            lens_flags={name: given[name] for name in given if name in PER_LENS_OPTIONS},
            profile=profile,
            input_options=InputOptions(**_fields_in(given, InputOptions)),
            encoding=OutputOptions(**_fields_in(given, OutputOptions)),
            **_fields_in(given, cls),
        )

    def with_input_options(self, **changes: Any) -> Self:
        return replace(self, input_options=replace(self.input_options, **changes))

    def flags_for(self, layout: str, size: Size, stacked: bool) -> Profile:
        """Return all flags as a profile, with those of the lenses, for frames of a known shape."""
        count = LAYOUTS[layout]
        for name, given in self.lens_flags.items():
            if len(given) > count:
                raise UsageError(
                    f"{flag_of(name)} is for {len(given)} lens(es); {layout} has {count}"
                )
        lenses = tuple(self._lens_table(index, layout, size, stacked) for index in range(count))
        return Profile(self.flags.top, lenses, self.flags.views)

    def _lens_table(self, index: int, layout: str, size: Size, stacked: bool) -> Table:
        own = {name: given[min(index, len(given) - 1)] for name, given in self.lens_flags.items()}
        table = {}
        if "lens" in own:
            table["model"] = own["lens"]
        if "lens_fov" in own:
            table["fov"] = own["lens_fov"]
        if "radius" in own:
            table["radius"] = fraction(own["radius"], size)
        if index < len(self.lens_flags.get("lens_rotation", ())):
            table["yaw"], table["pitch"], table["roll"] = own["lens_rotation"]
        if "center" in own:
            center = list(center_fraction(own["center"], size))
            if len(self.lens_flags["center"]) < LAYOUTS[layout]:
                # One centre for two lenses means the same place in each half of the frame.
                axis = int(stacked)
                middle = default_lenses(layout, size, stacked=stacked)[index].center[axis]
                center[axis] = center[axis] % 0.5 + middle - 0.25
            table["center"] = tuple(center)
        return table


PER_LENS_OPTIONS = [name for name, option in OPTIONS.items() if option.is_per_lens]


def _parse(options: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Return the checked values of the options that were given. A lens option's is a list."""
    given = {}
    for name, value in options.items():
        if name not in known:
            raise UsageError(f"unknown option {name!r}; did you mean {closest_match(name, known)}?")
        if value is None or (name == "layout" and str(value).lower() == AUTO):
            continue
        flag, parser = flag_of(name), OPTIONS[name].parser
        if OPTIONS[name].is_per_lens:
            given[name] = [parsed(flag, parser, item) for item in _one_for_each_lens(name, value)]
        else:
            given[name] = parsed(flag, parser, value)
    return given


def _one_for_each_lens(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list) or not value:
        return [value]
    is_one_point = name in ("center", "lens_rotation") and isinstance(value[0], int | float)
    return [value] if is_one_point else value


def _profile_of(given: Mapping[str, Any]) -> Profile:
    """Return the options that have a key at the top of a profile or in its view."""
    sections: dict[str, dict[str, Any]] = {"": {}, "view": {}}
    for name, value in given.items():
        section, _, key = (OPTIONS[name].profile_key or "").rpartition(".")
        if key and section in sections:
            sections[section][key] = value
    return Profile(sections[""], views=(sections["view"],) if sections["view"] else ())


def _load_named_profile(name: str | None, camera: str | None) -> Profile:
    if name is not None:
        return load_profile(name, camera)
    if camera is not None:
        raise UsageError(
            "--camera picks a camera from a calibration file; give that with --profile"
        )
    return Profile()


def _fields_in(given: Mapping[str, Any], kind: Any) -> dict[str, Any]:
    """Return those of the given values for which the dataclass `kind` has a field."""
    return {each.name: given[each.name] for each in fields(kind) if each.name in given}
