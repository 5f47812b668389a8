"""Chooses the views for `--colmap`. They are rendered as one grid, which the sink cuts apart."""

import math
from dataclasses import replace

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.geometry.framing import RIG_FOV, coverage_mask, views_of_lens, views_of_sphere
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.space import Size
from fishstream.geometry.view import View
from fishstream.settings import Settings

LONGEST_SIDE = 2048  # of a default view
PROBES = (32, 32)
MIN_VISIBLE_SHARE = 0.4  # of a default view; one that is emptier is left out
NEARLY_ALL = 0.98  # a lens that sees this much of what both do is used alone

LensView = tuple[View, int | None]  # a view, and the one lens that it is cut from


def colmap_settings(settings: Settings, config: ConvertConfig, frame_size: Size) -> Settings:
    """Return the settings of the grid. Parallax correction is off: it would falsify intrinsics."""
    if settings.stabilization or settings.keyframes:
        raise UsageError(
            "--colmap needs views that stay fixed; leave out stabilization and keyframes"
        )
    if settings.is_stereo:
        raise UsageError("--colmap takes one eye of a stereo pair; add --eye left")
    size = config.flags.top.get("size")
    if _has_own_views(settings, config):
        size = size or settings.panes(frame_size)[0].size
        lens_views = [
            (view, _one_lens(view, size, settings, frame_size)) for view in settings.views
        ]
    else:
        fov = config.flags.views[0]["fov"] if config.flags.views else RIG_FOV
        if isinstance(fov, str) or fov > (PROJECTIONS["perspective"].max_fov or fov):
            raise UsageError(f"--colmap writes perspective views, which cannot have --fov {fov}")
        side = 2 * settings.camera.pixels_per_radian(frame_size) * math.tan(math.radians(fov / 2))
        size = size or (2 * max(round(min(side, LONGEST_SIDE) / 2), 1),) * 2
        lens_views = _default_lens_views(settings, fov, size, frame_size)
    if size[0] % 2 or size[1] % 2:
        raise UsageError(f"--colmap needs an even --size for each view, not {size[0]}x{size[1]}")
    views, lenses = zip(*lens_views, strict=True)
    columns = math.ceil(math.sqrt(len(views)))
    whole = size[0] * columns, size[1] * math.ceil(len(views) / columns)
    return replace(
        settings, views=views, view_lenses=lenses, size=whole, columns=columns, parallax=False
    )


def _has_own_views(settings: Settings, config: ConvertConfig) -> bool:
    """Return whether the user chose the views. `--fov` alone, or a saved panorama, does not."""
    is_aimed = any(view.keys() - {"fov"} for view in config.flags.views)
    is_flat = all(view.projection == "perspective" for view in settings.views)
    if not is_flat and (is_aimed or len(config.profile.views) > 1):
        raise UsageError("--colmap writes perspective views; give only those, or none")
    return is_flat and (is_aimed or bool(config.profile.views))


def _default_lens_views(
    settings: Settings, fov: float, size: Size, frame_size: Size
) -> list[LensView]:
    camera = settings.camera
    lens_views: list[LensView] = [(view, None) for view in views_of_sphere(fov)]
    if camera.lenses:
        used = range(len(camera.lenses)) if camera.eye is None else [camera.eye]
        lens_views = [(view, lens) for lens in used for view in views_of_lens(camera, lens, fov)]
    shares = [_visible_share(lens_view, size, settings, frame_size) for lens_view in lens_views]
    least = min(MIN_VISIBLE_SHARE, max(shares))
    return [
        lens_view for lens_view, share in zip(lens_views, shares, strict=True) if share >= least
    ]


def _one_lens(view: View, size: Size, settings: Settings, frame_size: Size) -> int | None:
    if settings.camera.layout != "dual-fisheye" or settings.seam in ("front", "back"):
        return None
    both, *each = (
        _visible_share((view, lens), size, settings, frame_size) for lens in (None, 0, 1)
    )
    return each.index(max(each)) if max(each) >= NEARLY_ALL * both else None


def _visible_share(lens_view: LensView, size: Size, settings: Settings, frame_size: Size) -> float:
    view, lens = lens_view
    camera = settings.camera if lens is None else replace(settings.camera, eye=lens)
    return float(coverage_mask(view, size, camera, frame_size, PROBES).mean())
