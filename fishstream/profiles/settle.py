"""From a profile to settings, filling what it leaves out with defaults, and back again."""

from dataclasses import asdict, fields, replace
from typing import Any

from fishstream.errors import UsageError
from fishstream.geometry.camera import Camera, default_lenses
from fishstream.geometry.framing import automatic_fov
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size
from fishstream.geometry.view import View
from fishstream.profiles.schema import AUTOMATIC_FOVS, Profile, Table
from fishstream.settings import Settings

# Keys at the top of a profile that Settings holds under the same name.
PLAIN_KEYS = tuple(f.name for f in fields(Settings) if f.name not in ("camera", "views"))
LEAST_REACH = 1e-3  # radians


def settle_camera(profile: Profile, size: Size, pixel_aspect: float = 1.0) -> Camera:
    top = profile.top
    layout = top.get("layout", "fisheye")
    defaults = default_lenses(layout, size, pixel_aspect, top.get("stacked", False))
    lenses = [_checked(replace(lens, **profile.lens(index))) for index, lens in enumerate(defaults)]
    if top.get("swap_lenses") and len(lenses) == 2:
        lenses = [replace(lens, yaw=lens.yaw + defaults[1].yaw) for lens in reversed(lenses)]
    # A lone circle is unrolled as if from a ceiling, unless its mount is known.
    is_unrolled = layout == "fisheye" and "panorama" in _asked_projection(profile)
    return Camera(layout, tuple(lenses), top.get("mount", "ceiling" if is_unrolled else "wall"))


def _asked_projection(profile: Profile) -> str:
    return str(profile.views[0].get("projection", "")) if profile.views else ""


def _checked(lens: Lens) -> Lens:
    model = MODELS[lens.model]
    if not model.fewest <= len(lens.coefficients) <= model.most:
        wanted = f"the coefficients {model.coefficients}" if model.most else "no coefficients"
        given = len(lens.coefficients)
        raise UsageError(f"the {lens.model} lens takes {wanted}, from a profile; it has {given}")
    if (lens.calibrated_fov or lens.fov) > model.max_fov:
        widest = f"{model.max_fov:g} degrees"
        raise UsageError(f"the {lens.model} lens spans at most {widest}, not {lens.fov:g}")
    if lens.reach < LEAST_REACH:
        raise UsageError(f"the coefficients of the {lens.model} lens describe no picture")
    return lens


def default_projection(camera: Camera) -> str:
    if camera.layout == "stereo-fisheye":
        return "half-equirect"
    if camera.layout in ("dual-fisheye", "gopro-max"):
        return "equirect"
    return "perspective" if camera.mount == "wall" else "panorama"


def settle(profile: Profile, size: Size, pixel_aspect: float = 1.0) -> Settings:
    """Settings for frames of this size."""
    camera = settle_camera(profile, size, pixel_aspect)
    tables = profile.views or ({},)
    views = tuple(_view(table, camera, index, len(tables)) for index, table in enumerate(tables))
    if len({view.name for view in views}) < len(views):
        raise UsageError("two views have the same name")
    plain = {key: profile.top[key] for key in PLAIN_KEYS if key in profile.top}
    settings = Settings(camera, views, **plain)
    for index, table in enumerate(tables):
        if table.get("fov") in AUTOMATIC_FOVS:
            settings = _with_automatic_fov(settings, index, table["fov"], size)
    return settings


def _view(table: Table, camera: Camera, index: int, count: int) -> View:
    view = View.default(table.get("projection") or default_projection(camera), camera)
    if count > 1:
        view = replace(view, name=f"view{index + 1}")
    given = {
        key: value for key, value in table.items() if key != "fov" or value not in AUTOMATIC_FOVS
    }
    widest = PROJECTIONS[view.projection].max_fov
    if widest is None and given.get("fov", view.fov) != view.fov:
        raise UsageError(f"{view.projection} has a fixed FOV; leave --fov out")
    if widest is not None and given.get("fov", 0) > widest:
        raise UsageError(f"--fov is at most {widest:g} for {view.projection}, not {given['fov']:g}")
    return replace(view, **given)


def _with_automatic_fov(settings: Settings, index: int, mode: str, size: Size) -> Settings:
    view = settings.views[index]
    if PROJECTIONS[view.projection].max_fov is None:
        return settings
    pane = next(pane for pane in settings.panes(size) if pane.view is view)
    fov = automatic_fov(mode, pane.camera, size, view, pane.size)
    if fov is None:
        raise UsageError(f"--fov {mode} finds no picture where this view looks; aim it elsewhere")
    return settings.with_view(replace(view, fov=fov), index)


def camera_profile(camera: Camera) -> Profile:
    """A profile that settles to exactly this camera."""
    top = {"layout": camera.layout, "mount": camera.mount}
    return Profile(top, tuple(lens_table(lens) for lens in camera.lenses))


def lens_table(lens: Lens) -> Table:
    return _table(lens, ("coefficients", "calibrated_fov", "skew"))


def profile_of(settings: Settings) -> Profile:
    """A profile that settles to exactly these settings."""
    camera = camera_profile(settings.camera)
    plain = {key: getattr(settings, key) for key in PLAIN_KEYS}
    top = {**camera.top, **{key: value for key, value in plain.items() if value is not None}}
    views = tuple(_table(view, ("faces", "name")) for view in settings.views)
    return Profile(top, camera.lenses, views)


def _table(value: Any, rarely_used: tuple[str, ...]) -> Table:
    """The fields of a lens or a view, without the rarely used ones that are at their defaults."""
    defaults = asdict(type(value)())
    table = asdict(value)
    return {k: table[k] for k in table if k not in rarely_used or table[k] != defaults[k]}
