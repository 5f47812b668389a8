"""Resolves a profile to settings by filling in the defaults, and turns settings into a profile."""

import logging
from dataclasses import asdict, fields, replace
from typing import Any

from fishstream.errors import UsageError
from fishstream.geometry.camera import EYES, Camera, default_lenses
from fishstream.geometry.framing import automatic_fov
from fishstream.geometry.lens import Lens
from fishstream.geometry.lens_models import MODELS
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size, wrap_degrees
from fishstream.geometry.view import GRIDS, Keyframe, View
from fishstream.options.table import MONO
from fishstream.options.values import AUTOMATIC_FOVS
from fishstream.profiles.schema import TOP_KEYS, Profile, Table
from fishstream.settings import Settings, StabilizationOptions, Vignetting

log = logging.getLogger(__name__)

# The keys at the top of a profile that `Settings` holds unchanged, under the same name.
PLAIN_KEYS = tuple(
    field.name
    for field in fields(Settings)
    if field.name in TOP_KEYS and field.name not in ("vignetting", "mirror")
)
STABILIZATION_KEYS = tuple(field.name for field in fields(StabilizationOptions))
PORTRAIT_FOV = 60.0  # across; from top to bottom that is the usual 90
WIDE_FOV = 150.0  # the middle 90 degrees then fill a quarter of the width
STEADYING_ROOM = 4.0  # degrees by which a view that fits can be turned without showing black
LEAST_REACH = 1e-3  # radians


def resolve_camera(profile: Profile, size: Size, pixel_aspect: float = 1.0) -> Camera:
    """Return the camera that a profile describes, for frames of this size."""
    top = profile.top
    layout = top.get("layout", "fisheye")
    defaults = default_lenses(layout, size, pixel_aspect, top.get("stacked", False))
    lenses = [_checked(replace(lens, **profile.lens(index))) for index, lens in enumerate(defaults)]
    if top.get("swap_lenses") and len(lenses) == 2:
        lenses = [replace(lens, yaw=lens.yaw + defaults[1].yaw) for lens in reversed(lenses)]
    # A lone circle is unrolled as if from a ceiling, unless its mount is known.
    is_unrolled = layout == "fisheye" and "panorama" in _asked_projection(profile)
    camera = Camera(layout, tuple(lenses), top.get("mount", "ceiling" if is_unrolled else "wall"))
    camera = camera if lenses else _with_tags(camera, top)
    if camera.packing is None:
        return camera
    return replace(camera, eye=EYES[top.get("eye", "both" if lenses else "left")])


def _with_tags(camera: Camera, top: Table) -> Camera:
    """Complete a camera without lenses. Pose, margins and padding come only from a file's tags."""
    stereo = None if top.get("stereo") == MONO else top.get("stereo")
    return replace(
        camera,
        stereo=stereo,
        is_right_eye_first=bool(stereo and top.get("swap_lenses")),
        tagged_pose=top.get("pose", camera.tagged_pose),
        margins=top.get("margins", camera.margins),
        padding=top.get("padding", camera.padding),
    )


def _asked_projection(profile: Profile) -> str:
    return str(profile.views[0].get("projection", "")) if profile.views else ""


def _checked(lens: Lens) -> Lens:
    model = MODELS[lens.model]
    if not model.min_coefficients <= len(lens.coefficients) <= model.max_coefficients:
        wanted = (
            f"the coefficients {model.coefficients}"
            if model.max_coefficients
            else "no coefficients"
        )
        given = len(lens.coefficients)
        raise UsageError(f"the {lens.model} lens takes {wanted}, from a profile; it has {given}")
    if (lens.calibrated_fov or lens.fov) > model.max_fov:
        widest = f"{model.max_fov:g} degrees"
        raise UsageError(f"the {lens.model} lens spans at most {widest}, not {lens.fov:g}")
    if lens.max_theta < LEAST_REACH:
        raise UsageError(f"the coefficients of the {lens.model} lens describe no picture")
    return lens


def default_projection(camera: Camera) -> str:
    if camera.layout == "stereo-fisheye":
        return "half-equirect"
    if camera.stereo and camera.eye is None:  # whoever asks for both eyes wants them kept
        return "half-equirect" if camera.layout == "half-equirect" else "equirect"
    if camera.layout in ("dual-fisheye", "gopro-max"):
        return "equirect"
    return "perspective" if camera.mount == "wall" else "panorama"


def resolve_settings(profile: Profile, size: Size, pixel_aspect: float = 1.0) -> Settings:
    """Return the settings that a profile describes, for frames of this size."""
    camera = resolve_camera(profile, size, pixel_aspect)
    plain = {key: profile.top[key] for key in PLAIN_KEYS if key in profile.top}
    stabilization = StabilizationOptions(
        **{key: profile.top[key] for key in STABILIZATION_KEYS if key in profile.top}
    )
    tables = profile.views or ({},)
    if stabilization and camera.fov == 360 and _may_be_a_sphere(profile):
        tables = ({"projection": "equirect", **tables[0]},)  # a stabilized sphere stays a sphere
    if _asked_projection(profile) in GRIDS and len(tables) == 1:
        make_views, columns = GRIDS[_asked_projection(profile)]
        tables = tuple(_in_grid(view, tables[0]) for view in make_views(camera))
        plain.setdefault("columns", columns)
    views = tuple(_view(table, camera, index, len(tables)) for index, table in enumerate(tables))
    if views[0].is_portrait(camera, size) and not ("fov" in tables[0] or "size" in plain):
        views = (replace(views[0], fov=PORTRAIT_FOV), *views[1:])
    if len({view.name for view in views}) < len(views):
        raise UsageError("two views have the same name")
    settings = Settings(
        camera, views, stabilization=stabilization, vignetting=_vignetting(profile), **plain
    )
    settings = replace(settings, mirror=profile.top.get("mirror", False))
    for index, table in enumerate(tables):
        if table.get("fov") in AUTOMATIC_FOVS:
            settings = _with_automatic_fov(settings, index, table["fov"], size)
    return replace(settings, keyframes=_keyframes(profile.keyframes, settings.view))


def _vignetting(profile: Profile) -> Vignetting | None:
    if "vignetting" not in profile.top:
        return None
    exponent = profile.top.get("vignetting_exponent", Vignetting.exponent)
    return Vignetting(profile.top["vignetting"], exponent)


def vignetting_table(vignetting: Vignetting | None) -> Table:
    """Return the profile keys that hold the vignetting."""
    if vignetting is None:
        return {}
    return {"vignetting": vignetting.stops, "vignetting_exponent": vignetting.exponent}


def _may_be_a_sphere(profile: Profile) -> bool:
    """Return whether the profile gives no sign that a flat view is wanted."""
    width, height = profile.top.get("size", (2, 1))
    has_fov = any("fov" in view for view in profile.views)
    return width == 2 * height and len(profile.views) < 2 and not (has_fov or profile.keyframes)


def _in_grid(view: View, asked: Table) -> Table:
    """Return one view of a built-in grid. A yaw turns the grid, and other values apply to all."""
    own = {"projection": view.projection, "yaw": wrap_degrees(view.yaw + asked.get("yaw", 0))}
    shared = {key: asked[key] for key in ("fov", "pitch", "roll") if key in asked}
    return {"fov": view.fov, "pitch": view.pitch, **shared, **own}


def _keyframes(tables: tuple[Table, ...], view: View) -> tuple[Keyframe, ...]:
    """Return the keyframes in order. A value that one lacks is kept from the one before."""
    if any("time" not in table for table in tables):
        raise UsageError("every keyframe needs a time")
    keyframes = [Keyframe(-1, view.yaw, view.pitch, view.roll, view.fov)]
    for table in sorted(tables, key=lambda table: table["time"]):
        if table["time"] == keyframes[-1].time:
            raise UsageError(f"two keyframes have the time {table['time']:g}")
        _check_fov(view, table.get("fov", view.fov))
        keyframes.append(keyframes[-1]._replace(**table))
    return tuple(keyframes[1:])


def _check_fov(view: View, fov: float) -> None:
    widest = PROJECTIONS[view.projection].max_fov
    if widest is None and fov != view.fov:
        raise UsageError(f"{view.projection} has a fixed FOV; leave --fov out")
    if widest is not None and fov > widest:
        raise UsageError(f"--fov is at most {widest:g} for {view.projection}, not {fov:g}")


def _view(table: Table, camera: Camera, index: int, count: int) -> View:
    if table.get("projection") in GRIDS:
        raise UsageError(f"{table['projection']} is a grid, so it cannot be one view of several")
    view = View.default(table.get("projection") or default_projection(camera), camera)
    if count > 1:
        view = replace(view, name=f"view{index + 1}")
    given = {
        key: value for key, value in table.items() if key != "fov" or value not in AUTOMATIC_FOVS
    }
    _check_fov(view, given.get("fov", view.fov))
    return replace(view, **given)


def _with_automatic_fov(settings: Settings, index: int, mode: str, size: Size) -> Settings:
    view = settings.views[index]
    if PROJECTIONS[view.projection].max_fov is None:
        return settings
    pane = next(pane for pane in settings.panes(size) if pane.view is view)
    # Two lenses with a gap at their seam are not kept inside, so room would be of no use to them.
    room = STEADYING_ROOM if settings.stabilization and pane.camera.layout != "dual-fisheye" else 0
    fov = automatic_fov(mode, pane.camera, size, view, pane.size, room)
    fov = fov or automatic_fov(mode, pane.camera, size, view, pane.size)
    if fov is None:
        raise UsageError(f"--fov {mode} finds no picture where this view looks; aim it elsewhere")
    return settings.with_view(replace(view, fov=fov), index)


def warn_of_stretched_views(asked: Profile, settings: Settings) -> None:
    """Warn of `--fov all` on a fisheye, since a flat view grows without bound near 180 degrees."""
    for table, view in zip(asked.views, settings.views, strict=False):
        if table.get("fov") == "all" and view.projection == "perspective" and view.fov > WIDE_FOV:
            log.warning(
                "--fov all makes a perspective view of %.0f degrees, which is mostly black or"
                " stretched; --to stereographic shows all of a fisheye",
                view.fov,
            )


def camera_profile(camera: Camera) -> Profile:
    """Return a profile that resolves to exactly this camera."""
    top = {"layout": camera.layout, "mount": camera.mount, "refine": False}
    if camera.stereo:
        top |= {"stereo": camera.stereo, "swap_lenses": camera.is_right_eye_first}
    if camera.stereo or camera.eye is not None:
        top["eye"] = next(name for name, eye in EYES.items() if eye == camera.eye)
    return Profile(top, tuple(lens_table(lens) for lens in camera.lenses))


def lens_table(lens: Lens) -> Table:
    return _table(lens, ("coefficients", "calibrated_fov", "skew"))


def profile_of(settings: Settings) -> Profile:
    """Return a profile that resolves to exactly these settings."""
    camera = camera_profile(settings.camera)
    plain = {key: getattr(settings, key) for key in PLAIN_KEYS}
    top = {**camera.top, **{key: value for key, value in plain.items() if value is not None}}
    top |= _table(settings.stabilization, STABILIZATION_KEYS)
    top |= vignetting_table(settings.vignetting)
    top |= {"mirror": True} if settings.mirror else {}
    views = tuple(_table(view, ("faces", "name")) for view in settings.views)
    keyframes = tuple(keyframe._asdict() for keyframe in settings.keyframes)
    return Profile(top, camera.lenses, views, keyframes)


def _table(value: Any, rarely_used: tuple[str, ...]) -> Table:
    """Return the fields of a value, without the rarely used ones that are at their defaults."""
    defaults = asdict(type(value)())
    table = asdict(value)
    return {k: table[k] for k in table if k not in rarely_used or table[k] != defaults[k]}
