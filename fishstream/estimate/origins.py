"""Where each value of a plan came from."""

from collections.abc import Mapping
from dataclasses import dataclass

from fishstream.geometry.camera import Camera
from fishstream.profiles.schema import Profile

# The values of a lens that are reported, and the profile keys that each is made of.
LENS_VALUES = {
    "model": ("model",),
    "fov": ("fov",),
    "center": ("center",),
    "radius": ("radius",),
    "rotation": ("yaw", "pitch", "roll"),
}
STATED = ("profile", "file")


@dataclass(frozen=True)
class Origins:
    """Each is flag, profile, file, estimate, default, `profile, refined` or `file, refined`."""

    layout: str
    mount: str
    lenses: tuple[dict[str, str], ...]


def trace_origins(layers: Mapping[str, Profile], start: Camera, fitted: Camera) -> Origins:
    """`layers` are by name, strongest first. They settle to `start`, which became `fitted`."""

    def of_top(key: str) -> str:
        return next((name for name, layer in layers.items() if key in layer.top), "default")

    def of_lens(index: int, keys: tuple[str, ...]) -> str:
        swaps = (
            layer.top["swap_lenses"] for layer in layers.values() if "swap_lenses" in layer.top
        )
        table = len(start.lenses) - 1 - index if next(swaps, False) else index
        names = (name for name, layer in layers.items() if layer.lens(table).keys() & keys)
        origin = next(names, "default")
        before, after = start.lenses[index], fitted.lenses[index]
        if all(getattr(before, key) == getattr(after, key) for key in keys):
            return origin
        return f"{origin}, refined" if origin in STATED else "estimate"

    lenses = tuple(
        {value: of_lens(index, keys) for value, keys in LENS_VALUES.items()}
        for index in range(len(start.lenses))
    )
    return Origins(of_top("layout"), of_top("mount"), lenses)
