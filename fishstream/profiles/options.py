"""The options that the command line and the library share, and the profile that they amount to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

from fishstream.errors import UsageError, nearest
from fishstream.geometry.camera import LAYOUTS, default_lenses
from fishstream.geometry.lens import center_fraction, fraction
from fishstream.geometry.space import Pair, Size
from fishstream.profiles.access import ACCESS_OPTIONS, Access
from fishstream.profiles.files import load_profile
from fishstream.profiles.schema import LENS_KEYS, TOP_KEYS, VIEW_KEYS, Profile, Table, angle
from fishstream.profiles.values import Parser, between, boolean, number, numbers, one_of, parsed
from fishstream.settings import MAX_SIDE, SAMPLERS

FRACTIONS = "only profiles have fractions of the frame"


class PictureOptions(TypedDict, total=False):
    """Named like the flags, but `layout` is `--from`. Angles are degrees, lengths are pixels.

    A lens option takes one value for all lenses, or a list with one for each, front first.
    """

    layout: str
    profile: str | os.PathLike[str]
    camera: str | int
    lens: str | list[str]
    lens_fov: float | list[float]
    center: Pair | list[Pair]
    radius: float | Pair | list[float | Pair]
    lens_rotation: tuple[float, float, float] | list[tuple[float, float, float]]
    mount: str
    stacked: bool
    swap_lenses: bool
    mirror: bool
    stereo: str
    eye: str
    fit: bool
    to: str
    size: Size | str
    fov: float | str
    yaw: float
    pitch: float
    roll: float
    faces: str
    interp: str
    seam: str
    match_exposure: bool
    parallax: bool
    stabilize: bool
    smoothness: float
    lock_direction: bool
    level: bool
    motion: str
    sampler: str


def _center(value: object) -> Pair:
    x, y = numbers(between(-MAX_SIDE, 2 * MAX_SIDE), 2, 2, "959.5,539.5")(value)
    if 0 < min(x, y) < 1 and max(x, y) <= 1:
        raise ValueError(f"takes pixels, such as 959.5,539.5, not {x:g},{y:g}; {FRACTIONS}")
    return x, y


def _length(value: object) -> float:
    if 0 < number(value) < 1:
        raise ValueError(f"takes pixels, such as 500, not {number(value):g}; {FRACTIONS}")
    return float(between(1, 10 * MAX_SIDE)(value))


def _radius(value: object) -> Pair:
    radii = numbers(_length, 1, 2, "500, or 500,480 for an ellipse")(value)
    if len(radii) == 2 and max(radii) > 4 * min(radii):
        raise ValueError(
            f"{radii[0]:g},{radii[1]:g} is no likely ellipse; is that a decimal comma?"
        )
    return radii[0], radii[-1]


LENS_OPTIONS: dict[str, Parser] = {
    "lens": LENS_KEYS["model"],
    "lens_fov": LENS_KEYS["fov"],
    "center": _center,
    "radius": _radius,
    "lens_rotation": numbers(angle, 3, 3, "YAW,PITCH,ROLL"),
}
VIEW_OPTIONS = {"to": "projection"} | {key: key for key in ("fov", "yaw", "pitch", "roll", "faces")}
PLAIN_OPTIONS = {"fit": boolean, "sampler": one_of(SAMPLERS)}


def flag(option: str) -> str:
    return "--from" if option == "layout" else "--" + option.replace("_", "-")


@dataclass(frozen=True)
class Request:
    """What the user asked of the picture, checked, before any frame is known."""

    flags: Profile = field(default_factory=Profile)  # without the lenses
    lens_flags: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # lengths in pixels
    profile: Profile = field(default_factory=Profile)
    fit: bool = True
    sampler: str = "auto"
    access: Access = field(default_factory=Access)

    def flags_for(self, layout: str, size: Size, stacked: bool) -> Profile:
        """All flags as a profile, for frames of a known layout and size."""
        count = LAYOUTS[layout]
        for option, given in self.lens_flags.items():
            if len(given) > count:
                raise UsageError(
                    f"{flag(option)} is for {len(given)} lens(es); {layout} has {count}"
                )
        lenses = tuple(self._lens(index, layout, size, stacked) for index in range(count))
        return Profile(self.flags.top, lenses, self.flags.views)

    def _lens(self, index: int, layout: str, size: Size, stacked: bool) -> Table:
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
                # One centre for two lenses: the same place in each half of the frame.
                axis = int(stacked)
                middle = default_lenses(layout, size, stacked=stacked)[index].center[axis]
                center[axis] = center[axis] % 0.5 + middle - 0.25
            table["center"] = tuple(center)
        return table


def read_options(options: Mapping[str, Any]) -> Request:
    """Check options that are given as values or as typed text. None counts as not given."""
    known = [*PictureOptions.__annotations__, *ACCESS_OPTIONS]
    top, view, lens_flags, access, plain = {}, {}, {}, {}, {}
    for name, value in options.items():
        if name not in known:
            raise UsageError(f"unknown option {name!r}; did you mean {nearest(name, known)}?")
        if value is None or (name == "layout" and str(value).lower() == "auto"):
            continue
        if name in LENS_OPTIONS:
            each = _per_lens(name, value)
            lens_flags[name] = [parsed(flag(name), LENS_OPTIONS[name], item) for item in each]
        elif name in VIEW_OPTIONS:
            view[VIEW_OPTIONS[name]] = parsed(flag(name), VIEW_KEYS[VIEW_OPTIONS[name]], value)
        elif name in TOP_KEYS:
            top[name] = parsed(flag(name), TOP_KEYS[name], value)
        elif name in ACCESS_OPTIONS:
            access[name] = parsed(flag(name), ACCESS_OPTIONS[name], value)
        elif name in PLAIN_OPTIONS:
            plain[name] = parsed(flag(name), PLAIN_OPTIONS[name], value)
    flags = Profile(top, views=(view,) if view else ())
    profile = _named_profile(options)
    stated = flags.over(profile).top
    access["layout"] = None if "stereo" in stated else stated.get("layout")
    access["mirror"] = stated.get("mirror", False)
    return Request(flags, lens_flags, profile, access=Access(**access), **plain)


def _named_profile(options: Mapping[str, Any]) -> Profile:
    name, camera = options.get("profile"), options.get("camera")
    if name is None and camera is not None:
        raise UsageError(
            "--camera picks a camera from a calibration file; give that with --profile"
        )
    if name is None:
        return Profile()
    return load_profile(name, None if camera is None else str(camera))


def _per_lens(name: str, value: Any) -> list[Any]:
    if not isinstance(value, list) or not value:
        return [value]
    is_one_point = name in ("center", "lens_rotation") and isinstance(value[0], int | float)
    return [value] if is_one_point else value
