"""The `convert` options that give the picture on screen."""

from pathlib import Path
from typing import Any

from fishstream.geometry.camera import default_lenses
from fishstream.geometry.space import Size
from fishstream.outputs import unused_name
from fishstream.profiles.files import save_profile
from fishstream.profiles.settle import profile_of
from fishstream.settings import Settings

SPARE_PROFILE = Path("fishstream-profile.toml")


def equivalent_options(settings: Settings, size: Size, saved: Path | None) -> dict[str, Any]:
    """Flags where they can say it all. Otherwise a profile: `saved`, or one written now."""
    if _fits_in_flags(settings):
        return _lens_options(settings, size) | _view_options(settings)
    if saved is None:
        saved = unused_name(SPARE_PROFILE)
        save_profile(profile_of(settings), saved)
    return {"profile": str(saved)}


def _fits_in_flags(settings: Settings) -> bool:
    is_calibrated = any(lens.coefficients or any(lens.skew) for lens in settings.camera.lenses)
    return len(settings.views) == 1 and not is_calibrated


def _lens_options(settings: Settings, size: Size) -> dict[str, Any]:
    camera = settings.camera
    options: dict[str, Any] = {"layout": camera.layout, "mount": camera.mount}
    each_lens = {
        "lens": [lens.model for lens in camera.lenses],
        "lens_fov": [_numbers(lens.fov) for lens in camera.lenses],
        "center": [_numbers(*lens.center_pixels(size)) for lens in camera.lenses],
        "radius": [_radius(*lens.radius_pixels(size)) for lens in camera.lenses],
    }
    for name, given in each_lens.items():
        options[name] = given[:1] if len(set(given)) == 1 else given
    defaults = default_lenses(camera.layout, size)
    turns = [_numbers(lens.yaw, lens.pitch, lens.roll) for lens in camera.lenses]
    if len(turns) == 2 or turns != [_numbers(lens.yaw, 0, 0) for lens in defaults]:
        options["lens_rotation"] = turns
    return options


def _view_options(settings: Settings) -> dict[str, Any]:
    view, plain = settings.view, Settings(settings.camera, settings.views)
    options: dict[str, Any] = {"to": view.projection}
    options |= {name: _numbers(getattr(view, name)) for name in ("fov", "yaw", "pitch", "roll")}
    if view.projection == "cubemap":
        options["faces"] = view.faces
    if settings.size:
        options["size"] = f"{settings.size[0]}x{settings.size[1]}"
    for name in ("interp", "seam"):
        if getattr(settings, name) != getattr(plain, name):
            options[name] = getattr(settings, name)
    return options


def _radius(x: float, y: float) -> str:
    return _numbers(x) if _numbers(x) == _numbers(y) else _numbers(x, y)


def _numbers(*values: float) -> str:
    return ",".join(f"{round(value, 3) + 0.0:.9g}" for value in values)
