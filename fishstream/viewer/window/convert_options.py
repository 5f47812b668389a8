"""Find the options with which `convert` gives the picture on screen. `preview` prints them."""

import math
from contextlib import suppress
from dataclasses import asdict, astuple, fields, replace
from pathlib import Path
from typing import Any

from fishstream.config import ConvertConfig
from fishstream.errors import FishstreamError
from fishstream.geometry.camera import default_lenses
from fishstream.geometry.space import Size
from fishstream.jobs.plan import Planner
from fishstream.media.read.source import Source
from fishstream.options.table import OPTIONS, VIEW_OPTIONS, InputKeywords, options_of
from fishstream.profiles.files import save_profile
from fishstream.profiles.resolve import profile_of
from fishstream.settings import Settings, StabilizationOptions
from fishstream.system.outputs import unused_name
from fishstream.viewer.controls import Controls
from fishstream.viewer.window.saving import DEFAULT_PROFILE_PATH

Options = dict[str, Any]

DECIMALS = 3  # of degrees and pixels in flags
TOLERANCE = 10**-DECIMALS
INPUT_OPTIONS = {*options_of(InputKeywords), "join"}


def equivalent_options(
    source: Source, given: Options, config: ConvertConfig, controls: Controls, saved: Path | None
) -> Options:
    """Return flags if they can express the controls' settings, and otherwise name a profile.

    Args:
        given: The options that the preview was started with.
        config: What those options meant at the start.
        saved: A profile that holds the current settings. If one is needed and this is None, a
            new file is written.
    """
    settings, initial = controls.settings, controls.initial
    input_options = {name: value for name, value in given.items() if name in INPUT_OPTIONS}
    # A file's lenses are fitted the same way each time, but a camera will see another scene.
    is_repeatable = bool(source.info.files) and _is_profile_unchanged(given, config)
    if is_repeatable and settings == initial:
        return given
    if len(settings.views) == 1 and not settings.keyframes:
        view = _view_options(settings)
        motion = _motion_options(settings)
        is_same_camera = settings.camera == initial.camera  # the fit depends on the mount too
        # No flag turns a motion option off, so the initial ones must all still be on.
        keeps_motion = _motion_options(initial).items() <= motion.items()
        if is_repeatable and is_same_camera and keeps_motion and _overrides_view(view, initial):
            kept = {name: value for name, value in given.items() if name not in VIEW_OPTIONS}
            return kept | {"mount": settings.camera.mount} | view | motion
        flags = {"fit": False, **_lens_options(settings, source.info.size), **view}
        flags |= _rendering_options(settings) | motion
        if _reproduces(flags, source, settings):
            return input_options | flags
    if saved is None:
        saved = unused_name(DEFAULT_PROFILE_PATH)
        save_profile(profile_of(settings), saved)
    return input_options | {"profile": str(saved)}


def _is_profile_unchanged(given: Options, config: ConvertConfig) -> bool:
    """Read the profile that the options name again, since Enter may have overwritten it."""
    with suppress(FishstreamError):
        return ConvertConfig.from_options(given).profile == config.profile
    return False


def _overrides_view(view: Options, initial: Settings) -> bool:
    """Tell whether the flags in `view` override all that the initial options said of the view."""
    keeps_old_size = initial.size is not None and "size" not in view
    return len(initial.views) == 1 and not initial.keyframes and not keeps_old_size


def _reproduces(flags: Options, source: Source, settings: Settings) -> bool:
    """Plan a conversion with the flags, and compare its settings with the wanted ones.

    This check is needed because flags cannot express everything, and metadata fills the gaps.
    """
    with suppress(FishstreamError):
        planned = Planner(source, ConvertConfig.from_options(flags)).plan().settings
        planned = planned.with_view(replace(planned.view, name=settings.view.name))
        return _is_close(astuple(replace(planned, sampler=settings.sampler)), astuple(settings))
    return False


def _is_close(first: Any, second: Any) -> bool:
    """Compare nested tuples, and allow floats to differ by the rounding of a flag."""
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_is_close, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, abs_tol=TOLERANCE)
    return bool(first == second)


def _lens_options(settings: Settings, size: Size) -> Options:
    """Describe the camera. Each lens option needs its own conversion, as flags are in pixels."""
    camera = settings.camera
    options: Options = {"layout": camera.layout, "mount": camera.mount}
    if not camera.lenses:
        return options
    per_lens = {
        "lens": [lens.model for lens in camera.lenses],
        "lens_fov": [_format_numbers(lens.fov) for lens in camera.lenses],
        "center": [_format_numbers(*lens.center_pixels(size)) for lens in camera.lenses],
        "radius": [_format_radius(*lens.radius_pixels(size)) for lens in camera.lenses],
    }
    for name, values in per_lens.items():
        options[name] = values[:1] if len(set(values)) == 1 else values
    defaults = default_lenses(camera.layout, size)
    rotations = [_format_numbers(lens.yaw, lens.pitch, lens.roll) for lens in camera.lenses]
    if rotations != [_format_numbers(lens.yaw, 0, 0) for lens in defaults]:
        options["lens_rotation"] = rotations
    return options


def _view_options(settings: Settings) -> Options:
    """Return every option whose profile key is in the view's table, and the size."""
    view = settings.view
    options: Options = {}
    for name in VIEW_OPTIONS:
        value = getattr(view, str(OPTIONS[name].profile_key).removeprefix("view."))
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        options[name] = _format_numbers(value) if is_number else value
    if view.projection != "cubemap":
        del options["faces"]
    if settings.size:
        options["size"] = f"{settings.size[0]}x{settings.size[1]}"
    return options


def _rendering_options(settings: Settings) -> Options:
    """Return the options whose profile key is a field of `Settings` that is not at its default."""
    # Two lenses match their exposure by default. The flag can only turn that off.
    matches_exposure = len(settings.camera.lenses) == 2 or settings.match_exposure
    defaults = Settings(settings.camera, settings.views, settings.size)
    defaults = replace(defaults, match_exposure=matches_exposure)
    names_by_key = {option.profile_key: name for name, option in OPTIONS.items()}
    options = {}
    for field in fields(Settings):
        value = getattr(settings, field.name)
        if field.name in names_by_key and value != getattr(defaults, field.name):
            options[names_by_key[field.name]] = value
    return options


def _motion_options(settings: Settings) -> Options:
    """Return the stabilization options that are not at their defaults."""
    defaults = asdict(StabilizationOptions())
    values = asdict(settings.stabilization)
    return {name: value for name, value in values.items() if value != defaults[name]}


def _format_radius(x: float, y: float) -> str:
    is_circle = _format_numbers(x) == _format_numbers(y)
    return _format_numbers(x) if is_circle else _format_numbers(x, y)


def _format_numbers(*values: float) -> str:
    # Adding 0.0 turns -0.0 into 0.0.
    return ",".join(f"{round(value, DECIMALS) + 0.0:.9g}" for value in values)
