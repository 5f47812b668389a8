"""The `convert` options that give the picture on screen."""

import math
from contextlib import suppress
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.geometry.camera import default_lenses
from fishstream.geometry.space import Size
from fishstream.jobs.plan import Planner
from fishstream.media.read.source import Source
from fishstream.options.table import VIEW_OPTIONS
from fishstream.profiles.access import ACCESS_OPTIONS
from fishstream.profiles.files import save_profile
from fishstream.profiles.resolve import profile_of
from fishstream.settings import Settings, StabilizationOptions
from fishstream.system.outputs import unused_name
from fishstream.viewer.controls import Controls
from fishstream.viewer.window.saving import DEFAULT_PROFILE

Options = dict[str, Any]

DECIMALS = 3  # of degrees and pixels in flags
TOLERANCE = 10**-DECIMALS


def equivalent_options(
    source: Source, given: Options, request: ConvertConfig, controls: Controls, saved: Path | None
) -> Options:
    """Flags where they can say it all. Otherwise a profile: `saved`, or one written now.

    `given` are the options that the preview began with, and `request` is what they meant then.
    """
    settings, initial = controls.settings, controls.initial
    access = {name: value for name, value in given.items() if name in ACCESS_OPTIONS}
    # A file is fitted the same way each time, but a camera sees something else the next time.
    is_repeatable = bool(source.info.files) and _still_mean(given, request)
    if is_repeatable and settings == initial:
        return given
    if len(settings.views) == 1 and not settings.keyframes:
        view = _view_options(settings)
        is_untuned = settings.camera == initial.camera  # the mount too, which the fit depends on
        motion = _motion_options(settings)
        is_added_to = _motion_options(initial).items() <= motion.items()  # no flag turns one off
        if is_repeatable and is_untuned and is_added_to and _has_plain_view(initial, view):
            kept = {name: value for name, value in given.items() if name not in VIEW_OPTIONS}
            return kept | {"mount": settings.camera.mount} | view | motion
        flags = {"fit": False, **_lens_options(settings, source.info.size), **view}
        flags |= _rendering_options(settings) | motion
        if _give(flags, source, settings):
            return access | flags
    if saved is None:
        saved = unused_name(DEFAULT_PROFILE)
        save_profile(profile_of(settings), saved)
    return access | {"profile": str(saved)}


def _still_mean(given: Options, request: ConvertConfig) -> bool:
    """Enter may have replaced the profile that they name."""
    with suppress(FishstreamError):
        return ConvertConfig.from_options(given).profile == request.profile
    return False


def _has_plain_view(initial: Settings, view: Options) -> bool:
    """Whether the flags in `view` override all that the first options said about the view."""
    keeps_old_size = initial.size is not None and "size" not in view
    return len(initial.views) == 1 and not initial.keyframes and not keeps_old_size


def _give(flags: Options, source: Source, settings: Settings) -> bool:
    """Flags cannot say everything, and what the file says of itself fills the gaps."""
    with suppress(FishstreamError):
        planned = Planner(source, ConvertConfig.from_options(flags)).plan().settings
        planned = planned.with_view(replace(planned.view, name=settings.view.name))
        return _is_close(astuple(replace(planned, sampler=settings.sampler)), astuple(settings))
    return False


def _is_close(first: Any, second: Any) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_is_close, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, abs_tol=TOLERANCE)
    return bool(first == second)


def _lens_options(settings: Settings, size: Size) -> Options:
    camera = settings.camera
    options: Options = {"layout": camera.layout, "mount": camera.mount}
    if not camera.lenses:
        return options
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
    if turns != [_numbers(lens.yaw, 0, 0) for lens in defaults]:
        options["lens_rotation"] = turns
    return options


def _view_options(settings: Settings) -> Options:
    view = settings.view
    options: Options = {"to": view.projection}
    options |= {name: _numbers(getattr(view, name)) for name in ("fov", "yaw", "pitch", "roll")}
    if view.projection == "cubemap":
        options["faces"] = view.faces
    if settings.size:
        options["size"] = f"{settings.size[0]}x{settings.size[1]}"
    return options


def _rendering_options(settings: Settings) -> Options:
    plain = Settings(settings.camera, settings.views)
    given = {name: getattr(settings, name) for name in ("interp", "seam", "parallax", "mirror")}
    options = {name: value for name, value in given.items() if value != getattr(plain, name)}
    if len(settings.camera.lenses) == 2 and not settings.match_exposure:
        options["match_exposure"] = False
    return options


def _motion_options(settings: Settings) -> Options:
    plain = asdict(StabilizationOptions())
    return {
        name: value
        for name, value in asdict(settings.stabilization).items()
        if value != plain[name]
    }


def _radius(x: float, y: float) -> str:
    return _numbers(x) if _numbers(x) == _numbers(y) else _numbers(x, y)


def _numbers(*values: float) -> str:
    return ",".join(f"{round(value, DECIMALS) + 0.0:.9g}" for value in values)
