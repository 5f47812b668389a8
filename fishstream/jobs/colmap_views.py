"""The settings for `--colmap`: a grid of perspective views, which its sink cuts apart."""

import math
from dataclasses import replace

from fishstream.config import ConvertConfig
from fishstream.errors import UsageError
from fishstream.geometry.projections import PROJECTIONS
from fishstream.geometry.rig import RIG_FOV, seen_in, views_of_lens, views_of_sphere
from fishstream.geometry.space import Size
from fishstream.geometry.view import View
from fishstream.settings import Settings

LONGEST_SIDE = 2048  # of a default view
PROBES = (32, 32)
LEAST_SEEN = 0.4  # of a default view; one that is emptier is left out
NEARLY_ALL = 0.98  # a lens that sees this much of what both do is used alone

Sight = tuple[View, int | None]  # a view, and the one lens that it is cut from


def rig_settings(settings: Settings, request: ConvertConfig, frame_size: Size) -> Settings:
    """Parallax is left alone, as bending the lenses would make the intrinsics untrue."""
    if settings.stabilization or settings.keyframes:
        raise UsageError(
            "--colmap needs views that stay fixed; it takes no stabilising or keyframes"
        )
    if settings.is_stereo:
        raise UsageError("--colmap takes one eye of a stereo pair; add --eye left")
    size = request.flags.top.get("size")
    if _has_own_views(settings, request):
        size = size or settings.panes(frame_size)[0].size
        sights = [(view, _one_lens(view, size, settings, frame_size)) for view in settings.views]
    else:
        fov = request.flags.views[0]["fov"] if request.flags.views else RIG_FOV
        if isinstance(fov, str) or fov > (PROJECTIONS["perspective"].max_fov or fov):
            raise UsageError(f"--colmap writes perspective views, which cannot have --fov {fov}")
        side = 2 * settings.camera.detail(frame_size) * math.tan(math.radians(fov / 2))
        size = size or (2 * max(round(min(side, LONGEST_SIDE) / 2), 1),) * 2
        sights = _default_sights(settings, fov, size, frame_size)
    if size[0] % 2 or size[1] % 2:
        raise UsageError(f"--colmap needs an even --size for each view, not {size[0]}x{size[1]}")
    views, lenses = zip(*sights, strict=True)
    columns = math.ceil(math.sqrt(len(views)))
    whole = size[0] * columns, size[1] * math.ceil(len(views) / columns)
    return replace(
        settings, views=views, view_lenses=lenses, size=whole, columns=columns, parallax=False
    )


def _has_own_views(settings: Settings, request: ConvertConfig) -> bool:
    """`--fov` alone is for the default rig, and so is a profile that was saved for a panorama."""
    is_aimed = any(view.keys() - {"fov"} for view in request.flags.views)
    is_flat = all(view.projection == "perspective" for view in settings.views)
    if not is_flat and (is_aimed or len(request.profile.views) > 1):
        raise UsageError("--colmap writes perspective views; give only those, or none")
    return is_flat and (is_aimed or bool(request.profile.views))


def _default_sights(settings: Settings, fov: float, size: Size, frame_size: Size) -> list[Sight]:
    camera = settings.camera
    sights: list[Sight] = [(view, None) for view in views_of_sphere(fov)]
    if camera.lenses:
        used = range(len(camera.lenses)) if camera.eye is None else [camera.eye]
        sights = [(view, lens) for lens in used for view in views_of_lens(camera, lens, fov)]
    shares = [_share(sight, size, settings, frame_size) for sight in sights]
    least = min(LEAST_SEEN, max(shares))
    return [sight for sight, share in zip(sights, shares, strict=True) if share >= least]


def _one_lens(view: View, size: Size, settings: Settings, frame_size: Size) -> int | None:
    if settings.camera.layout != "dual-fisheye" or settings.seam in ("front", "back"):
        return None
    both, *each = (_share((view, lens), size, settings, frame_size) for lens in (None, 0, 1))
    return each.index(max(each)) if max(each) >= NEARLY_ALL * both else None


def _share(sight: Sight, size: Size, settings: Settings, frame_size: Size) -> float:
    view, lens = sight
    camera = settings.camera if lens is None else replace(settings.camera, eye=lens)
    return float(seen_in(view, size, camera, frame_size, PROBES).mean())
